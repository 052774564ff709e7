"""Describe how a cell's discharge curve changed in its first cycles."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._contract import (
    Floats,
    as_pandas,
    find_axis,
    has_names,
    take_cycles,
    take_runs,
    warn,
)
from .._utils.options import option
from ..exceptions import DataError
from ._cycles import discharge_curves

_N_VOLTAGES = 100
_N_NEAREST = 3  # cycles, whose median stands for one
_GLITCH = 0.1  # of the capacity; a cycle this far from its neighbours is left out
_FURTHEST = 0.1  # of the cycles compared, that the nearest discharge may be from one
_COLUMNS = [
    *("log_variance", "log_minimum", "log_mean", "skewness", "kurtosis"),
    *("first_capacity", "capacity_gain", "last_capacity", "slope", "last_slope"),
]
Curves = dict[int, Floats]  # by cycle: a row of voltages, and one of the Ah so far


def summarize_early_life(log: Any, cycles: tuple[int, int] = (10, 100)) -> pd.DataFrame:
    """Reduce each cell's first cycles to one row, from which to predict its life.

    The features are those of Severson et al. (2019), :doi:`10.1038/s41560-019-0356-8`.
    They rest on ΔQ(V): the Ah discharged down to each voltage in a later cycle, less
    the same in an earlier one. So every cycle should be discharged in full, at one
    current.

    Parameters
    ----------
    log : DataFrame
        A raw log, as for :func:`summarize_cycles`. Or the discharge curves themselves,
        in the columns ``run`` (or ``cell``), ``cycle``, ``voltage`` in V, and
        ``charge`` in Ah.
    cycles : (int, int), default=(10, 100)
        The two cycles to compare. No later one is used. Each stands for the median of
        the three nearest, and a cycle whose capacity is wild is left out.

    Returns
    -------
    DataFrame
        Indexed by run. A cell that lacks either cycle is left out, with a warning.

        - ``log_variance``, ``log_minimum``, ``log_mean``: the log10 of the size of
          those statistics of ΔQ(V), in Ah. ``skewness`` and ``kurtosis`` are its too.
        - ``first_capacity``, ``last_capacity`` and ``capacity_gain`` (Ah): the gain is
          the highest capacity less the first.
        - ``slope``, ``last_slope`` (Ah a cycle): of the capacity, over all the cycles
          and over their last tenth.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skbattery.preprocessing import summarize_early_life
    >>> axes = {"run": ["a"], "cycle": range(1, 101), "voltage": np.linspace(4, 3, 20)}
    >>> grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame()
    >>> curves = grid.assign(charge=(4 - grid["voltage"]) * (2 - grid["cycle"] / 1000))
    >>> summarize_early_life(curves)["slope"].round(6).tolist()
    [-0.001]
    """
    is_pair = np.shape(cycles) == (2,) and all(isinstance(n, Integral) for n in cycles)
    if not (is_pair and 0 <= cycles[0] < cycles[1] - _N_NEAREST):
        raise ValueError(
            f"{option('cycles').rstrip('=')} must be two cycle numbers, 4 or more "
            f"apart, such as 10 and 100; got {cycles!r}."
        )
    if not has_names(log := as_pandas(log)):
        raise DataError("summarize_early_life needs a DataFrame with named columns.")
    log = take_runs(take_cycles(log))
    names = {*log.columns, *log.index.names}
    is_log = "current" in names and find_axis(log) == "time"
    has_curves = {"cycle", "voltage", "charge"} <= names and not is_log
    found = {
        label: _describe(curves, *cycles)
        for label, curves in (_given_curves if has_curves else discharge_curves)(log)
    }
    rows = {label: row for label, row in found.items() if row is not None}
    if short := [label for label in found if label not in rows]:
        finding = (
            f"{len(short)} cell(s), first {short[0]!r}, have no whole discharge near "
            f"cycle {cycles[0]} or {cycles[1]}"
        )
        if not rows:
            raise DataError(f"{finding}. Choose other {option('cycles')}.")
        warn(f"{finding}, and are left out.")
    index = pd.Index(list(rows), name="run")
    table = pd.DataFrame(list(rows.values()), index, _COLUMNS)
    table.attrs["cycles"] = list(map(int, cycles))
    return table


def _given_curves(table: pd.DataFrame) -> Iterator[tuple[Any, Curves]]:
    levels = [name for name in table.index.names if name and name not in table]
    table = table.reset_index(levels).reset_index(drop=True)
    table = table.assign(run=table.get("run", 0))
    table = table[np.isfinite(table[["cycle", "voltage", "charge"]]).all(axis=1)]
    if table.empty:
        raise DataError(
            "No row has a cycle, a voltage and a charge. Check those columns."
        )
    for label, cell in table.groupby("run", observed=True, sort=False):
        values, curves = cell[["voltage", "charge"]].to_numpy(float), {}
        for number, rows in cell.groupby("cycle").indices.items():
            voltage, charge = values[
                rows[np.argsort(-values[rows, 0], kind="stable")]
            ].T
            # Some cyclers count a discharge down.
            curves[int(number)] = np.array(
                [voltage, charge * np.sign(np.median(charge))]
            )
        yield label, curves


def _describe(curves: Curves, first: int, last: int) -> list[float] | None:
    curves = {
        n: curve for n, curve in curves.items() if n <= last and curve.shape[1] > 2
    }
    capacity = pd.Series(
        {n: curve[1].max() for n, curve in curves.items()}, dtype=float
    )
    usual = capacity.sort_index().rolling(7, 1, center=True).median()
    capacity = capacity[(capacity / usual - 1).abs() < _GLITCH].sort_index()
    numbers, span = capacity.index.to_numpy(), last - first
    apart = np.abs(numbers - np.array([[first], [last]]))
    if len(numbers) < 2 or apart.min(axis=1).max() > max(_FURTHEST * span, 1):
        return None
    # A cell with few check-ups must not have an early one stand for a late one.
    chosen = [
        numbers[each <= min(np.sort(each)[:_N_NEAREST][-1], each.min() + 2)]
        for each in apart
    ]
    ends = np.array(
        [(curves[n][0].max(), curves[n][0].min()) for n in np.hstack(chosen)]
    )
    top, bottom = np.median(ends, axis=0)
    grid = np.linspace(top, bottom, _N_VOLTAGES)
    early, late = (
        np.median([_charge_at(grid, *curves[n]) for n in each], axis=0)
        for each in chosen
    )
    # The cycles at hand may lie a little closer than those asked for.
    stretch = span / max(np.median(chosen[1]) - np.median(chosen[0]), 1)
    change, tiny = stretch * (late - early), 1e-12 * capacity.median()
    sizes = change.var(), change.min(), np.abs(change).mean()
    moments = (
        (stats.skew(change), stats.kurtosis(change)) if change.std() > tiny else (0, 0)
    )
    level = capacity.rolling(5, 1, center=True).median()
    starts = numbers[0], last - span / 10
    tails = (capacity[numbers >= min(start, numbers[-2])] for start in starts)
    return [
        *np.log10(np.abs(sizes) + tiny),
        *moments,
        *(level.iloc[0], level.max() - level.iloc[0], level.iloc[-1]),
        *(stats.theilslopes(tail, tail.index).slope for tail in tails),
    ]


def _charge_at(grid: Floats, voltage: Floats, charge: Floats) -> Floats:
    """Return the Ah by the time that the voltage first fell to each of ``grid``."""
    lowest, rows = np.unique(np.minimum.accumulate(voltage), return_index=True)
    return np.interp(grid, lowest, charge[rows])
