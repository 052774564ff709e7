"""The filter's circuit, as the gauge runs it: now, and under loads to come."""

import numpy as np

from .._circuit import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    interpolate,
    locate,
    locate_soc,
    locate_temperature,
)
from .._contract import Floats
from .._utils.jit import inline, shared
from ._model import CHARGING, Cell, Model

# Of the voltage at 1 C. Under steady loads, hysteresis may pass for all the resistance.
LEAST_DROP = 0.02


@shared
def read_tables(model: Model, cell: Cell, soc: float, values: Floats) -> None:
    """Write each table's value at an SOC, with the cell's temperature and age."""
    heat = locate_temperature(model.tables, model.bounds, cell.temperature)
    charge = locate_soc(model.tables, model.bounds, soc)
    for term in range(len(values)):
        values[term] = interpolate(model.tables, heat, charge, term)
        if OCV < term < len(values) + HYSTERESIS:
            values[term] *= cell.resistance


@inline
def drop_of(values: Floats, terms: Floats) -> float:
    """Return the voltage less the OCV."""
    total = 0.0
    for term in range(OHMIC, len(values)):
        total += values[term] * terms[term]
    return total


@inline
def bent(current: float, knee: float) -> float:
    """Return ``knee · asinh(current / knee)``."""
    size = abs(current) / knee
    return np.sign(current) * knee * np.log(size + np.sqrt(1 + size**2))


@shared
def follow(model: Model, terms: Floats, step: float, current: float) -> None:
    """Move the terms on, under a steady current."""
    c = model.settings[0]
    terms[OHMIC], terms[CHARGE_TRANSFER] = current, bent(current, c.exchange_current)
    terms[CHARGING] = bent(current, c.charging_current) if current > 0 else 0.0
    for k in range(len(model.time_constants)):
        loss = -np.expm1(-step / model.time_constants[k])
        terms[FIRST_BRANCH + k] += loss * (current - terms[FIRST_BRANCH + k])
    moved = abs(current) * step / (3600 * c.capacity * c.hysteresis_span)
    terms[HYSTERESIS] += -np.expm1(-moved) * (np.sign(current) - terms[HYSTERESIS])


@inline
def copy_terms(target: Floats, source: Floats) -> None:
    """Do ``target[:] = source``, which is slow to compile."""
    for term in range(len(source)):
        target[term] = source[term]


@inline
def steady_ohms(model: Model, values: Floats) -> float:
    """Return the resistance to a small, lasting current."""
    total = LEAST_DROP * model.settings[0].level / model.settings[0].capacity
    for term in range(OHMIC, len(values) + CHARGING):
        total += values[term]
    return total


@inline
def along(table: Floats, value: float, low: float, high: float) -> float:
    """Read a table with even knots from ``low`` to ``high``."""
    below, above, weight = locate(value, (low, high), len(table))
    return table[below] + weight * (table[above] - table[below])
