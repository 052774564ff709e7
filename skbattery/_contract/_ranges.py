"""Remember the signals that a model was trained on, and notice others."""

from collections.abc import Collection

import numpy as np

from .._names import find_codes, is_load
from ._log import SIGNALS, Floats, Log
from ._units import Pace, find_other_pace
from ._unlabelled import is_recording
from ._warnings import is_held_out, warn

UNITS = {"voltage": "V", "current": "A", "temperature": "°C"}
Ranges = dict[str, tuple[float, float]]

# One run always reaches a little further than the others. It is unfamiliar if this
# share of its rows lies beyond the training range, by this share of that range.
_UNFAMILIAR_SHARE = 0.02
_MARGIN = 0.25
_TEMPERATURE_MARGIN = 8.0  # °C; a hard load warms a cell by that much


def measure_ranges(log: Log) -> Ranges:
    """Return the lowest and highest of each signal, or else of each column."""
    ranges = {}
    # Of an array of anything else, such as random rows, nothing is expected.
    watches_all = log.axis == "cycle" if log.named else is_recording(log)
    for name in log.columns:
        watched = watches_all or name in SIGNALS
        if watched and len(finite := log[name][np.isfinite(log[name])]):
            ranges[name] = float(finite.min()), float(finite.max())
    if log.axis == "time" and len(log) > log.n_runs:
        ranges["time"] = (_usual_step(log),) * 2
    return ranges


def were_scaled(ranges: Ranges) -> bool:
    """Say whether the training signals had been through a scaler."""
    low, high = ranges.get("voltage", (1.0, 1.0))
    return -50 < low < 0 or np.allclose([low, high], [0, 1])


def check_ranges(
    log: Log, ranges: Ranges, learned: Collection[str], pace: Pace | None = None
) -> None:
    """Warn once, of a unit that must differ or else of signals not seen in training.

    Only a ``learned`` column limits the model to its range.
    """
    if finding := find_other_unit(log, ranges, pace):
        warn(finding)
    elif log.axis != "cycle" and not is_held_out():
        watched = [name for name in learned if name in ranges and name in log]
        findings = (_find_unfamiliar(log, name, ranges) for name in watched)
        if finding := "; ".join(list(filter(None, findings))[:3]):
            warn(
                f"{finding}. Estimates there are less reliable; fit on runs that cover "
                "those conditions."
            )


def warn_of_codes(log: Log) -> bool:
    """Point out the codes in a table that the reader has not seen; say if any were."""
    for name in (name for name in SIGNALS if name in log and log.axis == "time"):
        codes, voltage = find_codes(log[name], name), log.find("voltage")
        if codes is None or codes.all():
            continue
        if name != "current" or voltage is None or not is_load(log[name], voltage):
            warn(
                f"{name} is {log[name][codes][0]:g} in {codes.sum():,} row(s), which "
                'looks like a code for "unavailable", and is taken as a reading. Drop '
                "those rows, or pass the table through skbattery.io.read_log."
            )
            return True
    return False


def marked_partial(log: Log) -> np.ndarray:
    """Say which rows have the flag, or else the gaps, of a partial charge."""
    if "partial_charge" in log:
        return log["partial_charge"] == 1
    windows = [log[name] for name in log.columns if str(name).startswith("window_")]
    return np.isnan(windows).reshape(-1, len(log)).sum(axis=0) > 0


def _find_unfamiliar(log: Log, name: str, ranges: Ranges) -> str | None:
    (low, high), values = ranges[name], log[name]
    # A column that never varied has been muted, and only a gross change matters.
    margin = _MARGIN * (high - low or abs(high)) or np.inf
    is_physical = name in UNITS and not were_scaled(ranges)
    if is_physical and name == "temperature":
        margin = max(_TEMPERATURE_MARGIN, _MARGIN * (high - low))
    elif is_physical and name == "current":  # constant currents span no range
        margin = _MARGIN * (max(high, 0) - min(low, 0)) or np.inf
        low, high = min(low, 0), max(high, 0)
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (lowest < low - margin or highest > high + margin):
        return None
    outside = (values < low - margin) | (values > high + margin)
    counts = np.add.reduceat(outside, log.starts[:-1], dtype=np.int64)
    if not np.any(counts > _UNFAMILIAR_SHARE * np.diff(log.starts)):
        return None
    low, high = ranges[name]
    return (
        f"{name} is outside the range seen in training ({low:.4g} to {high:.4g}"
        f"{f' {UNITS[name]}' if is_physical else ''}) in {counts.sum():,} row(s): it "
        f"runs from {lowest:.4g} to {highest:.4g}"
    )


def find_other_unit(log: Log, ranges: Ranges, pace: Pace | None) -> str | None:
    """Describe a column so far from its training range that its unit must differ."""
    for name, (low, high) in ranges.items():
        if name == "time" and log.axis == "time" and len(log) > max(10, 2 * log.n_runs):
            if (step := _usual_step(log)) * low and not 1 / 800 < step / low < 800:
                return _advise(
                    f"The rows are {step:.3g} s apart, against {low:.3g} s in training",
                    "s",
                )
        elif name in log and len(sample := _sample(log, name)):
            weak = name == "current" and _is_too_weak(log, sample, ranges)
            if weak or np.mean(_is_foreign(name, sample, low, high)) > 0.25:
                return _advise(
                    f"{name} runs from {sample.min():.4g} to {sample.max():.4g}, far "
                    f"from the {low:.4g} to {high:.4g} seen in training",
                    UNITS.get(name, "the same unit"),
                )
    return find_other_pace(log, pace)


def _is_foreign(name: str, sample: Floats, low: float, high: float) -> np.ndarray:
    if name not in SIGNALS:  # a feature of one sign is out if it is ten times off
        is_narrow = 0 < low < high < 10 * low
        return is_narrow & ((sample < low / 10) | (sample > high * 10))
    size = max(abs(low), abs(high))
    margins = {"voltage": size / 2, "current": 10 * size or np.inf, "temperature": 35.0}
    return (sample < low - margins[name]) | (sample > high + margins[name])


def _is_too_weak(log: Log, current: Floats, ranges: Ranges) -> bool:
    """Say whether the voltage is doing far more than this current could cause."""
    largest = np.abs(ranges["current"]).max()
    if "voltage" not in ranges or np.abs(current).max() > largest / 400:
        return False
    voltage, swing = _sample(log, "voltage"), np.ptp(ranges["voltage"])
    return len(voltage) > 20 * log.n_runs and np.std(voltage) > 0.1 * swing


def _sample(log: Log, name: str) -> Floats:
    rows = slice(None, None, len(log) // 1000 + 1)
    sample = log.values[rows, log.columns.index(name)]
    if log.axis == "cycle" and not name.endswith("voltage"):
        sample = sample[~marked_partial(log)[rows]]  # they may be ever so short
    return sample[np.isfinite(sample)]


def _usual_step(log: Log) -> float:
    rows = np.arange(1, len(log), len(log) // 1000 + 1)
    steps = log.time[rows] - log.time[rows - 1]
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _advise(finding: str, unit: str) -> str:
    return (
        f"{finding}. Check that it is in {unit}, that any scaler is the one used in "
        "training, and that this is the same kind of battery."
    )
