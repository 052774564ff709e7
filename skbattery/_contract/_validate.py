"""What every estimator does with its input, in place of ``validate_data``."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from ..exceptions import DataError, DataWarning
from ._log import SIGNALS, Floats, Log, as_log, feature_names, has_names
from ._ranges import check_units, measure_ranges
from ._sign import check_current_sign

SOC_LIMITS = (-0.3, 1.3)  # a count against a rated capacity strays this far at most


def validate_log(
    estimator: Any,
    X: Any,
    *,
    reset: bool = False,
    signals: Sequence[str] | None = None,
    optional: Sequence[str] = (),
    allow_nan: bool | Sequence[str] = False,
    clock: bool = True,
) -> Log:
    """Check an estimator's input and order it by run and time.

    An estimator with a ``sample_period`` parameter is one that needs a clock.

    Parameters
    ----------
    estimator : estimator
        Gets ``n_features_in_``, ``feature_names_in_``, ``signal_ranges_`` and
        ``axis_`` on a reset.
    X : DataFrame or array-like
        The caller's input.
    reset : bool, default=False
        True in ``fit``. Otherwise the estimator must be fitted, on like data.
    signals : sequence of str, optional
        The columns that a physical model needs; it ignores the rest. A bare array
        then holds voltage, current and temperature. By default, every column.
    optional : sequence of str, default=()
        Further columns for a physical model, taken if ``fit`` finds them.
    allow_nan : bool or sequence of str, default=False
        The columns that may hold NaN. True allows NaN and infinity anywhere.
    clock : bool, default=True
        False if these parameters make no use of time after all.
    """
    if not reset:
        check_is_fitted(estimator)
    period = getattr(estimator, "sample_period", None)
    if period is not None:
        check_scalar(
            period, "sample_period", Real, min_val=0, include_boundaries="neither"
        )

    if has_names(X):
        names = feature_names(X)
        if signals is not None:
            names = _physical_columns(estimator, X, signals, optional, reset)
        log = as_log(X, names, sample_period=period)
        if not names:
            raise DataError("The table has no column besides run and time. Add inputs.")
        header = pd.DataFrame(log.values[:1], columns=names)
        validate_data(estimator, header, reset=reset, skip_check_array=True)
    else:
        values = validate_data(
            estimator, X, reset=reset, dtype=np.float64, ensure_all_finite=False
        )
        log = as_log(X if isinstance(X, pd.DataFrame) else values, sample_period=period)
        if signals is not None:
            log = _name_by_position(estimator, log, signals)

    if allow_nan is not True:
        _check_finite(log, allow_nan or ())
    if clock and hasattr(estimator, "sample_period"):
        _check_clock(estimator, log, reset, physical=signals is not None)
    if reset:
        estimator.signal_ranges_ = measure_ranges(log)
    else:
        check_units(log, estimator.signal_ranges_)
    if log.named and log.axis != "cycle":
        _check_sign(log, strict=reset)
    return log


def percent_scale(y: Floats, log: Log) -> float:
    """Return 100 if SOC or SOH labels are in percent, and 1 if they are fractions."""
    typical = float(np.quantile(y, 0.9))
    if log.named and not -0.1 < typical < 150:
        raise DataError(
            f"y has values around {typical:.4g}; expected a fraction from 0 to 1, or a "
            "percentage. Divide it by the cell's capacity."
        )
    return 100.0 if typical > 1.5 else 1.0


def soc_scale(y: Floats, log: Log) -> float:
    """Do as :func:`percent_scale`, and refuse labels that cannot be an SOC."""
    scale = percent_scale(y, log)
    if not log.named:
        return scale
    if scale > 1 and np.quantile(y, 0.99) < 12:
        raise DataError(
            f"y reaches about {np.quantile(y, 0.99):.3g}, too high for a fraction and "
            "too low for a percentage. If it is in Ah, divide it by the capacity."
        )
    low, high = SOC_LIMITS
    if (wild := log.restore((y < low * scale) | (y > high * scale))).any():
        raise DataError(
            f"{wild.sum()} SOC label(s) lie far outside 0 to {scale:g}, first "
            f"{log.restore(y)[wild][0]:g} at position {wild.argmax()}. Drop those rows."
        )
    return scale


def _physical_columns(
    estimator: Any,
    X: pd.DataFrame,
    signals: Sequence[str],
    optional: Sequence[str],
    reset: bool,
) -> list[str]:
    if reset:
        found = [
            name for name in optional if name in X and X[name].notna().any(axis=None)
        ]
        return [name for name in SIGNALS if name in {*signals, *found}]
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return list(SIGNALS[: estimator.n_features_in_])


def _name_by_position(estimator: Any, log: Log, signals: Sequence[str]) -> Log:
    width = len(log.columns)
    names = tuple(getattr(estimator, "feature_names_in_", SIGNALS[:width]))
    if missing := set(signals) - set(names):
        raise DataError(
            f"X has {width} feature(s), so {missing.pop()} is missing. The columns of "
            "a bare array are voltage, current and temperature, in that order."
        )
    return replace(log, values=log.values[:, : len(names)], columns=names)


def _check_finite(log: Log, allow_nan: Sequence[str]) -> None:
    if np.isfinite(log.values).all():
        return
    for name in log.columns:
        column = log.restore(log[name])
        bad = np.isinf(column) if name in allow_nan else ~np.isfinite(column)
        if bad.any():
            fault = "NaN" if np.isnan(column[bad.argmax()]) else "infinity"
            raise DataError(
                f"The column {name!r} contains {fault} in {bad.sum()} row(s), first at "
                f"position {bad.argmax()}. Drop those rows, or fill them from earlier "
                "ones with DataFrame.ffill."
            )


def _check_clock(estimator: Any, log: Log, reset: bool, physical: bool) -> None:
    name = type(estimator).__name__
    if physical and log.axis == "cycle":
        raise DataError(f"{name} needs a 'time' column or index level, in seconds.")
    if reset:
        estimator.axis_ = log.axis
    elif log.axis and estimator.axis_ and log.axis != estimator.axis_:
        raise DataError(
            f"{name} was fitted on rows ordered by {estimator.axis_!r}, but these have "
            f"{log.axis!r} in its place. Pass the same kind of table as in fit."
        )
    warned_in_fit = not reset and estimator.axis_ is None
    if log.axis is None and estimator.sample_period is None and not warned_in_fit:
        warnings.warn(
            f"X has no 'time' column or index level, so {name} takes its rows as 1 s "
            "apart. Add the time, or set sample_period=. In a Pipeline, keep run and "
            'time in the index and call set_output(transform="pandas").',
            DataWarning,
            stacklevel=4,
        )


def _check_sign(log: Log, strict: bool) -> None:
    voltage, current = log.find("voltage"), log.find("current")
    if voltage is not None and current is not None:
        check_current_sign(log, voltage, current, strict=strict)
