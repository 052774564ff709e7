"""Fit a filter to a datasheet.

It is fitted to a short log of the typical battery, which gives it all its parts. Then
whatever that log makes look certain is set to how much real batteries differ.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..._circuit import EquivalentCircuit, soc_bounds, temperature_bounds
from ..._contract import own_data
from ..._counting import make_full_rule
from ..._numerics.intervals import LEVELS
from ..._utils.normal import normal_sigmas
from .._capacity import CapacityRange, capacity_errors
from .._model import AT_REST, PER_CHARGING, PER_CURRENT, PER_LOAD
from ._chemistry import SOCS, TIME_CONSTANTS, USUAL_CELSIUS, Datasheet

_CELSIUS = np.linspace(-20, 70, 7)  # their middle stands in for a missing temperature
_ELEMENTS = "r0", "r_charge_transfer", "r1", "r2", "r3"
_PERIOD = 60.0  # s between the rows of the log
_LOADS, _CHARGE_RATE, _END_RATE = (0.15, 0.2, 0.3), 0.3, 0.03  # C, in that log
_HOLDS = CapacityRange(0.8, 1.05)  # of its rating; with less, it is worn out
_FULL_STD = 0.01  # SOC; a charger's habits move what counts as full
_NOISE_KNOTS = 51

# The numbers below were chosen together, on training runs of cells that the tables left
# out. First, the part of the voltage's error that is new in each window of readings:
_REST_SHARE = 0.25  # of the spread between makes
_LOAD_SHARE = 0.1  # of the resistive drop
_CHARGING_SHARE = 0.25  # of the climb to the charger's voltage
_START_RATE = 0.1  # C; what may have flowed before a start, whatever flows then
_MARGIN = 1.3  # of the filter's own interval
_SETTINGS = {
    # A make's curve is off the same way over much of its length, and for good.
    "lasting_share": 2.0,
    "error_span": 0.25,
    "error_time": 30 * 86400.0,
    "circuit_odds": 10.0,  # it is all but sure not to be the typical curve
    "bend_jump": 0.007,
    "evidence_share": 0.075,
    "offset_odds": 0.01,  # or that error would pass for the current sensor's
    "offset_jump": 0.03,
    # It would also pass for a change of capacity, more surely with every cycle.
    "fade_std": 0.0,
    "fade_wear": 0.0,
    "capacity_odds": 0.0,
    # A cell for energy, behind its cables, has many times the drop of one for power.
    "growth_std": 1.5,
    "drop_std": 0.6,
    "bend_wear": 0.0,  # so a high resistance is no sign of age, which bends a curve
    "full_chance": 0.5,
    # These are what a fit would measure, had it a real log.
    "sampling_error": 0.1,
    "period": 10.0,
    "load_std": 0.0,
    "start_load": 1.0,
    "longest_repeat": 3600.0,  # a BMS that rounds coarsely reads alike for long
    "arrival_soc": 0.99,
    "full_soc": 1.0,
    "lowest_soc": 0.0,
    "highest_soc": 1.0,
}


def fit_datasheet(estimator: Any, sheet: Datasheet) -> Any:
    """Make a filter with default parameters ready for the battery of a datasheet."""
    circuit = _typical_circuit(sheet)
    estimator.set_params(circuit=circuit, full_voltage=sheet.charger)
    with own_data():
        estimator.fit(*_typical_log(sheet, circuit))
    # A clone, or another fit, then learns everything from its own log.
    estimator.set_params(
        circuit=None, capacity=sheet.capacity, full_voltage=sheet.full_voltage
    )
    _allow_for_any_make(estimator.filter_, sheet)
    estimator.error_quantiles_ = _MARGIN * normal_sigmas(LEVELS)
    estimator.label_std_ = _FULL_STD
    estimator.datasheet_, estimator.pace_ = asdict(sheet), None
    estimator.signal_ranges_ = {
        "voltage": (sheet.cells * sheet.table["cutoff"], sheet.charger),
        "current": (-3 * sheet.capacity, sheet.capacity),
        "temperature": (0.0, 2 * USUAL_CELSIUS),
    }
    estimator.summary_ = estimator.summary_ | {
        "label_error": _FULL_STD,
        "soc_error": np.nan,  # no real run was held out
        "voltage_error": float(np.median(sheet.ocv_std(SOCS))),
        "ranges": {"soc": (0.0, 1.0)} | estimator.signal_ranges_,
        "gaps": [
            f"Nothing is measured: the capacity of {sheet.capacity:g} Ah is assumed, "
            f"and the voltage curve is that of a typical {sheet.chemistry} cell. Fit "
            "on a log, or stream with learn=True."
        ],
        "capacity_is_assumed": True,
    }
    return estimator


def _typical_circuit(sheet: Datasheet) -> EquivalentCircuit:
    soc, celsius = (x.ravel() for x in np.meshgrid(np.linspace(0, 1, 101), _CELSIUS))
    table = {"soc": soc, "temperature": celsius, "ocv": sheet.ocv(soc)}
    for name, share in zip(_ELEMENTS, sheet.table["shares"], strict=True):
        table[name] = max(share, 0.01) * sheet.ohms(soc, celsius)
    for number, seconds in enumerate(TIME_CONSTANTS, 1):
        table[f"c{number}"] = seconds / table[f"r{number}"]
    table["hysteresis"] = np.full(len(soc), sheet.cells * sheet.table["hysteresis"])
    return EquivalentCircuit.from_parameters(
        pd.DataFrame(table), capacity=sheet.capacity
    )


def _typical_log(sheet: Datasheet, circuit: EquivalentCircuit) -> tuple[Any, Any]:
    """Return some discharges to the cut-off, each with a charge after it."""
    rng, rows = np.random.default_rng(0), []
    for run, load in enumerate(_LOADS):
        n_rows = round(3600 / _PERIOD / load)
        drawn = rng.uniform(0.3, 1.7, n_rows).repeat(3)[:n_rows]
        rates = [0.0] * 3 + list(-load * drawn / drawn.mean()) + [0.0] * 10
        soc = 0.0
        while soc < 1:  # the current tapers over the last tenth
            rate = min(_CHARGE_RATE, _END_RATE + 10 * _CHARGE_RATE * (1 - soc))
            rates.append(rate)
            soc += rate * _PERIOD / 3600
        rows += [(run, k * _PERIOD, x) for k, x in enumerate(rates + [0.0] * 10)]
    X = pd.DataFrame(rows, columns=["run", "time", "current"])
    soc = (1 + X.groupby("run")["current"].cumsum() * _PERIOD / 3600).clip(0, 1)
    is_held = X["current"].between(0, _CHARGE_RATE, inclusive="neither")
    X = X.assign(current=X["current"] * sheet.capacity, temperature=USUAL_CELSIUS)
    with own_data():
        voltage = circuit.predict(X.assign(soc=soc))
    voltage = voltage.clip(sheet.cells * sheet.table["cutoff"], sheet.charger)
    voltage[is_held] = sheet.charger
    voltage[soc.groupby(X["run"]).idxmin()] = sheet.cells * sheet.table["cutoff"]
    return X.assign(voltage=voltage), soc.to_numpy()


def _allow_for_any_make(model: dict[str, Any], sheet: Datasheet) -> None:
    capacity, settings = sheet.capacity, model["settings"]
    settings |= _SETTINGS | {
        "count_wear": sheet.table["count_error"],
        "usual_current": 0.2 * capacity,
        "highest_load": 5 * capacity,
        "largest_current": 10 * capacity,
        "step_resistance": float(sheet.ohms(0.5)) / 10,  # the least that any make has
    }
    if sheet.table["efficiency"] < 1:
        settings["offset_odds"] /= 100  # the charge that is lost looks like one too
    model["capacity_errors"] = capacity_errors(_HOLDS, settings["capacity_jump"])
    model["full_rule"] = _any_charger(sheet)
    model["acceptance"] = np.full_like(model["acceptance"], sheet.table["efficiency"])

    soc = np.linspace(*soc_bounds(model["bounds"]), _NOISE_KNOTS)
    celsius = np.linspace(*temperature_bounds(model["bounds"]), len(_CELSIUS))[:, None]
    noise = model["noise"] = np.zeros((len(celsius), len(soc), model["noise"].shape[2]))
    noise[..., AT_REST] = _REST_SHARE * sheet.ocv_std(soc)
    noise[..., PER_LOAD] = _LOAD_SHARE * sheet.ohms(soc, celsius)
    noise[..., PER_CURRENT] = noise[..., PER_LOAD] / 2
    # A cell that is nearly full resists a charge, until it shows the charger's voltage.
    crowding = (sheet.charger - sheet.ocv(soc)) * soc**4 / (0.05 * capacity)
    noise[..., PER_CHARGING] = _CHARGING_SHARE * crowding * sheet.has_knee

    currents = capacity * 0.05 * np.sinh(np.linspace(-5, 5, len(model["start_means"])))
    model["start_currents"] = currents
    model["start_means"][:] = currents[:, None] / 2
    stds = np.hypot(currents / 2, _START_RATE * capacity)
    model["start_stds"][:] = stds[:, None]
    model["start_means"][:, -1], model["start_stds"][:, -1] = 0.0, 1.0  # the hysteresis


def _any_charger(sheet: Datasheet) -> dict[str, float]:
    """Return a rule for full that chargers with any of the usual settings meet."""
    rule = make_full_rule(sheet.capacity, sheet.charger)
    least = sheet.cells * sheet.table["least_full_voltage"]
    if not sheet.has_knee:
        least *= sheet.charger / (sheet.cells * sheet.table["full_voltage"])
    rule["tolerance"] = max(rule["tolerance"], sheet.charger - least)
    rule["float_voltage"] = sheet.charger - rule["tolerance"]
    return rule | {"tail_current": sheet.table["tail_rate"] * sheet.capacity}
