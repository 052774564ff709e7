"""One run of the filter: its model, its memory, and the code that joins them."""

from typing import Any

import numpy as np

from .._contract import Floats
from ._model import Model
from ._readings import ESTIMATE, Estimates, Readings
from ._run import describe, fill_estimates
from ._smoothing import smooth
from ._state import Memory


class Engine:
    """A run that is new, or resumed from a saved memory."""

    estimate_type = ESTIMATE
    fill = staticmethod(fill_estimates)

    def __init__(self, model: dict[str, Any], memory: dict[str, Any] | None) -> None:
        self.model = Model.load(model)
        n_terms = self.model.tables.shape[2]
        self.memory = Memory.blank(n_terms) if memory is None else Memory.load(memory)
        self.arguments = self.model, self.memory

    def describe(self, estimates: Estimates) -> None:
        """Write what is known now into an array of one estimate."""
        describe(self.model, self.memory, estimates[0])

    def smooth(self, readings: Readings) -> Floats:
        """Return each reading's SOC, given all the readings of its run."""
        return smooth(self.model, self.memory, readings)


def run_filter(model: dict[str, Any], readings: Readings) -> Estimates:
    """Return an estimate for each reading of some whole runs."""
    estimates = np.empty(len(readings), ESTIMATE)
    fill_estimates(*Engine(model, None).arguments, readings, estimates)
    return estimates
