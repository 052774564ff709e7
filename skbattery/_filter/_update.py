"""End a window: move each hypothesis on, correct it, and weigh it by its evidence."""

import numpy as np

from .._utils.jit import inline, shared
from ._bank import (
    NORMAL,
    constrain,
    correct,
    forget,
    lose_track,
    merge,
    mix,
    weigh_rest,
)
from ._model import Model
from ._state import (
    BEND,
    DROP_ERROR,
    FADE,
    GROWTH,
    LEARNED_ERROR,
    LOST,
    MERGED,
    N_HYPOTHESES,
    N_STATES,
    OFFSET,
    SOC,
    VOLTAGE_ERROR,
    FilterMemory,
    Reading,
)
from ._voltage import measure_voltage, note_misfit, overload, resistance, search
from ._window import clear_window

_NEGLIGIBLE = 1e-12  # a hypothesis with less weight is dropped


@shared
def update(model: Model, memory: FilterMemory, reading: Reading, is_full: bool) -> None:
    """Take the window into the bank. ``reading`` is its last."""
    history, window, weights = memory.history[0], memory.window[0], memory.weights
    for slot in range(N_HYPOTHESES):
        if weights[slot] > 0:
            predict(model, memory, slot)
    if window.lost_share > 0:
        lose_track(model, memory, window.lost_share, reading.current)
    is_first = history.is_lost > 0 and window.weight > 0
    if is_first:
        merge(memory)
    elif window.weight > 0:
        note_misfit(model, memory)

    # The weights pass through logarithms, so that they cannot all underflow.
    best = -np.inf
    for slot in range(N_HYPOTHESES):
        evidence = -np.inf
        if weights[slot] > _NEGLIGIBLE:
            evidence = np.log(weights[slot])
            if window.weight > 0:
                evidence += _measure(model, memory, slot, reading, is_first)
            if is_full:
                evidence += _measure_full(model, memory, slot)
            constrain(model, memory, slot)
        weights[slot], best = evidence, max(best, evidence)
    for slot in range(N_HYPOTHESES):
        weights[slot] = np.exp(weights[slot] - best)
    merge(memory)
    mix(model, memory, window.seconds, is_first and history.is_new > 0)
    if is_first:
        weigh_rest(model, memory, reading.current)

    history.is_full = is_full
    if is_first or is_full:
        history.is_lost = history.is_new = 0.0
    memory.ended[0] = window
    clear_window(memory)


@inline
def _measure(
    model: Model, memory: FilterMemory, slot: int, reading: Reading, is_first: bool
) -> float:
    """Correct a hypothesis by the voltage and a regressor, and return its evidence."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    share, freedom = 1.0, NORMAL  # the first voltage has no count to yield to
    if not is_first:
        # How much of one independent reading the window is worth.
        share = window.throughput / c.error_span
        share += window.seconds / min(c.window_seconds, history.age)
        share = min(share, 1.0) * min(window.weight / window.seconds, 1.0)
        freedom = c.tail_freedom
    if is_first and slot == LOST:
        evidence = search(model, memory)
    else:
        evidence = measure_voltage(model, memory, slot, share, freedom)
    if not np.isnan(reading.learned_soc):
        evidence += _measure_learned(model, memory, slot, reading, share)
    return evidence if is_first else c.evidence_share * evidence


@inline
def _measure_learned(
    model: Model, memory: FilterMemory, slot: int, reading: Reading, share: float
) -> float:
    c, x, H = model.settings[0], memory.x, memory.H
    # A regressor knows only the ages and the loads of its examples.
    beyond = overload(model, memory.history[0].load, reading.temperature)
    std = c.learned_scale * reading.learned_std + c.learned_overload * beyond
    std += max(abs(x[MERGED, FADE]) - c.learned_fade, 0.0)
    std += c.learned_growth * max(x[MERGED, GROWTH], 0.0)
    for state in range(N_STATES):
        H[state] = 0.0
    H[SOC], H[OFFSET], H[LEARNED_ERROR] = 1.0, reading.learned_slope * c.capacity, std
    expected = x[slot, SOC] + H[OFFSET] * x[slot, OFFSET] + std * x[slot, LEARNED_ERROR]
    innovation = reading.learned_soc - expected
    return correct(memory, slot, innovation, std**2 / share, c.tail_freedom)


@inline
def _measure_full(model: Model, memory: FilterMemory, slot: int) -> float:
    """Hold a hypothesis at full. Its miss on arriving tells of the other states."""
    c, x, evidence = model.settings[0], memory.x, 0.0
    if not memory.history[0].is_full:
        for state in range(N_STATES):
            memory.H[state] = state == SOC
        miss, std = c.arrival_soc - x[slot, SOC], _full_std(model, c.arrival_soc)
        evidence = correct(memory, slot, miss, std**2, NORMAL)
    soc = min(max(x[slot, SOC], c.arrival_soc), c.full_soc)
    forget(memory, slot, SOC, soc, _full_std(model, soc))
    return evidence


@inline
def _full_std(model: Model, soc: float) -> float:
    """The more of a charge is still to come, the less its end is known."""
    c = model.settings[0]
    return c.known_std + abs(c.full_soc - soc) / 2


@inline
def predict(model: Model, memory: FilterMemory, slot: int) -> None:
    """Apply x = f(x) and P = F P F' + Q."""
    c, x, P, window = model.settings[0], memory.x, memory.P, memory.window[0]
    gain, seconds, passed = 1 + x[slot, FADE], window.seconds, window.throughput
    charge = window.charge - (x[slot, OFFSET] - x[MERGED, OFFSET]) * window.exposure
    x[slot, SOC] += gain * charge
    per_offset = -gain * window.exposure
    for i in range(N_STATES):
        P[slot, SOC, i] += per_offset * P[slot, OFFSET, i] + charge * P[slot, FADE, i]
    for i in range(N_STATES):
        P[slot, i, SOC] += per_offset * P[slot, i, OFFSET] + charge * P[slot, i, FADE]

    P[slot, SOC, SOC] += c.count_wear**2 * passed + window.variance
    P[slot, FADE, FADE] += c.fade_wear**2 * passed
    P[slot, GROWTH, GROWTH] += c.growth_wear**2 * passed
    aged = max(resistance(model, memory, MERGED) - 1, 0.0)
    P[slot, BEND, BEND] += (c.bend_wear * aged * c.rise / c.level) ** 2 * passed
    _decay(memory, slot, VOLTAGE_ERROR, passed / c.error_span + seconds / c.error_time)
    _decay(memory, slot, DROP_ERROR, passed / c.drop_span + seconds / c.error_time)
    # A regressor's error lasts no longer than the history behind it.
    lasts = min(c.learned_time, memory.history[0].age)
    _decay(memory, slot, LEARNED_ERROR, seconds / lasts)


@inline
def _decay(memory: FilterMemory, slot: int, state: int, rate: float) -> None:
    """Let an error of unit variance forget its value, by ``rate`` time constants."""
    kept = 1 / (1 + rate)
    memory.x[slot, state] *= kept
    for i in range(N_STATES):
        memory.P[slot, state, i] *= kept
        memory.P[slot, i, state] *= kept
    memory.P[slot, state, state] += 1 - kept**2
