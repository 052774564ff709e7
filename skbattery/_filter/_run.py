"""Take the filter through readings.

``predict`` and ``stream`` both call :func:`fill_estimates`, so they cannot disagree.
"""

import numpy as np

from .._contract import advance_clock
from .._counting import is_full
from .._jit import inline, jit_in_place
from ._bank import open_bank
from ._events import CHARGER, FIRST_HYPOTHESIS, FROZEN, FULL, OVERLOAD, SPIKE, START, STUCK
from ._model import Model
from ._readings import Estimate, Estimates, Reading, Readings
from ._screening import is_current_spike, is_stuck, is_voltage_spike, repeats
from ._state import FADE, LOST, MERGED, NEW_OFFSET, OFFSET, SOC, Memory
from ._update import update
from ._voltage import overload, resistance, voltage_now
from ._window import (
    add_voltage,
    clear_window,
    count,
    drop_voltages,
    follow,
    guess_lags,
    soc_now,
)

_WRONG_START = 0.1  # the chance that a given initial SOC is wrong
_NOTABLE_OVERLOAD = 0.2


@jit_in_place
def fill_estimates(
    model: Model, memory: Memory, readings: Readings, estimates: Estimates
) -> None:
    """Write an estimate for each reading, and carry ``memory`` on past the last."""
    for row in range(len(readings)):
        _take_reading(model, memory, readings[row])
        describe(model, memory, estimates[row])


@inline
def _take_reading(model: Model, memory: Memory, reading: Reading) -> None:
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    step, voltage, current = reading.step, reading.voltage, reading.current
    if np.isnan(step):
        _open_run(model, memory)
    history.events = 0.0
    if is_current_spike(model, memory, reading) and not np.isnan(step):
        history.events, voltage, current = SPIKE, np.nan, history.valid_current

    is_start = _keep_time(model, memory, reading, current)
    if is_start:
        history.events += START
    else:
        count(model, memory, step, current)
    if history.repeated > _longest_repeat(model, memory):
        history.events, voltage = history.events + FROZEN, np.nan
    follow(model, memory, 0.0 if is_start else step, current)
    weight = c.period if is_start else step
    history.age += weight

    expected = voltage_now(model, memory, soc_now(model, memory), reading.temperature)
    innovation = voltage - expected
    if not history.is_lost and is_voltage_spike(model, memory, innovation):
        history.events, voltage = history.events + SPIKE, np.nan
    watch, rule = memory.watch[0], model.full_rule[0]
    full = is_full(rule, watch, np.nan if is_start else step, voltage, current)
    is_held = watch.held > 0 and voltage > rule.voltage - rule.tolerance
    history.events += FULL * full + CHARGER * is_held
    if is_stuck(model, memory, voltage, current) and not is_held:
        history.events += STUCK
    elif not (np.isnan(voltage) or full or (is_held and not watch.has_charged and not history.is_lost)):
        add_voltage(memory, weight, voltage, reading.temperature)
        window.held += weight * is_held
    if overload(model, history.load, reading.temperature) > _NOTABLE_OVERLOAD:
        history.events += OVERLOAD

    # Windows are short at first, when there is most to learn.
    is_due = history.progress >= 1 or window.seconds > 0.37 * history.age
    is_first = history.is_lost > 0 and window.weight > 0
    is_news = is_start or is_first or full != history.is_full
    if is_due or is_news:
        was_lost = history.is_lost
        update(model, memory, reading, full)
        history.progress %= 1.0
        if was_lost:
            soc = soc_now(model, memory)
            innovation = voltage - voltage_now(model, memory, soc, reading.temperature)
    history.innovation, history.valid_current = innovation, current
    history.voltage, history.current = reading.voltage, reading.current
    history.temperature = reading.temperature


@inline
def _open_run(model: Model, memory: Memory) -> None:
    history = memory.history[0]
    open_bank(model, memory)
    clear_window(memory)
    history.usual_step = history.progress = history.repeated = history.is_full = 0.0
    history.misfit = history.pull = 0.0
    history.is_new, history.resolution, history.voltage = 1.0, np.inf, np.nan
    for row in range(len(memory.terms)):
        for term in range(memory.terms.shape[1]):
            memory.terms[row, term] = 0.0


@inline
def _keep_time(model: Model, memory: Memory, reading: Reading, current: float) -> bool:
    """Allow for the time that the log does not show, and say whether some has ended."""
    c, history, window = model.settings[0], memory.history[0], memory.window[0]
    step, unseen = reading.step, np.inf
    if np.isnan(step):
        window.lost_share = 1.0 if np.isnan(c.initial_soc) else _WRONG_START
    else:
        is_gap, history.usual_step = advance_clock(step, history.usual_step)
        frozen = history.repeated if history.repeated > _longest_repeat(model, memory) else 0.0
        if repeats(memory, reading) and not is_gap:
            history.repeated += step
            if history.repeated > _longest_repeat(model, memory):
                window.variance += _unseen_variance(model, c.chance_frozen * c.usual_current, history.repeated)
                window.variance -= _unseen_variance(model, c.chance_frozen * c.usual_current, frozen)
            return False
        history.repeated = 0.0
        if not (is_gap or frozen):
            return False
        unseen = frozen + step
        edge = max(abs(current), abs(history.valid_current))
        window.variance += _unseen_variance(model, edge, step)
        window.lost_share = unseen / (unseen + c.gap_time) / 2
        window.seconds += step
    drop_voltages(memory)
    guess_lags(model, memory, unseen, current)
    history.age, history.is_lost, history.is_full = 0.0, 1.0, 0.0
    return True


@inline
def _longest_repeat(model: Model, memory: Memory) -> float:
    c = model.settings[0]
    return max(c.longest_repeat, c.least_repeat, 10.5 * memory.history[0].usual_step)


@inline
def _unseen_variance(model: Model, current: float, seconds: float) -> float:
    return min((current * seconds / (3600 * model.settings[0].capacity)) ** 2, 1 / 12)


@inline
def describe(model: Model, memory: Memory, estimate: Estimate) -> None:
    """Write what is known now."""
    c, x, P, history = model.settings[0], memory.x, memory.P, memory.history[0]
    estimate.soc = soc_now(model, memory)
    estimate.soc_std = np.sqrt(P[MERGED, SOC, SOC] * max(history.misfit / c.misfit_usual, 1.0) ** c.misfit_widen + memory.window[0].variance + c.floor_std**2 + (c.aged_std * (resistance(model, memory, 6) - 1)) ** 2 + (c.pull_widen * history.pull) ** 2)
    estimate.capacity = c.capacity / (1 + x[MERGED, FADE])
    estimate.capacity_std = estimate.capacity**2 / c.capacity * np.sqrt(P[MERGED, FADE, FADE])
    estimate.resistance = resistance(model, memory, MERGED)
    estimate.current_offset = x[MERGED, OFFSET] * c.capacity
    estimate.innovation, estimate.events = history.innovation, history.events
    for slot in range(NEW_OFFSET, LOST):
        if memory.weights[slot] > 0.5:
            estimate.events += FIRST_HYPOTHESIS * 2 ** (slot - NEW_OFFSET)
