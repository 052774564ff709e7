"""Find out from a run's first features whether its cycle numbers are its age."""

from typing import Any

import numpy as np

from .._contract import Floats, Ints, Log
from ._blend import fit_members, predict_members
from ._features import Features, running_sum

_N_TREES = 10
_SHARE_PASSED = 0.95  # of the held-out rows, before the margin
_MARGIN = 1.3


def fit_age_check(
    X: Floats, age: Floats, is_new: np.ndarray, folds: Ints, seed: int
) -> dict[str, Any]:
    """Learn a cell's age from its features, and how far off that is on other cells."""
    root, excess = _root(age)[:, None], np.empty(len(X))
    for fold in np.unique(folds):
        train = folds != fold
        model = fit_members(X[train], root[train], _N_TREES, seed)
        excess[~train] = _excess(model, X[~train], age[~train])
    later = np.quantile(np.abs(excess), _SHARE_PASSED)
    new = np.quantile(np.abs(excess[is_new]), _SHARE_PASSED) if is_new.any() else later
    return {
        "model": fit_members(X, root, _N_TREES, seed),
        "when_new": _MARGIN * new,
        "later": _MARGIN * later,
    }


def age_holds(
    check: dict[str, Any], log: Log, features: Features, starts_early: np.ndarray
) -> np.ndarray:
    """Judge each row by the opening rows of its run so far.

    A run that has shown nothing yet is given the benefit of the doubt.
    """
    rows = features.opening & features.read
    n_columns = len(check["model"]["slope"])
    excess = np.zeros(len(log))
    excess[rows] = _excess(
        check["model"], features.values[rows, :n_columns], features.age[rows]
    )
    mean = running_sum(excess, log) / running_sum(rows, log).clip(min=1)
    # To look newer than new is no reason for doubt.
    return np.where(
        starts_early, mean <= check["when_new"], abs(mean) <= check["later"]
    )


def _excess(model: dict[str, Any], X: Floats, age: Floats) -> Floats:
    """Return how much older the features look than their number."""
    return predict_members(model, X)[:, 0].mean(axis=-1) - _root(age)


def _root(age: Floats) -> Floats:
    return np.sqrt(age.clip(min=0))  # features move fastest when a cell is new
