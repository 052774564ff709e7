"""Piece a cell's charge curve together from the stretches that its charges cover.

The state of a Kalman filter is the charge that each voltage window holds, then a bulge
in each window, and last a shift of the present charge along the voltage, such as a
colder cell has. A cubic spline through the windows' edges, plus the bulges, makes the
charge between any two voltages a linear measurement of that state.
"""

from typing import TypedDict

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, solve

from .._contract import Floats, Ints, Log, warn
from .._utils.jit import inline, jit
from .._utils.options import option
from ._table import PERCENT_EDGES, find_windows, nominal_top

_N_POINTS = 201
_LAG = 4  # cycles over which the windows' drift is measured
_NOISE = 0.01  # of the windows' total
_BULGE = 0.07  # of the mean window's charge
_BULGE_CYCLES = 50  # in which a bulge changes by its own size
_JITTER = 0.002  # of the top voltage
_Sensor = tuple[Floats, Floats, float, float, float]  # as unpacked in _measure


class Protocol(TypedDict):
    """How the whole training charges were taken, and a spline through their windows."""

    windows: list[str]
    edges: Floats  # V
    top: float  # V
    current: float  # A
    resistance: float  # ohm
    same_current: float  # a current within this share of that one needs no warning
    settling_steps: float  # of the voltage, that are skipped after a rest
    edge_slack: float  # of the top voltage
    volts: Floats
    shares: Floats  # of each window and bulge that is in by those voltages


class CurveFilter(Protocol):
    """The Kalman filter of a charge curve. Charges are in Ah."""

    mean: Floats  # of the windows, over all cells
    covariance: Floats  # of the windows and bulges, over all cells
    drift: Floats  # the covariance that a cycle adds
    gradient: Floats  # of the target against the windows
    noise: float  # the standard deviations of a measured charge,
    bulge: float  # of a bulge,
    jitter: float  # and of a charge's shift in V
    gate: float  # sigmas of innovation, past which a charge is rejected
    most_rejected: int  # charges in a row; after that the filter starts again


def describe_protocol(log: Log, whole: np.ndarray) -> Protocol | None:
    """Describe the ``whole`` charges; None if they have no windows."""

    def usual(values: Floats) -> float:
        known = values[whole & np.isfinite(values)]
        return float(np.median(known)) if len(known) else np.nan

    top = usual(_column(log, "end_voltage"))
    # With no voltages in the table, the default windows need no more than a scale.
    top = nominal_top(top) if top > 0 else np.nan
    names, edges = find_windows(log.columns, top if top > 0 else 1.0)
    if not names:
        return None
    top = top if top > 0 else edges[-1] * 100 / PERCENT_EDGES[-1]
    volts, shares = _tabulate_spline(edges, top)
    return {
        "windows": names,
        "edges": edges,
        "top": top,
        "current": usual(_current(log)),
        "resistance": usual(_column(log, "resistance")),
        "same_current": 0.25,
        "settling_steps": 2.5,  # the first step, as much polarization, and a margin
        "edge_slack": 0.004,
        "volts": volts,
        "shares": shares,
    }


def read_stretches(protocol: Protocol, log: Log, partial: np.ndarray) -> Floats:
    """Return each row's windows, and then the whole of a partial charge.

    Each is from and to, in V as they would read at the training current, and Ah.
    """
    edges, current = protocol["edges"], _current(log)
    start, end = _column(log, "start_voltage"), _column(log, "end_voltage")
    windows = np.column_stack([_column(log, name) for name in protocol["windows"]])
    if _mean_other_volts(protocol, windows[partial], start[partial], end[partial]):
        windows[partial] = np.nan

    # After a rest the voltage runs ahead of the charge, until the slow polarization
    # has built up.
    step = _column(log, "resistance") * current
    usual_step = protocol["resistance"] * protocol["current"]
    rested = partial & (step > 0) & ~(step > 10 * usual_step)
    settled = start + protocol["settling_steps"] * step
    windows[rested[:, None] & (edges[:-1] < settled[:, None])] = np.nan
    usable = partial & ~rested & (start >= edges[0]) & (end <= 1.01 * protocol["top"])
    usable &= (end > start) & (end <= edges[-1] + 0.02 * protocol["top"])
    total = np.where(usable, _column(log, "cc_charge"), np.nan)

    change = np.nan_to_num(current / protocol["current"] - 1)
    if np.mean(np.abs(change[partial]) > protocol["same_current"]) > 0.25:
        warn(
            f"The partial charges run at about {np.nanmedian(current[partial]):.3g} A, "
            f"against {protocol['current']:.3g} A in training. That moves the curve, "
            "and is only roughly corrected for. Fit on charges at the current used in "
            "service."
        )
    shift = np.nan_to_num(change * usual_step)[:, None]
    low = np.column_stack([np.tile(edges[:-1], (len(log), 1)), start]) - shift
    high = np.column_stack([np.tile(edges[1:], (len(log), 1)), end]) - shift
    return np.stack([low, high, np.column_stack([windows, total])], axis=-1)


def _mean_other_volts(
    protocol: Protocol, windows: Floats, start: Floats, end: Floats
) -> bool:
    """Notice values in windows that, at the training's volts, were not crossed."""
    edges, slack = protocol["edges"], protocol["edge_slack"] * protocol["top"]
    missed = (edges[:-1] < start[:, None] - slack) | (edges[1:] > end[:, None] + slack)
    known = np.isfinite(windows)
    if differ := np.sum(known & missed) > 0.05 * known.sum():
        warn(
            "The windows of the partial charges lie at other voltages than in "
            "training, so they are not used. Summarize the cycles with "
            f"{option('top_voltage', protocol['top'])}."
        )
    return bool(differ)


def _current(log: Log) -> Floats:
    seconds = _column(log, "cc_time")
    return 3600 * _column(log, "cc_charge") / np.where(seconds > 0, seconds, np.nan)


def _column(log: Log, name: str) -> Floats:
    if name not in log:
        return np.full(len(log), np.nan)
    return np.where(np.isfinite(log[name]), log[name], np.nan)


def _tabulate_spline(edges: Floats, top: float) -> tuple[Floats, Floats]:
    """Return voltages, and the share of each window and bulge that is in by each."""
    below = np.tri(len(edges), len(edges) - 1, -1)
    spline = CubicSpline(edges, below, bc_type="natural")
    margin = 0.03 * top
    volts = np.linspace(edges[0] - margin, edges[-1] + margin, _N_POINTS)
    inside = volts.clip(edges[0], edges[-1])
    shares = spline(inside) + spline(inside, 1) * (volts - inside)[:, None]
    within = ((volts[:, None] - edges[:-1]) / np.diff(edges)).clip(0, 1)
    return volts, np.hstack([shares, np.sin(np.pi * within)])


def charge_at(curve: Protocol, states: Floats, volts: Floats) -> Floats:
    """Return each row's charge at its own voltages, from the first edge."""
    charge = np.zeros(volts.shape)
    for shares, state in zip(curve["shares"].T, states.T, strict=False):
        charge += np.interp(volts, curve["volts"], shares) * state[:, None]
    return charge


def fit_filter(
    protocol: Protocol, windows: Floats, run: Ints, varied: Floats, target: Floats
) -> CurveFilter:
    """Learn how the windows drift in a cell, and differ between the ``varied`` ones.

    ``target`` is standardised, and has a row for each of the latter.
    """
    total, unit = np.abs(windows).sum(axis=1).mean() + 1e-12, np.eye(windows.shape[1])
    steps = (windows[_LAG:] - windows[:-_LAG])[run[_LAG:] == run[:-_LAG]]
    floor, bulge = (_NOISE * total) ** 2 * unit, _BULGE * total / len(unit)
    drift = steps.T @ steps / max(len(steps), 1) / _LAG + 0.01 * floor
    mean, covariance = varied.mean(axis=0), np.cov(varied.T) + floor
    moments = (varied - mean).T @ target / len(target)
    return {
        **protocol,
        "mean": mean,
        "covariance": block_diag(covariance, bulge**2 * unit),
        "drift": block_diag(drift, bulge**2 / _BULGE_CYCLES * unit),
        "gradient": solve(covariance, moments, assume_a="pos"),
        "noise": _NOISE * total,
        "bulge": bulge,
        "jitter": _JITTER * protocol["top"],
        "gate": 2.5,
        "most_rejected": 1,
    }


def track(
    curve: CurveFilter, stretches: Floats, steps: Floats, starts: Ints
) -> tuple[Floats, Floats]:
    """Follow the windows' charges through each run.

    ``stretches`` has the shape (rows, stretches, 3): from and to in V, and Ah, which is
    NaN for none. ``steps`` are the cycles since the row before. Also returned is the
    ratio of the variance to the first one, along the curve's ``gradient``.
    """
    n_windows = len(curve["mean"])
    rest, noise = (0, n_windows + 1), (curve["noise"], curve["jitter"], curve["gate"])
    states, ratio = _track(
        np.ascontiguousarray(stretches),
        steps,
        starts,
        np.pad(curve["mean"], rest),
        np.pad(curve["covariance"], (0, 1)),
        np.pad(curve["drift"], (0, 1)),
        np.pad(curve["gradient"], rest),
        (curve["volts"], curve["shares"], *noise),
        curve["most_rejected"],
    )
    return states[:, :n_windows], ratio


@jit
def _track(
    stretches: Floats,
    steps: Floats,
    starts: Ints,
    first_x: Floats,
    first_P: Floats,
    drift: Floats,
    gradient: Floats,
    sensor: _Sensor,
    most_rejected: int,
) -> tuple[Floats, Floats]:
    n = len(first_x)
    states, ratio = np.empty((len(steps), n)), np.empty(len(steps))
    first_variance = _variance_along(first_P, gradient) + 1e-300
    for run in range(len(starts) - 1):
        x, P, support = first_x.copy(), first_P.copy(), 0  # accepted less rejected
        for row in range(starts[run], starts[run + 1]):
            for i in range(n):
                for j in range(n):
                    P[i, j] += steps[row] * drift[i, j]
                P[i, -1] = P[-1, i] = 0.0
            x[-1] = 0.0
            new_x, new_P, fits = _measure(x, P, stretches[row], sensor)
            if not fits and support <= 1:  # start again from this charge
                new_x, new_P, fits = _measure(first_x, first_P, stretches[row], sensor)
                support = 0
            if fits:
                x, P = new_x, new_P
            if not np.isnan(stretches[row, :, 2]).all():
                support = min(max(support + (1 if fits else -1), 0), most_rejected + 1)
            for i in range(n):
                states[row, i] = x[i]
            ratio[row] = min(_variance_along(P, gradient) / first_variance, 1.0)
    return states, ratio


@jit
def _measure(
    x: Floats, P: Floats, stretches: Floats, sensor: _Sensor
) -> tuple[Floats, Floats, bool]:
    """Return the state after one charge, and whether that charge passes the gate."""
    volts, shares, noise, jitter, gate = sensor
    new_x, P, h, gain = x.copy(), P.copy(), np.empty(len(x)), np.empty(len(x))
    P[-1, -1], excess = jitter**2, 0.0
    for stretch in stretches:
        if not np.isnan(stretch[2]):
            _measurement(volts, shares, x, stretch, h)
            excess += _update(new_x, P, h, stretch[2], noise**2, gain) - 2
    return new_x, P, excess <= gate**2 - 2


@inline
def _measurement(
    volts: Floats, shares: Floats, x: Floats, stretch: Floats, h: Floats
) -> None:
    """Set ``h``, so that a stretch's charge is ``h @ x``."""
    step = volts[1] - volts[0]
    for i in range(len(h)):
        h[i] = 0.0
    for end in range(2):
        position = min(max((stretch[end] - volts[0]) / step, 0.0), len(volts) - 1.001)
        k, sign = int(position), 2 * end - 1
        for i in range(len(h) - 1):
            rise = shares[k + 1, i] - shares[k, i]
            h[i] += sign * (shares[k, i] + (position - k) * rise)
            h[-1] += sign * x[i] * rise / step


@inline
def _update(
    x: Floats, P: Floats, h: Floats, measured: float, variance: float, gain: Floats
) -> float:
    """Take in one measurement, and return its squared innovation in sigmas."""
    innovation = measured
    for i in range(len(x)):
        gain[i] = 0.0
        for j in range(len(x)):
            gain[i] += P[i, j] * h[j]
        variance += h[i] * gain[i]
        innovation -= h[i] * x[i]
    for i in range(len(x)):
        x[i] += gain[i] * innovation / variance
        for j in range(len(x)):
            P[i, j] -= gain[i] * gain[j] / variance
    return innovation**2 / variance


@inline
def _variance_along(P: Floats, direction: Floats) -> float:
    total = 0.0
    for i in range(len(direction)):
        for j in range(len(direction)):
            total += direction[i] * P[i, j] * direction[j]
    return total
