"""Learn a filter's noise levels and intervals from runs that were held out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._contract import Floats, Ints, Log
from .._recursions import lag
from ._circuit import EquivalentCircuit
from ._circuit_terms import EXCHANGE_C_RATE, FIRST_BRANCH, terminal_voltage
from ._filter import LOAD_TIME_CONSTANT, run_filter
from ._filter_state import SETTINGS, new_memory
from ._tables import fit_error_tables, temperature_of

CONFIDENCE_LEVELS = np.linspace(0, 1, 1001)
_RESTED_ODDS = 0.2  # against a start in mid-run
_MOST_TUNING_ROWS = 200_000
# Sensor offsets are rare, and restarts less so, next to ordinary use. The intervals
# are calibrated on the first three.
_SCENARIO_WEIGHTS = {"clean": 3, "restart": 2, "capacity": 1, "more": 1, "less": 1}
_CAPACITY_ERROR = 0.03
_FILTER_MOVES = list(
    product(("error_scale", "white_scale", "prior_scale", "resistance_std"), (2.0, 0.5))
)
# Held-out runs resemble the training runs, which flatters a learned estimate more than
# a circuit. So they may only shift the trust away from it.
_HYBRID_MOVES = [
    ("hint_scale", 2.0),
    ("hint_white", 2.0),
    ("white_scale", 0.5),
]

# Takes a fold and a log, and returns hints from a model that has not seen that fold.
HeldOutHints = Callable[[int, Log], Floats]


class Filter(NamedTuple):
    """The arguments of ``run_filter`` that describe the cell."""

    settings: NDArray[np.void]
    tables: Floats
    noise: Floats
    bounds: Floats
    time_constants: Floats
    prior: Floats

    def new_memory(self) -> Floats:
        return new_memory(self.prior.shape[2])

    def run(self, readings: Floats, memory: Floats | None = None) -> Floats:
        """Return each row's SOC and its standard deviation, and update the memory."""
        return run_filter(
            *self, self.new_memory() if memory is None else memory, readings
        )


def make_readings(log: Log, hints: Floats | None = None) -> Floats:
    """Lay a log out as ``run_filter`` takes it."""
    steps = np.diff(log.time, prepend=np.nan)
    steps[log.starts[:-1]] = np.nan
    columns = [steps, log["voltage"], log["current"], temperature_of(log)]
    stacked = np.column_stack(columns if hints is None else [*columns, hints])
    return np.ascontiguousarray(stacked)


def build_filter(
    circuit: EquivalentCircuit,
    fold_tables: Sequence[Floats],
    log: Log,
    soc: Floats,
    folds: Ints,
) -> Filter:
    """Measure the circuit's held-out error, and start the other settings from defaults.

    Every size is relative to the cell's capacity or voltage.
    """
    terms, error = circuit._terms(log), np.empty(len(log))
    for fold, tables in enumerate(fold_tables):
        voltage = terminal_voltage(tables, circuit.bounds_, log, soc, terms)
        error[folds == fold] = (log["voltage"] - voltage)[folds == fold]
    load, known = np.abs(log["current"]), ~np.isnan(error)
    recent = lag(load, log.steps / LOAD_TIME_CONSTANT, log.segments)
    drivers = np.column_stack([np.ones(len(log)), recent, load])[known]
    where = soc[known], temperature_of(log)[known]
    noise = fit_error_tables(*where, drivers, error[known], circuit.bounds_)

    capacity = circuit.capacity_
    values = {
        "capacity": capacity,
        "efficiency": circuit.efficiency_,
        "self_discharge": circuit.self_discharge_,
        "exchange_current": EXCHANGE_C_RATE * capacity,
        "period": log.period,
        "largest_current": 3 * max(load.max(), 0.3 * capacity),
        "initial_soc": np.nan,
        "initial_soc_std": 0.005,
        "offset_std": 0.05 * capacity,
        "offset_drift": 4e-4 * capacity,
        "resistance_std": 0.03,
        "resistance_time": 3000.0,
        "soc_drift": 1e-5,
        "count_error": 0.005,
        "sampling_error": _sampling_error(log, soc, capacity),
        "error_scale": 0.6,
        "error_time": 200.0,
        "white_scale": 10.0,
        "white_floor": 3e-4 * np.nanmedian(np.abs(log["voltage"])) + 1e-12,
        "prior_scale": 1.0,
        "hint_scale": 1.0,
        "hint_time": 400.0,
        "hint_white": 5.0,
    }
    settings = np.array(
        [tuple(values[name] for name in SETTINGS.names or ())], SETTINGS
    )
    prior = _cold_start_prior(log, terms[:, FIRST_BRANCH:], capacity)
    return Filter(
        settings,
        circuit.tables_,
        noise,
        circuit.bounds_,
        circuit.time_constants_,
        prior,
    )


def _sampling_error(log: Log, soc: Floats, capacity: float) -> float:
    """Measure how much of each current step the sampling miscounts, from the labels."""
    share = log.steps / (3600 * capacity)
    miscount = (np.diff(soc, prepend=0) - log["current"] * share) * (share > 0)
    jumps = np.diff(log["current"], prepend=0) * share
    # Sums over blocks leave out the timing errors that cancel in the next row.
    blocks = np.arange(0, len(log), 50)
    lasting = np.sum(np.add.reduceat(miscount, blocks) ** 2)
    return min(lasting / max(np.sum(jumps**2), 1e-300), 0.3)


def _cold_start_prior(log: Log, lags: Floats, capacity: float) -> Floats:
    """Describe the lags at a cold start, for several sizes of the first current.

    A start may fall on any training row, or follow a rest as the training runs did.
    Each entry's rows are its current, the lags' mean, and their covariance.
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
    prior = []
    for centre in np.linspace(size.min(), size.max(), 25):
        weight = share * (np.exp(-(((size - centre) / 0.3) ** 2) / 2) + 1e-4)
        mean = np.average(lags, axis=0, weights=weight)
        spread = (lags - mean).T * weight @ (lags - mean) / weight.sum()
        level = np.full_like(mean, unit * np.sinh(centre))
        prior.append(np.vstack([level, mean, spread + floor]))
    return np.array(prior)


class _Trial(NamedTuple):
    """One fold under one scenario."""

    tables: Floats
    readings: Floats
    scored: np.ndarray
    soc: Floats
    run: Ints


def calibrate(
    model: Filter,
    fold_tables: Sequence[Floats],
    log: Log,
    soc: Floats,
    folds: Ints,
    hints: HeldOutHints | None,
) -> Floats:
    """Tune the noise levels in place, and return the error's quantiles in sigmas.

    The likelihood would choose levels that explain the voltage. These are chosen for
    the SOC's error: on clean runs, after cold starts, on a cell whose capacity differs
    a little, and under current offsets.
    """
    scenarios = _make_trials(model, fold_tables, log, soc, folds, hints)

    def errors(trials: list[_Trial]) -> tuple[Floats, Floats]:
        outs = [
            model._replace(tables=t.tables).run(t.readings)[t.scored] for t in trials
        ]
        estimate, std = np.concatenate(outs).T
        return np.abs(estimate - np.concatenate([t.soc for t in trials])), std

    def cost() -> float:
        squares = [np.mean(errors(trials)[0] ** 2) + 1e-8 for trials in scenarios]
        return np.average(np.log(squares), weights=list(_SCENARIO_WEIGHTS.values())) / 2

    best = cost()
    for name, factor in _FILTER_MOVES if hints is None else _HYBRID_MOVES:
        for _ in range(2):
            model.settings[name] *= factor
            # A few runs cannot justify a move from the default for under 1 %.
            if not (tried := cost()) < best - 0.01:
                model.settings[name] /= factor
                break
            best = tried

    quantiles = []
    for trials in scenarios[:3]:
        scores = pd.Series(np.divide(*errors(trials)))
        runs = scores.groupby(np.concatenate([trial.run for trial in trials]))
        # Errors go by run. Covering most rows is not enough if it fails whole runs.
        by_run = [np.quantile(run, CONFIDENCE_LEVELS) for _, run in runs]
        quantiles += [
            np.quantile(by_run, 0.9, axis=0),
            np.quantile(scores, CONFIDENCE_LEVELS),
        ]
    return np.max(quantiles, axis=0)


def _make_trials(
    model: Filter,
    fold_tables: Sequence[Floats],
    log: Log,
    soc: Floats,
    folds: Ints,
    hints: HeldOutHints | None,
) -> list[list[_Trial]]:
    offset = 0.1 * model.settings["capacity"].item()
    scenarios: list[list[_Trial]] = [[] for _ in _SCENARIO_WEIGHTS]
    for fold, tables in enumerate(fold_tables):
        runs = np.unique(log.run[folds == fold])
        rows = np.isin(log.run, runs[:: len(log) // (2 * _MOST_TUNING_ROWS) + 1])
        rows &= np.cumsum(rows) <= (folds == fold).argmax() + _MOST_TUNING_ROWS
        part, scored = log.subset(rows), folds[rows] == fold
        variants = (
            part,
            part.cut(max(1800, 30 * log.period)),
            replace(part, time=part.time * (1 + _CAPACITY_ERROR * (-1) ** part.run)),
            part.assign("current", part["current"] + offset),
            part.assign("current", part["current"] - offset),
        )
        for trials, variant in zip(scenarios, variants, strict=True):
            readings = make_readings(variant, hints(fold, variant) if hints else None)
            trials.append(
                _Trial(
                    tables, readings, scored, soc[rows][scored], log.run[rows][scored]
                )
            )
    return scenarios
