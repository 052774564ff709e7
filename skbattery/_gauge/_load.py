"""Remember the recent load in little room: the mean and the peak of each block."""

import numpy as np

from .._circuit import OCV
from .._contract import advance_clock
from .._utils.jit import inline, shared
from ._circuit import copy_terms, drop_of, follow, read_tables
from ._model import N_BLOCKS, OPEN, PENDING, Cell, GaugeMemory, Model
from ._period import sample_current

_TICKS = 2.0**30  # in a block
# Of the time since a start. Forecasts come often at first, as the filter's windows do.
_YOUNG_BLOCK = 0.3679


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
