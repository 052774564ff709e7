"""The cycles, or the time, until a cell's end of life."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.ndimage import median_filter
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from .._base import STD_CONFIDENCE, STD_SIGMAS
from .._base.targets import refuse_wrong_truth
from .._contract import (
    Floats,
    Log,
    as_pandas,
    find_axis,
    fitted_names,
    has_names,
    is_held_out,
    order_rows,
    own_data,
    percent_scale,
    take_clock,
    take_cycles,
    warn,
)
from .._cycles import (
    N_FOLDS,
    CycleModel,
    clean,
    describe_check_ups,
    leaks,
    life,
    remove_check_ups,
    warn_of_gaps,
    warn_of_unfamiliar,
)
from .._numerics.folds import assign_folds, repeat_by_weight
from .._numerics.scaling import mean_and_scale
from .._utils.options import option
from .._utils.params import check_fraction, check_random_state
from ..exceptions import DataError

# A test that stopped within this share of its length of the threshold is complete.
_NEARLY_THERE = 0.2
# The longest check-up: in cycles, and in the rows of a table on time, such as weeks.
_CHECK_UP_CYCLES, _CHECK_UP_PERIODS = 20, 5
_LASTING_DROP = 0.01  # of SOH; a history that ends this far under its trend is named


class RemainingLifeRegressor(CycleModel):
    """Predict the cycles, or the seconds, left until SOH falls to a threshold.

    It is fitted on SOH, from which it finds each training cell's end of life. It reads
    the level, slope and curvature of a cell's SOH so far, and any other inputs.

    If ``X`` has the measured ``soh`` or ``capacity``, that is the history, and it may
    be the only column. Otherwise the SOH is estimated from ``X``, as by
    :class:`~skbattery.ensemble.SOHRegressor`. Cells may be used ones, numbered from 1.
    A jump in a measured SOH that soon comes back, as in a check-up, is left out.

    Lives are in the unit of the table's clock: cycles for a cycle table, and seconds
    for one on ``time``, be that seconds or datetimes. Such is the table of
    :func:`~skbattery.health.assess`. Pass its ``capacity``, its ``soh`` or all of it,
    of which ``soh`` is then read. Its rows of NaN may stay.

    A training cell that stopped just short of the threshold has its last trend
    extended. One that stopped well short is censored: it is given the life expected of
    it, knowing that it outlived its test. Two cells or more must reach the threshold.

    Parameters
    ----------
    threshold : float, default=0.8
        The SOH at end of life, as a fraction.
    n_estimators : int, default=60
        Trees in each forest.
    sample_period : float, optional
        Cycles between rows, for input that has no cycle number.
    random_state : int or RandomState, optional
        Seeds the trees.

    Attributes
    ----------
    lives_ : dict
        The cycle or time at which each training cell's life ended, or is expected to.
        Datetimes become seconds since the table's first labelled row.
    censored_ : list
        The cells that stopped well short.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and cycle or time.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_ageing
    >>> from skbattery.forecasting import RemainingLifeRegressor
    >>> X, soh = make_ageing(n_cells=4, random_state=0)
    >>> model = RemainingLifeRegressor(n_estimators=10, random_state=0).fit(X, soh)
    >>> low, high = model.predict_interval(X[:100])[-1]
    >>> bool(low < model.lives_["cell_00"] - 100 < high)
    True
    """

    def __init__(
        self,
        threshold: float = 0.8,
        *,
        n_estimators: int = 60,
        sample_period: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.threshold = threshold
        self.n_estimators = n_estimators
        self.sample_period = sample_period
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find each cell's end of life, and learn to predict it.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table on cycle or time, with a run for each cell.
        y : array-like of shape (n_rows,)
            SOH, as a fraction or a percentage. A row with NaN is left out.
        sample_weight : array-like of shape (n_rows,), optional
            How much each row counts. A row of weight 0 still serves as history.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if (labelled := _find_labelled(X := as_pandas(X), y)) is not None:
            if sample_weight is not None:
                rows = order_rows(X)
                sample_weight = rows.restore(np.asarray(rows.weights(sample_weight)))
                sample_weight = sample_weight[labelled]
            X, y = self._with_clock(X)[labelled], np.asarray(y)[labelled]
        log = self._validate(X, reset=True)
        lives = self._lives(log, y)
        first, last = log.time[log.starts[:-1]], log.time[log.starts[1:] - 1]
        if (is_spent := lives <= first).any() and log.named:
            warn(
                f"{is_spent.sum()} cell(s), first {log.labels[is_spent.argmax()]!r}, "
                f"were never above an SOH of {self.threshold}, so they have no life "
                f"left. Lower {option('threshold')}, or leave them out."
            )
        if (censored := np.isnan(lives)).sum() > log.n_runs - 2 and log.named:
            raise DataError(
                f"{np.sum(~censored)} of {log.n_runs} training cell(s) reached an SOH "
                f"of {self.threshold}, and at least 2 must. Raise "
                f"{option('threshold')}, or add cells that aged further."
            )
        lives[censored] = last[censored]
        # Without this cushion, the last few cycles would dominate the logarithm.
        self.cushion_ = 0.1 * np.median(lives - first) + self.cycle_length_
        if censored.all():  # unnamed data, of which nothing physical is expected
            censored[:] = False
        if censored.any():
            lives = self._impute(log, lives, censored)
            warn(
                f"{censored.sum()} cell(s) stopped well short of the threshold, so "
                "their lives were estimated; see censored_."
            )
        self.lives_ = dict(zip(log.labels.tolist(), lives.tolist(), strict=True))
        self.censored_ = log.labels[censored].tolist()
        self._fit_life(log, y, lives, ~censored, sample_weight)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the life left, from each row and the cell's earlier ones.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table like that of :meth:`fit`, best with each cell's whole history.
        return_std : bool, default=False
            Also return each estimate's spread, which a Pipeline passes on.

        Returns
        -------
        left : ndarray of shape (n_rows,)
            Cycles, or seconds for a table on time; 0 from the end of life on.
        std : ndarray of shape (n_rows,)
            If ``return_std``: the standard deviation of a normal error whose 90 %
            interval is as wide as that of :meth:`predict_interval`.
        """
        log = self._validate(X)
        unit = "seconds" if log.axis == "time" else "cycles"
        refuse_wrong_truth(self, f"the {unit} left", partial(_counts_down, log))
        left, lower, upper = log.restore(self._estimate(log, STD_CONFIDENCE)).T
        return (left, (upper - lower) / (2 * STD_SIGMAS)) if return_std else left

    def predict_interval(self, X: Any, confidence: float = 0.9) -> Floats:
        """Bound the life left by the errors made on held-out training cells.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table like that of :meth:`fit`.
        confidence : float, default=0.9
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and the upper bound, in cycles or seconds.
        """
        log = self._validate(X)
        return log.restore(self._estimate(log, confidence))[:, 1:]

    def target(self, X: Any, y: Any) -> Floats:
        """Return the true life left, to compare :meth:`predict` with.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table like that of :meth:`fit`.
        y : array-like of shape (n_rows,)
            SOH, as a fraction or a percentage.

        Returns
        -------
        ndarray of shape (n_rows,)
            Cycles or seconds; NaN for a cell that stopped well short of the threshold.
        """
        log = order_rows(self._inputs(X), self.sample_period)
        return log.restore((self._lives(log, y)[log.run] - log.time).clip(min=0))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the life left, over cells whose life is known.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table like that of :meth:`fit`.
        y : array-like of shape (n_rows,)
            SOH, as in :meth:`fit`. For another measure, use
            :func:`~skbattery.metrics.target_scorer`.
        sample_weight : array-like of shape (n_rows,), optional
            Weights of the rows.

        Returns
        -------
        float
            1 at best. If no cell's life is known, the only error is to predict an end
            that the cell outlived.
        """
        prediction, truth = self.predict(X), self.target(X, y)
        if not (known := ~np.isnan(truth)).any():
            log = order_rows(self._inputs(X), self.sample_period)
            outlived = log.time[log.starts[1:] - 1][log.run] - log.time
            truth, known = np.maximum(prediction, log.restore(outlived)), ~known
        weight = None if sample_weight is None else np.asarray(sample_weight)[known]
        return r2_score(truth[known], prediction[known], sample_weight=weight)

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        return super()._validate(self._inputs(X, reset), reset=reset)

    def _warn_of_gaps(self, log: Log, reset: bool) -> None:
        read = np.ones(len(log), dtype=bool) if reset else self._find_read(log)
        if read.any():
            warn_of_gaps(log if read.all() else log.subset(read))

    def _with_clock(self, X: Any) -> Any:
        """Number the cycles of a table that has no clock, before rows are dropped."""
        if find_axis(take_clock(X, (), cycles=True)) is not None:
            return X
        rows = order_rows(X, self.sample_period)
        return X.assign(cycle=rows.restore(rows.time))

    def _inputs(self, X: Any, reset: bool = False) -> Any:
        """Drop the columns that would mislead."""
        if not has_names(X := as_pandas(X)):
            return X
        if find_axis(X) == "time" and {"capacity_lower", "capacity_upper"} <= set(X):
            # The rest of what health.assess gives is text, dates, or mostly unknown.
            history = [name for name in ("soh", "capacity") if name in X][:1]
            names = history if reset else fitted_names(self) or history
            return X.filter(["run", "time", *names])
        # With a time beside the cycle, lives would be counted in seconds.
        counts_cycles = reset or getattr(self, "axis_", "cycle") == "cycle"
        if not (counts_cycles and "time" in X):
            return X
        named = take_cycles(X)
        has_cycle = "cycle" in {*named.columns, *named.index.names}
        return named.drop(columns="time") if has_cycle else X

    def _fit_life(
        self, log: Log, y: Any, lives: Floats, observed: np.ndarray, sample_weight: Any
    ) -> None:
        rng, folds = check_random_state(self.random_state), assign_folds(log, N_FOLDS)
        soh = log.target(y) / percent_scale(log.target(y), log)
        longest = _CHECK_UP_PERIODS if log.axis == "time" else _CHECK_UP_CYCLES
        self.fade_: dict[str, Any] = life.FADE_CONSTANTS | {
            "threshold": self.threshold,
            "cycle_length": self.cycle_length_,
            "check_ups": describe_check_ups(longest * self.cycle_length_),
        }
        if log.axis == "time":
            spans = lives - log.time[log.starts[:-1]]
            self.fade_["unread_life"] = np.array([np.median(spans), 0, spans.max()])
            _warn_of_mixed_ratings(log, soh)
        self.history_ = _find_history(log, clean(log, self.cleaning_), soh)
        if self.history_ is None:
            soh = self._fit_blend(log, soh[:, None], sample_weight)[:, 0]
        else:
            soh, self.novelty_ = self._measured_soh(log), None
            if self.n_features_in_ > 1:
                self._fit_novelty(log, folds)

        left = (lives[log.run] - log.time).clip(min=0)
        weights = log.weights(sample_weight)
        weights = np.ones(len(log)) if weights is None else weights / weights.mean()
        seen, parts, chosen = life.cycles_seen(log, self.cycle_length_), [], []
        variants = life.make_variants(log, left, self.cycle_length_, rng)
        for kind, rows, part, weight in variants:
            drawn = repeat_by_weight(weights[rows] * weight)
            cycles = self._describe(part, soh[rows])[0]
            if kind == life.SHORTENED:  # its cycles left are on the true scale
                cycles = cycles._replace(seen=seen[rows])
            parts.append(cycles.take(drawn))
            chosen.append([rows[drawn], np.full(len(drawn), kind)])
        rows, kinds = np.hstack(chosen)
        self.life_ = life.fit_life(
            life.Cycles(*map(np.concatenate, zip(*parts, strict=True))),
            left[rows],
            kinds,
            observed[log.run[rows]],
            folds[rows],
            observed.sum(),
            self.n_estimators,
            rng.randint(2**31 - 1),
        )

    def _measured_soh(self, log: Log) -> Floats:
        history: Any = self.history_
        measured = clean(log, self.cleaning_)[:, history["column"]]
        return np.polyval(history["line"], measured)

    def _describe(self, log: Log, soh: Floats) -> tuple[life.Cycles, Floats]:
        """Return what the forests read, and the SOH's margin over the threshold."""
        c, seen = self.fade_, life.cycles_seen(log, self.cycle_length_)
        margin = life.smooth_soh(log, soh, c) - c["threshold"]
        shape = life.describe_fade(log, seen, margin, c)
        # An SOH that is estimated is a running mean, and shows no clean jump.
        if "check_ups" in c and self.history_ is not None:
            steady, is_judged = remove_check_ups(log, soh, c["check_ups"])
            if (removed := is_judged & (steady != soh)).any():
                log = replace(
                    log, values=np.where(removed[:, None], np.nan, log.values)
                )
            steady = life.smooth_soh(log, steady, c) - c["threshold"]
            margin[is_judged] = steady[is_judged]
            shape[is_judged] = life.describe_fade(log, seen, steady, c)[is_judged]
        return life.Cycles(seen, shape, self._describe_others(log)), margin

    def _describe_others(self, log: Log) -> Floats:
        features = self._features(log)
        if self.n_features_in_ == 1:
            return features.age[:, None]
        first = log.starts[log.run]
        n_before = np.arange(len(log)) - first
        halfway, means = first + n_before // 2, features.means
        early = first + np.minimum(n_before // 4, self.constants_["new_cycles"])
        others = features.age, means, means - means[halfway], means - means[early]
        return np.column_stack(others)

    def _find_read(self, log: Log) -> np.ndarray:
        """Say which rows count. In a table on time, a period may well show nothing."""
        if "unread_life" not in (self.fade_ or ()):
            return np.ones(len(log), dtype=bool)
        columns = slice(None) if self.history_ is None else [self.history_["column"]]
        return np.isfinite(log.values[:, columns]).sum(axis=1) > 0

    def _estimate(self, log: Log, confidence: float) -> Floats:
        """Return the life left and its two bounds, as columns."""
        check_fraction(confidence, "confidence")
        if (read := self._find_read(log)).all():
            return self._estimate_read(log, confidence)
        # Each row counts down from the last reading, or else from the fleet's lives.
        found = np.tile(self.fade_["unread_life"], (len(log), 1))
        if read.any():
            part = replace(log.subset(read), source=log.source)
            found[read] = self._estimate_read(part, confidence)
        if (unread := np.bincount(log.run, read) == 0).any():
            warn(
                f"{unread.sum()} cell(s), first {log.labels[unread.argmax()]!r}, have "
                "NaN in every row. They get the training cells' median life, with "
                "bounds from 0 to the longest. Measure their capacity."
            )
        last = np.maximum.accumulate(np.where(read, np.arange(len(log)), 0))
        last = np.maximum(last, log.starts[log.run])
        return (found[last] - (log.time - log.time[last])[:, None]).clip(min=0)

    def _estimate_read(self, log: Log, confidence: float) -> Floats:
        if self.life_ is None:  # formats 1 and 2 blend the cycles left themselves
            estimate, half_width = self._blend(log, confidence)
            return self._decode(estimate + half_width * [0, -1, 1])
        c, is_measured = self.fade_, self.history_ is not None
        soh = self._measured_soh(log) if is_measured else self._blend(log)[0][:, 0]
        with nullcontext() if is_measured else own_data():  # the blend has warned
            widening = self._widening(log)
        cycles, margin = self._describe(log, soh)
        found, novelty = life.predict_life(self.life_, cycles, confidence, widening)
        warn_of_unfamiliar(log, novelty == 1, "in how fast they fade")
        # A drop that was taken for a check-up may yet prove real.
        drop = margin - (life.smooth_soh(log, soh, c) - c["threshold"])
        found[1] *= (1 - drop / margin.clip(min=1e-9)).clip(0, 1)
        if not is_measured:
            return found.T
        _warn_of_drops(log, (drop > _LASTING_DROP) & (margin > 0))
        found[1] *= margin > 0  # it may yet climb, or may not
        return np.where(life.past_end_of_life(log, margin, c), 0.0, found).T

    def _encode(self, left: Floats) -> Floats:
        return np.log(left.clip(min=0) + self.cushion_)

    def _decode(self, encoded: Floats) -> Floats:
        return (np.exp(encoded.clip(max=30)) - self.cushion_).clip(min=0)

    def _lives(self, log: Log, y: Any) -> Floats:
        check_fraction(self.threshold, "threshold")
        known = np.ones(len(log), dtype=bool)
        if (labelled := _find_labelled(log.source, y)) is not None:
            known, y = log.sort(labelled), np.where(labelled, np.ravel(y), 0)
        soh = log.target(y)
        low, middle, high = np.quantile(soh[known], [0.02, 0.5, 0.98])
        if log.named and (
            high - low > 75 or middle > 150 or (high > 1.5 and middle < 20)
        ):
            raise DataError(
                "y looks like the life left, or a capacity. Pass SOH, the capacity "
                "over the rated one; the lives are found from it."
            )
        soh, lives = soh / percent_scale(soh[known], log), np.full(log.n_runs, np.nan)
        for run, rows in enumerate(log.runs()):
            if (kept := known[rows]).any():
                time = log.time[rows][kept]
                lives[run] = _end_of_life(time, soh[rows][kept], self.threshold)
        return lives

    def _impute(self, log: Log, lives: Floats, censored: np.ndarray) -> Floats:
        """Estimate censored lives by Buckley-James iteration, with normal errors."""
        features = self._features(log).values
        offset, scale = mean_and_scale(features)
        features = (features - offset) / scale
        last, lives = log.starts[1:][censored] - 1, lives.copy()
        rows = ~censored[log.run]  # the first round has no guess for the others
        for _ in range(5):
            target = self._encode(lives[log.run] - log.time)
            linear = Ridge(0.01 * rows.sum()).fit(features[rows], target[rows])
            std = max(
                np.std((target - linear.predict(features))[~censored[log.run]]), 0.1
            )
            centre = linear.predict(features[last])
            floor = (np.log(self.cushion_) - centre) / std
            expected = stats.truncnorm.mean(floor, np.inf, centre, std)
            lives[censored] = log.time[last] + self._decode(expected)
            rows = np.ones(len(log), dtype=bool)
        return lives

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it predicts cycles, and y is SOH
        return tags


def _find_labelled(X: Any, y: Any) -> np.ndarray | None:
    """Say which of a table's rows have a label; None if there is none to leave out."""
    if not has_names(X) or np.shape(y) not in {(len(X),), (len(X), 1)}:
        return None
    labelled = pd.notna(np.ravel(y))
    if len(X) and not labelled.any():
        raise DataError(
            "y is NaN in every row. Pass the SOH of cells whose capacity was measured."
        )
    return None if labelled.all() else labelled


def _warn_of_mixed_ratings(log: Log, soh: Floats) -> None:
    if log.columns != ("capacity",):
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        ratings = pd.Series(log["capacity"] / soh).groupby(log.run).median()
    if ratings.max() > 1.02 * ratings.min():
        warn(
            f"The cells are rated from {ratings.min():.4g} to {ratings.max():.4g} Ah, "
            "so a capacity does not tell their SOH. Pass the column 'soh' as X."
        )


def _warn_of_drops(log: Log, dropped: np.ndarray) -> None:
    if (runs := dropped[log.starts[1:] - 1]).any() and log.named and not is_held_out():
        warn(
            f"{runs.sum()} cell(s), first {log.labels[runs.argmax()]!r}, end in a "
            "sudden drop of SOH. It is taken to be passing, as in a check-up, and only "
            "the lower bound allows for it. Predict again after more readings."
        )


def _find_history(log: Log, values: Floats, soh: Floats) -> dict[str, Any] | None:
    """Return the column of measured SOH or capacity, and its line to the SOH."""
    found, best = None, 0.0
    for column, name in enumerate(log.columns):
        known = log.values[:, column] == values[:, column]  # as read, and not repaired
        x, y = values[known, column], soh[known]
        # A column that is not named as one must match closely, and not by chance.
        is_named = leaks(name) or len(log.columns) == 1
        least, fewest = (0.9, 2) if is_named else (0.9995, len(log) / 2)
        if known.sum() <= fewest or not np.ptp(x) * np.ptp(y):
            continue
        if (match := abs(np.corrcoef(x, y)[0, 1])) > max(least, best):
            found, best = {"column": column, "line": np.polyfit(x, y, 1)}, match
    return found


def _counts_down(log: Log, y: Floats) -> bool:
    """Say whether ``y`` loses one with each cycle, as the cycles left do."""
    if len(y) != len(log):
        return False
    y = log.sort(y)
    pairs = (np.diff(log.run) == 0) & (np.diff(log.time) > 0) & (y[1:] > 0)
    slopes = np.diff(y)[pairs] / np.diff(log.time)[pairs]
    return not pairs.any() or bool(abs(np.median(slopes) + 1) < 0.1)


def _end_of_life(cycles: Floats, soh: Floats, threshold: float) -> float:
    """Return the first cycle at or below the threshold; NaN if it is far off."""
    smooth = median_filter(soh, 5, mode="nearest")  # one bad reading ends no life
    smooth[:2] = np.median(soh[:5])
    smooth[-1] = max(smooth[-1], smooth[-2:].max() - 0.02)
    is_above = smooth > threshold
    # A cell may begin under the threshold, and gain capacity in its first cycles.
    if (spent := ~is_above & (is_above.cumsum() > 0)).any() or not is_above.any():
        return cycles[spent.argmax()]
    tail = slice(-max(len(soh) // 20, 8), None)
    if np.ptp(cycles[tail]) == 0:
        return np.nan
    slope = np.polyfit(cycles[tail] - cycles[-1], smooth[tail], 1)[0]
    left = (smooth[-1] - threshold) / -slope if slope < 0 else np.inf
    return cycles[-1] + left if left <= _NEARLY_THERE * np.ptp(cycles) else np.nan
