"""The measurement steps: correct the state by a voltage, or by a learned estimate."""

from typing import NamedTuple

import numpy as np

from .._circuit import (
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
)
from .._contract import Floats
from .._jit import inline
from ._model import AT_REST, PER_LOAD, PER_RECENT_LOAD, Model
from ._readings import Reading
from ._state import (
    FIRST_LAG,
    HYSTERESIS_LAG,
    LEARNED_ERROR,
    OFFSET,
    RESISTANCE_ERROR,
    SOC,
    VOLTAGE_ERROR,
    Memory,
    Workspace,
)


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
def _circuit_voltage(
    model: Model, x: Floats, H: Floats, now: Conditions, charge: Knots
) -> float:
    """Return the circuit's voltage, and write its slopes against the other states."""
    c, tables = model.settings[0], model.tables
    scale = max(1 + c.resistance_std * x[RESISTANCE_ERROR], c.least_resistance)
    ohmic = interpolate(tables, now.heat, charge, OHMIC)
    kinetic = interpolate(tables, now.heat, charge, CHARGE_TRANSFER)
    drop = ohmic * now.flowing + kinetic * now.transfer
    for branch in range(len(model.time_constants)):
        resistance = interpolate(tables, now.heat, charge, FIRST_BRANCH + branch)
        drop += resistance * x[FIRST_LAG + branch]
        H[FIRST_LAG + branch] = scale * resistance
    hysteresis_size = interpolate(tables, now.heat, charge, HYSTERESIS)
    H[OFFSET] = -scale * (ohmic + kinetic * now.transfer_slope)
    H[RESISTANCE_ERROR] = c.resistance_std * drop
    H[HYSTERESIS_LAG] = hysteresis_size
    ocv = interpolate(tables, now.heat, charge, OCV)
    return ocv + scale * drop + hysteresis_size * x[HYSTERESIS_LAG]


@inline
def expect_voltage(
    model: Model, memory: Memory, H: Floats, now: Conditions, soc: float, step: float
) -> tuple[float, float]:
    """Return the voltage at an SOC and its white variance R; fill H but for the SOC."""
    c, x, load = model.settings[0], memory.x, memory.history[0].load
    charge = locate_soc(model.tables, model.bounds, soc)
    voltage = _circuit_voltage(model, x, H, now, charge)
    charge = locate_soc(model.noise, model.bounds, soc)
    typical = (
        interpolate(model.noise, now.heat, charge, AT_REST)
        + interpolate(model.noise, now.heat, charge, PER_RECENT_LOAD) * load
        + interpolate(model.noise, now.heat, charge, PER_LOAD) * abs(now.flowing)
    )
    H[SOC] = H[LEARNED_ERROR] = 0.0
    H[VOLTAGE_ERROR] = c.error_scale * typical + c.white_floor
    R = (c.white_scale * typical) ** 2 / min(step, c.white_seconds) + c.white_floor**2
    return voltage + H[VOLTAGE_ERROR] * x[VOLTAGE_ERROR], R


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
    rise = _circuit_voltage(model, x, H, now, top)
    rise -= _circuit_voltage(model, x, H, now, bottom)
    # Resistance grows towards empty, which under charge can tip the slope over. The
    # filter would then answer a high voltage by sliding down to empty.
    ocv_rise = interpolate(tables, now.heat, top, OCV)
    ocv_rise -= interpolate(tables, now.heat, bottom, OCV)
    expected, R = expect_voltage(model, memory, H, now, centre, step)
    H[SOC] = max(rise, c.least_slope * ocv_rise) / (high - low)
    return expected + H[SOC] * (x[SOC] - centre), R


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
    age, std = memory.history[0].age, c.learned_scale * reading.learned_std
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
