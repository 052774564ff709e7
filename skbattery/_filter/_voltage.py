"""The voltage as a measurement: what a state should show, and how far it may be off."""

import numpy as np

from .._circuit import (
    HYSTERESIS,
    OCV,
    OHMIC,
    Knots,
    interpolate,
    locate_soc,
    locate_temperature,
    soc_bounds,
    temperature_bounds,
)
from .._utils.jit import inline, shared
from ._bank import NORMAL, blend, copy, correct, forget
from ._model import AT_REST, CHARGING, PER_CHARGING, PER_CURRENT, PER_LOAD, Model
from ._state import (
    BEND,
    DROP_ERROR,
    FADE,
    GROWTH,
    LEARNED_ERROR,
    LOST,
    MERGED,
    N_STATES,
    NOW,
    NOW_SUM,
    OFFSET,
    SOC,
    START_ERROR,
    STD_SUM,
    TRIAL,
    VOLTAGE_ERROR,
    FilterMemory,
)

_SEARCH_POINTS = 201
_LEAST_SECANT = 0.01  # in SOC; about the spacing of the tables' knots
_OVERLOAD_DEGREES = 30.0  # K; resistance about doubles over this
_OUTLIER = 3.0  # standard deviations


@inline
def resistance(model: Model, memory: FilterMemory, slot: int) -> float:
    """Return the resistance, relative to the fitted one."""
    x = memory.x
    return 1 + x[slot, GROWTH] + model.settings[0].growth_per_fade * x[slot, FADE]


@inline
def overload(model: Model, load: float, temperature: float) -> float:
    """Return how far the conditions are beyond those of training, from 0 to 1."""
    coldest, hottest = temperature_bounds(model.bounds)
    degrees = max(coldest - temperature, temperature - hottest, 0.0)
    beyond = max(load / model.settings[0].highest_load - 1, 0.0)
    return min(beyond + degrees / _OVERLOAD_DEGREES, 1.0)


@inline
def _bend(model: Model, soc: float) -> float:
    return model.settings[0].level * 27 / 4 * soc**2 * (1 - soc)  # the level, at 2/3


@inline
def _circuit(
    model: Model, memory: FilterMemory, slot: int, row: int, heat: Knots, soc: float
) -> float:
    """Return the circuit's voltage for a row of terms, which may be sums."""
    tables, terms = model.tables, memory.terms
    charge, drop = locate_soc(tables, model.bounds, soc), 0.0
    for term in range(OHMIC, tables.shape[2] - 1):
        drop += interpolate(tables, heat, charge, term) * terms[row, term]
    side = interpolate(tables, heat, charge, HYSTERESIS) * terms[row, HYSTERESIS]
    loaded = (resistance(model, memory, slot) * drop + side) / terms[row, OCV]
    curve = interpolate(tables, heat, charge, OCV)
    return curve + _bend(model, soc) * memory.x[slot, BEND] + loaded


@inline
def voltage_now(
    model: Model, memory: FilterMemory, soc: float, temperature: float
) -> float:
    """Return the voltage that the merged state expects of the last reading."""
    heat = locate_temperature(model.tables, model.bounds, temperature)
    return _circuit(model, memory, MERGED, NOW, heat, soc)


@shared
def _mean_voltage(model: Model, memory: FilterMemory, slot: int, soc: float) -> float:
    window = memory.window[0]
    celsius = window.temperature / window.weight
    heat = locate_temperature(model.tables, model.bounds, celsius)
    return _circuit(model, memory, slot, NOW_SUM, heat, soc)


@inline
def _secant(
    model: Model, memory: FilterMemory, slot: int, low: float, high: float
) -> float:
    """Return the voltage's slope between two SOCs.

    On a flat curve, a tangent would let one small bump make the filter sure of itself.
    """
    empty, full = soc_bounds(model.bounds)
    low, high = max(low, empty), min(high, full)
    rise = _mean_voltage(model, memory, slot, high)
    rise -= _mean_voltage(model, memory, slot, low)
    return max(rise, 0.0) / max(high - low, _LEAST_SECANT)


@inline
def _typical_error(model: Model, memory: FilterMemory, soc: float) -> float:
    """Return the standard deviation of the circuit's error, under a known load."""
    c, noise, window = model.settings[0], model.noise, memory.window[0]
    heat = locate_temperature(noise, model.bounds, window.temperature / window.weight)
    at = locate_soc(noise, model.bounds, soc)
    measured = (
        interpolate(noise, heat, at, AT_REST) * window.weight
        + interpolate(noise, heat, at, PER_LOAD) * window.load
        + interpolate(noise, heat, at, PER_CURRENT) * window.current_size
        + interpolate(noise, heat, at, PER_CHARGING) * memory.terms[NOW_SUM, CHARGING]
    ) / window.weight
    beyond = max(c.lowest_soc - soc, soc - c.highest_soc, 0.0)
    held = window.held / window.weight
    unseen = c.least_error + c.extrapolation * beyond + c.charger_error * held
    return measured / c.voltage_trust + unseen * c.level


@shared
def _compare(
    model: Model, memory: FilterMemory, slot: int, soc: float, half_width: float
) -> tuple[float, float]:
    """Return the window's innovation at an SOC, and its variance R; and fill in H."""
    c, x, H, window = model.settings[0], memory.x, memory.H, memory.window[0]
    tables, terms, weight = model.tables, memory.terms, window.weight
    celsius, load = window.temperature / weight, window.load / weight
    heat = locate_temperature(tables, model.bounds, celsius)
    charge = locate_soc(tables, model.bounds, soc)
    drop = ohms = unsettled = 0.0
    for term in range(OHMIC, tables.shape[2]):
        value = interpolate(tables, heat, charge, term)
        unsettled += value * terms[STD_SUM, term] / weight
        if term < tables.shape[2] + HYSTERESIS:
            drop += value * terms[NOW_SUM, term] / weight
        if term < tables.shape[2] + CHARGING:
            ohms += value
    untried = c.load_std + c.overload_std * overload(model, load, celsius)
    typical = _typical_error(model, memory, soc) + untried * ohms * load

    H[SOC] = _secant(model, memory, slot, soc - half_width, soc + half_width)
    H[OFFSET] = -resistance(model, memory, slot) * ohms * c.capacity
    H[FADE], H[GROWTH], H[BEND] = c.growth_per_fade * drop, drop, _bend(model, soc)
    H[VOLTAGE_ERROR] = c.lasting_share * typical
    H[DROP_ERROR] = (c.drop_std + untried) * drop
    H[START_ERROR], H[LEARNED_ERROR] = unsettled, 0.0
    expected = _mean_voltage(model, memory, slot, soc)
    expected += H[OFFSET] * (x[slot, OFFSET] - x[MERGED, OFFSET])
    for state in range(VOLTAGE_ERROR, N_STATES):
        expected += H[state] * x[slot, state]
    return window.voltage / weight - expected, typical**2 + (c.shift_std * H[SOC]) ** 2


@inline
def _mean_soc(model: Model, memory: FilterMemory, slot: int, counted: float) -> float:
    """Return the window's mean SOC, of a slot that has taken in some of its charge."""
    window, (empty, full) = memory.window[0], soc_bounds(model.bounds)
    charge = window.past_charge / window.weight - counted
    soc = memory.x[slot, SOC] + (1 + memory.x[slot, FADE]) * charge
    return min(max(soc, empty), full)


@inline
def measure_voltage(
    model: Model, memory: FilterMemory, slot: int, share: float, freedom: float
) -> float:
    """Correct a hypothesis by the window's mean voltage; return the log likelihood.

    The window is worth ``share`` of one independent reading.
    """
    soc, H = _mean_soc(model, memory, slot, memory.window[0].charge), memory.H
    half_width = max(np.sqrt(memory.P[slot, SOC, SOC]), _LEAST_SECANT)
    innovation, R = _compare(model, memory, slot, soc, half_width)
    # An outlier may be the knee of the curve, met sooner than was thought.
    if innovation**2 > _OUTLIER**2 * (R + (H[SOC] * half_width) ** 2):
        far = soc + np.sign(innovation) * model.settings[0].far_sigmas * half_width
        H[SOC] = max(H[SOC], _secant(model, memory, slot, min(soc, far), max(soc, far)))
    return correct(memory, slot, innovation, R / share, freedom)


@inline
def note_misfit(model: Model, memory: FilterMemory) -> None:
    """Average the square of the fitted circuit's error, in units of the expected."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    soc = _mean_soc(model, memory, MERGED, 0.0)
    error, R = _compare(model, memory, MERGED, soc, _LEAST_SECANT)
    for state in range(BEND, START_ERROR):
        error += memory.H[state] * memory.x[MERGED, state]
    square = min(error**2 / R, _OUTLIER**2 * max(history.misfit, 1.0))
    passed = window.throughput + window.seconds * c.window_charge / c.window_seconds
    history.misfit += (square - history.misfit) * passed / (passed + c.drop_span)


@inline
def search(model: Model, memory: FilterMemory) -> float:
    """Do as :func:`measure_voltage` for an SOC that may be anything, on a grid."""
    empty, full = soc_bounds(model.bounds)
    spacing, best = (full - empty) / (_SEARCH_POINTS - 1), -np.inf
    prior, memory.weights[LOST] = memory.weights[LOST], 0.0
    for point in range(_SEARCH_POINTS):
        soc = empty + point * spacing
        copy(memory, TRIAL, MERGED)
        forget(memory, TRIAL, SOC, soc, spacing)
        innovation, R = _compare(model, memory, TRIAL, soc, _LEAST_SECANT)
        evidence = correct(memory, TRIAL, innovation, R, NORMAL)
        # Weights are relative to the best so far, so that they cannot all underflow.
        memory.weights[LOST] *= np.exp(min(best - evidence, 0.0))
        best = max(best, evidence)
        blend(memory, LOST, TRIAL, np.exp(evidence - best))
    total, memory.weights[LOST] = memory.weights[LOST], prior
    return best + np.log(total / _SEARCH_POINTS)
