"""The slopes of each charge: dQ/dV and dV/dQ."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from sklearn.isotonic import isotonic_regression

from .._contract import Floats, warn
from .._utils.params import check_positive
from ..exceptions import DataError
from ._cycles import charge_curves

# For each axis: its unit; about how many steps of the default grid lie between 0 and
# the log's highest value; and the default smoothing, in those steps.
_AXES = {"voltage": ("V", 2000, 2.5), "charge": ("Ah", 500, 5.0)}
_MOST_CURRENT_RATIO = 1.3  # a charge at constant power stays within it
_MOST_POINTS = 20_000


def incremental_capacity(
    log: pd.DataFrame, *, grid: ArrayLike | None = None, smoothing: float | None = None
) -> pd.DataFrame:
    """Give each charge's incremental capacity, dQ/dV, on one grid of voltages.

    Its peaks are the plateaus of the voltage. They shrink and move as a cell ages.

    Parameters
    ----------
    log : DataFrame
        With time, voltage and current, and a run for each cell, as for
        :func:`summarize_cycles`. Charge slowly, at one current.
    grid : array-like, optional
        Rising voltages, in V. By default the range of the charges, in round steps:
        2 mV for one lithium cell. Pass one result's ``columns`` to match another to it.
    smoothing : float, optional
        The standard deviation of a Gaussian kernel, in V. By default 2.5 steps of the
        default grid: 5 mV for one lithium cell.

    Returns
    -------
    DataFrame
        In Ah/V, with a column for each voltage, and NaN where a charge did not pass.
        It has a row for each charge that :func:`summarize_cycles` describes, under the
        same run and cycle. The phase at constant voltage is left out.

    See Also
    --------
    differential_voltage : The inverse slope, against the charge.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skbattery.preprocessing import incremental_capacity
    >>> time = np.arange(7200)
    >>> voltage = np.round(3.2 + time / 7200, 2)  # 2 Ah over 1 V, in steps of 10 mV
    >>> log = pd.DataFrame({"time": time, "voltage": voltage, "current": 1.0})
    >>> incremental_capacity(log, grid=[3.0, 3.5, 4.0]).round(1).to_numpy()
    array([[nan,  2.,  2.]])
    """
    return _slopes(log, "voltage", "charge", grid, smoothing)


def differential_voltage(
    log: pd.DataFrame, *, grid: ArrayLike | None = None, smoothing: float | None = None
) -> pd.DataFrame:
    """Give each charge's differential voltage, dV/dQ, on one grid of Ah.

    Its peaks are the steps between plateaus. The distance between two peaks of one
    electrode shrinks as that electrode loses active material.

    Parameters
    ----------
    log : DataFrame
        With time, voltage and current, and a run for each cell, as for
        :func:`summarize_cycles`. Charge slowly, at one current.
    grid : array-like, optional
        Rising amounts of charge, in Ah. They count from the start of each charge, so
        curves line up only if the charges start alike, such as from empty. By default
        about 500 round steps, up to the largest charge.
    smoothing : float, optional
        The standard deviation of a Gaussian kernel, in Ah. By default 5 steps of the
        default grid, or about 1 % of the largest charge.

    Returns
    -------
    DataFrame
        In V/Ah, with a column for each amount, and NaN beyond a charge's end. The rows
        are those of :func:`incremental_capacity`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skbattery.preprocessing import differential_voltage
    >>> time = np.arange(7200)
    >>> voltage = np.round(3.2 + time / 7200, 2)  # 1 V over 2 Ah, in steps of 10 mV
    >>> log = pd.DataFrame({"time": time, "voltage": voltage, "current": 1.0})
    >>> differential_voltage(log, grid=[0.5, 1.5, 2.5]).round(1).to_numpy()
    array([[0.5, 0.5, nan]])
    """
    return _slopes(log, "charge", "voltage", grid, smoothing)


def _slopes(
    log: pd.DataFrame, x: str, y: str, grid: Any, smoothing: float | None
) -> pd.DataFrame:
    """Return dy/dx on a grid of x, for each charge."""
    curves = _read_curves(log)
    low = min(curve[x][0] for curve in curves.values())
    high = max(curve[x][-1] for curve in curves.values())
    unit, n_steps, width = _AXES[x]
    step = _round_step(high / n_steps)
    if smoothing is None:
        smoothing = width * step
    check_positive(smoothing, "smoothing")
    if grid is None:
        grid = (step * np.arange(math.ceil(low / step), high // step + 1)).round(12)
    grid = np.asarray(grid, dtype=float)
    if grid.ndim != 1 or not np.all(np.diff(grid) > 0):
        raise ValueError(f"grid must be a list of rising values in {unit}; got {grid}.")
    if not np.any((low <= grid) & (grid <= high)):
        raise DataError(
            f"The charges run from {low:.4g} to {high:.4g} {unit}, and no point of the "
            f"grid lies there. Pass a grid in that range, in {unit}."
        )
    return pd.DataFrame(
        [_slope(curve[x], curve[y], grid, smoothing) for curve in curves.values()],
        pd.MultiIndex.from_tuples(list(curves), names=["run", "cycle"]),
        pd.Index(grid, name=x),
    )


def _read_curves(log: pd.DataFrame) -> dict[Any, dict[str, Floats]]:
    """Return each charge's voltage and Ah, both strictly rising, by run and cycle."""
    curves, unsteady = {}, []
    for key, voltage, current, charge in charge_curves(log):
        # Readings that noise or a coarse voltmeter keeps from rising become one point,
        # at their mean. So a staircase is read through the middle of its steps.
        rising = isotonic_regression(voltage).round(9)  # or equal means would differ
        levels, level = np.unique(rising, return_inverse=True)
        middles = np.bincount(level, charge) / np.bincount(level)
        curves[key] = {"voltage": levels, "charge": middles}
        rows = np.searchsorted(charge, np.linspace(charge[0], charge[-1], 100))
        lowest, highest = np.quantile(current[rows], [0.05, 0.95])
        if highest > _MOST_CURRENT_RATIO * lowest:
            unsteady.append(key)
    if not any(len(curve["voltage"]) > 1 for curve in curves.values()):
        raise DataError(
            "The log has no charge in which the voltage rises. Check that the current "
            "is positive while charging."
        )
    if unsteady:
        warn(
            f"The current is not steady in {len(unsteady)} of {len(curves)} charge(s), "
            f"first in cycle {unsteady[0][1]} of run {unsteady[0][0]!r}. Each change "
            "moves the voltage, and makes a false peak. Keep the rows of one current."
        )
    return curves


def _slope(x: Floats, y: Floats, grid: Floats, smoothing: float) -> Floats:
    if x[-1] <= x[0]:  # it was all at constant voltage
        return np.full(len(grid), np.nan)
    n_points = min(math.ceil(4 * (x[-1] - x[0]) / smoothing), _MOST_POINTS) + 1
    fine, step = np.linspace(x[0], x[-1], n_points, retstep=True)
    slope = np.gradient(np.interp(fine, x, y), step)
    slope = gaussian_filter1d(slope, min(smoothing / step, n_points))
    return np.interp(grid, fine, slope, left=np.nan, right=np.nan)


def _round_step(step: float) -> float:
    """Return the nearest of 1, 2 and 5 times a power of ten."""
    steps = np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(step))
    return float(steps[np.abs(np.log(steps / step)).argmin()])
