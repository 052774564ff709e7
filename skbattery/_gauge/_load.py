"""Remember the recent load in little room, by blocks, and find whether it repeats.

The search for a period is YIN: de Cheveigné and Kawahara 2002, doi:10.1121/1.1458024.
"""

import numpy as np

from .._circuit import OCV
from .._contract import advance_clock
from .._utils.jit import inline, shared
from ._circuit import copy_terms, drop_of, follow, read_tables
from ._model import N_BLOCKS, N_SAMPLES, OPEN, PENDING, Cell, GaugeMemory, Model

_TICKS = 2.0**30  # in a block
# Of the time since a start. Forecasts come often at first, as the filter's windows do.
_YOUNG_BLOCK = 0.3679

_FEWEST_COMPARED = 16  # samples; fewer may match by chance
_MOST_COMPARED = 64


@shared
def remember(model: Model, memory: GaugeMemory, cell: Cell) -> bool:
    """Take a reading, and say whether a new forecast is due."""
    c, history, step = model.settings[0], memory.history[0], cell.step
    is_start = np.isnan(step)
    if is_start:
        _forget_load(memory)
        history.usual_step = history.miss = history.is_charging = history.charged = 0.0
        memory.forecast[0].display, history.current = np.nan, 0.0
    else:
        is_start, history.usual_step = advance_clock(step, history.usual_step)
    if np.isnan(cell.current):
        cell.current = history.current
    history.current = cell.current
    history.has_gap = is_start
    if is_start:
        step, history.idle, history.regained = 0.0, np.inf, 0.0
        for term in range(len(memory.terms)):
            memory.terms[term] = 0.0
    current = cell.current - cell.current_offset
    follow(model, memory.terms, step, current)
    read_tables(model, cell, cell.soc, memory.values)
    drop = drop_of(memory.values, memory.terms)
    if not np.isnan(cell.voltage):
        history.miss = cell.voltage - memory.values[OCV] - drop

    turns = _note_way(model, memory, step, current) or is_start
    history.age, history.since = (
        0.0 if turns else history.age + step,
        history.since + step,
    )
    if history.idle <= c.longest_pause and not history.is_charging:
        sample_current(model, memory, step, current)
        add_reading(
            memory, step, current, drop, memory.values[OCV] + drop + history.miss
        )
        if memory.blocks[OPEN].drop == drop:
            memory.blocks[OPEN].miss = history.miss
    is_whole = _is_whole(model, memory, step, cell.current)
    if is_whole and memory.blocks[OPEN].seconds > 0:
        close_block(memory, history.age)
    if is_whole or turns or history.since > _YOUNG_BLOCK * history.age:
        memory.then[0], history.since = cell, 0.0
        memory.blocks[OPEN].age, history.miss_then = history.age, history.miss
        memory.blocks[PENDING] = memory.blocks[OPEN]
        copy_terms(memory.peaks[PENDING], memory.peaks[OPEN])
        copy_terms(memory.then_terms, memory.terms)
        return True
    return False


@inline
def _note_way(model: Model, memory: GaugeMemory, step: float, current: float) -> bool:
    """Tell a charge from braking, and say whether a charge or a discharge begins."""
    c, history = model.settings[0], memory.history[0]
    was_charging, was_idle = history.is_charging, history.idle > c.longest_pause
    if current < -c.rest_rate * c.capacity:
        if history.charged > c.new_duty:
            _forget_load(memory)
        history.idle = history.charged = history.is_charging = 0.0
        return was_charging > 0 or was_idle
    history.idle += step
    history.charged += max(current, 0.0) * step / (3600 * c.capacity)
    flows = current > c.rest_rate * c.capacity
    history.is_charging = flows and history.idle > c.braking_time
    return history.is_charging > was_charging


@inline
def _is_whole(model: Model, memory: GaugeMemory, step: float, current: float) -> bool:
    """Count ticks in single precision, so that C ends a block on the same reading."""
    c, history, hour = model.settings[0], memory.history[0], np.float32(3600)
    coulombs = hour * np.float32(c.capacity) * np.float32(c.block_charge)
    least = (
        np.float32(c.usual_load) * np.float32(c.block_charge) / np.float32(c.block_rate)
    )
    share = max(np.float32(abs(current)), least) * np.float32(step) / coulombs
    history.ticks += np.floor(min(float(share), 1.0) * _TICKS)
    is_whole = history.ticks >= _TICKS
    history.ticks %= _TICKS
    return is_whole


@shared
def add_reading(
    memory: GaugeMemory, step: float, current: float, drop: float, voltage: float
) -> None:
    """Add a step to the open block, and keep the terms if it is the peak so far."""
    block = memory.blocks[OPEN]
    block.later += step
    block.later_charge -= current * step
    if block.seconds == 0 or drop < block.drop:
        block.drop, block.voltage = drop, voltage
        block.later = block.later_charge = 0.0
        copy_terms(memory.peaks[OPEN], memory.terms)
    block.seconds += step
    block.charge -= current * step
    block.square += current**2 * step
    block.energy -= current * voltage * step


@shared
def close_block(memory: GaugeMemory, age: float) -> None:
    """Put the open block in the ring, in place of the oldest."""
    history = memory.history[0]
    place = int(history.newest + 1) % N_BLOCKS if history.n_blocks else 0
    history.newest, history.n_blocks = place, min(history.n_blocks + 1, N_BLOCKS)
    memory.blocks[OPEN].age = age
    memory.blocks[place] = memory.blocks[OPEN]
    copy_terms(memory.peaks[place], memory.peaks[OPEN])
    _empty_open_block(memory)


@inline
def _forget_load(memory: GaugeMemory) -> None:
    history = memory.history[0]
    history.n_blocks = history.ticks = 0.0
    history.n_samples = history.sample = history.filled = 0.0
    _empty_open_block(memory)


@inline
def _empty_open_block(memory: GaugeMemory) -> None:
    block = memory.blocks[OPEN]
    block.seconds = block.charge = block.square = block.energy = 0.0


@inline
def sample_current(
    model: Model, memory: GaugeMemory, step: float, current: float
) -> None:
    """Take a step of the load. The samples are even in time, and the newest first."""
    history, samples = memory.history[0], memory.samples
    left = min(step / model.settings[0].sample_time, N_SAMPLES)
    while history.filled + left >= 1:
        history.sample -= current * (1 - history.filled)
        left -= 1 - history.filled
        for k in range(N_SAMPLES - 1, 0, -1):
            samples[k] = samples[k - 1]
        # Smoothed, they match even if the period is no whole number of them.
        last = samples[1] if history.n_samples else history.sample
        samples[0] = (history.sample + last) / 2
        history.n_samples = min(history.n_samples + 1, N_SAMPLES)
        history.sample = history.filled = 0.0
    history.sample -= current * left
    history.filled += left


@shared
def find_period(
    model: Model, memory: GaugeMemory, longest: float
) -> tuple[float, float]:
    """Return the period in s, and the mean current drawn in it; or 0 and 0."""
    c, samples, n = model.settings[0], memory.samples, int(memory.history[0].n_samples)
    best, period = c.period_mismatch, 0.0
    total = before = here = 0.0
    noise = (c.steady_spread * c.usual_load) ** 2  # a steady load has no period
    for lag in range(1, min(n - _FEWEST_COMPARED, int(longest / c.sample_time)) + 1):
        after, n_compared = 0.0, min(n - lag, _MOST_COMPARED)
        for k in range(n_compared):
            after += (samples[k] - samples[k + lag]) ** 2
        after = after / n_compared + noise
        total += after
        if before > here <= after:  # a dip; a parabola finds its bottom
            shift = (before - after) / (2 * (before - 2 * here + after))
            mismatch = max(here - (before - after) * shift / 4, 0.0) * lag / total
            if mismatch < best:  # a multiple of the period must match far better
                best, period = mismatch / 4, lag - 1 + shift
        before, here = here, after
    mean = _mean_current(memory, 0.0, period)
    return (period * c.sample_time, mean) if mean > 0 else (0.0, 0.0)


@inline
def periodic_power_share(model: Model, memory: GaugeMemory, load: GaugeMemory) -> float:
    """Return how far the current has risen as the voltage fell: 1 at a set power.

    The newest period is compared with the oldest, and training counts until they
    differ.
    """
    c, cell, outlook = model.settings[0], memory.then[0], memory.outlook[0]
    period = outlook.period / c.sample_time
    n_between = max(np.floor(load.history[0].n_samples / period) - 1, 0.0)
    more = 1 - _mean_current(load, n_between * period, period) / outlook.current
    drawn = outlook.period * outlook.current / (3600 * cell.capacity)
    read_tables(model, cell, cell.soc + (n_between + 0.5) * drawn, memory.values)
    before = memory.values[OCV]
    read_tables(model, cell, cell.soc + 0.5 * drawn, memory.values)
    lower = (before - memory.values[OCV]) / outlook.level
    # A change that the voltage cannot explain is one of the load itself.
    unexplained = more - min(max(more, 0.0), lower)
    prior = (c.period_std**2 + unexplained**2) / c.power_prior
    share = (more * lower + prior * c.power_share) / (lower**2 + prior)
    return min(max(share, 0.0), 1.0)


@shared
def _mean_current(memory: GaugeMemory, start: float, length: float) -> float:
    """Return the mean of some samples, of which the first and last count in part."""
    mean = 0.0
    for k in range(int(start), min(int(np.ceil(start + length)), N_SAMPLES)):
        mean += (
            memory.samples[k] * (min(k + 1, start + length) - max(k, start)) / length
        )
    return mean
