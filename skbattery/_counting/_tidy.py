"""Make a cycler's raw readings safe to count charge from. This looks a row ahead."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .._contract import Floats, Log


def despike(
    log: Log, *, keep_pulses: bool = False
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return voltage and current with lone wild readings replaced, and those rows.

    With ``keep_pulses``, only a current far beyond any sustained one is a spike.
    """
    voltage, current = log["voltage"], log["current"]
    spikes = np.zeros(len(log), dtype=bool)
    for rows in log.runs():
        spikes[rows] = _wild_voltage(voltage[rows], current[rows])
        spikes[rows] |= _wild_current(current[rows], keep_pulses)
    source = np.maximum.accumulate(np.where(spikes, 0, np.arange(len(log))))
    return voltage[source], current[source], spikes


def counted_steps(log: Log, current: Floats) -> Floats:
    """Return the time for which each reading's current flowed.

    A load that first shows after a rest and a long gap began about then, and not at the
    start of the gap.
    """
    following = np.append(log.steps[1:], 0)
    from_rest = np.abs(np.roll(current, 1)) < 0.02 * np.abs(current)
    late = from_rest & (following > 0) & (log.steps > 3 * following)
    return np.where(late, np.minimum(log.steps, following), log.steps)


def _wild_voltage(voltage: Floats, current: Floats) -> NDArray[np.bool_]:
    smooth = median_filter(voltage, 3, mode="nearest")
    # A sharp dip is real where the load changes, as at the end of a discharge.
    jumps = np.abs(np.diff(current, prepend=current[0], append=current[-1]))
    steady = np.maximum(jumps[:-1], jumps[1:]) <= 0.2 * np.abs(current)
    return np.abs(voltage - smooth) > np.where(steady, 0.2, 0.5) * np.abs(smooth)


def _wild_current(current: Floats, keep_pulses: bool) -> NDArray[np.bool_]:
    smooth = median_filter(current, 3, mode="nearest")
    largest = np.abs(smooth).max()
    lone = np.minimum(np.abs(current - smooth), np.abs(current))
    # Where single-row pulses are common, they are a drive cycle's.
    if keep_pulses or np.mean(lone > largest / 2) > 0.005:
        gross = lone > 5 * largest
        return gross & (gross.sum() <= 1 + 0.005 * len(gross)) & (largest > 0)
    return lone > largest / 2
