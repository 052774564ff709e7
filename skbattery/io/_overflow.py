"""Undo the overflow of a current that was read as an unsigned integer."""

import numpy as np

from ._cells import Floats

_CHECKED_ROWS = 100_000


def unwrap(current: Floats, voltage: Floats) -> tuple[Floats, int] | None:
    """Undo a signed integer's being read as unsigned. Return that, and its bits."""
    low, high = np.fmin.reduce(current), np.fmax.reduce(current)
    for bits in (16, 32) if low >= 0 and high > 0 else ():
        tick = 10 ** np.ceil(np.log10(high / 2**bits))
        span, sample = tick * 2**bits, current[:_CHECKED_ROWS]
        if high < 0.9 * span or np.any(np.abs(current / span - 0.5) < 0.1):
            continue
        if np.nanmax(np.abs(sample / tick - np.round(sample / tick))) > 0.05:
            continue
        signed = np.where(current > span / 2, current - span, current)
        signed = np.round(signed / tick) * tick
        rise = np.diff(voltage[:_CHECKED_ROWS])
        before, after = (_agreement(rise, x[:_CHECKED_ROWS]) for x in (current, signed))
        # With one level of load both agree alike, and only its size tells.
        is_huge = span > 600 and high > 0.95 * span and not before > 0.3
        fits = abs(after) > abs(before) + (-0.02 if is_huge else 0.02)
        # The top of the range alone is a code, and not a current of -1 tick.
        if fits and np.any(signed < -2.5 * tick):
            return signed, bits
    return None


def _agreement(rise: Floats, current: Floats) -> float:
    jump = np.diff(current)
    known = np.isfinite(rise + jump)
    rise, jump = rise[known], jump[known]
    return float(rise @ jump / (np.sqrt((rise @ rise) * (jump @ jump)) or 1.0))
