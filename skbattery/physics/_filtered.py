"""What the estimators that run the Kalman filter have in common."""

import warnings
from copy import deepcopy
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_scalar, gen_batches
from sklearn.utils.validation import check_is_fitted

from .._base import BatteryEstimator
from .._contract import Floats, Ints, Log, has_names, soc_scale, validate_log
from .._params import check_fraction
from ..exceptions import DataError, DataWarning
from ..model_selection._run_kfold import assign_folds
from ._calibration import (
    CONFIDENCE_LEVELS,
    Filter,
    HeldOutHints,
    build_filter,
    calibrate,
    make_readings,
)
from ._circuit import EquivalentCircuit
from ._circuit_terms import fit_circuit_tables
from ._stream import SOCStream

_N_FOLDS = 3
_BLOCK_ROWS = 8192  # the hints' features for this many stay in the cache


class _FilteredSOC(RegressorMixin, BatteryEstimator):
    """A self-fitting filter. A subclass may give it hints: learned estimates of SOC."""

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
        model = build_filter(self.circuit_, fold_tables, log, soc, folds)
        hints = self._fit_hints(log, soc, folds)
        self.error_quantiles_ = calibrate(model, fold_tables, log, soc, folds, hints)
        if self.initial_soc is not None:
            model.settings["initial_soc"] = self.initial_soc
        self.filter_: Any = tuple(model)  # saved state names no private class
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
        return self._estimate(self._validate(X))[:, 0] * self.soc_scale_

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
        soc, std = self._estimate(self._validate(X)).T
        reach = std * np.interp(confidence, CONFIDENCE_LEVELS, self.error_quantiles_)
        bounds = np.column_stack([soc - reach, soc + reach])
        return bounds.clip(*self.circuit_.bounds_[:2]) * self.soc_scale_

    def stream(self) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Returns
        -------
        SOCStream
            Its ``update`` gives what :meth:`predict` would.
        """
        check_is_fitted(self)
        return SOCStream(self, self._new_memory())

    def _new_memory(self) -> list[Floats]:
        return [Filter(*self.filter_).new_memory()]

    def _fit_hints(self, log: Log, soc: Floats, folds: Ints) -> HeldOutHints | None:
        return None

    def _hints(self, readings: Floats, memory: list[Floats]) -> Floats:
        """Return the readings, with hints appended if there are any."""
        return readings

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
        data = log, soc, circuit._terms(log), circuit._used_terms(), circuit.bounds_
        known = ~np.isnan(log["voltage"])
        trains = (known & (folds != fold) for fold in range(folds.max() + 1))
        return circuit, [fit_circuit_tables(*data, rows) for rows in trains]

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

    def _estimate(self, log: Log) -> Floats:
        readings, memory = make_readings(log), self._new_memory()
        blocks = gen_batches(len(log), _BLOCK_ROWS)
        return log.restore(
            np.vstack([self._run(readings[rows], memory) for rows in blocks])
        )

    def _run(self, readings: Floats, memory: list[Floats]) -> Floats:
        return Filter(*self.filter_).run(self._hints(readings, memory), memory[0])

    def _stream_signals(self) -> list[str]:
        return ["current", "temperature"][: min(self.n_features_in_, 3) - 1]

    def _update(
        self, memory: list[Floats], step: float, voltage: float, *rest: float
    ) -> float:
        low, high = self.voltage_limits_
        voltage = np.nan if voltage < low or voltage > high else voltage
        return self._run(np.array([[step, voltage, *rest]]), memory)[0, 0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags
