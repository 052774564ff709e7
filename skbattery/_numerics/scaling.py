"""Scaling that an estimator can store as plain arrays."""

import numpy as np

from .._contract import Floats, Log, bears_scaler_mark, guess_names


def mean_and_scale(
    values: Floats, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return each column's mean and standard deviation; 1 for a constant column."""
    mean = np.average(values, axis=0, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    return mean, np.where(std > 1e-9 * np.abs(mean), std, 1.0)


def range_scaling(values: Floats) -> tuple[Floats, Floats]:
    """Return the offset and scale that take each column to the range -1 to 1."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)


def input_scaling(log: Log, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the offset and scale that standardise a log's columns, muted if idle."""
    offset, scale = mean_and_scale(log.values, weights)
    return offset, mute_idle(log, scale)


def mute_idle(log: Log, scale: Floats) -> Floats:
    """Widen the scale of columns that hardly varied, so that a change does no harm.

    Nothing was learned about a constant, or from a chamber's hundredths of a degree.
    """
    names = log.columns if log.named else guess_names(log)
    is_steady = [
        size < 1 and "temperature" in str(name) and not _is_scaled(column)
        for name, size, column in zip(names, scale, log.values.T, strict=True)
    ]
    scale = np.where(is_steady, 1 / scale, scale)
    return np.where(np.ptp(log.values, axis=0) > 0, scale, np.inf)


def fit_whitening(Z: Floats, ridge: float | Floats) -> Floats:
    """Return the lower triangle that decorrelates standardised columns.

    ``ridge`` is added to their variances, so that twin columns do not magnify noise.
    """
    covariance = Z.T @ Z / len(Z) + ridge * np.eye(Z.shape[1])
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def mahalanobis(Z: Floats, whitening: Floats) -> Floats:
    """Return each standardised row's Mahalanobis distance from the mean."""
    whitened = Z @ whitening.T
    return np.sqrt(np.einsum("ij,ij->i", whitened, whitened))


def _is_scaled(temperature: Floats) -> bool:
    return bears_scaler_mark(temperature) or np.abs(temperature).max() == 1
