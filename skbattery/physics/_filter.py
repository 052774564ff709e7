"""Run the Kalman filter over readings: start it, step it, and recover it.

``predict`` and ``stream`` both call :func:`run_filter`, so they cannot disagree.
"""

import numpy as np
from numpy.typing import NDArray

from .._contract import Floats, advance_clock
from .._jit import inline, jit
from ._filter_state import (
    FIRST_LAG,
    HINT_ERROR,
    OFFSET,
    RESISTANCE,
    SOC,
    VOLTAGE_ERROR,
    Settings,
)
from ._filter_steps import (
    OUTLIER,
    WHITE_SECONDS,
    butler_volmer,
    correct,
    linearize,
    measure,
    project,
    propagate,
    set_decay,
)
from ._tables import locate

# What is remembered besides the state, in the last row of the filter's memory.
_USUAL_STEP, _LAST_CURRENT, _LOAD, _ALARM, _LOST, _AGE = range(6)

LOAD_TIME_CONSTANT = 100.0  # s
# A voltage this many sigmas off for this long means that the SOC must be found anew.
# Once a start has stood for a while, the count is more likely right than the circuit,
# and the voltage must also imply a gross error in SOC.
_ALARM_LEVEL, _ALARM_SECONDS, _PROBATION_SECONDS, _GROSS_ERROR = 6.0, 90.0, 400.0, 0.25
_SEARCH_POINTS = 301
_NO_IDEA = 1 / 12  # the variance of an SOC that may be anything
_WRONG_START_ODDS = 0.01  # against a starting SOC that the user gave


@jit
def run_filter(
    settings: NDArray[np.void],
    tables: Floats,
    noise: Floats,
    bounds: Floats,
    time_constants: Floats,
    prior: Floats,
    memory: Floats,
    readings: Floats,
) -> Floats:
    """Filter rows of readings, and return each SOC and its standard deviation.

    A reading is the step since the last (NaN at a run's start), voltage (NaN if
    missing), current and temperature. A learned estimate may follow: the hint, its
    standard deviation, and its slope against the current's offset.
    """
    c, size = settings[0], memory.shape[1]
    P, x, rest = memory[:size], memory[size], memory[size + 1]
    work = np.zeros((4, size))
    decay, coupling, H, PH = work[0], work[1], work[2], work[3]
    out = np.empty((len(readings), 2))
    has_hints = readings.shape[1] > 4
    last_step, load_gain, doubt = -1.0, 0.0, 0.0
    for row in range(len(readings)):
        step, voltage = readings[row, 0], readings[row, 1]
        current, temperature = readings[row, 2], readings[row, 3]
        opens = np.isnan(step)
        hole = False
        if not opens:
            hole, rest[_USUAL_STEP] = advance_clock(step, rest[_USUAL_STEP])
        if opens or hole:
            _restart(c, prior, memory, current, opens)
            step = c.period
        else:
            if step != last_step:  # an even clock needs these exponentials only once
                last_step, load_gain = step, -np.expm1(-step / LOAD_TIME_CONSTANT)
                doubt = c.sampling_error + 0.3 * max(1 - c.period / step, 0.0)
                set_decay(c, time_constants, step, decay, coupling)
            previous = rest[_LAST_CURRENT]
            miscount = (current - previous) ** 2 * doubt
            # A current far beyond any in training is believed only when it repeats.
            if abs(current) > c.largest_current >= abs(previous):
                miscount, current, voltage = (current - previous) ** 2, previous, np.nan
            if has_hints:  # a hint's error lasts no longer than the history behind it
                decay[HINT_ERROR] = np.exp(-step / min(c.hint_time, rest[_AGE] + 10))
            propagate(c, P, x, decay, coupling, PH, current, step, miscount)
            rest[_AGE] += step
            rest[_LOAD] += load_gain * (abs(current - x[OFFSET]) - rest[_LOAD])
        rest[_LAST_CURRENT] = readings[row, 2]

        if step > 0 and not np.isnan(voltage):
            cold, hot, warmth = locate(temperature, bounds[2], bounds[3], len(tables))
            where = (cold, hot, warmth, bounds[0], bounds[1])
            if rest[_LOST]:
                _search(c, tables, noise, where, memory, voltage, current)
            else:
                predicted, white = linearize(
                    c, tables, noise, where, P, x, H, current, rest[_LOAD], step
                )
                misfit = abs(voltage - predicted + H[VOLTAGE_ERROR] * x[VOLTAGE_ERROR])
                limit = _ALARM_LEVEL * H[VOLTAGE_ERROR]
                if rest[_AGE] > max(_PROBATION_SECONDS, 10 * step):
                    limit = max(limit, _GROSS_ERROR * H[SOC])
                lasting = rest[_ALARM] + min(step, _ALARM_SECONDS / 5)
                rest[_ALARM] = lasting if misfit > limit else 0.0
                correct(P, x, H, PH, voltage - predicted, white)
                if rest[_ALARM] > _ALARM_SECONDS:
                    _restart(c, prior, memory, current, False)
                    _search(c, tables, noise, where, memory, voltage, current)
        if step > 0 and has_hints and not np.isnan(readings[row, 4]):
            _take_hint(c, P, x, H, PH, readings[row, 4:], step, rest[_AGE])

        # Step back inside the tables, along the direction of greatest doubt.
        excess = x[SOC] - min(max(x[SOC], bounds[0]), bounds[1])
        if excess != 0:
            for i in range(size):
                x[i] -= P[i, SOC] / P[SOC, SOC] * excess
        out[row, 0] = min(max(x[SOC], bounds[0]), bounds[1])
        out[row, 1] = np.sqrt(P[SOC, SOC])
    return out


@inline
def _take_hint(
    c: Settings,
    P: Floats,
    x: Floats,
    H: Floats,
    PH: Floats,
    hint: Floats,
    step: float,
    age: float,
) -> None:
    """Correct the state by a learned estimate."""
    std, slope = c.hint_scale * hint[1], hint[2]
    apart = hint[0] - x[SOC] - slope * x[OFFSET]
    # When the two disagree by far, one is more wrong than it knows: the filter if it
    # has only just started, and otherwise the regressor, whose worst errors last.
    if age < _PROBATION_SECONDS:
        P[SOC, SOC] = max(P[SOC, SOC], (apart / 2) ** 2 - std * std)
    else:
        std *= max(1.0, abs(apart) / (1.5 * np.sqrt(P[SOC, SOC] + std * std)))
    H[:] = 0.0
    H[SOC], H[OFFSET], H[HINT_ERROR] = 1.0, slope, std
    # The white part keeps a run of like hints from counting many times over. The first
    # hint has none before it.
    seconds = min(step, WHITE_SECONDS) if age else WHITE_SECONDS
    correct(
        P, x, H, PH, apart - std * x[HINT_ERROR], (c.hint_white * std) ** 2 / seconds
    )


@jit
def _restart(
    c: Settings, prior: Floats, memory: Floats, current: float, opens: bool
) -> None:
    """Forget the cell's state. Within a run, the sensor's offset is still known."""
    size = memory.shape[1]
    P, x, rest = memory[:size], memory[size], memory[size + 1]
    offset, offset_variance, usual = x[OFFSET], P[OFFSET, OFFSET], rest[_USUAL_STEP]
    if opens:
        offset, offset_variance, usual = 0.0, c.offset_std**2, 0.0
    memory[:] = 0.0
    x[OFFSET], P[OFFSET, OFFSET], rest[_USUAL_STEP] = offset, offset_variance, usual
    for error in range(RESISTANCE, FIRST_LAG):
        P[error, error] = 1.0
    flowing = min(max(current - offset, -c.largest_current), c.largest_current)
    nearest = prior[np.abs(prior[:, 0, 0] - flowing).argmin()]
    for i in range(size - FIRST_LAG):
        x[FIRST_LAG + i] = nearest[1, i]
        for j in range(size - FIRST_LAG):
            P[FIRST_LAG + i, FIRST_LAG + j] = nearest[2 + i, j] * c.prior_scale**2
    rest[_LOAD] = abs(flowing)
    if opens and not np.isnan(c.initial_soc):
        x[SOC], P[SOC, SOC] = c.initial_soc, c.initial_soc_std**2
    else:
        x[SOC], P[SOC, SOC] = 0.5, _NO_IDEA
    rest[_LOST] = 1.0


@jit
def _search(
    c: Settings,
    tables: Floats,
    noise: Floats,
    where: tuple,
    memory: Floats,
    voltage: float,
    current: float,
) -> None:
    """Apply a first voltage, when the SOC may be too far off for any tangent.

    Update the other states for each SOC on a grid, and merge the results by their
    likelihood.
    """
    size = memory.shape[1]
    P, x, rest = memory[:size], memory[size], memory[size + 1]
    guess, guess_variance = x[SOC], P[SOC, SOC]
    P[SOC, :] = 0.0
    P[:, SOC] = 0.0
    flowing = current - x[OFFSET]
    transfer = butler_volmer(c, flowing)
    H, spacing = np.zeros(size), (where[4] - where[3]) / (_SEARCH_POINTS - 1)
    means, gains = np.empty((_SEARCH_POINTS, size)), np.empty((_SEARCH_POINTS, size))
    weights = np.empty(_SEARCH_POINTS)
    for k in range(_SEARCH_POINTS):
        soc = where[3] + k * spacing
        predicted, white = measure(
            c, tables, noise, where, soc, x, H, flowing, transfer, rest[_LOAD], np.inf
        )
        std = np.sqrt(project(P, H, gains[k]) + white)
        score = (voltage - predicted) / std
        weights[k] = -score * score / 2 - np.log(std)
        if guess_variance < _NO_IDEA:
            density = np.exp(-((soc - guess) ** 2) / (2 * guess_variance))
            weights[k] += np.log(density / np.sqrt(guess_variance) + _WRONG_START_ODDS)
        for i in range(size):
            gains[k, i] /= std
            means[k, i] = x[i] + gains[k, i] * min(max(score, -OUTLIER), OUTLIER)
        means[k, SOC] = soc
    best, total = weights.max(), 0.0
    x[:] = 0.0
    for k in range(_SEARCH_POINTS):
        weights[k] = np.exp(weights[k] - best)
        total += weights[k]
    for k in range(_SEARCH_POINTS):
        for i in range(size):
            x[i] += weights[k] / total * means[k, i]
    for k in range(_SEARCH_POINTS):
        for i in range(size):
            for j in range(size):
                apart = (means[k, i] - x[i]) * (means[k, j] - x[j])
                P[i, j] += weights[k] / total * (apart - gains[k, i] * gains[k, j])
    P[SOC, SOC] += spacing**2
    rest[_LOST] = 0.0
