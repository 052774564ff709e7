"""Targets for multi-step forecasts."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from .._contract import TIME_TOLERANCE, as_pandas, order_rows
from ..exceptions import DataError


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
