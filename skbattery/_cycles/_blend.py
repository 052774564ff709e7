"""Which regressors see a cell, given what is known of its past, and their weights."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, TypedDict

import numpy as np
from scipy import stats
from scipy.optimize import nnls

from .._contract import Floats, Ints
from .._numerics.intervals import error_quantiles
from ._regressors import (
    N_MEMBERS,
    Prior,
    fit_age_curve,
    fit_line,
    fit_members,
    predict_age_curve,
    predict_line,
    predict_members,
)
from ._table import view_columns

_LEAST_WEIGHT = 0.04  # a member with less is not worth its time
_GAIN_STD = 0.3  # the least by which cells differ in the logarithm of a gain
_SELECTION_SIGMAS = 2.0


class History(IntEnum):
    """What is known of a cell's past."""

    UNKNOWN = 0  # its features do not bear out its cycle numbers
    NUMBERED = 1  # they do, but its first cycles are missing
    FROM_NEW = 2


class View(TypedDict):
    """A regressor of some of the features."""

    kind: str  # "members", "line" or "age"
    columns: Ints  # of the features
    serves: list[int]  # the values of History for which it is used
    model: Any  # Members, a SparseLine or an AgeCurve, as ``kind`` says


def fit_views(
    X: Floats,
    Y: Floats,
    from_new: np.ndarray,
    folds: Ints,
    prior: Prior,
    n_trees: int,
    seed: int,
) -> list[View]:
    """Fit each view, and say which histories it serves."""

    def view(kind: str, columns: Ints, serves: Iterable[History], model: Any) -> View:
        return View(kind=kind, columns=columns, serves=[*map(int, serves)], model=model)

    def members(columns: Ints, serves: list[History], rows: np.ndarray) -> View:
        model = fit_members(X[rows][:, columns], Y[rows], n_trees, seed)
        return view("members", columns, serves, model)

    ageless, aged, whole_life = view_columns(X.shape[1] // 4)
    every, numbered = np.ones(len(X), dtype=bool), [History.NUMBERED, History.FROM_NEW]
    line = fit_line(X[:, ageless], Y, folds, prior, -(-n_trees // 2), seed)
    return [
        members(ageless, [History.UNKNOWN], every),
        members(aged, numbered, every),
        members(whole_life, [History.FROM_NEW], from_new if from_new.any() else every),
        view("line", ageless, History, line),
        view("age", aged[-1:], numbered, fit_age_curve(X[:, aged[-1]], Y)),
    ]


def predict_views(views: list[View], X: Floats) -> Floats:
    """Return each member's estimate, with the shape (rows, outputs, members)."""
    return np.concatenate([_predict(v, X, [True] * N_MEMBERS) for v in views], axis=-1)


def predict_blend(views: list[View], weights: Floats, X: Floats) -> Floats:
    """Return the weighted sum of the members, sparing those that have no weight."""
    parts = np.split(weights, np.cumsum(_sizes(views))[:-1])
    pairs = [pair for pair in zip(views, parts, strict=True) if pair[1].any()]
    estimates = [_predict(view, X, own > 0) @ own[own > 0] for view, own in pairs]
    return np.sum(estimates, axis=0)


def members_for(views: list[View], history: int) -> np.ndarray:
    """Say which members serve a history."""
    return np.repeat([history in view["serves"] for view in views], _sizes(views))


def fit_weights(
    views: list[View], errors: Floats, run: Ints, from_new: np.ndarray, has_charge: bool
) -> tuple[list[Floats], list[Floats]]:
    """Return the members' weights for each history, and the quantiles of its error.

    ``errors`` are on held-out cells, and have the shape (rows, outputs, members).
    """
    n_cells, all_weights, quantiles = len(np.unique(run)), [], []
    kinds = np.repeat([view["kind"] for view in views], _sizes(views))
    for history in History:
        only_new = history == History.FROM_NEW and from_new.any()
        rows, members = (
            from_new if only_new else slice(None),
            members_for(views, history),
        )
        own = errors[rows][..., members]
        # On a few cells, one of many flexible members beats the line by chance alone.
        penalized = own * (1 + (kinds[members] == "members") / n_cells)
        weights = blend_weights(penalized.reshape(-1, members.sum()))
        # Physics backs a line through the charge, and no other. With two cells, blocks
        # were held out, which say nothing of other cells.
        if n_cells > 2 and has_charge:
            weights = _shrink_to_line(weights, kinds[members] == "line", own, run[rows])
        all_weights.append(weights)
        quantiles.append(error_quantiles(np.abs(own @ weights), n_cells))
    return all_weights, quantiles


def blend_weights(errors: Floats) -> Floats:
    """Weigh members by their held-out errors, which have the shape (rows, members).

    The weights with the least error overfit a few cells, so they are averaged with
    weights that go by each member's own error.
    """
    n_members, size = errors.shape[1], np.linalg.norm(errors) + 1e-300
    system = np.vstack([errors / size, np.ones(n_members)])
    best = nnls(system, np.append(np.zeros(len(errors)), 1.0), maxiter=1000)[0]
    own = (np.sum((errors / size) ** 2, axis=0) + 1e-12) ** -4.0
    return _prune((best / best.sum() + own / own.sum()) / 2)


def _shrink_to_line(
    weights: Floats, line: np.ndarray, errors: Floats, run: Ints
) -> Floats:
    """Move the weights to the line, unless cell after cell bears the others out."""
    squares = (np.mean((errors @ each) ** 2, axis=1) for each in (line, weights))
    of_line, of_blend = (np.bincount(run, x)[np.unique(run)] + 1e-300 for x in squares)
    gains = np.log(of_line / of_blend) / 2
    sigmas = gains.mean() / np.sqrt((gains.var() + _GAIN_STD**2) / len(gains))
    # The weights were chosen on these very errors, which is worth some sigmas.
    share = stats.norm.cdf(sigmas - _SELECTION_SIGMAS)
    return _prune(share * weights + (1 - share) * line)


def _prune(weights: Floats) -> Floats:
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum()


def _sizes(views: list[View]) -> list[int]:
    return [N_MEMBERS if view["kind"] == "members" else 1 for view in views]


def _predict(view: View, X: Floats, wanted: Any) -> Floats:
    X = X[:, view["columns"]]
    if view["kind"] == "members":
        return predict_members(view["model"], X, wanted)
    if view["kind"] == "line":
        return predict_line(view["model"], X)[..., None]
    return predict_age_curve(view["model"], X[:, 0])[..., None]
