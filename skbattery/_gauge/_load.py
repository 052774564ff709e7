"""Remember the recent load in little room, by blocks, and find whether it repeats.

The search for a period is YIN: de Cheveigné and Kawahara 2002, doi:10.1121/1.1458024.
"""

import numpy as np

from .._circuit import OCV, OHMIC
from .._contract import advance_clock
from .._utils.jit import inline, shared
from ._circuit import copy_terms, drop_of, follow, read_tables
from ._mean import clear, follow_mean
from ._model import N_BLOCKS, N_SAMPLES, OPEN, PENDING, Cell, GaugeMemory, Model

_TICKS = 2.0**30  # in a block
# Of the time since a start. Forecasts come often at first, as the filter's windows do.
_YOUNG_BLOCK = 0.3679
_FEWEST_COMPARED = 16  # samples; fewer may match by chance
_MOST_COMPARED = 64


@shared
def take_reading(model: Model, memory: GaugeMemory, cell: Cell) -> bool:
    """Follow the circuit, the mean and the peaks; say whether a forecast is due."""
    c, history = model.settings[0], memory.history[0]
    step, way = _advance(model, memory, cell), history.way
    current = cell.current - cell.current_offset
    drop = _voltage_drop(model, memory, cell, step)
    has_changed = follow_mean(model, memory, step, current)
    if history.way < 0 or current < -c.rest_rate * c.capacity:
        _add_sample(model, memory, step, current)
        add_to_block(memory, step, drop, memory.values[OCV] + drop + history.error)
    is_new = history.has_gap or history.way != way
    history.age = 0.0 if is_new else history.age + step
    history.since += step
    if _is_whole(model, memory, step, cell.current):
        close_block(memory, history.age)
    elif not (is_new or has_changed or history.since > _YOUNG_BLOCK * history.age):
        return False
    _hold_for_forecast(memory, cell)
    return True


@inline
def _advance(model: Model, memory: GaugeMemory, cell: Cell) -> float:
    """Start a run or cross a gap, if need be, and return the step that is left."""
    history = memory.history[0]
    if np.isnan(cell.step):
        history.usual_step = history.error = history.current = history.ticks = 0.0
        history.n_blocks = history.n_samples = history.sample = history.filled = 0.0
        history.has_gap, memory.forecast[0].display = True, np.nan
        _empty_open_block(memory)
        for k in range(len(memory.spells)):
            clear(memory.spells[k])
    else:
        is_gap, history.usual_step = advance_clock(cell.step, history.usual_step)
        history.has_gap = is_gap
        if is_gap:  # a logger sleeps when its device does
            follow_mean(model, memory, cell.step, 0.0)
    if np.isnan(cell.current):
        cell.current = history.current
    history.current = cell.current
    return 0.0 if history.has_gap else cell.step


@inline
def _voltage_drop(model: Model, memory: GaugeMemory, cell: Cell, step: float) -> float:
    """Move the terms on, note the circuit's error, and return its voltage drop."""
    for term in range(len(memory.terms) if memory.history[0].has_gap else 0):
        memory.terms[term] = 0.0
    follow(model, memory.terms, step, cell.current - cell.current_offset)
    read_tables(model, cell, cell.soc, memory.values)
    drop = drop_of(memory.values, memory.terms)
    if not np.isnan(cell.voltage):
        memory.history[0].error = cell.voltage - memory.values[OCV] - drop
    return drop


@inline
def _hold_for_forecast(memory: GaugeMemory, cell: Cell) -> None:
    history = memory.history[0]
    memory.then[0], history.since = cell, 0.0
    memory.blocks[OPEN].age = history.age
    memory.blocks[PENDING] = memory.blocks[OPEN]
    copy_terms(memory.peaks[PENDING], memory.peaks[OPEN])
    copy_terms(memory.then_terms, memory.terms)


@inline
def _is_whole(model: Model, memory: GaugeMemory, step: float, current: float) -> bool:
    """Count ticks in single precision, so that C ends a block on the same reading."""
    c, history, single = model.settings[0], memory.history[0], np.float32
    coulombs = single(3600) * single(c.capacity) * single(c.block_charge)
    least = single(c.usual_load) * single(c.block_load)
    share = max(single(abs(current)), least) * single(step) / coulombs
    history.ticks += np.floor(min(float(share), 1.0) * _TICKS)
    is_whole = history.ticks >= _TICKS
    history.ticks %= _TICKS
    return is_whole


@shared
def add_to_block(memory: GaugeMemory, step: float, drop: float, voltage: float) -> None:
    """Add a step to the open block, and keep the terms if it is the peak so far."""
    block, current = memory.blocks[OPEN], memory.terms[OHMIC]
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
    if memory.blocks[OPEN].seconds == 0:
        return
    place = int(history.newest + 1) % N_BLOCKS if history.n_blocks else 0
    history.newest, history.n_blocks = place, min(history.n_blocks + 1, N_BLOCKS)
    memory.blocks[OPEN].age = age
    memory.blocks[place] = memory.blocks[OPEN]
    copy_terms(memory.peaks[place], memory.peaks[OPEN])
    _empty_open_block(memory)


@inline
def _empty_open_block(memory: GaugeMemory) -> None:
    block = memory.blocks[OPEN]
    block.seconds = block.charge = block.square = block.energy = 0.0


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
def _add_sample(model: Model, memory: GaugeMemory, step: float, current: float) -> None:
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
    mean = 0.0
    for k in range(int(np.ceil(period))):  # the last sample counts in part
        mean += samples[k] * min(period - k, 1.0) / period
    return (period * c.sample_time, mean) if mean > 0 else (0.0, 0.0)
