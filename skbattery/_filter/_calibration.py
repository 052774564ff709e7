"""Judge a fit on runs that were held out: size its intervals, and say what it lacks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._circuit import temperature_of
from .._contract import Floats, Ints, Log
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

# For a fold, what fills in readings' estimates by a regressor that has not seen it.
HeldOutEstimates = Callable[[int], Callable[[Readings], None]]


def calibrate(
    fit: FilterFit,
    log: Log,
    soc: Floats,
    folds: Ints,
    learned: HeldOutEstimates | None,
    steadiness: float,
) -> Floats:
    """Return the quantiles of the error's size, in the filter's standard deviations."""
    errors = np.concatenate(list(_errors(fit, log, soc, folds, learned)))
    measured, normal = error_quantiles(errors), normal_sigmas(LEVELS)
    if log.n_runs <= FEW_RUNS or steadiness >= 0.5:
        # Cross-validation is then too optimistic, and may only widen the interval.
        return _MARGIN * np.maximum(measured, normal)
    # Errors go by run, so a few runs are a small sample however many rows they have.
    # So with few runs, shrink the quantiles towards a normal error's.
    share = log.n_runs / (log.n_runs + _RUNS_LIKE_NORMAL)
    return _MARGIN * (share * measured + (1 - share) * normal)


def _errors(
    fit: FilterFit, log: Log, soc: Floats, folds: Ints, learned: HeldOutEstimates | None
) -> Iterator[Floats]:
    """Run each fold as logged, from cold starts, and with its capacity a little off."""
    for fold, tables in enumerate(fit.fold_tables):
        runs = np.unique(log.run[folds == fold])
        rows = np.isin(log.run, runs[:: len(log) // (2 * _MOST_ROWS) + 1])
        rows &= np.cumsum(rows) <= (folds == fold).argmax() + _MOST_ROWS
        part, scored = log.subset(rows), folds[rows] == fold
        stretch = 1 + _CAPACITY_ERROR * (-1) ** part.run
        cold = part.cut(max(1800, 30 * log.period))
        for variant in part, cold, replace(part, time=part.time * stretch):
            readings = make_readings(variant)
            if learned is not None:
                learned(fold)(readings)
            estimates = run_filter(fit.model | {"tables": tables}, readings)
            yield (np.abs(estimates["soc"] - soc[rows]) / estimates["soc_std"])[scored]


def summarize_fit(
    data: Labelled,
    held_out: Floats,
    capacity: float,
    is_rating: bool,
    steadiness: float,
) -> dict[str, Any]:
    """Return ``summary_``; ``held_out`` is the circuit's voltage at each row."""
    log, soc, label_std = data[:3]
    assumed = find_assumption(data.known, capacity, is_rating)
    gaps = list(_find_gaps(log, soc, capacity, steadiness))
    columns = {"soc": soc} | {name: log[name] for name in log.columns}
    return {
        "capacity": capacity,
        "voltage_error": float(np.sqrt(np.nanmean((log["voltage"] - held_out) ** 2))),
        "label_error": label_std,
        "ranges": {
            name: (float(np.nanmin(values)), float(np.nanmax(values)))
            for name, values in columns.items()
        },
        "gaps": [assumed, *gaps] if assumed else gaps,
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
