"""Check what a table cannot say for itself, when it has no names or no clock.

These only warn, since scikit-learn's own checks pass arrays of random numbers.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ._log import SIGNALS, Floats, Ints, Log
from ._scalers import find_scaled_signal, scaled_message

_FEWEST_ROWS = 20
_NEIGHBOURS = 5  # rows on either side of a jump, that show whether it lasts
_KEEP_KEYS = (
    "Pass a DataFrame with run and time. In a Pipeline, keep them in the index and "
    'call set_output(transform="pandas").'
)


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
    if fitting and (column := find_scaled_signal(log)):
        return scaled_message(name, column)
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
        seams = [_seams(log["voltage"], log, log["current"])]
    else:
        seams = [_seams(column, log) for column in log.values.T]
    rows, votes = np.unique(np.concatenate(seams), return_counts=True)
    if len(rows := rows[3 * votes >= len(seams)]):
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
        """Return the correlation of two columns' kinks, which leave trends out."""
        kinks = (self.before - 2 * self.now + self.after)[:, [one, other]]
        # The few kinks at the seams between runs must not decide it.
        limit = np.quantile(np.abs(kinks), 0.9, axis=0)
        a, b = kinks.clip(-limit, limit).T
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


def _seams(column: Floats, log: Log, current: Floats | None = None) -> Ints:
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
        most = 2 * _resistance(steps, current) * (now - was)
        sags = (np.abs(now) > 2 * np.abs(was)) & (jump * (now - was) > 0) & (jump < 0)
        jump -= np.where(
            sags, jump, jump.clip(np.minimum(most, 0), np.maximum(most, 0))
        )
    # A voltage collapses and recovers at the end of any discharge.
    is_collapse = np.maximum(earlier, later) < quarter + least / 2
    return rows[(np.abs(jump) > least) & ~is_collapse]


def _resistance(rises: Floats, current: Floats) -> float:
    """Measure how the voltage answers as a load comes on."""
    onsets = np.diff(np.abs(current)) > 0.15 * np.nanmax(np.abs(current))
    ratios = rises[onsets] / np.diff(current)[onsets]
    return float(np.median(ratios[ratios > 0])) if (ratios > 0).any() else 0.0
