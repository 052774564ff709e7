"""What goes wrong with a sensor or a logger. Each fault changes a test log.

Faults of the charger and of the bank itself change the physics, so they are duties.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from .._common import SIGNALS
from ._battery import Battery, Log, elapsed, progress

Fault = Callable[[Log, Battery], Log]


def _episodes(log: Log, battery: Battery, pick: str = "idxmax") -> np.ndarray:
    """Mark a bank's busiest 2 h in every 3 days, or a cell's 10 minutes in 6 h."""
    slot = (elapsed(log) // (battery.span / 3)).rename("slot")
    inner = (slot > 0) & (slot < slot.groupby(log["run"]).transform("max"))
    load = log["current"].abs()[inner].groupby([log["run"], slot]).mean()
    runs, slots = (load.index.get_level_values(level) for level in (0, 1))
    chosen = load.groupby([runs, slots // 36]).agg(pick)
    return pd.MultiIndex.from_arrays([log["run"], slot]).isin(list(chosen))


def _peak(log: Log) -> float:
    return log["current"].abs().quantile(0.99)


def cold_starts(log: Log, battery: Battery) -> Log:
    piece = (elapsed(log) // battery.span).astype(int).astype(str)
    return log.assign(run=log["run"] + "/" + piece)


def offset(log: Log, battery: Battery, size: float) -> Log:
    """Add amperes to a lab cell's current, and a C-rate to a bank's."""
    amperes = size * battery.capacity if battery.bank else size
    return log.assign(current=log["current"] + amperes)


def late_offset(log: Log, battery: Battery) -> Log:
    size = battery.capacity * (0.01 if battery.bank else 0.05)
    return log.assign(current=log["current"] - size * (progress(log) > 0.4))


def wandering_offset(log: Log, battery: Battery) -> Log:
    """A Hall sensor's zero follows the temperature: over a day, for a bank."""
    size = battery.capacity * (0.01 if battery.bank else 0.05)
    swing = np.sin(2 * np.pi * elapsed(log) / (4 * battery.span))
    return log.assign(current=log["current"] + size * swing)


def gain(log: Log, battery: Battery, factor: float) -> Log:
    return log.assign(current=factor * log["current"])


def dead_band(log: Log, battery: Battery) -> Log:
    least = battery.capacity * (0.015 if battery.bank else 0.1)
    return log.assign(current=log["current"].mask(log["current"].abs() < least, 0.0))


def clipping(log: Log, battery: Battery) -> Log:
    most = 0.6 * _peak(log)
    return log.assign(current=log["current"].clip(-most, most))


def unmetered_load(log: Log, battery: Battery) -> Log:
    """A fifth of what is drawn goes round the shunt."""
    return log.assign(current=np.maximum(log["current"], 0.8 * log["current"]))


def late_current(log: Log, battery: Battery) -> Log:
    """The current is logged one row after its voltage."""
    return log.assign(current=log.groupby("run")["current"].shift(fill_value=0.0))


def voltage_bias(log: Log, battery: Battery, factor: float) -> Log:
    return log.assign(voltage=factor * log["voltage"])


def cable_drop(log: Log, battery: Battery) -> Log:
    """The voltage is sensed beyond a cable that drops 1.5 % at the peak current."""
    resistance = 0.015 * log["voltage"].median() / _peak(log)
    return log.assign(voltage=log["voltage"] + resistance * log["current"])


def coarse_voltage(log: Log, battery: Battery) -> Log:
    """The voltage has steps like 0.1 V in 12 V."""
    step = log["voltage"].median() / 120
    return log.assign(voltage=step * (log["voltage"] / step).round())


def stuck_voltage(log: Log, battery: Battery) -> Log:
    stuck = progress(log).between(0.4, 0.7)
    return log.assign(voltage=log["voltage"].mask(stuck).ffill())


def voltage_dropouts(log: Log, battery: Battery) -> Log:
    return log.assign(voltage=log["voltage"].mask(_episodes(log, battery)))


def wrong_temperature(log: Log, battery: Battery) -> Log:
    return log.assign(temperature=log["temperature"] + 15)


def noise(log: Log, battery: Battery) -> Log:
    """Add 5 mV and 50 mA to a lab cell; as much per cell, and 0.003 C, to a bank."""
    volts, amperes = 0.005, 0.05
    if battery.bank:
        volts, amperes = volts * log["voltage"].median() / 3.6, 0.003 * battery.capacity
    rng = np.random.default_rng(0)
    voltage = rng.normal(log["voltage"], volts)
    return log.assign(voltage=voltage, current=rng.normal(log["current"], amperes))


def spikes(log: Log, battery: Battery) -> Log:
    """One reading in 500 of each sensor is wild."""
    odds = [0.001, 0.998, 0.001]
    volts, amperes = np.random.default_rng(0).choice([-1, 0, 1], (2, len(log)), p=odds)
    voltage = log["voltage"] * (1 + 0.15 * volts)
    return log.assign(
        voltage=voltage, current=log["current"] + 3 * _peak(log) * amperes
    )


def sparse_rows(log: Log, battery: Battery) -> Log:
    return log[log.groupby("run").cumcount() % 10 == 0]


def gaps(log: Log, battery: Battery, pick: str) -> Log:
    return log[~_episodes(log, battery, pick)]


def unseen_gaps(log: Log, battery: Battery) -> Log:
    """The logger is off for a while, and its clock stops with it."""
    lost = _episodes(log, battery)
    steps = log.groupby("run")["time"].diff().fillna(0)
    return log.assign(time=log["time"] - (steps * lost).groupby(log["run"]).cumsum())[
        ~lost
    ]


def frozen_rows(log: Log, battery: Battery) -> Log:
    """The link is down, and the logger repeats its last reading."""
    lost = _episodes(log, battery)
    return log.assign(**{n: log[n].mask(lost).ffill() for n in log.filter(SIGNALS)})


def zero_rows(log: Log, battery: Battery) -> Log:
    """The link is down, and the logger writes zeros."""
    lost = _episodes(log, battery)
    return log.assign(**{n: log[n].mask(lost, 0.0) for n in log.filter(SIGNALS)})


# Like faults stand together, so that every second or third one makes a varied set.
FAULTS: dict[str, Fault] = {
    "late offset": late_offset,
    "wandering offset": wandering_offset,
    "gain +5 %": partial(gain, factor=1.05),
    "gain -5 %": partial(gain, factor=0.95),
    "dead band": dead_band,
    "clipped current": clipping,
    "unmetered load": unmetered_load,
    "late current": late_current,
    "voltage +0.5 %": partial(voltage_bias, factor=1.005),
    "voltage -0.5 %": partial(voltage_bias, factor=0.995),
    "cable drop": cable_drop,
    "coarse voltage": coarse_voltage,
    "stuck voltage": stuck_voltage,
    "voltage dropouts": voltage_dropouts,
    "temperature +15 K": wrong_temperature,
    "noise": noise,
    "spikes": spikes,
    "sparse rows": sparse_rows,
    "gaps at rest": partial(gaps, pick="idxmin"),
    "gaps under load": partial(gaps, pick="idxmax"),
    "frozen rows": frozen_rows,
    "zero rows": zero_rows,
    "stopped clock": unseen_gaps,
}


def add_fault(
    battery: Battery, name: str, fault: Fault, log: Callable[[], Log], healthy: bool
) -> None:
    """Add the case of one fault in a log."""
    battery.add(name, lambda: fault(log(), battery), healthy)


def add_offsets(
    battery: Battery, log: Callable[[], Log], sizes: Iterable[float], prefix: str = ""
) -> None:
    """Add an offset of each size, with either sign."""
    for size in (sign * size for size in sizes for sign in (1, -1)):
        name = f"{prefix}offset {size:+g} {'C' if battery.bank else 'A'}"
        add_fault(battery, name, partial(offset, size=size), log, False)


def add_faults(
    battery: Battery, log: Callable[[], Log], share: slice, healthy: bool = True
) -> None:
    """Add a share of ``FAULTS``. Mere noise leaves a healthy log healthy."""
    for name, fault in list(FAULTS.items())[share]:
        add_fault(battery, name, fault, log, healthy and fault is noise)
