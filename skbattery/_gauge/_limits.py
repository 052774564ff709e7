"""The current that a cell can give or take for some seconds."""

from typing import Any

from .._circuit import OCV, soc_bounds
from .._utils.jit import jit_in_place, record_type, shared
from ._circuit import copy_terms, drop_of, follow, read_tables
from ._load import take_reading
from ._model import Cell, GaugeMemory, Model

_HALVINGS = 14


class Pulse:
    """What the limits are for."""

    seconds: float
    min_voltage: float  # V
    max_voltage: float
    max_current: float  # A; infinite if there is none


PULSE = record_type(Pulse)


@jit_in_place
def fill_limits(
    model: Model,
    memory: GaugeMemory,
    pulses: Any,
    cells: Any,
    limits: Any,
    is_new: bool,
) -> None:
    """Write the limits after each reading; unless new, it has been taken already."""
    for row in range(len(cells)):
        cell, found = cells[row], limits[row]
        if is_new:
            take_reading(model, memory, cell)
        asked = model, memory, pulses[0], cell
        found.discharge_current, found.discharge_power = _limit(*asked, -1.0)
        found.charge_current, found.charge_power = _limit(*asked, 1.0)


@shared
def _limit(
    model: Model, memory: GaugeMemory, pulse: Pulse, cell: Cell, way: float
) -> tuple[float, float]:
    """Return the most current one way, and the power at the pulse's end."""
    c, empty = model.settings[0], max(soc_bounds(model.bounds)[0], 0.0)
    room = cell.soc - empty if way < 0 else c.full_soc - cell.soc
    most = min(max(room, 0.0) * 3600 * cell.capacity / pulse.seconds, pulse.max_current)
    bound = pulse.max_voltage if way > 0 else pulse.min_voltage
    if way * (bound - _voltage_after(model, memory, pulse, cell, 0.0)) <= 0:
        return 0.0, 0.0
    low, high = 0.0, min(c.capacity, most)
    while way * (bound - _voltage_after(model, memory, pulse, cell, way * high)) >= 0:
        if high >= most:
            return high, high * _voltage_after(model, memory, pulse, cell, way * high)
        low, high = high, min(2 * high, most)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if way * (bound - _voltage_after(model, memory, pulse, cell, way * middle)) > 0:
            low = middle
        else:
            high = middle
    return low, low * _voltage_after(model, memory, pulse, cell, way * low)


@shared
def _voltage_after(
    model: Model, memory: GaugeMemory, pulse: Pulse, cell: Cell, current: float
) -> float:
    terms = memory.unsettled
    copy_terms(terms, memory.terms)
    follow(model, terms, pulse.seconds, current)
    soc = cell.soc + current * pulse.seconds / (3600 * cell.capacity)
    read_tables(model, cell, soc, memory.values)
    return memory.values[OCV] + drop_of(memory.values, terms) + memory.history[0].error
