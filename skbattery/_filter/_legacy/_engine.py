"""The old filter, behind the methods of the present ``BankEngine``."""

from math import nan
from typing import Any

import numpy as np

from ..._circuit import HYSTERESIS
from ..._contract import Floats
from .._state import Estimates, Readings
from ._model import ESTIMATE, Memory, Model, Workspace
from ._run import describe, fill_estimates
from ._smoothing import smooth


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

    @staticmethod
    def as_bank(model: dict[str, Any]) -> dict[str, Any]:
        """Add what a gauge and a pack read of the bank's model, and this one lacks."""
        c = model["settings"]
        return model | {
            "settings": c | {"charging_current": c["capacity"], "full_soc": 1.0},
            "tables": np.insert(model["tables"], HYSTERESIS, 0.0, axis=2),
            "full_rule": {"voltage": nan},
            "ageing": {
                "drift": model["drift"],
                "growth_per_fade": c["growth_per_fade"],
            },
        }

    def describe(self, estimates: Estimates) -> None:
        """Write what is known now into an array of one estimate."""
        describe(self.model, self.memory, estimates[0])

    def smooth(self, readings: Readings) -> Floats:
        """Return each reading's SOC, given all the readings of its run."""
        return smooth(self.model, readings)
