"""Measure, on a labelled log, what a gauge needs besides the filter's circuit."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._circuit import (
    OCV,
    OHMIC,
    look_up,
    soc_bounds,
    temperature_bounds,
    temperature_of,
)
from .._contract import Floats, Log
from .._utils.jit import defaults_of
from ._circuit import LEAST_DROP
from ._model import CHARGING, Constants

_SHORTEST = 0.2  # of the capacity, for a charge or a discharge to be measured
_LONGEST_PAUSE = 300.0  # s; a longer rest ends either
_BRIEF = 90.0  # s; so does a longer flow the other way
_POWER_PRIOR = 0.1  # the variance of a load's power share, before any is seen
_SHALLOW = 0.1  # in SOC; a log that stays above this may never have met a cut-off
_USUAL_CUTOFF = 0.84  # of the usual voltage: 3.1 V for NMC, 2.75 for LFP, 1.73 for lead
_N_BINS = 40
_NEAR = 0.02  # of the cut-off; a discharge that comes this near has met it
_END_RATE = 0.03  # C; where a charger usually stops
_TAIL_POWERS = np.linspace(0.01, 1, 34)  # near 0, the current falls exponentially
_UNTIMED_TAIL_STD = 0.5
_TOP = (0.85, 1.0)  # the SOCs over which a tail usually runs


def default_gauge(saved: dict[str, Any], lowest: float) -> dict[str, Any]:
    """Return the ``gauge_`` that follows from a ``filter_`` alone."""
    known, bounds = saved["settings"], saved["bounds"]
    capacity, celsius = known["capacity"], float(np.mean(temperature_bounds(bounds)))
    # A battery that holds less than its rating is empty above an SOC of 0.
    short = 1 - saved["capacity_errors"]["share"]
    socs = np.array([short if short > 0 else soc_bounds(bounds)[0], 0.5, *_TOP])
    empty, middle, high, full = look_up(
        saved["tables"], bounds, socs, np.full(4, celsius)
    )
    level = float(abs(middle[OCV])) + 1e-9
    ohms = _ohms(saved, float(np.mean(_TOP)), celsius, level)
    slope = max(full[OCV] - high[OCV], 0.01 * abs(middle[OCV])) / np.ptp(_TOP) + 1e-9
    charger = saved["full_rule"]["voltage"]
    settings = defaults_of(Constants) | {
        "cutoff": float(np.fmin(lowest, empty[OCV])),
        "capacity": capacity,
        "level": level,
        "exchange_current": known["exchange_current"],
        "charging_current": known["charging_current"],
        "hysteresis_span": known["hysteresis_span"],
        "usual_load": capacity / 2,
        "sample_time": 7200 * Constants.sample_rate,
        "power_share": 0.5,
        "load_std": 0.1,
        "full_voltage": float(full[OCV] if np.isnan(charger) else charger),
        "full_soc": known["full_soc"],
        "end_current": _END_RATE * capacity,
        "stop_soc": -1.0,
        "tail_time": float(ohms * 3600 * capacity / slope),
        "tail_charge": float(ohms * 3600 * capacity / slope),
        "tail_power": float(_TAIL_POWERS[0]),
        "tail_std": _UNTIMED_TAIL_STD,
        "tail_soc": float(np.mean(_TOP)),
        "tail_ohms": ohms,
        "efficiency": 1.0,
    }
    any_current = np.full(1, 100.0 * capacity)
    return {"settings": settings, "floors": np.zeros(1), "charge_currents": any_current}


def fit_gauge(
    saved: dict[str, Any], log: Log, soc: Floats, efficiency: float
) -> dict[str, Any]:
    """Return ``gauge_``. ``saved`` is ``filter_``."""
    gauge = default_gauge(saved, lowest_voltage(log, log["voltage"]))
    c, discharges = gauge["settings"], _find_spells(log, soc, saved, -1)
    if soc.min() > _SHALLOW:
        c["cutoff"] = min(c["cutoff"], _USUAL_CUTOFF * c["level"])
    charges, is_held = _find_spells(log, soc, saved, 1), _is_held(log, c)
    # A tail that is too short to time is still no longer than the voltage was held.
    longest = max([0.0, *(log.steps[rows] @ is_held[rows] for rows in charges)])
    c["tail_time"] = c["tail_charge"] = float(min(c["tail_time"], longest or np.inf))
    c |= _measure_loads(log, soc, discharges) | _measure_tail(saved, log, soc, c)
    c["sample_time"] = c["sample_rate"] * 3600 * c["capacity"] / c["usual_load"]
    c["efficiency"] = efficiency
    gauge["floors"] = _measure_floors(saved, log, soc, discharges, c["cutoff"])
    if charges:
        gauge["charge_currents"], c["stop_soc"] = _measure_charger(log, soc, charges, c)
    return gauge


def lowest_voltage(log: Log, voltage: Floats) -> float:
    """Return the voltage at which a log's deepest runs end."""
    lowest = np.fmin.reduceat(voltage, log.starts[:-1])
    # A tenth of the runs may have been driven past the cut-off, or hold a spike.
    return float(np.nanquantile(lowest, 0.1, method="higher"))


def _find_spells(log: Log, soc: Floats, saved: dict[str, Any], way: int) -> list[slice]:
    """Return the rows of each long charge (1) or discharge (-1), with its pauses."""
    current = way * log["current"]
    flows = current > 2 * Constants.rest_rate * saved["settings"]["capacity"]
    last = np.maximum.accumulate(np.where(flows | log.openings, np.arange(len(log)), 0))
    idle = log.time - log.time[last]
    is_over = (idle > _LONGEST_PAUSE) | ((idle > _BRIEF) & (current < 0))
    edges = np.union1d(np.flatnonzero(np.diff(is_over)) + 1, log.segments)
    starts, ends = edges[:-1], np.maximum(last[edges[1:] - 1], edges[:-1])
    is_long = ~is_over[starts] & (way * (soc[ends] - soc[starts]) >= _SHORTEST)
    return list(map(slice, starts[is_long], ends[is_long] + 1))


def _is_held(log: Log, c: dict[str, float]) -> np.ndarray:
    return log["voltage"] >= (1 - c["held"]) * c["full_voltage"]


def _measure_charger(
    log: Log, soc: Floats, charges: list[slice], c: dict[str, float]
) -> tuple[Floats, float]:
    """Return the most current in each bin of SOC, and the SOC of any limit."""
    rows = np.concatenate([np.r_[each] for each in charges])
    flows = pd.Series(log["current"][rows]).mask(_is_held(log, c)[rows])
    bins = np.floor(_N_BINS * (soc[rows] + soc[rows - 1]) / 2)
    most = flows.where(flows > c["end_current"]).groupby(bins).quantile(0.75)
    most = most.reindex(range(_N_BINS)).ffill().bfill().fillna(100 * c["capacity"])
    ends = soc[[each.stop - 1 for each in charges]]
    stop = float(np.median(ends))
    is_usual = np.sum(np.abs(ends - stop) < c["near_stop"]) > max(len(ends) / 2, 1)
    is_limit = is_usual and stop < c["full_soc"] - 2 * c["near_stop"]
    return most.to_numpy(), stop if is_limit else -1.0


def _measure_floors(
    saved: dict[str, Any], log: Log, soc: Floats, discharges: list[slice], cutoff: float
) -> Floats:
    """Tabulate, against temperature, the lowest SOC of a discharge to the cut-off."""
    voltage, celsius = log["voltage"], temperature_of(log)
    knots = np.linspace(*temperature_bounds(saved["bounds"]), len(saved["tables"]))
    lasts = [rows.stop - 1 for rows in discharges]
    is_empty = [np.fmin.reduce(voltage[x]) < (1 + _NEAR) * cutoff for x in discharges]
    if not any(is_empty):
        return np.zeros(1)
    ends = pd.DataFrame({"soc": soc[lasts], "celsius": celsius[lasts], "met": is_empty})
    groups = ends.groupby(np.abs(celsius[lasts, None] - knots).argmin(axis=1))
    lowest = ends.loc[groups["soc"].idxmin()[groups["met"].any()]]
    # A warmer cell goes at least as far, though the loads that warmed it may not have.
    return np.minimum.accumulate(np.interp(knots, lowest["celsius"], lowest["soc"]))


def _ohms(saved: dict[str, Any], soc: float, celsius: float, level: float) -> float:
    """Do as ``steady_ohms``."""
    known, at = saved["settings"], (np.array([soc]), np.array([celsius]))
    values = look_up(saved["tables"], saved["bounds"], *at)[0]
    return float(values[OHMIC:CHARGING].sum() + LEAST_DROP * level / known["capacity"])


def _measure_loads(log: Log, soc: Floats, discharges: list[slice]) -> dict[str, float]:
    """Compare the first and the second half of each discharge."""
    voltage = pd.Series(log["voltage"]).ffill().bfill().to_numpy()
    sums = np.cumsum(log.steps * [-log["current"], voltage, np.ones(len(log))], axis=1)
    halves = []
    for rows in discharges:
        middle = np.abs(soc[rows] - np.mean(soc[[rows.start, rows.stop - 1]])).argmin()
        parts = np.diff(sums[:, [rows.start, rows.start + middle, rows.stop - 1]])
        if (parts > 0).all():
            halves.append(np.log(parts[:2] / parts[2]))
    if not halves:
        return {}
    loads, voltages = np.moveaxis(np.array(halves), 1, 0)
    more, lower = np.diff(loads)[:, 0], -np.diff(voltages)[:, 0]
    prior = (np.var(more) + 1e-4) / _POWER_PRIOR
    share = np.clip((more @ lower + prior / 2) / (lower @ lower + prior), 0, 1)
    return {
        "usual_load": float(np.exp(np.median(loads))),
        "power_share": float(share),
        "load_std": float(np.sqrt(np.mean((more - share * lower) ** 2))),
    }


def _find_tails(log: Log, c: dict[str, float]) -> Iterator[tuple[slice, float]]:
    """Yield each constant-voltage charge with the row before, and its end current."""
    current, time = log["current"], log.time
    is_held = _is_held(log, c) & (current > c["rest_rate"] * c["capacity"])
    edges = np.union1d(np.flatnonzero(np.diff(is_held)) + 1, log.segments)
    for first, stop in pairwise(edges):
        start = first - (current[first - 1] > current[first] and log.steps[first] > 0)
        if is_held[first] and time[stop - 1] - time[start] > _BRIEF:
            # The last rows may be means over the charger's switching off.
            last = np.searchsorted(time[start:stop], time[stop - 1] - _BRIEF, "right")
            if (end := current[start + last - 1]) < current[start] / 2:
                yield slice(start, stop), end


def _measure_tail(
    saved: dict[str, Any], log: Log, soc: Floats, c: dict[str, float]
) -> dict[str, float]:
    """Time the charges at constant voltage, if there are any."""
    found, celsius = [], temperature_of(log)
    for rows, end in _find_tails(log, c):
        flow, steps, time = log["current"][rows], log.steps[rows], log.time[rows]
        if steps @ (flow > end) > 0:
            seconds, power = _fit_tail(
                np.maximum(flow / end, 1), time[-1] - time, steps
            )
            charge = steps[1:] @ flow[1:] / (flow[0] - end)
            where = np.median([soc[rows], celsius[rows]], axis=1)
            found.append((end, seconds, power, charge, *where))
    if not found:
        return {}
    end, seconds, power, charge, middle, heat = np.median(found, axis=0).tolist()
    return {
        "end_current": end,
        "tail_time": seconds,
        "tail_power": power,
        "tail_std": float(np.std(np.log([each[1] for each in found]))),
        "tail_charge": charge,
        "tail_soc": middle,
        "tail_ohms": _ohms(saved, middle, heat, c["level"]),
    }


def _fit_tail(ratio: Floats, to_go: Floats, steps: Floats) -> tuple[float, float]:
    """Fit ``to_go = seconds · (1 - ratio ** -power) / power``, and return those two."""
    shapes = (1 - ratio[:, None] ** -_TAIL_POWERS) / _TAIL_POWERS
    seconds = steps @ to_go / (steps @ shapes)
    best = np.argmin(steps @ (shapes * seconds - to_go[:, None]) ** 2)
    return float(seconds[best]), float(_TAIL_POWERS[best])
