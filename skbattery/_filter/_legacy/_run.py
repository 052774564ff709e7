"""Take the old filter through readings, and find the SOC when it is lost."""

import numpy as np

from ..._circuit import soc_bounds
from ..._contract import Floats, advance_clock
from ..._utils.jit import inline, jit_in_place
from .._state import Estimates, Reading, Readings
from ._model import (
    FADE,
    FIRST_LAG,
    OFFSET,
    SLOW_GROWTH,
    SOC,
    VOLTAGE_ERROR,
    Estimate,
    Memory,
    Model,
    Workspace,
    restart_scalars,
)
from ._steps import (
    Conditions,
    constrain,
    correct,
    discretize,
    expect_voltage,
    find_conditions,
    growth,
    heed_pull,
    linearize,
    measure_learned,
    measure_rest,
    note_ageing,
    note_overload,
    note_surprise,
    points_off_the_tables,
    predict,
    project,
)

_UNIFORM_MEAN, _UNIFORM_VARIANCE = 1 / 2, 1 / 12  # of an SOC that may be anything


@jit_in_place
def fill_estimates(
    model: Model,
    memory: Memory,
    work: Workspace,
    readings: Readings,
    estimates: Estimates,
) -> None:
    """Write an estimate for each reading, and carry ``memory`` on past the last."""
    for row in range(len(readings)):
        step, spike = move_on(model, memory, work, readings[row])
        measure(model, memory, work, readings[row], step, spike)
        describe(model, memory, estimates[row])


@inline
def move_on(
    model: Model, memory: Memory, work: Workspace, reading: Reading
) -> tuple[float, bool]:
    """Bring the state to a reading's time. Return its step, and if it is a spike."""
    c, history = model.settings[0], memory.history[0]
    step, opens, hole, spike = reading.step, np.isnan(reading.step), False, False
    if not opens:
        hole, history.usual_step = advance_clock(step, history.usual_step)
    if opens:
        restart(model, memory, reading.current, opens)
        step = c.period
    elif hole:
        cross_hole(model, memory, reading.current, step)
        step = c.period
    else:
        spike = _is_spike(model, memory, reading)
        _advance(model, memory, work, reading.current, spike, step)
    unchecked = (opens or hole) and abs(reading.current) > c.largest_current
    if not (spike or unchecked):
        history.last_believed = reading.current
    return step, spike


@inline
def measure(
    model: Model,
    memory: Memory,
    work: Workspace,
    reading: Reading,
    step: float,
    spike: bool,
) -> None:
    """Correct the state by all that a reading tells, and recover if need be."""
    history = memory.history[0]
    if not spike:
        note_overload(model, memory, reading.current, reading.temperature, step)
    if step > 0:
        measure_rest(model, memory, work, reading.current, step)
    history.last_current, history.last_voltage = reading.current, reading.voltage

    if step > 0 and not spike and not np.isnan(reading.voltage):
        if not history.lost and _measure_voltage(model, memory, work, reading, step):
            restart(model, memory, reading.current, False)
        if history.lost:
            now = find_conditions(model, memory, reading.current, reading.temperature)
            search(model, memory, work, now, reading.voltage)
    apart = reading.learned_soc - memory.x[SOC]
    if step > 0 and not (
        np.isnan(apart) or points_off_the_tables(model, memory, apart)
    ):
        measure_learned(model, memory, work, reading, step)
    constrain(model, memory)
    note_ageing(model, memory, work)


@inline
def _is_spike(model: Model, memory: Memory, reading: Reading) -> bool:
    """Doubt a huge current, until it repeats or if the voltage does not go with it."""
    c, history = model.settings[0], memory.history[0]
    if not abs(reading.current) > c.largest_current >= abs(history.last_current):
        return False
    rise = reading.voltage - history.last_voltage
    return not rise / (reading.current - history.last_current) > c.spike_resistance


@inline
def _advance(
    model: Model,
    memory: Memory,
    work: Workspace,
    current: float,
    spike: bool,
    step: float,
) -> None:
    c, history = model.settings[0], memory.history[0]
    current_variance = (current - history.last_current) ** 2
    if spike:
        current = history.last_current
    else:
        sparseness = 1 - c.period / step if step > c.period else 0.0
        current_variance *= c.sampling_error + c.sparse_sampling_error * sparseness
    discretize(model, work, step, history.age)
    heed_pull(model, memory, step)
    predict(model, memory, work, current, current_variance)
    history.age += step
    flowing = current - memory.x[OFFSET]
    history.load += work.last[0].load_gain * (abs(flowing) - history.load)


@inline
def _measure_voltage(
    model: Model, memory: Memory, work: Workspace, reading: Reading, step: float
) -> bool:
    """Correct the state by the voltage, and say whether that has raised the alarm."""
    now = find_conditions(model, memory, reading.current, reading.temperature)
    expected, R = linearize(model, memory, work.H, now, step)
    innovation = reading.voltage - expected
    # The circuit's misfit, in units of the lasting error that is expected of it.
    sigmas = innovation / work.H[VOLTAGE_ERROR] + memory.x[VOLTAGE_ERROR]
    is_far = abs(sigmas) > model.settings[0].runaway_sigmas
    if is_far and points_off_the_tables(model, memory, sigmas):
        return False
    alarm = raises_alarm(model, memory, work.H, sigmas, step)
    note_surprise(model, memory, sigmas, step)
    correct(model, memory, work, innovation, R)
    return alarm


@inline
def describe(model: Model, memory: Memory, estimate: Estimate) -> None:
    """Write what is known now."""
    c, x, P = model.settings[0], memory.x, memory.P
    estimate.surprise = memory.history[0].surprise
    widening = max(estimate.surprise / c.usual_surprise, 1.0)
    estimate.soc, estimate.soc_std = x[SOC], np.sqrt(P[SOC, SOC] * widening)
    estimate.capacity = c.capacity * np.exp(-x[FADE])
    # The capacity is told from the curve's shape, which itself changes with age.
    shape_error = c.aged_capacity_std * memory.history[0].ageing
    estimate.capacity_std = estimate.capacity * np.sqrt(P[FADE, FADE] + shape_error**2)
    estimate.resistance = 1 + growth(model, x) + c.slow_share * x[SLOW_GROWTH]
    estimate.current_offset = x[OFFSET]


@inline
def restart(model: Model, memory: Memory, current: float, opens: bool) -> None:
    """Forget the cell's state. Within a run, the states that persist are kept."""
    c, x, P, history = model.settings[0], memory.x, memory.P, memory.history[0]
    restart_scalars(model.processes, x, P, opens)
    if opens and not np.isnan(c.initial_soc):
        x[SOC], P[SOC, SOC] = c.initial_soc, c.initial_soc_std**2
        history.start_odds = c.wrong_start_odds
    else:
        x[SOC], P[SOC, SOC] = _UNIFORM_MEAN, _UNIFORM_VARIANCE

    if opens and abs(current) < c.largest_offset:  # it may be a rest, read wrongly
        x[OFFSET] = c.opening_rest_share * current
        P[OFFSET, OFFSET] += current**2

    flowing = min(max(current - x[OFFSET], -c.largest_current), c.largest_current)
    nearest = _nearest(model.start_currents, flowing)
    for i in range(len(x) - FIRST_LAG):
        x[FIRST_LAG + i] = model.start_means[nearest, i]
        for j in range(len(x) - FIRST_LAG):
            covariance = model.start_covariances[nearest, i, j]
            P[FIRST_LAG + i, FIRST_LAG + j] = covariance * c.prior_scale**2

    history.age = history.alarm = history.last_current = history.last_believed = 0.0
    history.quiet = history.overload = history.pull = history.pull_variance = 0.0
    history.load, history.lost = abs(flowing), 1.0
    if opens:
        history.usual_step = history.surprise = 0.0
        history.ageing = history.most_ageing = 0.0


@inline
def cross_hole(model: Model, memory: Memory, current: float, seconds: float) -> None:
    """Restart after a gap. If it began in a rest, the cell may well have slept."""
    c, x, P, history = model.settings[0], memory.x, memory.P, memory.history[0]
    slept = not history.lost and abs(history.last_current - x[OFFSET]) < c.idle_current
    soc, variance = x[SOC], P[SOC, SOC]
    restart(model, memory, current, False)
    if slept:
        x[SOC], P[SOC, SOC] = soc, variance + c.initial_soc_std**2
        history.start_odds = np.sqrt(2 * np.pi) * seconds / c.sleep_seconds
    for i in range(FIRST_LAG):
        if model.processes[i].persists:
            drift = model.processes[i].drift
            memory.P[i, i] += drift**2 * min(seconds, model.settings[0].longest_hole)


@inline
def _nearest(values: Floats, wanted: float) -> int:
    best = 0
    for k in range(len(values)):
        if abs(values[k] - wanted) < abs(values[best] - wanted):
            best = k
    return best


@inline
def raises_alarm(
    model: Model, memory: Memory, H: Floats, sigmas: float, step: float
) -> bool:
    """Say whether the voltage has contradicted the state for too long."""
    c, history = model.settings[0], memory.history[0]
    misfit = abs(sigmas) * H[VOLTAGE_ERROR]
    limit = c.alarm_sigmas * H[VOLTAGE_ERROR]
    # Once a start has stood for a while, the count is more likely right than the
    # circuit, so the voltage must also imply a gross error in SOC.
    if history.age > max(c.probation_seconds, c.probation_readings * step):
        limit = max(limit, c.gross_error * H[SOC])
    if misfit > limit:
        history.alarm += min(step, c.alarm_seconds / c.alarm_readings)
    else:
        history.alarm = 0.0
    return history.alarm > c.alarm_seconds


@inline
def search(
    model: Model, memory: Memory, work: Workspace, now: Conditions, voltage: float
) -> None:
    """Apply a first voltage, when the SOC may be too far off for any tangent.

    The other states are corrected for each SOC on a grid, and the candidates merged by
    their likelihood. West's running mean and scatter spare storing them.
    """
    c, x, P, size = model.settings[0], memory.x, memory.P, len(memory.x)
    mean, scatter, gain, apart = work.mean, work.scatter, work.PH, work.H
    guess, guess_variance = x[SOC], P[SOC, SOC]
    for i in range(size):
        P[SOC, i] = P[i, SOC] = mean[i] = 0.0
        for j in range(size):
            scatter[i, j] = 0.0

    empty, full = soc_bounds(model.bounds)
    spacing, total, best = (full - empty) / (c.search_points - 1), 0.0, -np.inf
    for k in range(int(c.search_points)):
        soc = empty + k * spacing
        expected, R = expect_voltage(model, memory, work.H, now, soc, np.inf)
        std = np.sqrt(project(P, work.H, gain) + R)
        sigmas = (voltage - expected) / std
        log_weight = -(sigmas**2) / 2 - np.log(std)
        if guess_variance < _UNIFORM_VARIANCE:
            density = np.exp(-((soc - guess) ** 2) / (2 * guess_variance))
            log_weight += np.log(
                density / np.sqrt(guess_variance) + memory.history[0].start_odds
            )

        # Weights are relative to the best so far, so that they cannot all underflow.
        previous, best = best, max(best, log_weight)
        weight = np.exp(log_weight - best)
        total = total * np.exp(previous - best) + weight
        share = weight / total
        for i in range(size):
            gain[i] /= std
            corrected = x[i] + gain[i] * min(max(sigmas, -c.outlier), c.outlier)
            apart[i] = (soc if i == SOC else corrected) - mean[i]
            mean[i] += share * apart[i]
        for i in range(size):
            for j in range(size):
                own = (1 - share) * (apart[i] * apart[j]) - gain[i] * gain[j]
                scatter[i, j] += share * (own - scatter[i, j])

    for i in range(size):
        x[i] = mean[i]
        for j in range(size):
            P[i, j] += scatter[i, j]
    P[SOC, SOC] += spacing**2
    memory.history[0].lost = 0.0
