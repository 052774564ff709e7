"""Notice rows that have gone missing before charge is counted."""

import numpy as np

from .._contract import Floats, Log, warn
from ._lookup import invert_rows, temperature_of

_MOST_MISCOUNT = 0.015  # of the capacity
_REMEDY = (
    "Pass every row. In cross-validation, hold out whole runs with RunKFold, and do "
    "not shuffle."
)


def check_thinning(log: Log, capacity: float, period: float | None = None) -> None:
    """Warn if the current changed so much between rows that the count must stray.

    Rows that were dropped at random always matter. Evenly sparse ones do for a count
    that nothing corrects: for that, pass the training data's ``period`` in s.
    """
    rows = np.arange(1, len(log) - 1, len(log) // 2000 + 1)
    steps, following = log.steps[rows], log.steps[rows + 1]
    if log.axis is None or not (both := (steps > 0) & (following > 0)).any():
        return
    # A cycler changes its rate in blocks. Dropped rows change it from row to row.
    ratios, tick = following[both] / steps[both], np.quantile(steps[both], 0.05)
    is_scattered = np.mean((ratios > 1.4) | (ratios < 1 / 1.4)) > 0.15
    ticks = steps[both] / tick
    if is_scattered and np.mean(np.abs(ticks - ticks.round()) < 0.15) > 0.8:
        period = min(period or np.inf, tick)
    if period is None or np.mean(steps > 1.5 * period) < 0.05:
        return
    jumps = np.diff(log["current"], prepend=0) / (3600 * capacity)
    unseen = np.where(log.steps > 1.5 * period, log.steps - period, 0.0)
    variances = np.add.reduceat(jumps**2 / 2 * log.steps * unseen, log.segments[:-1])
    # Over many cycles any count strays, so this is the error in one of them.
    passed = np.add.reduceat(np.abs(log["current"]) * log.steps, log.segments[:-1])
    variances /= np.maximum(passed / (3600 * capacity), 1)
    if (miscount := np.sqrt(variances.max())) > _MOST_MISCOUNT:
        warn(
            f"Rows seem to be missing: steps average {steps[both].mean():.3g} s where "
            f"{period:.3g} s was expected, and the current changes in between. Counted "
            f"charge may be off by {miscount:.0%} of the capacity. {_REMEDY}"
        )


def check_pace(log: Log, capacity: float, tables: Floats, bounds: Floats) -> None:
    """Warn if rows with no clock move the voltage faster or slower than charge."""
    if log.axis is not None or len(log) < 20 * log.n_runs or "voltage" not in log:
        return
    rows = np.arange(0, log.starts[1], log.starts[1] // 1000 + 1)
    rows = rows[~np.isnan(log["voltage"][rows])]
    counted = np.cumsum(log["current"] * log.steps)[rows] / (3600 * capacity)
    signals = log["voltage"], log["current"], temperature_of(log)
    read = invert_rows(tables, bounds, *(signal[rows] for signal in signals))
    if len(rows) < 20 or read.std() < 0.05 or counted.std() == 0:
        return
    pace = read.std() / counted.std()
    if np.corrcoef(read, counted)[0, 1] > 0.9 and not 0.6 < pace < 1.6:
        warn(
            f"The voltage shows {pace:.2g} times the charge that the rows add up to, "
            f"so rows are missing or sample_period is wrong. {_REMEDY}"
        )
