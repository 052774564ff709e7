"""A small Kalman filter for each cell's difference from the mean cell.

Whatever the circuit, the count or the current sensor gets wrong is the same for every
cell, and drops out. The manual's page on packs has the equations.
"""

from typing import Any

import numpy as np

from .._circuit import (
    OCV,
    Knots,
    interpolate,
    locate_soc,
    locate_temperature,
    soc_bounds,
)
from .._contract import Floats
from .._utils.jit import inline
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
)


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
