"""The extended Kalman filter's two steps: move the state on, and correct it.

A ``where`` is a place in the tables: the temperature's two knots and weight, and then
the lowest and highest SOC. ``c`` is the record of settings.
"""

import numpy as np

from .._contract import Floats
from .._jit import inline, jit
from ._circuit_terms import FIRST_BRANCH, HYSTERESIS_SPAN
from ._filter_state import (
    FIRST_LAG,
    HINT_ERROR,
    OFFSET,
    RESISTANCE,
    SOC,
    VOLTAGE_ERROR,
    Settings,
)
from ._tables import locate

OUTLIER = 3.0  # standard deviations
# White noise averages out with time, but one reading stands for no longer than this.
WHITE_SECONDS = 60.0


@jit
def set_decay(
    c: Settings, time_constants: Floats, step: float, decay: Floats, coupling: Floats
) -> None:
    """Fill the transition's diagonal, and its column for the offset."""
    decay[SOC] = decay[OFFSET] = 1.0
    decay[RESISTANCE] = np.exp(-step / c.resistance_time)
    decay[VOLTAGE_ERROR] = np.exp(-step / c.error_time)
    decay[HINT_ERROR] = np.exp(-step / c.hint_time)
    coupling[SOC] = -step / (3600 * c.capacity)
    for branch in range(len(time_constants)):
        decay[FIRST_LAG + branch] = np.exp(-step / time_constants[branch])
        coupling[FIRST_LAG + branch] = decay[FIRST_LAG + branch] - 1


@inline
def propagate(
    c: Settings,
    P: Floats,
    x: Floats,
    decay: Floats,
    coupling: Floats,
    mixed: Floats,
    current: float,
    step: float,
    current_variance: float,
) -> None:
    """Move the state and its covariance on by one step."""
    size, flowing = len(x), current - x[OFFSET]
    stored = (c.efficiency * flowing if flowing > 0 else flowing) - c.self_discharge
    x[SOC] -= coupling[SOC] * stored
    decay[-1] = np.exp(coupling[SOC] * abs(flowing) / HYSTERESIS_SPAN)
    for i in range(FIRST_LAG, size - 1):
        x[i] = decay[i] * x[i] - coupling[i] * flowing
    x[-1] = decay[-1] * x[-1] + (1 - decay[-1]) * np.sign(flowing)

    # F P F' for F = diag(decay) + coupling e', with e the offset's unit vector. Doubt
    # about the current between two samples enters just as the offset does.
    half = (P[OFFSET, OFFSET] + current_variance) / 2
    for i in range(size):
        mixed[i] = decay[i] * P[OFFSET, i] + half * coupling[i]
    for i in range(size):
        for j in range(size):
            P[i, j] = decay[i] * decay[j] * P[i, j] + (
                coupling[i] * mixed[j] + mixed[i] * coupling[j]
            )
    P[SOC, SOC] += c.soc_drift**2 * step + c.count_error**2 * abs(
        coupling[SOC] * stored
    )
    P[OFFSET, OFFSET] += c.offset_drift**2 * step
    for error in range(RESISTANCE, FIRST_LAG):
        x[error] *= decay[error]
        P[error, error] += 1 - decay[error] ** 2
    # A trace of noise keeps the covariance of settled lags positive definite.
    for i in range(FIRST_LAG, size - 1):
        P[i, i] += (1e-3 * c.capacity) ** 2 * (1 - decay[i])
    P[-1, -1] += 1e-4 * (1 - decay[-1])


@inline
def _entry(
    tables: Floats, where: tuple, knots: tuple[int, int, float], term: int
) -> float:
    cold, hot, warmth = where[0], where[1], where[2]
    low, high, fill = knots
    at_cold = (1 - fill) * tables[cold, low, term] + fill * tables[cold, high, term]
    at_hot = (1 - fill) * tables[hot, low, term] + fill * tables[hot, high, term]
    return (1 - warmth) * at_cold + warmth * at_hot


@inline
def _voltage(
    c: Settings,
    tables: Floats,
    where: tuple,
    soc: float,
    x: Floats,
    flowing: float,
    transfer: tuple[float, float],
    H: Floats,
) -> float:
    """Return the circuit's voltage at an SOC, and write its slopes against the rest."""
    knots = locate(soc, where[3], where[4], tables.shape[1])
    scale = max(1 + c.resistance_std * x[RESISTANCE], 0.2)
    ohmic, kinetic = _entry(tables, where, knots, 1), _entry(tables, where, knots, 2)
    drop = ohmic * flowing + kinetic * transfer[0]
    H[OFFSET] = -scale * (ohmic + kinetic * transfer[1])
    for i in range(FIRST_LAG, len(x) - 1):
        resistance = _entry(tables, where, knots, i - FIRST_LAG + FIRST_BRANCH)
        drop, H[i] = drop + resistance * x[i], scale * resistance
    H[RESISTANCE] = c.resistance_std * drop
    H[-1] = _entry(tables, where, knots, tables.shape[2] - 1)
    return _entry(tables, where, knots, 0) + scale * drop + H[-1] * x[-1]


@inline
def butler_volmer(c: Settings, flowing: float) -> tuple[float, float]:
    """Return the Butler-Volmer term and its slope."""
    ratio = flowing / c.exchange_current
    root = np.sqrt(1 + ratio * ratio)
    return c.exchange_current * np.sign(ratio) * np.log(abs(ratio) + root), 1 / root


@inline
def measure(
    c: Settings,
    tables: Floats,
    noise: Floats,
    where: tuple,
    soc: float,
    x: Floats,
    H: Floats,
    flowing: float,
    transfer: tuple[float, float],
    load: float,
    step: float,
) -> tuple[float, float]:
    """Return the expected voltage and its white variance; fill H but for the SOC."""
    voltage = _voltage(c, tables, where, soc, x, flowing, transfer, H)
    knots = locate(soc, where[3], where[4], noise.shape[1])
    typical = _entry(noise, where, knots, 0) + _entry(noise, where, knots, 1) * load
    typical += _entry(noise, where, knots, 2) * abs(flowing)
    H[SOC], H[HINT_ERROR] = 0.0, 0.0
    H[VOLTAGE_ERROR] = c.error_scale * typical + c.white_floor
    white = (c.white_scale * typical) ** 2 / min(step, WHITE_SECONDS) + c.white_floor**2
    return voltage + H[VOLTAGE_ERROR] * x[VOLTAGE_ERROR], white


@inline
def linearize(
    c: Settings,
    tables: Floats,
    noise: Floats,
    where: tuple,
    P: Floats,
    x: Floats,
    H: Floats,
    current: float,
    load: float,
    step: float,
) -> tuple[float, float]:
    """Do as ``measure`` at the present state, and fill in the slope against SOC.

    The slope is a secant over the SOC's uncertainty. On a flat curve, a tangent would
    let one small bump make the filter sure of itself.
    """
    flowing = current - x[OFFSET]
    transfer = butler_volmer(c, flowing)
    reach = max(1.7 * np.sqrt(P[SOC, SOC]), 0.01)
    centre = min(max(x[SOC], where[3]), where[4])
    low, high = max(centre - reach, where[3]), min(centre + reach, where[4])
    rise = _voltage(c, tables, where, high, x, flowing, transfer, H)
    rise -= _voltage(c, tables, where, low, x, flowing, transfer, H)
    predicted, white = measure(
        c, tables, noise, where, centre, x, H, flowing, transfer, load, step
    )
    # Resistance grows towards empty, which under charge can tip the slope over. The
    # filter would then answer a high voltage by sliding down to empty.
    top = locate(high, where[3], where[4], tables.shape[1])
    bottom = locate(low, where[3], where[4], tables.shape[1])
    least = (_entry(tables, where, top, 0) - _entry(tables, where, bottom, 0)) / 8
    H[SOC] = max(rise, least) / (high - low)
    return predicted + H[SOC] * (x[SOC] - centre), white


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
    P: Floats, x: Floats, H: Floats, PH: Floats, innovation: float, white: float
) -> None:
    """Apply one measurement. The further out it lies, the less an outlier counts."""
    variance = project(P, H, PH) + white
    precision = 1 / max(variance, (innovation / OUTLIER) ** 2)
    for i in range(len(x)):
        x[i] += PH[i] * precision * innovation
        for j in range(len(x)):
            P[i, j] -= PH[i] * PH[j] * precision
