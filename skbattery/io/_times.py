"""Read durations and dates out of cells, however they are spelled."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._utils.options import option
from ..exceptions import DataError
from ._cells import Floats, as_text, matches, to_floats, to_numbers

DAY = 86400.0
DOTTED_DAY = re.compile(r"\d+\.")  # nobody writes the month first with dots

_FIRST = {"d": "day", "m": "month", "y": "year"}
_SECONDS = r"\d+(?:[.,]\d*)?"
_DURATION = (
    r"(?i)^:?(?:(?P<days>\d+)(?:\s*d[a-z]*,?\s*|[-. ]))?"
    rf"(?P<a>\d+):(?P<b>{_SECONDS})(?::(?P<c>{_SECONDS}))?(?::(?P<d>{_SECONDS}))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?$"
)
_SPELLED_DURATION = r"(?i)(?:P[T\d][\d.DTHMS]+|(?:[\d.]+ ?[dhms][a-z]* ?)+)"
# 09.00.00, alone or after a date. Alone and hardly changing, it is a date.
_DOTTED = r"(^|[ T_])(\d\d?)\.([0-5]\d)\.([0-5]\d(?:[.,]\d+)?(?: ?[AP]M)?)$"
_DATE = (
    r"(?:\d{1,4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,4}|\d{8}[ T_]\d|"
    r".*(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)).*"
)
_DATE_AND_CLOCK = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[\sT_,]+)"
    r"(?P<clock>\d{1,2}:\d\d?(?::\d\d?(?:[.,:]\d+)?)?(?:\s*[ap]\.?m\.?)?)"
    r"\s*(?:Z|UTC|GMT|[A-Z]{1,3}T)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
    r"(?P<rest>\s.*)?)?$"
)


@dataclass(frozen=True)
class Times:
    """A column of times.

    Numbers are in the column's unit. So are ``12:34`` pairs, as 754, since they may
    be hours and minutes or minutes and seconds. Durations are in seconds, and
    dates in seconds since the earliest, which keeps their fractions exact.
    """

    values: Floats
    kind: Literal["number", "pair", "duration", "date"]
    remark: str = ""
    period: float = DAY  # after which a clock of this layout may show 0 again
    start: float = 0.0  # the Unix time of a date's 0; one with no zone is taken as UTC


def read_times(column: pd.Series, decimal: str, dayfirst: bool | None) -> Times:
    """Convert a column by the spelling that most of its cells have."""
    if column.dtype.kind == "M":
        return _since_first(column)
    if column.dtype.kind == "m":
        return Times(_seconds(column), "duration")
    if column.dtype.kind in "fiub":
        return Times(to_numbers(column), "number")
    if len(column) and re.match(r"\d{4}-\d\d-", str(column.iloc[0])):
        with suppress(pa.ArrowException):  # the quickest way, for plain ISO dates
            dates = pa.array(column).cast(pa.timestamp("us")).to_pandas()
            return _since_first(dates)
    text = as_text(column)
    filled = text.drop_null()
    sample = filled[:: max(1, len(filled) // 100)]
    if matches(sample, f".*{_DOTTED}").sum() > len(sample) / 2 and not (
        matches(sample, r"\d\d?\.\d\d?\.\d\d").all()
        and len(sample.unique()) <= len(sample) / 2
    ):
        text = pc.replace_substring_regex(text, _DOTTED, r"\1\2:\3:\4")
        sample = text.drop_null()[:: max(1, len(filled) // 100)]
    is_date = matches(sample, _DATE)
    if is_date.sum() > len(sample) / 2:
        return _read_dates(text, sample.filter(pa.array(is_date)), dayfirst)
    if matches(sample, _DURATION).sum() > len(sample) / 2:
        return _read_durations(text)
    if matches(sample, _SPELLED_DURATION).sum() > len(sample) / 2:
        # In "3D4H5M6S", pandas would take the M for months.
        spelled = pc.if_else(matches(text, "(?i)P.*"), text, pc.utf8_lower(text))
        spelled = pc.if_else(
            matches(text, _SPELLED_DURATION), spelled, None
        ).to_pandas()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas frowns on some letter cases
            durations = pd.to_timedelta(spelled, errors="coerce")
        return Times(_seconds(durations), "duration")
    return Times(to_numbers(column, decimal), "number")


def unpack_digits(numbers: Floats) -> Times | None:
    """Read a clock such as 143005 or 20240314143005, if it is one.

    Short of a year's four digits, it is one only if its steps then become more even.
    """
    known = numbers[np.isfinite(numbers)]
    head, has_year = known[:2000], len(known) and 1990e10 < known[0] < 2070e10
    if not len(head) or np.any((head < 0) | (head % 100 >= 60) | (head % 1e4 >= 6000)):
        return None
    days, clock = np.divmod(numbers, 1e6)
    if np.nanmax(clock) >= 240_000 or np.nanmax(numbers % 100) >= 60:
        return None
    seconds = clock // 1e4 * 3600 + clock % 1e4 // 100 * 60 + clock % 100
    start = 0.0
    if np.nanmax(days) > 31:
        codes, written = pd.factorize(days)
        year = 2023e4 + 1e4 * (229 in written)  # for digits that have none
        century = 0 if has_year else 2e7 if written.max() > 1231 else year
        dates = pd.Series(written + century).map("{:.0f}".format)
        dates = pd.to_datetime(dates, format="%Y%m%d", errors="coerce")
        if dates.isna().mean() > 0.1:
            return None
        midnights = _since_first(dates)
        seconds += np.append(midnights.values, np.nan)[codes]
        start = midnights.start
    else:
        seconds += DAY * days
    # At each minute or hour, such a clock leaps by 40 or 4,000 more than it should.
    before, after = (
        np.diff(x[np.isfinite(numbers)][:100_000]) for x in (numbers, seconds)
    )
    carries = np.abs(before - after) > 0.5
    usual = np.median(after) if len(after) else 0.0
    is_evener = (
        len(head) >= 10
        and usual > 0
        and carries.any()
        and np.mean(np.abs(before - np.median(before)) > 0.3 * usual)
        > 2 * np.mean(np.abs(after - usual) > 0.3 * usual)
    )
    times = Times(seconds, "date" if known.max() > 1e6 else "duration", start=start)
    return _from_zero(times) if has_year or is_evener else None


def _seconds(durations: pd.Series) -> Floats:
    return (durations / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)


def _from_zero(times: Times) -> Times:
    first = np.nanmin(times.values)
    return replace(times, values=times.values - first, start=times.start + first)


def _since_first(dates: pd.Series) -> Times:
    if dates.dtype == "M8[us]" and not np.isnat(ticks := dates.to_numpy()).any():
        first = ticks.view(np.int64).min(initial=2**62)
        return Times((ticks.view(np.int64) - first) / 1e6, "date", start=first / 1e6)
    try:
        start = 0.0 if pd.isna(earliest := dates.min()) else earliest.timestamp()
        return Times(_seconds(dates - earliest), "date", start=start)
    except (OverflowError, ValueError):
        raise DataError(
            f"the dates run from {dates.min()} to {dates.max()}. Correct the wrong one."
        ) from None


def _fields(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    found = pc.extract_regex(text, pattern)
    return {
        each.name: part for each, part in zip(found.type, found.flatten(), strict=True)
    }


def _read_durations(text: pa.Array) -> Times:
    fields = _fields(text, _DURATION)
    days, a, b, c, d = (
        to_floats(pc.replace_substring(fields[name], ",", "."))
        for name in ("days", "a", "b", "c", "d")
    )
    morning, afternoon = (matches(fields["half"], f"(?i){half}") for half in "ap")
    a = np.where(morning | afternoon, a % 12 + 12 * afternoon, a)
    if np.isnan(c).all() and not (morning | afternoon).any():
        has_fraction = matches(fields["b"], r".*[.,].*").any()
        return Times(60 * a + b, "duration" if has_fraction else "pair", period=3600)
    seconds = DAY * np.nan_to_num(days) + 3600 * a + 60 * b + np.nan_to_num(c)
    # A fourth field is either Neware's milliseconds, or follows Maccor's days.
    if matches(fields["d"], r"\d{3}").any():
        return Times(seconds + np.nan_to_num(d) / 1000, "duration")
    with_days = DAY * a + 3600 * b + 60 * c + d
    return Times(np.where(np.isnan(d), seconds, with_days), "duration")


def _read_dates(text: pa.Array, sample: pa.Array, dayfirst: bool | None) -> Times:
    iso = r"\d{4}-?\d\d-?\d\d(?:[T ]\d\d:?\d\d(?::?\d\d(?:\.\d+)?)?(?:Z|[-+][\d:]+)?)?"
    if matches(sample, iso).all():
        dates = pd.to_datetime(
            text.to_pandas(), format="ISO8601", errors="coerce", utc=True
        )
        if dates.isna().sum() == text.null_count:
            return _since_first(dates)

    fields = _fields(text, _DATE_AND_CLOCK)
    clock = _read_durations(fields["clock"])
    within_day = np.nan_to_num(clock.values) * (60 if clock.kind == "pair" else 1)
    hours, minutes = (np.nan_to_num(to_floats(fields[x])) for x in ("hours", "minutes"))
    east = np.where(matches(fields["sign"], "-"), -1, 1)
    within_day -= east * (3600 * hours + 60 * minutes)
    # A log has many rows to a day, so each date is parsed only once.
    nothing = pa.scalar("", text.type)
    day = pc.binary_join_element_wise(fields["date"], fields["rest"], nothing)
    codes, days = pd.factorize(day.to_pandas())
    readings = {}
    orders = {None: ["mdy", "dmy", "ymd"], True: ["dmy"], False: ["mdy", "ymd"]}
    for order in orders[dayfirst]:
        if order == "ymd" and not matches(sample, r"\d\d-\d\d-\d\d\b.*").all():
            continue
        midnights = _read_days(days, order)
        seconds = np.append(midnights.values, np.nan)[codes] + within_day
        readings[order] = replace(midnights, values=seconds)
    return _choose_order(readings, sample[0].as_py())


def _read_days(days: pd.Index, order: str) -> Times:
    """Return each date's midnight."""
    spelled = []
    for day in days:
        day = re.sub("[年月]", "-", day).rstrip("日")
        if parts := re.fullmatch(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d\d|\d{4})", day):
            part = dict(zip(order, parts.groups(), strict=True))
            day = f"{'20' * (len(part['y']) == 2)}{part['y']}-{part['m']}-{part['d']}"
        if parts := re.fullmatch(r"(\d{4})[-/. ]+(\d\d?)[-/. ]+(\d\d?)", day):
            day = f"{parts[1]}-{parts[2]:0>2}-{parts[3]:0>2}T00"  # admits no swap
        elif not re.fullmatch(r"\d{8}|.*(\d.*[A-Za-z]{3}|[A-Za-z]{3}.*\d).*", day):
            day = ""
        spelled.append(day)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(
            pd.Series(spelled, dtype=object), format="mixed", errors="coerce", utc=True
        )
    return _since_first(dates)


def _choose_order(readings: dict[str, Times], example: str) -> Times:
    """Settle day against month by what can be a date, and then by the gaps."""
    valid = {order: np.isfinite(x.values).sum() for order, x in readings.items()}
    if not (most := max(valid.values())):
        return next(iter(readings.values()))
    readings = {x: _from_zero(readings[x]) for x in readings if valid[x] == most}
    if "dmy" in readings and DOTTED_DAY.match(example):
        return readings["dmy"]
    first, *others = readings.values()
    if all(np.array_equal(first.values, x.values, equal_nan=True) for x in others):
        return first
    for order, times in readings.items():
        steps = np.diff(times.values[np.isfinite(times.values)])
        if np.nanmax(np.abs(steps), initial=0) <= 3600:
            remark = (
                f"Read dates such as {example!r} with the {_FIRST[order[0]]} first, "
                "since only then does the log have no gap at midnight. Pass "
                f"{option('dayfirst')} to settle it."
            )
            return replace(times, remark=remark)
    raise ambiguous_date(example)


def ambiguous_date(example: str) -> DataError:
    """Return the error for a date whose day cannot be told from its month."""
    return DataError(
        f"dates such as {example!r} may have the day or the month first, and the time "
        f"between rows depends on it. Pass {option('dayfirst', True)} or "
        f"{option('dayfirst', False)}."
    )
