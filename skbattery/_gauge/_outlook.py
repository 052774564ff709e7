"""Say what load is to come, from the blocks of a recent or a given one."""

import numpy as np

from .._circuit import FIRST_BRANCH, HYSTERESIS, OCV, OHMIC
from .._utils.jit import inline
from ._model import N_BLOCKS, OPEN, PENDING, GaugeMemory, Model, Question
from ._period import find_period, periodic_power_share

_FEWEST_BLOCKS = 2  # of a new load; fewer are a burst


@inline
def block_slot(load: GaugeMemory, k: int) -> int:
    """Return the slot of the k-th newest block, of ``n_blocks + 1``."""
    return (int(load.history[0].newest) - k + 1) % N_BLOCKS if k else PENDING


@inline
def is_drawn(load: GaugeMemory) -> bool:
    """Say whether a load takes any charge."""
    charge = 0.0
    for k in range(int(load.history[0].n_blocks) + 1):
        charge += load.blocks[block_slot(load, k)].charge
    return charge > 0


@inline
def _blocks_since_change(model: Model, load: GaugeMemory) -> int:
    """Count the whole blocks since the load moved to a new level, or else all."""
    c, n_blocks = model.settings[0], int(load.history[0].n_blocks)
    mean = squares = newer = 0.0
    for k in range(1, n_blocks + 1):
        block = load.blocks[block_slot(load, k)]
        mean += block.charge / block.seconds / n_blocks
        squares += (block.charge / block.seconds) ** 2 / n_blocks
    found, best = n_blocks, c.change_share * (squares - mean**2 * (1 - c.mean_std**2))
    for k in range(1, n_blocks):
        block = load.blocks[block_slot(load, k)]
        newer += block.charge / block.seconds
        explained = (newer - k * mean) ** 2 / (k * (n_blocks - k))
        if explained > best and k > _FEWEST_BLOCKS:
            found, best = k - 1, explained  # the last may hold some of the old load
    return found


@inline
def describe_load(
    model: Model, memory: GaugeMemory, load: GaugeMemory, question: Question
) -> None:
    """Fill in the outlook, from one period of the load or else from its last change."""
    c, outlook = model.settings[0], memory.outlook[0]
    remembered = 0.0
    for k in range(int(load.history[0].n_blocks) + 1):
        remembered += load.blocks[block_slot(load, k)].seconds
    period, periodic_mean = find_period(model, load, remembered)
    if question.is_given and load.history[0].n_blocks > 1:
        period = remembered
    n_new = _blocks_since_change(model, load)
    seconds = charge = square = energy = 0.0
    for k in range(int(load.history[0].n_blocks) + 1):
        block = load.blocks[block_slot(load, k)]
        memory.ago[k, 0] = seconds + block.later
        memory.ago[k, 1] = charge + block.later_charge
        seconds, charge = seconds + block.seconds, charge + block.charge
        square, energy = square + block.square, energy + block.energy
        outlook.n_blocks = k + 1
        is_enough = period <= seconds if period else k >= n_new
        if is_enough and charge > 0 and not question.is_given:
            break
    mean, power = charge / seconds, energy / seconds
    outlook.period, outlook.charge = period, charge
    outlook.current = periodic_mean if periodic_mean > 0 else mean
    outlook.burst = min(square / charge, 3 * np.sqrt(square / seconds))
    outlook.level = min(max(energy / charge, 0.5 * c.level), 1.5 * c.level)

    in_current = in_power = 0.0  # the blocks' relative variances
    for k in range(int(outlook.n_blocks)):
        block = load.blocks[block_slot(load, k)]
        if block.seconds > 0:
            weight = block.seconds / seconds
            in_current += (block.charge / block.seconds / mean - 1) ** 2 * weight
            in_power += (block.energy / block.seconds / power - 1) ** 2 * weight
    outlook.power_share, variance = c.power_share, c.mean_std**2
    is_steady = min(in_current, in_power) < c.steady_spread**2
    if question.is_given:
        outlook.power_share = question.power_share
    elif is_steady and outlook.n_blocks > 2:
        outlook.power_share = 1.0 if in_power < in_current else 0.0
    elif period > 0:
        outlook.power_share = periodic_power_share(model, memory, load)
    # Even a load that has repeated so far may change, as those in training did.
    outlook.peak_std = 0.0 if question.is_given else c.load_std
    variance += outlook.peak_std**2
    if not (question.is_given or period > 0 or is_steady):
        outlook.peak_std = np.hypot(c.peak_std, c.load_std)
        variance += in_current / outlook.n_blocks
    memory.forecast[0].current_std = np.sqrt(variance)


@inline
def scale_peaks(
    model: Model, memory: GaugeMemory, load: GaugeMemory, cutoff: float
) -> None:
    """Write each peak's terms as they will be at the cut-off, and the worst of each."""
    coming, taus, outlook = memory.coming, model.time_constants, memory.outlook[0]
    for term in range(coming.shape[1]):
        coming[OPEN, term] = 0.0
    for k in range(int(outlook.n_blocks)):
        block, peak = load.blocks[block_slot(load, k)], load.peaks[block_slot(load, k)]
        # A set power draws more current at a lower voltage.
        more = outlook.power_share * (block.voltage / cutoff - 1)
        is_given = np.isnan(block.miss)
        coming[k, OCV] = memory.history[0].miss_then if is_given else block.miss
        coming[k, HYSTERESIS] = -1.0
        for term in range(OHMIC, FIRST_BRANCH):
            coming[k, term] = peak[term] * (1 + more)
        for b in range(len(taus)):
            unsettled = outlook.current * np.exp(-block.age / taus[b])
            settled = peak[FIRST_BRANCH + b] - unsettled
            coming[k, FIRST_BRANCH + b] = settled * (1 + more)
        for term in range(coming.shape[1] if block.seconds > 0 else 0):
            coming[OPEN, term] = min(coming[OPEN, term], coming[k, term])
