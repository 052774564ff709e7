"""The X and y of an SOH model: its labels, and their horizons for a forecast."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from .._contract import (
    TIME_TOLERANCE,
    as_pandas,
    find_axis,
    has_names,
    order_rows,
    take_clock,
    take_cycles,
    warn,
)
from .._cycles import input_columns
from .._utils.options import option
from .._utils.params import check_positive
from ..exceptions import DataError
from ._cycles import SEE_HEALTH, summarize_cycles

_FEWEST_CYCLES = 5
_STOPPED_EARLY = 0.8  # of the neighbouring cycles' capacity


def label_soh(
    table: pd.DataFrame, capacity: float | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """Label each cycle with its SOH, and keep only the inputs that do not leak it.

    Parameters
    ----------
    table : DataFrame
        A cycle table with an ``soh`` or a ``capacity`` column, in Ah. Or a raw log,
        which goes through :func:`summarize_cycles` first; if it has ``cycle`` and
        ``soh`` columns, those labels are kept.
    capacity : float, optional
        The rated capacity, in Ah. By default, with a warning, that of the runs' first
        cycles.

    Returns
    -------
    X : DataFrame
        The numeric columns, less the labels, row numbers, and those named for a
        discharge. Cycles with no label, or whose discharge did not go from full to a
        cut-off, are left out with a warning.
    y : Series
        SOH, as a fraction. An ``soh`` column in percent is converted.

    Examples
    --------
    >>> from skbattery.datasets import make_ageing
    >>> from skbattery.preprocessing import label_soh
    >>> table, soh = make_ageing(2, chemistry="nmc", random_state=0)
    >>> table = table.assign(capacity=2 * soh, discharge_time=3600 * soh)
    >>> X, y = label_soh(table, capacity=2.0)
    >>> sorted(set(table) - set(X)), bool((y == soh).all())
    (['capacity', 'discharge_time'], True)
    """
    if not has_names(table := as_pandas(table)):
        raise DataError("label_soh needs a DataFrame: a log, or a cycle table.")
    if capacity is not None:
        check_positive(capacity, "capacity")
    if find_axis(table := take_cycles(take_clock(table, ()))) != "cycle":
        table = _summarize(table)
    if "soh" in table:
        soh = table["soh"].astype(float)
        soh = soh / (100 if 20 < soh.median() < 200 else 1)
    elif "capacity" in table:
        soh = _from_capacity(table, capacity)
    else:
        raise DataError("The column 'soh' is missing. Add it, or 'capacity' in Ah.")
    if (labelled := np.isfinite(soh.to_numpy())).sum() < _FEWEST_CYCLES:
        raise DataError(
            f"Only {labelled.sum()} cycle(s) have a full discharge or an 'soh' label. "
            "A discharge shows the capacity only if it goes from full to the cut-off. "
            f"Pass a log of many such cycles. {SEE_HEALTH}"
        )
    if not labelled.all():
        warn(
            f"{np.sum(~labelled)} cycle(s) have no full discharge or label, and are "
            "left out."
        )
    if not 0.2 < (usual := soh[labelled].median()) < 2:
        raise DataError(
            f"SOH comes out around {usual:.3g}. Check {option('capacity')}, in Ah."
        )
    inputs = {"run", *input_columns(table)}
    return table.loc[labelled, table.columns.isin(inputs)], soh[labelled].rename("soh")


def _summarize(log: pd.DataFrame) -> pd.DataFrame:
    cycles = summarize_cycles(log, cutoff="auto")
    if "soh" not in log or "cycle" not in [*log, *log.index.names]:
        return cycles
    rows = order_rows(log)
    numbers = log["cycle"] if "cycle" in log else log.index.get_level_values("cycle")
    keys = [rows.labels[rows.restore(rows.run)], np.asarray(numbers)]
    labels = pd.Series(log["soh"].to_numpy()).groupby(keys, observed=True).first()
    return cycles.assign(soh=labels.reindex(cycles.index).to_numpy())


def _from_capacity(table: pd.DataFrame, rated: float | None) -> pd.Series:
    rows = order_rows(table)
    taken = pd.Series(rows.sort(table["capacity"].to_numpy(dtype=float)))
    taken = taken.where(np.isfinite(taken))
    usual = taken.groupby(rows.run).transform(
        lambda run: run.rolling(7, 1, center=True).median()
    )
    taken = taken.where(taken > _STOPPED_EARLY * usual)
    if rated is None:
        known = taken.notna().to_numpy()
        rated = taken[known].groupby(rows.run[known]).head(3).median()
        if known.sum() >= _FEWEST_CYCLES:
            warn(
                f"SOH is capacity over {rated:.4g} Ah, that of the first cycles. For "
                f"the rated one, pass {option('capacity')}."
            )
    return pd.Series(rows.restore(taken.to_numpy()) / rated, table.index)


def make_horizons(
    X: Any, y: Any, horizons: Sequence[float] = (1, 2, 3)
) -> tuple[Any, Any]:
    """Pair each row with the targets that lie some cycles ahead in its run.

    Multi-step forecasting is then plain multi-output regression. Horizons count cycle
    numbers and not rows, so a gap in the table never shifts a target. A row is dropped
    if one of its targets is past the run's end, in a gap, or NaN.

    Parameters
    ----------
    X : DataFrame or array-like of shape (n_rows, n_columns)
        A cycle table. In a log, horizons are seconds; in a bare array, rows.
    y : array-like of shape (n_rows,)
        The target at each row.
    horizons : sequence of float, default=(1, 2, 3)
        How far ahead; 0 is the row itself.

    Returns
    -------
    X : DataFrame or ndarray
        The rows that are kept, in their order.
    Y : DataFrame or ndarray of shape (n_kept, n_horizons)
        With the same index, and the columns ``horizon_1``, ...

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.preprocessing import make_horizons
    >>> X = pd.DataFrame({"cycle": [1, 2, 3, 4], "cc_time": [90, 88, 87, 85]})
    >>> X, Y = make_horizons(X, [1.0, 0.99, 0.97, 0.96], horizons=(0, 2))
    >>> Y.to_numpy().tolist()
    [[1.0, 0.97], [0.99, 0.96]]
    """
    horizons = np.atleast_1d(horizons).tolist()
    for horizon in horizons or [None]:
        check_scalar(horizon, "Each of horizons", Real, min_val=0)
    X = as_pandas(X)
    log, y = order_rows(X), np.asarray(y, dtype=float)
    if y.shape != (len(log),):
        raise DataError(
            f"y must have one value for each of {len(log)} rows; got {y.shape}."
        )
    y, targets = log.sort(y), np.full((len(log), len(horizons)), np.nan)
    for rows in log.runs():
        time, wanted = log.time[rows], log.time[rows, None] + horizons
        found = np.searchsorted(time, wanted - TIME_TOLERANCE).clip(max=len(time) - 1)
        found = np.maximum(found, np.arange(len(time))[:, None])
        there = np.abs(time[found] - wanted) <= TIME_TOLERANCE
        targets[rows] = np.where(there, y[rows][found], np.nan)
    targets = log.restore(targets)
    if not (keep := ~np.isnan(targets).any(axis=1)).any():
        raise DataError(
            f"No row has a target at every one of the horizons {horizons}. Use nearer "
            "ones, or multiples of the spacing of the rows."
        )
    if not isinstance(X, pd.DataFrame):
        return np.asarray(X)[keep], targets[keep]
    names = [f"horizon_{horizon:g}" for horizon in horizons]
    return X[keep], pd.DataFrame(targets[keep], X.index[keep], names)
