"""Judge a fit on runs that were held out: size its intervals, and say what it lacks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._circuit import temperature_of
from .._contract import Floats, Ints, Log, warn
from .._numerics.intervals import LEVELS, error_quantiles
from .._utils.normal import normal_sigmas
from ._capacity import find_assumption
from ._fitting import FilterFit
from ._labelling import Labelled
from ._run import run_filter
from ._state import Readings, make_readings

FEW_RUNS = 3
_MOST_ROWS = 200_000  # of each fold
_RUNS_LIKE_NORMAL = 10
_MARGIN = 1.3  # a run from elsewhere differs more than one that was held out
_CAPACITY_ERROR = 0.03
_OFFSET = 0.03  # C; a Hall sensor's
_POOR_FIT = 0.08  # RMS, in SOC

# Writes into some readings the estimates of a regressor that has not seen a fold.
HeldOutEstimates = Callable[[int, Readings], None]


class Trial(NamedTuple):
    """The runs of one fold, and the filter as it was fitted without that fold."""

    kind: str
    fold: int
    model: dict[str, Any]
    readings: Readings
    soc: Floats
    scored: np.ndarray  # the fold's own rows, where a run has others too


class HeldOut(NamedTuple):
    """A fit, and the labelled log that it is tried on, a fold at a time."""

    fit: FilterFit
    log: Log
    soc: Floats
    folds: Ints
    is_steady: bool  # the log has pulses and constant currents, and no varied load

    def trials(self, *kinds: str) -> Iterator[Trial]:
        """Yield some kinds of trial of each fold."""
        fit, log, soc, folds, _ = self
        offset = _OFFSET * fit.model["settings"]["capacity"]
        for fold, tables in enumerate(fit.fold_tables):
            runs = np.unique(log.run[folds == fold])
            rows = np.isin(log.run, runs[:: len(log) // (2 * _MOST_ROWS) + 1])
            rows &= np.cumsum(rows) <= (folds == fold).argmax() + _MOST_ROWS
            part, model = log.subset(rows), fit.model | {"tables": tables}
            way = (-1) ** part.run
            variants = {
                "as logged": part,
                "cold starts": part.cut(max(1800, 30 * log.period)),
                "capacity": replace(part, time=part.time * (1 + _CAPACITY_ERROR * way)),
                "offset": part.assign(
                    "current", part["current"] + offset * way * (-1) ** fold
                ),
            }
            for kind in kinds:
                readings = make_readings(variants[kind])
                yield Trial(kind, fold, model, readings, soc[rows], folds[rows] == fold)


def calibrate(
    held_out: HeldOut, learned: HeldOutEstimates | None
) -> tuple[Floats, float]:
    """Return the quantiles of the error's size, and the middle fold's RMSE as logged.

    The quantiles are in the filter's standard deviations.
    """
    sigmas, by_fold = [], []
    for trial in held_out.trials("as logged", "cold starts", "capacity"):
        if learned is not None:
            learned(trial.fold, trial.readings)
        estimates = run_filter(trial.model, trial.readings)[trial.scored]
        error = estimates["soc"] - trial.soc[trial.scored]
        sigmas.append(np.abs(error) / estimates["soc_std"])
        if trial.kind == "as logged":
            by_fold.append(np.sqrt(np.mean(error**2)))
    quantiles = _quantiles(np.concatenate(sigmas), held_out.log, held_out.is_steady)
    # One fold may be the only run of its kind, which the whole fit has seen.
    return quantiles, float(np.median(by_fold))


def _quantiles(errors: Floats, log: Log, is_steady: bool) -> Floats:
    measured, normal = error_quantiles(errors), normal_sigmas(LEVELS)
    if log.n_runs <= FEW_RUNS or is_steady:
        # Cross-validation is then too optimistic, and may only widen the interval.
        return _MARGIN * np.maximum(measured, normal)
    # Errors go by run, so a few runs are a small sample however many rows they have.
    # So with few runs, shrink the quantiles towards a normal error's.
    share = log.n_runs / (log.n_runs + _RUNS_LIKE_NORMAL)
    return _MARGIN * (share * measured + (1 - share) * normal)


def summarize_fit(
    data: Labelled,
    held_out: Floats,
    soc_error: float,
    capacity: float,
    is_rating: bool,
    steadiness: float,
    voltage_trust: float,
) -> dict[str, Any]:
    """Return ``summary_``, and warn of a poor fit.

    ``held_out`` is the circuit's voltage at each row.
    """
    log, soc, label_std = data[:3]
    assumed = find_assumption(data.known, capacity, is_rating)
    gaps = list(_find_gaps(log, soc, capacity, steadiness))
    gaps = [assumed, *gaps] if assumed else gaps
    # A filter that is told to distrust the voltage strays through no fault of the data.
    if soc_error > _POOR_FIT and log.named and voltage_trust >= 1:
        gaps.insert(
            0,
            "The fit does not explain its own runs: held out, they are "
            f"{100 * soc_error:.0f} points of SOC wrong (RMS), and the interval is "
            "wide. Fit each kind of battery by itself, and check the labels. On a flat "
            "voltage curve, add runs that start full.",
        )
        warn(gaps[0])
    columns = {"soc": soc} | {name: log[name] for name in log.columns}
    return {
        "capacity": capacity,
        "voltage_error": float(np.sqrt(np.nanmean((log["voltage"] - held_out) ** 2))),
        "soc_error": soc_error,
        "label_error": label_std,
        "ranges": {
            name: (float(np.nanmin(values)), float(np.nanmax(values)))
            for name, values in columns.items()
        },
        "gaps": gaps,
        "capacity_is_assumed": assumed is not None,
    }


def _find_gaps(
    log: Log, soc: Floats, capacity: float, steadiness: float
) -> Iterator[str]:
    """Name what is missing and the test that would show it, the worst first."""
    if soc.min() > 0.25:
        yield f"Nothing is known below an SOC of {soc.min():.0%}. Add a deep discharge."
    if soc.max() < 0.9:
        yield f"Nothing is known above an SOC of {soc.max():.0%}. Add a full charge."
    if steadiness > 0.5:
        yield (
            "The load seldom changes quickly, so the resistances are uncertain and the "
            "interval is wide. Add a drive cycle, or any run with frequent load steps."
        )
    if "temperature" not in log:
        yield "Temperature is not logged, so cold will pass for a lower SOC. Log it."
    elif np.ptp(usual := np.quantile(temperature_of(log), [0.01, 0.99])) < 10:
        yield (
            f"All runs are near {usual.mean():.0f} °C. Add one at the lowest "
            "temperature of use."
        )
    if log["current"].clip(min=0) @ log.steps < 0.2 * 3600 * capacity:
        yield "Hardly any charging is logged. Add a charge at your usual current."
    if log.n_runs <= FEW_RUNS:
        yield (
            f"The interval is calibrated on {log.n_runs} run(s), and cannot know how "
            "runs or cells differ. Add runs from other days or cells."
        )
