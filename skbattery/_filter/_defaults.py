"""Build a filter around a circuit. These are the values that a new fit starts from."""

from collections.abc import Sequence
from math import inf

import numpy as np

from .._circuit import (
    FIRST_BRANCH,
    EquivalentCircuit,
    fit_error_tables,
    temperature_of,
    terminal_voltage,
)
from .._contract import Floats, Ints, Log
from .._recursions import lag
from ._model import Model

_RESTED_ODDS = 0.2  # against a start in mid-run


def build_model(
    circuit: EquivalentCircuit,
    fold_tables: Sequence[Floats],
    log: Log,
    soc: Floats,
    folds: Ints,
) -> Model:
    """Measure the circuit's held-out error, and take the other settings as they come.

    Every size is relative to the cell's capacity or voltage.
    """
    settings, terms = _settings(circuit, log, soc), circuit._terms(log)
    error = np.empty(len(log))
    for fold, tables in enumerate(fold_tables):
        voltage = terminal_voltage(tables, circuit.bounds_, log, soc, terms)
        error[folds == fold] = (log["voltage"] - voltage)[folds == fold]
    load, known = np.abs(log["current"]), ~np.isnan(error)
    recent = lag(load, log.steps / settings["load_time"], log.segments)
    drivers = np.column_stack([np.ones(len(log)), recent, load])[known]
    where = soc[known], temperature_of(log)[known]
    return Model.load(
        {
            "settings": settings,
            "processes": _processes(circuit.capacity_),
            "tables": circuit.tables_,
            "noise": fit_error_tables(*where, drivers, error[known], circuit.bounds_),
            "bounds": circuit.bounds_,
            "time_constants": circuit.time_constants_,
            **_cold_starts(log, terms[:, FIRST_BRANCH:], circuit.capacity_),
        }
    )


def _process(
    spread: float,
    time_constant: float = inf,
    *,
    drift: float = 0.0,
    wear: float = 0.0,
    persists: bool = False,
) -> dict[str, float]:
    return {
        "spread": spread,
        "time_constant": time_constant,
        "drift": drift,
        "wear": wear,
        "persists": persists,
    }


def _processes(capacity: float) -> dict[str, dict[str, float]]:
    return {
        "soc": _process(0.0, drift=1e-5, wear=0.005),
        "offset": _process(0.05 * capacity, drift=4e-4 * capacity, persists=True),
        "resistance_error": _process(1.0, 3000.0),
        "voltage_error": _process(1.0, 200.0),
        "learned_error": _process(1.0, 400.0),
    }


def _settings(circuit: EquivalentCircuit, log: Log, soc: Floats) -> dict[str, float]:
    capacity = circuit.capacity_
    return {
        "capacity": capacity,
        "efficiency": circuit.efficiency_,
        "self_discharge": circuit.self_discharge_,
        "exchange_current": circuit.constants_["exchange_c_rate"] * capacity,
        "hysteresis_span": circuit.constants_["hysteresis_span"],
        "period": log.period,
        "sampling_error": _sampling_error(log, soc, capacity),
        "sparse_sampling_error": 0.3,
        "branch_noise": 1e-3 * capacity,
        "hysteresis_noise": 0.01,
        "resistance_std": 0.03,
        "least_resistance": 0.2,
        "load_time": 100.0,
        "error_scale": 0.6,
        "white_scale": 10.0,
        "white_floor": 3e-4 * np.nanmedian(np.abs(log["voltage"])) + 1e-12,
        "white_seconds": 60.0,
        "secant_sigmas": 1.7,
        "least_secant": 0.01,
        "least_slope": 1 / 8,
        "learned_scale": 1.0,
        "learned_white": 5.0,
        "learned_first_time": 10.0,
        "early_disagreement": 2.0,
        "late_disagreement": 1.5,
        "initial_soc": np.nan,
        "initial_soc_std": 0.005,
        "wrong_start_odds": 0.01,
        "prior_scale": 1.0,
        "search_points": 301,
        "largest_current": 3 * max(np.abs(log["current"]).max(), 0.3 * capacity),
        "outlier": 3.0,
        "alarm_sigmas": 6.0,
        "alarm_seconds": 90.0,
        "alarm_readings": 5,
        "probation_seconds": 400.0,
        "probation_readings": 10,
        "gross_error": 0.25,
    }


def _sampling_error(log: Log, soc: Floats, capacity: float) -> float:
    """Measure how much of each current step the sampling miscounts, from the labels."""
    share = log.steps / (3600 * capacity)
    miscount = (np.diff(soc, prepend=0) - log["current"] * share) * (share > 0)
    jumps = np.diff(log["current"], prepend=0) * share
    # Sums over blocks leave out the timing errors that cancel in the next row.
    blocks = np.arange(0, len(log), 50)
    lasting = np.sum(np.add.reduceat(miscount, blocks) ** 2)
    return min(lasting / max(np.sum(jumps**2), 1e-300), 0.3)


def _cold_starts(log: Log, lags: Floats, capacity: float) -> dict[str, Floats]:
    """Describe the lags at a cold start, for several sizes of the first current.

    A start may fall on any training row, or follow a rest as the training runs did.
    """
    rows = slice(None, None, len(log) // 20_000 + 1)
    busy, rested = log["current"][rows], np.append(log["current"][log.starts[:-1]], 0.0)
    current = np.append(busy, rested)
    lags = np.vstack([lags[rows], np.zeros((len(rested), lags.shape[1]))])
    share = np.repeat(
        [1 / len(busy), _RESTED_ODDS / len(rested)], [len(busy), len(rested)]
    )
    floor = np.diag([*[(0.01 * capacity) ** 2] * (lags.shape[1] - 1), 0.01])

    # Near zero the bins are as wide as a sensor's offset, which may disguise a rest.
    unit = 0.35 * capacity
    size = np.arcsinh(current / unit)
    centres = np.linspace(size.min(), size.max(), 25)
    means, covariances = [], []
    for centre in centres:
        weight = share * (np.exp(-(((size - centre) / 0.3) ** 2) / 2) + 1e-4)
        means.append(mean := np.average(lags, axis=0, weights=weight))
        spread = (lags - mean).T * weight @ (lags - mean) / weight.sum()
        covariances.append(spread + floor)
    return {
        "start_currents": unit * np.sinh(centres),
        "start_means": np.array(means),
        "start_covariances": np.array(covariances),
    }
