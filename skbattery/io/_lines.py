"""Read a live source a line at a time, by the rules that a file is read by.

Those rules settle the columns and units, from a table of each field's first real value.
After that a line costs only its arithmetic.
"""

import json
import re
import time
import warnings
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from math import isfinite, isnan, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._names import (
    POWERS,
    QUANTITIES,
    Unit,
    fold,
    is_code,
    is_constant_code,
    meanings,
    parse_unit,
)
from .._utils.options import option
from ..exceptions import DataError, DataWarning
from ._account import Account, Options
from ._assemble import has_current, missing_error
from ._cells import NUMBER_AND_UNIT, Table, decimal_mark, to_number, unit_of
from ._clock import MIDNIGHT, Clock, is_wrap, may_count_days, read_clock
from ._columns import (
    Column,
    Roles,
    apply_dialect,
    assign_roles,
    check_options,
    locate,
    requested_columns,
)
from ._current import (
    Term,
    add_terms,
    find_current,
    guess_current_unit,
    over_voltage,
    sign_convention,
    state_way,
)
from ._header import VALUE, is_units
from ._records import MAX_DEPTH, flatten
from ._runs import YEAR
from ._signals import Signals, add_temperatures, is_flagged
from ._text import find_decimal, split_line, to_line_feeds
from ._times import DOTTED_DAY, ambiguous_date, read_times, unpack_digits

MAX_LINE_BYTES = 2**18
MAX_FIELDS = 2_000
_MOST_CHARACTERS = 200  # of a label or a value
_MOST_LAYOUTS = 64
_RECENT_LINES = 100  # a battery that is in none of them has gone
_SIGNALS = ("voltage", "current", "power", "temperature")
_WITH_UNIT = re.compile(NUMBER_AND_UNIT)
_TIME_OF_DAY = re.compile(
    r"([^:]*?)(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?![\d:.,])"
    r"( ?[AaPp]\.?[Mm])?(.*)"
)
_DECODER = json.JSONDecoder(parse_int=float)
Cell = str | float
Row = Sequence[Cell]


class Header(NamedTuple):
    """The labels of a line's fields, and the row of units under them."""

    labels: tuple[str, ...]
    units: tuple[str, ...] = ()
    delimiter: str = ""  # none in JSON


class Reading(NamedTuple):
    """A line's own time, and the arguments of a stream's ``update``."""

    stamp: Cell | None  # None if it only stands for a silence, and needs no answer
    values: dict[str, float]


@dataclass
class Layout:
    """Where the signals are in the lines of one header."""

    roles: Roles
    options: Options  # with the dialect's sign
    sources: dict[str, tuple[Column, Unit | None]]  # all but the current
    terms: list[Term]
    summed: dict[str, float]  # each cell's weight, where they make up the voltage
    waiting: list[Column]  # with no real value yet, so that one may change all this


class _LiveAccount(Account):
    """Gives each warning once, as it arises."""

    def note(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings = [*self.warnings[-MAX_FIELDS:], message]
            warnings.warn(message, DataWarning, stacklevel=2)


class LineReader:
    """Turns CSV or JSON lines into readings. It takes ``read_log``'s options."""

    def __init__(self, **options: Any) -> None:
        self.options, self.account = Options(**options), _LiveAccount("")
        check_options(self.options)
        names = self.options.columns or {}
        self.names = () if isinstance(names, Mapping) else tuple(x or "" for x in names)
        self.header = Header(self.names) if self.names else None
        self.is_by_position = (
            type(requested_columns(self.options).get("current")) is int
        )
        self.headers: dict[tuple[str, int], Header] = {}
        self.follows_header = False
        self.labels: tuple[str, ...] = ()  # of the last reading
        self.layouts: dict[Header, Layout] = {}
        self.decimal, self.is_decimal_proven = ".", False
        self.first: dict[str, Cell] = {}  # each field's first real value
        self.last: dict[str, float] = {}  # each signal's last real reading
        self.votes: defaultdict[tuple[int, bool], float] = defaultdict(float)
        self.signs: set[bool] = set()
        self.batteries: dict[str, tuple[Cell, deque[Cell]]] = {}
        self.timer = _Timer(self.options, self.account)

    @staticmethod
    def split(stream: Any) -> Iterator[bytes]:
        """Yield each line once it ends, in LF, CR or both; an overlong one in part."""
        rest, after_return = b"", False
        while block := stream.read1(2**16):
            ended = to_line_feeds(block.removeprefix(b"\n" * after_return))
            *lines, rest = (rest + ended).split(b"\n")
            rest, after_return = rest[: MAX_LINE_BYTES + 1], block.endswith(b"\r")
            yield from lines
        yield rest

    def read(self, line: bytes) -> list[Reading]:
        """Return the readings that are complete with this line; raise if it is bad."""
        if not (text := decode(line)) or text.startswith("#"):
            return []
        fields = split_json(text) if text.startswith("{") else self._split_csv(text)
        return self.take(*fields) if fields else []

    def take(self, header: Header, cells: Row) -> list[Reading]:
        """Do as :meth:`read`, for fields that are already apart."""
        layout = self._layout(header, cells)
        if self._is_another_battery(layout.roles, cells):
            return []
        values = self._measure(layout, cells)
        return self.timer.read(layout.roles, cells, values, self.decimal)

    def _layout(self, header: Header, cells: Row) -> Layout:
        if not self.is_decimal_proven:
            self._find_decimal(header, cells)
        layout = self.layouts.get(header)
        if not layout or any(self._is_real(x, cells) for x in layout.waiting):
            if len(self.layouts) >= _MOST_LAYOUTS:
                del self.layouts[next(iter(self.layouts))]
            layout = self.layouts[header] = self._settle(header, cells)
        self.labels = header.labels
        return layout

    def _measure(self, layout: Layout, cells: Row) -> dict[str, float]:
        values = self._read_signals(layout, cells)
        volts = values.get("voltage", nan)
        values["current"] = self._read_current(layout, cells, volts)
        return values

    def finish(self) -> list[Reading]:
        """Return any reading that still waits for a later one."""
        return self.timer.release()

    def _split_csv(self, text: str) -> tuple[Header, list[str]] | None:
        """Return a row's fields, or else keep the header, which may come again."""
        delimiter = next((mark for mark in "\t;,|" if mark in text), " ")
        cells = _within_limits(split_line(text.encode(), delimiter))
        shape = delimiter, len(cells)
        follows_header, self.follows_header = self.follows_header, False
        # A logger's message about the current may pass for a header, of another shape.
        header = (above := self.headers.get(shape)) or self.header
        is_text = not any(map(VALUE.fullmatch, cells))
        if is_text and (found := self._as_header(cells, above, follows_header)):
            self.headers[shape], self.header = found, self.header or found
            self.follows_header = True
            return None
        if not (header or is_text) and self.is_by_position:
            header = Header(tuple(map(str, range(len(cells)))))
        if header is None:
            raise DataError(
                "No header has named the current yet. Send one, or pass "
                f"{option('columns', ['time', 'voltage', 'current'])}."
            )
        if len(cells) != (width := len(header.labels)):
            raise DataError(f"It has {len(cells)} fields, and the header {width}.")
        self.header = header
        return header._replace(delimiter=delimiter), cells

    def _as_header(
        self, cells: list[str], above: Header | None, follows_header: bool
    ) -> Header | None:
        """Return the header that a line of words gives or completes, if any."""
        if above and tuple(cells) == above.labels:
            return above
        if above and is_units(cells) and follows_header:
            return above._replace(units=tuple(cells))
        table = as_table(Header(tuple(cells)), [[""] * len(cells)])
        options = apply_dialect(table, self._options(table, False), self.account)
        is_header = has_current(assign_roles(table, options), options)
        return Header(tuple(cells)) if is_header else None

    def _find_decimal(self, header: Header, cells: Row) -> None:
        texts = [
            cell
            for label, cell in zip(header.labels, cells, strict=True)
            if isinstance(cell, str) and (self.options.columns or meanings(label))
        ]
        self.is_decimal_proven = bool(decimal_mark(texts))
        self.decimal = find_decimal([texts], header.delimiter, self.account)

    def _options(self, table: Table, takes_list: bool) -> Options:
        """Return the options, less the columns that this table lacks."""
        if self.names:
            return self.options if takes_list else replace(self.options, columns=None)
        columns, from_one = {}, lambda index: f".{int(index[1]) + 1}"
        for name, label in requested_columns(self.options).items():
            # The user counts a list's items from 0, as in "cells[0]".
            if isinstance(label, str) and label not in table.labels:
                label = re.sub(r"\[(\d+)\]", from_one, label)
            with suppress(DataError):
                columns[name] = locate(table, name, label)
        return replace(self.options, columns=columns)

    def _settle(self, header: Header, cells: Row) -> Layout:
        """Choose the columns and their units, as for a file of one row."""
        row = [self.first.get(*pair) for pair in zip(header.labels, cells, strict=True)]
        table = as_table(header, [row], self.decimal)
        options = self._options(table, bool(header.delimiter))
        options = apply_dialect(table, options, self.account)
        roles = assign_roles(table, options)
        for name in requested_columns(self.options).keys() - requested_columns(options):
            roles[name] = []  # no other column stands in for one that the user names
        if not has_current(roles, options):
            raise missing_error(table, ["current"])
        measured = [x for y in roles if QUANTITIES.get(y) in _SIGNALS for x in roles[y]]
        waiting = [x for x in measured if not self._is_real(x, row)]
        numeric = [x for x in measured if self._parse(x, row)[0] is not None]
        for column in waiting:
            is_flow = QUANTITIES[column.meaning.role] in ("current", "power")
            table.cells[column.position] = 0.0 if is_flow and column in numeric else nan
        # The first candidate stands in, until one has a real value.
        best = {x.meaning.role: (x, x.unit) for x in reversed(numeric)}
        sources = {x: y for x, y in best.items() if x in ("voltage", "temperature")}
        roles["voltage"] = [x for x in roles["voltage"] if x not in waiting]

        signals = Signals(table, roles, self.account, is_live=True)
        with np.errstate(all="ignore"):
            signals.add_voltages()
            add_temperatures(signals)
            terms, current = find_current(signals, np.zeros(1))
        voltage = np.asarray(signals.found.get("voltage", [nan]))
        column, unit, _ = terms[0]
        if not (unit or column.meaning.role in POWERS) and current.any():
            unit = guess_current_unit(current, voltage, column, self.account)
            terms = [term._replace(unit=term.unit or unit) for term in terms]
        live = [x for x in signals.found if "voltage_" in x and signals.found[x][0] > 0]
        total = sum(signals.found[name][0] for name in live)
        summed = dict.fromkeys(live, voltage[0] / total if live else 0)
        summed = {} if "voltage" in signals.sources else summed
        if len(self.first) > MAX_FIELDS:  # a source of ever new labels
            self.first, self.last = {}, {}
        real = (x.position for x in measured if x not in waiting)
        self.first |= {header.labels[at]: row[at] for at in real}
        sources |= signals.sources
        return Layout(roles, options, sources, terms, summed, waiting)

    def _is_real(self, column: Column, cells: Row) -> bool:
        """Say whether a field shows its unit: it is not blank, 0 or a code."""
        number = self._parse(column, cells)[0]
        return bool(number) and _is_no_code(number, QUANTITIES[column.meaning.role])

    def _parse(self, column: Column, cells: Row) -> tuple[Any, Unit | None]:
        """Return a field's number, or None, and any unit that stands behind it."""
        cell, unit = cells[column.position], None
        has_letters = isinstance(cell, str) and cell[-1:].isalpha()
        if has_letters and (parts := _WITH_UNIT.match(str(cell))):
            unit = unit_of(parts["unit"], QUANTITIES[column.meaning.role])
            cell = parts["number"] if unit else cell
        if (number := to_number(cell, self.decimal)) is None:
            return None, None
        return number if isfinite(number) and number != column.unknown else nan, unit

    def _convert(self, column: Column, unit: Unit | None, cells: Row) -> float:
        number, own = self._parse(column, cells)
        if number is None:
            shown = str(cells[column.position])[:40]
            raise DataError(f"{column.title!r} is {shown!r}, which is no number.")
        if not (own or column.units_at is None or column.unit_given):
            sent = cells[column.units_at]
            own = unit_of(sent, QUANTITIES[column.meaning.role])
            number = nan if sent and column.unit and not own else number
        return unit.convert(number) if (unit := own or unit) else number

    def _unless_code(self, value: float, name: str, column: Column) -> float:
        quantity, last = QUANTITIES[column.meaning.role], self.last.get(name, nan)
        is_asked = column.chosen and isnan(last) and abs(value) < 100
        if quantity != "power" and not is_asked and is_code(value, last, quantity):
            self.account.warn(
                f"{column.title!r} has impossible readings; they are NaN."
            )
            return nan
        self.last[name] = last if isnan(value) else value
        return value

    def _read_signals(self, layout: Layout, cells: Row) -> dict[str, float]:
        values = {}
        for name, (column, unit) in layout.sources.items():
            value = self._convert(column, unit, cells)
            if value <= 0 and column.meaning.role == "voltage_channel":
                level = self.last.get(name, -value)
                value = -value if is_flagged(value, level) else value or nan
            values[name] = self._unless_code(value, name, column)
        if layout.summed:
            values["voltage"] = sum(values[x] * y for x, y in layout.summed.items())
        return values

    def _read_current(self, layout: Layout, cells: Row, volts: float) -> float:
        parts = [
            self._unless_code(self._convert(column, unit, cells), column.title, column)
            for column, unit, _ in layout.terms
        ]
        column = layout.terms[0].column
        self.signs |= {parts[0] > 0} if abs(parts[0]) > 0 else set()
        current = float(add_terms(layout.terms, parts, len(self.signs) == 2))
        if isnan(current):
            raise DataError(f"Its {column.title!r} is missing.")
        if column.meaning.role in POWERS:
            current = float(over_voltage(current, volts))
        if isnan(current):
            raise DataError(f"It has no voltage, by which to divide {column.title!r}.")
        way, title = 0, ""
        for state in layout.roles["state"] + layout.roles["step"]:
            if way := state_way(cells[state.position]):
                self.votes[way, current > 0] += abs(current)  # so that noise has no say
                title = state.title
                break
        positive = sign_convention(self.votes, title, layout.options, self.account)
        if positive == "both":
            return -abs(current) if way < 0 else current
        return current if positive == "charge" else 0.0 - current

    def _is_another_battery(self, roles: Roles, cells: Row) -> bool:
        """Keep to one battery, where a file would have a run for each."""
        for column in roles["run"] or roles["identity"]:
            if (name := cells[column.position]) == "":
                continue
            fresh = name, deque[Cell](maxlen=_RECENT_LINES)
            followed, seen = self.batteries.setdefault(title := column.title, fresh)
            seen.append(name)
            # A run may follow another, and a number under "Battery" may be its level.
            is_level = fold(title) in ("battery", "cell") and VALUE.match(str(name))
            if not column.chosen and (is_level or roles["run"]):
                if len(seen) > 3 and name == seen[-3] != seen[-2] == seen[-4]:
                    self.account.warn(
                        f"The values of {title!r} take turns. If they name batteries, "
                        "send each to its own gauge."
                    )
            elif name != followed:
                followed = followed if followed in seen else name
                self.batteries[title] = followed, seen
                self.account.warn(
                    f"{title!r} tells batteries apart, and only the lines with "
                    f"{followed!r} are answered. Send each to its own gauge."
                )
                return name != followed
        return False


class _Timer:
    """Gives each reading its time in s: its own, or else that of its arrival."""

    def __init__(self, options: Options, account: Account) -> None:
        self.options, self.account, self.decimal = options, account, "."
        self.has_time: bool | None = None
        self.clock: Clock | None = None
        self.held: list[tuple[dict[str, Cell], dict[str, float]]] = []
        self.last, self.longest, self.wrapped = nan, 0.0, 0.0

    def read(
        self, roles: Roles, cells: Row, values: dict[str, float], decimal: str
    ) -> list[Reading]:
        columns, self.decimal = roles["time"] + roles["date"], decimal
        if self.has_time is None:
            self.has_time = bool(columns)
        if not self.has_time:
            return [Reading(round(now := time.time(), 3), values | {"time": now})]
        row = {x.title: cells[x.position] for x in reversed(columns)}
        if self.clock and self.clock.column.title in row:
            seconds = nan if self.held else self._seconds(self.clock, row)
            if abs(seconds - self.last) < YEAR:
                return [self._stamp(self.clock, row, seconds, values)]
            # A clock that has just been set may have another unit or spelling.
            own = {x.title for x in (self.clock.column, self.clock.day) if x}
            columns = [x for x in columns if x.title in own]
        if all(row.get(x.title, "") == "" for x in columns):
            raise DataError("It has no time, though the source has a clock.")
        rows = [*(each for each, _ in self.held), row]
        titles, clocks = [x.title for x in columns], defaultdict(list)
        for at, column in enumerate(columns):
            clocks[column.meaning.role].append(replace(column, position=at))
        cut = [[each.get(title, "") for title in titles] for each in rows]
        table = as_table(Header(tuple(titles)), cut, decimal)
        clock = read_clock(table, clocks, self.options, self.account)
        if not isfinite(self._seconds(clock, row)):
            raise DataError(f"{row[clock.column.title]!r} is no time.")
        self.clock = clock
        self.held.append((row, values))
        # Only a step shows whether such a number counts days or seconds.
        is_open = clock.assumed and clock.column.meaning.role == "date"
        is_open &= may_count_days(clock.seconds[0]) and not np.ptp(clock.seconds)
        return [] if is_open and len(self.held) < 3 else self.release()

    def release(self) -> list[Reading]:
        """Return the readings that waited for the clock's unit."""
        held, self.held = self.held, []
        if not (clock := self.clock):
            return []
        return [self._stamp(clock, x, self._seconds(clock, x), y) for x, y in held]

    def _stamp(
        self,
        clock: Clock,
        row: dict[str, Cell],
        seconds: float,
        values: dict[str, float],
    ) -> Reading:
        step, self.last = seconds - self.last, seconds
        if clock.period and is_wrap(step, self.longest or clock.period, clock.period):
            self.wrapped += clock.period
        self.longest = max(self.longest, step)
        stamp = row[clock.column.title]
        with suppress(ValueError):
            stamp = float(stamp)
        return Reading(stamp, values | {"time": seconds + self.wrapped})

    def _seconds(self, clock: Clock, row: dict[str, Cell]) -> float:
        """Return a row's time, which for a date is Unix time; NaN if it has none."""
        cell = row.get(clock.column.title, "")
        if clock.kind in ("number", "digits"):
            number = to_number(cell, self.decimal)
            number = nan if number is None else number
        else:
            day = str(row.get(clock.day.title)) if clock.day else ""
            day = day.removesuffix(MIDNIGHT)
            number = self._read_text(f"{day} {cell}".strip(), clock.kind)
        if clock.kind == "digits":
            hour, rest = divmod(number, 10_000)
            return _unpack_hour(hour) + rest // 100 * 60 + rest % 100
        seconds = unit.convert(number) if (unit := parse_unit(clock.unit)) else number
        return round(seconds, 3) if clock.unit == "d" else seconds

    def _read_text(self, text: str, kind: str) -> float:
        day, seconds, dayfirst = text, 0.0, self.options.dayfirst
        # Parsing is slow, so it is done once a day, and the time of day is added.
        if (parts := _TIME_OF_DAY.fullmatch(text)) and (parts[4] or kind == "date"):
            date, hours, minutes, rest, half, zone = parts.groups("")
            day, hour = (
                f"{date}00:00:00{half}{zone}",
                int(hours) % 12 if half else int(hours),
            )
            seconds = (
                3600 * hour + 60 * int(minutes) + float(rest.replace(",", ".") or 0)
            )
        if dayfirst is not None or kind != "date" or DOTTED_DAY.match(text):
            return _parse_time(day, kind, dayfirst) + seconds
        by_day, by_month = _parse_time(day, kind, True), _parse_time(day, kind, False)
        if abs(by_day - by_month) > 0:
            raise ambiguous_date(text)
        if isnan(by_day) != isnan(by_month):
            self.options = replace(self.options, dayfirst=isnan(by_month))
        return (by_month if isnan(by_day) else by_day) + seconds


@lru_cache(maxsize=16)
def _parse_time(text: str, kind: str, dayfirst: bool | None) -> float:
    times = read_times(pd.Series([text]), ".", dayfirst)
    return float(times.values[0] + times.start) if times.kind == kind else nan


@lru_cache(maxsize=16)
def _unpack_hour(digits: float) -> float:
    times = unpack_digits(np.array([digits * 10_000]))
    return float(times.start) if times else nan


@lru_cache(maxsize=256)
def _is_no_code(number: float, quantity: str) -> bool:
    is_code = quantity != "power" and is_constant_code(np.array([number]), quantity)
    return not (isnan(number) or is_code)


def as_table(header: Header, rows: Sequence[Row], decimal: str = ".") -> Table:
    """Return some lines as the table that a file of them would give."""
    cells = [[None if cell == "" else cell for cell in row] for row in rows]
    frame = pd.DataFrame(cells, range(1, len(rows) + 1), dtype=object)
    return Table(frame, list(header.labels), list(header.units), decimal)


def decode(line: bytes) -> str:
    """Return a line's text, unless it is too long."""
    if len(line) > MAX_LINE_BYTES:
        raise DataError(f"It is longer than the limit of {MAX_LINE_BYTES:,} bytes.")
    return line.decode(errors="replace").strip(" \r\n\0\ufeff")


def _within_limits(texts: list[str]) -> list[str]:
    if len(texts) > MAX_FIELDS:
        raise DataError(f"It has more than the limit of {MAX_FIELDS:,} fields.")
    return [
        x if len(x) <= _MOST_CHARACTERS else f"{x[:_MOST_CHARACTERS]}…" for x in texts
    ]


def split_json(text: str) -> tuple[Header, list[Cell]]:
    """Return the fields of a JSON object."""
    try:
        fields = dict(islice(flatten(_DECODER.decode(text)), MAX_FIELDS + 1))
    except RecursionError:
        fields = {"": []}
    except ValueError as error:
        raise DataError(f"It is no whole JSON object ({error}).") from None
    labels, cells = _within_limits(list(fields)), list(fields.values())
    for at, cell in enumerate(cells):
        if isinstance(cell, dict | list):
            raise DataError(f"It is nested beyond the limit of {MAX_DEPTH} levels.")
        if not isinstance(cell, float):
            cells[at] = "" if cell is None else _within_limits([str(cell).strip()])[0]
    return Header(tuple(labels)), cells
