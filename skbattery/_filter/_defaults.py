"""Build a filter around a circuit. These are the values that a new fit starts from."""

from functools import partial
from math import inf

import numpy as np

from .._circuit import (
    FIRST_BRANCH,
    HYSTERESIS,
    OHMIC,
    ChargeModel,
    EquivalentCircuit,
    fit_error_tables,
    look_up,
    measure_fade,
    soc_bounds,
    soc_increments,
    temperature_of,
)
from .._contract import Floats, Ints, Log
from .._recursions import lag
from ._ageing import NO_AGEING, Ageing, fit_ageing
from ._model import Model

_LOAD_TIME, _SLOW_TIME = 100.0, 50.0  # s
_RESTED_ODDS = 0.2  # against a start in mid-run


def build_model(
    circuit: EquivalentCircuit,
    held_out: Floats,
    log: Log,
    soc: Floats,
    folds: Ints,
    tracks_ageing: bool,
) -> Model:
    """Measure the circuit's ageing and held-out error, and take the rest as it comes.

    ``held_out`` is each row's voltage by tables that were fitted without its fold.
    Every size is relative to the cell's capacity or voltage.
    """
    terms, temperature = circuit._terms(log), temperature_of(log)
    parts = look_up(circuit.tables_, circuit.bounds_, soc, temperature) * terms
    drop = parts[:, OHMIC:HYSTERESIS].sum(axis=1)
    position = np.interp(soc, soc_bounds(circuit.bounds_), [0, 1])
    fade, ageing = measure_fade(log, soc, circuit._charge()), NO_AGEING
    if tracks_ageing:
        ageing = fit_ageing(position, drop, fade, log["voltage"] - parts.sum(1), folds)
    fade = np.nan_to_num(fade)
    error = log["voltage"] - ageing.voltage(position, drop, fade - fade.mean())
    error -= held_out

    load, known = np.abs(log["current"]), ~np.isnan(error)
    recent = lag(load, log.steps / _LOAD_TIME, log.segments)
    drivers = np.column_stack([np.ones(len(log)), recent, load])[known]
    where = soc[known], temperature[known]
    capacity, level = circuit.capacity_, np.nanmedian(np.abs(log["voltage"]))
    settings = {
        **_settings(circuit, log, soc, level),
        **_ageing_settings(circuit, ageing, level, tracks_ageing),
        **_limits(log, soc, recent, capacity),
    }
    processes = _ageing_processes(fade.std(), level)
    if not tracks_ageing:
        processes = dict.fromkeys(processes, _process(0.0))
    return Model.load(
        {
            "settings": settings,
            "processes": _processes(capacity) | processes,
            "tables": circuit.tables_,
            "noise": fit_error_tables(*where, drivers, error[known], circuit.bounds_),
            "drift": ageing.drift[None, :, None],
            "bounds": circuit.bounds_,
            "time_constants": circuit.time_constants_,
            **_cold_starts(log, terms[:, FIRST_BRANCH:], capacity),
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
        "offset": _process(0.035 * capacity, drift=5e-6 * capacity, persists=True),
        "resistance_error": _process(1.0, 3000.0),
        "voltage_error": _process(1.0, 200.0),
        "learned_error": _process(1.0, 1600.0),
        "curve_error": _process(1.0),
    }


def _ageing_processes(fade_std: float, level: float) -> dict[str, dict[str, float]]:
    """A new run's cell may be as old as any of the training runs'."""
    walk = partial(_process, persists=True)
    return {
        "fade": walk(np.hypot(0.01, fade_std), drift=1e-5, wear=0.004),
        "growth": walk(0.05, drift=3e-5, wear=0.015),
        "slow_growth": walk(0.02, drift=3e-5, wear=0.015),
        "bend": walk(5e-4 * level, wear=4e-4 * level),
        "drift": walk(0.005, drift=3e-6, wear=0.001),
    }


def _settings(
    circuit: EquivalentCircuit, log: Log, soc: Floats, level: float
) -> dict[str, float]:
    capacity = circuit.capacity_
    return {
        **circuit._charge()._asdict(),
        "exchange_current": circuit.constants_["exchange_c_rate"] * capacity,
        "hysteresis_span": circuit.constants_["hysteresis_span"],
        "period": log.period,
        "sampling_error": _sampling_error(log, soc, circuit._charge()),
        "sparse_sampling_error": 0.3,
        "branch_noise": 1e-3 * capacity,
        "hysteresis_noise": 0.01,
        "resistance_std": 0.03,
        "least_resistance": 0.2,
        "load_time": _LOAD_TIME,
        "error_scale": 0.6,
        "white_scale": 15.0,
        "white_floor": 3e-4 * level + 1e-12,
        "white_seconds": 60.0,
        "secant_sigmas": 1.7,
        "least_secant": 0.01,
        "least_slope": 1 / 8,
        "curve_std": 2.5e-4 * level,
        "curve_span": 0.2,
        "rest_current": 0.004 * capacity,
        "rest_seconds": 120.0,
        "largest_offset": 0.2 * capacity,
        "opening_rest_share": 0.4,
        "pull_time": 300.0,
        "pull_drift": 8e-4 * capacity,
        "most_pull": 10.0,
        "learned_scale": 1.5,
        "learned_white": 10.0,
        "learned_first_time": 10.0,
        "early_disagreement": 2.0,
        "late_disagreement": 1.5,
        "initial_soc": np.nan,
        "initial_soc_std": 0.005,
        "wrong_start_odds": 0.1,
        "idle_current": 0.05 * capacity,
        "sleep_seconds": 3600.0,
        "longest_hole": 1e7,
        "prior_scale": 1.0,
        "search_points": 301,
        "largest_current": 3 * max(np.abs(log["current"]).max(), 0.3 * capacity),
        "spike_resistance": 0.2 * np.median(circuit.tables_[..., OHMIC]) or inf,
        "outlier": 3.0,
        "alarm_sigmas": 6.0,
        # Just off a round number, or rounding would decide whether a hundred steps of
        # 0.9 s pass it, and the exported C would decide otherwise.
        "alarm_seconds": 90 + 5 / 256,
        "alarm_readings": 5,
        "probation_seconds": 400.0,
        "probation_readings": 10,
        "gross_error": 0.25,
    }


def _ageing_settings(
    circuit: EquivalentCircuit, ageing: Ageing, level: float, tracks_ageing: bool
) -> dict[str, float]:
    resistances = np.median(circuit.tables_, axis=(0, 1))
    slow = resistances[FIRST_BRANCH:HYSTERESIS][circuit.time_constants_ > _SLOW_TIME]
    return {
        "growth_per_fade": ageing.growth_per_fade,
        "slow_time": _SLOW_TIME,
        "slow_share": slow.sum() / (resistances[OHMIC:HYSTERESIS].sum() or 1.0),
        "fade_per_growth": 0.25,
        "least_ageing": 0.02 if tracks_ageing else inf,
        "aged_fade_spread": 0.5,
        "aged_growth_spread": 1.0,
        "aged_drift_spread": 0.1,
        "aged_error": 1.6,
        "aged_curve_std": 0.02 * level,
        "aged_learned_std": 1.0,
        "aged_capacity_std": 0.15,
        "rebound": 0.5 * level,
        "rebound_span": 0.2,
    }


def _limits(log: Log, soc: Floats, load: Floats, capacity: float) -> dict[str, float]:
    """Say where the training data ends, and what to do beyond it."""
    current, gentle = log["current"], 0.3 * capacity
    return {
        "lowest_current": 1.1 * min(current.min(), -gentle),
        "highest_current": 1.1 * max(current.max(), gentle),
        "highest_load": 1.1 * load.max() + 0.1 * capacity,
        "temperature_margin": 10.0,
        "overload_time": 600.0,
        "overload_error": 0.5,
        "overload_learned_std": 0.2,
        # A table's last stretch is fitted from one side only.
        "lowest_soc": soc.min() + 0.03 if soc.min() > 0.03 else -inf,
        "highest_soc": soc.max() - 0.01 if soc.max() < 0.97 else inf,
        "runaway_sigmas": 2.0,
        "surprise_time": 600.0,
        "usual_surprise": inf,  # until it is calibrated
        "least_surprise": 1.5,
        "surprise_power": 0.1,
    }


def _sampling_error(log: Log, soc: Floats, charge: ChargeModel) -> float:
    """Measure how much of each current step the sampling miscounts, from the labels."""
    share = log.steps / (3600 * charge.capacity)
    miscount = (np.diff(soc, prepend=0) - soc_increments(log, charge)) * (share > 0)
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
