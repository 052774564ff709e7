"""Keep several hypotheses, each in a Kalman filter, until the readings settle them.

This is the interacting multiple model filter of Blom and Bar-Shalom (1988),
doi:10.1109/9.1299. The filters differ only in what is taken to have jumped.
"""

import numpy as np

from .._circuit import FIRST_BRANCH, soc_bounds
from .._utils.jit import inline, shared
from ._model import Model
from ._state import (
    BEND,
    FADE,
    FILLED,
    GROWTH,
    LOST,
    MERGED,
    N_HYPOTHESES,
    N_SLOTS,
    N_STATES,
    NEW_CAPACITY,
    NEW_CIRCUIT,
    NEW_OFFSET,
    NOW,
    OFFSET,
    SOC,
    START_ERROR,
    STD,
    STEADY,
    TRIAL,
    VOLTAGE_ERROR,
    FilterMemory,
)

NORMAL = 100.0  # degrees of freedom at which Student's t is all but normal

UNIFORM_VARIANCE = 1 / 12  # of an SOC that may be anything
_SETTLED = 0.99  # a hypothesis with this weight has won
_MONTH = 30 * 86400.0  # s


@shared
def correct(
    memory: FilterMemory, slot: int, innovation: float, R: float, freedom: float
) -> float:
    """Apply a measurement with the slopes ``memory.H``, and return its log likelihood.

    The noise is Student's t with ``freedom`` degrees, so an outlier counts for little.
    """
    x, P, H, PH, S = memory.x, memory.P, memory.H, memory.PH, R
    for i in range(N_STATES):
        total = 0.0
        for j in range(N_STATES):
            total += P[slot, i, j] * H[j]
        PH[i] = total
        S += total * H[i]
    square = innovation**2 / S
    precision = min((freedom + 1) / (freedom + square), 1.0) / S
    for i in range(N_STATES):
        x[slot, i] += PH[i] * precision * innovation
        for j in range(N_STATES):
            P[slot, i, j] -= PH[i] * PH[j] * precision
    return -((freedom + 1) * np.log1p(square / freedom) + np.log(S)) / 2


@shared
def blend(memory: FilterMemory, slot: int, other: int, weight: float) -> None:
    """Add another slot with some weight, keeping the mixture's mean and covariance."""
    if weight <= 0:
        return
    x, P, apart = memory.x, memory.P, memory.PH
    memory.weights[slot] += weight
    share = weight / memory.weights[slot]
    rest = 1 - share
    for i in range(N_STATES):
        apart[i] = x[other, i] - x[slot, i]
        x[slot, i] = rest * x[slot, i] + share * x[other, i]
    for i in range(N_STATES):
        for j in range(N_STATES):
            own = P[slot, i, j] + share * (apart[i] * apart[j])
            P[slot, i, j] = rest * own + share * P[other, i, j]


@inline
def copy(memory: FilterMemory, slot: int, other: int) -> None:
    """Fill a slot from another, with a weight of 1."""
    memory.weights[slot] = 0.0
    blend(memory, slot, other, 1.0)


@inline
def forget(
    memory: FilterMemory, slot: int, state: int, value: float, std: float
) -> None:
    """Give a state a new value, which has no bearing on the others."""
    for i in range(N_STATES):
        memory.P[slot, state, i] = memory.P[slot, i, state] = 0.0
    memory.x[slot, state], memory.P[slot, state, state] = value, std**2


@inline
def open_bank(model: Model, memory: FilterMemory) -> None:
    """Begin a run, with all the weight on the battery as it was fitted."""
    c = model.settings[0]
    for slot in range(N_SLOTS):
        memory.weights[slot] = 0.0
        for state in range(N_STATES):
            forget(memory, slot, state, 0.0, 0.0)
    soc = 0.5 if np.isnan(c.initial_soc) else c.initial_soc
    forget(memory, STEADY, SOC, soc, c.known_std)
    forget(memory, STEADY, OFFSET, 0.0, c.offset_std)
    forget(memory, STEADY, FADE, 0.0, c.fade_std)
    forget(memory, STEADY, GROWTH, 0.0, c.growth_std)
    memory.weights[STEADY] = 1.0
    merge(memory)


@inline
def lose_track(
    model: Model, memory: FilterMemory, share: float, current: float
) -> None:
    """Move a share of the weight to an unknown SOC, and to a full battery."""
    c, rule, weights = model.settings[0], model.full_rule[0], memory.weights
    is_charging = current > rule.tail_current + rule.largest_offset
    full_chance = 0.0 if is_charging else c.full_chance
    merge(memory)
    for slot in range(LOST, N_HYPOTHESES):
        blend(memory, STEADY, slot, weights[slot])
        copy(memory, slot, MERGED)
    for slot in range(N_HYPOTHESES):
        weights[slot] *= 1 - share
        for state in range(VOLTAGE_ERROR, N_STATES):
            forget(memory, slot, state, 0.0, 1.0)
    forget(memory, LOST, SOC, 0.5, np.sqrt(UNIFORM_VARIANCE))
    forget(memory, FILLED, SOC, 1.0, c.known_std)
    # No discharge has led up to a full battery, so its lags are not the usual ones.
    lags, stds = 0.0, 1e-30
    for term in range(FIRST_BRANCH, FIRST_BRANCH + len(model.time_constants)):
        lags += min(memory.terms[NOW, term], 0.0)
        stds += memory.terms[STD, term]
    forget(memory, FILLED, START_ERROR, -lags / stds, 0.5)
    weights[LOST], weights[FILLED] = share * (1 - full_chance), share * full_chance


@shared
def merge(memory: FilterMemory) -> None:
    """Scale the weights to a sum of 1, and put the hypotheses' mixture in MERGED."""
    weights, total = memory.weights, 0.0
    for slot in range(N_HYPOTHESES):
        total += weights[slot]
    weights[MERGED] = 0.0
    for slot in range(N_HYPOTHESES):
        weights[slot] /= total
        blend(memory, MERGED, slot, weights[slot])


@inline
def mix(model: Model, memory: FilterMemory, seconds: float, opens: bool) -> None:
    """Allow for a jump in some seconds; or if this ``opens`` a run, before it began.

    Each hypothesis takes in a copy of the merged state, widened by its own jump.
    """
    c, P, turnover = model.settings[0], memory.P, seconds / (seconds + _MONTH)
    if memory.weights[LOST] > _SETTLED:  # free the slot for the next loss
        blend(memory, STEADY, LOST, memory.weights[LOST])
        memory.weights[LOST] = 0.0
    for slot in range(N_HYPOTHESES):
        memory.weights[slot] *= 1 - turnover
    for slot in range(FILLED):
        copy(memory, TRIAL, MERGED)
        chance, gain = 1.0 if opens else turnover, 1 + memory.x[TRIAL, FADE]
        if slot == STEADY:
            chance = turnover
        elif slot == NEW_OFFSET:
            chance *= c.offset_odds
            P[TRIAL, OFFSET, OFFSET] += c.offset_jump**2
        elif slot == NEW_CAPACITY:
            chance *= c.capacity_odds
            jump = c.capacity_jump if opens else c.pack_jump
            P[TRIAL, FADE, FADE] += (jump * gain) ** 2
        elif slot == NEW_CIRCUIT:
            chance *= c.circuit_odds
            P[TRIAL, GROWTH, GROWTH] += c.growth_jump**2
            P[TRIAL, BEND, BEND] += c.bend_jump**2
        else:  # the longer a count has stood, the more it is trusted
            chance = c.lost_odds * seconds / (seconds + memory.history[0].age)
            P[TRIAL, SOC, SOC] += UNIFORM_VARIANCE
        blend(memory, slot, TRIAL, chance)


@inline
def weigh_rest(model: Model, memory: FilterMemory, current: float) -> None:
    """Allow that the battery rests at a start, so that its current is all offset.

    A reading of zero speaks for a sound sensor. A small one may be a load.
    """
    c, weights = model.settings[0], memory.weights
    usual = c.usual_current / c.capacity
    for state in range(N_STATES):
        memory.H[state] = state == OFFSET
    for slot in range(N_HYPOTHESES):
        copy(memory, TRIAL, slot)
        miss = current / c.capacity - memory.x[slot, OFFSET]
        # A load's density near zero is about 1 / usual, on the scale of this one.
        density = np.exp(correct(memory, TRIAL, miss, c.rest_std**2, NORMAL))
        blend(memory, slot, TRIAL, weights[slot] * c.rest_odds * usual**2 * density)
    merge(memory)


@inline
def constrain(model: Model, memory: FilterMemory, slot: int) -> None:
    """Keep the states physical. Charge past full is lost, and tells of nothing else."""
    c, x, (empty, full) = model.settings[0], memory.x, soc_bounds(model.bounds)
    x[slot, SOC] = min(max(x[slot, SOC], empty), full)
    # The capacity stays within 0.1 to 5 times the fitted, and the resistance above 0.1.
    x[slot, FADE] = min(max(x[slot, FADE], -0.8), 9.0)
    x[slot, GROWTH] = max(x[slot, GROWTH], -0.9 - c.growth_per_fade * x[slot, FADE])
