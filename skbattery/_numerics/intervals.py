"""Calibrate an interval by the errors made on held-out runs."""

from typing import Any

import numpy as np

from .._contract import Floats

LEVELS = np.linspace(0, 1, 1001)


def error_quantiles(errors: Floats, n_runs: float = np.inf, step: int = 1) -> Floats:
    """Tabulate the errors' quantiles along the first axis, at every ``step``-th level.

    Errors go by run, so a few runs are a small sample however many rows they have.
    Given ``n_runs``, the quantiles are widened for that.
    """
    return np.quantile(errors, LEVELS[::step], axis=0) * (1 + 2 / n_runs)


def quantile_at(
    quantiles: Floats, level: float, *, axis: int = 0, interpolate: bool = False
) -> Any:
    """Read such a table at the next level up, or a 1-D one between two levels."""
    levels = np.linspace(0, 1, quantiles.shape[axis])
    if interpolate:
        return np.interp(level, levels, quantiles)
    return quantiles.take(np.searchsorted(levels, level - 1e-12), axis)
