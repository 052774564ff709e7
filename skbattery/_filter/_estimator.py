"""What the estimators that run the Kalman filter have in common."""

from collections.abc import Callable
from copy import deepcopy
from functools import cached_property, partial
from math import nan
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_scalar, gen_batches
from sklearn.utils.validation import check_is_fitted

from .._base import BatteryEstimator, ReturnsStd
from .._circuit import (
    EquivalentCircuit,
    check_capacity,
    check_pace,
    check_thinning,
    soc_bounds,
)
from .._contract import (
    Floats,
    Ints,
    Log,
    as_pandas,
    has_names,
    soc_scale,
    validate_log,
    warn,
)
from .._folds import assign_folds
from .._jit import bind
from .._params import check_fraction
from ..exceptions import DataError
from ._calibration import HeldOutEstimates, calibrate
from ._defaults import build_model
from ._model import Model
from ._readings import ESTIMATE, READING, Estimates, Readings, make_readings
from ._run import fill_estimates
from ._state import SOC, Memory
from ._stream import SOCStream

_N_FOLDS = 3
_BLOCK_ROWS = 8192  # a regressor's features for this many stay in the cache


class FilteredSOC(ReturnsStd, RegressorMixin, BatteryEstimator):
    """A self-fitting filter. A subclass may add a learned estimate of the SOC."""

    circuit: Any
    initial_soc: float | None

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the circuit, the noise levels and the intervals.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Columns other than voltage, current and temperature are ignored.
            Three or more runs, under varied loads, calibrate best.
        y : array-like of shape (n_rows,)
            SOC, as a fraction or a percentage.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if self.initial_soc is not None:
            check_scalar(self.initial_soc, "initial_soc", Real, min_val=0, max_val=1)
        log = self._validate(X, reset=True)
        soc = log.target(y)
        self.soc_scale_ = soc_scale(soc, log)
        soc = soc / self.soc_scale_
        folds = assign_folds(log, _N_FOLDS)
        if np.bincount(folds, ~np.isnan(log["voltage"])).min() == 0:
            raise DataError(
                "voltage is NaN throughout one or more runs. Drop those runs."
            )

        self.circuit_, fold_tables = self._fit_circuits(log, soc, folds)
        self.capacity_ = self.circuit_.capacity_
        check_thinning(log, self.capacity_)
        model = build_model(self.circuit_, fold_tables, log, soc, folds)
        learned = self._fit_learned(log, soc, folds)
        self.error_quantiles_ = calibrate(model, fold_tables, log, soc, folds, learned)
        if self.initial_soc is not None:
            model.settings["initial_soc"] = self.initial_soc
        self.filter_ = model.save()
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Estimate the SOC from each row and earlier rows of its run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Voltage may be NaN.
        return_std : bool, default=False
            Also return each estimate's spread, which a Pipeline passes on.

        Returns
        -------
        soc : ndarray of shape (n_rows,)
            A fraction, or a percentage if ``y`` was one.
        std : ndarray of shape (n_rows,)
            If ``return_std``: the standard deviation of a normal error with the
            same 90 % interval as :meth:`predict_interval`.
        """
        estimates = self._estimate(self._validate(X))
        soc = estimates["soc"] * self.soc_scale_
        if not return_std:
            return soc
        reach = self._reach(estimates, self._STD_CONFIDENCE) * self.soc_scale_
        return soc, reach / self._STD_SIGMAS

    def predict_interval(self, X: Any, confidence: float = 0.9) -> Floats:
        """Bound the SOC.

        The filter's own uncertainty is scaled to cover ``confidence`` of the rows of
        held-out training runs, both whole and cut into cold starts. That holds for
        other logs as far as they resemble those.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Voltage may be NaN.
        confidence : float, default=0.9
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and the upper bound, in the unit of :meth:`predict`.
        """
        check_fraction(confidence, "confidence")
        estimates = self._estimate(self._validate(X))
        soc, reach = estimates["soc"], self._reach(estimates, confidence)
        bounds = np.column_stack([soc - reach, soc + reach])
        return bounds.clip(*soc_bounds(self.circuit_.bounds_)) * self.soc_scale_

    def stream(self) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Returns
        -------
        SOCStream
            Its ``update`` gives what :meth:`predict` would.
        """
        check_is_fitted(self)
        return SOCStream(self, None)

    def _reach(self, estimates: Estimates, confidence: float) -> Floats:
        """Return the half-width of each interval, as a fraction."""
        levels = np.linspace(0, 1, len(self.error_quantiles_))
        return (
            np.interp(confidence, levels, self.error_quantiles_) * estimates["soc_std"]
        )

    def _default(self, name: str) -> Any:
        if name != "circuit":
            return None
        return EquivalentCircuit(n_branches=4, hysteresis=True, butler_volmer=True)

    def _tracker(self, saved: dict[str, Any] | None = None) -> "FilterTracker":
        return FilterTracker(self, saved)

    def _fit_learned(
        self, log: Log, soc: Floats, folds: Ints
    ) -> HeldOutEstimates | None:
        return None

    def _fit_circuits(
        self, log: Log, soc: Floats, folds: Ints
    ) -> tuple[EquivalentCircuit, list[Floats]]:
        """Return the circuit, and its tables as fitted without each fold."""
        circuit = self.circuit
        circuit = circuit.estimator if isinstance(circuit, FrozenEstimator) else circuit
        circuit = self._default("circuit") if circuit is None else circuit
        if not isinstance(circuit, EquivalentCircuit):
            raise TypeError(f"circuit must be an EquivalentCircuit; got {circuit!r}.")
        if circuit._is_ready():
            if len(circuit.tables_) > 1 and "temperature" not in log:
                raise DataError(
                    "The circuit depends on temperature, but the column 'temperature' "
                    "is missing. Add it, or pass an unfitted circuit."
                )
            check_capacity(log, soc, circuit.capacity_)
            return deepcopy(circuit), [circuit.tables_] * (folds.max() + 1)
        circuit = clone(circuit)._fit(log, soc)
        circuit._note_columns(list(log.columns[1:]))
        return circuit, circuit._refit_without_each(log, soc, folds)

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        X = as_pandas(X)
        if reset:
            self.voltage_limits_ = (nan, nan)
        return validate_log(
            self,
            X,
            reset=reset,
            signals=["voltage", "current"],
            optional=["temperature"],
            allow_nan=["voltage"] if has_names(X) else False,
            mend=partial(self._drop_impossible_voltages, reset=reset),
        )

    def _drop_impossible_voltages(self, log: Log, reset: bool) -> Log:
        voltage = log["voltage"]
        if reset and (voltage > 0).any():
            usual = float(np.median(voltage[voltage > 0]))
            # An array's first column is a voltage only if it is mostly about one size.
            if log.named or np.mean(np.abs(voltage / usual - 1) < 0.5) > 0.9:
                self.voltage_limits_ = (usual / 3, usual * 1.7)
        low, high = self.voltage_limits_
        if (unusable := np.isnan(voltage) | (voltage < low) | (voltage > high)).any():
            warn(
                f"voltage is NaN or impossible in {unusable.sum()} row(s), where only "
                "charge is counted."
            )
            return log.assign("voltage", np.where(unusable, np.nan, voltage))
        return log

    def _estimate(self, log: Log) -> Estimates:
        check_thinning(log, self.capacity_)
        check_pace(log, self.capacity_, self.circuit_.tables_, self.circuit_.bounds_)
        readings, tracker = make_readings(log), self._tracker()
        estimates = np.empty(len(log), ESTIMATE)
        for rows in gen_batches(len(log), _BLOCK_ROWS):
            tracker.run(readings[rows], estimates[rows])
        return log.restore(estimates)

    def _stream_signals(self) -> list[str]:
        return ["current", "temperature"][: min(self.n_features_in_, 3) - 1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags


class FilterTracker:
    """One pass of a fitted filter, which goes on from where it stopped."""

    def __init__(self, estimator: FilteredSOC, saved: dict[str, Any] | None) -> None:
        self.model = Model.load(estimator.filter_)
        self.voltage_limits = estimator.voltage_limits_
        if saved is None:
            self.memory = Memory.blank(self.model.n_branches)
        else:
            self.memory = Memory.load(saved["filter"], self.model.n_branches)
        self.reading, self.estimate = np.empty(1, READING), np.empty(1, ESTIMATE)

    def complete(self, readings: Readings) -> None:
        """Add to some readings whatever else there is to measure."""

    def run(self, readings: Readings, estimates: Estimates) -> None:
        """Take some readings, and write an estimate for each."""
        self.complete(readings)
        fill_estimates(self.model, self.memory, readings, estimates)

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take one reading, and return the SOC."""
        low, high = self.voltage_limits
        voltage = nan if voltage < low or voltage > high else voltage
        self.reading[0] = step, voltage, current, temperature, nan, nan, nan
        self.complete(self.reading)
        self._take_reading()
        return self.memory.x[SOC]

    @cached_property
    def _take_reading(self) -> Callable[[], None]:
        return bind(
            fill_estimates, self.model, self.memory, self.reading, self.estimate
        )

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""
        return {"filter": self.memory.save()}
