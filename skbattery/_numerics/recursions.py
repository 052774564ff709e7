"""Running sums and first-order lags within each segment of a log."""

import numpy as np

from .._contract import Floats, Ints, Log
from .._utils.jit import jit


@jit
def accumulate(increments: Floats, segments: Ints, initial: Floats) -> Floats:
    """Sum within each segment, from its own initial value."""
    total = np.empty(len(increments))
    for segment in range(len(segments) - 1):
        running = initial[segment]
        for row in range(segments[segment], segments[segment + 1]):
            running += increments[row]
            total[row] = running
    return total


@jit
def lag(drive: Floats, rates: Floats, segments: Ints) -> Floats:
    """Relax from zero towards ``drive``, by ``rates`` time constants in each row."""
    lagged = np.empty(len(drive))
    last_rate, gain = 0.0, 0.0
    for segment in range(len(segments) - 1):
        value = 0.0
        for row in range(segments[segment], segments[segment + 1]):
            if rates[row] != last_rate:
                last_rate, gain = rates[row], -np.expm1(-rates[row])
            value += gain * (drive[row] - value)
            lagged[row] = value
    return lagged


def count_over_gaps(log: Log, current: Floats) -> Floats:
    """Return the Ah passed since each run's start.

    A discharge test holds its current, so here a gap in the log is counted too.
    """
    steps = np.diff(log.time, prepend=0)
    steps[log.starts[:-1]] = 0
    return accumulate(current * steps / 3600, log.starts, np.zeros(log.n_runs))
