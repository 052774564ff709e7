"""Estimate from partial charges, having been fitted on whole ones.

The training charges are cut at random, and their curves are pieced together again as
in use. A kernel ridge learns the target from the result. Each made-up cell has its
curve moved along the voltage, as another resistance or sensor would move it, so that
what is learned is the curve's shape, which carries over to other cells.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from sklearn.metrics.pairwise import rbf_kernel

from .._contract import Floats, Ints, Log, warn
from .._numerics.intervals import error_quantiles, quantile_at
from .._numerics.kernel import rbf_sum
from ._curve import (
    CurveFilter,
    Protocol,
    charge_at,
    describe_protocol,
    fit_filter,
    read_stretches,
    track,
)
from ._regressors import AgeCurve, Kernel, fit_age_curve, predict_age_curve
from ._table import running_sum

_FEWEST_CHARGES = 20
_N_EPISODES, _EPISODE_LENGTH = 300, 30
_SHIFT = 0.004  # of the top voltage: the spread between made-up cells
_WIDTHS = (0.01, 0.07)  # of the top voltage: the shortest and the longest stretch
_N_CENTRES, _RIDGE, _GAMMA = 100, 1e-4, 0.01


class _CurveRegressor(CurveFilter):
    """A kernel ridge regression of the target on the filter's states."""

    target: tuple[Floats, Floats]  # mean and standard deviation
    scale: float  # of the states
    kernel: Kernel
    slope: Floats
    offset: Floats
    by_age: AgeCurve


class PartialModel(_CurveRegressor):
    """The model of partial charges, with its errors on held-out cells."""

    least_error: Floats  # RMS, once the curve is well known
    quantiles: Floats  # of the error's size, in standard deviations
    age_error: Floats  # RMS, of ``by_age``
    age_sigmas: float  # this far from ``by_age``, a cell's cycle number counts for half
    range: Floats  # of the target


class _Charges(NamedTuple):
    """Whole training charges."""

    windows: Floats
    Y: Floats
    run: Ints
    age: Floats

    def take(self, rows: np.ndarray) -> "_Charges":
        return _Charges(*(part[rows] for part in self))


def fit_partial(
    log: Log, Y: Floats, age: Floats, whole: np.ndarray, folds: Ints, seed: int
) -> PartialModel | None:
    """Fit on the ``whole`` rows; None if they are too few, or have no windows."""
    if (protocol := describe_protocol(log, whole)) is None:
        return None
    windows = np.column_stack([log[name] for name in protocol["windows"]])
    whole = whole & np.isfinite(windows).any(axis=1) & ~np.isinf(windows).any(axis=1)
    if whole.sum() < _FEWEST_CHARGES or len(np.unique(folds[whole])) < 2:
        return None
    # A charge from empty to full holds nothing in a window that it never entered.
    charges = _Charges(np.nan_to_num(windows), Y, log.run, age)
    rng, errors, ratios, age_errors = np.random.default_rng(seed), [], [], []
    for fold in np.unique(folds[whole]):
        model = _fit(protocol, charges.take(whole & (folds != fold)), rng)
        held_out = charges.take(whole & (folds == fold))
        rows, windows = _episodes(protocol, held_out, 0.0, rng)
        states, ratio = _cut_and_track(model, windows, rng)
        errors.append(np.abs(_regress(model, states) - held_out.Y[rows]))
        ratios.append(ratio)
        age_errors.append(predict_age_curve(model["by_age"], held_out.age) - held_out.Y)
    model = _fit(protocol, charges.take(whole), rng)
    error, ratio = np.concatenate(errors), np.concatenate(ratios)
    least_error = _root_mean_square(error[ratio <= np.median(ratio)])
    return {
        **model,
        "least_error": least_error,
        "quantiles": error_quantiles(error / _std(model, least_error, ratio)),
        "age_error": _root_mean_square(np.concatenate(age_errors)),
        "age_sigmas": 2.0,
        "range": np.array([Y.min(axis=0), Y.max(axis=0)]),
    }


def predict_partial(
    model: PartialModel,
    log: Log,
    partial: np.ndarray,
    age: Floats,
    cycle_length: float,
    confidence: float,
) -> tuple[Floats, Floats]:
    """Return the estimate from the charge curve, and its interval's half-width."""
    steps = np.diff(log.time, prepend=0) / cycle_length
    steps[log.starts[:-1]] = 0
    states, ratio = track(model, read_stretches(model, log, partial), steps, log.starts)
    if len(runs := log.labels[ratio[log.starts[1:] - 1] > 0.9]):
        warn(
            f"The charges of {len(runs)} run(s), first {runs[0]!r}, tell nothing of "
            f"the cell. They must cover some of {model['edges'][0]:.4g} to "
            f"{model['edges'][-1]:.4g} V, well after their start, and be in V and Ah."
        )
    estimate, std = _regress(model, states), _std(model, model["least_error"], ratio)
    shift = _shift_by_age(model, log, age, estimate, std, ratio)
    estimate, half_width = (
        estimate + shift,
        std * quantile_at(model["quantiles"], confidence),
    )
    # With little evidence, a wrong cycle number cannot have shown itself yet.
    half_width += np.sqrt(ratio)[:, None] * np.abs(shift)
    anywhere = np.abs(estimate - model["range"][:, None]).max(axis=0)
    return estimate, np.maximum(half_width, confidence * ratio[:, None] * anywhere)


def _shift_by_age(
    model: PartialModel,
    log: Log,
    age: Floats,
    estimate: Floats,
    std: Floats,
    ratio: Floats,
) -> Floats:
    """Swap the prior of all cells for that of cells with this cycle number.

    The number counts as far as the run's charges so far agree with it, and no further
    than the training cells lived.
    """
    mean, widest = model["target"]
    by_age, age_std = predict_age_curve(model["by_age"], age), model["age_error"]
    own, of_all, of_age = (
        np.minimum(s, widest) ** -2.0 for s in (std, widest, age_std)
    )
    precision = own - of_all + of_age
    shift = (of_age * (by_age - estimate) - of_all * (mean - estimate)) / precision
    sigmas, weight = ((estimate - by_age) / np.hypot(std, age_std))[:, 0], 1 - ratio
    total, count = (running_sum(v, log) for v in (weight * sigmas, weight))
    mismatch = total / np.maximum(count, 1) / model["age_sigmas"]
    oldest = model["by_age"]["ages"][-1]
    beyond = (age - oldest).clip(min=0) / (0.2 * abs(oldest) + 1e-12)
    return shift / (1 + mismatch**8 + beyond**2)[:, None]


def _fit(protocol: Protocol, charges: _Charges, rng: Any) -> _CurveRegressor:
    rows, windows = _episodes(protocol, charges, _SHIFT, rng)
    mean, std = charges.Y[rows].mean(axis=0), charges.Y[rows].std(axis=0) + 1e-12
    Y = (charges.Y[rows] - mean) / std
    curve = fit_filter(protocol, charges.windows, charges.run, windows, Y[:, 0])
    scale = np.sqrt(np.diag(curve["covariance"])[: windows.shape[1]].mean())

    states, ratio = _cut_and_track(curve, windows, rng)
    X = (states - curve["mean"]) / scale
    centres = X[rng.choice(len(X), _N_CENTRES)]
    basis = np.column_stack([rbf_kernel(X, centres, _GAMMA), X, np.ones(len(X))])
    gram = rbf_kernel(centres, gamma=_GAMMA) + 1e-6 * np.eye(_N_CENTRES)
    penalty = _RIDGE * block_diag(gram, np.eye(X.shape[1] + 1))
    weight = 1 / (ratio + np.median(ratio) + 1e-12)
    weighted = basis.T * (weight / weight.sum())
    solution = np.linalg.solve(weighted @ basis + penalty, weighted @ Y)
    return {
        **curve,
        "target": (mean, std),
        "scale": scale,
        "kernel": (centres, solution[:_N_CENTRES], _GAMMA),
        "slope": solution[_N_CENTRES:-1],
        "offset": solution[-1],
        "by_age": fit_age_curve(charges.age, charges.Y),
    }


def _episodes(
    protocol: Protocol, charges: _Charges, shift: float, rng: Any
) -> tuple[Ints, Floats]:
    """Draw runs of successive charges, and move each run's curves along the voltage."""
    first = rng.integers(1 - _EPISODE_LENGTH, len(charges.run), (_N_EPISODES, 1))
    rows = (first + np.arange(_EPISODE_LENGTH)).clip(0, len(charges.run) - 1)
    own = charges.run[rows[:, [_EPISODE_LENGTH // 2]]]
    ends = (np.searchsorted(charges.run, own, side) for side in ("left", "right"))
    rows = rows.clip(next(ends), next(ends) - 1).ravel()
    shifts = rng.normal(0, shift * protocol["top"], _N_EPISODES).repeat(_EPISODE_LENGTH)
    edges = protocol["edges"] - shifts[:, None]
    return rows, np.diff(charge_at(protocol, charges.windows[rows], edges))


def _cut_and_track(
    model: CurveFilter, windows: Floats, rng: Any
) -> tuple[Floats, Floats]:
    """Cut each charge of the episodes at random, and track what is left."""
    edges, top = model["edges"], model["top"]
    width = (rng.uniform(*_WIDTHS, _N_EPISODES) * top).repeat(_EPISODE_LENGTH)
    width = width.clip(max=np.ptp(edges))
    low = edges[0] + rng.random(len(width)) * (np.ptp(edges) - width)
    ends = np.column_stack([low, low + width])
    crossed = (edges[:-1] >= ends[:, :1]) & (edges[1:] <= ends[:, 1:])
    stretches = np.empty((len(windows), len(edges), 3))
    stretches[:, :-1, 0], stretches[:, :-1, 1] = edges[:-1], edges[1:]
    stretches[:, -1, :2] = ends
    bulges = rng.normal(0, model["bulge"], (_N_EPISODES, windows.shape[1]))
    states = np.hstack([windows, bulges.repeat(_EPISODE_LENGTH, axis=0)])
    jitter = rng.normal(0, model["jitter"], (len(windows), 1))
    low, high = (charge_at(model, states, stretches[..., k] + jitter) for k in (0, 1))
    stretches[..., 2] = rng.normal(high - low, model["noise"])
    stretches[:, :-1, 2][~crossed] = np.nan
    starts = np.arange(0, len(windows) + 1, _EPISODE_LENGTH)
    return track(model, stretches, np.ones(len(windows)), starts)


def _regress(model: _CurveRegressor, states: Floats) -> Floats:
    X = (states - model["mean"]) / model["scale"]
    scaled = rbf_sum(X, *model["kernel"]) + X @ model["slope"] + model["offset"]
    return model["target"][0] + model["target"][1] * scaled


def _std(model: _CurveRegressor, least_error: Floats, ratio: Floats) -> Floats:
    """Return the error's standard deviation, given the filter's variance ratio."""
    return np.sqrt(least_error**2 + ratio[:, None] * model["target"][1] ** 2)


def _root_mean_square(errors: Floats) -> Floats:
    return np.sqrt(np.mean(errors**2, axis=0)) + 1e-12
