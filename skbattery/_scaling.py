"""Scaling that an estimator can store as plain arrays."""

import numpy as np

from ._contract import Floats, Log, signal_kind


def mean_and_scale(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation; 1 for a constant column."""
    mean, std = values.mean(axis=0), values.std(axis=0)
    return mean, np.where(std > 1e-9 * np.abs(mean), std, 1.0)


def middle_and_reach(values: Floats) -> tuple[Floats, Floats]:
    """Return the offset and scale that take each column to the range -1 to 1."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)


def input_scaling(log: Log) -> tuple[Floats, Floats]:
    """Return the offset and scale that standardise a log's columns, muted if idle."""
    offset, scale = mean_and_scale(log.values)
    return offset, mute_idle(log, scale)


def mute_idle(log: Log, scale: Floats) -> Floats:
    """Widen the scale of columns that hardly varied, so that a change does no harm.

    Nothing was learned about a constant, or from a chamber's hundredths of a degree.
    """
    is_heat = np.array([signal_kind(name) == "temperature" for name in log.columns])
    in_celsius = np.abs(log.values[0]) > 2  # and not scaled by an earlier step
    scale = np.where(is_heat & in_celsius & (scale < 0.25), 1 / scale, scale)
    return np.where(np.ptp(log.values, axis=0) > 0, scale, np.inf)
