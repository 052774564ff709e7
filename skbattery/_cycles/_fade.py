"""Describe the fade of a cell's SOH so far, whatever the scale of its life."""

from typing import Any

import numpy as np
import pandas as pd

from .._contract import Floats, Log

BEST = 1  # the column of the highest level so far
FADE_CONSTANTS: dict[str, Any] = {
    "median_cycles": 5,  # capacity that returns after a rest does not outlast these
    # Each window is a share of the cycles seen so far.
    "level_window": (0.95, 1.0),
    "first_window": (0.0, 0.1),
    "slope_windows": [
        (0.9, 1),
        (0.75, 1),
        (0.5, 1),
        (0.5, 0.75),
        (0.25, 0.5),
        (0, 0.25),
    ],
    "least_margin": 0.002,  # of SOH above the threshold, as a divisor
    # A new cell may start under the threshold, and go on to gain:
    "climb": 5.0,  # times what it did in the later half of its cycles
    "first_hope": 0.05,  # of SOH, after its first cycle
}


def cycles_seen(log: Log, cycle_length: float) -> Floats:
    """Return the cycles since each run began, counting its first."""
    return log.time - log.time[log.starts[log.run]] + cycle_length


def smooth_soh(log: Log, soh: Floats, c: dict[str, Any]) -> Floats:
    """Return each run's trailing median, unless its rows are too far apart for one."""
    n_rows, by_run = c["median_cycles"], pd.Series(soh).groupby(log.run)
    median = by_run.rolling(n_rows, min_periods=1).median().to_numpy()
    first = np.maximum(np.arange(len(log)) - n_rows + 1, log.starts[log.run])
    return np.where(log.time - log.time[first] < 2 * n_rows, median, soh)


def find_spent(log: Log, margin: Floats, c: dict[str, Any]) -> np.ndarray:
    """Say which rows are under the threshold, and not still on their way up to it."""
    first = log.starts[log.run]
    was_above = pd.Series(margin > 0).groupby(log.run).cummax().to_numpy()
    n_before = np.arange(len(log)) - first
    gain = margin - margin[first + n_before // 2]
    hope = c["climb"] * gain + c["first_hope"] / (n_before + 1)
    return (margin <= 0) & (was_above | (margin + hope <= 0))


def describe_fade(log: Log, seen: Floats, margin: Floats, c: dict[str, Any]) -> Floats:
    """Return the level, slopes and bends of ``margin``, the SOH less the threshold."""
    return np.vstack([_describe_run(seen[r], margin[r], c) for r in log.runs()])


def _describe_run(seen: Floats, margin: Floats, c: dict[str, Any]) -> Floats:
    sums = np.cumsum([np.ones(len(seen)), seen, margin], axis=1)
    sums = np.pad(sums, [(0, 0), (1, 0)])

    def mean(start: float, end: float) -> Floats:
        """Return a window's mean cycle and margin; it holds one row at least."""
        stop = np.searchsorted(seen, end * seen, "right").clip(
            1, np.arange(len(seen)) + 1
        )
        first = np.minimum(np.searchsorted(seen, start * seen, "right"), stop - 1)
        total = sums[:, stop] - sums[:, first]
        return total[1:] / total[0]

    def slope(start: float, end: float) -> Floats:
        """Return the change that a window's rate would make in all the cycles seen."""
        run, rise = mean((start + end) / 2, end) - mean(start, (start + end) / 2)
        return rise * seen / np.maximum(run, seen[0])

    level, first = mean(*c["level_window"])[1], mean(*c["first_window"])[1]
    best, room = np.maximum.accumulate(level), np.maximum(level, c["least_margin"])
    slopes = [slope(*window) for window in c["slope_windows"]]
    now, lately, _, earlier, early, _ = slopes
    levels = (
        level,
        best,
        best - level,
        first - level,
        (best - level) / (best - level + room),
    )
    bends = now - lately, lately - earlier, earlier - early
    # A knee shows as a slope that steepens, against the margin that is left.
    ratios = (
        *(-3 * each / room for each in slopes[:3]),
        5 * (earlier - lately) / room,
        lately / np.minimum(earlier, -c["least_margin"]),
    )
    return np.column_stack([*levels, *slopes, *bends, *np.arcsinh(ratios)])
