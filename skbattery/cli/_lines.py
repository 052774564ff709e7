"""Read one reading from each CSV or JSON line, by the names that the reader knows."""

import csv
import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from math import isfinite, nan
from typing import Any

import numpy as np
import pandas as pd

from .._names import (
    VOCABULARY,
    Match,
    find_dialect,
    meanings,
    parse_unit,
    recognise_labels,
    stated_unit,
)
from ..exceptions import DataError
from ._messages import warn
from ._options import Reading

_DELIMITERS = "\t;,|"
_LATEST_EPOCH = 1e11  # s; a larger time counts ms, µs or ns since 1970
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")
_DIGIT_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d")
_DISCHARGE = re.compile(VOCABULARY["states"]["discharge"])
_BLANKS = {"", "nan", "null", "none", "na", "n/a", "-", "unknown", "unavailable"}


class LineReader:
    """Keeps the last header, which a logger that restarts may send again."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.units = reading, reading.named_units()
        chosen = reading.named_columns() or {}
        self.chosen = chosen if isinstance(chosen, dict) else {}
        self.header = [] if self.chosen is chosen else [x or "" for x in chosen]
        self.headers: dict[tuple[str, int], list[str]] = {}
        self.has_time: bool | None = None
        self.is_signed = bool(reading.current_sign)
        self.guessed: set[str] = set()
        for name, unit in self.units.items():
            if not parse_unit(unit):
                raise DataError(f"--units gives {name} the unknown unit {unit!r}.")

    def read(self, line: str) -> tuple[Any, dict[str, float]] | None:
        """Return a line's own time and the arguments of ``update``, if it has any."""
        if (fields := self._split(line)) is None:
            return None
        found = self._find(fields := _with_net_current(fields))
        if "current" not in found:
            raise DataError(
                f"There is no current among {list(fields)[:12]}. Name it with "
                "--columns current=LABEL."
            )
        values = {
            name: _read_number(fields[match.label], match)
            for name, match in found.items()
            if name not in ("time", "soc")
        }
        if not isfinite(values["current"]):
            raise DataError(f"Its {found['current'].label!r} is missing.")
        values["current"] = self._signed(values["current"], fields)
        if self.has_time is None:
            self.has_time = "time" in found
        if not self.has_time:
            now = time.time()
            return round(now, 3), values | {"time": now}
        if "time" not in found:
            raise DataError("It has no time, though the first reading had.")
        stamp = fields[found["time"].label]
        seconds = self._read_time(stamp, found["time"])
        with suppress(ValueError, TypeError):
            stamp = float(stamp)
        return stamp, values | {"time": seconds}

    def _split(self, line: str) -> dict[str, Any] | None:
        if not line or line.startswith("#"):
            return None
        if line.startswith("{"):
            try:
                return dict(_flatten(json.loads(line)))
            except (ValueError, RecursionError) as error:
                raise DataError(f"It is no whole JSON object ({error}).") from None
        delimiter = next((sign for sign in _DELIMITERS if sign in line), " ")
        rows = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip() for cell in next(rows)]
        if not any(map(_NUMBER.match, cells)) and "current" in self._find(
            _with_net_current(dict.fromkeys(cells))
        ):
            self.headers[delimiter, len(cells)] = cells
            self.header = self.header or cells
            return None
        # A logger's message about the current may pass for a header, of another shape.
        self.header = self.headers.get((delimiter, len(cells)), self.header)
        if not self.header:
            raise DataError(
                "No header has named the current yet. Send one, or pass --columns "
                "time,voltage,current."
            )
        if len(cells) != len(self.header):
            raise DataError(
                f"It has {len(cells)} fields, and the header {len(self.header)}."
            )
        return dict(zip(self.header, cells, strict=True))

    def _find(self, fields: dict[str, Any]) -> dict[str, Match]:
        """Say which field holds each signal, and in what unit."""
        labels, (_, dialect) = list(fields), find_dialect(fields)
        found = dict(recognise_labels(labels))
        for name, label in (dialect.get("columns", {}) | self.chosen).items():
            label = labels[label] if label in range(len(labels)) else label
            found.pop(name, None)
            if label in fields:
                found[name] = (
                    recognise_labels([label])
                    .get(name, Match(label))
                    ._replace(is_sure=True)
                )
        for name, match in found.items():
            text = self.units.get(name) or self.units.get(re.sub(r"_\d+$", "", name))
            if not text and "." not in str(fields[match.label]):
                text = dialect.get("units", {}).get(match.label)
            if text and (unit := parse_unit(text)):
                found[name] = Match(match.label, unit.factor, unit.offset)
            if not (match.is_sure or name in self.guessed or name == "soc"):
                self.guessed.add(name)
                warn(
                    f"Took {match.label!r} as the {name}. Or name it with --columns "
                    f"{name}=LABEL."
                )
        sign = self.reading.current_sign or dialect.get("current_sign")
        if sign == "discharge" and (current := found.get("current")):
            found["current"] = current._replace(factor=-current.factor)
        return found

    def _signed(self, current: float, fields: dict[str, Any]) -> float:
        """Go by a state that says "discharge", until a current is seen negative."""
        self.is_signed |= current < 0
        states = (str(fields[label]).lower() for label in _having(fields, "state"))
        is_out = not self.is_signed and any(map(_DISCHARGE.search, states))
        return -current if is_out else current

    def _read_time(self, stamp: Any, match: Match) -> float:
        if _DIGIT_DATE.fullmatch(str(stamp)):
            stamp = str(pd.Timestamp(str(stamp)))
        with suppress(DataError):
            seconds = _read_number(stamp, match)
            while _LATEST_EPOCH < seconds < _LATEST_EPOCH * 1e9:
                seconds /= 1000
            return seconds
        text, dayfirst = str(stamp), self.reading.dayfirst
        if re.fullmatch(r"\d+:\d\d:[\d.]+", text):
            return pd.Timedelta(text).total_seconds()
        if re.match(r"\d\d?[-/.]\d\d?[-/.]", text):
            if dayfirst is None:
                raise DataError(
                    f"Pass --dayfirst or --monthfirst for the date {text!r}."
                )
            text = re.sub(
                r"^(\d+)\D(\d+)\D", r"\2/\1/" if dayfirst else r"\1/\2/", text
            )
        try:
            moment: datetime = pd.Timestamp(text)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            raise DataError(f"{stamp!r} is no time.") from None


def _having(fields: dict[str, Any], role: str) -> Iterator[str]:
    return (x for x in fields if any(each.role == role for each in meanings(x)))


def _with_net_current(fields: dict[str, Any]) -> dict[str, Any]:
    """Add the current to a reading that has one for each way instead."""
    ways = [next(_having(fields, f"{x}_current"), "") for x in ("charge", "discharge")]
    if not all(ways) or any(_having(fields, "current")):
        return fields
    units = (stated_unit(label, "", "current") for label in ways)
    matches = (
        Match(x, unit.factor if unit else 1)
        for x, unit in zip(ways, units, strict=True)
    )
    taken, given = np.abs([_read_number(fields[x.label], x) for x in matches])
    is_blank = np.isnan(taken) and np.isnan(given)
    return fields | {"current": nan if is_blank else np.nansum([taken, -given])}


def _flatten(value: Any, label: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(inner, f"{label}_{key}" if label else key)
    elif isinstance(value, list):
        for at, inner in enumerate(value):
            yield from _flatten(inner, f"{label}[{at}]")
    else:
        yield label, value


def _read_number(cell: Any, match: Match) -> float:
    """Read a number, which may have its own unit behind it."""
    if (text := str(cell).strip()).lower() in _BLANKS:
        return nan
    parts = _NUMBER.fullmatch(text)
    unit = parts and (parse_unit(parts[2]) if parts[2] else match)
    if not (parts and unit):
        raise DataError(f"{match.label!r} is {text[:40]!r}, which is no number.")
    factor = unit.factor if unit is match or match.factor > 0 else -unit.factor
    return float(parts[1].replace(",", ".")) * factor + unit.offset
