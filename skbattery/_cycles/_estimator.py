"""The model of a cycle table behind SOHRegressor and RemainingLifeRegressor."""

from numbers import Integral
from typing import Any, TypedDict

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_scalar, gen_batches

from .._base import BatteryEstimator, ReturnsStd
from .._contract import (
    Floats,
    Ints,
    Log,
    as_pandas,
    fitted_names,
    has_names,
    validate_log,
)
from .._numerics.folds import assign_folds, repeat_by_weight
from .._numerics.intervals import quantile_at
from .._utils.normal import normal_sigmas
from .._utils.params import check_fraction, check_random_state
from .._utils.progress import tracked
from ..exceptions import DataError
from . import _blend as blend
from . import _cleaning as cleaning
from . import _novelty as novelty
from . import _table as table
from ._blend import History, View
from ._partial import PartialModel, fit_partial, predict_partial
from ._regressors import Prior
from ._table import CONSTANTS, FeatureConstants, Features

N_FOLDS = 5
_DRIFT_LAG = 10  # rows


class TargetSummary(TypedDict):
    """What widens an interval, on rows unlike those that it was calibrated on."""

    range: tuple[Floats, Floats]
    drift: Floats  # RMS, in a unit of the log's time
    widening: float  # the standard deviation added, per unit outside the range


class CycleModel(ReturnsStd, RegressorMixin, BatteryEstimator):
    """Blend regressors of several views of a cell, weighted by their held-out errors.

    Which views serve a run depends on how much of its :class:`History` is known.
    Partial charges go to a model of their own, which takes over as the last whole
    charge recedes.
    """

    n_estimators: int
    random_state: Any

    cleaning_: cleaning.Cleaning
    constants_: FeatureConstants
    first_cycle_: float | None  # None if the table has no cycle numbers
    cycle_length_: float  # in the unit of the log's time
    views_: list[View]
    weights_: list[Floats]  # for each History, of the members that serve it
    error_quantiles_: list[Floats]  # for each History, of shape (levels, outputs)
    # These are None if the table could not teach them, or an old release did not.
    age_check_: novelty.AgeCheck | None
    partial_: PartialModel | None
    novelty_: novelty.Novelty | None
    target_summary_: TargetSummary | None

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        if not reset and has_names(X := as_pandas(X)):
            # summarize_cycles gives a capacity even in service, where it is all NaN.
            inputs = fitted_names(self) or X.columns
            X = X.drop(columns=[n for n in X if table.leaks(n) and n not in inputs])
        log = validate_log(self, X, reset=reset, allow_nan=True)
        self._warn_of_gaps(log, reset)
        if reset:
            check_scalar(self.n_estimators, "n_estimators", Integral, min_val=1)
            self.cleaning_, self.constants_ = (
                cleaning.fit_cleaning(log),
                CONSTANTS.copy(),
            )
            self.first_cycle_ = log.time.min() if log.axis == "cycle" else None
            self.cycle_length_ = 1.0 if log.axis == "cycle" else log.period
        elif self.first_cycle_ is not None and log.axis != "cycle":
            raise ValueError(
                "The cycle number is missing. Keep 'cycle' in X, as in fit."
            )
        return log

    def _warn_of_gaps(self, log: Log, reset: bool) -> None:
        cleaning.warn_of_gaps(log)

    def _features(self, log: Log) -> Features:
        return table.make_features(
            log,
            cleaning.clean(log, self.cleaning_),
            cleaning.find_usable(log, self.cleaning_),
            np.zeros(len(log)) if self.first_cycle_ is None else log.time,
            self.cycle_length_,
            self.constants_,
        )

    def _starts_early(self, log: Log) -> np.ndarray:
        """Say which rows' runs begin when new, going by their cycle numbers."""
        if self.first_cycle_ is None:
            return np.ones(len(log), dtype=bool)
        first = log.time[log.starts[log.run]]
        return first <= self.first_cycle_ + self.constants_["new_cycles"]

    def _fit_blend(self, log: Log, Y: Floats, sample_weight: Any) -> Floats:
        """Fit to a 2-D target, and return its estimates on held-out cells."""
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        features, from_new = self._features(log), self._starts_early(log)
        X, folds = features.values, assign_folds(log, N_FOLDS)
        drawn = _draw(log.weights(sample_weight), folds)
        charge = log.columns.index("charge") if "charge" in log.columns else None
        prior = Prior(charge, log.n_runs)

        def fit_views(rows: Ints, n_trees: int) -> list[View]:
            examples = X[rows], Y[rows], from_new[rows], folds[rows]
            return blend.fit_views(*examples, prior, n_trees, seed)

        self.views_ = fit_views(drawn, self.n_estimators)
        members = blend.members_for(self.views_, History.NUMBERED)
        held_out = np.empty((*Y.shape, len(members)))
        for fold in tracked(np.unique(folds), "Holding cells out"):
            views = fit_views(drawn[folds[drawn] != fold], -(-self.n_estimators // 4))
            held_out[folds == fold] = blend.predict_views(views, X[folds == fold])
        errors = (held_out - Y[..., None])[drawn]
        has_charge = "charge" in getattr(self, "feature_names_in_", ())
        self.weights_, self.error_quantiles_ = blend.fit_weights(
            self.views_, errors, log.run[drawn], from_new[drawn], has_charge
        )

        rows, self.age_check_, self.partial_ = features.usable, None, None
        if self.first_cycle_ is not None and len(np.unique(folds[rows])) > 1:
            ageless = X[rows][:, table.view_columns(self.n_features_in_)[0]]
            is_new = (from_new & features.opening)[rows]
            self.age_check_ = novelty.fit_age_check(
                ageless, log.time[rows], is_new, folds[rows], seed
            )
        if "partial_charge" in self.cleaning_["unusable_flags"]:
            whole = rows & np.isin(np.arange(len(log)), drawn)
            self.partial_ = fit_partial(log, Y, features.age, whole, folds, seed)
        self.target_summary_ = _summarize_target(log, Y)
        self._fit_novelty(log, folds)
        return held_out[..., members] @ self.weights_[History.NUMBERED]

    def _fit_novelty(self, log: Log, folds: Ints) -> None:
        rows, self.novelty_ = cleaning.find_usable(log, self.cleaning_), None
        if len(np.unique(folds[rows])) > 1:
            values = cleaning.repair(log, self.cleaning_)[rows]
            self.novelty_ = novelty.fit_novelty(
                values, log.columns, log.run[rows], folds[rows]
            )

    def _widening(self, log: Log) -> Floats:
        if self.novelty_ is None:
            return np.ones(len(log))
        usable = cleaning.find_usable(log, self.cleaning_)
        return novelty.widening(
            self.novelty_, log, cleaning.repair(log, self.cleaning_), usable
        )

    def _blend(self, log: Log, confidence: float = 0.9) -> tuple[Floats, Floats]:
        """Return the estimate, and the half-width of its interval, both 2-D."""
        check_fraction(confidence, "confidence")
        features = self._features(log)
        estimate, half_width = self._from_whole_charges(log, features, confidence)
        if self.partial_ is None:
            remedy = "Fit SOHRegressor on a table with voltage windows."
            cleaning.warn_of_partial(log, self.cleaning_, remedy)
        if (target := self.target_summary_) is None:
            return estimate, half_width

        (lowest, highest), sigmas = (
            target["range"],
            max(normal_sigmas(confidence), 1e-9),
        )
        widest = np.maximum(half_width, highest - lowest)
        half_width = np.minimum(half_width * self._widening(log)[:, None], widest)
        elapsed = table.cycles_since_reading(log, features.usable)
        drift_since_last_reading = elapsed[:, None] * target["drift"]
        anywhere = confidence * np.maximum(highest - estimate, estimate - lowest)
        half_width = np.hypot(
            half_width, np.minimum(sigmas * drift_since_last_reading, anywhere)
        )
        partial = cleaning.find_partial(log, self.cleaning_)
        if (model := self.partial_) is not None and partial.any():
            rows = np.isin(log.run, log.run[partial])
            part, age = log.subset(rows), features.age[rows]
            own, own_half_width = predict_partial(
                model, part, partial[rows], age, self.cycle_length_, confidence
            )
            # They count for half once the cell may have moved by their own error.
            with np.errstate(divide="ignore"):
                ratio = model["least_error"] / drift_since_last_reading[rows]
                share = 1 / (1 + ratio**2)
            estimate[rows] += share * (own - estimate[rows])
            half_width[rows] += share * (own_half_width - half_width[rows])
        extrapolated = np.abs(estimate - estimate.clip(lowest, highest))
        return estimate, half_width + sigmas * target["widening"] * extrapolated

    def _from_whole_charges(
        self, log: Log, features: Features, confidence: float
    ) -> tuple[Floats, Floats]:
        early = self._starts_early(log)
        histories = np.where(early, History.FROM_NEW, History.NUMBERED)
        if self.age_check_ is not None:
            is_consistent = novelty.age_is_consistent(
                self.age_check_, log, features, early
            )
            histories[~is_consistent] = History.UNKNOWN
        half_widths = quantile_at(np.array(self.error_quantiles_), confidence, axis=1)
        estimate = np.empty((len(log), half_widths.shape[1]))
        for history in np.unique(histories):
            views = [view for view in self.views_ if history in view["serves"]]
            rows = np.flatnonzero(histories == history)
            for batch in gen_batches(len(rows), 320):
                estimate[rows[batch]] = blend.predict_blend(
                    views, self.weights_[history], features.values[rows[batch]]
                )
        return estimate, half_widths[histories]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _draw(weights: Floats | None, folds: Ints) -> Ints:
    """Repeat each row about as often as its weight says. The others are history."""
    if weights is None:
        return np.arange(len(folds))
    drawn = repeat_by_weight(weights * np.count_nonzero(weights) / weights.sum())
    if len(np.unique(folds[drawn])) < 2:
        raise DataError(
            "sample_weight leaves only one cell, and none to hold out. Spread it over "
            "more."
        )
    return drawn


def _summarize_target(log: Log, Y: Floats) -> TargetSummary:
    lag = min(_DRIFT_LAG, max(np.diff(log.starts).max() - 1, 1))
    elapsed = log.time[lag:] - log.time[:-lag]
    pairs = (log.run[lag:] == log.run[:-lag]) & (elapsed > 0)
    rates = (Y[lag:] - Y[:-lag])[pairs] / elapsed[pairs, None]
    return {
        "range": (Y.min(axis=0), Y.max(axis=0)),
        "drift": np.sqrt(np.sum(rates**2, axis=0) / max(len(rates), 1)) + 1e-300,
        "widening": 0.3,
    }
