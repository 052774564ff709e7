"""Turn the last forecast and the present reading into a gauge's answers."""

from typing import Any

import numpy as np

from .._utils.jit import inline, jit_in_place
from ._circuit import read_tables, steady_ohms
from ._forecast import is_drawn, predict_end
from ._load import remember
from ._model import (
    EARLY,
    HELD,
    LATE,
    LIKELY,
    Answer,
    Cell,
    GaugeMemory,
    Model,
    Question,
)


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
        cell = cells[row]
        is_due = is_new and remember(model, memory, cell)
        is_afresh = np.isnan(memory.forecast[0].display)
        if is_due or is_afresh:
            is_recent = not question.is_given and is_drawn(memory)
            predict_end(model, memory, memory if is_recent else given, question)
        if is_new or is_afresh:
            _show(model, memory, question, cell)
        _answer(model, memory, question, cell, answers[row])


@inline
def _is_cut_off(model: Model, question: Question, cell: Cell) -> bool:
    c = model.settings[0]
    # A given load may be lighter than the present one.
    is_lighter = question.is_given and cell.current < -c.rest_rate * c.capacity
    return cell.voltage <= question.cutoff and not is_lighter


@inline
def _show(model: Model, memory: GaugeMemory, question: Question, cell: Cell) -> None:
    """Move the SOC that is shown, so that it runs out when the battery does."""
    c, history, forecast = model.settings[0], memory.history[0], memory.forecast[0]
    is_empty = _is_cut_off(model, question, cell)
    left = 0.0 if is_empty else max(cell.soc - forecast.first_end, 0.0)
    room = 0.0 if cell.is_full else max(c.full_soc - cell.shortfall - cell.soc, 0.0)
    fresh, shown = left / max(left + room, 1e-6), forecast.display
    current = cell.current - cell.current_offset
    moved = abs(current) * cell.step / (3600 * cell.capacity)
    if np.isnan(shown) or (history.has_gap and abs(fresh - shown) > c.display_reset):
        shown = fresh
    elif history.has_gap:
        pass
    elif is_empty and cell.current <= 0:
        shown -= max(c.display_step, c.display_gain * moved)
    elif cell.is_full and cell.current >= 0:
        shown += max(c.display_step, c.display_gain * moved)
    elif history.is_charging and cell.current > 0:
        shown += moved * min((1 - shown) / (room + moved + 1e-9), c.display_gain)
    elif current < 0 and cell.current < 0 and not cell.is_full:
        moved, history.regained = (
            max(moved - history.regained, 0.0),
            max(history.regained - moved, 0.0),
        )
        likely = max(cell.soc - memory.ends[LIKELY], 0.0)
        shown -= max(
            moved * min(shown / (left + moved + 1e-9), c.display_gain),
            min(moved * shown / (likely + moved + 1e-9), c.display_step),
        )
        shown *= shown > 1e-6  # or it would near 0 for ever
    elif current > 0:  # what braking gives back is used up first
        history.regained = min(history.regained + moved, c.block_charge)
    forecast.display = min(max(shown, 0.0), 1.0)


@inline
def _answer(
    model: Model, memory: GaugeMemory, question: Question, cell: Cell, answer: Answer
) -> None:
    c, history, forecast = model.settings[0], memory.history[0], memory.forecast[0]
    ends = memory.ends
    is_empty = _is_cut_off(model, question, cell)
    likely = 0.0 if is_empty else max(cell.soc - ends[LIKELY], 0.0)
    # A peak that just misses the cut-off leaves a whole period more, so take a mean.
    either = max(cell.soc - ends[EARLY], 0.0) + max(cell.soc - ends[LATE], 0.0)
    left = 0.0 if is_empty else likely + c.hedge * (either - 2 * likely)
    own = cell.soc_std**2 + (left * cell.capacity_std / cell.capacity) ** 2
    end = ends[LIKELY] + likely - left
    less = question.sigmas * np.sqrt(own + (ends[EARLY] - end) ** 2)
    more = question.sigmas * np.sqrt(own + (ends[LATE] - end) ** 2)
    answer.display_soc, answer.charge_left = forecast.display, left * cell.capacity
    answer.charge_left_lower = max(left - less, 0.0) * cell.capacity
    answer.charge_left_upper = (left + more) * cell.capacity
    answer.energy_left = answer.charge_left * forecast.voltage
    answer.energy_left_lower = answer.charge_left_lower * forecast.voltage
    answer.energy_left_upper = answer.charge_left_upper * forecast.voltage

    is_drawing = history.idle <= c.longest_pause and not history.is_charging
    is_timed = is_drawing or question.is_given
    seconds_per_soc = 3600 * cell.capacity / forecast.current if is_timed else np.nan
    seconds, slower = left * seconds_per_soc, question.sigmas * forecast.current_std
    passed = 0.0 if question.is_given else history.since
    if is_timed and left > 0 and forecast.seconds > passed:
        seconds = forecast.seconds - passed
    sooner = np.hypot(less * seconds_per_soc, seconds * slower / (1 + slower))
    later = np.hypot(more * seconds_per_soc, seconds * slower * (1 + slower))
    answer.time_to_empty, answer.time_to_empty_upper = seconds, seconds + later
    answer.time_to_empty_lower = seconds - min(sooner, seconds)

    seconds = half_width = np.nan
    if history.is_charging:
        seconds, std = _time_to_full(model, memory, cell)
        half_width = question.sigmas * np.hypot(c.full_std * seconds, std)
    answer.time_to_full, answer.time_to_full_upper = seconds, seconds + half_width
    answer.time_to_full_lower = seconds - min(half_width, seconds)


@inline
def _time_to_full(model: Model, memory: GaugeMemory, cell: Cell) -> tuple[float, float]:
    """Return the seconds to the end of a charge, and their standard deviation."""
    c, current = model.settings[0], cell.current - cell.current_offset
    is_held = cell.voltage >= (1 - HELD) * c.full_voltage
    if cell.is_full and not is_held:  # it floats
        return 0.0, 0.0
    read_tables(model, cell, c.tail_soc, memory.values)
    slower = (
        steady_ohms(model, memory.values) / c.tail_ohms * cell.capacity / c.capacity
    )
    fall = max(current / c.end_current, 1.0) ** -c.tail_power
    tail = slower * c.tail_time * (1 - fall) / c.tail_power
    if is_held:
        return tail, c.tail_std * tail
    coulombs = 3600 * cell.capacity / c.efficiency
    room = (c.full_soc - cell.shortfall - cell.soc) * coulombs
    room -= slower * c.tail_charge * max(current - c.end_current, 0.0)
    std = np.hypot(c.tail_std * tail, cell.soc_std * coulombs / current)
    return tail + max(room, 0.0) / current, std
