"""Repair a cycle table's gaps and outliers from earlier cycles only."""

from typing import TypedDict

import numpy as np
import pandas as pd

from .._contract import Floats, Ints, Log, marked_partial, warn
from .._utils.jit import jit
from ._table import find_windows

_MEMORY = 5
_OUTLIER_IN_STEPS = 4.0
_EXTRAPOLATION = 6.0  # training ranges; an ageing cell may go this far past those seen
_VOLTAGE_SLACK = 0.02  # of the top voltage, around where whole charges start and end


class ChargeRules(TypedDict):
    """What tells a whole charge, in a table whose flags may miss one or be gone."""

    unusable_flags: list[str]  # of summarize_cycles; such a row is no ordinary charge
    whole_charge: tuple[float, float] | None  # V: the highest start, the lowest end
    whole_windows: list[str]  # the windows that every whole charge crosses


class Cleaning(ChargeRules):
    """How to repair a table. The last axis of each array but ``ages`` is its column."""

    memory: int  # cycles; a shift that lasts for most of them is accepted
    fewest_cycles: int  # it takes this many to outvote one
    first_reach: float  # training ranges; till then, only values further out are wrong
    spacing: float  # the usual cycles between rows
    ages: Floats
    typical: Floats  # the values at those ages, for a cell with no history
    tolerance: Floats  # a value further from the recent median is an outlier
    limits: Floats  # the low and the high end of the training range
    reach: Floats  # training ranges past those, at which values are clipped


def fit_cleaning(log: Log) -> Cleaning:
    """Learn each column's usual step, its range, and what to assume with no history."""
    rules = _fit_rules(log)
    values, same_run = _usable_values(log, rules), np.diff(log.run) == 0
    ages = np.unique(np.quantile(log.time, [0, 0.05, 0.2, 0.5, 0.8, 1]))
    n_columns = values.shape[1]
    cleaning: Cleaning = {
        **rules,
        "memory": _MEMORY,
        "fewest_cycles": 3,
        "first_reach": 1.0,
        "spacing": float(np.quantile(np.append(np.diff(log.time)[same_run], 1), 0.9)),
        "ages": ages,
        "typical": np.zeros((len(ages), n_columns)),
        "tolerance": np.full(n_columns, np.inf),
        "limits": np.zeros((2, n_columns)),
        "reach": _EXTRAPOLATION * _trendability(values, log) ** 2,
    }
    for position, column in enumerate(values.T):
        if not (known := ~np.isnan(column)).any():
            continue
        low, high = np.quantile(column[known], [0.01, 0.99])
        if high <= low:
            low, high = np.nanmin(column), np.nanmax(column)
        cleaning["limits"][:, position] = low, high
        for row, age in enumerate(ages):
            distance = np.abs(log.time[known] - age)
            near = distance <= np.quantile(distance, 0.02)
            cleaning["typical"][row, position] = np.median(column[known][near])
        steps = np.abs(np.diff(column))[same_run]
        if len(steps := steps[~np.isnan(steps)]):
            tolerance = _OUTLIER_IN_STEPS * np.quantile(steps, 0.9)
            cleaning["tolerance"][position] = max(tolerance, 0.2 * (high - low))
    return cleaning


def clean(log: Log, cleaning: Cleaning) -> Floats:
    """Return the repaired values, held to where a model may extrapolate."""
    low, high = cleaning["limits"]
    margin = cleaning["reach"] * (high - low)
    return repair(log, cleaning).clip(low - margin, high + margin)


def repair(log: Log, cleaning: Cleaning) -> Floats:
    """Return the table's values, all finite and with lone outliers replaced."""
    values, rows = _usable_values(log, cleaning), np.arange(len(log))
    # Between check-ups that are further apart than in training, more may truly change.
    earliest = np.maximum(rows - cleaning["memory"] + 1, log.starts[log.run])
    usual = 2 * np.maximum(rows - earliest, 1) * max(cleaning["spacing"], 1e-9)
    sparser = np.maximum((log.time - log.time[earliest]) / usual, 1.0)
    for position, typical in enumerate(cleaning["typical"].T):
        low, high = cleaning["limits"][:, position]
        margin = cleaning["first_reach"] * (high - low)
        _repair_column(
            values[:, position],
            np.interp(log.time, cleaning["ages"], typical),
            log.starts,
            cleaning["memory"],
            cleaning["fewest_cycles"],
            cleaning["tolerance"][position] * sparser,
            (low - margin, high + margin),
        )
    return values


def find_partial(log: Log, cleaning: ChargeRules) -> np.ndarray:
    """Say which rows describe less of a charge than the training rows did."""
    partial = np.zeros(len(log), dtype=bool)
    if "partial_charge" in cleaning["unusable_flags"] and "partial_charge" in log:
        partial |= log["partial_charge"] == 1
    if (limits := cleaning["whole_charge"]) is not None:
        partial |= (log["start_voltage"] > limits[0]) | (log["end_voltage"] < limits[1])
    for name in cleaning["whole_windows"]:
        partial |= np.isnan(log[name])
    return partial


def find_usable(log: Log, cleaning: ChargeRules) -> np.ndarray:
    """Say which rows hold readings that :func:`clean` keeps."""
    return np.isfinite(log.values).any(axis=1) & ~_unusable(log, cleaning)


def warn_of_partial(log: Log, cleaning: Cleaning, remedy: str) -> None:
    """Point out runs that have little but partial charges, which go unread."""
    share = np.add.reduceat(1.0 * find_partial(log, cleaning), log.starts[:-1])
    if (runs := share > np.maximum(0.5 * np.diff(log.starts), 1)).any():
        warn(
            f"{runs.sum()} run(s), first {log.labels[runs.argmax()]!r}, hold mostly "
            f"partial charges, of which this model can read nothing. {remedy}"
        )


def warn_of_gaps(log: Log) -> None:
    """Say how many values will be filled in. A partial charge is bound to have some."""
    gaps = ~np.isfinite(log.values) & ~marked_partial(log)[:, None]
    if gaps.any():
        warn(
            f"{gaps.any(axis=1).sum()} row(s) have NaN or infinity, first in the "
            f"column {log.columns[gaps.any(axis=0).argmax()]!r}. Those values are "
            f"filled in from earlier {'rows' if log.axis == 'time' else 'cycles'}."
        )


def _trendability(values: Floats, log: Log) -> Floats:
    """Say how steadily each column moves one way as cells age, from 0 to 1.

    A column that does not, such as a sensor's bias, only tells the cells apart, and a
    model must not extrapolate along it.
    """
    by_run = pd.DataFrame(values).assign(age=log.time).groupby(log.run)
    ranks = by_run.rank(pct=True)
    ranks -= ranks.groupby(log.run).transform("mean")
    age, ranks = ranks.pop("age").to_numpy(), np.nan_to_num(ranks.to_numpy())
    size = np.linalg.norm(ranks, axis=0) * np.linalg.norm(age)
    return np.clip(2 * np.abs(age @ ranks) / (size + 1e-300) - 1, 0, 1)


def _fit_rules(log: Log) -> ChargeRules:
    flags = ["missing_charge", "partial_charge"]
    rules = ChargeRules(unusable_flags=flags, whole_charge=None, whole_windows=[])
    if find_partial(log, rules).mean() > 0.5:  # then partial is the ordinary kind
        return {**rules, "unusable_flags": ["missing_charge"]}
    usable, windows = find_usable(log, rules), find_windows(log.columns, 1.0)[0]
    if windows and "start_voltage" in log and "end_voltage" in log:
        ends = np.column_stack([log["start_voltage"], log["end_voltage"]])
        if len(ends := ends[usable & np.isfinite(ends).all(axis=1)]):
            start, end = np.quantile(ends[:, 0], 0.99), np.quantile(ends[:, 1], 0.01)
            slack = _VOLTAGE_SLACK * abs(end)
            rules["whole_charge"] = start + slack, end - slack
    if "partial_charge" not in log:
        rules["whole_windows"] = [n for n in windows if np.isnan(log[n]).mean() < 0.1]
    return rules


def _unusable(log: Log, rules: ChargeRules) -> np.ndarray:
    flags = [log[flag] == 1 for flag in rules["unusable_flags"] if flag in log]
    return np.any([find_partial(log, rules), *flags], axis=0)


def _usable_values(log: Log, rules: ChargeRules) -> Floats:
    values = np.where(np.isfinite(log.values), log.values, np.nan)
    values[_unusable(log, rules)] = np.nan
    return np.asfortranarray(values)


@jit
def _repair_column(
    column: Floats,
    typical: Floats,
    starts: Ints,
    memory: int,
    fewest: int,
    tolerance: Floats,
    plausible: tuple[float, float],
) -> None:
    recent, (low, high) = np.empty(memory), plausible
    for run in range(len(starts) - 1):
        count = 0
        for row in range(starts[run], starts[run + 1]):
            value = column[row]
            if np.isnan(value):
                column[row] = column[row - 1] if count else typical[row]
                continue
            recent[count % memory] = value
            count += 1
            usual = _median(recent, min(count, memory))
            if count >= fewest and abs(value - usual) > tolerance[row]:
                column[row] = usual
            elif count < fewest and not low <= value <= high:
                column[row] = column[row - 1] if count > 1 else typical[row]


@jit
def _median(values: Floats, count: int) -> float:
    """Return the median of the first few values, without numpy's allocations."""
    for candidate in values[:count]:
        below, not_above = 0, 0
        for other in values[:count]:
            below += other < candidate
            not_above += other <= candidate
        if below <= count // 2 < not_above:
            return candidate
    return np.nan
