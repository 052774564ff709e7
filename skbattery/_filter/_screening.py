"""Notice readings that are not the battery's: spikes, and sensors that stand still."""

import numpy as np

from .._jit import inline
from ._events import SPIKE, STUCK
from ._model import Model
from ._readings import Reading
from ._state import Memory


@inline
def is_current_spike(model: Model, memory: Memory, reading: Reading) -> bool:
    """Doubt a huge current, unless it repeats or the voltage goes with it."""
    c, history = model.settings[0], memory.history[0]
    if not abs(reading.current) > c.largest_current >= abs(history.current):
        return False
    rise = reading.voltage - history.voltage
    return not rise / (reading.current - history.current) > c.spike_resistance


@inline
def repeats(memory: Memory, reading: Reading) -> bool:
    """Say whether a reading is the last one again, to the last digit."""
    history = memory.history[0]
    is_missing = np.isnan(reading.voltage) and np.isnan(history.voltage)
    return (
        (is_missing or reading.voltage == history.voltage)
        and reading.current == history.current
        and reading.temperature == history.temperature
    )


@inline
def voltage_fault(
    model: Model, memory: Memory, voltage: float, innovation: float
) -> float:
    """Return the event that rules a voltage out, or 0."""
    c, history = model.settings[0], memory.history[0]
    jump = innovation - history.innovation
    history.unanswered = history.unanswered + jump if voltage == history.voltage else 0.0
    if abs(history.unanswered) > c.stuck_change * c.level:
        history.unanswered = np.inf  # until the voltage moves again
        return STUCK
    is_wild = abs(jump) > c.largest_jump * c.level
    return SPIKE if is_wild and abs(innovation) > abs(history.innovation) else 0.0
