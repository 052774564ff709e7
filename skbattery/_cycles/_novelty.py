"""Notice cells whose features are unlike those of the training cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._contract import Floats, Ints, Log, is_held_out, warn
from .._numerics.scaling import mean_and_scale

_SHRINKAGE = 0.01  # of each feature's variance, so that twins do not magnify noise
_USUAL_SHARE = 0.9  # of a held-out cell's rows
_MARGIN = 1.5  # a cell is unfamiliar this far beyond the furthest held-out one
_DEGREES = 8.0  # °C beyond the temperatures of training
_UNFAMILIAR_SHARE = 0.25  # of a run's rows


def fit_novelty(
    X: Floats, names: Sequence[str], run: Ints, folds: Ints
) -> dict[str, Any]:
    """Learn the Mahalanobis distances at which held-out cells lie."""
    is_celsius = np.array(["temperature" in str(name) for name in names])
    distances = np.empty(len(X))
    for fold in np.unique(folds):
        held = folds == fold
        distances[held] = _distance(_fit_metric(X[~held], is_celsius), X[held])
    furthest = [np.quantile(distances[run == k], _USUAL_SHARE) for k in np.unique(run)]
    usual = np.quantile(distances, _USUAL_SHARE) + 1e-9
    limit = _MARGIN * max(np.quantile(furthest, 0.98), usual)
    # A few cells may differ in so much else that another climate would pass.
    degrees = np.where(is_celsius, _DEGREES, np.inf)
    ranges = X.min(axis=0) - degrees, X.max(axis=0) + degrees
    return _fit_metric(X, is_celsius) | {
        "usual": usual,
        "limit": limit,
        "least_widening": _MARGIN,  # for an unfamiliar row
        "ranges": np.array(ranges),
    }


def widening(novelty: dict[str, Any], log: Log, X: Floats, read: np.ndarray) -> Floats:
    """Return a factor on each row's interval, and warn of unfamiliar cells."""
    distance = _distance(novelty, X)
    is_outside = (X.clip(*novelty["ranges"]) != X).any(axis=1)
    if (far := read & (is_outside | (distance > novelty["limit"]))).any():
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


def _fit_metric(X: Floats, is_celsius: np.ndarray) -> dict[str, Floats]:
    mean, scale = mean_and_scale(X)
    # A chamber holds a temperature far closer than it matters.
    scale = np.where(is_celsius, np.maximum(scale, _DEGREES / 4), scale)
    Z = (X - mean) / scale
    idle = np.diag(np.where(is_celsius, 1 - Z.var(axis=0), 0))
    values, vectors = np.linalg.eigh(Z.T @ Z / len(Z) + idle)
    return {
        "mean": mean,
        "scale": scale,
        "axes": vectors / np.sqrt(values + _SHRINKAGE),
    }


def _distance(metric: dict[str, Any], X: Floats) -> Floats:
    return np.linalg.norm(
        (X - metric["mean"]) / metric["scale"] @ metric["axes"], axis=1
    )
