"""One pass of the filter, in blocks for ``predict`` or by the row for a stream."""

from collections.abc import Callable
from functools import cached_property, partial
from math import nan
from typing import Any

import numpy as np

from .._utils.jit import specialize
from ._engine import Engine
from ._legacy import LegacyEngine, is_legacy
from ._readings import READING, Estimates, Readings
from ._stream_checks import StreamChecks


class FilterTracker:
    """One pass of a fitted filter, which goes on from where it stopped."""

    def __init__(self, estimator: Any, saved: dict[str, Any] | None) -> None:
        kind = LegacyEngine if is_legacy(estimator.filter_) else Engine
        self.engine: Any = kind(estimator.filter_, saved and saved["filter"])
        self.estimator = estimator
        self.checks = StreamChecks(estimator, withstands_codes=True)
        self.reading = np.empty(1, READING)
        self.estimate = np.empty(1, kind.estimate_type)
        self.records = self.reading, self.estimate  # for a gauge

    def complete(self, readings: Readings) -> None:
        """Add to some readings whatever else there is to measure."""

    def run(self, readings: Readings, estimates: Estimates) -> None:
        """Take some readings, and write an estimate for each."""
        self.complete(readings)
        self.engine.fill(*self.engine.arguments, readings, estimates)

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take one reading, and return the SOC."""
        self.checks.add(step, voltage, current, temperature)
        low, high = self.estimator.voltage_limits_
        voltage = nan if voltage < low or voltage > high else voltage
        self.reading[0] = step, voltage, current, temperature, nan, nan, nan
        self.complete(self.reading)
        self._take_reading()
        return self.estimate.item(0)[0]

    @cached_property
    def _take_reading(self) -> Callable[[], None]:
        arguments = *self.engine.arguments, self.reading, self.estimate
        return partial(specialize(self.engine.fill, *arguments), *arguments)

    def states(self, confidence: float | None = None) -> dict[str, float]:
        """Return the row that ``predict_states`` would give now."""
        self.engine.describe(self.estimate)
        columns = self.estimator._states(self.estimate, confidence)
        return {name: column.item() for name, column in columns.items()}

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""
        return {"filter": self.engine.memory.save()}
