"""Choose rows inside an estimator. Neighbouring rows are held out together."""

import numpy as np
from numpy.typing import NDArray

from .._contract import Floats, Ints, Log
from ..exceptions import DataError


def deal(sizes: Ints, order: Ints, n_folds: int) -> Ints:
    """Give each run in turn to the smallest fold."""
    fold_of_run, filled = np.empty_like(sizes), np.zeros(n_folds)
    for run in order:
        fold_of_run[run] = filled.argmin()
        filled[fold_of_run[run]] += sizes[run]
    return fold_of_run


def assign_folds(log: Log, n_folds: int) -> Ints:
    """Give each row a fold, for an estimator's own calibration or search.

    Folds are whole runs. Too few runs are cut into blocks that are dealt out in turn,
    since one long block would hold out a whole range of SOC.
    """
    if len(log) < 2:
        raise DataError("Holding rows out needs 2 or more, and n_samples=1. Add rows.")
    if log.n_runs >= 3:
        sizes = np.diff(log.starts)
        order = np.argsort(-sizes, kind="stable")
        return deal(sizes, order, min(n_folds, log.n_runs))[log.run]
    n_blocks = min(len(log), 4 * n_folds * log.n_runs + 1)
    return np.arange(len(log)) * n_blocks // len(log) % n_folds


def hold_out(log: Log, share: float, rng: np.random.RandomState) -> NDArray[np.bool_]:
    """Choose rows to validate on: whole runs, or contiguous blocks of too few runs."""
    if len(log) < 2:
        raise DataError("Holding rows out needs 2 or more, and n_samples=1. Add rows.")
    # Of two or three runs, one is too much to lose: it may be the only cold one.
    if log.n_runs >= 4:
        unit, n_units = log.run, log.n_runs
    else:
        n_units = min(len(log), max(round(3 / share), 2))
        unit = np.arange(len(log)) * n_units // len(log)
    n_held = min(max(round(share * n_units), 1), n_units - 1)
    return np.isin(unit, rng.choice(n_units, n_held, replace=False))


def repeat_by_weight(weights: Floats) -> Ints:
    """Repeat each row about as often as its weight says, and take two at least."""
    n_rows = max(round(weights.sum()), 2)
    marks = (np.arange(n_rows) + 0.5) / n_rows * weights.sum()
    return np.searchsorted(np.cumsum(weights), marks)
