"""Turn the last forecast and the present reading into a gauge's answers."""

from typing import Any

import numpy as np

from .._utils.jit import inline, jit_in_place
from ._circuit import read_tables, steady_ohms
from ._display import move_display
from ._forecast import predict_end
from ._load import is_drawn, take_reading
from ._mean import mean_std
from ._model import EARLY, LATE, LIKELY, Answer, Cell, GaugeMemory, Model, Question


@jit_in_place
def fill_answers(
    model: Model,
    memory: GaugeMemory,
    given: GaugeMemory,
    questions: Any,
    cells: Any,
    answers: Any,
    is_new: bool,
) -> None:
    """Answer for each reading. ``given`` is the load asked for, or else the usual one.

    Unless they are new, the one reading has been taken already.
    """
    question = questions[0]
    for row in range(len(cells)):
        cell, answer = cells[row], answers[row]
        is_due = is_new and take_reading(model, memory, cell)
        is_afresh = np.isnan(memory.forecast[0].display)
        if is_due or is_afresh:
            is_recent = not question.is_given and is_drawn(memory)
            predict_end(model, memory, memory if is_recent else given, question)
        _what_is_left(model, memory, question, cell, answer)
        _time_to_empty(model, memory, question, answer)
        seconds, std = _time_to_full(model, memory, cell)
        answer.time_to_full, half_width = seconds, question.sigmas * std
        answer.time_to_full_lower = seconds - min(half_width, seconds)
        answer.time_to_full_upper = seconds + half_width
        if is_new or is_afresh:
            move_display(model, memory, cell, answer.charge_left / cell.capacity)
        answer.display_soc = memory.forecast[0].display


@inline
def _what_is_left(
    model: Model, memory: GaugeMemory, question: Question, cell: Cell, answer: Answer
) -> None:
    c, ends, volts = model.settings[0], memory.ends, memory.forecast[0].voltage
    # A given load may be lighter than the present one.
    is_lighter = question.is_given and cell.current < -c.rest_rate * c.capacity
    is_empty = cell.voltage <= question.cutoff and not is_lighter
    # A peak that just misses the cut-off leaves a whole period more, so take a mean.
    either = max(cell.soc - ends[EARLY], 0.0) + max(cell.soc - ends[LATE], 0.0)
    left = (1 - 2 * c.hedge) * max(cell.soc - ends[LIKELY], 0.0) + c.hedge * either
    left *= not is_empty
    own = cell.soc_std**2 + (left * cell.capacity_std / cell.capacity) ** 2
    less = question.sigmas * np.sqrt(own + (ends[EARLY] - ends[LIKELY]) ** 2)
    more = question.sigmas * np.sqrt(own + (ends[LATE] - ends[LIKELY]) ** 2)
    answer.charge_left = left * cell.capacity
    answer.charge_left_lower = max(left - less, 0.0) * cell.capacity
    answer.charge_left_upper = (left + more) * cell.capacity
    answer.energy_left = answer.charge_left * volts
    answer.energy_left_lower = answer.charge_left_lower * volts
    answer.energy_left_upper = answer.charge_left_upper * volts


@inline
def _time_to_empty(
    model: Model, memory: GaugeMemory, question: Question, answer: Answer
) -> None:
    c, history, forecast = model.settings[0], memory.history[0], memory.forecast[0]
    current, passed, left = forecast.current, 0.0, answer.charge_left
    if not question.is_given:
        current *= history.load / forecast.load if history.way < 0 else np.nan
        passed = history.since
    seconds, std = 3600 * left / current, c.mean_std
    if seconds > 0 and forecast.seconds > passed:
        seconds = forecast.seconds - passed
    if not question.is_given:
        std = mean_std(model, memory, np.inf if forecast.period else seconds)
        std = np.hypot(std, c.load_std)
    slower = np.expm1(question.sigmas * min(std, 1.0))
    sooner = 3600 * (left - answer.charge_left_lower) / current
    later = 3600 * (answer.charge_left_upper - left) / current
    sooner = np.hypot(sooner, seconds * slower / (1 + slower))
    answer.time_to_empty = seconds
    answer.time_to_empty_lower = seconds - min(sooner, seconds)
    answer.time_to_empty_upper = seconds + np.hypot(later, seconds * slower)


@inline
def _time_to_full(model: Model, memory: GaugeMemory, cell: Cell) -> tuple[float, float]:
    """Return the seconds to the end of a charge, and their standard deviation."""
    c, table, mean = model.settings[0], model.charge_currents, memory.history[0].load
    current, soc = cell.current - cell.current_offset, cell.soc + cell.shortfall
    is_held = cell.voltage >= (1 - c.held) * c.full_voltage
    if memory.history[0].way <= 0:
        return np.nan, np.nan
    if cell.is_full and not is_held:  # it floats
        return 0.0, 0.0
    read_tables(model, cell, c.tail_soc, memory.values)
    slower = steady_ohms(model, memory.values) / c.tail_ohms
    slower *= cell.capacity / c.capacity * (soc > c.stop_soc + c.near_stop)
    end = c.full_soc if slower else c.stop_soc
    coulombs, bulk, n = 3600 * cell.capacity / c.efficiency, 0.0, len(table)
    first = min(max(int(soc * n), 0), n - 1)
    # A charger that gives all that it did in training will step as it did there.
    share = min(mean, current) / max(table[first], table[max(first - 1, 0)])
    for k in range(first, first if is_held else n):
        current = share * table[k] if share > 1 - c.slack else min(mean, table[k])
        room = end - slower * c.tail_charge * max(current - c.end_current, 0) / coulombs
        bulk += max(min(room, (k + 1) / n) - soc, 0.0) * coulombs / current
        soc = (k + 1) / n
        if soc >= room:
            break
    fall = max(current / c.end_current, 1.0) ** -c.tail_power
    tail = slower * c.tail_time * (1 - fall) / c.tail_power
    std = 0.0 if is_held else cell.soc_std * coulombs / mean
    std = np.hypot(std, bulk * mean_std(model, memory, bulk))
    std = np.hypot(std, c.tail_std * tail)
    return bulk + tail, np.hypot(std, c.full_std * (bulk + tail))
