"""The regressors of a cycle table, each fitted to plain arrays.

scikit-learn's pickled trees open only in the release that wrote them, and a saved
model must outlive that.
"""

import warnings
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LinearRegression
from sklearn.metrics.pairwise import rbf_kernel

from .._contract import Floats, Ints, Log, as_log
from .._numerics.kernel import rbf_sum
from .._numerics.scaling import mean_and_scale
from .._utils.jit import jit
from ._cleaning import clean, fit_cleaning

N_MEMBERS = 3
_MOST_ROWS, _MOST_CENTRES = 15_000, 500
_LEAST_RELEVANCE = 0.1
_LEAST_GAIN = 0.5  # of the held-out squared error, for a line to take one more input
_SELECTION_PENALTY, _CELLS_PER_INPUT = 50.0, 3
_RIDGE = 1e-4
_N_AGES = 30

Forest = tuple[NDArray[Any], ...]  # as from :func:`flatten`
Kernel = tuple[Floats, Floats, float]  # centres, weights and gamma


class Members(TypedDict):
    """Three regressors that share a linear trend, so that all of them extrapolate."""

    inputs: tuple[Floats, Floats]  # offset and scale
    target: tuple[Floats, Floats]
    slope: Floats  # of the trend
    trend_range: tuple[Floats, Floats]
    forest: Forest
    residual_forest: Forest
    kernel: Kernel


class SparseLine(TypedDict):
    """A line through a few inputs, and trees for its residual."""

    slope: Floats
    offset: Floats
    forest: Forest


class AgeCurve(TypedDict):
    """The training cells' mean target at each age."""

    ages: Floats
    means: Floats


class Prior(NamedTuple):
    """What a line goes by, besides its errors on held-out cells."""

    charge: int | None  # the input that is nearly the last capacity, if there is one
    n_cells: int


def fit_members(X: Floats, Y: Floats, n_trees: int, seed: int) -> Members:
    """Fit trees to the target, and trees and a kernel ridge to the trend's residual."""
    rows = np.random.default_rng(seed).permutation(len(X))[:_MOST_ROWS]
    inputs, target = mean_and_scale(X), mean_and_scale(Y)
    X, Y = (X[rows] - inputs[0]) / inputs[1], (Y[rows] - target[0]) / target[1]
    # Shrinking a feature that says little by itself raises its penalty, and keeps the
    # kernel, and doubly the trend, from resting on the quirks of a few cells.
    moments = np.abs(X.T @ Y).mean(axis=1)
    relevance = moments.clip(min=_LEAST_RELEVANCE * len(X)) / len(X)
    X, inputs = X * relevance, (inputs[0], inputs[1] / relevance)
    # Twin features make the last digits converge slowly, and they do not matter.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        linear = ElasticNet(
            0.01, l1_ratio=0.9, precompute=True, random_state=seed, fit_intercept=False
        ).fit(X * relevance, Y)
    slope = (linear.coef_.reshape(Y.shape[1], -1) * relevance).T
    trend = X @ slope

    centres, gamma = X[:_MOST_CENTRES].copy(), 0.5 / np.sum(relevance**2)
    kernel = rbf_kernel(X, centres, gamma)
    penalty = 1e-4 * len(X) * (kernel[: len(centres)] + 1e-5 * np.eye(len(centres)))
    factor = linalg.cho_factor(kernel.T @ kernel + penalty)
    return {
        "inputs": inputs,
        "target": target,
        "slope": slope,
        "trend_range": (trend.min(axis=0), trend.max(axis=0)),
        "forest": fit_forest(X, Y, n_trees, seed),
        "residual_forest": fit_forest(X, Y - trend, n_trees, seed),
        "kernel": (centres, linalg.cho_solve(factor, kernel.T @ (Y - trend)), gamma),
    }


def predict_members(
    members: Members, X: Floats, wanted: Iterable[bool] = (True,) * N_MEMBERS
) -> Floats:
    """Return the wanted members' estimates, with the shape (rows, outputs, members)."""
    X = X - members["inputs"][0]
    X /= members["inputs"][1]
    trend = X @ members["slope"]
    beyond = trend - trend.clip(*members["trend_range"])
    estimators = (
        lambda: beyond + predict_forest(members["forest"], X),
        lambda: trend + predict_forest(members["residual_forest"], X),
        lambda: trend + rbf_sum(X, *members["kernel"]),
    )
    offset, scale = members["target"]
    estimates = [
        estimate() * scale + offset for estimate in compress(estimators, wanted)
    ]
    return np.stack(estimates, axis=-1)


def fit_line(
    X: Floats, Y: Floats, folds: Ints, prior: Prior, n_trees: int, seed: int
) -> SparseLine:
    """Fit a line through the few inputs that carry over to other cells.

    ``X`` holds the inputs and then their means. Trees add what the difference of the
    two says, such as a recovery after a rest; it cannot tell the cells apart.
    """
    scaling, n_inputs = mean_and_scale(X), X.shape[1] // 2
    Z = np.column_stack([(X - scaling[0]) / scaling[1], np.ones(len(X))])
    parts = [folds == fold for fold in np.unique(folds)]
    gram = np.array([Z[rows].T @ Z[rows] for rows in parts])
    moments = np.array([Z[rows].T @ Y[rows] for rows in parts])

    def solve(gram: Floats, moments: Floats, taken: list[int]) -> Any:
        penalty = _RIDGE * len(X) * np.diag([1e-6] + [1.0] * (len(taken) - 1))
        system = gram[..., taken, :][..., taken] + penalty
        return np.linalg.solve(system, moments[..., taken, :])

    def held_out_error(taken: list[int]) -> float:
        slope = solve(gram.sum(0) - gram, moments.sum(0) - moments, taken)
        fitted = gram[:, taken][..., taken] @ slope
        return np.sum(Y**2) + np.sum(slope * (fitted - 2 * moments[:, taken]))

    # On a few cells, one of many inputs beats the charge by chance alone.
    penalties, most = np.ones(n_inputs), n_inputs
    if prior.charge is not None:
        penalties += _SELECTION_PENALTY / prior.n_cells**2
        penalties[prior.charge], most = 1, prior.n_cells // _CELLS_PER_INPUT
    taken, best, left = [-1], np.inf, list(range(n_inputs))
    while left and len(taken) // 2 < max(most, 1):
        error, input_ = min(
            (held_out_error([*taken, k, n_inputs + k]) * penalties[k], k) for k in left
        )
        if error >= _LEAST_GAIN * best:
            break
        taken = [*taken, input_, n_inputs + input_]
        best = held_out_error(taken)
        left.remove(input_)
    slope = np.zeros((Z.shape[1], Y.shape[1]))
    slope[taken] = solve(gram.sum(0), moments.sum(0), taken)
    return {
        "slope": slope[:-1] / scaling[1][:, None],
        "offset": slope[-1] - scaling[0] / scaling[1] @ slope[:-1],
        "forest": fit_forest(_deviations(X), Y - Z @ slope, n_trees, seed),
    }


def predict_line(line: SparseLine, X: Floats) -> Floats:
    """Return the estimate, with the shape (rows, outputs)."""
    return (
        X @ line["slope"]
        + line["offset"]
        + predict_forest(line["forest"], _deviations(X))
    )


def fit_age_curve(age: Floats, Y: Floats) -> AgeCurve:
    """Average the target in bins of age."""
    # Cells change fastest when new, so the first bins are the narrowest.
    edges = np.quantile(age, np.linspace(0, 1, _N_AGES)[1:-1] ** 1.5)
    bins = np.unique(np.searchsorted(edges, age), return_inverse=True)[1]
    means = [np.bincount(bins, v) / np.bincount(bins) for v in (age, *Y.T)]
    return {"ages": means[0], "means": np.array(means[1:])}


def predict_age_curve(curve: AgeCurve, age: Floats) -> Floats:
    """Return the mean target at these ages, with the shape (rows, outputs)."""
    return np.column_stack([np.interp(age, curve["ages"], m) for m in curve["means"]])


def _deviations(X: Floats) -> Floats:
    return np.subtract(*np.hsplit(X, 2))


class Line(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A line through ``"cycle"``, or through a column as the other models clean it."""

    def __init__(self, through: str) -> None:
        self.through = through

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to a cycle table."""
        log = as_log(X)
        self.cleaning_ = fit_cleaning(log)
        self.line_ = LinearRegression().fit(self._input(log), y)
        return self

    def predict(self, X: Any) -> Floats:
        """Read the line."""
        return self.line_.predict(self._input(as_log(X)))

    def _input(self, log: Log) -> Floats:
        if self.through == "cycle":
            return log.restore(log.time)[:, np.newaxis]
        column = log.columns.index(self.through)
        return log.restore(clean(log, self.cleaning_)[:, [column]])


def fit_forest(X: Floats, Y: Floats, n_trees: int, seed: int) -> Forest:
    """Grow extra trees on a 2-D target."""
    forest = ExtraTreesRegressor(
        n_trees,
        min_samples_leaf=max(3, len(X) // 2000),
        max_features=1 / 3,
        random_state=seed,
    )
    return flatten(forest.fit(X, Y if Y.shape[1] > 1 else Y[:, 0]))


def flatten(forest: ExtraTreesRegressor) -> Forest:
    """Return each tree's first node, and all nodes' links, thresholds and values."""
    trees = [estimator.tree_ for estimator in forest.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    links = [
        np.column_stack([t.feature, t.children_left, t.children_right]) for t in trees
    ]
    return (
        roots,
        np.concatenate(links).astype(np.int32),
        np.concatenate([tree.threshold for tree in trees]),
        np.concatenate([tree.value[..., 0] for tree in trees]).astype(np.float32),
    )


def predict_forest(forest: Forest, X: Floats) -> Floats:
    """Average the trees."""
    return _descend(np.ascontiguousarray(X, dtype=np.float32), *forest)


@jit
def _descend(X: Any, roots: Any, links: Any, thresholds: Any, values: Any) -> Floats:
    total = np.zeros((len(X), values.shape[1]))
    for block in range(0, len(X), 1024):  # so that a tree and its rows share the cache
        for root in roots:
            for row in range(block, min(block + 1024, len(X))):
                node = root
                while links[node, 1] >= 0:
                    goes_right = X[row, links[node, 0]] > thresholds[node]
                    node = root + links[node, 1 + goes_right]
                for output in range(values.shape[1]):
                    total[row, output] += values[node, output]
    return total / len(roots)
