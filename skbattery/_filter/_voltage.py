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
from .._jit import inline, shared
from ._kalman import blend, copy, correct, forget
from ._model import AT_REST, CHARGING, PER_CHARGING, PER_CURRENT, PER_LOAD, Model
from ._state import (
    BEND,
    VOLTAGE_ERROR,
    DOUBT_SUM,
    DROP_ERROR,
    FADE,
    GROWTH,
    LEARNED_ERROR,
    LOST,
    MERGED,
    N_STATES,
    NEW_CIRCUIT,
    NOW,
    NOW_SUM,
    OFFSET,
    SOC,
    START_ERROR,
    TRIAL,
    Memory,
)

NORMAL = 100.0  # degrees of freedom at which Student's t is all but normal
_SEARCH_POINTS = 201
_LEAST_SECANT = 0.01  # in SOC; about the spacing of the tables' knots
_OVERLOAD_DEGREES = 30.0  # K; resistance about doubles over this


@inline
def resistance(model: Model, memory: Memory, slot: int) -> float:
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
    model: Model, memory: Memory, slot: int, row: int, heat: Knots, soc: float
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
def voltage_now(model: Model, memory: Memory, soc: float, temperature: float) -> float:
    """Return the voltage that the merged state expects of the last reading."""
    heat = locate_temperature(model.tables, model.bounds, temperature)
    return _circuit(model, memory, MERGED, NOW, heat, soc)


@shared
def _compare(
    model: Model, memory: Memory, slot: int, soc: float, reach: float
) -> tuple[float, float]:
    """Return the window's innovation at an SOC, and its variance R; and fill in H.

    The slope against SOC is a secant over ± ``reach``. On a flat curve, a tangent
    would let one small bump make the filter sure of itself.
    """
    c, x, H, window = model.settings[0], memory.x, memory.H, memory.window[0]
    tables, terms, weight = model.tables, memory.terms, window.weight
    temperature, load = window.temperature / weight, window.load / weight
    empty, full = soc_bounds(model.bounds)
    inside = min(max(soc, empty), full)
    low, high = max(inside - reach, empty), min(inside + reach, full)
    heat = locate_temperature(tables, model.bounds, temperature)
    rise = _circuit(model, memory, slot, NOW_SUM, heat, high)
    rise -= _circuit(model, memory, slot, NOW_SUM, heat, low)
    expected = _circuit(model, memory, slot, NOW_SUM, heat, inside)

    charge, drop, ohms, unsettled = locate_soc(tables, model.bounds, inside), 0.0, 0.0, 0.0
    for term in range(OHMIC, tables.shape[2]):
        value = interpolate(tables, heat, charge, term)
        unsettled += value * terms[DOUBT_SUM, term] / weight
        if term < tables.shape[2] + HYSTERESIS:
            drop += value * terms[NOW_SUM, term] / weight
        if term < tables.shape[2] + CHARGING:
            ohms += value

    noise = model.noise
    heat = locate_temperature(noise, model.bounds, temperature)
    charge = locate_soc(noise, model.bounds, inside)
    at_rest = interpolate(noise, heat, charge, AT_REST)
    typical = at_rest + (
        interpolate(noise, heat, charge, PER_LOAD) * window.load
        + interpolate(noise, heat, charge, PER_CURRENT) * window.current_size
        + interpolate(noise, heat, charge, PER_CHARGING) * terms[NOW_SUM, CHARGING]
    ) / weight
    beyond = max(c.lowest_soc - inside, inside - c.highest_soc, 0.0)
    least = c.level * (c.least_error + c.extrapolation * beyond)
    typical = typical / c.voltage_trust + least
    typical += c.overload_std * overload(model, load, temperature) * ohms * load

    typical += c.held_error * c.level * window.held / weight
    memory.PH[0] = typical
    typical += c.aged_error * c.rise * max(resistance(model, memory, 6) - 1 - c.aged_least, 0.0)
    H[SOC] = max(rise / (high - low), 0.0)
    H[OFFSET] = -resistance(model, memory, slot) * ohms * c.capacity * c.offset_ohms
    H[FADE], H[GROWTH], H[BEND] = c.growth_per_fade * drop, drop, _bend(model, inside)
    H[VOLTAGE_ERROR], H[DROP_ERROR] = c.lasting_share * typical, c.drop_std * drop
    H[START_ERROR], H[LEARNED_ERROR] = c.start_share * unsettled, 0.0
    expected += H[OFFSET] * (x[slot, OFFSET] - x[MERGED, OFFSET])
    for state in range(VOLTAGE_ERROR, N_STATES):
        expected += H[state] * x[slot, state]
    return window.voltage / weight - expected, typical**2 + (c.shift_std * H[SOC]) ** 2


@inline
def measure_voltage(
    model: Model, memory: Memory, slot: int, share: float, freedom: float
) -> float:
    """Correct a hypothesis by the window's mean voltage; return the log likelihood.

    The window is worth ``share`` of one independent reading.
    """
    c, x, window = model.settings[0], memory.x, memory.window[0]
    since = window.charge - window.past_charge / window.weight
    soc = x[slot, SOC] - (1 + x[slot, FADE]) * since
    reach = max(np.sqrt(memory.P[slot, SOC, SOC]), _LEAST_SECANT)
    innovation, R = _compare(model, memory, slot, soc, reach)
    if c.one_sided > 0:
        empty, full = soc_bounds(model.bounds)
        heat = locate_temperature(model.tables, model.bounds, window.temperature / window.weight)
        far = min(max(soc + np.sign(innovation) * c.one_sided * reach, empty), full)
        if abs(far - soc) > reach:
            gap = _circuit(model, memory, slot, NOW_SUM, heat, far) - _circuit(model, memory, slot, NOW_SUM, heat, soc)
            if abs(innovation) > 3 * np.sqrt(R + (memory.H[SOC] * reach) ** 2):
                memory.H[SOC] = max(memory.H[SOC], min(gap / (far - soc), innovation / (far - soc)))
    return correct(memory, slot, innovation, R / share, freedom)


@inline
def note_misfit(model, memory):
    c, x, window, history = model.settings[0], memory.x, memory.window[0], memory.history[0]
    soc = x[MERGED, SOC] + (1 + x[MERGED, FADE]) * window.past_charge / window.weight
    innovation, R = _compare(model, memory, MERGED, soc, 0.01)
    innovation += memory.H[VOLTAGE_ERROR] * x[MERGED, VOLTAGE_ERROR] + c.misfit_drop * memory.H[DROP_ERROR] * x[MERGED, DROP_ERROR]
    innovation += c.misfit_params * memory.H[BEND] * x[MERGED, BEND]
    size = memory.PH[0] ** 2 + (c.shift_std * memory.H[SOC]) ** 2
    rate = (window.throughput + window.seconds * c.window_charge / c.window_seconds) / c.misfit_span
    history.misfit += rate / (1 + rate) * (min(innovation**2 / size, 9 * max(history.misfit, 1.0)) - history.misfit)


@inline
def search(model: Model, memory: Memory) -> float:
    """Do as :func:`measure_voltage` for an SOC that may be anything, on a grid."""
    empty, full = soc_bounds(model.bounds)
    spacing, best = (full - empty) / (_SEARCH_POINTS - 1), -np.inf
    prior, memory.weights[LOST] = memory.weights[LOST], 0.0
    for point in range(_SEARCH_POINTS):
        copy(memory, TRIAL, MERGED)
        forget(memory, TRIAL, SOC, empty + point * spacing, spacing)
        innovation, R = _compare(model, memory, TRIAL, memory.x[TRIAL, SOC], _LEAST_SECANT)
        evidence = correct(memory, TRIAL, innovation, R, NORMAL)
        # Weights are relative to the best so far, so that they cannot all underflow.
        memory.weights[LOST] *= np.exp(min(best - evidence, 0.0))
        best = max(best, evidence)
        blend(memory, LOST, TRIAL, np.exp(evidence - best))
    total, memory.weights[LOST] = memory.weights[LOST], prior
    return best + np.log(total / _SEARCH_POINTS)
