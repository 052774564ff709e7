"""The extended Kalman filter's recursion.

The state is the SOC, the current sensor's offset, three model errors, and the
circuit's lags: its branch currents and hysteresis. The errors are those of the
resistances as a whole, of the voltage, and of a learned estimate (the hint). They stay
correlated for minutes, and a filter that took them for white noise would grow sure of
a wrong answer. So each is a state: a unit Gauss-Markov process, scaled by the error
expected at that moment.

``predict`` and ``stream`` both call :func:`run_filter`, so they cannot disagree.
"""

import numpy as np
from numpy.typing import NDArray

from .._contract import Floats, advance_clock
from .._jit import inline, jit
from ._circuit_terms import FIRST_BRANCH, HYSTERESIS_SPAN
from ._tables import locate

SOC, OFFSET, RESISTANCE, VOLTAGE_ERROR, HINT_ERROR, FIRST_LAG = range(6)
# What is remembered besides the state, in the last row of the filter's memory.
_USUAL_STEP, _LAST_CURRENT, _LOAD, _ALARM, _LOST, _AGE = range(6)

LOAD_TIME_CONSTANT = 100.0  # s
_OUTLIER = 3.0  # standard deviations
# A voltage this many sigmas off for this long means that the SOC must be found anew.
# Once a start has stood for a while, the count is more likely right than the circuit,
# and the voltage must also imply a gross error in SOC.
_ALARM_LEVEL, _ALARM_SECONDS, _PROBATION_SECONDS, _GROSS_ERROR = 6.0, 90.0, 400.0, 0.25
_SEARCH_POINTS = 301
# White noise averages out with time, but one reading stands for no longer than this.
_WHITE_SECONDS = 60.0

SETTINGS = np.dtype(
    [
        (name, np.float64)
        for name in (
            "capacity",  # Ah
            "efficiency",
            "self_discharge",  # A
            "exchange_current",  # A
            "period",  # s, of the training data
            "largest_current",  # A; any more is taken for a possible spike
            "initial_soc",  # NaN if unknown
            "initial_soc_std",
            "offset_std",  # A
            "offset_drift",  # A/√s
            "resistance_std",  # relative
            "resistance_time",  # s
            "soc_drift",  # 1/√s
            "count_error",  # of the charge counted, per √(full capacity passed)
            "sampling_error",  # variance share of a current step that is miscounted
            "error_scale",  # of the voltage error, relative to the noise tables
            "error_time",  # s
            "white_scale",  # likewise, of the white noise at 1 s
            "white_floor",  # V
            "prior_scale",  # of the lags' spread at a cold start
            "hint_scale",  # of a hint's error, relative to what it claims
            "hint_time",  # s
            "hint_white",  # white noise of a hint at 1 s, relative to its error
        )
    ]
)


def new_memory(n_lags: int) -> Floats:
    """Return room for the covariance, then the state, then the rest."""
    size = FIRST_LAG + n_lags
    return np.zeros((size + 2, size))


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
    out: Floats,
) -> None:
    """Filter rows of readings, and write each SOC and its standard deviation.

    A reading is the step since the last (NaN at a run's start), voltage (NaN if
    missing), current and temperature. A learned estimate may follow: the hint, its
    standard deviation, and its slope against the current's offset.
    """
    c, size = settings[0], memory.shape[1]
    P, x, rest = memory[:size], memory[size], memory[size + 1]
    work = np.zeros((4, size))
    decay, coupling, H, PH = work[0], work[1], work[2], work[3]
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
                _set_decay(c, time_constants, step, decay, coupling)
            jump = current - rest[_LAST_CURRENT]
            spike = abs(current) > c.largest_current
            miscount = jump * jump * (1.0 if spike else doubt)
            _propagate(c, P, x, decay, coupling, PH, current, step, miscount)
            rest[_AGE] += step
            rest[_LOAD] += load_gain * (abs(current - x[OFFSET]) - rest[_LOAD])
        rest[_LAST_CURRENT] = current

        if step > 0 and not np.isnan(voltage):
            cold, hot, warmth = locate(temperature, bounds[2], bounds[3], len(tables))
            where = (cold, hot, warmth, bounds[0], bounds[1])
            if rest[_LOST]:
                _search(c, tables, noise, where, memory, voltage, current)
            else:
                predicted, white = _linearize(
                    c, tables, noise, where, P, x, H, current, rest[_LOAD], step
                )
                misfit = abs(voltage - predicted + H[VOLTAGE_ERROR] * x[VOLTAGE_ERROR])
                limit = _ALARM_LEVEL * H[VOLTAGE_ERROR]
                if rest[_AGE] > max(_PROBATION_SECONDS, 10 * step):
                    limit = max(limit, _GROSS_ERROR * H[SOC])
                lasting = rest[_ALARM] + min(step, _ALARM_SECONDS / 5)
                rest[_ALARM] = lasting if misfit > limit else 0.0
                _correct(P, x, H, PH, voltage - predicted, white)
                if rest[_ALARM] > _ALARM_SECONDS:
                    _restart(c, prior, memory, current, False)
                    _search(c, tables, noise, where, memory, voltage, current)
        if step > 0 and readings.shape[1] > 4 and not np.isnan(readings[row, 4]):
            hint, slope = readings[row, 4], readings[row, 6]
            std = c.hint_scale * readings[row, 5]
            H[:] = 0.0
            H[SOC], H[OFFSET], H[HINT_ERROR] = 1.0, slope, std
            expected = x[SOC] + slope * x[OFFSET] + std * x[HINT_ERROR]
            # The white part keeps a run of like hints from counting many times over.
            # The first hint has none before it.
            seconds = min(step, _WHITE_SECONDS) if rest[_AGE] else _WHITE_SECONDS
            white = (c.hint_white * std) ** 2 / seconds
            _correct(P, x, H, PH, hint - expected, white)

        # Step back inside the tables, along the direction of greatest doubt.
        excess = x[SOC] - min(max(x[SOC], bounds[0]), bounds[1])
        if excess != 0:
            for i in range(size):
                x[i] -= P[i, SOC] / P[SOC, SOC] * excess
        out[row, 0] = min(max(x[SOC], bounds[0]), bounds[1])
        out[row, 1] = np.sqrt(P[SOC, SOC])


@jit
def _restart(
    c: np.void, prior: Floats, memory: Floats, current: float, opens: bool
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
        x[SOC], P[SOC, SOC], rest[_LOST] = 0.5, 1 / 12, 1.0


@jit
def _set_decay(
    c: np.void, time_constants: Floats, step: float, decay: Floats, coupling: Floats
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
def _propagate(
    c: np.void,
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
    c: np.void,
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
def _transfer(c: np.void, flowing: float) -> tuple[float, float]:
    """Return the Butler-Volmer term and its slope."""
    ratio = flowing / c.exchange_current
    root = np.sqrt(1 + ratio * ratio)
    return c.exchange_current * np.sign(ratio) * np.log(abs(ratio) + root), 1 / root


@inline
def _measure(
    c: np.void,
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
    white = (c.white_scale * typical) ** 2 / min(
        step, _WHITE_SECONDS
    ) + c.white_floor**2
    return voltage + H[VOLTAGE_ERROR] * x[VOLTAGE_ERROR], white


@inline
def _linearize(
    c: np.void,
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
    """Do as ``_measure`` at the present state, and fill in the slope against SOC.

    The slope is a secant over the SOC's uncertainty. On a flat curve, a tangent would
    let one small bump make the filter sure of itself.
    """
    flowing = current - x[OFFSET]
    transfer = _transfer(c, flowing)
    reach = max(1.7 * np.sqrt(P[SOC, SOC]), 0.01)
    centre = min(max(x[SOC], where[3]), where[4])
    low, high = max(centre - reach, where[3]), min(centre + reach, where[4])
    rise = _voltage(c, tables, where, high, x, flowing, transfer, H)
    rise -= _voltage(c, tables, where, low, x, flowing, transfer, H)
    predicted, white = _measure(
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
def _project(P: Floats, H: Floats, PH: Floats) -> float:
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
def _correct(
    P: Floats, x: Floats, H: Floats, PH: Floats, innovation: float, white: float
) -> None:
    """Apply one measurement. The further out it lies, the less an outlier counts."""
    variance = _project(P, H, PH) + white
    precision = 1 / max(variance, (innovation / _OUTLIER) ** 2)
    for i in range(len(x)):
        x[i] += PH[i] * precision * innovation
        for j in range(len(x)):
            P[i, j] -= PH[i] * PH[j] * precision


@jit
def _search(
    c: np.void,
    tables: Floats,
    noise: Floats,
    where: tuple,
    memory: Floats,
    voltage: float,
    current: float,
) -> None:
    """Apply a first voltage with no guess of the SOC, which no tangent can do.

    Update the other states for each SOC on a grid, and merge the results by their
    likelihood.
    """
    size = memory.shape[1]
    P, x, rest = memory[:size], memory[size], memory[size + 1]
    P[SOC, :] = 0.0
    P[:, SOC] = 0.0
    flowing = current - x[OFFSET]
    transfer = _transfer(c, flowing)
    H, spacing = np.zeros(size), (where[4] - where[3]) / (_SEARCH_POINTS - 1)
    means, gains = np.empty((_SEARCH_POINTS, size)), np.empty((_SEARCH_POINTS, size))
    weights = np.empty(_SEARCH_POINTS)
    for k in range(_SEARCH_POINTS):
        soc = where[3] + k * spacing
        predicted, white = _measure(
            c, tables, noise, where, soc, x, H, flowing, transfer, rest[_LOAD], np.inf
        )
        std = np.sqrt(_project(P, H, gains[k]) + white)
        score = (voltage - predicted) / std
        weights[k] = -score * score / 2 - np.log(std)
        for i in range(size):
            gains[k, i] /= std
            means[k, i] = x[i] + gains[k, i] * min(max(score, -_OUTLIER), _OUTLIER)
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
