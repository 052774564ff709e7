"""Notice a wrong unit that shows only in how a log's signals go together."""

from typing import NamedTuple

import numpy as np

from ._log import Floats, Log
from ._warnings import warn

_MOST_ROWS, _N_BLOCKS = 20_000, 10
_FEWEST_ROWS, _LONG = 5 * _N_BLOCKS, 1000
_GROSS = 25.0  # minutes for seconds make a factor of 60, and age or load a few at most
_FASTEST = 100.0  # C
_MOST_VOLTS, _MOST_CELSIUS = 1500.0, 200.0
Pace = dict[str, float]


class _Sweep(NamedTuple):
    """The start of a log's longest run."""

    voltage: Floats  # V, less the ohmic drop
    current: Floats
    charge: Floats  # Ah
    ohms: float
    step: float  # s


def measure_pace(log: Log) -> Pace | None:
    """Note how much charge it took to cross the usual voltages."""
    if (sweep := _sweep(log)) is None:
        return None
    load = np.abs(sweep.current)
    loaded = sweep.voltage[load >= 0.1 * np.quantile(load, 0.95)]
    low, high = np.quantile(loaded, [0.25, 0.75]).tolist()
    charge = float(np.ptp(sweep.charge))
    return {"low": low, "high": high, "charge": charge, "step": sweep.step}


def find_other_pace(log: Log, pace: Pace | None) -> str | None:
    """Describe a log whose voltage moves with far less, or more, charge than before."""
    if not (pace and pace["charge"]) or (sweep := _sweep(log)) is None:
        return None
    share, quicker = np.ptp(sweep.charge) / pace["charge"], pace["step"] / sweep.step
    # In a short log the voltage may only be relaxing, unless the steps are odd too.
    is_little = share < 1 / _GROSS and (quicker > _GROSS or len(sweep.charge) >= _LONG)
    is_much = share > _GROSS and quicker < 1 / _GROSS
    if is_little:
        voltage = _blocks(sweep.voltage)
        crossed = min(voltage.max(), pace["high"]) - max(voltage.min(), pace["low"])
        follows = _follows(voltage, sweep.charge) > 0.8
        is_little = follows and crossed > 0.5 * (pace["high"] - pace["low"]) > 0
    if not (is_little or is_much):
        return None
    return (
        f"The charge adds up to {share:.2g} times what so much of the voltage's range "
        f"took in training, with rows {sweep.step:.3g} s apart. Check that time is in "
        "s and current in A, and that this is the same size of battery."
    )


def check_sizes(log: Log) -> None:
    """Warn of training signals that no battery has."""
    for name, most, unit in (
        ("voltage", _MOST_VOLTS, "V"),
        ("temperature", _MOST_CELSIUS, "°C"),
    ):
        sample = log[name][:: len(log) // 1000 + 1] if name in log else np.zeros(1)
        if np.mean(sample > most) > 0.5:
            warn(
                f"{name} is about {np.nanmedian(sample):.4g}, as no battery's is in "
                f"{unit}. Convert it, or let skbattery.io.read_log do that."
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
    if load > _FASTEST * capacity:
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
    is_quick = not is_light and is_swept and share < 1 / _GROSS and sweep.step < 0.9
    # Unlike a relaxing voltage, that of a whole discharge keeps pace with the count.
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
    step, jumps = float(np.median(steps[steps > 0])), np.diff(current)
    ohms = max(float(np.diff(voltage) @ jumps / (jumps @ jumps + 1e-300)), 0.0)
    charge = np.cumsum(current * np.append(0, steps.clip(max=100 * step))) / 3600
    return _Sweep(voltage - ohms * current, current, charge, ohms, step)


def _follows(voltage: Floats, charge: Floats) -> float:
    """Return how a voltage, in blocks, correlates with the charge."""
    charge = _blocks(charge)
    return np.corrcoef(voltage, charge)[0, 1] if np.ptp(voltage) * np.ptp(charge) else 0


def _blocks(values: Floats) -> Floats:
    return np.array([np.median(part) for part in np.array_split(values, _N_BLOCKS)])
