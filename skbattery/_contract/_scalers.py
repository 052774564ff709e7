"""Notice a scaler before an estimator that needs physical units.

A scaler leaves an exact mark on the data that it was fitted to, so ``fit`` can tell.
"""

import numpy as np

from ..exceptions import DataError
from ._log import Floats, Log
from ._warnings import warn

_EXACT = 1e-5  # single precision is enough
_FEWEST_LEVELS = 12


def bears_scaler_mark(values: Floats) -> bool:
    """Say whether a column was standardised, or scaled to its range or quartiles."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_LEVELS or not values.min() < _EXACT < values.max():
        return False
    if _is(values.mean(), 0) and _is(values.std(), 1):
        return True
    if _is(values.min(), 0) and _is(values.max(), 1):
        return True
    if not np.mean(values <= 0) > 0.3 or np.mean(values < 0) > 0.5:
        return False
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return _is(middle, 0) and _is(high - low, 1)


def find_scaled_signal(log: Log) -> str | None:
    """Name a signal that has been shifted and scaled, if there is one."""
    voltage, current = log.find("voltage"), log.find("current")
    if voltage is not None and (bears_scaler_mark(voltage) or _has_unit_size(voltage)):
        return "voltage"
    if voltage is not None and current is not None and _has_unit_rows(log):
        return "voltage"
    if current is not None and bears_scaler_mark(current) and _is_unsteady(current):
        return "current"
    return None


def scaled_message(name: str, column: str) -> str:
    """Say why a scaled signal will not do."""
    return (
        f"{column} has been scaled, but {name} needs volts, amperes and °C. Remove the "
        "scaler before it; it does its own scaling."
    )


def check_signals_unscaled(name: str, log: Log) -> None:
    """Refuse named signals that a physical model cannot use."""
    if column := find_scaled_signal(log):
        raise DataError(scaled_message(name, column))
    heat = log["temperature"] if "temperature" in log else np.empty(0)
    if bears_scaler_mark(heat) and _is_unsteady(heat):
        warn(scaled_message(name, "temperature"))


def check_clock_unscaled(name: str, log: Log) -> None:
    """Warn of a time or a cycle number that has been through a scaler."""
    time = log.time
    if len(log) < _FEWEST_LEVELS or np.ptp(time) > 30 or np.all(time == time.round()):
        return
    lows_and_highs = _is(time.max(), 1) and (time.min() >= 0 or _is(time.min(), -1))
    if bears_scaler_mark(time) or lows_and_highs or _is(time.std(), 1):
        unit = "cycles" if log.axis == "cycle" else "seconds"
        warn(
            f"{log.axis} has been scaled, but {name} needs it in {unit}. Remove the "
            f"scaler, or keep run and {log.axis} in the index, where it is left alone."
        )


def _is(value: float, wanted: float) -> bool:
    return bool(abs(value - wanted) < _EXACT)


def _has_unit_size(values: Floats) -> bool:
    """Say whether a column was divided by its peak or its spread."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_LEVELS:
        return False
    # A pack's voltage may spread by about 1 V, so the match must be close.
    has_mark = _is(np.abs(values).max(), 1) or abs(values.std() - 1) < _EXACT / 10
    return has_mark and _is_unsteady(values)


def _has_unit_rows(log: Log) -> bool:
    """Say whether each row was divided by its own length."""
    found = (log.find(name) for name in ("voltage", "current", "temperature"))
    rows = np.column_stack([values[:1000] for values in found if values is not None])
    lengths = np.linalg.norm(rows, axis=1)
    return len(rows) >= _FEWEST_LEVELS and bool(np.all(np.abs(lengths - 1) < _EXACT))


def _is_unsteady(values: Floats) -> bool:
    """Tell a scaled signal from a made-up one that steps between 0 and 1."""
    is_flat = np.mean(np.abs(values) == np.nanmax(np.abs(values))) > 0.05
    return not is_flat and len(np.unique(values[:: len(values) // 5000 + 1])) > 10
