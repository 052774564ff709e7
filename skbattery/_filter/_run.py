"""Take the filter through readings.

``predict`` and ``stream`` both call :func:`run_filter`, so they cannot disagree.
"""

import numpy as np

from .._contract import advance_clock
from .._jit import inline, jit
from ._measurement import (
    constrain,
    correct,
    find_conditions,
    linearize,
    measure_learned,
)
from ._model import Model
from ._prediction import discretize, predict
from ._readings import ESTIMATE, Estimates, Reading, Readings
from ._recovery import raises_alarm, restart, search
from ._state import OFFSET, SOC, Memory, Workspace, new_workspace


def run_filter(
    model: Model, readings: Readings, memory: Memory | None = None
) -> Estimates:
    """Return an estimate for each reading, and carry ``memory`` on past the last."""
    estimates = np.empty(len(readings), ESTIMATE)
    fill_estimates(model, memory or Memory.blank(model.n_branches), readings, estimates)
    return estimates


@jit
def fill_estimates(
    model: Model, memory: Memory, readings: Readings, estimates: Estimates
) -> None:
    """Do as :func:`run_filter`, into an array of the caller's."""
    _take_readings(model, memory, new_workspace(len(memory.x)), readings, estimates)


@inline
def _take_readings(
    model: Model,
    memory: Memory,
    work: Workspace,
    readings: Readings,
    estimates: Estimates,
) -> None:
    for row in range(len(readings)):
        take_reading(model, memory, work, readings[row])
        estimates[row].soc = memory.x[SOC]
        estimates[row].soc_std = np.sqrt(memory.P[SOC, SOC])


@inline
def take_reading(
    model: Model, memory: Memory, work: Workspace, reading: Reading
) -> None:
    """Predict, correct, and recover if need be."""
    history, step = memory.history[0], reading.step
    opens, hole, spike = np.isnan(step), False, False
    if not opens:
        hole, history.usual_step = advance_clock(step, history.usual_step)
    if opens or hole:
        restart(model, memory, reading.current, opens)
        step = model.settings[0].period
    else:
        spike = _advance(model, memory, work, reading.current, step)
    history.last_current = reading.current

    if step > 0 and not spike and not np.isnan(reading.voltage):
        _measure_voltage(model, memory, work, reading, step)
    if step > 0 and not np.isnan(reading.learned_soc):
        measure_learned(model, memory, work, reading, step)
    constrain(model, memory)


@inline
def _advance(
    model: Model, memory: Memory, work: Workspace, current: float, step: float
) -> bool:
    """Count a step's charge, and say whether its current was taken for a spike."""
    c, history = model.settings[0], memory.history[0]
    current_variance = (current - history.last_current) ** 2
    spike = abs(current) > c.largest_current >= abs(history.last_current)
    if spike:
        current = history.last_current
    else:
        sparseness = 1 - c.period / step if step > c.period else 0.0
        current_variance *= c.sampling_error + c.sparse_sampling_error * sparseness
    discretize(model, work, step, history.age)
    predict(model, memory, work, current, current_variance)
    history.age += step
    flowing = current - memory.x[OFFSET]
    history.load += work.last[0].load_gain * (abs(flowing) - history.load)
    return spike


@inline
def _measure_voltage(
    model: Model, memory: Memory, work: Workspace, reading: Reading, step: float
) -> None:
    if not memory.history[0].lost:
        now = find_conditions(model, memory, reading.current, reading.temperature)
        expected, R = linearize(model, memory, work.H, now, step)
        innovation = reading.voltage - expected
        alarm = raises_alarm(model, memory, work.H, innovation, step)
        correct(model, memory, work, innovation, R)
        if alarm:
            restart(model, memory, reading.current, False)
    if memory.history[0].lost:
        now = find_conditions(model, memory, reading.current, reading.temperature)
        search(model, memory, work, now, reading.voltage)
