"""Tell what kinds of load a log holds, and so what a circuit can learn from it."""

import numpy as np

from .._contract import Floats, Log
from .._numerics.recursions import lag

# Under this C-rate the drop across a cell is no larger than the error of the count.
SLOW_RATE = 0.15
_LEAST_SLOW_HOURS = 5.0
_STEP = 0.1  # C, or of the working current if that is less
# A load is varied where it changes this often in this many seconds. Pulses do not.
_VARIED_STEPS, _VARIED_TIME = 8, 1200.0
_ENOUGH_VARIED = 0.5  # of the capacity


def working_rates(log: Log, capacity: float) -> Floats:
    """Return each run's C-rate, as a mean over its charge, and so without rests."""
    rate, first = np.abs(log["current"]) / capacity, log.starts[:-1]
    passed = np.add.reduceat(rate * log.steps, first)
    return np.add.reduceat(rate**2 * log.steps, first) / (passed + 1e-30)


def loaded_hours(log: Log, capacity: float) -> Floats:
    """Return the time under load in the step that ends at each row, in h."""
    least = 0.1 * capacity * working_rates(log, capacity)[log.run]
    return log.steps * (np.abs(log["current"]) > least) / 3600


def find_slow_runs(log: Log, capacity: float) -> np.ndarray:
    """Say which runs are slow tests, such as a discharge at C/20."""
    hours = np.add.reduceat(loaded_hours(log, capacity), log.starts[:-1])
    return (working_rates(log, capacity) < SLOW_RATE) & (hours > _LEAST_SLOW_HOURS)


def run_weights(log: Log, capacity: float) -> Floats:
    """Weigh a slow test as if it had passed its charge at 1C. It shows no more."""
    is_slow = find_slow_runs(log, capacity)
    return np.where(is_slow, working_rates(log, capacity), 1.0)


def measure_steadiness(log: Log, capacity: float) -> float:
    """Return 1 for pulses and constant currents, and 0 with enough of a varied load.

    Only a varied load tells the resistances apart, and is like a battery's real use.
    """
    least = _STEP * capacity * min(working_rates(log, capacity).max(), 1.0)
    jumps = np.abs(np.diff(log["current"], prepend=0)) * ~log.openings
    clock, changes = log.steps.cumsum(), np.flatnonzero(jumps > least)
    # A fast logger takes several rows over one edge.
    changes = changes[np.unique(clock[changes] // 5, return_index=True)[1]]
    spans = clock[changes[_VARIED_STEPS:]] - clock[changes[:-_VARIED_STEPS]]
    passed = np.diff(np.cumsum(np.abs(log["current"]) * log.steps)[changes])
    varied = passed[: len(spans)] @ (spans < max(_VARIED_TIME, 30 * log.period))
    return max(1 - varied / (3600 * capacity * _ENOUGH_VARIED), 0.0)


def quickest_period(log: Log, capacity: float) -> float:
    """Return the usual step in s, leaving out the slow tests if there are others."""
    is_slow = find_slow_runs(log, capacity)
    return log.period if is_slow.all() else log.subset(~is_slow[log.run]).period


def longest_load(log: Log, capacity: float, limit: float) -> float:
    """Return the slowest time constant, up to a limit in s, that the load stirs."""
    current = log["current"]
    least = min(SLOW_RATE * capacity, 0.05 * np.abs(current).max())
    for tau in limit * 0.8 ** np.arange(12):
        if np.abs(lag(current, log.steps / tau, log.segments)).max() >= least:
            break
    return float(tau)
