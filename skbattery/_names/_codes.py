"""Find what cannot be a reading: a code for "unavailable", or an impossible value.

All is judged after units. A code is told by its number, and by standing apart from the
readings, so a cell that really heats to 215 °C on its way up keeps that reading.
"""

from dataclasses import dataclass
from math import inf, isnan

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# An integer's limits, and rows of nines, with the decimal point anywhere.
_WIDE = (2**15 - 1, 2**15, 2**16 - 2, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1)
_NINES = (999, 9999, 99_999, 999_999)
_BYTES = (127, 128, 254, 255)
_MOST_CODES = 4  # in one column
_MOST_LOAD = 1000.0  # A; a code beyond is one even if the voltage moves with it


@dataclass(frozen=True)
class _Rule:
    possible: tuple[float, float]  # no battery's reading is beyond
    usual: tuple[float, float]  # a level beyond, that repeats exactly, is a code
    codes: Floats
    gap: float  # between a code and the readings, at least
    relative_gap: float  # likewise, relative to the largest reading


def _scaled(numbers: tuple[int, ...], powers: range, *offsets: float) -> list[float]:
    return [
        way * number / 10**power - offset
        for number in numbers
        for power in powers
        for way in (1, -1)
        for offset in (0, *offsets)
    ]


_VOLTAGE_CODES = [0, -1, *_scaled(_WIDE + _NINES, range(7)), *_scaled(_BYTES, range(1))]
# The offsets are those of GB/T 32960 and of J1939.
_CURRENT_CODES = _scaled(_WIDE, range(8), 1000, 1600, 3200) + _scaled(_NINES, range(2))
_TEMPERATURE_CODES = [
    *(85, -40, -50, -99),  # a DS18B20's first word, and zero with the usual offsets
    *_scaled(_BYTES + _NINES + _WIDE, range(1), 40, 50),
    *_scaled(_WIDE + _NINES, range(1, 3), 40, 273.15),
]
_RULES = {
    "voltage": _Rule((-1e4, 1e4), (-inf, inf), np.array(_VOLTAGE_CODES), 1.0, 0.3),
    "current": _Rule((-1e5, 1e5), (-inf, inf), np.array(_CURRENT_CODES), 20.0, 2.0),
    "temperature": _Rule((-100, 1000), (-60, 120), np.array(_TEMPERATURE_CODES), 25, 0),
}


def find_codes(values: Floats, quantity: str) -> Mask | None:
    """Say which readings are impossible or are codes; None if there is none."""
    rule, found = _RULES[quantity], None
    for _ in range(_MOST_CODES):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if low <= rule.possible[0] or high >= rule.possible[1]:
            bad = (values <= rule.possible[0]) | (values >= rule.possible[1])
        elif (apart := _find_code(values, rule, low, high)) is None:
            break
        else:
            bad = apart
        values = np.where(bad, np.nan, values)
        found = bad if found is None else found | bad
    return found


def is_code(value: float, last: float, quantity: str) -> bool:
    """Do as :func:`find_codes` for one reading, beside the last real one or NaN."""
    if abs(value - last) <= _RULES[quantity].gap or isnan(value):
        return False
    if quantity == "current" and abs(value) <= _MOST_LOAD:
        return False  # only later rows could show that it is no load
    codes = find_codes(np.array([value, last]), quantity)
    return codes is not None and bool(codes[0])


def is_constant_code(values: Floats, quantity: str) -> bool:
    """Say whether a column holds nothing but one of the codes."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return bool(low == high and _matches(high, _RULES[quantity]))


def without_wide_codes(values: Floats) -> Floats:
    """Return a sample from which to guess a unit, and which codes cannot sway."""
    sample = values[:: max(1, len(values) // 1000)]
    return sample[~np.isin(np.abs(sample), _WIDE + _NINES[1:]) & ~np.isnan(sample)]


def _matches(value: float, rule: _Rule) -> bool:
    return bool(np.isclose(value, rule.codes, rtol=3e-7, atol=1e-9).any())


def _find_code(values: Floats, rule: _Rule, low: float, high: float) -> Mask | None:
    """Return the rows at one end of the range, if that end is a code."""
    for end in high, low:
        is_unusual = not rule.usual[0] <= end <= rule.usual[1]
        if np.isnan(end) or not (is_unusual or _matches(end, rule)):
            continue
        # Codes come in pairs, such as 254 for "faulty" and 255 for "absent".
        rows = np.abs(values - end) <= abs(end) * (0.005 if is_unusual else 2e-5)
        if not _matches(end, rule) and np.sum(values == end) < 3:
            continue
        rest = values[~rows & ~np.isnan(values)]
        if not len(rest):
            is_possible = rule.relative_gap and abs(end) < 2 * rule.gap + 1000
            return None if is_possible else rows
        gap = max(rule.gap, rule.relative_gap * np.abs(rest).max())
        if np.abs(rest - end).min() > gap:
            return rows
    return None


def is_load(current: Floats, voltage: Floats) -> bool:
    """Say whether the voltage answers what looks like a code, which is then real."""
    if (codes := find_codes(current, "current")) is None:
        return False
    rise, jump = np.diff(voltage), np.diff(current)
    known = np.isfinite(rise + jump)
    edges, others = (known & (np.diff(codes) == x) for x in (True, False))
    if edges.sum() < 2 or not others.any() or np.abs(current[codes]).max() > _MOST_LOAD:
        return False
    moves, level = np.abs(rise[edges]), np.nanmedian(np.abs(voltage))
    least = max(0.003 * level, 5 * np.abs(rise[others]).mean())
    is_one_way = abs(np.sign(rise * jump)[edges].mean()) == 1
    return bool(is_one_way and least < moves.min() and moves.max() < 0.3 * level)
