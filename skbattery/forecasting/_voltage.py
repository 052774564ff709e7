"""Voltage ahead, from a log's past."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import r2_score

from .._base import BatteryEstimator
from .._base.targets import is_nearer, refuse_wrong_truth
from .._contract import (
    Floats,
    Log,
    as_log,
    as_pandas,
    has_names,
    own_data,
    take_names,
    warn,
)
from .._utils.params import (
    check_choice,
    check_positive,
    check_random_state,
    seed_estimator,
)
from ..exceptions import DataError
from ._discharge import (
    Scales,
    describe,
    make_examples,
    measure_scales,
    to_change,
    validate_discharges,
    voltage_at,
)

_BASELINES = ("persistence", "linear")
_WINDOW_TICKS = 16


class VoltageForecaster(BatteryEstimator):
    """Forecast the terminal voltage, around any regressor.

    The method of Hsieh et al. [1]_, who give no horizon. They predict the voltage
    itself, which for a short horizon is little more than repeating it. Here the
    regressor learns the *change in voltage per unit of charge*, on a clock that ticks
    400 times in a full discharge. Discharges at all rates then look alike, and one
    model serves them. Each run must start from the same state, such as full; the
    present load is assumed to go on.

    Parameters
    ----------
    estimator : regressor, "persistence" or "linear", optional
        By default ``RecurrentRegressor("gru")`` with one layer. A sequence network's
        ``window`` counts ticks, and is 16 unless set. The paper's MLP is
        ``DNNRegressor((60, 30, 10), activation="sigmoid", optimizer="adam",
        loss="rmse")``. The two strings are baselines: repeat the last voltage, or
        extend the straight line through it and the voltage one horizon earlier.
    horizon : float, default=60
        Seconds ahead.
    sample_period : float, optional
        Seconds between rows, for input that has no time.
    random_state : int or RandomState, optional
        Seeds the regressor, unless it has a seed of its own.

    Attributes
    ----------
    estimator_ : regressor or str
        The fitted regressor.
    cutoff_ : float
        The voltage at which the training runs ended.
    n_features_in_ : int
        Number of columns used.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    .. [1] Hsieh et al. (2020). Prediction of battery discharge states based on the
       recurrent neural network. Journal of Internet Technology 21(1).
       :doi:`10.3966/160792642020012101011`

    Examples
    --------
    >>> from sklearn.ensemble import ExtraTreesRegressor
    >>> from skbattery.datasets import make_discharges
    >>> from skbattery.forecasting import VoltageForecaster
    >>> X, _ = make_discharges(n_cells=3, c_rates=[0.5, 1, 1.5], random_state=0)
    >>> model = VoltageForecaster(ExtraTreesRegressor(10), random_state=0).fit(X)
    >>> half_an_hour = X.loc["01_1C"].loc[:1800]
    >>> curve = model.forecast(half_an_hour, cutoff=3.0)
    >>> 25 < float(curve["time_left"].iloc[0]) / 60 < 30  # minutes
    True
    """

    def __init__(
        self,
        estimator: Any = None,
        horizon: float = 60,
        *,
        sample_period: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.horizon = horizon
        self.sample_period = sample_period
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the log's own later voltages.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Columns other than voltage, current and temperature are ignored.
            Temperature is used if every run starts with one and they differ by more
            than 8 °C.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted forecaster.
        """
        self.horizon_ = check_positive(self.horizon, "horizon")
        log = self._validate(X, reset=True)
        if len(log) == 1:
            raise DataError("A forecast cannot be learned from n_samples=1. Add rows.")
        if log.named and np.isnan(voltage_at(log, log.time + self.horizon_)).all():
            raise DataError(
                f"No run lasts the horizon of {self.horizon_:g} s. Shorten it, or add "
                "longer runs."
            )
        lowest = np.minimum.reduceat(log["voltage"], log.starts[:-1])
        self.cutoff_ = float(np.quantile(lowest, 0.5, method="lower"))
        self.lowest_start_ = float(log["voltage"][log.starts[:-1]].min())
        self.scales_ = measure_scales(log)._asdict()
        if isinstance(self.estimator, str):
            check_choice(self.estimator, "estimator", _BASELINES)
            self.estimator_ = self.estimator
            return self
        table, target = make_examples(log, Scales(**self.scales_), self.horizon_)
        with own_data():
            self.estimator_ = self._new_estimator().fit(table, target)
        return self

    def predict(self, X: Any) -> Floats:
        """Forecast the voltage ``horizon`` seconds after each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.

        Returns
        -------
        ndarray of shape (n_rows,)
            In V.
        """
        log = self._validate(X)
        self._check_starts(log)

        def is_truth(y: Floats) -> bool:
            later = log.restore(voltage_at(log, log.time + self.horizon_))
            return is_nearer(y, later, log.restore(log["voltage"]))

        refuse_wrong_truth(self, f"the voltage {self.horizon_:g} s ahead", is_truth)
        return log.restore(self._ahead(log, self.horizon_))

    def target(self, X: Any, y: Any = None) -> Floats:
        """Return the voltage measured ``horizon`` seconds after each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n_rows,)
            In V, interpolated; NaN where that is past the run's end or across a gap.
        """
        columns = ["voltage"] if has_names(X := as_pandas(X)) else None
        if columns:
            X = take_names(X, columns + ["time"] * (self.sample_period is None))
        log = as_log(X, columns, sample_period=self.sample_period)
        log = log.assign("voltage", log.values[:, 0])
        later = log.time + check_positive(self.horizon, "horizon")
        return log.restore(voltage_at(log, later))

    def score(self, X: Any, y: Any = None) -> float:
        """Return the R² of :meth:`predict` against :meth:`target`, where that is known.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.
        y : None
            Ignored.

        Returns
        -------
        float
            1 at best; NaN if no run lasts the horizon. Repeating the last voltage
            scores close to 1 too, so compare with ``estimator="persistence"``. For
            another measure, use :func:`~skbattery.metrics.target_scorer`.
        """
        prediction, truth = self.predict(X), self.target(X)
        known = ~np.isnan(truth)
        return r2_score(truth[known], prediction[known]) if known.any() else np.nan

    def forecast(self, history: Any, cutoff: float | None = None) -> pd.DataFrame:
        """Roll the forecast on, at the present load, until the cut-off.

        If the cut-off is not reached within twice the charge of the longest training
        run, it stops there with a warning.

        Parameters
        ----------
        history : DataFrame
            One or more discharges from their start until now.
        cutoff : float, optional
            In V. By default, where the training runs ended.

        Returns
        -------
        DataFrame
            The remaining curve from now on, indexed by run and time in s. It has
            ``voltage`` in V, and ``time_left`` in s, which is infinite if the cut-off
            was not reached.
        """
        log = self._validate(history)
        self._check_starts(log)
        cutoff = self.cutoff_ if cutoff is None else check_positive(cutoff, "cutoff")
        curves = [
            self._roll(log.subset(log.run == run), cutoff) for run in range(log.n_runs)
        ]
        for label, curve in zip(log.labels, curves, strict=True):
            if np.isinf(curve["time_left"].iloc[0]):
                warn(
                    f"The forecast for run {label!r} never reaches the cut-off of "
                    f"{cutoff:g} V; it stops at {curve['voltage'].iloc[-1]:.3g} V. "
                    "Check that the battery is discharging, and that the training "
                    "runs went as low."
                )
        return pd.concat(curves, keys=log.labels, names=["run", "time"])

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        unused = hasattr(self, "scales_") and np.isnan(self.scales_["temperature"])
        learns = not isinstance(self.estimator, str)
        return validate_discharges(
            self, X, ["voltage", "current"], reset, unused, learns
        )

    def _check_starts(self, log: Log) -> None:
        first = log["voltage"][log.starts[:-1]]
        late = first < self.lowest_start_ - 0.1 * self.scales_["swing"]
        if log.named and late.any() and not isinstance(self.estimator_, str):
            warn(
                f"Run {log.labels[late.argmax()]!r} starts at {first[late][0]:.3g} V, "
                "well below every training run, so the charge already drawn is "
                "unknown and the forecast will be too hopeful. Pass the discharge "
                "from its start."
            )

    def _default(self, name: str) -> Any:
        if name != "estimator":
            return None
        from ..neural import RecurrentRegressor  # torch is slow to load

        return RecurrentRegressor("gru", hidden_layer_sizes=(48,), max_epochs=100)

    def _new_estimator(self) -> Any:
        is_default = self.estimator is None
        estimator = self._default("estimator") if is_default else clone(self.estimator)
        if estimator.get_params().get("window", 0) is None:
            estimator.set_params(window=_WINDOW_TICKS)
        return seed_estimator(estimator, check_random_state(self.random_state))

    def _ahead(self, log: Log, seconds: float) -> Floats:
        voltage, scales = log["voltage"], Scales(**self.scales_)
        if not isinstance(self.estimator_, str):
            table = describe(log, scales, seconds)
            with own_data():
                learned = np.ravel(self.estimator_.predict(table))
            ahead = voltage + to_change(learned, table["span"].to_numpy(), scales)
            # No run goes on past its cut-off, so nothing is known of the fall there.
            floor = scales.low - scales.undershoot * scales.swing
            return np.maximum(ahead, np.minimum(voltage, floor))
        if self.estimator_ == "persistence":
            return voltage.copy()
        return 2 * voltage - voltage_at(log, log.time - seconds)

    def _roll(self, log: Log, cutoff: float) -> pd.DataFrame:
        scales, now = Scales(**self.scales_), len(log) - 1
        recent = log.time >= log.time[-1] - self.horizon_
        current = float(np.median(log["current"][recent]))
        if current < -scales.least_load:
            # Steps of equal charge are few at any rate, so errors do not pile up.
            seconds = scales.rolling_step * scales.charge * 3600 / -current
            for _ in range(round(2 / scales.rolling_step)):
                if log["voltage"][-1] <= cutoff:
                    break
                log = _extend(log, seconds, self._ahead(log, seconds)[-1], current)
        time, voltage = log.time[now:].copy(), log["voltage"][now:].copy()
        end = time[-1] if voltage[-1] <= cutoff else np.inf
        if len(time) > 1 and voltage[-1] <= cutoff:
            end = np.interp(cutoff, voltage[:-3:-1], time[:-3:-1])
            time[-1], voltage[-1] = end, cutoff
        return pd.DataFrame({"voltage": voltage, "time_left": end - time}, time)


def _extend(log: Log, seconds: float, voltage: float, current: float) -> Log:
    """Append one forecast to a single run."""
    row = log.values[-1].copy()
    row[:2] = voltage, current
    return replace(
        log,
        values=np.vstack([log.values, row]),
        time=np.append(log.time, log.time[-1] + seconds),
        starts=np.array([0, len(log) + 1]),
    )
