"""Remember the signals that a model was trained on, and notice others."""

import warnings

import numpy as np
import pandas as pd

from ..exceptions import DataWarning
from ._log import SIGNALS, Floats, Log

UNITS = {"voltage": "V", "current": "A", "temperature": "°C"}
Ranges = dict[str, tuple[float, float]]


def measure_ranges(log: Log) -> Ranges:
    """Return the lowest and highest of each signal, or of each feature of a cycle."""
    if not log.named:
        return {}
    ranges = {}
    for name in log.columns:
        watched = log.axis == "cycle" or name in SIGNALS
        if watched and len(finite := log[name][np.isfinite(log[name])]):
            ranges[name] = float(finite.min()), float(finite.max())
    if log.axis == "time" and len(log) > log.n_runs:
        ranges["time"] = (_usual_step(log),) * 2
    return ranges


def check_units(log: Log, ranges: Ranges) -> None:
    """Warn if a column is so far from its training range that its unit must differ."""
    for name, (low, high) in ranges.items():
        if name == "time" and log.axis == "time" and len(log) > max(10, 2 * log.n_runs):
            if (step := _usual_step(log)) * low and not 1 / 800 < step / low < 800:
                _warn(
                    f"The rows are {step:.3g} s apart, against {low:.3g} s in training",
                    "s",
                )
        elif name in log and len(sample := _sample(log, name)):
            weak = name == "current" and _is_too_weak(log, sample, ranges)
            if weak or np.mean(_is_foreign(name, sample, low, high)) > 0.25:
                _warn(
                    f"{name} runs from {sample.min():.4g} to {sample.max():.4g}, far "
                    f"from the {low:.4g} to {high:.4g} seen in training",
                    UNITS.get(name, "the same unit"),
                )


def warn_of_unfamiliar(table: pd.DataFrame, ranges: Ranges) -> None:
    """Warn of each signal that leaves its training range."""
    for name, (low, high) in ranges.items():
        if name not in table or name not in UNITS:
            continue
        # A sensor's noise alone takes a few rows just past the old extremes.
        margin = max(0.02 * (high - low), 1.0 * (name == "temperature"))
        if n_outside := (
            (table[name] < low - margin) | (table[name] > high + margin)
        ).sum():
            warnings.warn(
                f"{name} is outside the range seen in training ({low:.4g} to "
                f"{high:.4g} {UNITS[name]}) in {n_outside:,} row(s): it runs from "
                f"{table[name].min():.4g} to {table[name].max():.4g}. Estimates there "
                "are less reliable.",
                DataWarning,
                stacklevel=2,
            )


def _is_foreign(name: str, sample: Floats, low: float, high: float) -> np.ndarray:
    size = max(abs(low), abs(high))
    if (
        name not in SIGNALS
    ):  # a feature that kept one sign is out if it is ten times off
        return (
            (0 < low < high)
            & ((sample < low / 10) | (sample > high * 10))
            & (high < 10 * low)
        )
    margin = {"voltage": size / 2, "current": 10 * size or np.inf, "temperature": 35.0}[
        name
    ]
    return (sample < low - margin) | (sample > high + margin)


def _is_too_weak(log: Log, current: Floats, ranges: Ranges) -> bool:
    """Say whether the voltage is doing far more than this current could cause."""
    if (
        "voltage" not in ranges
        or np.abs(current).max() > np.abs(ranges["current"]).max() / 400
    ):
        return False
    voltage = _sample(log, "voltage")
    return len(voltage) > 20 * log.n_runs and np.std(voltage) > 0.1 * np.ptp(
        ranges["voltage"]
    )


def _sample(log: Log, name: str) -> Floats:
    sample = log[name][:: len(log) // 1000 + 1]
    return sample[np.isfinite(sample)]


def _usual_step(log: Log) -> float:
    rows = np.arange(1, len(log), len(log) // 1000 + 1)
    steps = log.time[rows] - log.time[rows - 1]
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _warn(finding: str, unit: str) -> None:
    advice = f"Check that it is in {unit}, and that this is the same kind of battery."
    warnings.warn(f"{finding}. {advice}", DataWarning, stacklevel=5)
