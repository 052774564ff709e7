"""Get seconds from a file's clocks, each checked against the other."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._names import PLAIN, SPELLINGS, Meaning, Unit
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, Options, listing
from ._cells import Floats, Table, as_text, matches
from ._columns import Column, Roles
from ._times import DAY, Times, read_times, unpack_digits

MIDNIGHT = " 00:00:00"  # a spreadsheet adds it to a bare date
_UNITS = [SPELLINGS[name] for name in ("s", "min", "h", "d", "ms", "us", "ns")]
_SECOND, _MINUTE, _, _DAY, *_FRACTIONS = _UNITS
# Where dates from 1995 to 2065 lie, counted from 1970, by Excel and by MATLAB.
_UNIX_SECONDS = (8e8, 3e9)
_DAY_NUMBERS = [(34_700, 60_300), (728_600, 754_300)]
_EPOCHS = 25_569, 719_529  # their numbers for 1 January 1970


@dataclass(frozen=True)
class Clock:
    """Each row's time in seconds, and where it came from."""

    seconds: Floats
    column: Column
    unit: str
    assumed: bool = False  # neither the file nor the caller gave or confirmed the unit
    wall: Column | None = None  # a second clock that tells the date
    kind: str = "number"  # as in Times, or "digits"
    day: Column | None = None  # has the date, where the column has the time of day
    period: float = 0.0  # s, after which it shows 0 again
    origin: float | None = None  # the Unix time at which it shows 0, if it tells dates


def read_clock(table: Table, roles: Roles, options: Options, account: Account) -> Clock:
    """Read the best clock that has values; rows with no time get NaN."""
    candidates = [*roles["time"], *roles["date"], *roles["step_time"]]
    wall = next((x for x in roles["date"] if table.cells[x.position].count()), None)
    # A step's own time is finer than most wall clocks, which then place the steps.
    if roles["step"] and not roles["time"] and not (wall and wall.chosen):
        candidates = [*roles["step_time"], *roles["date"]]
    stopped = None
    for column in candidates:
        cells = table.cells[column.position]
        times = read_times(cells, table.decimal, options.dayfirst)
        if np.isfinite(times.values).sum() <= cells.count() / 2:
            continue
        if len(cells) > 3 and np.nanmin(times.values) == np.nanmax(times.values):
            stopped = stopped or column
            continue
        packed = times.kind == "number" and _unpack(times, column, account)
        times, day = packed or times, None
        other = wall if wall and wall.position != column.position else None
        within_day = (
            times.kind in ("pair", "duration") and np.nanmax(times.values) < DAY
        )
        if other and within_day and _is_date_only(table, other):
            days = table.cells[other.position].astype(str).str.removesuffix(MIDNIGHT)
            cells, day, other = days + " " + cells.astype(str).str.strip(), other, None
            times = read_times(cells, table.decimal, options.dayfirst)
        if times.remark:
            account.warn(times.remark)
        if times.kind in ("number", "pair"):
            return _scale(times, column, other, table, account)
        unit = "date and time" if times.kind == "date" else "h:min:s"
        is_daily = times.kind == "duration" and column.meaning.role != "step_time"
        seconds = _unwrap(times.values, period := times.period * is_daily, account)
        steps = np.diff(seconds[:1000])
        if np.sum(steps == 0) > np.sum(steps > 0) > 0 and np.all(steps % 60 == 0):
            account.warn(
                f"{column.title!r} shows no seconds, so most rows share their time "
                "with another. Export the time in full, without saving it from a "
                "spreadsheet."
            )
        if times.kind == "date" and "1970" in str(cells.iloc[0])[:12]:
            # Unix time in s or ms that was taken for ns gives such dates.
            (account.warn if 0 < np.ptp(seconds[:1000]) < 0.5 else account.note)(
                f"{column.title!r} starts in 1970, so that clock was not set, or its "
                "unit was mistaken. Only its differences are used; check the duration."
            )
        kind = "digits" if packed else times.kind
        origin = times.start if times.kind == "date" else None
        return Clock(seconds, column, unit, False, other, kind, day, period, origin)
    if stopped:
        raise DataError(
            f"{stopped.title!r} never advances. Export the time in full, or name "
            f"another clock with {option('columns', time='LABEL')}."
        )
    examples = table.cells[candidates[0].position].dropna().head(2)
    raise DataError(
        f"the column {candidates[0].title!r} holds {listing(examples) or 'nothing'}; "
        "expected numbers, durations such as 1:02:03, or dates. Name the column that "
        f"holds the time with {option('columns')}, and check {option('dayfirst')} if "
        "you passed it."
    )


def find_origin(
    clock: Clock, time: Floats, table: Table, options: Options
) -> float | None:
    """Return the Unix time at a ``time`` of 0, if either clock tells real dates."""
    origin = clock.origin
    if origin is None and clock.wall:
        ends = table.cells[clock.wall.position].iloc[:: len(time) // 200 + 1]
        with suppress(DataError):
            wall = read_times(ends, table.decimal, options.dayfirst)
            if wall.kind == "date":
                origin = wall.start + wall.values[0] - time[0]
    is_real = (
        origin is not None and _UNIX_SECONDS[0] < origin + time[0] < _UNIX_SECONDS[1]
    )
    return float(origin or 0) if is_real else None


def find_dates(table: Table, options: Options) -> list[Column]:
    """Find the columns of dates that advance, for a table that names no clock."""
    found = []
    for position, cells in table.cells.items():
        head = cells.dropna().head(200)
        if cells.dtype.kind in "fiub" or len(head) < 3:
            continue
        try:
            times = read_times(head, table.decimal, options.dayfirst or False)
            if np.isnan(times.values).any():
                times = read_times(head, table.decimal, True)
        except DataError:
            continue
        steps = np.diff(times.values)
        is_even = max(np.mean(steps > 0), np.mean(steps < 0)) > 0.8
        if times.kind == "date" and is_even:
            meaning = Meaning("date", PLAIN)
            found.append(Column(position, table.title(position), meaning))
    return found


def _unpack(times: Times, column: Column, account: Account) -> Times | None:
    if column.unit or not (unpacked := unpack_digits(times.values)):
        return None
    if np.nanmax(times.values) < 1990e10:
        account.warn(
            f"Read {column.title!r} as digits that end in hhmmss. If it counts "
            f"seconds, pass {option('units', time='s')}."
        )
    return unpacked


def wall_seconds(cells: pd.Series, unit: Unit | None, decimal: str) -> Floats:
    """Read a second clock, which may help but must not stop the reading."""
    readings = []
    for dayfirst in (False, True):
        try:
            times = read_times(cells, decimal, dayfirst)
        except DataError:
            continue
        if times.kind == "date":
            readings.append(times.values)
        elif times.kind == "number":
            has_year = np.nanmax(times.values, initial=0) > 1990e10
            if has_year and (unpacked := unpack_digits(times.values)):
                readings.append(unpacked.values)
            elif found := _date_unit(times.values, True):
                readings.append(times.values * (unit or found).factor)
    readings = [values for values in readings if np.isfinite(values).any()]
    return min(
        readings,
        key=lambda x: (np.isnan(x).sum(), np.nanmax(x) - np.nanmin(x)),
        default=np.full(len(cells), np.nan),
    )


def _is_date_only(table: Table, column: Column) -> bool:
    cells = table.cells[column.position].dropna()
    sample = as_text(cells.iloc[:: max(1, len(cells) // 50)])
    dated = matches(sample, r"[^:]*\d[-/. ][^:]*[-/. ]\d[^:]*?( 00:00:00)?")
    return bool(dated.mean() > 0.5)


def _date_unit(numbers: Floats, named_as_date: bool) -> Unit | None:
    """Recognise numbers that count from 1970, or a spreadsheet's count of days."""
    sample = numbers[:: max(1, len(numbers) // 100)]
    sample = sample[np.isfinite(sample)]
    if not len(sample):
        return None
    for unit in [_SECOND, *_FRACTIONS]:
        if _UNIX_SECONDS[0] < np.quantile(sample, 0.1) * unit.factor < _UNIX_SECONDS[1]:
            return unit
    steps = np.abs(np.diff(numbers[:200]))
    is_fine = np.any((steps > 0) & (steps < 0.05))
    return (
        _DAY
        if named_as_date and may_count_days(np.median(sample)) and is_fine
        else None
    )


def may_count_days(number: Any) -> bool:
    """Say whether a number could be a date, as Excel or MATLAB counts them."""
    return any(low < number < high for low, high in _DAY_NUMBERS)


def _scale(
    times: Times, column: Column, wall: Column | None, table: Table, account: Account
) -> Clock:
    """Find the unit of a clock that shows bare numbers."""
    numbers, stated, title = times.values, column.unit, column.title
    if times.kind == "pair":  # the unit is that of the first field
        if not stated and (layout := re.search(r"(?i)[(\[ ](h|m)[a-z]*:", title)):
            stated = SPELLINGS["h" if layout[1] in "hH" else "min"]
        stated = stated and {"h": _MINUTE, "min": _SECOND}.get(stated.symbol, stated)
    is_date = column.meaning.role == "date"
    dated = _date_unit(numbers, is_date)
    unit = stated or dated or (_MINUTE if times.kind == "pair" else _SECOND)
    by_wall = wall and _unit_by_wall_clock(numbers, unit, table, wall)
    if wall and by_wall and by_wall != unit:
        finding = f"{title!r} keeps time with {wall.title!r} only if it is in"
        if column.unit_given:
            account.warn(
                f"{finding} {by_wall.symbol}; followed {option('units')} all the same."
            )
        elif stated:
            account.warn(
                f"{finding} {by_wall.symbol}, so it was read so, against its label. "
                f"Pass {option('units')} to overrule that."
            )
        else:
            account.note(f"{finding} {by_wall.symbol}, so it was read so.")
        unit = unit if column.unit_given else by_wall
    elif column.meaning.odd_unit and not by_wall:
        raise DataError(
            f"the unit {column.meaning.odd_unit!r} of {title!r} is not known. Give it "
            f"as in {option('units', time='min')}."
        )
    elif times.kind == "pair" and not (stated or by_wall):
        account.warn(
            f"Read {title!r} as hours and minutes. If it shows minutes and seconds, "
            f"pass {option('units', time='min')}."
        )
    origin = 0.0 if dated else None
    if dated and (is_date or unit != _SECOND):
        first = np.nanmin(numbers)
        epoch = _EPOCHS[int(first > _DAY_NUMBERS[0][1])] if dated == _DAY else 0
        numbers, origin = numbers - first, float(first - epoch) * dated.factor
    period = column.period
    if times.kind == "pair":
        period = DAY if unit == _MINUTE else times.period
    seconds = _unwrap(unit.convert(numbers), period, account)
    if dated == _DAY:
        seconds = seconds.round(3)
    assumed = not (stated or dated or by_wall)
    return Clock(
        seconds, column, unit.symbol, assumed, wall, times.kind, None, period, origin
    )


def _unit_by_wall_clock(
    numbers: Floats, expected: Unit, table: Table, wall: Column
) -> Unit | None:
    """Compare the two clocks over a few stretches, so that a pause does no harm."""
    rows = np.flatnonzero(np.isfinite(numbers))
    # Keep to the longest stretch in which the clock does not start again.
    rows = max(
        np.split(rows, np.flatnonzero(np.diff(numbers[rows]) < 0)[:1000] + 1), key=len
    )
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, 17).astype(int))]
    cells = table.cells[wall.position].iloc[rows]
    real = np.diff(wall_seconds(cells, wall.unit, table.decimal))
    shown = np.diff(numbers[rows])
    usable = np.isfinite(real) & (shown > 0)
    real, shown = real[usable], shown[usable]
    tick = max(size for size in (1, 60, DAY) if size == 1 or np.all(real % size == 0))
    if real.sum() < 2 * tick:
        return None
    ratios = np.array([real.sum() / shown.sum(), np.median(real / shown)])
    for unit in [expected, *_UNITS]:
        if np.any((ratios > unit.factor / 1.6) & (ratios < unit.factor * 1.6)):
            return unit
    return None


def is_wrap(step: Any, longest: float, period: float) -> Any:
    """Say where a step back is one forward, past the end of the clock's period."""
    return (step < -period / 2) & (step + period <= min(3 * longest, period / 12))


def _unwrap(seconds: Floats, period: float, account: Account) -> Floats:
    """Carry on past midnight, or past the hour where a spreadsheet hid the hours."""
    if not period:
        return seconds
    known = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[known], prepend=seconds[known[0]])
    if seconds[known].max() >= period or not np.any(steps > 0):
        return seconds
    if not (wraps := is_wrap(steps, steps.max(), period)).any():
        return seconds
    account.note(f"The clock wraps round {wraps.sum()} time(s); counted on from there.")
    seconds = seconds.copy()
    seconds[known] += period * np.cumsum(wraps)
    return seconds
