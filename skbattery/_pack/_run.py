"""A small Kalman filter for each cell's difference from the mean cell.

Whatever the circuit, the count or the current sensor gets wrong is the same for every
cell, and drops out. The manual's page on packs has the equations. Readings are averaged
over a window, which all but removes their steps and their delays, and leaves only a few
sums to be kept up for each row.
"""

from typing import Any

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
from .._contract import Floats, advance_clock
from .._utils.jit import inline, jit, record_type, shared
from ._model import (
    BALANCE,
    DAY,
    DELAY,
    ERROR,
    FADE,
    LEAK,
    N_STATES,
    OHMIC_GROWTH,
    RESISTANCE,
    Cells,
    PackModel,
    Workspace,
    empty_window,
    forget,
)
from ._screening import RETRACTED

N_EXTREMES = 3


@jit
def follow(
    model: PackModel,
    cells: Cells,
    means: Any,
    voltages: Floats,
    socs: Floats,
    extremes: Any,
    first: int,
) -> None:
    """Take some rows of one run, and write the pack's SOC and each cell's.

    ``voltages`` and ``socs`` have a row for each cell, whose column ``first`` is the
    first of ``means``. If ``socs`` has one column, only the last row's are kept.
    ``extremes`` has a row for each of ``means``, or none.
    """
    work = Workspace(
        curve=np.zeros(model.tables.shape[1]),
        decay=np.zeros(N_STATES),
        row=np.zeros(N_STATES),
        PH=np.zeros(cells.x.shape),
        slope=np.zeros(len(cells.x)),
        innovation=np.zeros(len(cells.x)),
        variance=np.zeros(len(cells.x)),
    )
    for row in range(len(means)):
        column = min(first + row, socs.shape[1] - 1)
        _take_row(model, cells, work, means[row], voltages[:, first + row])
        _describe(model, cells, means[row], socs[:, column])
        if len(extremes):
            find_extremes(model, cells, means[row], socs[:, column], extremes[row])


@inline
def _take_row(
    model: PackModel, cells: Cells, work: Workspace, mean: Any, voltages: Floats
) -> None:
    c, window, step = model.settings[0], cells.window[0], mean.step
    if np.isnan(step):
        is_new, window.measured_soc = True, mean.soc
    else:
        is_new, window.usual_step = advance_clock(step, window.usual_step)
        window.elapsed += step
    if is_new:
        empty_window(cells)
        window.age, window.last_voltage, step = 0.0, np.nan, 0.0
    window.age += step
    _advance_terms(model, cells.terms, mean.current - mean.current_offset, step, is_new)
    if not np.isnan(mean.voltage):
        _add_readings(model, cells, mean, voltages, step, 1.0 if is_new else step)
    window.last_voltage = mean.voltage
    # The first windows are short, so that a start is not kept waiting.
    if window.seconds > 0 and window.seconds >= min(c.window, window.age / 2) - 1e-6:
        predict(model, cells, work, mean.soc)
        measure(model, cells, work)
        empty_window(cells)


@inline
def _advance_terms(
    model: PackModel, terms: Floats, flowing: float, step: float, is_new: bool
) -> None:
    c, kept = model.settings[0], 0.0 if is_new else 1.0
    terms[OCV], terms[OHMIC] = 1.0, flowing
    terms[CHARGE_TRANSFER] = c.exchange_current * np.arcsinh(
        flowing / c.exchange_current
    )
    for branch, tau in enumerate(model.time_constants):
        lag = kept * terms[FIRST_BRANCH + branch]
        terms[FIRST_BRANCH + branch] = flowing + np.exp(-step / tau) * (lag - flowing)
    retained = np.exp(-abs(flowing) * step / (3600 * c.hysteresis_charge))
    way = np.sign(flowing)
    terms[HYSTERESIS] = way + retained * (kept * terms[HYSTERESIS] - way)


@inline
def _add_readings(
    model: PackModel,
    cells: Cells,
    mean: Any,
    voltages: Floats,
    step: float,
    weight: float,
) -> None:
    c, window = model.settings[0], cells.window[0]
    tables, terms = model.tables, cells.terms
    heat = locate_temperature(tables, model.bounds, mean.temperature)
    charge, drop = locate_soc(tables, model.bounds, mean.soc), 0.0
    for term in range(OHMIC, len(terms) - 1):
        drop += mean.resistance * interpolate(tables, heat, charge, term) * terms[term]
    ohmic = mean.resistance * interpolate(tables, heat, charge, OHMIC) * terms[OHMIC]
    fall = window.last_voltage - mean.voltage
    fall = fall if step > 0 and not np.isnan(fall) else 0.0

    window.n_rows += 1
    window.recent_fall = max(abs(fall), window.recent_fall / (1 + step / c.fall_time))
    window.squared_falls += window.recent_fall**2
    window.seconds += weight
    window.soc += weight * mean.soc
    window.temperature += weight * mean.temperature
    for term in range(len(terms)):
        cells.term_sums[term] += weight * terms[term]
    for k in range(len(voltages)):
        sums = cells.sums[k]
        if voltages[k] == RETRACTED:
            forget(model, cells, k)
        elif not np.isnan(voltages[k]):
            sums.seconds += weight
            sums.apart += weight * (voltages[k] - mean.voltage)
            sums.drop += weight * drop
            sums.ohmic_drop += weight * ohmic
            sums.fall += fall
            sums.n_readings, sums.exists = sums.n_readings + 1, 1.0


@inline
def _describe(model: PackModel, cells: Cells, mean: Any, socs: Floats) -> None:
    """Write each cell's SOC, and the pack's, which ends with its first cell."""
    c, depth = model.settings[0], mean.soc - 1
    days, per_span = cells.window[0].elapsed / DAY, 1 / (c.full - c.empty)
    left, room, weakest = np.inf, np.inf, -1
    for k in range(len(socs)):
        x = cells.x[k]
        if not cells.sums[k].exists:
            socs[k] = np.nan
            continue
        apart = x[BALANCE] - days * x[LEAK] + x[FADE] * depth
        socs[k] = soc = (mean.soc + apart - c.empty) * per_span
        size = 1 / max(1 + x[FADE], 0.2)
        if soc * size < left:
            left, weakest = soc * size, k
        room = min(room, (1 - soc) * size)
    if weakest < 0:
        mean.pack_soc, mean.pack_gain, mean.pack_std = mean.soc, 1.0, 0.0
        return
    P, usable = cells.P[weakest], max(left + room, 0.05)
    mean.pack_soc, mean.pack_gain = left / usable, per_span / usable
    variance = P[BALANCE, BALANCE] + depth * (
        2 * P[BALANCE, FADE] + depth * P[FADE, FADE]
    )
    mean.pack_std = np.sqrt(max(variance, 0.0)) * mean.pack_gain


class Extreme:
    """One such cell, after one reading."""

    soc: float
    size: float  # its capacity, over the mean cell's
    resistance: float  # likewise
    voltage: float  # V, less the mean cell's
    soc_std: float  # of its difference from the mean cell
    shortfall: float  # of its SOC from full, when the fullest cell gets there


EXTREME = record_type(Extreme)


@shared
def find_extremes(
    model: PackModel, cells: Cells, mean: Any, socs: Floats, extremes: Any
) -> None:
    """Describe the three, from each cell's SOC."""
    emptiest = fullest = stiffest = -1
    left, room, most = np.inf, np.inf, -np.inf
    for k in range(len(socs)):
        size, resistance = _size(model, cells, k), _resistance(cells, k)
        if socs[k] * size < left:
            emptiest, left = k, socs[k] * size
        if (1 - socs[k]) * size < room:
            fullest, room = k, (1 - socs[k]) * size
        if resistance > most and not np.isnan(socs[k]):
            stiffest, most = k, resistance
    for place, k in enumerate((emptiest, fullest, stiffest)):
        found = extremes[place]
        found.soc, found.size, found.resistance = mean.soc, 1.0, 1.0
        found.voltage, found.shortfall, found.soc_std = 0.0, 0.0, mean.pack_std
        if k >= 0:
            found.soc, found.size = socs[k], _size(model, cells, k)
            found.resistance = _resistance(cells, k)
            found.shortfall = 1 - socs[k] - room / found.size
            found.voltage = _voltage_apart(model, cells, mean, found)


@inline
def _size(model: PackModel, cells: Cells, k: int) -> float:
    c = model.settings[0]
    return (c.full - c.empty) / max(1 + cells.x[k, FADE], 0.2)


@inline
def _resistance(cells: Cells, k: int) -> float:
    # The ohmic part is about half of what a pulse meets.
    return max(1 + cells.x[k, RESISTANCE] + cells.x[k, OHMIC_GROWTH] / 2, 0.2)


@inline
def _voltage_apart(model: PackModel, cells: Cells, mean: Any, found: Any) -> float:
    """Go by the circuit, since a cell's own reading may be stale or late."""
    c, tables = model.settings[0], model.tables
    heat = locate_temperature(tables, model.bounds, mean.temperature)
    own = locate_soc(tables, model.bounds, c.empty + found.soc * (c.full - c.empty))
    usual = locate_soc(tables, model.bounds, mean.soc)
    apart = interpolate(tables, heat, own, OCV) - interpolate(tables, heat, usual, OCV)
    for term in range(OHMIC, len(cells.terms) - 1):
        more = found.resistance * interpolate(tables, heat, own, term)
        more -= interpolate(tables, heat, usual, term)
        apart += mean.resistance * more * cells.terms[term]
    return apart


def extreme_cells(mean_cells: Any, extremes: Any) -> Any:
    """Turn what a gauge takes of the mean cell into the same of each extreme."""
    extremes = extremes.reshape(-1, N_EXTREMES).T
    cells = np.repeat(mean_cells, N_EXTREMES, axis=0)
    cells["soc"], cells["shortfall"] = extremes["soc"], extremes["shortfall"]
    cells["soc_std"] = np.hypot(cells["soc_std"], extremes["soc_std"])
    cells["voltage"] += extremes["voltage"]
    cells["resistance"] *= extremes["resistance"]
    cells["capacity"] *= extremes["size"]
    return cells


@inline
def predict(model: PackModel, cells: Cells, work: Workspace, soc: float) -> None:
    """Let every state fade towards the mean cell's, and the leak drain the balance."""
    window, decay, noise = cells.window[0], work.decay, work.row
    days, moved = window.elapsed / DAY, abs(soc - window.measured_soc)
    for i in range(N_STATES):
        process = model.processes[i]
        decay[i] = np.exp(
            -window.elapsed / process.time_constant - moved / process.span
        )
        noise[i] = process.spread**2 * (1 - decay[i] ** 2)
    # A cell that is out of balance stays so, until it is balanced.
    decay[BALANCE] = 1.0
    window.elapsed, window.measured_soc = 0.0, soc
    for k in range(len(cells.x)):
        x, P = cells.x[k], cells.P[k]
        x[BALANCE] -= days * x[LEAK]
        for i in range(N_STATES):
            P[BALANCE, i] -= days * P[LEAK, i]
        for i in range(N_STATES):
            P[i, BALANCE] -= days * P[i, LEAK]
        for i in range(N_STATES):
            x[i] *= decay[i]
            for j in range(N_STATES):
                P[i, j] *= decay[i] * decay[j]
            P[i, i] += noise[i]


@inline
def measure(model: PackModel, cells: Cells, work: Workspace) -> None:
    c, window = model.settings[0], cells.window[0]
    soc, temperature = window.soc / window.seconds, window.temperature / window.seconds
    _tabulate_curve(model, cells, work.curve, temperature)

    for k in range(len(cells.x)):
        if cells.sums[k].seconds > 0:
            _linearize(model, cells, work, k, soc)
    scatter = _excess_scatter(cells, work)
    for k in range(len(cells.x)):
        sums, x, P = cells.sums[k], cells.x[k], cells.P[k]
        if sums.seconds == 0:
            continue
        R = c.white**2 * np.sqrt(max(c.window / sums.seconds, 1.0)) + scatter
        # A delay is modelled to first order only, which fails where the voltage jumps.
        delay_squared = x[DELAY] ** 2 + P[DELAY, DELAY]
        R += delay_squared * window.squared_falls / window.n_rows / sums.seconds**2
        innovation = work.innovation[k]
        if _has_moved(model, sums, innovation, work.variance[k] + R):
            P[BALANCE, BALANCE] += (innovation / work.slope[k]) ** 2
            _linearize(model, cells, work, k, soc)
            R += (c.per_difference * innovation) ** 2
        S = max(work.variance[k] + R, (innovation / c.outlier) ** 2)
        _correct(x, P, work.PH[k], innovation, 1 / S)


@inline
def _excess_scatter(cells: Cells, work: Workspace) -> float:
    """Return the variance between the cells' innovations, beyond what is expected.

    Cells that are not read at one instant scatter whenever the load jumps. That shows
    in all of them at once, and is noise.
    """
    n_read, total, expected = 0, 0.0, 0.0
    for k in range(len(cells.x)):
        if cells.sums[k].seconds > 0:
            n_read, total = n_read + 1, total + work.innovation[k]
            expected += np.sqrt(work.variance[k])
    size = 0.0
    for k in range(len(cells.x)):
        if cells.sums[k].seconds > 0:
            size += abs(work.innovation[k] - total / n_read)
    return max(np.pi / 2 * size**2 - expected**2, 0.0) / max(n_read, 1) ** 2


@inline
def _has_moved(model: PackModel, sums: Any, innovation: float, S: float) -> bool:
    """Believe an outlier if it is the cell's first measurement, or one of a streak."""
    c, way = model.settings[0], np.sign(innovation)
    is_first, sums.is_measured = not sums.is_measured, 1.0
    if innovation**2 < c.moved_sigmas**2 * S:
        sums.streak = 0.0
        return False
    sums.streak = way + (sums.streak if sums.streak * way > 0 else 0.0)
    return is_first or abs(sums.streak) >= c.longest_streak


@inline
def _tabulate_curve(
    model: PackModel, cells: Cells, curve: Floats, temperature: float
) -> None:
    heat = locate_temperature(model.tables, model.bounds, temperature)
    for knot in range(len(curve)):
        total, charge = 0.0, Knots(knot, knot, 0.0)
        for term in range(len(cells.terms)):
            total += (
                interpolate(model.tables, heat, charge, term) * cells.term_sums[term]
            )
        curve[knot] = total / cells.window[0].seconds


@inline
def _linearize(
    model: PackModel, cells: Cells, work: Workspace, k: int, soc: float
) -> None:
    """Find one cell's innovation, its variance and P H'."""
    c, x, P = model.settings[0], cells.x[k], cells.P[k]
    sums, H, per_second = cells.sums[k], work.row, 1 / cells.sums[k].seconds
    own = soc + x[BALANCE] + x[FADE] * (soc - 1)
    rise = _read(work.curve, model, own) - _read(work.curve, model, soc)
    slope = _read(work.curve, model, own + c.secant)
    slope = (slope - _read(work.curve, model, own - c.secant)) / (2 * c.secant)
    beyond = max(c.lowest_soc - own, own - c.highest_soc, 0.0)

    work.slope[k] = H[BALANCE] = max(slope, c.least_slope)
    H[FADE], H[LEAK] = H[BALANCE] * (soc - 1), 0.0
    H[RESISTANCE], H[OHMIC_GROWTH] = (
        sums.drop * per_second,
        sums.ohmic_drop * per_second,
    )
    H[DELAY] = sums.fall * per_second
    # A cell that has faded more has aged more, in the way that training showed.
    place = locate_soc(model.drift, model.bounds, own)
    aged = interpolate(model.drift, Knots(0, 0, 0.0), place, OCV)
    aged += c.growth_per_fade * H[RESISTANCE]
    H[FADE] += aged
    rise += aged * x[FADE]
    H[ERROR] = c.lasting + c.per_difference * abs(rise) + c.per_extrapolation * beyond
    H[ERROR] += c.per_drop * abs(H[RESISTANCE])

    expected, variance = rise, 0.0
    for i in range(RESISTANCE, N_STATES):
        expected += H[i] * x[i]
    for i in range(N_STATES):
        total = 0.0
        for j in range(N_STATES):
            total += P[i, j] * H[j]
        work.PH[k, i], variance = total, variance + total * H[i]
    work.innovation[k], work.variance[k] = sums.apart * per_second - expected, variance


@inline
def _read(curve: Floats, model: PackModel, soc: float) -> float:
    """Interpolate, and go on in a straight line past either end."""
    empty, full = soc_bounds(model.bounds)
    position = (soc - empty) / (full - empty) * (len(curve) - 1)
    below = min(max(int(position), 0), len(curve) - 2)
    return curve[below] + (position - below) * (curve[below + 1] - curve[below])


@inline
def _correct(
    x: Floats, P: Floats, PH: Floats, innovation: float, precision: float
) -> None:
    for i in range(N_STATES):
        x[i] += PH[i] * precision * innovation
        for j in range(N_STATES):
            P[i, j] -= PH[i] * PH[j] * precision
