"""What the two discharge estimators read from a log."""

from typing import Any

import numpy as np

from .._contract import Floats, Log, as_pandas, has_names, validate_log

# Runs that start closer together than this, in °C, are at one temperature.
_SAME_TEMPERATURE = 8.0


def validate_discharges(
    estimator: Any,
    X: Any,
    signals: list[str],
    reset: bool,
    ignores_temperature: bool,
    learns: bool,
) -> Log:
    """Validate a log whose temperature may be NaN, or absent if it is not used."""
    X = as_pandas(X)
    if ignores_temperature and not reset and has_names(X) and "temperature" not in X:
        X = X.assign(temperature=np.nan)
    return validate_log(
        estimator,
        X,
        reset=reset,
        signals=signals,
        optional=["temperature"],
        allow_nan=["temperature"] if has_names(X) else False,
        learns=learns,
    )


def starting_temperatures(log: Log) -> Floats:
    """Return each run's first temperature, before the load has warmed the cell."""
    if "temperature" not in log:
        return np.full(log.n_runs, np.nan)
    return log["temperature"][log.starts[:-1]]


def temperature_matters(temperatures: Floats) -> bool:
    """Say whether the runs' temperatures are all known, and differ enough to learn."""
    return bool(np.ptp(temperatures) > _SAME_TEMPERATURE)
