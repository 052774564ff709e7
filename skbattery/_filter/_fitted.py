"""A fitted filter, and one pass of it over a table or a stream.

Estimators, packs, streams, the gauge and the export all work through these two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import nan
from typing import Any, Protocol

import numpy as np
from sklearn.utils import gen_batches

from .._base import STD_CONFIDENCE, STD_SIGMAS
from .._circuit import Circuit, check_sample_period, check_thinning, soc_bounds
from .._contract import Floats, Log
from .._gauge import CELL, Gauge, GaugeModel, default_gauge
from .._numerics.intervals import quantile_at
from .._utils.jit import specialize
from .._utils.normal import normal_sigmas
from ._legacy import LegacyEngine
from ._misfit import warn_of_misfit
from ._model import Model
from ._run import describe, fill_estimates
from ._smoothing import smooth
from ._state import (
    ESTIMATE,
    FULL,
    READING,
    REJECTED,
    SPIKE,
    Estimates,
    FilterMemory,
    Readings,
    make_readings,
    warn_of_dead_sensors,
)
from ._stream_checks import StreamChecks

_BLOCK_ROWS = 8192  # a regressor's features for this many stay in the cache


class Learned(Protocol):
    """One run of a regressor, whose estimate is a second measurement of the SOC."""

    def fill(self, readings: Readings) -> None:
        """Write an estimate into each reading."""

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""


@dataclass(frozen=True)
class FittedFilter:
    """All that ``fit`` learned. It is a view of the estimator's saved attributes."""

    model: dict[str, Any]  # the name of its "engine", and what that engine reads
    circuit: Circuit
    gauge: dict[str, Any] | None  # None if it was saved before there was a gauge
    error_quantiles: Floats  # of the SOC's error, in the filter's standard deviations
    label_std: float  # of labels that fit made or repaired
    soc_scale: float  # 100 if the labels were in percent, and else 1
    voltage_limits: tuple[float, float]  # V; any other voltage is impossible
    signal_ranges: dict[str, tuple[float, float]]
    signals: list[str]  # that a reading must have; the voltage may be missing
    start_checks: Callable[[], StreamChecks]
    start_learned: Callable[[dict[str, Any] | None], Learned | None]

    @property
    def engine(self) -> str:
        """The code that runs it: "bank", or "legacy" for saved formats 1 and 2."""
        return self.model["engine"]

    @property
    def capacity_share(self) -> float:
        """The battery's capacity, over the Ah that an SOC of 1 stands for."""
        return self.model["capacity_errors"]["share"]

    @cached_property
    def bank_model(self) -> dict[str, Any]:
        """The model with what a gauge and a pack read of it, as the bank has that."""
        return _ENGINES[self.engine].as_bank(self.model)

    def run(self, log: Log) -> tuple[Readings, Estimates]:
        """Return a reading and an estimate for each row of a log."""
        lacks_rows = self._check_rows(log)
        readings, tracker = make_readings(log), FilterTracker(self)
        estimates: Estimates = np.empty(len(log), tracker.estimate.dtype)
        for rows in gen_batches(len(log), _BLOCK_ROWS):
            tracker.run(readings[rows], estimates[rows])
        if self.engine == "bank":
            warn_of_dead_sensors(log, estimates["events"])
            if not lacks_rows:  # or the cause of any misfit has been named
                unexplained = self._unexplained(estimates)
                warn_of_misfit(self.model, log, estimates, unexplained, self._bounds)
        return readings, estimates

    def smooth(self, log: Log) -> Floats:
        """Return each row's SOC as a fraction, given all the rows of its run."""
        self._check_rows(log)
        readings, tracker = make_readings(log), FilterTracker(self)
        for rows in gen_batches(len(log), _BLOCK_ROWS):
            tracker.add_learned(readings[rows])
        return tracker.engine.smooth(readings)

    def soc_std(self, estimates: Estimates) -> Floats:
        """Return the spread of a normal error with the same 90 % interval."""
        half_width = self._half_width(estimates, STD_CONFIDENCE)
        return half_width / STD_SIGMAS * self.soc_scale

    def interval(self, estimates: Estimates, confidence: float) -> Floats:
        """Return the lower and the upper bound of each SOC."""
        return self._bounds(estimates, confidence) * self.soc_scale

    def clip(self, soc: Any) -> Floats:
        """Keep fractions within the circuit's tables."""
        return np.clip(soc, *soc_bounds(self.circuit.bounds))

    def states(
        self, estimates: Estimates, confidence: float | None = None
    ) -> dict[str, Floats]:
        """Return the columns of ``predict_states``."""
        states = {"soc": estimates["soc"] * self.soc_scale}
        if confidence is not None:
            lower, upper = self.interval(estimates, confidence).T
            states |= {"soc_lower": lower, "soc_upper": upper}
        states["capacity"] = self.capacity_share * estimates["capacity"]
        for name in "resistance", "current_offset":
            states[name] = estimates[name]
        states["soc_std"] = self.soc_std(estimates)
        states["capacity_std"] = self.capacity_share * self._capacity_std(estimates)
        if self.engine == "bank":
            states["innovation"] = estimates["innovation"]
            states["events"] = estimates["events"].astype(int)
        return states

    def start_gauge(
        self,
        saved: dict[str, Any] | None = None,
        n_series: int = 1,
        n_parallel: int = 1,
    ) -> Gauge:
        """Start a run of the gauge, or resume one."""
        lowest = self.signal_ranges.get("voltage", (nan,))[0]
        settings = self.gauge or default_gauge(self.bank_model, lowest)
        model = GaugeModel.load(settings, self.bank_model)
        return Gauge(model, saved, n_series, n_parallel)

    def gauge_inputs(self, readings: Readings, estimates: Estimates) -> Any:
        """Return what a gauge takes: each reading, and the states after it."""
        cells = np.zeros(len(readings), CELL)
        for name in "step", "voltage", "current", "temperature":
            cells[name] = readings[name]
        for name in "soc", "capacity", "resistance", "current_offset":
            cells[name] = estimates[name]
        cells["soc_std"] = self.soc_std(estimates) / self.soc_scale
        cells["capacity_std"] = self._capacity_std(estimates)
        if self.engine == "bank":
            events = estimates["events"].astype(int)
            cells["is_full"] = events & FULL > 0
            cells["voltage"][events & REJECTED > 0] = nan
            cells["current"][events & SPIKE > 0] = nan
        return cells[None]

    def _check_rows(self, log: Log) -> bool:
        """Warn of missing rows, and say whether a log with no clock has lost some."""
        circuit = self.circuit
        check_thinning(log, circuit.capacity)
        return check_sample_period(
            log, circuit.capacity, circuit.tables, circuit.bounds
        )

    def _capacity_std(self, estimates: Estimates) -> Floats:
        """Add the errors that no reading shows, in Ah on the SOC's scale."""
        errors, own = self.model["capacity_errors"], estimates["capacity"]
        change = own - self.model["settings"]["capacity"]
        unseen = np.hypot(errors["lasting_std"] * own, errors["change_std"] * change)
        return np.hypot(estimates["capacity_std"], unseen)

    def _unexplained(self, estimates: Estimates) -> Floats:
        """Return the capacity beyond any that the fit allows, over the fitted one."""
        gain = estimates["capacity"] / self.model["settings"]["capacity"]
        return np.maximum(gain - self.model["capacity_errors"]["largest_gain"], 0.0)

    def _bounds(
        self, estimates: Estimates, confidence: float = STD_CONFIDENCE
    ) -> Floats:
        soc, half_width = estimates["soc"], self._half_width(estimates, confidence)
        return self.clip(np.column_stack([soc - half_width, soc + half_width]))

    def _half_width(self, estimates: Estimates, confidence: float) -> Floats:
        sigmas = quantile_at(self.error_quantiles, confidence, interpolate=True)
        own = sigmas * estimates["soc_std"]
        # If the capacity has not really grown, more has been drawn than it seems.
        depth_std = self.model["capacity_errors"]["depth_std"]
        depth_std = np.hypot(depth_std, self._unexplained(estimates))
        # Held-out runs share the error of labels made here, and cannot show it.
        shared = np.hypot(self.label_std, depth_std * (1 - estimates["soc"]))
        return np.hypot(own, normal_sigmas(confidence) * shared)


class FilterTracker:
    """One pass of a fitted filter, which goes on from where it stopped."""

    def __init__(
        self, fitted: FittedFilter, saved: dict[str, Any] | None = None
    ) -> None:
        self.fitted, self.signals = fitted, fitted.signals
        self.engine = _ENGINES[fitted.engine](fitted.model, saved and saved["filter"])
        self.learned = fitted.start_learned(saved and saved.get("features"))
        self.checks = fitted.start_checks()
        self.reading = np.empty(1, READING)
        self.estimate = np.empty(1, self.engine.estimate_type)
        self.records = self.reading, self.estimate  # for fitted.gauge_inputs

    def add_learned(self, readings: Readings) -> None:
        """Write a regressor's estimate into some readings, if there is a regressor."""
        if self.learned:
            self.learned.fill(readings)

    def run(self, readings: Readings, estimates: Estimates) -> None:
        """Take some readings, and write an estimate for each."""
        self.add_learned(readings)
        self.engine.fill(*self.engine.arguments, readings, estimates)

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take one reading, and return the SOC."""
        self.checks.add(step, voltage, current, temperature)
        low, high = self.fitted.voltage_limits
        voltage = nan if voltage < low or voltage > high else voltage
        self.reading[0] = step, voltage, current, temperature, nan, nan, nan
        self.add_learned(self.reading)
        self._take_reading()
        return self.estimate.item(0)[0]

    @cached_property
    def _take_reading(self) -> Callable[[], None]:
        arguments = *self.engine.arguments, self.reading, self.estimate
        return partial(specialize(self.engine.fill, *arguments), *arguments)

    def states(self, confidence: float | None = None) -> dict[str, float]:
        """Return the row that ``predict_states`` would give now."""
        self.engine.describe(self.estimate)
        columns = self.fitted.states(self.estimate, confidence)
        return {name: column.item() for name, column in columns.items()}

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""
        learned = {"features": self.learned.save()} if self.learned else {}
        return {"filter": self.engine.memory.save()} | learned


class BankEngine:
    """The compiled bank of filters, with a memory that is new or was saved."""

    estimate_type = ESTIMATE
    fill = staticmethod(fill_estimates)
    as_bank = dict

    def __init__(self, model: dict[str, Any], memory: dict[str, Any] | None) -> None:
        self.model, n_terms = Model.load(model), model["tables"].shape[2]
        self.memory = (
            FilterMemory.load(memory) if memory else FilterMemory.blank(n_terms)
        )
        self.arguments = self.model, self.memory

    def describe(self, estimates: Estimates) -> None:
        """Write what is known now into an array of one estimate."""
        describe(self.model, self.memory, estimates[0])

    def smooth(self, readings: Readings) -> Floats:
        """Return each reading's SOC, given all the readings of its run."""
        return smooth(self.model, self.memory, readings)


_ENGINES: dict[str, Any] = {"bank": BankEngine, "legacy": LegacyEngine}
