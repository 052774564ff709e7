"""Count each reading, follow the circuit's lags, and sum both over a window.

This is the work of every row. The bank moves only when a window ends.
"""

import numpy as np

from .._circuit import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    Knots,
    interpolate,
    locate_soc,
    soc_bounds,
)
from .._utils.jit import inline
from ._model import CHARGING, Model
from ._state import (
    FADE,
    MERGED,
    NOW,
    NOW_SUM,
    OFFSET,
    SOC,
    STD,
    STD_SUM,
    FilterMemory,
)

_TICKS = 2.0**30  # in a window
# Windows are short at first, when there is most to learn. This is no round number, so
# that rounding never decides when one ends.
_YOUNG_WINDOW = 0.3679  # of the time since a start


@inline
def soc_now(model: Model, memory: FilterMemory) -> float:
    """Return the merged SOC, with what the open window has counted."""
    x, (empty, full) = memory.x, soc_bounds(model.bounds)
    soc = x[MERGED, SOC] + (1 + x[MERGED, FADE]) * memory.window[0].charge
    return min(max(soc, empty), full)


@inline
def flowing(model: Model, memory: FilterMemory, current: float) -> float:
    """Return a current less the sensor's offset."""
    return current - memory.x[MERGED, OFFSET] * model.settings[0].capacity


@inline
def count(model: Model, memory: FilterMemory, step: float, current: float) -> None:
    """Add a step's charge to the window."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    jump, hours = current - history.valid_current, step / 3600
    rate = (flowing(model, memory, current) - c.overlap * jump) / c.capacity
    stored = 0.0 if history.is_full else 1.0  # a charger that holds it bears any load
    if rate > 0:
        at = locate_soc(model.acceptance, model.bounds, soc_now(model, memory))
        stored = interpolate(model.acceptance, Knots(0, 0, 0.0), at, 0)
    charge = (stored * rate - c.self_discharge / c.capacity) * hours
    window.seconds += step
    window.charge += charge
    window.exposure += stored * hours
    window.throughput += abs(charge)
    # Rows that are further apart than in training miss more of what passes between.
    sparse = 1 - c.period / step if step > c.period else 0.0
    miscount = jump * hours / c.capacity
    window.variance += (c.sampling_error + sparse / 3) * miscount**2


@inline
def is_due(model: Model, memory: FilterMemory, step: float, current: float) -> bool:
    """Say whether enough time or charge has passed to end the window.

    It counts whole ticks in single precision, so that the exported C ends every
    window on the same reading.
    """
    c, history = model.settings[0], memory.history[0]
    coulombs = np.float32(3600) * np.float32(c.capacity) * np.float32(c.window_charge)
    by_time = np.float32(step) / np.float32(c.window_seconds)
    by_charge = np.float32(abs(current)) * np.float32(step) / coulombs
    for share in (by_time, by_charge):
        history.ticks += np.floor(min(float(share), 1.0) * _TICKS)
    is_whole = history.ticks >= _TICKS
    history.ticks %= _TICKS
    return is_whole or memory.window[0].seconds > _YOUNG_WINDOW * history.age


@inline
def follow(model: Model, memory: FilterMemory, step: float, current: float) -> None:
    """Move the circuit's terms on by a step."""
    c, history, terms = model.settings[0], memory.history[0], memory.terms
    amperes = flowing(model, memory, current)
    terms[NOW, OCV], terms[NOW, OHMIC] = 1.0, amperes
    terms[NOW, CHARGE_TRANSFER] = _bent(amperes, c.exchange_current)
    terms[NOW, CHARGING] = _bent(amperes, c.charging_current) if amperes > 0 else 0.0
    for k in range(len(model.time_constants)):
        _relax(memory, FIRST_BRANCH + k, amperes, step / model.time_constants[k])
    moved = abs(amperes) * step / (3600 * c.capacity)
    _relax(memory, HYSTERESIS, np.sign(amperes), moved / c.hysteresis_span)
    share = step / (step + c.load_time)
    history.load = np.sqrt((1 - share) * history.load**2 + share * amperes**2)


@inline
def _bent(current: float, knee: float) -> float:
    size = abs(current) / knee
    return np.sign(current) * knee * np.log(size + np.sqrt(1 + size**2))  # asinh


@inline
def _relax(memory: FilterMemory, term: int, target: float, rate: float) -> None:
    kept = np.exp(-rate)
    memory.terms[NOW, term] = target + kept * (memory.terms[NOW, term] - target)
    memory.terms[STD, term] *= kept


@inline
def guess_lags(
    model: Model, memory: FilterMemory, unseen: float, current: float
) -> None:
    """After some unseen seconds, move the lags to what usually goes with a current."""
    c, terms, amperes = model.settings[0], memory.terms, flowing(model, memory, current)
    known, nearest = model.start_currents, 0
    for k in range(len(known)):
        if abs(known[k] - amperes) < abs(known[nearest] - amperes):
            nearest = k
    n_branches = len(model.time_constants)
    for k in range(n_branches + 1):
        term = FIRST_BRANCH + k if k < n_branches else HYSTERESIS
        lasts = model.time_constants[k] if k < n_branches else c.gap_time
        _relax(memory, term, model.start_means[nearest, k], unseen / lasts)
        std = model.start_stds[nearest, k] * np.sqrt(-np.expm1(-2 * unseen / lasts))
        terms[STD, term] = np.sqrt(terms[STD, term] ** 2 + std**2)
    memory.history[0].load = c.start_load * abs(amperes)


@inline
def add_voltage(
    memory: FilterMemory, weight: float, voltage: float, celsius: float, is_held: bool
) -> None:
    """Add a reading's voltage to the window, with the terms that should explain it."""
    window, terms = memory.window[0], memory.terms
    window.weight += weight
    window.voltage += weight * voltage
    window.temperature += weight * celsius
    window.load += weight * memory.history[0].load
    window.current_size += weight * abs(terms[NOW, OHMIC])
    window.held += weight * is_held
    window.past_charge += weight * window.charge
    for term in range(terms.shape[1]):
        terms[NOW_SUM, term] += weight * terms[NOW, term]
        terms[STD_SUM, term] += weight * terms[STD, term]


@inline
def drop_voltages(memory: FilterMemory) -> None:
    """Undo every :func:`add_voltage`."""
    window = memory.window[0]
    window.weight = window.voltage = window.temperature = 0.0
    window.load = window.current_size = window.past_charge = window.held = 0.0
    for term in range(memory.terms.shape[1]):
        memory.terms[NOW_SUM, term] = memory.terms[STD_SUM, term] = 0.0


@inline
def clear_window(memory: FilterMemory) -> None:
    """Begin the next window."""
    window = memory.window[0]
    window.seconds = window.charge = window.exposure = window.throughput = 0.0
    window.variance = window.lost_share = 0.0
    drop_voltages(memory)
