"""Scaling that an estimator can store as plain arrays."""

import numpy as np

from ._contract import Floats


def mean_and_scale(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation; 1 for a constant column."""
    mean, std = values.mean(axis=0), values.std(axis=0)
    return mean, np.where(std > 1e-9 * np.abs(mean), std, 1.0)


def middle_and_reach(values: Floats) -> tuple[Floats, Floats]:
    """Return the offset and scale that take each column to the range -1 to 1."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
