"""Tell from labels alone what each column holds, and in which unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from ._words import (
    LISTED,
    SPELLINGS,
    UNSURE,
    VOCABULARY,
    Meaning,
    Unit,
    is_known,
    parse_unit,
    read_words,
)

NAMES = [
    *("run", "time", "voltage", "current", "temperature"),
    *("soc", "cycle", "step", "density", "soh", "capacity"),
]
CHANNEL = re.compile(r"(voltage|temperature)_(\d{1,6})")
POWERS = ("power", "charge_power", "discharge_power")
# The quantity that a role's unit must measure. Other roles have no unit.
QUANTITIES = {
    **dict.fromkeys(["time", "step_time", "date"], "time"),
    **dict.fromkeys(["voltage", "voltage_channel"], "voltage"),
    **dict.fromkeys(["temperature", "temperature_channel", "ambient"], "temperature"),
    **dict.fromkeys(["counter", "capacity", "increment"], "charge"),
    **dict.fromkeys(["soc", "soh"], "ratio"),
    **dict.fromkeys(["current", "charge_current", "discharge_current"], "current"),
    **dict.fromkeys([*POWERS, "other_power"], "power"),
}
CURRENTS = ("current", "charge_current", "discharge_current", "increment")
CLOCKS = ("time", "date", "step_time")

_BRACKET = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_LAST_PART = re.compile(r"(.+)(?:[/#,]| in )(.+)")
_UNIT_OF = re.compile(r"(.+?)(?:[\W_]+(?i:units?(?:.of.measurement)?)|Units?)")
_CLOCK_LAYOUT = re.compile(r"(?i).*(:|yy|utc|iso|gmt|local|unix|epoch).*")


@lru_cache(maxsize=4096)  # a pack's stream asks of every cell, at every reading
def is_ours(name: object) -> bool:
    """Say whether a name has a meaning in a log or a cycle table."""
    return name in NAMES or bool(CHANNEL.fullmatch(str(name)))


def name_channels(kind: str, numbers: list[int]) -> list[str]:
    """Name channels by their own numbers, counted from 1, unless those collide."""
    if len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(numbers) + 1))
    return [f"{kind}_{number + (0 in numbers)}" for number in numbers]


def fold(label: str) -> str:
    """Drop what does not tell names apart: case, spaces and punctuation."""
    # Bars stay, since BioLogic's |I| is an amplitude and not the current.
    return re.sub(r"[^\w|]|_", "", unicodedata.normalize("NFKC", label).casefold())


def _index_names() -> dict[str, list[tuple[str, int]]]:
    index = defaultdict(list)
    for role, names in VOCABULARY["names"].items():
        for rank, name in enumerate(names):
            index[fold(name.replace("{n}", "0"))].append((role, LISTED + rank))
    return dict(index)


_ROLES = _index_names()
_OWN_UNITS = {
    fold(name): parse_unit(unit) for name, unit in VOCABULARY["units"].items()
}


@lru_cache(maxsize=16384)
def meanings(label: str, unit_below: str = "") -> tuple[Meaning, ...]:
    """List what a label may mean, given the cell under it in a row of units."""
    if len(label) > 80 or unit_owner(label):
        return ()
    label = unicodedata.normalize("NFKC", label)
    for pattern, plainer in VOCABULARY["rewrites"].items():
        label = re.sub(pattern, plainer, label)
    splits = list(_splits(label.strip()))
    for name, unit_text in splits:
        found = tuple(_look_up(name, unit_text or unit_below))
        # "Battery (%)" is a level, and not a battery's name.
        if found and not (found[0].role == "identity" and "%" in label + unit_below):
            return found
    return _by_words(splits, unit_below) if splits else ()


def _by_words(splits: list[tuple[str, str]], unit_below: str) -> tuple[Meaning, ...]:
    name, unit_text = splits[0]
    for inside in () if unit_text else _BRACKET.findall(name):
        if inside.strip().isdecimal():  # a cell's number, or else a device's
            name = name if "cell" in name.casefold() else name.replace(inside, "")
        elif not is_known(inside):
            name, unit_text = _BRACKET.sub(" ", name), inside
    unit = parse_unit(unit_text := unit_text or unit_below)
    found = read_words(name, unit)
    if not found and unit_text.strip(" []()") == "-":  # a ratio, or else no unit given
        found = read_words(name, None)
    if not found:
        return ()
    if unit is None and not _says_nothing(unit_text, found.role):
        if found.role not in ("voltage", "current"):
            return () if "power" in found.role else (Meaning("lookalike", found.rank),)
        return (replace(found, odd_unit=unit_text),)
    words = re.findall(r"[a-z]+", name.casefold())
    own = next((_OWN_UNITS[word] for word in words if word in ("volts", "amps")), None)
    return (replace(found, unit=found.unit or own),)


def has_role(label: str, *roles: str) -> bool:
    """Say whether a label may have one of these roles."""
    return any(meaning.role in roles for meaning in meanings(label))


def unit_owner(label: str) -> str:
    """Return "Temp" for "TempUnit": what a column of units is about, if it is one."""
    found = _UNIT_OF.fullmatch(label[:200])
    return found[1] if found else ""


def stated_unit(label: str, unit_below: str, quantity: str) -> Unit | None:
    """Find the unit in a label whose name is not known."""
    last_word = re.split(r"[\W_]+", label)[1:][-1:]
    for text in [*(unit for _, unit in _splits(label)), unit_below, *last_word]:
        if (unit := parse_unit(text)) and unit.quantity == quantity:
            return unit
    return None


def vendor(labels: list[str]) -> str:
    """Name the maker whose export this seems to be, if any."""
    marks = VOCABULARY["vendors"]
    return next((name for name in marks if set(marks[name]) & set(labels)), "")


def _splits(label: str) -> Iterator[tuple[str, str]]:
    """Yield the ways to cut a label into a name and a unit, the surest first."""
    if (parts := _LAST_PART.fullmatch(label)) and parse_unit(parts[2]):
        yield parts[1], parts[2]
    brackets = list(_BRACKET.finditer(label))
    for bracket in reversed(brackets):
        if parse_unit(bracket[1]):
            yield label[: bracket.start()] + label[bracket.end() :], bracket[1]
    if label.endswith("%") and not brackets:
        yield label[:-1], "%"
    if not parts or "/" not in label or fold(parts[2]) not in ("", "c"):
        yield label, ""
    if brackets:
        yield _BRACKET.sub("", label), brackets[-1][1]
    elif parts and "/" in label:
        yield parts[1], parts[2]


def _look_up(name: str, unit_text: str) -> Iterator[Meaning]:
    digits = re.search(r"\d+", name)
    channel = int(digits[0]) if digits else 0
    stem = re.sub(r"\d+", "0", fold(name))
    # Folding would turn a garbled "?A" into "A", so look only among plain characters.
    if not unit_text and stem not in _ROLES and re.fullmatch(r"[-\w\s.~°]+", name):
        stem, unit_text = _split_suffix(name, stem)
    unit = parse_unit(unit_text) if unit_text else _OWN_UNITS.get(stem)
    for role, rank in _ROLES.get(stem, ()):
        quantity = QUANTITIES.get(role)
        if unit and unit.quantity == quantity:
            yield Meaning(role, rank, unit, channel)
        elif stem in ("aux0", "test", "cell0", "p") and role != "voltage_channel":
            continue  # these names say nothing without a unit
        elif stem == "t" and not unit_text:
            if (role == "time") == ("t" in name):
                yield Meaning(role, rank)
        elif _says_nothing(unit_text, role):
            yield Meaning(role, rank, None, channel)
        elif role in ("time", "voltage", "current") and (
            len(stem) > 1 or (stem != "t" and unit is None)
        ):
            yield Meaning(role, rank, None, channel, odd_unit=unit_text)
    if stem == "step" and unit and unit.quantity == "time":  # Maccor's "Step (Sec)"
        yield Meaning("step_time", 0, unit)


def _split_suffix(name: str, stem: str) -> tuple[str, str]:
    """Find the unit that ends ``current_mA`` or ``CurrentmA``."""
    words = re.split(r"[\W_]+", name.strip())
    for cut in range(len(stem) - 1, 0, -1):
        unit = SPELLINGS.get(stem[cut:])
        # "Tmin" is a temperature, so one letter needs a break before its unit.
        if unit and (cut > 1 or len(words) > 1):
            roles = _ROLES.get(stem[:cut], ())
            if any(
                QUANTITIES.get(role, "ratio") == unit.quantity for role, _ in roles
            ) and (stem[:cut], stem[cut:]) != ("t", "min"):
                return stem[:cut], stem[cut:]
    return stem, ""


def _says_nothing(unit_text: str, role: str) -> bool:
    """Say whether the text in a unit's place leaves the role's unit open."""
    if not unit_text.strip(" []()-"):
        return True
    unit = parse_unit(unit_text)
    match QUANTITIES.get(role):
        case None:
            return role == "density" or unit is None or unit.quantity == "ratio"
        case "time":
            return bool(_CLOCK_LAYOUT.fullmatch(unit_text))
        case "temperature":  # what is left of a one-character ℃
            return unit is None and not re.search("[A-Za-z0-9%]", unit_text)
    return False


# For each of our names, the roles that may serve, the best first.
_SERVING = {
    "time": ("time", "date"),
    "voltage": ("voltage",),
    "current": ("current",),
    "temperature": ("temperature", "temperature_channel", "ambient"),
    "soc": ("soc",),
}


class Match(NamedTuple):
    """A column, whose reading is ``reading * factor + offset`` in our unit."""

    label: str
    factor: float = 1.0
    offset: float = 0.0
    is_sure: bool = True


def recognise(table: pd.DataFrame) -> dict[str, Match]:
    """Say which column holds each signal, and the time, by our name for it."""
    kinds = (dtype.kind for dtype in table.dtypes)
    return _recognise(tuple(zip(table.columns, kinds, strict=True)))


def recognise_labels(labels: Iterable[str]) -> dict[str, Match]:
    """Do as :func:`recognise`, for columns of numbers."""
    return _recognise(tuple((label, "f") for label in labels))


@lru_cache(maxsize=64)
def find_dialect(labels: tuple[str, ...]) -> tuple[str, dict[str, Any]]:
    """Return the name of the logger that writes these labels, and its facts."""
    bare = {bare_name(label) for label in labels}
    for name, dialect in VOCABULARY["dialects"].items():
        if any(set(map(fold, marks)) <= bare for marks in dialect["marks"]):
            return name, dialect
    return "", {}


@lru_cache(maxsize=4096)
def bare_name(label: str) -> str:
    """Fold a label, less a unit in brackets."""
    return fold(label.partition(" (")[0])


def conform(table: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Give each wanted label that is missing to the column that means the same."""
    present = {*table.columns, *table.index.names}
    if not (missing := [label for label in wanted if label not in present]):
        return table
    found, table = recognise(table), table.copy(deep=False)
    asked = recognise_labels(missing)
    asked |= {label: Match(label) for label in missing if is_ours(label)}
    for name, target in asked.items():
        if (source := found.get(name)) is None or source.label not in table:
            continue
        column = table[source.label]
        if source[1:3] != target[1:3] and column.dtype.kind not in "mM":
            column = column * source.factor + source.offset
            column = (column - target.offset) / target.factor
        if CHANNEL.fullmatch(source.label) and name == "temperature":  # it stands in
            table[target.label] = column
        else:
            table[source.label] = column
            table = table.rename(columns={source.label: target.label})
    return table


@lru_cache(maxsize=64)
def _recognise(columns: tuple[tuple[Any, str], ...]) -> dict[str, Match]:
    roles: dict[str, list[tuple[str, Meaning]]] = defaultdict(list)
    for label, kind in columns:
        for meaning in meanings(label) if isinstance(label, str) else ():
            kinds = "fiumM" if meaning.role in _SERVING["time"] else "fiu"
            # A number marks a derived feature, such as voltage_mean_500.
            is_derived = "_channel" not in meaning.role and label[-1].isdecimal()
            if kind in kinds and not (meaning.odd_unit or is_derived):
                roles[meaning.role].append((label, meaning))

    found = {}
    for name, serving in _SERVING.items():
        candidates = sorted(
            ((label != name, each.rank >= UNSURE, order, each.rank, each.channel), at)
            for order, role in enumerate(serving)
            for at, (label, each) in enumerate(roles[role])
        )
        if candidates:
            (best, at), *others = candidates
            is_tied = any(rank == best for rank, _ in others)
            found[name] = _match(*roles[serving[best[2]]][at], is_tied)
    for kind in "voltage", "temperature":
        channels = [x for x in roles[f"{kind}_channel"] if x[1].rank < UNSURE]
        names = name_channels(kind, [meaning.channel for _, meaning in channels])
        found |= {n: _match(*each) for n, each in zip(names, channels, strict=True)}
    return found


def _match(label: str, meaning: Meaning, is_tied: bool = False) -> Match:
    factor, offset = (unit.factor, unit.offset) if (unit := meaning.unit) else (1, 0)
    return Match(label, factor, offset, meaning.rank < UNSURE and not is_tied)
