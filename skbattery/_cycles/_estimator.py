"""The model of a cycle table behind SOHRegressor and RemainingLifeRegressor."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_scalar, gen_batches

from .._base import BatteryEstimator, ReturnsStd
from .._contract import Floats, Log, validate_log
from .._folds import assign_folds
from .._params import check_fraction, check_random_state
from .._recursions import lag
from ._blend import N_MEMBERS, fit_members, predict_members
from ._cleaning import clean, fit_cleaning, warn_of_gaps

_CONSTANTS = {
    "new_cycles": 15,  # a cell's features when new are those of its first few cycles
    "slow_cycles": 5,  # the time constants of the features' two means
    "fast_cycles": 2,
}
_N_FOLDS = 5
_LEVELS = np.linspace(0, 1, 1001)


class CycleModel(ReturnsStd, RegressorMixin, BatteryEstimator):
    """Blend regressors of two views of a cell, weighted by their held-out errors.

    One view is the features as they are. The other adds their change since the cell
    was new, which cancels much of the spread between cells. A run that starts in
    mid-life has only the first.
    """

    n_estimators: int
    random_state: Any

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        log = validate_log(self, X, reset=reset, allow_nan=True)
        warn_of_gaps(log)
        if reset:
            check_scalar(self.n_estimators, "n_estimators", Integral, min_val=1)
            self.cleaning_, self.constants_ = fit_cleaning(log), dict(_CONSTANTS)
            self.first_cycle_ = log.time.min() if log.axis == "cycle" else None
            self.cycle_length_ = 1.0 if log.axis == "cycle" else log.period
        elif self.first_cycle_ is not None and log.axis != "cycle":
            raise ValueError(
                "The cycle number is missing. Keep 'cycle' in X, as in fit."
            )
        return log

    def _features(self, log: Log) -> tuple[Floats, np.ndarray]:
        """Return the features, the changes last, and which rows' runs began new."""
        values, opening = clean(log, self.cleaning_), log.starts[log.run]
        steps = np.diff(log.time, prepend=0) / self.cycle_length_
        steps[log.starts[:-1]] = 1.0

        def smooth(cycles: float) -> Floats:
            rates = steps / cycles
            sums = np.column_stack(
                [lag(column, rates, log.starts) for column in values.T]
            )
            return sums / lag(np.ones(len(log)), rates, log.starts)[:, None]

        slow = smooth(self.constants_["slow_cycles"])
        fast = smooth(self.constants_["fast_cycles"])
        new_cycles = self.constants_["new_cycles"]
        young = log.time - log.time[opening] <= new_cycles * self.cycle_length_
        when_new = slow[np.maximum.accumulate(np.arange(len(log)) * young)]
        age, from_new = np.zeros(len(log)), np.ones(len(log), dtype=bool)
        if self.first_cycle_ is not None:
            age, from_new = (
                log.time,
                log.time[opening] <= self.first_cycle_ + new_cycles,
            )
        return np.column_stack([values, slow, age, fast - when_new]), from_new

    def _fit_blend(self, log: Log, Y: Floats, trusted: np.ndarray) -> None:
        """Fit to a 2-D target; only ``trusted`` rows set the weights and intervals."""
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        features, from_new = self._features(log)
        self.views_ = self._fit_views(features, Y, from_new, self.n_estimators, seed)
        folds = assign_folds(log, _N_FOLDS)
        held_out = np.empty((*Y.shape, 2 * N_MEMBERS))
        for fold in np.unique(folds):
            train, n_trees = folds != fold, -(-self.n_estimators // 3)
            views = self._fit_views(
                features[train], Y[train], from_new[train], n_trees, seed
            )
            held_out[~train] = self._predict_views(views, features[~train])

        errors = held_out - Y[..., None]
        self.weights_, self.error_quantiles_ = np.zeros((2, 2 * N_MEMBERS)), []
        n_cells = len(np.unique(log.run[trusted]))
        for view, weights in enumerate(self.weights_):
            rows = (
                trusted & from_new if view and (trusted & from_new).any() else trusted
            )
            width = N_MEMBERS * (view + 1)
            weights[:width] = _blend_weights(
                errors[rows][..., :width].reshape(-1, width)
            )
            quantiles = np.quantile(np.abs(errors[rows] @ weights), _LEVELS, axis=0)
            # Errors go by cell, so a few cells are a small sample however many rows.
            self.error_quantiles_.append(quantiles * (1 + 1 / n_cells))

    def _fit_views(
        self, features: Floats, Y: Floats, from_new: np.ndarray, n_trees: int, seed: int
    ) -> list[dict[str, Any]]:
        rows = from_new if from_new.any() else ~from_new
        return [
            fit_members(features[:, : -self.n_features_in_], Y, n_trees, seed),
            fit_members(features[rows], Y[rows], n_trees, seed),
        ]

    def _predict_views(self, views: list[dict[str, Any]], features: Floats) -> Floats:
        plain = predict_members(views[0], features[:, : -self.n_features_in_])
        return np.concatenate([plain, predict_members(views[1], features)], axis=-1)

    def _blend(self, log: Log, confidence: float = 0.9) -> tuple[Floats, Floats]:
        """Return the estimate, and the half-width of its interval, both 2-D."""
        check_fraction(confidence, "confidence")
        features, from_new = self._features(log)
        view, estimates = from_new.astype(int), []
        for rows in gen_batches(len(log), 16_384):
            members = self._predict_views(self.views_, features[rows])
            estimates.append(
                np.einsum("rom,rm->ro", members, self.weights_[view[rows]])
            )
        quantiles = np.array(self.error_quantiles_)
        level = np.searchsorted(
            np.linspace(0, 1, quantiles.shape[1]), confidence - 1e-12
        )
        return np.concatenate(estimates), quantiles[view, level]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _blend_weights(errors: Floats) -> Floats:
    """Go halfway from equal weights to those with the least held-out error."""
    n_members = errors.shape[1]
    system = np.vstack([errors / (np.linalg.norm(errors) + 1e-300), np.ones(n_members)])
    best = nnls(system, np.append(np.zeros(len(errors)), 1.0), maxiter=1000)[0]
    return (best / best.sum() + 1 / n_members) / 2
