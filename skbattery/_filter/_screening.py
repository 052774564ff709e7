"""Notice what is not the battery: spikes, sensors that stand still, and gaps."""

import numpy as np

from .._contract import advance_clock
from .._utils.jit import inline
from ._bank import UNIFORM_VARIANCE, open_bank
from ._model import Model
from ._state import FilterMemory, Reading
from ._window import clear_window, drop_voltages, guess_lags

_WRONG_START = 0.1  # the chance that a given initial SOC is wrong
_FEWEST_REPEATS = 10.5  # a coarse sensor may read alike ten times


@inline
def is_current_spike(model: Model, memory: FilterMemory, reading: Reading) -> bool:
    """Reject a huge current, unless it repeats or the voltage goes with it."""
    c, history = model.settings[0], memory.history[0]
    if np.isnan(reading.step):
        history.valid_current = 0.0
        return abs(reading.current) > c.largest_current
    if not abs(reading.current) > c.largest_current >= abs(history.current):
        return False
    rise = reading.voltage - history.voltage
    return not rise / (reading.current - history.current) > c.step_resistance / 5


@inline
def repeats(memory: FilterMemory, reading: Reading) -> bool:
    """Say whether a reading is the last one again, to the last digit."""
    history = memory.history[0]
    is_missing = np.isnan(reading.voltage) and np.isnan(history.voltage)
    return (
        (is_missing or reading.voltage == history.voltage)
        and reading.current == history.current
        and reading.temperature == history.temperature
    )


@inline
def is_voltage_spike(model: Model, memory: FilterMemory, innovation: float) -> bool:
    """Reject a voltage that leaps away from the circuit's, until it repeats."""
    c, history = model.settings[0], memory.history[0]
    jump = abs(innovation) - abs(history.innovation)
    return jump > c.largest_jump * c.level and not history.is_lost


@inline
def is_stuck(
    model: Model, memory: FilterMemory, voltage: float, current: float
) -> bool:
    """Say whether the voltage has stood still through a change of current."""
    c, history = model.settings[0], memory.history[0]
    if voltage != history.voltage:
        if abs(voltage - history.voltage) < history.resolution:
            history.resolution = abs(voltage - history.voltage)
        history.answered = current
        return False
    least = c.stuck_steps * max(history.resolution, c.least_error * c.level)
    if abs(current - history.answered) * c.step_resistance > least:
        history.answered = np.inf  # until the voltage moves again
    return history.answered == np.inf


@inline
def keep_time(
    model: Model, memory: FilterMemory, reading: Reading, current: float
) -> bool:
    """Widen the count for any unseen time, and say whether such a time has ended."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    step, unseen = reading.step, np.inf
    if np.isnan(step):
        _open_run(model, memory)
    else:
        frozen = frozen_time(model, memory)
        is_gap, history.usual_step = advance_clock(step, history.usual_step)
        if repeats(memory, reading) and not is_gap:
            history.repeated += step
            unknown_current = c.usual_current + abs(current)
            grown = _variance(model, unknown_current, frozen_time(model, memory))
            window.variance += max(
                grown - _variance(model, unknown_current, frozen), 0.0
            )
            return False
        history.repeated = 0.0
        if not (is_gap or frozen):
            return False
        # What flowed before a gap may have gone on. The longer the gap, the likelier
        # it is that anything at all has happened.
        unseen = frozen + step
        window.variance += _variance(model, history.valid_current, step)
        window.lost_share = unseen / (unseen + c.gap_time) / 2
        window.seconds += step
    drop_voltages(memory)
    guess_lags(model, memory, unseen, current)
    history.age, history.is_lost, history.is_full = 0.0, 1.0, 0.0
    return True


@inline
def frozen_time(model: Model, memory: FilterMemory) -> float:
    """Return the seconds for which the logger has stood still, if that is too long."""
    history = memory.history[0]
    limit = max(model.settings[0].longest_repeat, _FEWEST_REPEATS * history.usual_step)
    return history.repeated if history.repeated > limit else 0.0


@inline
def _variance(model: Model, current: float, seconds: float) -> float:
    charge = current * seconds / (3600 * model.settings[0].capacity)
    return min(charge**2, UNIFORM_VARIANCE)


@inline
def _open_run(model: Model, memory: FilterMemory) -> None:
    history = memory.history[0]
    open_bank(model, memory)
    clear_window(memory)
    is_told = not np.isnan(model.settings[0].initial_soc)
    memory.window[0].lost_share = _WRONG_START if is_told else 1.0
    history.usual_step = history.ticks = history.repeated = history.misfit = 0.0
    history.is_new, history.resolution, history.voltage = 1.0, np.inf, np.nan
    for row in range(len(memory.terms)):
        for term in range(memory.terms.shape[1]):
            memory.terms[row, term] = 0.0
