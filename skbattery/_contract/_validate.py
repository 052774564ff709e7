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

from .._names import recognise
from ..exceptions import DataError
from ._frames import as_pandas
from ._handover import EXPLICIT_WAY, is_handed_over
from ._log import (
    SIGNALS,
    Floats,
    Log,
    as_log,
    feature_names,
    find_axis,
    has_names,
    signal_kind,
)
from ._naming import take_clock, take_names
from ._preprocessed import (
    check_clock_unscaled,
    check_signals_unscaled,
    find_column_fault,
    find_order_fault,
    guess_names,
)
from ._response import check_current_sign
from ._units import (
    check_ranges,
    check_sizes,
    measure_ranges,
    measure_throughput,
    warn_of_codes,
    were_scaled,
)
from ._warnings import is_own_data, warn

ROOM_TEMPERATURE = 25.0  # °C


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
    repair: Callable[[Log], Log] | None = None,
) -> Log:
    """Check an estimator's input and order it by run and time.

    An estimator with a ``sample_period`` parameter is one that needs a clock.

    Parameters
    ----------
    estimator : estimator
        Gets ``n_features_in_``, ``feature_names_in_``, ``signal_ranges_``, ``pace_``
        and ``axis_`` on a reset.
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
    repair : callable, optional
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
        X, names = _choose_columns(estimator, X, signals, optional, reset)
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

    if allow_nan is not True and not np.isfinite(log.values).all():
        if log.named and log.axis != "cycle" and "temperature" not in (allow_nan or ()):
            log = hold_temperatures(log, None if reset else estimator.signal_ranges_)
        _check_finite(log, allow_nan or ())
    name, physical = type(estimator).__name__, signals is not None
    keeps_time = clock and hasattr(estimator, "sample_period")
    if keeps_time:
        _check_clock(estimator, log, reset, physical)
    if reset and log.named:
        _check_keys(log)
        if physical:
            check_signals_unscaled(name, log)
            check_sizes(log)
        if keeps_time and is_handed_over(X):
            warn(EXPLICIT_WAY, FutureWarning)

    seen = log if log.named or physical else _with_likely_names(estimator, log, reset)
    fault = None if log.named else find_column_fault(name, seen, fitting=reset)
    if repair is not None and fault is None:
        log = seen = repair(log)
    if reset:
        estimator.signal_ranges_ = measure_ranges(seen)
        estimator.pace_ = measure_throughput(seen) if keeps_time else None
    if is_own_data():
        return log
    if keeps_time and log.axis is None:
        fault = fault or find_order_fault(seen)
    if warn(fault):  # whatever else looks wrong follows from this
        return log
    if log.named and repair is None and warn_of_codes(log):
        return log
    if not reset:
        learned = seen.columns if learns else ()
        check_ranges(seen, estimator.signal_ranges_, learned, estimator.pace_)
    if log.axis == "cycle":
        return log
    voltage, current = seen.find("voltage"), seen.find("current")
    if voltage is not None and current is not None:
        strict = reset and log.named and "current" in log
        scaled = were_scaled(estimator.signal_ranges_)
        check_current_sign(seen, voltage, current, strict=strict, scaled=scaled)
    return log


def _with_likely_names(estimator: Any, log: Log, reset: bool) -> Log:
    """Name an array's columns as ``fit`` knew them, or as they behave."""
    if reset:
        return replace(log, columns=guess_names(log))
    signals = [name for name in SIGNALS if name in estimator.signal_ranges_]
    guessed = (*signals, *log.columns[len(signals) :])
    return replace(log, columns=tuple(fitted_names(estimator) or guessed))


def _check_keys(log: Log) -> None:
    for column in log.columns if log.source is None else log.source.columns:
        if re.fullmatch(r".+__(run|time)", str(column)):
            warn(
                f"The column {column!r} is taken for an ordinary input, because of its "
                "prefix. Give the ColumnTransformer or FeatureUnion before this step "
                "verbose_feature_names_out=False."
            )
            return


def fitted_names(estimator: Any) -> list[str] | None:
    """Return the columns seen in ``fit``, if they had names. shap sets them to None."""
    names = getattr(estimator, "feature_names_in_", None)
    return None if names is None else list(names)


def _choose_columns(
    estimator: Any,
    X: pd.DataFrame,
    signals: Sequence[str] | None,
    optional: Sequence[str],
    reset: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table under the names that the estimator uses, and those names."""
    fitted = None if reset else fitted_names(estimator)
    axis = find_axis(X)
    lacks_clock = axis is None or (axis == "cycle" and signals is not None)
    if lacks_clock and getattr(estimator, "sample_period", None) is None:
        X = take_clock(
            X, fitted or (), cycles=hasattr(estimator, "sample_period") and not signals
        )
    if signals is None:
        X = take_names(X, fitted or ())
        return X, feature_names(X)
    if not reset:
        names = fitted or list(SIGNALS[: estimator.n_features_in_])
        return take_names(X, names), names
    X = take_names(X, [*signals, *optional])
    found = [name for name in optional if name in X and X[name].notna().any(axis=None)]
    return X, [name for name in SIGNALS if name in {*signals, *found}]


def _name_by_position(estimator: Any, log: Log, signals: Sequence[str]) -> Log:
    width = len(log.columns)
    names = tuple(fitted_names(estimator) or SIGNALS[:width])
    if missing := set(signals) - set(names):
        raise DataError(
            f"X has {width} feature(s), so {missing.pop()} is missing. The columns of "
            "a bare array are voltage, current and temperature, in that order."
        )
    return replace(log, values=log.values[:, : len(names)], columns=names)


def _check_finite(log: Log, allow_nan: Sequence[str]) -> None:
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


def hold_last(table: pd.DataFrame) -> pd.DataFrame:
    """Fill each NaN from the latest earlier row of its run."""
    if not table.isna().any(axis=None):
        return table
    log = as_log(table)
    filled = pd.DataFrame(log.values).groupby(log.run).ffill().to_numpy()
    return pd.DataFrame(log.restore(filled), table.index, table.columns)


def usual_temperature(ranges: dict[str, Any], name: str = "temperature") -> float:
    """Return what stands in before a first reading: the middle of those in ``fit``."""
    return float(np.mean(ranges.get(name, ranges.get("temperature", ROOM_TEMPERATURE))))


def hold_temperature(log: Log, values: Floats, usual: float) -> Floats:
    """Let the run's last reading stand in for NaN, or ``usual`` before its first."""
    return pd.Series(values).groupby(log.run).ffill().fillna(usual).to_numpy()


def hold_temperatures(log: Log, ranges: dict[str, Any] | None) -> Log:
    """Fill in a log's temperatures, and say so. In ``fit`` there are no ``ranges``."""
    assert log.source is not None
    other = getattr(recognise(log.source).get("temperature"), "label", None)
    sensors = [
        n for n in log.columns if signal_kind(str(n)) == "temperature" or n == other
    ]
    missing = {name: np.isnan(log[name]) for name in sensors}
    for name in (filled := [name for name in sensors if missing[name].any()]):
        seen = log[name][~missing[name]]
        known = {name: (seen.min(), seen.max())} if len(seen) else {}
        usual = usual_temperature(known if ranges is None else ranges, name)
        log = log.assign(name, hold_temperature(log, log[name], usual))
    for name in filled[:1]:
        warn_of_no_temperature(f"{name} is NaN in {missing[name].sum():,} row(s)")
    return log


def warn_of_no_temperature(finding: str) -> None:
    """Say what stands in for a temperature that is missing."""
    warn(
        f"{finding}. The run's last temperature stands in, or before its first, the "
        "middle of those in training. Check the sensor if that lasts."
    )
