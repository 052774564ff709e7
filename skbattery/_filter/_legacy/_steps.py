"""The old filter's steps: predict, measure, and watch for a cell that has aged."""

from typing import NamedTuple

import numpy as np

from ..._circuit import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    Knots,
    interpolate,
    locate_soc,
    locate_temperature,
    soc_bounds,
    temperature_bounds,
)
from ..._contract import Floats
from ..._utils.jit import inline
from .._state import Reading
from ._model import (
    AT_REST,
    BEND,
    CURVE_ERROR,
    DRIFT,
    FADE,
    FIRST_LAG,
    GROWTH,
    HYSTERESIS_LAG,
    LEARNED_ERROR,
    OFFSET,
    PER_LOAD,
    PER_RECENT_LOAD,
    RESISTANCE_ERROR,
    SLOW_GROWTH,
    SOC,
    VOLTAGE_ERROR,
    Memory,
    Model,
    Workspace,
)


@inline
def discretize(model: Model, work: Workspace, step: float, age: float) -> None:
    """Update the parts of the transition that do not depend on the current."""
    c, last = model.settings[0], work.last[0]
    # A learned estimate's error lasts no longer than the history behind it.
    usual = model.processes[LEARNED_ERROR].time_constant
    learned_time = min(usual, age + c.learned_first_time)
    if step != last.step or learned_time != last.learned_time:
        _discretize_scalar(model, work, LEARNED_ERROR, step, learned_time)
        last.learned_time = learned_time
    if step == last.step:
        return
    last.step, last.load_gain = step, -np.expm1(-step / c.load_time)
    for i in range(FIRST_LAG):
        if i != LEARNED_ERROR:
            _discretize_scalar(model, work, i, step, model.processes[i].time_constant)
    for branch in range(len(model.time_constants)):
        i = FIRST_LAG + branch
        work.decay[i] = np.exp(-step / model.time_constants[branch])
        work.coupling[i] = work.decay[i] - 1
        # A trace of noise keeps the covariance of settled lags positive definite.
        work.process_noise[i] = c.branch_noise**2 * (1 - work.decay[i])


@inline
def _discretize_scalar(
    model: Model, work: Workspace, i: int, step: float, time_constant: float
) -> None:
    process, decay = model.processes[i], np.exp(-step / time_constant)
    work.decay[i] = decay
    work.process_noise[i] = process.spread**2 * (1 - decay**2) + process.drift**2 * step


@inline
def predict(
    model: Model,
    memory: Memory,
    work: Workspace,
    current: float,
    current_variance: float,
) -> None:
    """Apply x = f(x, current) and P = F P F' + Q."""
    c, x, P = model.settings[0], memory.x, memory.P
    decay, coupling, size = work.decay, work.coupling, len(memory.x)
    flowing = current - x[OFFSET]
    counted = flowing - c.overlap * (current - memory.history[0].last_believed)
    stored = (c.efficiency * counted if counted > 0 else counted) - c.self_discharge
    coupling[SOC] = -work.last[0].step * np.exp(x[FADE]) / (3600 * c.capacity)
    soc_change = -coupling[SOC] * stored
    retained = np.exp(coupling[SOC] * abs(flowing) / c.hysteresis_span)
    decay[HYSTERESIS_LAG] = retained
    work.process_noise[HYSTERESIS_LAG] = c.hysteresis_noise**2 * (1 - retained)
    # The curve's error belongs to a place on it, so it changes only as the SOC moves.
    decay[CURVE_ERROR] = 1 / (1 + abs(soc_change) / c.curve_span)
    variance = model.processes[CURVE_ERROR].spread ** 2
    work.process_noise[CURVE_ERROR] = variance * (1 - decay[CURVE_ERROR] ** 2)

    for i in range(size):
        x[i] *= decay[i]
    x[SOC] += soc_change
    for i in range(FIRST_LAG, size - 1):
        x[i] += (1 - decay[i]) * flowing
    x[HYSTERESIS_LAG] += (1 - retained) * np.sign(flowing)

    # F is nearly diagonal but for the offset's column, so F P F' takes n² steps.
    # Uncertainty about the current between two samples enters just as the offset does.
    mixed, half = work.PH, (P[OFFSET, OFFSET] + current_variance) / 2
    for i in range(size):
        mixed[i] = decay[i] * P[OFFSET, i] + half * coupling[i]
    for i in range(size):
        for j in range(size):
            P[i, j] = decay[i] * decay[j] * P[i, j] + (
                coupling[i] * mixed[j] + mixed[i] * coupling[j]
            )
    # F's last entry: the more the cell has faded, the further a charge moves its SOC.
    for i in range(size):
        P[SOC, i] += soc_change * P[FADE, i]
    for i in range(size):
        P[i, SOC] += soc_change * P[i, FADE]
    for i in range(size):
        P[i, i] += work.process_noise[i]
    for i in range(FIRST_LAG):
        P[i, i] += model.processes[i].wear ** 2 * abs(soc_change)


@inline
def project(P: Floats, H: Floats, PH: Floats) -> float:
    """Write P H', and return H P H'."""
    variance = 0.0
    for i in range(len(H)):
        total = 0.0
        for j in range(len(H)):
            total += P[i, j] * H[j]
        PH[i] = total
        variance += total * H[i]
    return variance


@inline
def correct(
    model: Model, memory: Memory, work: Workspace, innovation: float, R: float
) -> None:
    """Apply one measurement. The further out it lies, the less an outlier counts."""
    x, P, PH = memory.x, memory.P, work.PH
    S = max(project(P, work.H, PH) + R, (innovation / model.settings[0].outlier) ** 2)
    precision = 1 / S
    history = memory.history[0]
    history.pull += PH[SOC] * precision * innovation
    history.pull_variance += PH[SOC] ** 2 * precision
    for i in range(len(x)):
        x[i] += PH[i] * precision * innovation
        for j in range(len(x)):
            P[i, j] -= PH[i] * PH[j] * precision


@inline
def measure_learned(
    model: Model, memory: Memory, work: Workspace, reading: Reading, step: float
) -> None:
    """Correct the state by a regressor's estimate of the SOC."""
    c, x, P, H = model.settings[0], memory.x, memory.P, work.H
    history, age = memory.history[0], memory.history[0].age
    std = c.learned_scale * reading.learned_std
    std += (
        c.aged_learned_std * history.ageing + c.overload_learned_std * history.overload
    )
    apart = reading.learned_soc - x[SOC] - reading.learned_slope * x[OFFSET]
    # When the two disagree by far, one is more wrong than it knows: the filter if it
    # has only just started, and otherwise the regressor, whose worst errors last.
    if age < c.probation_seconds:
        P[SOC, SOC] = max(P[SOC, SOC], (apart / c.early_disagreement) ** 2 - std**2)
    else:
        sigmas = abs(apart) / np.sqrt(P[SOC, SOC] + std**2)
        std *= max(1.0, sigmas / c.late_disagreement)
    for i in range(len(H)):
        H[i] = 0.0
    H[SOC], H[OFFSET], H[LEARNED_ERROR] = 1.0, reading.learned_slope, std
    # The white part keeps a run of like estimates from counting many times over. The
    # first has none before it.
    seconds = min(step, c.white_seconds) if age else c.white_seconds
    R = (c.learned_white * std) ** 2 / seconds
    correct(model, memory, work, apart - std * x[LEARNED_ERROR], R)


@inline
def measure_rest(
    model: Model, memory: Memory, work: Workspace, current: float, step: float
) -> None:
    """Take a current that stays at zero for a rest, and so for a sound sensor.

    The other way to read zero is a load that happens to cancel the offset. The tail of
    a charge does not get there with a jump, and idling in traffic does not last.
    """
    c, history, H = model.settings[0], memory.history[0], work.H
    falls = history.age == 0 or abs(history.last_current) > 3 * c.rest_current
    begins = falls and abs(current) < c.rest_current
    lasts = history.quiet > 0 and abs(current) < 3 * c.rest_current
    history.quiet = history.quiet + step if begins or lasts else 0.0
    if history.quiet > c.rest_seconds:
        for i in range(len(H)):
            H[i] = 0.0
        H[OFFSET] = 1.0
        R = c.rest_current**2 * c.white_seconds / min(step, c.white_seconds)
        correct(model, memory, work, current - memory.x[OFFSET], R)


@inline
def constrain(model: Model, memory: Memory) -> None:
    """Step back inside the tables, along the direction of greatest uncertainty."""
    x, P = memory.x, memory.P
    empty, full = soc_bounds(model.bounds)
    inside = min(max(x[SOC], empty), full)
    excess = x[SOC] - inside
    if excess != 0:
        for i in range(len(x)):
            x[i] -= P[i, SOC] / P[SOC, SOC] * excess
        x[SOC] = inside


class Conditions(NamedTuple):
    """What a reading says of the cell, whatever its SOC."""

    heat: Knots
    flowing: float  # A, the current less the sensor's offset
    transfer: float  # A, its Butler-Volmer form
    transfer_slope: float


@inline
def find_conditions(
    model: Model, memory: Memory, current: float, temperature: float
) -> Conditions:
    """Work out what every SOC that is tried has in common."""
    exchange = model.settings[0].exchange_current
    flowing = current - memory.x[OFFSET]
    ratio = flowing / exchange
    root = np.sqrt(1 + ratio * ratio)
    transfer = exchange * np.sign(ratio) * np.log(abs(ratio) + root)  # asinh
    heat = locate_temperature(model.tables, model.bounds, temperature)
    return Conditions(heat, flowing, transfer, 1 / root)


@inline
def growth(model: Model, x: Floats) -> float:
    """Return the share by which all the resistances have grown."""
    return x[GROWTH] + model.settings[0].growth_per_fade * x[FADE]


@inline
def _circuit_voltage(
    model: Model, x: Floats, H: Floats, now: Conditions, soc: float
) -> float:
    """Return the circuit's voltage, and write its slopes against the other states."""
    c, tables = model.settings[0], model.tables
    charge = locate_soc(tables, model.bounds, soc)
    scale = 1 + growth(model, x) + c.resistance_std * x[RESISTANCE_ERROR]
    scale = max(scale, c.least_resistance)
    ohmic = interpolate(tables, now.heat, charge, OHMIC)
    kinetic = interpolate(tables, now.heat, charge, CHARGE_TRANSFER)
    drop, slow_drop = ohmic * now.flowing + kinetic * now.transfer, 0.0
    for branch in range(len(model.time_constants)):
        resistance = interpolate(tables, now.heat, charge, FIRST_BRANCH + branch)
        slow = resistance if model.time_constants[branch] > c.slow_time else 0.0
        drop += resistance * x[FIRST_LAG + branch]
        slow_drop += slow * x[FIRST_LAG + branch]
        H[FIRST_LAG + branch] = scale * resistance + x[SLOW_GROWTH] * slow
    H[OFFSET] = -scale * (ohmic + kinetic * now.transfer_slope)
    H[RESISTANCE_ERROR] = c.resistance_std * drop
    H[GROWTH], H[SLOW_GROWTH] = drop, slow_drop
    # The drift follows the fade, but is left out of its slope. It was learned over a
    # little fade, and a few millivolts of other error would pass for much more.
    H[FADE] = c.growth_per_fade * drop
    H[DRIFT] = interpolate(
        model.drift, Knots(0, 0, 0.0), locate_soc(model.drift, model.bounds, soc), OCV
    )
    H[BEND] = 27 / 4 * soc**2 * (1 - soc)  # 1 at its top
    H[HYSTERESIS_LAG] = interpolate(tables, now.heat, charge, HYSTERESIS)

    curve = interpolate(tables, now.heat, charge, OCV)
    curve += H[DRIFT] * (x[FADE] + x[DRIFT]) + H[BEND] * x[BEND]
    polarization = scale * drop + x[SLOW_GROWTH] * slow_drop
    return curve + polarization + H[HYSTERESIS_LAG] * x[HYSTERESIS_LAG]


@inline
def expect_voltage(
    model: Model, memory: Memory, H: Floats, now: Conditions, soc: float, step: float
) -> tuple[float, float]:
    """Return the voltage at an SOC and its white variance R; fill H but for the SOC."""
    c, x, history = model.settings[0], memory.x, memory.history[0]
    voltage = _circuit_voltage(model, x, H, now, soc)
    charge = locate_soc(model.noise, model.bounds, soc)
    unsure = c.overload_error * history.overload + c.aged_error * history.ageing
    typical = (
        interpolate(model.noise, now.heat, charge, AT_REST)
        + interpolate(model.noise, now.heat, charge, PER_RECENT_LOAD) * history.load
        + interpolate(model.noise, now.heat, charge, PER_LOAD) * abs(now.flowing)
        + unsure * abs(H[GROWTH])
    )
    if history.surprise > c.least_surprise:
        typical *= (history.surprise / c.least_surprise) ** c.surprise_power
    # An old cell reaches its cut-off with charge left, and rebounds far above empty.
    is_discharging = now.flowing < -c.idle_current
    rebound = 0.0 if is_discharging else c.rebound * max(1 - soc / c.rebound_span, 0.0)
    H[SOC] = H[LEARNED_ERROR] = 0.0
    H[VOLTAGE_ERROR] = c.error_scale * typical + c.white_floor
    H[CURVE_ERROR] = c.curve_std + (c.aged_curve_std + rebound) * history.ageing
    errors = H[VOLTAGE_ERROR] * x[VOLTAGE_ERROR] + H[CURVE_ERROR] * x[CURVE_ERROR]
    R = (c.white_scale * typical) ** 2 / min(step, c.white_seconds) + c.white_floor**2
    return voltage + errors, R


@inline
def linearize(
    model: Model, memory: Memory, H: Floats, now: Conditions, step: float
) -> tuple[float, float]:
    """Do as :func:`expect_voltage` at the present SOC, and fill in all of H.

    The slope against SOC is a secant over its uncertainty. On a flat curve, a tangent
    would let one small bump make the filter sure of itself.
    """
    c, x, tables = model.settings[0], memory.x, model.tables
    empty, full = soc_bounds(model.bounds)
    reach = max(c.secant_sigmas * np.sqrt(memory.P[SOC, SOC]), c.least_secant)
    centre = min(max(x[SOC], empty), full)
    low, high = max(centre - reach, empty), min(centre + reach, full)
    bottom = locate_soc(tables, model.bounds, low)
    top = locate_soc(tables, model.bounds, high)
    rise = _circuit_voltage(model, x, H, now, high)
    rise -= _circuit_voltage(model, x, H, now, low)
    # Resistance grows towards empty, which under charge can tip the slope over. The
    # filter would then answer a high voltage by sliding down to empty.
    ocv_rise = interpolate(tables, now.heat, top, OCV)
    ocv_rise -= interpolate(tables, now.heat, bottom, OCV)
    expected, R = expect_voltage(model, memory, H, now, centre, step)
    H[SOC] = max(rise, c.least_slope * ocv_rise) / (high - low)
    return expected + H[SOC] * (x[SOC] - centre), R


@inline
def note_overload(
    model: Model, memory: Memory, current: float, temperature: float, step: float
) -> None:
    """Note how far the load or the temperature has lately gone past the training's."""
    c, history = model.settings[0], memory.history[0]
    coldest, hottest = temperature_bounds(model.bounds)
    degrees = max(coldest - temperature, temperature - hottest)
    beyond = max(
        current / c.highest_current - 1,
        current / c.lowest_current - 1,
        history.load / c.highest_load - 1,
        degrees / c.temperature_margin - 1,
    )
    remembered = history.overload / (1 + step / c.overload_time)
    history.overload = max(remembered, min(beyond, 1.0))


@inline
def points_off_the_tables(model: Model, memory: Memory, innovation: float) -> bool:
    """Say whether a measurement pulls further past the SOC that training reached."""
    c, soc = model.settings[0], memory.x[SOC]
    return soc < c.lowest_soc if innovation < 0 else soc > c.highest_soc


@inline
def note_surprise(model: Model, memory: Memory, sigmas: float, step: float) -> None:
    """Average the square of the voltage's misfit, in units of the one expected."""
    c, history = model.settings[0], memory.history[0]
    square = min(sigmas**2, c.outlier**2 * max(history.surprise, 1.0))
    gain = min(step, c.white_seconds) / (c.surprise_time + c.white_seconds)
    history.surprise += gain * (square - history.surprise)


@inline
def heed_pull(model: Model, memory: Memory, step: float) -> None:
    """Let the offset move quickly while the SOC has to be corrected all one way.

    An offset that is always quick takes up the fade. One that never is leaves a fault
    of the sensor to be taken for fade.
    """
    c, history = model.settings[0], memory.history[0]
    sigmas = abs(history.pull) / np.sqrt(history.pull_variance + 1e-12)
    excess = min(sigmas, c.most_pull) ** 2 - 1
    if excess > 0:
        memory.P[OFFSET, OFFSET] += c.pull_drift**2 * excess * step
    kept = 1 / (1 + step / c.pull_time)
    history.pull *= kept
    history.pull_variance *= kept**2


@inline
def note_ageing(model: Model, memory: Memory, work: Workspace) -> None:
    """Widen the ageing states as far as the cell has shown itself to be old.

    Most cells are as fitted, and a few are far from it. No one normal prior suits both.
    """
    c, x, P, history = model.settings[0], memory.x, memory.P, memory.history[0]
    shown = max(abs(x[FADE]), c.fade_per_growth * abs(growth(model, x)))
    history.ageing = max(shown - c.least_ageing, 0.0)
    if history.ageing <= history.most_ageing:
        return
    added = history.ageing**2 - history.most_ageing**2
    history.most_ageing = history.ageing
    # What was counted with that capacity is in doubt too, so widen along its column.
    slopes = work.PH
    for i in range(len(x)):
        slopes[i] = P[i, FADE] / P[FADE, FADE]
    for i in range(len(x)):
        for j in range(len(x)):
            P[i, j] += slopes[i] * slopes[j] * (c.aged_fade_spread**2 * added)
    P[GROWTH, GROWTH] += c.aged_growth_spread**2 * added
    P[SLOW_GROWTH, SLOW_GROWTH] += c.aged_growth_spread**2 * added
    P[DRIFT, DRIFT] += c.aged_drift_spread**2 * added
