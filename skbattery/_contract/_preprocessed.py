"""Notice what an earlier step has done: scaled a table, or dropped its names or clock.

A scaler leaves an exact mark on the data that it was fitted to, so ``fit`` can tell.
Checks of a bare array only warn, since scikit-learn's own pass random numbers.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..exceptions import DataError
from ._log import SIGNALS, Floats, Ints, Log
from ._response import step_resistance
from ._warnings import warn

_EXACT = 1e-5  # single precision is enough
_FEWEST_LEVELS = 12

_FEWEST_ROWS = 20
_NEIGHBOURS = 5  # rows on either side of a jump, that show whether it lasts
_KEEP_KEYS = (
    "Pass a DataFrame with run and time. In a Pipeline, keep them in the index and "
    'call set_output(transform="pandas").'
)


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


def _find_scaled_signal(log: Log) -> str | None:
    """Name a signal that has been shifted and scaled, if there is one."""
    voltage, current = log.find("voltage"), log.find("current")
    if voltage is not None and (bears_scaler_mark(voltage) or _has_unit_size(voltage)):
        return "voltage"
    if voltage is not None and current is not None and _has_unit_rows(log):
        return "voltage"
    if current is not None and bears_scaler_mark(current) and _is_unsteady(current):
        return "current"
    return None


def _scaled_message(name: str, column: str) -> str:
    return (
        f"{column} has been scaled, but {name} needs volts, amperes and °C. Remove the "
        "scaler before it; it does its own scaling."
    )


def check_signals_unscaled(name: str, log: Log) -> None:
    """Refuse named signals that a physical model cannot use."""
    if column := _find_scaled_signal(log):
        raise DataError(_scaled_message(name, column))
    celsius = log["temperature"] if "temperature" in log else np.empty(0)
    if bears_scaler_mark(celsius) and _is_unsteady(celsius):
        warn(_scaled_message(name, "temperature"))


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


def guess_names(log: Log) -> tuple[str, ...]:
    """Name an array's first columns as signals, if they behave as a log's do."""
    if len(log) < _FEWEST_ROWS or len(log.columns) < 2:
        return log.columns
    sample = _sample(log.values[:, :3])
    if not (_could_be_voltage(sample.now[:, 0]) and sample.response(0, 1) > 0.4):
        return log.columns
    n_signals = 2 + bool(len(log.columns) > 2 and np.abs(sample.now[:, 2]).max() < 100)
    return (*SIGNALS[:n_signals], *log.columns[n_signals:])


def is_recording(log: Log) -> bool:
    """Say whether rows follow from each other, as a log's do."""
    return len(log) >= _FEWEST_ROWS and not _sample(log.values).is_shuffled()


def find_column_fault(name: str, log: Log, *, fitting: bool) -> str | None:
    """Say how an array's columns are not voltage, current and temperature."""
    if len(log) < _FEWEST_ROWS or log.columns[0] != "voltage":
        return None
    if fitting and (column := _find_scaled_signal(log)):
        return _scaled_message(name, column)
    sample = _sample(log.values[:, :3])
    if not _could_be_voltage(first := sample.now[:, 0]):
        finding = (
            f"The first column runs from {first.min():.3g} to {first.max():.3g}, as no "
            "battery's voltage does"
        )
    else:
        pairs = list(combinations(range(sample.now.shape[1]), 2))
        responses = [abs(sample.response(*pair)) for pair in pairs]
        if sample.is_shuffled() or not pairs:
            return None
        if max(responses) < max(0.7, responses[0] + 0.1):
            return None
        one, other = pairs[np.argmax(responses)]
        finding = f"Columns {one} and {other} move as a voltage and a current do"
    return (
        f"{finding}. {name} takes an array's columns as voltage, current and "
        "temperature, in that order and unscaled. Reorder them, or name them in a "
        "DataFrame."
    )


def find_order_fault(log: Log) -> str | None:
    """Say how rows that have no clock are not one recording after another."""
    if len(log) < _FEWEST_ROWS:
        return None
    if not is_recording(log):
        return (
            f"The rows seem to be shuffled, and have no time to sort by. {_KEEP_KEYS}"
        )
    if "voltage" in log and "current" in log:
        found = [_run_boundaries(log["voltage"], log, log["current"])]
    else:
        found = [_run_boundaries(column, log) for column in log.values.T]
    rows, votes = np.unique(np.concatenate(found), return_counts=True)
    if len(rows := rows[3 * votes >= len(found)]):
        return (
            f"The readings jump at row {rows[0]}, as where one run ends and another "
            f"begins, but nothing says so. {_KEEP_KEYS}"
        )
    return None


class _Sample(NamedTuple):
    """Some rows, and their neighbours."""

    before: Floats
    now: Floats
    after: Floats

    def response(self, one: int, other: int) -> float:
        """Return the correlation of two columns' second differences."""
        bends = (self.before - 2 * self.now + self.after)[:, [one, other]]
        # The few jumps between runs must not decide it.
        limit = np.quantile(np.abs(bends), 0.9, axis=0)
        a, b = bends.clip(-limit, limit).T
        return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))

    def is_shuffled(self) -> bool:
        """Say whether neighbours differ as much as any two rows, in every column."""
        others = np.roll(self.now, len(self.now) // 3, axis=0)
        near, far = (
            np.abs(rows - self.now).mean(axis=0) for rows in (self.after, others)
        )
        return bool(far.any() and np.all(near >= 0.75 * far))


def _sample(values: Floats) -> _Sample:
    rows = np.arange(1, len(values) - 1, len(values) // 2000 + 1)
    triples = values[rows + np.array([[-1], [0], [1]])]
    finite = np.isfinite(triples).all(axis=(0, 2))
    return _Sample(*triples[:, finite] if finite.any() else np.zeros_like(triples))


def _could_be_voltage(values: Floats) -> bool:
    low, high = np.quantile(values, [0.1, 0.9])
    return bool(0 < high < 2 * low)


def _run_boundaries(column: Floats, log: Log, current: Floats | None = None) -> Ints:
    """Find the rows at which a column jumps, far and for good, within a run.

    A voltage may jump as far as its current explains, and sag far under a new load.
    """
    sample, steps = _sample(column[:, None]), np.diff(column)
    low, quarter, high = np.quantile(sample.now, [0.01, 0.25, 0.99])
    least = max(0.3 * (high - low), 12 * np.median(np.abs(sample.after - sample.now)))
    rows = np.setdiff1d(np.flatnonzero(np.abs(steps) > least) + 1, log.starts)
    rows = rows[(rows >= _NEIGHBOURS) & (rows <= len(log) - _NEIGHBOURS)]
    if not len(rows):
        return rows
    before, after = (
        rows[:, None] + np.arange(_NEIGHBOURS) - n for n in (_NEIGHBOURS, 0)
    )
    earlier, later = np.median(column[before], axis=1), np.median(column[after], axis=1)
    jump = later - earlier
    if current is not None:
        was, now = np.median(current[before], axis=1), np.median(current[after], axis=1)
        onsets = np.diff(np.abs(current)) > 0.15 * np.nanmax(np.abs(current))
        ohms = step_resistance(column, current, onsets & (steps * np.diff(current) > 0))
        most = 2 * ohms * (now - was)
        sags = (np.abs(now) > 2 * np.abs(was)) & (jump * (now - was) > 0) & (jump < 0)
        jump -= np.where(
            sags, jump, jump.clip(np.minimum(most, 0), np.maximum(most, 0))
        )
    # A voltage collapses and recovers at the end of any discharge.
    is_collapse = np.maximum(earlier, later) < quarter + least / 2
    return rows[(np.abs(jump) > least) & ~is_collapse]
