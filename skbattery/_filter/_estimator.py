"""What the estimators that run the Kalman filter have in common."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from math import nan
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_scalar, gen_batches
from sklearn.utils.validation import check_is_fitted

from .._base import BatteryEstimator
from .._circuit import EquivalentCircuit, soc_bounds
from .._contract import Floats, Ints, Log, has_names, soc_scale, validate_log
from .._folds import assign_folds
from .._jit import bind
from .._params import check_fraction
from ..exceptions import DataError, DataWarning
from ._calibration import HeldOutEstimates, calibrate
from ._defaults import build_model
from ._model import Model
from ._readings import ESTIMATE, READING, Estimates, Readings, make_readings
from ._run import fill_estimates
from ._state import SOC, Memory
from ._stream import SOCStream

_N_FOLDS = 3
_BLOCK_ROWS = 8192  # a regressor's features for this many stay in the cache


class FilteredSOC(RegressorMixin, BatteryEstimator):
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
        model = build_model(self.circuit_, fold_tables, log, soc, folds)
        learned = self._fit_learned(log, soc, folds)
        self.error_quantiles_ = calibrate(model, fold_tables, log, soc, folds, learned)
        if self.initial_soc is not None:
            model.settings["initial_soc"] = self.initial_soc
        self.filter_ = model.save()
        return self

    def predict(self, X: Any) -> Floats:
        """Estimate the SOC from each row and earlier rows of its run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Voltage may be NaN.

        Returns
        -------
        ndarray of shape (n_rows,)
            A fraction, or a percentage if ``y`` was one.
        """
        return self._estimate(self._validate(X))["soc"] * self.soc_scale_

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
        levels = np.linspace(0, 1, len(self.error_quantiles_))
        sigmas = np.interp(confidence, levels, self.error_quantiles_)
        soc, reach = estimates["soc"], sigmas * estimates["soc_std"]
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
        if circuit is None:
            circuit = EquivalentCircuit(
                n_branches=4, hysteresis=True, butler_volmer=True
            )
        if not isinstance(circuit, EquivalentCircuit):
            raise TypeError(f"circuit must be an EquivalentCircuit; got {circuit!r}.")
        if hasattr(circuit, "tables_"):
            if len(circuit.tables_) > 1 and "temperature" not in log:
                raise DataError(
                    "The circuit depends on temperature, but the column 'temperature' "
                    "is missing. Add it, or pass an unfitted circuit."
                )
            return deepcopy(circuit), [circuit.tables_] * (folds.max() + 1)
        circuit = clone(circuit)._fit(log, soc)
        circuit._note_columns(list(log.columns[1:]))
        return circuit, circuit._refit_without_each(log, soc, folds)

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        log = validate_log(
            self,
            X,
            reset=reset,
            signals=["voltage", "current"],
            optional=["temperature"],
            allow_nan=["voltage"] if has_names(X) else False,
        )
        voltage = log["voltage"]
        if reset:
            usual = (
                np.median(voltage[voltage > 0])
                if log.named and (voltage > 0).any()
                else np.nan
            )
            self.voltage_limits_ = (float(usual / 3), float(usual * 1.7))
        low, high = self.voltage_limits_
        if (unusable := np.isnan(voltage) | (voltage < low) | (voltage > high)).any():
            warnings.warn(
                f"voltage is NaN or impossible in {unusable.sum()} row(s), where only "
                "charge is counted.",
                DataWarning,
                stacklevel=3,
            )
            return log.assign("voltage", np.where(unusable, np.nan, voltage))
        return log

    def _estimate(self, log: Log) -> Estimates:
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
