"""Remember the signals that a model was trained on, and notice others."""

import warnings

import numpy as np

from ..exceptions import DataWarning
from ._log import SIGNALS, Log

UNITS = {"voltage": "V", "current": "A", "temperature": "°C"}
Ranges = dict[str, tuple[float, float]]


def measure_ranges(log: Log) -> Ranges:
    """Return the lowest and highest reading of each signal."""
    ranges = {}
    for name in SIGNALS:
        if (
            log.named
            and name in log
            and len(finite := log[name][np.isfinite(log[name])])
        ):
            ranges[name] = float(finite.min()), float(finite.max())
    return ranges


def check_units(log: Log, ranges: Ranges) -> None:
    """Warn if a signal is so far from its training range that its unit must differ."""
    for name, (low, high) in ranges.items():
        sample = log[name][:: len(log) // 1000 + 1] if name in log else np.empty(0)
        if not len(sample := sample[np.isfinite(sample)]):
            continue
        size = max(abs(low), abs(high))
        margin = {"voltage": size / 2, "current": 10 * size, "temperature": 100.0}[name]
        margin = max(margin, high - low)
        outside = (sample < low - margin) | (sample > high + margin)
        if size and outside.mean() > 0.25:
            warnings.warn(
                f"{name} is around {np.median(sample[outside]):.4g}, far from the "
                f"{low:.4g} to {high:.4g} seen in training. Check that it is in "
                f"{UNITS[name]}, and that this is the same kind of battery.",
                DataWarning,
                stacklevel=4,
            )
