"""End a window: move each hypothesis on, correct it, and weigh it by its evidence."""

import numpy as np

from .._jit import inline, shared
from ._bank import NEGLIGIBLE, constrain, lose_track, merge, mix
from ._kalman import NORMAL, correct, forget
from ._model import Model
from ._prediction import predict
from ._readings import Reading
from ._state import (
    FADE,
    LEARNED_ERROR,
    LOST,
    N_HYPOTHESES,
    N_STATES,
    OFFSET,
    SOC,
    Memory,
)
from ._voltage import note_misfit, measure_voltage, overload, resistance, search
from ._window import clear_window


@shared
def update(model: Model, memory: Memory, reading: Reading, is_full: bool) -> None:
    """Take the window into the bank. ``reading`` is its last."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    weights = memory.weights
    for slot in range(N_HYPOTHESES):
        if weights[slot] > 0:
            predict(model, memory, slot)
    if window.lost_share > 0:
        lose_track(model, memory, window.lost_share, reading.current)
    is_first = history.is_lost > 0 and window.weight > 0
    if is_first:
        merge(memory)

    if window.weight > 0 and not is_first:
        note_misfit(model, memory)

    # The weights become logarithms, which cannot all underflow.
    best = -np.inf
    for slot in range(N_HYPOTHESES):
        if weights[slot] > NEGLIGIBLE:
            evidence = _measure(model, memory, slot, reading, is_first)
            if is_full:
                evidence += _measure_full(model, memory, slot)
            constrain(model, memory, slot)
            weights[slot] = np.log(weights[slot]) + evidence
        else:
            weights[slot] = -np.inf
        best = max(best, weights[slot])
    for slot in range(N_HYPOTHESES):
        weights[slot] = np.exp(weights[slot] - best)
    merge(memory)
    mix(model, memory, window.seconds, is_first and history.is_new > 0)

    history.is_full = is_full
    if is_first or is_full:
        history.is_lost = history.is_new = 0.0
    memory.ended[0] = window
    clear_window(memory)


@inline
def _measure(
    model: Model, memory: Memory, slot: int, reading: Reading, is_first: bool
) -> float:
    """Correct a hypothesis by the voltage and a regressor, and return its evidence."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    # The share of one independent reading that the window is worth.
    share = window.throughput / c.error_span + window.seconds / min(c.window_seconds, history.age)
    share, evidence = 1.0 if is_first else min(share, 1.0), 0.0
    if is_first and slot == LOST:
        evidence += search(model, memory)
    elif window.weight > 0:
        freedom = NORMAL if is_first else c.tail_freedom
        heard = 1.0 if is_first else min(window.weight / window.seconds, 1.0)
        evidence += measure_voltage(model, memory, slot, share * heard, freedom)
    if window.weight > 0 and not np.isnan(reading.learned_soc):
        evidence += c.learned_evidence * _measure_learned(model, memory, slot, reading, share)
    return evidence if is_first else c.evidence_share * evidence


@inline
def _measure_learned(
    model: Model, memory: Memory, slot: int, reading: Reading, share: float
) -> float:
    c, x, H = model.settings[0], memory.x, memory.H
    # A regressor knows only the cells and the loads of its examples.
    std = c.learned_scale * reading.learned_std + c.learned_ageing * max(abs(x[6, FADE]) - 0.02, 0.0)
    for state in range(N_STATES):
        H[state] = 0.0
    H[SOC], H[OFFSET], H[LEARNED_ERROR] = 1.0, reading.learned_slope * c.capacity, std
    expected = x[slot, SOC] + H[OFFSET] * x[slot, OFFSET] + std * x[slot, LEARNED_ERROR]
    R = (c.learned_white * std) ** 2 / share
    return correct(memory, slot, reading.learned_soc - expected, R, c.tail_freedom)


@inline
def _measure_full(model: Model, memory: Memory, slot: int) -> float:
    """Set a hypothesis to full. Its miss on arriving there tells of the other states."""
    c, evidence = model.settings[0], 0.0
    if not memory.history[0].is_full:
        for state in range(N_STATES):
            memory.H[state] = state == SOC
        miss = 1.0 - memory.x[slot, SOC]
        evidence = correct(memory, slot, miss, c.known_std**2, NORMAL)
    forget(memory, slot, SOC, 1.0, c.known_std)
    return evidence
