"""What an estimator of your own needs to keep the data contract."""

from collections.abc import Sequence
from typing import Any

from . import _contract
from ._base import BatteryEstimator
from ._contract import Log

__all__ = ["BatteryEstimator", "Log", "validate_log"]


def validate_log(
    estimator: Any,
    X: Any,
    *,
    reset: bool = False,
    signals: Sequence[str] | None = None,
    optional: Sequence[str] = (),
    allow_nan: bool | Sequence[str] = False,
) -> Log:
    """Check an estimator's input, and order it by run and time.

    Call it first in ``fit`` and in ``predict``, in place of scikit-learn's
    ``validate_data``. It refuses or warns of missing columns and values, wrong units,
    a flipped current, merged runs, and signals beyond those of training. An estimator
    that reads time must have a ``sample_period`` parameter, for input with no clock.

    Parameters
    ----------
    estimator : BatteryEstimator
        With ``reset``, it gets ``n_features_in_``, ``feature_names_in_``, and private
        notes of the training signals.
    X : DataFrame or array-like of shape (n_rows, n_columns)
        The caller's log or cycle table.
    reset : bool, default=False
        True in ``fit``. Otherwise the estimator must be fitted, on like data.
    signals : sequence of str, optional
        Those of "voltage", "current" and "temperature" that a physical model needs; it
        ignores the other columns. By default, every column but run and time.
    optional : sequence of str, default=()
        Further signals, taken if ``fit`` finds them.
    allow_nan : bool or sequence of str, default=False
        The columns that may hold NaN. True allows NaN and infinity anywhere.

    Returns
    -------
    Log
        The sorted rows. Return answers through its ``restore``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.base import BatteryEstimator, validate_log
    >>> X = pd.DataFrame({"run": ["b", "a", "a"], "time": [0, 0, 10]})
    >>> log = validate_log(BatteryEstimator(), X.assign(voltage=[3, 4, 5]), reset=True)
    >>> log["voltage"], log.restore(log.steps)
    (array([4., 5., 3.]), array([ 0.,  0., 10.]))
    """
    return _contract.validate_log(
        estimator,
        X,
        reset=reset,
        signals=signals,
        optional=optional,
        allow_nan=allow_nan,
    )
