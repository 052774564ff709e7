"""Take the filter through readings.

``predict`` and ``stream`` both call :func:`fill_estimates`, so they cannot disagree.
"""

from typing import Any

import numpy as np

from .._counting import is_full
from .._utils.jit import inline, jit_in_place
from ._model import Model
from ._screening import (
    frozen_time,
    is_current_spike,
    is_stuck,
    is_voltage_spike,
    keep_time,
)
from ._state import (
    CHARGER,
    ESTIMATE,
    FADE,
    FIRST_HYPOTHESIS,
    FROZEN,
    FULL,
    LOST,
    MERGED,
    NEW_OFFSET,
    OFFSET,
    OVERLOAD,
    SOC,
    SPIKE,
    START,
    STUCK,
    Estimate,
    Estimates,
    FilterMemory,
    Reading,
    Readings,
)
from ._update import update
from ._voltage import overload, resistance, voltage_now
from ._window import add_voltage, count, follow, is_due, soc_now

_NOTABLE_OVERLOAD = 0.2  # any less is not reported


@jit_in_place
def fill_estimates(
    model: Model, memory: FilterMemory, readings: Readings, estimates: Estimates
) -> None:
    """Write an estimate for each reading, and carry ``memory`` on past the last."""
    for row in range(len(readings)):
        _run_filter(model, memory, readings[row])
        describe(model, memory, estimates[row])


@inline
def _run_filter(model: Model, memory: FilterMemory, reading: Reading) -> None:
    history, window = memory.history[0], memory.window[0]
    step, voltage, current = reading.step, reading.voltage, reading.current
    history.events = 0.0
    if is_current_spike(model, memory, reading):
        history.events, voltage, current = SPIKE, np.nan, history.valid_current
    is_start = keep_time(model, memory, reading, current)
    if is_start:
        history.events, step = history.events + START, np.nan
    else:
        count(model, memory, step, current)
    follow(model, memory, 0.0 if is_start else step, current)
    full = _take_voltage(model, memory, reading, step, voltage, current)

    is_first = history.is_lost > 0 and window.weight > 0
    is_whole = is_start or is_due(model, memory, step, current)
    if is_whole or is_first or full != history.is_full:
        update(model, memory, reading, full)
    if is_first:  # before it, there was no SOC to expect a voltage of
        history.innovation = _innovation(model, memory, voltage, reading.temperature)
    history.voltage, history.current = reading.voltage, reading.current
    history.temperature, history.valid_current = reading.temperature, current


@inline
def _innovation(
    model: Model, memory: FilterMemory, voltage: float, celsius: float
) -> float:
    return voltage - voltage_now(model, memory, soc_now(model, memory), celsius)


@inline
def _take_voltage(
    model: Model,
    memory: FilterMemory,
    reading: Reading,
    step: float,
    voltage: float,
    current: float,
) -> bool:
    """Add a voltage to the window if it is the battery's; say whether that is full."""
    history, watch, rule = memory.history[0], memory.watch[0], model.full_rule[0]
    weight = model.settings[0].period if np.isnan(step) else step
    history.age += weight
    innovation = _innovation(model, memory, voltage, reading.temperature)
    if frozen_time(model, memory) > 0:
        history.events, voltage = history.events + FROZEN, np.nan
    elif is_voltage_spike(model, memory, innovation):
        history.events, voltage = history.events + SPIKE, np.nan
    history.innovation = innovation

    full = is_full(rule, watch, step, voltage, current)
    is_held = watch.held > 0 and voltage > rule.voltage - rule.tolerance
    # With no charge behind it, the charger's voltage is that of an open switch.
    is_cut_off = is_held and not (watch.has_charged or history.is_lost)
    if is_stuck(model, memory, voltage, current) and not is_held:
        history.events += STUCK
    elif not (np.isnan(voltage) or full or is_cut_off):
        add_voltage(memory, weight, voltage, reading.temperature, is_held)
    beyond = overload(model, history.load, reading.temperature) > _NOTABLE_OVERLOAD
    history.events += FULL * full + CHARGER * is_held + OVERLOAD * beyond
    return full


@inline
def describe(model: Model, memory: FilterMemory, estimate: Estimate) -> None:
    """Write what is known now."""
    c, x, P, history = model.settings[0], memory.x, memory.P, memory.history[0]
    gain, widening = 1 + x[MERGED, FADE], np.sqrt(max(history.misfit, 1.0))
    variance = widening * P[MERGED, SOC, SOC] + memory.window[0].variance
    estimate.soc, estimate.soc_std = soc_now(model, memory), np.sqrt(variance)
    estimate.capacity = c.capacity / gain
    fade_std = np.sqrt(widening * P[MERGED, FADE, FADE])
    estimate.capacity_std = estimate.capacity * fade_std / gain
    estimate.resistance = resistance(model, memory, MERGED)
    estimate.current_offset = x[MERGED, OFFSET] * c.capacity
    estimate.innovation, estimate.events = history.innovation, history.events
    for slot in range(NEW_OFFSET, LOST):
        if memory.weights[slot] > 0.5:
            estimate.events += FIRST_HYPOTHESIS * 2 ** (slot - NEW_OFFSET)


def run_filter(saved: dict[str, Any], readings: Readings) -> Estimates:
    """Return an estimate for each reading of some whole runs."""
    model, estimates = Model.load(saved), np.empty(len(readings), ESTIMATE)
    fill_estimates(
        model, FilterMemory.blank(model.tables.shape[2]), readings, estimates
    )
    return estimates
