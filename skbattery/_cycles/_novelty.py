"""Notice cells that are unlike the training cells, or unlike those of their age."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from .._contract import Floats, Ints, Log, is_held_out, warn
from .._numerics.scaling import fit_whitening, mahalanobis, mean_and_scale
from ._regressors import Members, fit_members, predict_members
from ._table import Features, running_sum

_RIDGE = 0.01  # of each feature's variance
_USUAL_SHARE = 0.9  # of a held-out cell's rows
_MARGIN = 1.5  # a cell is unfamiliar this far beyond the furthest held-out one
_DEGREES = 8.0  # °C beyond the temperatures of training
_UNFAMILIAR_SHARE = 0.25  # of a run's rows
_AGE_TREES, _AGE_SHARE, _AGE_MARGIN = 10, 0.95, 1.3  # the share is of held-out rows


class _Metric(TypedDict):
    mean: Floats
    scale: Floats
    axes: Floats  # the whitening, transposed


class Novelty(_Metric):
    """The Mahalanobis distances at which held-out cells lie."""

    usual: float
    limit: float  # a row is unfamiliar beyond this distance, or outside the ranges
    ranges: Floats
    least_widening: float  # of such a row's interval


class AgeCheck(TypedDict):
    """A model of the square root of a cell's age, and its tolerated errors."""

    model: Members
    when_new: float
    later: float


def fit_novelty(X: Floats, names: Sequence[str], run: Ints, folds: Ints) -> Novelty:
    """Learn how far each fold's cells lie from the others."""
    is_celsius = np.array(["temperature" in str(name) for name in names])
    distances = np.empty(len(X))
    for fold in np.unique(folds):
        held = folds == fold
        distances[held] = _distance(_fit_metric(X[~held], is_celsius), X[held])
    furthest = [np.quantile(distances[run == k], _USUAL_SHARE) for k in np.unique(run)]
    usual = np.quantile(distances, _USUAL_SHARE) + 1e-9
    # A few cells may differ in so much else that another climate would pass.
    degrees = np.where(is_celsius, _DEGREES, np.inf)
    return {
        **_fit_metric(X, is_celsius),
        "usual": usual,
        "limit": _MARGIN * max(np.quantile(furthest, 0.98), usual),
        "ranges": np.array([X.min(axis=0) - degrees, X.max(axis=0) + degrees]),
        "least_widening": _MARGIN,
    }


def widening(novelty: Novelty, log: Log, X: Floats, usable: np.ndarray) -> Floats:
    """Return a factor on each row's interval, and warn of unfamiliar cells."""
    distance = _distance(novelty, X)
    is_outside = (X.clip(*novelty["ranges"]) != X).any(axis=1)
    if (far := usable & (is_outside | (distance > novelty["limit"]))).any():
        apart = np.abs((X[far] - novelty["mean"]) / novelty["scale"]).mean(axis=0)
        warn_of_unfamiliar(log, far, f"most of all in {log.columns[apart.argmax()]!r}")
    least = np.where(far, novelty["least_widening"], 1.0)
    return np.maximum(distance / novelty["usual"], least)


def warn_of_unfamiliar(log: Log, rows: np.ndarray, how: str) -> None:
    """Name the runs that have many such rows."""
    counts = np.add.reduceat(rows, log.starts[:-1], dtype=np.int64)
    runs = counts > _UNFAMILIAR_SHARE * np.diff(log.starts)
    if runs.any() and log.named and not is_held_out():
        warn(
            f"{runs.sum()} cell(s), first {log.labels[runs.argmax()]!r}, are unlike "
            f"the training cells, {how}. Their estimates are less reliable, and their "
            "intervals are widened. Fit on cells that were used like them."
        )


def fit_age_check(
    X: Floats, age: Floats, is_new: np.ndarray, folds: Ints, seed: int
) -> AgeCheck:
    """Learn a cell's age from its features, and how far off that is on other cells."""
    root, errors = _root(age)[:, None], np.empty(len(X))
    for fold in np.unique(folds):
        train = folds != fold
        model = fit_members(X[train], root[train], _AGE_TREES, seed)
        errors[~train] = np.abs(_excess_age(model, X[~train], age[~train]))
    of_new = errors[is_new] if is_new.any() else errors
    return {
        "model": fit_members(X, root, _AGE_TREES, seed),
        "when_new": _AGE_MARGIN * np.quantile(of_new, _AGE_SHARE),
        "later": _AGE_MARGIN * np.quantile(errors, _AGE_SHARE),
    }


def age_is_consistent(
    check: AgeCheck, log: Log, features: Features, is_early: np.ndarray
) -> np.ndarray:
    """Say for each row whether its run's opening rows so far fit their cycle numbers.

    A run with no usable row yet passes, and so does one that looks newer than new.
    """
    rows, excess = features.opening & features.usable, np.zeros(len(log))
    X = features.values[rows, : len(check["model"]["slope"])]
    excess[rows] = _excess_age(check["model"], X, features.age[rows])
    mean = running_sum(excess, log) / running_sum(rows, log).clip(min=1)
    return np.where(is_early, mean <= check["when_new"], abs(mean) <= check["later"])


def _fit_metric(X: Floats, is_celsius: np.ndarray) -> _Metric:
    mean, scale = mean_and_scale(X)
    # A chamber holds a temperature far closer than it matters.
    scale = np.where(is_celsius, np.maximum(scale, _DEGREES / 4), scale)
    Z = (X - mean) / scale
    ridge = _RIDGE + np.where(is_celsius, 1 - Z.var(axis=0), 0)
    return {"mean": mean, "scale": scale, "axes": fit_whitening(Z, ridge).T}


def _distance(metric: _Metric, X: Floats) -> Floats:
    return mahalanobis((X - metric["mean"]) / metric["scale"], metric["axes"].T)


def _excess_age(model: Members, X: Floats, age: Floats) -> Floats:
    """Return how much older the features look than their number."""
    return predict_members(model, X)[:, 0].mean(axis=-1) - _root(age)


def _root(age: Floats) -> Floats:
    return np.sqrt(age.clip(min=0))  # features move fastest when a cell is new
