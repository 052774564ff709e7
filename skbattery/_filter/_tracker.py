"""One pass of the filter, in blocks for ``predict`` or by the row for a stream."""

from collections.abc import Callable
from functools import cached_property, partial
from math import nan
from typing import Any

import numpy as np

from .._jit import specialize
from ._model import Model
from ._readings import ESTIMATE, READING, Estimates, Readings
from ._run import describe, fill_estimates
from ._state import SOC, Memory, Workspace


class FilterTracker:
    """One pass of a fitted filter, which goes on from where it stopped."""

    def __init__(self, estimator: Any, saved: dict[str, Any] | None) -> None:
        self.model = Model.load(estimator.filter_)
        self.estimator = estimator
        if saved is None:
            self.memory = Memory.blank(self.model.n_branches)
        else:
            self.memory = Memory.load(saved["filter"], self.model.n_branches)
        self.work = Workspace.blank(len(self.memory.x))
        self.reading, self.estimate = np.empty(1, READING), np.empty(1, ESTIMATE)

    def complete(self, readings: Readings) -> None:
        """Add to some readings whatever else there is to measure."""

    def run(self, readings: Readings, estimates: Estimates) -> None:
        """Take some readings, and write an estimate for each."""
        self.complete(readings)
        fill_estimates(self.model, self.memory, self.work, readings, estimates)

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take one reading, and return the SOC."""
        low, high = self.estimator.voltage_limits_
        voltage = nan if voltage < low or voltage > high else voltage
        self.reading[0] = step, voltage, current, temperature, nan, nan, nan
        self.complete(self.reading)
        self._take_reading()
        return self.memory.x[SOC]

    @cached_property
    def _take_reading(self) -> Callable[[], None]:
        arguments = self.model, self.memory, self.work, self.reading, self.estimate
        return partial(specialize(fill_estimates, *arguments), *arguments)

    def states(self, confidence: float | None = None) -> dict[str, float]:
        """Return the row that ``predict_states`` would give now."""
        describe(self.model, self.memory, self.estimate[0])
        columns = self.estimator._states(self.estimate, confidence)
        return {name: column.item() for name, column in columns.items()}

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""
        return {"filter": self.memory.save()}
