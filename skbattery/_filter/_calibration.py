"""Tune a filter's noise levels, and size its intervals, on runs that were held out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from .._contract import Floats, Ints, Log
from .._normal import normal_sigmas
from .._progress import tracked
from ._model import Model
from ._readings import Estimates, Readings, make_readings
from ._run import run_filter

_CONFIDENCE_LEVELS = np.linspace(0, 1, 1001)
_MOST_TUNING_ROWS = 200_000
# Sensor offsets are rare, and restarts less so, next to ordinary use.
_SCENARIO_WEIGHTS = {"clean": 3, "restart": 2, "capacity": 1, "more": 1, "less": 1}
_INTERVAL_SCENARIOS = ("clean", "restart", "capacity")
_RUNS_LIKE_NORMAL = 10
FEW_RUNS = 3
# So few runs leave out whole regions, such as cold and low at once, in which a circuit
# is sound and a regressor is not.
_FEW_RUNS_DISTRUST = 4.0
_LEAST_USUAL_SURPRISE = 0.5  # a misfit well inside its expected size is no evidence
_MARGIN = 1.1  # a run from elsewhere differs more than one that was held out
_CAPACITY_ERROR = 0.03
_FILTER_MOVES = list(
    product(("error_scale", "white_scale", "prior_scale", "resistance_std"), (2.0, 0.5))
)
# Held-out runs resemble the training runs, which flatters a learned estimate more than
# a circuit. So they may only shift the trust away from it.
_HYBRID_MOVES = [("learned_scale", 2.0), ("learned_white", 2.0), ("white_scale", 0.5)]

# Takes a fold and readings, and fills in estimates by a regressor that has not seen it.
HeldOutEstimates = Callable[[int, Readings], None]


class _Trial(NamedTuple):
    """One fold under one scenario."""

    tables: Floats
    readings: Readings
    scored: np.ndarray
    soc: Floats


def calibrate(
    model: Model,
    fold_tables: Sequence[Floats],
    log: Log,
    soc: Floats,
    folds: Ints,
    learned: HeldOutEstimates | None,
    scarcity: float,
) -> Floats:
    """Tune the noise levels in place, and return the error's quantiles in sigmas.

    The likelihood would choose levels that explain the voltage. These are chosen for
    the SOC's error: on clean runs, after cold starts, on a cell whose capacity differs
    a little, and under current offsets. Pulses and constant currents are too unlike use
    for that, and leave the levels as they are.
    """
    scenarios = _make_trials(model, fold_tables, log, soc, folds, learned)
    if is_like_use := scarcity < 0.5:
        _tune(model, scenarios, _FILTER_MOVES if learned is None else _HYBRID_MOVES)
        if learned is not None and log.n_runs <= FEW_RUNS:
            model.settings["learned_scale"] *= _FEW_RUNS_DISTRUST
    held_out = [trial for name in _INTERVAL_SCENARIOS for trial in scenarios[name]]
    surprises = _run(model, scenarios["clean"])[1]["surprise"]
    model.settings["usual_surprise"] = max(np.median(surprises), _LEAST_USUAL_SURPRISE)
    errors, estimates = _run(model, held_out)
    measured = np.quantile(errors / estimates["soc_std"], _CONFIDENCE_LEVELS)
    # Errors go by run, so a few runs are a small sample however many rows they have.
    # What they lack is made up by the filter's own word, that of a normal error.
    normal = normal_sigmas(_CONFIDENCE_LEVELS)
    share = log.n_runs / (log.n_runs + _RUNS_LIKE_NORMAL)
    quantiles = share * measured + (1 - share) * normal
    if log.n_runs <= FEW_RUNS or not is_like_use:
        # What is held out then flatters the filter, and may only widen the interval.
        quantiles = np.maximum(measured, normal)
    return _MARGIN * quantiles


def _run(model: Model, trials: list[_Trial]) -> tuple[Floats, Estimates]:
    """Return the size of each scored row's error, and the filter's estimates there."""
    estimates = np.concatenate(
        [
            run_filter(model._replace(tables=t.tables), t.readings)[t.scored]
            for t in trials
        ]
    )
    return np.abs(estimates["soc"] - np.concatenate([t.soc for t in trials])), estimates


def _tune(
    model: Model, scenarios: dict[str, list[_Trial]], moves: list[tuple[str, float]]
) -> None:
    """Multiply settings by their factors, up to twice each, where that helps."""

    def cost() -> float:
        squares = [np.mean(_run(model, t)[0] ** 2) + 1e-8 for t in scenarios.values()]
        return np.average(np.log(squares), weights=list(_SCENARIO_WEIGHTS.values())) / 2

    best = cost()
    for name, factor in tracked(moves, "Tuning the filter"):
        for _ in range(2):
            model.settings[name] *= factor
            # A few runs cannot justify a move from the default for under 1 %.
            if not (tried := cost()) < best - 0.01:
                model.settings[name] /= factor
                break
            best = tried


def _make_trials(
    model: Model,
    fold_tables: Sequence[Floats],
    log: Log,
    soc: Floats,
    folds: Ints,
    learned: HeldOutEstimates | None,
) -> dict[str, list[_Trial]]:
    offset = 0.1 * model.settings[0].capacity
    scenarios: dict[str, list[_Trial]] = {name: [] for name in _SCENARIO_WEIGHTS}
    for fold, tables in enumerate(fold_tables):
        runs = np.unique(log.run[folds == fold])
        rows = np.isin(log.run, runs[:: len(log) // (2 * _MOST_TUNING_ROWS) + 1])
        rows &= np.cumsum(rows) <= (folds == fold).argmax() + _MOST_TUNING_ROWS
        part, scored = log.subset(rows), folds[rows] == fold
        stretch = 1 + _CAPACITY_ERROR * (-1) ** part.run
        variants = {
            "clean": part,
            "restart": part.cut(max(1800, 30 * log.period)),
            "capacity": replace(part, time=part.time * stretch),
            "more": part.assign("current", part["current"] + offset),
            "less": part.assign("current", part["current"] - offset),
        }
        for name, variant in variants.items():
            readings = make_readings(variant)
            if learned is not None:
                learned(fold, readings)
            scenarios[name].append(_Trial(tables, readings, scored, soc[rows][scored]))
    return scenarios
