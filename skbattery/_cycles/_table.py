"""What a cycle table's columns mean, and the features derived from them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypedDict

import numpy as np
import pandas as pd

from .._contract import Floats, Ints, Log
from .._numerics.recursions import lag

# Row numbers, the labels, and all that was measured in a discharge, which gives them.
_NO_INPUT = re.compile(
    r"(soh|capacity|column_0|unnamed: 0)$|.*(discharg|dchg)", re.IGNORECASE
)
PERCENT_EDGES = np.array([89, 91, 93, 95, 97, 99])  # of the top voltage
_NAME = re.compile(r"window_([\d.]+)_([\d.]+)")


class FeatureConstants(TypedDict):
    """The spans of the features, in cycles."""

    new_cycles: int  # a cell's features when new are those of its first few cycles
    fast_cycles: int  # the time constants of the features' means
    slow_cycles: int
    long_cycles: int
    unread_weight: float  # in those means, of the rows before a run's first reading


CONSTANTS = FeatureConstants(
    new_cycles=15, fast_cycles=2, slow_cycles=5, long_cycles=15, unread_weight=1e-9
)


def leaks(name: object) -> bool:
    """Say whether a column of this name is a label, or gives one away."""
    return bool(_NO_INPUT.match(str(name)))


def input_columns(table: pd.DataFrame) -> list[str]:
    """List the numeric columns, less row numbers and all that gives SOH away."""
    return [name for name in table.select_dtypes(["number", "bool"]) if not leaks(name)]


def nominal_top(measured: float) -> float:
    """Take a sensor's error out of a charger's limit, which is set in steps of 50 mV.

    Near a peak of dQ/dV, 10 mV would change a window's charge by a tenth.
    """
    nominal = round(measured * 20) / 20
    return nominal if abs(nominal - measured) <= 0.005 * measured else measured


def find_windows(columns: Sequence[str], top: float) -> tuple[list[str], Floats]:
    """Return the windows' names, and their edges in V; none if they do not adjoin."""
    found = sorted(
        (float(match[1]), float(match[2]), match[0])
        for name in columns
        if (match := _NAME.fullmatch(str(name)))
    )
    if not found or any(lower[1] != upper[0] for lower, upper in pairwise(found)):
        return [], np.empty(0)
    edges = np.array([found[0][0], *(window[1] for window in found)])
    in_percent = np.isin(edges, PERCENT_EDGES).all()
    return [window[2] for window in found], edges * (top / 100 if in_percent else 1)


@dataclass(frozen=True)
class Features:
    """A row for each of a log's rows."""

    values: Floats  # laid out as :func:`view_columns` says
    age: Floats
    usable: np.ndarray  # whether the row describes a whole charge
    opening: np.ndarray  # whether it is among the run's first few cycles

    @property
    def means(self) -> Floats:
        """The inputs' slow means."""
        n_inputs = self.values.shape[1] // 4
        return self.values[:, n_inputs : 2 * n_inputs]


def view_columns(n_inputs: int) -> tuple[Ints, Ints, Ints]:
    """Return which of the features each view takes."""
    return (
        np.arange(2 * n_inputs),  # ageless: the inputs and their slow means
        np.arange(2 * n_inputs + 1),  # aged: the cycle number too
        np.arange(4 * n_inputs + 1),  # whole life: change since new and trend too
    )


def make_features(
    log: Log,
    values: Floats,
    usable: np.ndarray,
    age: Floats,
    cycle_length: float,
    constants: FeatureConstants,
) -> Features:
    """Derive the features from the cleaned ``values``, causally."""
    steps = np.diff(log.time, prepend=0) / cycle_length
    steps[log.starts[:-1]] = 1.0
    before_first = np.isinf(cycles_since_reading(log, usable))
    weight = np.where(before_first, constants["unread_weight"], 1)
    spans = constants["fast_cycles"], constants["slow_cycles"], constants["long_cycles"]
    rates = [steps / span for span in spans]
    totals = [lag(weight, rate, log.starts) for rate in rates]
    elapsed = log.time - log.time[log.starts[log.run]]
    opening = elapsed <= constants["new_cycles"] * cycle_length
    when_new, n = _latest(opening), values.shape[1]
    table = np.empty((len(log), 4 * n + 1), order="F")
    now, slow, ages, change, trend = np.hsplit(table, np.cumsum([n, n, 1, n]))
    now[:], ages[:, 0] = values, age
    for k, column in enumerate(values.T):
        fast, slow[:, k], long = (
            lag(weight * column, rate, log.starts) / total
            for rate, total in zip(rates, totals, strict=True)
        )
        change[:, k], trend[:, k] = fast - slow[when_new, k], slow[:, k] - long
    return Features(table, age, usable, opening)


def _latest(chosen: np.ndarray) -> Ints:
    """Return, for each row, the last chosen row so far; -1 before the first."""
    return np.maximum.accumulate(np.where(chosen, np.arange(len(chosen)), -1))


def cycles_since_reading(log: Log, usable: np.ndarray) -> Floats:
    """Return the time since the run's last usable row; infinite if it has had none."""
    last = _latest(usable)
    return np.where(last >= log.starts[log.run], log.time - log.time[last], np.inf)


def running_sum(values: Floats, log: Log) -> Floats:
    """Sum each run's values so far."""
    return pd.Series(values, dtype=float).groupby(log.run).cumsum().to_numpy()
