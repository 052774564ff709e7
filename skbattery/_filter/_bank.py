"""Keep several hypotheses until the readings settle them.

This is the interacting multiple model filter of Blom and Bar-Shalom (1988),
doi:10.1109/9.1299. The filters differ only in what is taken to have jumped.
"""

import numpy as np

from .._circuit import soc_bounds
from .._jit import inline, shared
from ._kalman import blend, copy, forget
from ._model import Model
from ._state import (
    BEND,
    VOLTAGE_ERROR,
    FADE,
    FILLED,
    GROWTH,
    LEARNED_ERROR,
    LOST,
    MERGED,
    N_HYPOTHESES,
    N_SLOTS,
    N_STATES,
    NEW_CAPACITY,
    NEW_CIRCUIT,
    NEW_OFFSET,
    OFFSET,
    SOC,
    START_ERROR,
    STEADY,
    TRIAL,
    Memory,
)

UNIFORM_VARIANCE = 1 / 12  # of an SOC that may be anything
_MONTH = 30 * 86400.0  # s
NEGLIGIBLE = 1e-12  # a hypothesis with less weight is dropped


@inline
def open_bank(model: Model, memory: Memory) -> None:
    """Begin a run, with all the weight on the battery as it was fitted."""
    c = model.settings[0]
    for slot in range(N_SLOTS):
        memory.weights[slot] = 0.0
        for state in range(N_STATES):
            forget(memory, slot, state, 0.0, 1.0 if state >= VOLTAGE_ERROR else 0.0)
    soc = 0.5 if np.isnan(c.initial_soc) else c.initial_soc
    forget(memory, STEADY, SOC, soc, c.known_std)
    forget(memory, STEADY, OFFSET, 0.0, c.offset_std)
    forget(memory, STEADY, FADE, 0.0, c.fade_std)
    forget(memory, STEADY, GROWTH, 0.0, c.growth_std)
    memory.weights[STEADY] = 1.0
    copy(memory, MERGED, STEADY)


@inline
def lose_track(model: Model, memory: Memory, share: float, current: float) -> None:
    """Move a share of the weight to an unknown SOC, and to a full battery."""
    c = model.settings[0]
    rule = model.full_rule[0]
    # A battery that still takes charge is not full.
    is_charging = current > rule.tail_current + rule.largest_offset
    full_chance = 0.0 if is_charging else c.full_chance
    merge(memory)
    blend(memory, STEADY, LOST, memory.weights[LOST])
    blend(memory, STEADY, FILLED, memory.weights[FILLED])
    for slot in range(LOST):
        memory.weights[slot] *= 1 - share
    copy(memory, LOST, MERGED)
    forget(memory, LOST, SOC, 0.5, np.sqrt(UNIFORM_VARIANCE))
    memory.weights[LOST] = share * (1 - full_chance)
    copy(memory, FILLED, MERGED)
    forget(memory, FILLED, SOC, 1.0, c.known_std)
    memory.weights[FILLED] = share * full_chance
    for slot in range(N_HYPOTHESES):
        for state in range(VOLTAGE_ERROR, N_STATES):
            forget(memory, slot, state, 0.0, 1.0)


@shared
def merge(memory: Memory) -> None:
    """Scale the weights to a sum of 1, and put the hypotheses' mixture in MERGED."""
    weights, total = memory.weights, 0.0
    for slot in range(N_HYPOTHESES):
        total += weights[slot]
    weights[MERGED] = 0.0
    for slot in range(N_HYPOTHESES):
        weights[slot] /= total
        blend(memory, MERGED, slot, weights[slot])


@inline
def mix(model: Model, memory: Memory, seconds: float, is_fresh: bool) -> None:
    """Allow for the chance that something has jumped in some seconds.

    Each hypothesis takes in a copy of the merged state, widened by its own jump.
    """
    c, P = model.settings[0], memory.P
    turnover = seconds / (seconds + _MONTH)
    for slot in range(N_HYPOTHESES):
        memory.weights[slot] *= 1 - turnover
    for slot in range(FILLED):
        copy(memory, TRIAL, MERGED)
        if slot == NEW_OFFSET:
            odds = c.offset_odds
            P[TRIAL, OFFSET, OFFSET] += c.offset_jump**2 + (c.offset_range * c.usual_current / c.capacity) ** 2
        elif slot == NEW_CAPACITY:
            odds = c.capacity_odds
            P[TRIAL, FADE, FADE] += (c.capacity_jump * (1 + memory.x[TRIAL, FADE])) ** 2
        elif slot == NEW_CIRCUIT:
            odds = c.circuit_odds
            P[TRIAL, GROWTH, GROWTH] += c.growth_jump**2
            P[TRIAL, BEND, BEND] += c.bend_jump**2
        elif slot == LOST:
            odds = c.lost_odds
            P[TRIAL, SOC, SOC] += UNIFORM_VARIANCE
        else:
            odds = 1.0
        # Any fault may have been there before the log began.
        is_due = is_fresh and STEADY < slot < LOST
        blend(memory, slot, TRIAL, odds * (1.0 if is_due else turnover))


@inline
def constrain(model: Model, memory: Memory, slot: int) -> None:
    """Keep the states physical. Charge into a full battery is lost, and tells nothing."""
    c, x, (empty, full) = model.settings[0], memory.x, soc_bounds(model.bounds)
    x[slot, SOC] = min(max(x[slot, SOC], empty), full)
    x[slot, FADE] = min(max(x[slot, FADE], -0.8), 9.0)
    x[slot, GROWTH] = max(x[slot, GROWTH], -0.9 - c.growth_per_fade * x[slot, FADE])
