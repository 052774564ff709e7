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
from sklearn.utils import Tags, check_scalar

from .._base import BatteryEstimator, ReturnsStd
from .._circuit import (
    Circuit,
    EquivalentCircuit,
    as_circuit,
    check_capacity,
    check_given_values,
    check_thinning,
    fit_to_log,
    is_ready,
    measure_steadiness,
)
from .._contract import (
    Floats,
    Log,
    as_pandas,
    has_names,
    soc_scale,
    validate_log,
    warn,
)
from .._counting import learn_full_rule
from .._gauge import GaugeMixin, fit_gauge
from .._names import recognise
from .._numerics.folds import assign_folds
from .._utils.params import check_choice, check_fraction, check_positive
from ..exceptions import DataError
from ._calibration import HeldOut, HeldOutEstimates, calibrate, summarize_fit
from ._capacity import CapacityRange, capacity_errors, compare_labels
from ._datasheet import USUAL_CELSIUS, check_log
from ._fitted import FilterTracker, FittedFilter, Learned
from ._fitting import allow_for_untried_loads, fit_filter
from ._labelling import Labelled, repair_labels, solve_labels
from ._state import Estimates
from ._stream import SOCStream, start_stream
from ._stream_checks import StreamChecks

_N_FOLDS = 3


class FilteredSOC(GaugeMixin, ReturnsStd, RegressorMixin, BatteryEstimator):
    """A self-fitting filter. A subclass may add a learned estimate of the SOC."""

    circuit: Any
    initial_soc: float | None
    track_ageing: bool = True
    capacity: float | None = None
    full_voltage: float | None = None
    offset_std: float | None = None
    voltage_trust: float = 1.0
    voltage_limits_: tuple[float, float]
    datasheet_: dict[str, Any] | None = None  # if it was made from one, and no log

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
        self._check_parameters()
        self.__dict__.pop("datasheet_", None)
        log = validate_signals(self, X, reset=True)
        self.circuit_ = self._choose_circuit()
        given = self._check_given_circuit(log)

        data = self._label(log, y, given)
        log, soc, self.label_std_ = data[:3]
        folds = assign_folds(log, _N_FOLDS)
        if np.bincount(folds, ~np.isnan(log["voltage"])).min() == 0:
            raise DataError(
                "voltage is NaN throughout one or more runs. Drop those runs."
            )

        rating = self.circuit_.capacity
        if data.mean_capacity:
            self.circuit_.set_params(capacity=data.mean_capacity)
        circuit = given or fit_to_log(self.circuit_, log, soc)
        capacity = circuit.capacity
        self.capacity_ = float(rating or capacity)
        if given:
            check_capacity(log, soc, capacity)
        check_thinning(log, capacity)

        rule = learn_full_rule(log, capacity, self.full_voltage, soc)
        fit = fit_filter(
            circuit, log, soc, folds, rule,
            refits=not given, tracks_ageing=self.track_ageing,
        )  # fmt: skip
        if steadiness := measure_steadiness(log, capacity):
            allow_for_untried_loads(fit.model, log, soc, steadiness)
        self.filter_, settings = fit.model, fit.model["settings"]
        # From labels that were given, the filter finds a wrong rating out by itself.
        known = data.known if data.is_counted else CapacityRange()
        fit.model["capacity_errors"] = capacity_errors(known, settings["capacity_jump"])
        settings["voltage_trust"] = self.voltage_trust
        if self.offset_std is not None:
            settings["offset_std"] = self.offset_std / capacity

        held_out = HeldOut(fit, log, soc, folds, is_steady=steadiness >= 0.5)
        learned = self._fit_learned(held_out)
        self.error_quantiles_, error = calibrate(held_out, learned)
        self.summary_ = summarize_fit(
            data, fit.held_out, error, self.capacity_, bool(rating), steadiness,
            self.voltage_trust,
        )  # fmt: skip
        if self.initial_soc is not None:  # only now, since the folds start anywhere
            self._start_at(self.initial_soc)
        self.gauge_ = fit_gauge(fit.model, log, soc, circuit.charge.efficiency)
        return self

    @property
    def fitted_filter_(self) -> FittedFilter:
        """All that ``fit`` learned, as one object for the library's own use."""
        return FittedFilter(
            model=self.filter_,
            circuit=as_circuit(self.circuit_),
            gauge=self.gauge_,
            error_quantiles=self.error_quantiles_,
            label_std=self.label_std_,
            soc_scale=self.soc_scale_,
            voltage_limits=self.voltage_limits_,
            signal_ranges=self.signal_ranges_,
            signals=["current", "temperature"][: min(self.n_features_in_, 3) - 1],
            start_checks=partial(StreamChecks, self, withstands_codes=True),
            start_learned=self._start_learned,
        )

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
        _, estimates = self._estimate(X)
        soc = estimates["soc"] * self.soc_scale_
        return (soc, self.fitted_filter_.soc_std(estimates)) if return_std else soc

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
        _, estimates = self._estimate(X)
        return self.fitted_filter_.interval(estimates, confidence)

    def predict_states(self, X: Any, confidence: float | None = None) -> pd.DataFrame:
        """Estimate the SOC, the cell's health and the sensor's offset, in one pass.

        Health is learned as a run goes on, and kept across its gaps. So pass a
        battery's whole history as one run. The capacity is found against the training
        battery's. If that was only a rating, ``summary_`` says so, and
        ``capacity_std`` is wide.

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
        log, estimates = self._estimate(X)
        index = None if log.source is None else log.source.index
        return pd.DataFrame(self.fitted_filter_.states(estimates, confidence), index)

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
        log = validate_signals(self, X)
        return log.restore(self.fitted_filter_.smooth(log)) * self.soc_scale_

    def stream(
        self, initial_soc: float | None = None, *, learn: bool = False
    ) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Parameters
        ----------
        initial_soc : float, optional
            This run's SOC at its first reading, as a fraction. It is given up if the
            first voltage rules it out.
        learn : bool, default=False
            Keep about four weeks of readings, and refit to them now and then, which
            holds that ``update`` up for some seconds. The new model is taken only if it
            explains the newest readings better, which it was not fitted to. The
            stream's ``refits`` says what was done.

        Returns
        -------
        SOCStream
            Its ``update`` gives what :meth:`predict` would, until it has learned.
        """
        return start_stream(self, initial_soc, learn)

    def _check_parameters(self) -> None:
        if self.initial_soc is not None:
            check_scalar(self.initial_soc, "initial_soc", Real, min_val=0, max_val=1)
        check_choice(self.track_ageing, "track_ageing", (True, False))
        for name in "capacity", "full_voltage", "offset_std":
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        check_positive(self.voltage_trust, "voltage_trust")

    def _choose_circuit(self) -> EquivalentCircuit:
        """Return a copy of the circuit, with this estimator's capacity."""
        circuit = self.circuit
        circuit = circuit.estimator if isinstance(circuit, FrozenEstimator) else circuit
        circuit = self._default("circuit") if circuit is None else circuit
        if not isinstance(circuit, EquivalentCircuit):
            raise TypeError(f"circuit must be an EquivalentCircuit; got {circuit!r}.")
        circuit = deepcopy(circuit) if is_ready(circuit) else clone(circuit)
        if self.capacity is None:
            return circuit
        if not is_ready(circuit):
            return circuit.set_params(capacity=self.capacity)
        if not np.isclose(self.capacity, circuit.capacity_):
            raise ValueError(
                f"capacity is {self.capacity:g} Ah, but the fitted circuit's is "
                f"{circuit.capacity_:.4g} Ah. Leave it out."
            )
        return circuit

    def _check_given_circuit(self, log: Log) -> Circuit | None:
        """Return the circuit if it is to be used as it is, and else None."""
        if not is_ready(self.circuit_):
            return None
        if len(self.circuit_.tables_) > 1 and "temperature" not in log:
            raise DataError(
                "The circuit depends on temperature, but the column 'temperature' "
                "is missing. Add it, or pass an unfitted circuit."
            )
        check_given_values(self.circuit_, log)
        return as_circuit(self.circuit_)

    def _label(self, log: Log, y: Any, given: Circuit | None) -> Labelled:
        capacity, self.soc_scale_ = self.circuit_.capacity, 1.0
        if y is None:
            return solve_labels(log, capacity, given, self.full_voltage)
        soc = log.target(y)
        self.soc_scale_ = soc_scale(soc, log)
        soc = soc / self.soc_scale_
        if given:
            return Labelled(log, soc, 0.0)
        data = repair_labels(log, soc, capacity, self.full_voltage)
        if capacity is None:
            return data
        return data._replace(known=compare_labels(log, soc, capacity, data.is_counted))

    def _fit_learned(self, held_out: HeldOut) -> HeldOutEstimates | None:
        return None

    def _start_learned(self, saved: dict[str, Any] | None) -> Learned | None:
        return None

    def _estimate(self, X: Any) -> tuple[Log, Estimates]:
        log = validate_signals(self, X)
        return log, log.restore(self.fitted_filter_.run(log)[1])

    def _gauge_cells(self, X: Any) -> tuple[Log, Any]:
        log, fitted = validate_signals(self, X), self.fitted_filter_
        return log, fitted.gauge_inputs(*fitted.run(log))

    def _start_at(self, soc: float) -> None:
        self.filter_["settings"]["initial_soc"] = soc

    def _tracker(self, saved: dict[str, Any] | None) -> FilterTracker:
        return FilterTracker(self.fitted_filter_, saved)

    def _default(self, name: str) -> Any:
        if name != "circuit":
            return None
        return EquivalentCircuit(n_branches=4, hysteresis=True, butler_volmer=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags


def validate_signals(estimator: FilteredSOC, X: Any, *, reset: bool = False) -> Log:
    """Check a filter's input. An impossible voltage becomes NaN."""

    def drop_impossible_voltages(log: Log) -> Log:
        voltage = log["voltage"]
        if datasheet:
            check_log(datasheet, log)
        if reset and (voltage > 0).any():
            usual = float(np.median(voltage[voltage > 0]))
            # An array's first column is a voltage only if it is mostly about one size.
            if log.named or np.mean(np.abs(voltage / usual - 1) < 0.5) > 0.9:
                estimator.voltage_limits_ = (usual / 3, usual * 1.7)
        low, high = estimator.voltage_limits_
        if (unusable := np.isnan(voltage) | (voltage < low) | (voltage > high)).any():
            warn(
                f"voltage is NaN or impossible in {unusable.sum()} row(s), where only "
                "charge is counted."
            )
            return log.assign("voltage", np.where(unusable, np.nan, voltage))
        return log

    X, datasheet = as_pandas(X), None if reset else estimator.datasheet_
    if datasheet:
        X = _with_temperature(X)
    if reset:
        estimator.voltage_limits_ = (nan, nan)
    return validate_log(
        estimator,
        X,
        reset=reset,
        signals=["voltage", "current"],
        optional=["temperature"],
        allow_nan=["voltage"] if has_names(X) else False,
        learns=not datasheet,
        repair=drop_impossible_voltages,
    )


def _with_temperature(X: Any) -> Any:
    """Give the usual temperature to a log that has none."""
    if not has_names(X):
        is_short = np.ndim(X) == 2 and np.shape(X)[1] == 2
        return np.insert(np.asarray(X, float), 2, USUAL_CELSIUS, 1) if is_short else X
    found = recognise(X).get("temperature")
    if found and X[found.label].notna().any():
        return X
    return X.assign(temperature=USUAL_CELSIUS)
