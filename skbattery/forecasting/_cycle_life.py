"""A cell's whole life, from a row that describes its first cycles."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_scalar

from .._base import STD_CONFIDENCE, STD_SIGMAS, BatteryEstimator, ReturnsStd
from .._contract import Floats, validate_log
from .._cycles import (
    N_MEMBERS,
    blend_weights,
    fit_members,
    fit_novelty,
    predict_members,
    widening,
)
from .._numerics.folds import assign_folds
from .._utils.params import check_fraction, check_random_state
from ..exceptions import DataError

_N_FOLDS = 10
_EXTRAPOLATION = 2.0  # training ranges, past which a feature moves the line no further


class CycleLifeRegressor(ReturnsStd, RegressorMixin, BatteryEstimator):
    """Predict a cell's cycle life from its first cycles.

    It takes the rows of :func:`~skbattery.preprocessing.summarize_early_life`, and any
    other numeric columns. The logarithm of the life is a blend of three models: extra
    trees, and an elastic net corrected by trees or by a kernel ridge regression. The
    weights and the intervals come from held-out cells. They widen, with a warning, for
    a cell that is unlike those of training.

    Parameters
    ----------
    n_estimators : int, default=200
        Trees in each forest.
    random_state : int or RandomState, optional
        Seeds the trees.

    Attributes
    ----------
    log_error_ : float
        The RMS error on held-out cells, of the life's natural logarithm. So 0.1 is
        about 10 %.
    cycles_ : list of int or None
        The two cycles that were compared, if ``X`` told.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skbattery.forecasting import CycleLifeRegressor
    >>> X = pd.DataFrame({"log_variance": np.linspace(-5, -3, 21)})
    >>> life = 10 ** (1.4 - 0.4 * X["log_variance"])
    >>> CycleLifeRegressor(random_state=0).fit(X, life).predict(X[10:11]).round(-1)
    array([1000.])
    """

    def __init__(self, *, n_estimators: int = 200, random_state: Any = None) -> None:
        self.n_estimators = n_estimators
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from cells whose life is known.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_cells, n_features)
            A row for each cell.
        y : array-like of shape (n_cells,)
            Each cell's life, in cycles.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_scalar(self.n_estimators, "n_estimators", Integral, min_val=1)
        log = validate_log(self, X, reset=True)
        _check_order(X, y)
        self.cycles_ = getattr(X, "attrs", {}).get("cycles")
        if (life := log.target(y)).min() <= 0:
            raise DataError(
                f"y must be lives in cycles, above 0; it has {life.min():g}."
            )
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        target, folds = np.log(life), assign_folds(log, _N_FOLDS)
        errors = np.empty((len(log), N_MEMBERS))
        for fold in np.unique(folds):
            held, n_trees = folds == fold, -(-self.n_estimators // 8)
            model = _fit(log.values[~held], target[~held], n_trees, seed)
            errors[held] = _predict(model, log.values[held]) - target[held, None]
        self.model_ = _fit(log.values, target, self.n_estimators, seed)
        self.weights_ = blend_weights(errors)
        self.log_error_ = float(np.sqrt(np.mean((errors @ self.weights_) ** 2)))
        self.n_cells_ = log.n_runs if log.n_runs > 2 else len(log)
        cells = log.run if log.n_runs > 2 else np.arange(len(log))
        self.novelty_ = fit_novelty(log.values, log.columns, cells, folds)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict each cell's life.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_cells, n_features)
            A row for each cell.
        return_std : bool, default=False
            Also return each estimate's spread, which a Pipeline passes on.

        Returns
        -------
        life : ndarray of shape (n_cells,)
            In cycles, counted from the cell's first.
        std : ndarray of shape (n_cells,)
            If ``return_std``: the standard deviation of a normal error whose 90 %
            interval is as wide as that of :meth:`predict_interval`.
        """
        life, lower, upper = self._estimate(X, STD_CONFIDENCE).T
        return (life, (upper - lower) / (2 * STD_SIGMAS)) if return_std else life

    def predict_interval(self, X: Any, confidence: float = 0.9) -> Floats:
        """Bound each cell's life by the errors made on held-out training cells.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_cells, n_features)
            A row for each cell.
        confidence : float, default=0.9
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (n_cells, 2)
            The lower and the upper bound, in cycles.
        """
        return self._estimate(X, check_fraction(confidence, "confidence"))[:, 1:]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the lives.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_cells, n_features)
            A row for each cell.
        y : array-like of shape (n_cells,)
            Each cell's life, in cycles.
        sample_weight : array-like of shape (n_cells,), optional
            Weights of the cells.

        Returns
        -------
        float
            1 at best.
        """
        _check_order(X, y)
        return super().score(X, y, sample_weight)

    def _estimate(self, X: Any, confidence: float) -> Floats:
        # The check of novelty stands for that of each column's range.
        log = validate_log(self, X, learns=False)
        cycles = getattr(X, "attrs", {}).get("cycles")
        if cycles and self.cycles_ and cycles != self.cycles_:
            raise DataError(
                f"X compares cycles {cycles}, but fit had {self.cycles_}. Pass the "
                "same cycles= to summarize_early_life."
            )
        # Student's interval: one error for each cell is too few for quantiles.
        usual = stats.t.ppf((1 + confidence) / 2, self.n_cells_ - 1) * self.log_error_
        wider = widening(self.novelty_, log, log.values, np.ones(len(log), dtype=bool))
        spread = np.outer(np.minimum(usual * wider, max(usual, 3.0)), [0, -1, 1])
        estimate = _predict(self.model_, log.values) @ self.weights_
        return log.restore(np.exp(estimate[:, None] + spread))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _check_order(X: Any, y: Any) -> None:
    """Refuse lives that name their cells, and in another order than X."""
    if not (isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)):
        return
    cells = pd.Index(X["run"]) if "run" in X else X.index
    is_named = y.index.name in ("run", "cell") or y.index.dtype.kind == "O"
    if y.index.nlevels > 1 or cells.nlevels > 1 or not is_named:
        return
    if y.index.isin(cells).any() and list(y.index) != list(cells):
        raise DataError(
            "The lives in y are not in the order of the cells in X. Pass y[X.index]."
        )


def _fit(X: Floats, target: Floats, n_trees: int, seed: int) -> Any:
    margin = _EXTRAPOLATION * np.ptp(X, axis=0)
    limits = X.min(axis=0) - margin, X.max(axis=0) + margin
    return {**fit_members(X, target[:, None], n_trees, seed), "limits": limits}


def _predict(model: Any, X: Floats) -> Floats:
    return predict_members(model, X.clip(*model["limits"]))[:, 0]
