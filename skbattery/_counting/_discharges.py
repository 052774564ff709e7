"""Find the discharges in a cycling log."""

from itertools import pairwise

import numpy as np

from .._contract import Floats, Ints, Log
from .._utils.jit import jit
from ._trace import despike

# A move of less than this share of the usual swing does not end a charge or discharge.
_REVERSAL = 0.05


def usual_swing(charge: Floats) -> float:
    """Return about how many Ah a run's charges and discharges move."""
    fall = np.max(np.maximum.accumulate(charge) - charge)
    rise = np.max(charge - np.minimum.accumulate(charge))
    # A sensor's drift inflates one of the two, over many cycles.
    smaller, larger = sorted([fall, rise])
    return smaller if smaller > 0.002 * larger else larger


def split_discharges(
    charge: Floats, voltage: Floats, current: Floats, after_gap: np.ndarray
) -> list[slice]:
    """Return the rows of each discharge of a run, given the running charge.

    Turning points of the running charge are used, and not the current's sign, so that
    the regenerative pulses of a drive cycle do not count as charges.
    """
    swing, discharges = usual_swing(charge), []
    for top, bottom in find_falls(charge, _REVERSAL * swing) if swing else ():
        loaded = top + _loaded(current[top : bottom + 1], charge[top : bottom + 1])
        # Where a charge went unlogged, the voltage comes back high after a gap.
        gaps = np.flatnonzero(
            np.diff(np.cumsum(after_gap[top : bottom + 1])[loaded - top])
        )
        recovery = voltage[loaded[gaps + 1]] - voltage[loaded[gaps]]
        breaks = gaps[recovery > 0.6 * np.ptp(voltage[loaded])] + 1
        for start, stop in pairwise([0, *breaks, len(loaded)]):
            # A spike just after a gap can fall as far as a short discharge.
            if stop - start > 1:
                discharges.append(slice(loaded[start], loaded[stop - 1] + 1))
    return discharges


def number_discharges(log: Log) -> Ints:
    """Give each row the number of its discharge within its run, or else 0."""
    numbers, after_gap = np.zeros(len(log), dtype=np.int64), log.openings
    voltage, current, _ = despike(log)
    for rows in log.runs():
        charge = np.cumsum(current[rows] * log.steps[rows])
        found = split_discharges(charge, voltage[rows], current[rows], after_gap[rows])
        for number, discharge in enumerate(found, start=1):
            numbers[rows][discharge] = number
    return log.restore(numbers)


def discharge_within(
    rows: slice, charge: Floats, current: Floats, least: float
) -> slice | None:
    """Return a numbered cycle's discharge, if it has one of over ``least`` Ah."""
    before = charge[max(rows.start - 1, 0) : rows.stop]
    fall = np.maximum.accumulate(before) - before
    if fall.max() <= least:
        return None
    offset, bottom = rows.stop - len(before), fall.argmax()
    span = slice(
        max(offset + before[:bottom].argmax(), rows.start), offset + bottom + 1
    )
    loaded = span.start + _loaded(current[span], charge[span])
    return slice(loaded[0], loaded[-1] + 1)


def _loaded(current: Floats, charge: Floats) -> Ints:
    """Return the rows that discharge the cell by more than a resting sensor's noise."""
    drawn = -np.diff(charge, prepend=charge[0]).clip(max=0)
    usual = np.average(current, weights=drawn) if drawn.any() else current.min()
    loaded = np.flatnonzero(current <= max(0.02 * usual, current.min()))
    # One last row, long after the rest, is a glitch as the next step begins.
    straggles = (
        len(loaded) > 10 and loaded[-1] - loaded[-2] > np.diff(loaded[:-1]).max() + 1
    )
    return loaded[:-1] if straggles else loaded


@jit
def find_falls(charge: Floats, least: float) -> list[tuple[int, int]]:
    """Return the top and bottom of each fall, ignoring reversals below ``least``."""
    falls = []
    top, bottom, falling = 0, 0, False
    for row in range(len(charge)):
        if not falling:
            top = row if charge[row] >= charge[top] else top
            falling, bottom = charge[row] < charge[top] - least, row
        elif charge[row] < charge[bottom]:
            bottom = row
        elif charge[row] > charge[bottom] + least:
            falls.append((top, bottom))
            top, falling = row, False
    if falling:
        falls.append((top, bottom))
    return falls
