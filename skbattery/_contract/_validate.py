"""What every estimator does with its input, in place of ``validate_data``."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from ..exceptions import DataError
from ._frames import as_pandas
from ._log import SIGNALS, Floats, Log, as_log, feature_names, has_names
from ._ranges import check_ranges, measure_ranges, were_scaled
from ._scalers import check_clock_unscaled, check_signals_unscaled
from ._sign import check_current_sign
from ._unlabelled import find_column_fault, find_order_fault, guess_names
from ._warnings import is_own_data, warn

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
    learns: bool = True,
    mend: Callable[[Log], Log] | None = None,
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
    learns : bool, default=True
        False if the answers do not depend on what range of signals ``fit`` saw.
    mend : callable, optional
        Deals with impossible readings, so that they are not reported twice.
    """
    if not reset:
        check_is_fitted(estimator)
    period = getattr(estimator, "sample_period", None)
    if period is not None:
        check_scalar(
            period, "sample_period", Real, min_val=0, include_boundaries="neither"
        )

    if has_names(X := as_pandas(X)):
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
    name, physical = type(estimator).__name__, signals is not None
    keeps_time = clock and hasattr(estimator, "sample_period")
    if keeps_time:
        _check_clock(estimator, log, reset, physical)
    if reset and log.named:
        _check_keys(log)
        if physical:
            check_signals_unscaled(name, log)

    seen = log if log.named or physical else _with_likely_names(estimator, log, reset)
    fault = None if log.named else find_column_fault(name, seen, fitting=reset)
    if mend is not None and fault is None:
        log = seen = mend(log)
    if reset:
        estimator.signal_ranges_ = measure_ranges(seen)
    if is_own_data():
        return log
    if keeps_time and log.axis is None:
        fault = fault or find_order_fault(seen)
    if fault is not None:  # whatever else looks wrong follows from this
        warn(fault)
        return log
    if not reset:
        check_ranges(seen, estimator.signal_ranges_, seen.columns if learns else ())
    if log.axis != "cycle":
        _check_sign(seen, reset and log.named, were_scaled(estimator.signal_ranges_))
    return log


def _with_likely_names(estimator: Any, log: Log, reset: bool) -> Log:
    """Name an array's columns as ``fit`` knew them, or as they behave."""
    if reset:
        return replace(log, columns=guess_names(log))
    signals = [name for name in SIGNALS if name in estimator.signal_ranges_]
    guessed = (*signals, *log.columns[len(signals) :])
    return replace(log, columns=tuple(getattr(estimator, "feature_names_in_", guessed)))


def _check_keys(log: Log) -> None:
    for column in log.columns if log.source is None else log.source.columns:
        if re.fullmatch(r".+__(run|time)", str(column)):
            warn(
                f"The column {column!r} is taken for an ordinary input, because of its "
                "prefix. Give the ColumnTransformer or FeatureUnion before this step "
                "verbose_feature_names_out=False."
            )
            return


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
    check_soc(y, scale, log)
    return scale


def check_soc(y: Floats, scale: float, log: Log) -> None:
    """Refuse an SOC that lies far outside 0 to ``scale``."""
    low, high = SOC_LIMITS
    if (wild := log.restore((y < low * scale) | (y > high * scale))).any():
        raise DataError(
            f"{wild.sum()} SOC label(s) lie far outside 0 to {scale:g}, first "
            f"{log.restore(y)[wild][0]:g} at position {wild.argmax()}. Drop those rows."
        )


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
        warn(
            f"X has no 'time' column or index level, so {name} takes its rows as 1 s "
            "apart. Add the run and the time. In a Pipeline, keep them in the index "
            'and call set_output(transform="pandas"). Only for one evenly sampled run, '
            "set sample_period= instead."
        )
    if reset and log.axis is not None:
        check_clock_unscaled(name, log)


def _check_sign(log: Log, strict: bool, scaled: bool) -> None:
    voltage, current = log.find("voltage"), log.find("current")
    if voltage is not None and current is not None:
        check_current_sign(log, voltage, current, strict=strict, scaled=scaled)
