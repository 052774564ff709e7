"""Tell what a label means from its unit and its words, when its name is in no list."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.resources import files
from typing import Any


@dataclass(frozen=True)
class Unit:
    """A reading in this unit is ``reading * factor + offset`` in the library's."""

    symbol: str
    quantity: str
    factor: float = 1.0
    offset: float = 0.0

    def convert(self, readings: Any) -> Any:
        """Return a number or an array in the library's unit."""
        is_ours = self.factor == 1 and not self.offset
        return readings if is_ours else readings * self.factor + self.offset


_TABLE = {
    Unit("s", "time"): "s sec secs second seconds 秒",
    Unit("ms", "time", 1e-3): "ms msec millis millisecond milliseconds",
    Unit("µs", "time", 1e-6): "us μs microsecond microseconds",
    Unit("ns", "time", 1e-9): "ns nanosecond nanoseconds",
    Unit("min", "time", 60.0): "min mins mn minute minutes",
    Unit("h", "time", 3600.0): "h hr hrs hour hours",
    Unit("d", "time", 86400.0): "d day days",
    Unit("V", "voltage"): "v volt volts vdc",
    Unit("mV", "voltage", 1e-3): "mv millivolt millivolts",
    Unit("µV", "voltage", 1e-6): "uv μv microvolt microvolts",
    Unit("A", "current"): "a amp amps ampere amperes",
    Unit("mA", "current", 1e-3): "ma milliamp milliamps milliampere milliamperes",
    Unit("µA", "current", 1e-6): "ua μa microamp microamps microampere",
    Unit("nA", "current", 1e-9): "na",
    Unit("kA", "current", 1e3): "ka",
    Unit("W", "power"): "w watt watts",
    Unit("mW", "power", 1e-3): "mw milliwatt milliwatts",
    Unit("kW", "power", 1e3): "kw kilowatt kilowatts",
    Unit("MW", "power", 1e6): "megawatt megawatts",
    Unit("°C", "temperature"): "c degc celsius degreec degreesc degreecelsius oc",
    Unit("K", "temperature", 1.0, -273.15): "k degk kelvin",
    Unit("°F", "temperature", 5 / 9, -160 / 9): "f degf fahrenheit degreesf",
    Unit("Ah", "charge"): "ah ahr amphr amperehour",
    Unit("mAh", "charge", 1e-3): "mah mahr",
    Unit("µAh", "charge", 1e-6): "uah μah",
    Unit("fraction", "ratio"): "fraction 1 - 0-1 dimensionless",
    Unit("%", "ratio", 1e-2): "% pct percent percentage",
    Unit("‰", "ratio", 1e-3): "‰ permille",
}
SPELLINGS = {word: unit for unit, words in _TABLE.items() for word in words.split()}


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """Recognise ``mA``, ``[°C]``, ``mA.h`` or a BMS's ``0.1 V``."""
    text = unicodedata.normalize("NFKC", text).strip(" []()")
    text = "megawatt" if text == "MW" else text.lower()
    text = re.sub(r"^in | vs\b.*", "", text)
    if scaled := re.fullmatch(r"(0\.0*1|10+) ?(\D+)", text):
        unit = parse_unit(scaled[2])
        return unit and replace(
            unit,
            symbol=f"{scaled[1]} {unit.symbol}",
            factor=unit.factor * float(scaled[1]),
        )
    # The degree sign seldom survives a change of code page.
    if degrees := re.fullmatch(r"(?:[^ -~]|\?)+ ?([cfk])", text):
        text = degrees[1]
    return SPELLINGS.get(re.sub(r"[ ._·*]", "", text))


def symbols(quantity: str) -> str:
    """List a quantity's units for a message."""
    return ", ".join(unit.symbol for unit in _TABLE if unit.quantity == quantity)


VOCABULARY = tomllib.loads((files(__package__) / "names.toml").read_text("utf-8"))

# The lower a rank, the surer the name. One that says whose signal it is comes first.
LISTED, PLAIN, EXTREME, UNSURE = 20, 60, 80, 100
_STRANGE_WORD = 40  # added to the rank of a name that says whose it is

_WORDS = VOCABULARY["words"]
_NAMED = {x: name for name, words in _WORDS["quantity"].items() for x in words.split()}
# In "power supply voltage" the word says whose signal it is, so power is tried last.
_POWER = {word for word, name in _NAMED.items() if name == "power"}
_QUANTITY = {word: name for word, name in _NAMED.items() if name != "power"}
_OWNERS = {name: words.split() for name, words in _WORDS["owner"].items()}
_KINDS = {name: set(words.split()) for name, words in _WORDS["other"].items()}
_WAYS = {way: _KINDS[way] for way in ("charge", "discharge")}
_FLOWS = ("current", "power")  # may come as a column for each way
_KNOWN = {*_QUANTITY}.union(*_OWNERS.values(), *_KINDS.values())
_WORD = re.compile(r"(?<![\d.])(?:3v3|5v|12v|12V)|\d+|[^\W\d_]+")
_SPELLED_SOC = re.compile(r"(?i)state[\W_]*of[\W_]*charge")
_SCALED_WATTS = re.compile(r"(?:(?<![A-Za-z])[km]|(?<![A-Z])[KM])[Ww](?![A-Za-z])")
_IN_UNIT = re.compile(r"[ _]in[ _](?=\w{1,4}$)")
# A difference, or what a change of code page has left of its delta.
_DELTA = re.compile(r"(?<!\w)[?Δ△∆\ufffd][TVU](?![A-Za-z])")
_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")


@dataclass(frozen=True)
class Meaning:
    """One way to read a label. The lower the rank, the surer the name.

    The role "lookalike" is a signal of something other than the battery.
    """

    role: str
    rank: int = 0
    unit: Unit | None = None
    channel: int = 0
    odd_unit: str = ""  # stands where the unit should, but is none of this quantity


def read_words(name: str, unit: Unit | None) -> Meaning | None:
    """Interpret a label, less whatever unit stood in brackets or under it."""
    name = _IN_UNIT.sub(" ", _SPELLED_SOC.sub(" soc ", name))
    words = [
        part
        for word in _WORD.findall(_HUMP.sub(" ", name))
        for part in _unglue(word.casefold())
    ]
    if unit is None and len(words) > 1 and (last := parse_unit(words[-1])):
        named = {_QUANTITY.get(word) for word in words[:-1]} - {None}
        # "Cell temp min" is no time, and "Phase A" no current.
        if last.quantity == "power" and named <= {"current"}:
            unit = last
        elif named == {last.quantity} or not (named or last.quantity == "time"):
            unit, words = last, words[:-1] if named or words[-1] in "fck" else words
    if not (quantity := _find_quantity(words, unit)):
        return _read_power(name, words, unit)

    numbers = [at for at, word in enumerate(words) if word.isdecimal()]
    rest = {w for w in words if not w.isdecimal() and _QUANTITY.get(w) != quantity}
    rest -= {word for word in rest if unit and parse_unit(word) == unit}
    if _is_foreign(quantity, rest) or _DELTA.search(name):
        return None if quantity == "time" else Meaning("lookalike", UNSURE, unit)
    role, rank = _choose_role(quantity, rest), _rank(quantity, rest, not numbers)
    if not any(_QUANTITY.get(word) == quantity for word in words):
        rank = max(rank, PLAIN if rest & set(_OWNERS[quantity]) else UNSURE)
    if numbers and _is_channel(role, words, rest):
        return Meaning(f"{role}_channel", rank, unit, int(words[numbers[-1]]))
    return Meaning(role, rank + len(numbers), unit)


def _read_power(name: str, words: list[str], unit: Unit | None) -> Meaning | None:
    """Recognise a power. The role "other_power" is not the battery's."""
    if scaled := _SCALED_WATTS.search(name):  # the case tells milli from mega
        unit = parse_unit(scaled[0])
    rest = {x for x in words if x not in (*_POWER, "w", "kw", "mw")}
    is_named = any(power in word for word in words for power in _POWER)
    if not (unit.quantity == "power" if unit else is_named):
        return None
    if {_QUANTITY.get(word) for word in rest if len(word) > 1} - {None, "current"}:
        return None
    rest -= {"current"}  # as in "current power"
    usual = _KINDS["neutral"].union(*_OWNERS.values(), *_WAYS.values())
    # With no unit, "battery power good" and the like may be flags.
    if _is_foreign("power", rest) or (rest - usual and not unit):
        return Meaning("other_power", UNSURE, unit)
    return Meaning(_choose_role("power", rest), _rank("power", rest, True), unit)


def is_known(text: str) -> bool:
    """Say whether some text is made of known words, and so is no unit."""
    words = _WORD.findall(text.casefold())
    return bool(words) and all(len(word) > 1 and word in _KNOWN for word in words)


@lru_cache(maxsize=4096)
def _unglue(word: str) -> tuple[str, ...]:
    """Part "vbat" or "celltemp", if it is made of known words and nothing else."""
    if word in _KNOWN or parse_unit(word) or not 2 < len(word) < 30:
        return (word,)
    for cut in range(len(word) - 1, 0, -1):
        if word[:cut] in _KNOWN:
            parts = (word[:cut], *_unglue(word[cut:]))
            is_known = all(part in _KNOWN for part in parts)
            is_signal = any(part in _QUANTITY or part == "power" for part in parts)
            if is_known and is_signal and max(map(len, parts)) > 1:
                return parts
    return (word,)


def _find_quantity(words: list[str], unit: Unit | None) -> str | None:
    measured = unit and {"ratio": "soc"}.get(unit.quantity, unit.quantity)
    named = {_QUANTITY[word] for word in words if word in _QUANTITY and len(word) > 1}
    if not named:
        lettered = {_QUANTITY[word] for word in words if word in _QUANTITY}
        is_backed = measured or any(len(w) > 1 and w in _KNOWN for w in words)
        named = lettered if is_backed and len(words) > 1 else set()
    if len(named) > 1:  # as in "current time"
        named -= {"current"}
    if not named and measured == "soc" and {*words} <= {"battery", "batt", "bat"}:
        return "soc" if words else None
    if not named and measured == "temperature" and _KINDS["no_degrees"] & {*words}:
        return None
    if not named and measured in ("voltage", "current", "temperature"):
        return measured if words and not words[0].isdecimal() else None
    return named.pop() if len(named) == 1 and measured in (None, *named) else None


def _is_foreign(quantity: str, rest: set[str]) -> bool:
    foreign = _KINDS["foreign"]
    if quantity in _FLOWS and rest & set(_OWNERS["soc"]):  # the battery's own output
        foreign = foreign.difference(*_WAYS.values())
    if rest & foreign or any(word[0].isdecimal() for word in rest):
        return True
    if quantity == "time":  # of a charge, or of anything that we do not know
        return not rest <= _KINDS["neutral"] | _KINDS["clock"]
    if quantity == "voltage" and rest == {"shunt"}:
        return True
    return quantity != "temperature" and bool(rest & _KINDS["extreme"])


def _choose_role(quantity: str, rest: set[str]) -> str:
    if quantity == "temperature" and rest & _KINDS["ambient"]:
        return "ambient"
    ways = [way for way in _WAYS if rest & _WAYS[way]]
    if quantity in _FLOWS and len(ways) == 1:
        return f"{ways[0]}_{quantity}"
    return "date" if quantity == "time" else quantity


def _rank(quantity: str, rest: set[str], is_one: bool) -> int:
    owners = [at for at, word in enumerate(_OWNERS[quantity]) if word in rest]
    usual = _KINDS["neutral"].union(_KINDS["ambient"], *_OWNERS.values())
    if quantity in _FLOWS:
        usual = usual.union(*_WAYS.values())
    if quantity == "time":
        return PLAIN + len(rest)
    is_cells = "单体" in rest or ("cell" in rest and rest - {"cell", "battery"})
    if quantity == "voltage" and is_one and is_cells:
        return UNSURE  # of the average cell, perhaps
    if rest - usual - _KINDS["extreme"]:
        if owners:
            return owners[0] + _STRANGE_WORD
        if rest & set(_OWNERS["soc"]):
            return EXTREME - 1
        return UNSURE + bool(rest & _KINDS["inner"])
    if rest & _KINDS["extreme"] - {"aux", "auxiliary"}:
        return EXTREME + bool(rest & {"min", "minimum", "low", "lowest", "lo", "最低"})
    is_lesser = rest & _KINDS["smoothed"] or (is_one and "cell" in rest)
    if owners and is_lesser and quantity in ("voltage", "current"):
        return PLAIN - len(_OWNERS[quantity]) + owners[0]
    # Of two like names, the shorter is the plain reading.
    return (owners[0] if owners else PLAIN) + len(rest & _KINDS["neutral"] - {"cell"})


def _is_channel(role: str, words: list[str], rest: set[str]) -> bool:
    """A number is a sensor's or a cell's, unless it is the battery's own."""
    if role == "voltage":
        return bool(rest & {"cell", "cells", "单体"}) or (
            not rest and words[-1].isdecimal()
        )
    return role == "temperature"
