"""What the estimators that run the Kalman filter have in common."""

from copy import deepcopy
from functools import partial
from math import nan
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_scalar, gen_batches

from .._base import BatteryEstimator, ReturnsStd
from .._circuit import (
    EquivalentCircuit,
    check_capacity,
    check_pace,
    check_thinning,
    measure_scarcity,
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
from .._counting import learn_full_rule
from .._gauge import CELL, Gauge, GaugeMixin, GaugeModel, default_gauge, fit_gauge
from .._numerics.folds import assign_folds
from .._utils.normal import normal_sigmas
from .._utils.params import check_choice, check_fraction, check_positive
from ..exceptions import DataError
from ._calibration import HeldOutEstimates, calibrate
from ._events import UNBELIEVED, FilterEvent, warn_of_dead_sensors
from ._fitting import fit_filter
from ._labels import Labelled, mend_labels, solve_labels
from ._legacy import is_legacy
from ._readings import Estimates, Readings, make_readings
from ._scarcity import allow_for_scarcity
from ._stream import SOCStream, start_stream
from ._summary import summarize_fit
from ._tracker import FilterTracker

_N_FOLDS = 3
_BLOCK_ROWS = 8192  # a regressor's features for this many stay in the cache


class FilteredSOC(GaugeMixin, ReturnsStd, RegressorMixin, BatteryEstimator):
    """A self-fitting filter. A subclass may add a learned estimate of the SOC."""

    circuit: Any
    initial_soc: float | None
    track_ageing: bool = True
    capacity: float | None = None
    full_voltage: float | None = None
    offset_std: float | None = None
    voltage_trust: float = 1.0

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the circuit, the noise levels and the intervals.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Columns other than voltage, current and temperature are ignored.
            Three or more runs, under varied loads, calibrate best. Pulse tests and
            constant-current tests will do; ``summary_`` says what they leave open.
        y : array-like of shape (n_rows,), optional
            SOC, as a fraction or a percentage; a BMS's own will do. Without it, the SOC
            is solved for along with the circuit, from the log's full charges, its Ah
            counters if it has any, and ``capacity``. Rows whose SOC cannot be found
            are left out.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if self.initial_soc is not None:
            check_scalar(self.initial_soc, "initial_soc", Real, min_val=0, max_val=1)
        check_choice(self.track_ageing, "track_ageing", (True, False))
        for name in "capacity", "full_voltage", "offset_std":
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        check_positive(self.voltage_trust, "voltage_trust")
        circuit = self._choose_circuit()
        data = self._label(self._validate(X, reset=True), y, circuit)
        log, soc, self.label_std_ = data
        folds = assign_folds(log, _N_FOLDS)
        if np.bincount(folds, ~np.isnan(log["voltage"])).min() == 0:
            raise DataError(
                "voltage is NaN throughout one or more runs. Drop those runs."
            )

        if is_ready := circuit._is_ready():
            check_capacity(log, soc, circuit.capacity_)
        else:
            circuit._fit(log, soc)._note_columns(list(log.columns[1:]))
        self.circuit_, self.capacity_ = circuit, circuit.capacity_
        check_thinning(log, self.capacity_)
        rule = learn_full_rule(log, self.capacity_, self.full_voltage, soc)
        fitted = fit_filter(
            circuit, log, soc, folds, rule,
            refits=not is_ready, tracks_ageing=self.track_ageing,
        )  # fmt: skip
        scarcity = measure_scarcity(log, self.capacity_)
        self.summary_ = summarize_fit(data, fitted.held_out, self.capacity_, scarcity)
        if scarcity:
            allow_for_scarcity(fitted.model, scarcity)
        settings = fitted.model["settings"]
        settings["voltage_trust"] = self.voltage_trust
        if self.offset_std is not None:
            settings["offset_std"] = self.offset_std / self.capacity_
        learned = self._fit_learned(log, soc, folds)
        self.error_quantiles_ = calibrate(fitted, log, soc, folds, learned, scarcity)
        if self.initial_soc is not None:
            settings["initial_soc"] = self.initial_soc
        self.filter_ = fitted.model
        self.gauge_ = fit_gauge(fitted.model, log, soc, circuit.efficiency_)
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
        return (soc, self._soc_std(estimates)) if return_std else soc

    def predict_interval(self, X: Any, confidence: float = 0.9) -> Floats:
        """Bound the SOC.

        The filter's own uncertainty is scaled to cover ``confidence`` of the rows of
        held-out training runs. It grows on a flat voltage curve, beyond the loads seen
        in training, and while the readings allow several explanations.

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
        return self._bounds(self._estimate(self._validate(X)), confidence)

    def predict_states(self, X: Any, confidence: float | None = None) -> pd.DataFrame:
        """Estimate the SOC, the cell's health and the sensor's offset, in one pass.

        Health is learned as a run goes on, and kept across its gaps. So pass a
        battery's whole history as one run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Voltage may be NaN.
        confidence : float, optional
            Also give the bounds of :meth:`predict_interval`, as ``soc_lower`` and
            ``soc_upper``.

        Returns
        -------
        DataFrame
            On the index of ``X``: ``soc`` as from :meth:`predict`, ``capacity`` in Ah,
            ``resistance`` (1 is as fitted), ``current_offset`` in A, and the standard
            deviations ``soc_std`` and ``capacity_std``. ``innovation`` is the measured
            voltage less the circuit's, in V. ``events`` has a bit for each rule that
            fired; see :class:`~skbattery.physics.FilterEvent`.
        """
        if confidence is not None:
            check_fraction(confidence, "confidence")
        log = self._validate(X)
        index = None if log.source is None else log.source.index
        return pd.DataFrame(self._states(self._estimate(log), confidence), index)

    def smooth(self, X: Any) -> Floats:
        """Estimate the SOC of a recorded log from the whole of each run.

        This is the one method that is not causal: a cold start is repaired by what
        follows it. It suits analysis and labelling, and not a test of a live estimate.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Voltage may be NaN.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of :meth:`predict`.
        """
        log = self._validate(X)
        readings, tracker = self._read(log), self._tracker()
        for rows in gen_batches(len(log), _BLOCK_ROWS):
            tracker.complete(readings[rows])
        return log.restore(tracker.engine.smooth(readings)) * self.soc_scale_

    def stream(self, initial_soc: float | None = None) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Parameters
        ----------
        initial_soc : float, optional
            This run's SOC at its first reading, as a fraction. It is given up if the
            first voltage rules it out.

        Returns
        -------
        SOCStream
            Its ``update`` gives what :meth:`predict` would.
        """
        return start_stream(self, initial_soc)

    def _start_at(self, soc: float) -> None:
        self.filter_["settings"]["initial_soc"] = soc

    def _gauge(self, saved: dict[str, Any] | None = None, *pack: int) -> Gauge:
        lowest = self.signal_ranges_.get("voltage", (nan,))[0]
        settings = self.gauge_ or default_gauge(self.filter_, lowest)
        return Gauge(GaugeModel.load(settings, self.filter_), saved, *pack)

    def _gauge_cells(self, X: Any) -> tuple[Log, Any]:
        log = self._validate(X)
        return log, self._cells(*self._filter(log))

    def _cells(self, readings: Readings, estimates: Estimates) -> Any:
        """Return what a gauge takes: each reading, and the states after it."""
        cells = np.zeros(len(readings), CELL)
        for name in "step", "voltage", "current", "temperature":
            cells[name] = readings[name]
        for name in "soc", "capacity", "capacity_std", "resistance", "current_offset":
            cells[name] = estimates[name]
        cells["soc_std"] = self._soc_std(estimates) / self.soc_scale_
        if not is_legacy(self.filter_):
            events = estimates["events"].astype(int)
            cells["is_full"] = events & FilterEvent.FULL > 0
            cells["voltage"][events & UNBELIEVED > 0] = nan
            cells["current"][events & FilterEvent.SPIKE > 0] = nan
        return cells[None]

    def _reach(self, estimates: Estimates, confidence: float) -> Floats:
        """Return the half-width of each interval, as a fraction."""
        levels = np.linspace(0, 1, len(self.error_quantiles_))
        own = (
            np.interp(confidence, levels, self.error_quantiles_) * estimates["soc_std"]
        )
        if not self.label_std_:
            return own
        # Held-out runs share the error of labels made here, and cannot show it.
        return np.hypot(own, normal_sigmas(confidence) * self.label_std_)

    def _soc_std(self, estimates: Estimates) -> Floats:
        reach = self._reach(estimates, self._STD_CONFIDENCE)
        return reach / self._STD_SIGMAS * self.soc_scale_

    def _bounds(self, estimates: Estimates, confidence: float) -> Floats:
        soc, reach = estimates["soc"], self._reach(estimates, confidence)
        bounds = np.column_stack([soc - reach, soc + reach])
        return bounds.clip(*soc_bounds(self.circuit_.bounds_)) * self.soc_scale_

    def _states(
        self, estimates: Estimates, confidence: float | None
    ) -> dict[str, Floats]:
        states = {"soc": estimates["soc"] * self.soc_scale_}
        if confidence is not None:
            states["soc_lower"], states["soc_upper"] = self._bounds(
                estimates, confidence
            ).T
        for name in "capacity", "resistance", "current_offset":
            states[name] = estimates[name]
        states["soc_std"] = self._soc_std(estimates)
        states["capacity_std"] = estimates["capacity_std"]
        if not is_legacy(self.filter_):
            states["innovation"] = estimates["innovation"]
            states["events"] = estimates["events"].astype(int)
        return states

    def _default(self, name: str) -> Any:
        if name != "circuit":
            return None
        return EquivalentCircuit(n_branches=4, hysteresis=True, butler_volmer=True)

    def _tracker(self, saved: dict[str, Any] | None = None) -> FilterTracker:
        return FilterTracker(self, saved)

    def _fit_learned(
        self, log: Log, soc: Floats, folds: Ints
    ) -> HeldOutEstimates | None:
        return None

    def _choose_circuit(self) -> EquivalentCircuit:
        """Return a copy of the circuit, with this estimator's capacity."""
        circuit = self.circuit
        circuit = circuit.estimator if isinstance(circuit, FrozenEstimator) else circuit
        circuit = self._default("circuit") if circuit is None else circuit
        if not isinstance(circuit, EquivalentCircuit):
            raise TypeError(f"circuit must be an EquivalentCircuit; got {circuit!r}.")
        circuit = deepcopy(circuit) if circuit._is_ready() else clone(circuit)
        if self.capacity is None:
            return circuit
        if circuit._is_ready() and not np.isclose(self.capacity, circuit.capacity_):
            raise ValueError(
                f"capacity is {self.capacity:g} Ah, but the fitted circuit's is "
                f"{circuit.capacity_:.4g} Ah. Leave it out."
            )
        return (
            circuit
            if circuit._is_ready()
            else circuit.set_params(capacity=self.capacity)
        )

    def _label(self, log: Log, y: Any, circuit: EquivalentCircuit) -> Labelled:
        is_ready = circuit._is_ready()
        if is_ready and len(circuit.tables_) > 1 and "temperature" not in log:
            raise DataError(
                "The circuit depends on temperature, but the column 'temperature' "
                "is missing. Add it, or pass an unfitted circuit."
            )
        if is_ready:
            circuit._check_given(log)
        if y is None:
            self.soc_scale_ = 1.0
            return solve_labels(
                log, circuit.capacity, circuit if is_ready else None, self.full_voltage
            )
        soc = log.target(y)
        self.soc_scale_ = soc_scale(soc, log)
        soc = soc / self.soc_scale_
        return (
            Labelled(log, soc, 0.0)
            if is_ready
            else mend_labels(log, soc, circuit.capacity, self.full_voltage)
        )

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

    def _read(self, log: Log) -> Readings:
        check_thinning(log, self.capacity_)
        check_pace(log, self.capacity_, self.circuit_.tables_, self.circuit_.bounds_)
        return make_readings(log)

    def _estimate(self, log: Log) -> Estimates:
        return log.restore(self._filter(log)[1])

    def _filter(self, log: Log) -> tuple[Readings, Estimates]:
        readings, tracker = self._read(log), self._tracker()
        estimates = np.empty(len(log), tracker.engine.estimate_type)
        for rows in gen_batches(len(log), _BLOCK_ROWS):
            tracker.run(readings[rows], estimates[rows])
        if not is_legacy(self.filter_):
            warn_of_dead_sensors(log, estimates["events"])
        return readings, estimates

    def _stream_signals(self) -> list[str]:
        return ["current", "temperature"][: min(self.n_features_in_, 3) - 1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags
