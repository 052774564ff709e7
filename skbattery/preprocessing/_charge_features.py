"""Describe one charge."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._contract import Floats, Ints

_SEPARATE_CHARGES = 900.0  # s without current
_CV_BAND = 0.004  # of the top voltage
_IC_GRID = np.linspace(0.8, 0.99, 191)  # of the top voltage
_IC_SMOOTHING = 4  # points of that grid


@dataclass(frozen=True)
class Run:
    """The cleaned readings of one run. ``charge`` is the running sum, in Ah."""

    time: Floats
    voltage: Floats
    current: Floats
    charge: Floats
    after_hole: np.ndarray
    extras: dict[str, Floats]


def find_charges(run: Run, rows: slice, least_current: float) -> list[Ints]:
    """Return the charging rows of each separate charge among some rows."""
    charging = rows.start + np.flatnonzero(run.current[rows] > least_current)
    if len(charging) < 2:
        return []
    holes = np.cumsum(run.after_hole[rows])[charging - rows.start]
    paused = (np.diff(charging) > 1) & (np.diff(run.time[charging]) > _SEPARATE_CHARGES)
    charges = np.split(charging, np.flatnonzero(paused | (np.diff(holes) > 0)) + 1)
    return [charge for charge in charges if len(charge) > 1]


def charge_taken(run: Run, rows: Ints) -> float:
    """Return the Ah of a charge."""
    return run.charge[rows[-1]] - run.charge[max(rows[0] - 1, 0)]


def voltage_before(run: Run, first: int, least_current: float) -> float:
    """Return the voltage at rest before a charge, or else its first."""
    logged = first > 0 and not run.after_hole[first]
    return run.voltage[
        first - (logged and abs(run.current[first - 1]) <= least_current)
    ]


def describe_charge(
    run: Run, rows: Ints, top: float, edges: Floats, least_current: float, partial: bool
) -> list[float]:
    """Return a charge's features, in the order of :func:`feature_names`."""
    first, last = rows[0], rows[-1]
    voltage, current = run.voltage[rows], run.current[rows]
    start_voltage, resistance = voltage_before(run, first, least_current), np.nan
    if first > 0 and not run.after_hole[first]:
        resistance = (voltage[0] - run.voltage[first - 1]) / (
            current[0] - run.current[first - 1]
        )

    # The constant-voltage phase starts when the current leaves the level that it had
    # on reaching the top voltage.
    at_top = int(np.argmax(voltage >= voltage.max() * (1 - _CV_BAND)))
    cc_end = at_top + np.flatnonzero(current[at_top:] >= 0.98 * current[at_top])[-1]
    before = max(first - 1, 0)
    began = run.time[first if run.after_hole[first] else before]
    taken = run.charge[rows] - run.charge[before]

    peak_so_far = np.maximum.accumulate(voltage[: cc_end + 1])
    rising = np.diff(peak_so_far, prepend=-np.inf) > 0
    curve = peak_so_far[rising], taken[: cc_end + 1][rising]
    grid = _IC_GRID * top
    slope = gaussian_filter1d(np.gradient(np.interp(grid, *curve), grid), _IC_SMOOTHING)
    peak = [slope.max(), grid[slope.argmax()] if slope.any() else np.nan]
    lowest, highest = curve[0][[0, -1]]
    if partial:
        known = (edges[:-1] >= lowest) & (edges[1:] <= highest)
        blur = 2.5 * _IC_SMOOTHING * (grid[1] - grid[0])
        peak = peak if lowest + blur < peak[1] < highest - blur else [np.nan] * 2
    else:  # from empty, a window that the current's step leaps over does hold nothing
        known = (edges[1:] > start_voltage) & (edges[:-1] < highest)
    return [
        start_voltage,
        voltage[-1],
        run.time[last] - began,
        run.time[rows[cc_end]] - began,
        run.time[last] - run.time[rows[cc_end]],
        taken[-1],
        taken[cc_end],
        taken[-1] - taken[cc_end],
        *np.where(known, np.diff(np.interp(edges, *curve)), np.nan),
        *peak,
        resistance,
        *(values[row] for values in run.extras.values() for row in (first, last)),
    ]


def feature_names(windows: list[str], extras: list[str]) -> list[str]:
    """Name the features of :func:`describe_charge`."""
    return [
        "start_voltage",
        "end_voltage",
        "charge_time",
        "cc_time",
        "cv_time",
        "charge",
        "cc_charge",
        "cv_charge",
        *windows,
        "ic_peak",
        "ic_peak_voltage",
        "resistance",
        *(f"{end}_{name}" for name in extras for end in ("start", "end")),
    ]
