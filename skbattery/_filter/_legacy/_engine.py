"""The old filter, behind the methods of the present ``Engine``."""

from typing import Any

from ..._contract import Floats
from .._readings import Estimates, Readings
from ._model import Model
from ._run import describe, fill_estimates
from ._smoothing import smooth
from ._state import ESTIMATE, Memory, Workspace


def is_legacy(saved_model: dict[str, Any]) -> bool:
    """Say whether a ``filter_`` was fitted for the old filter."""
    return "processes" in saved_model


class LegacyEngine:
    """One run of the old filter."""

    estimate_type = ESTIMATE
    fill = staticmethod(fill_estimates)

    def __init__(self, model: dict[str, Any], memory: dict[str, Any] | None) -> None:
        self.model = Model.load(model)
        size = self.model.n_branches
        self.memory = (
            Memory.blank(size) if memory is None else Memory.load(memory, size)
        )
        self.arguments = self.model, self.memory, Workspace.blank(len(self.memory.x))

    def describe(self, estimates: Estimates) -> None:
        """Write what is known now into an array of one estimate."""
        describe(self.model, self.memory, estimates[0])

    def smooth(self, readings: Readings) -> Floats:
        """Return each reading's SOC, given all the readings of its run."""
        return smooth(self.model, readings)
