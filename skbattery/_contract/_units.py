"""Notice a wrong unit, a code for "unavailable", or signals unlike those of ``fit``."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._names import find_codes, is_load
from ._log import SIGNALS, Floats, Log
from ._preprocessed import is_recording
from ._response import step_resistance
from ._warnings import is_held_out, warn

UNITS = {"voltage": "V", "current": "A", "temperature": "°C"}
Ranges = dict[str, tuple[float, float]]
Throughput = dict[str, float]  # saved as pace_

# One run always goes a little further than the others. It is unfamiliar if this
# share of its rows lies beyond the training range, by this share of that range.
_UNFAMILIAR_SHARE = 0.02
_MARGIN = 0.25
_TEMPERATURE_MARGIN = 8.0  # °C; a hard load warms a cell by that much

_MOST_ROWS, _N_BLOCKS = 20_000, 10
_FEWEST_ROWS, _LONG = 5 * _N_BLOCKS, 1000
_WRONG_UNIT = 25.0  # minutes for seconds make a factor of 60; age or load, a few
_HIGHEST_C_RATE = 100.0
_HIGHEST = {"voltage": 1500.0, "temperature": 200.0}  # V and °C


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
    log: Log,
    ranges: Ranges,
    learned: Collection[str],
    throughput: Throughput | None = None,
) -> None:
    """Warn once, of a unit that must differ or else of signals not seen in training.

    Only a ``learned`` column limits the model to its range.
    """
    has_other_unit = warn(find_other_unit(log, ranges, throughput))
    if not (has_other_unit or log.axis == "cycle" or is_held_out()):
        watched = [name for name in learned if name in ranges and name in log]
        findings = (_find_unfamiliar(log, name, ranges) for name in watched)
        if finding := "; ".join(list(filter(None, findings))[:3]):
            warn(
                f"{finding}. Estimates there are less reliable; fit on runs that cover "
                "those conditions."
            )


def warn_of_codes(log: Log, signals: Collection[str] = SIGNALS) -> bool:
    """Point out the codes in a table that the reader has not seen; say if any were."""
    for name in (name for name in signals if name in log and log.axis == "time"):
        codes, voltage = find_codes(log[name], name), log.find("voltage")
        if codes is None or codes.all():
            continue
        if name != "current" or voltage is None or not is_load(log[name], voltage):
            return warn(
                f"{name} is {log[name][codes][0]:g} in {codes.sum():,} row(s), which "
                'looks like a code for "unavailable", and is taken as a reading. Drop '
                "those rows, or pass the table through skbattery.io.read_log."
            )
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


def find_other_unit(
    log: Log, ranges: Ranges, throughput: Throughput | None = None
) -> str | None:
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
    return _find_other_throughput(log, throughput)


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


class _Sweep(NamedTuple):
    """The start of a log's longest run."""

    voltage: Floats  # V, less the ohmic drop
    current: Floats
    charge: Floats  # Ah
    ohms: float
    step: float  # s


def measure_throughput(log: Log) -> Throughput | None:
    """Note how much charge it took to cross the usual voltages."""
    if (sweep := _sweep(log)) is None:
        return None
    load = np.abs(sweep.current)
    loaded = sweep.voltage[load >= 0.1 * np.quantile(load, 0.95)]
    low, high = np.quantile(loaded, [0.25, 0.75]).tolist()
    charge = float(np.ptp(sweep.charge))
    return {"low": low, "high": high, "charge": charge, "step": sweep.step}


def _find_other_throughput(log: Log, fitted: Throughput | None) -> str | None:
    """Describe a log whose voltage moves with far less, or more, charge than before."""
    if not (fitted and fitted["charge"]) or (sweep := _sweep(log)) is None:
        return None
    share, quicker = (
        np.ptp(sweep.charge) / fitted["charge"],
        fitted["step"] / sweep.step,
    )
    # In a short log the voltage may only be relaxing, unless the steps are odd too.
    is_telling = quicker > _WRONG_UNIT or len(sweep.charge) >= _LONG
    is_little = share < 1 / _WRONG_UNIT and is_telling
    is_much = share > _WRONG_UNIT and quicker < 1 / _WRONG_UNIT
    if is_little:
        voltage = _blocks(sweep.voltage)
        crossed = min(voltage.max(), fitted["high"]) - max(voltage.min(), fitted["low"])
        follows = _follows(voltage, sweep.charge) > 0.8
        is_little = follows and crossed > 0.5 * (fitted["high"] - fitted["low"]) > 0
    if not (is_little or is_much):
        return None
    return (
        f"The charge adds up to {share:.2g} times what so much of the voltage's range "
        f"took in training, with rows {sweep.step:.3g} s apart. Check that time is in "
        "s and current in A, and that this is the same size of battery."
    )


def check_sizes(log: Log) -> None:
    """Warn of training signals that no battery has."""
    for name in (name for name in _HIGHEST if name in log):
        sample = log[name][:: len(log) // 1000 + 1]
        if np.mean(sample > _HIGHEST[name]) > 0.5:
            warn(
                f"{name} is about {np.nanmedian(sample):.4g}, as no battery's is in "
                f"{UNITS[name]}. Convert it, or let skbattery.io.read_log do that."
            )


def check_resistance(log: Log, ohms: float) -> None:
    """Warn of a given resistance across which the log's load could not have flowed."""
    voltage, current = log.find("voltage"), log.find("current")
    if voltage is None or current is None or not log.named or not (voltage > 0).any():
        return
    drop = ohms * np.nanquantile(np.abs(current), 0.95)
    if drop > (level := np.nanmedian(voltage)) / 2:
        warn(
            f"A resistance of {ohms:.3g} would drop {drop:.3g} V under this load, and "
            f"the battery has {level:.3g} V. Give it in Ω, not mΩ, and current in A."
        )


def find_odd_capacity(log: Log, capacity: float) -> str | None:
    """Describe a given capacity that is far from that of the battery in a log."""
    if (sweep := _sweep(log)) is None:
        return None
    load = np.quantile(np.abs(sweep.current), 0.95)
    level, voltage = np.median(sweep.voltage), _blocks(sweep.voltage)
    is_swept, share = np.ptp(voltage) > level / 10, np.ptp(sweep.charge) / capacity
    if load > _HIGHEST_C_RATE * capacity:
        return (
            f"The current reaches {load / capacity:,.0f} C for the capacity given, "
            f"{capacity:g} Ah. Give the current in A, not mA."
        )
    is_light = load < capacity / 150
    is_emptied = is_swept and share < 1 / 300
    if load and is_light and (is_emptied or sweep.ohms * capacity > 5 * level):
        return (
            f"The capacity is given as {capacity:g}, but this battery's voltage "
            f"answers to currents of about {load:.3g} A. Give it in Ah, not mAh, and "
            "the current in A."
        )
    is_quick = (
        not is_light and is_swept and share < 1 / _WRONG_UNIT and sweep.step < 0.9
    )
    # Unlike a relaxing voltage, that of a whole discharge follows the count.
    if is_quick and _follows(voltage, sweep.charge) > 0.95:
        return (
            f"The voltage crosses much of its range on {share:.1%} of the capacity "
            f"given, with rows {sweep.step:.3g} s apart. Check that time is in s, and "
            "the capacity in Ah."
        )
    return None


def _sweep(log: Log) -> _Sweep | None:
    voltage, current = log.find("voltage"), log.find("current")
    if voltage is None or current is None or log.axis != "time":
        return None
    run = np.diff(log.starts).argmax()
    rows = np.arange(
        log.starts[run], min(log.starts[run + 1], log.starts[run] + _MOST_ROWS)
    )
    rows = rows[np.isfinite(voltage[rows] + current[rows]) & (voltage[rows] > 0)]
    voltage, current, steps = voltage[rows], current[rows], np.diff(log.time[rows])
    if len(rows) < _FEWEST_ROWS or not steps.any():
        return None
    step, ohms = float(np.median(steps[steps > 0])), step_resistance(voltage, current)
    charge = np.cumsum(current * np.append(0, steps.clip(max=100 * step))) / 3600
    return _Sweep(voltage - ohms * current, current, charge, ohms, step)


def _follows(voltage: Floats, charge: Floats) -> float:
    """Return how a voltage, in blocks, correlates with the charge."""
    charge = _blocks(charge)
    return np.corrcoef(voltage, charge)[0, 1] if np.ptp(voltage) * np.ptp(charge) else 0


def _blocks(values: Floats) -> Floats:
    return np.array([np.median(part) for part in np.array_split(values, _N_BLOCKS)])
