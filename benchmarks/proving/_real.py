"""The measured batteries."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import pandas as pd

from skbattery.exceptions import DataWarning
from skbattery.io import read_log

from .._common import SIGNALS, data_file
from ._battery import Battery, Log, progress
from ._faults import add_fault, add_faults, add_offsets, cold_starts

LAB, BANK = (0.1, 0.3), (0.003, 0.01, 0.03)


class Source(NamedTuple):
    """How a table is used."""

    role: str
    capacity: float
    bank: bool
    offsets: tuple[float, ...]
    faults: slice
    held: str = ""  # a pattern for the training runs to hold out; by default their ends
    few: str = ""  # a pattern for the test runs that get faults, if not all do
    healthy: bool = True


SOURCES = {
    "lg_hg2": Source(
        "tune", 3.0, False, LAB, slice(1, None, 2), "Mixed[15]|Charge2", "_0C|25C"
    ),
    "calce_20r": Source("tune", 2.0, False, LAB, slice(0, None, 2), "US06"),
    "samsung_30t": Source(
        "tune", 3.0, False, (0.1,), slice(0, None, 6), "Mixed2", "_-10C|_25C"
    ),
    "calce_lfp": Source("tune", 1.1, False, (0.1,), slice(1, None, 6), "US06-[13]0"),
    # Their tests are at other temperatures than their loads of training.
    "plett_e2": Source("report", 5, False, (0.1,), slice(4, None, 6), healthy=False),
    "nissan_leaf": Source("report", 33, False, (1,), slice(3, None, 6), healthy=False),
    # A drive goes beyond the range of its pulse test, which deserves a warning.
    "panasonic": Source("report", 2.9, False, (0.1,), slice(2, None, 6), healthy=False),
    "aged_random": Source("tune", 2.1, False, (0.1,), slice(0, None, 5), few="b0[48]"),
    "aged_drives": Source("tune", 2.4, False, (0.1,), slice(3, None, 6), few="a[24]0"),
    # Its test loads are four times those of training, which deserves a warning.
    "lfp_26650": Source(
        "tune", 2.5, False, (0.1,), slice(1, None, 3), "_[25]0_", "A00[24]", False
    ),
    "lfp_used": Source("tune", 2.5, False, (0.1,), slice(3, None, 6), "[0369]$"),
    "lfp_home": Source("tune", 300, True, BANK, slice(None)),
    "lead_solar": Source("tune", 14, True, BANK, slice(None)),
    "car1": Source("tune", 116, True, (0.01,), slice(2, None, 11)),
    "car2": Source("report", 130, True, (0.01,), slice(4, None, 11)),
    "car3": Source("tune", 118, True, (0.01,), slice(10, None, 11)),
    # It ends in a thermal failure.
    "car4": Source("report", 139, True, (0.01,), slice(5, None, 11), healthy=False),
}


def _panasonic() -> Log:
    """Return the pulse and C/20 tests to fit on, and the drive to predict."""
    logs = []
    for run, split in ("HPPC", "train"), ("C20", "train"), ("US06", "test"):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            log = read_log(data_file(f"originals/panasonic/{run}_25C.mat"))
        soc = 1 + (log["Ah"] - log["Ah"].iloc[0]) / 2.9
        log = log[SIGNALS].assign(soc=soc).reset_index()
        logs.append(log.assign(run=run, split=split))
    return pd.concat(logs, ignore_index=True)


def _table(name: str) -> Log:
    if name == "panasonic":
        return _panasonic()
    if name.startswith("car"):
        table = pd.read_parquet(data_file("ev_packs.parquet")).query("cell == @name")
        table = table.assign(temperature=table["temperature"].ffill())  # car4's end
    else:
        table = pd.read_parquet(data_file(f"{name}.parquet"))
    soc = table.get("soc_counted", table["soc"])
    return table.assign(run=table["run"].astype(str), soc=soc)


def _split(name: str, held_out: bool) -> tuple[Log, Log]:
    table = _table(name)
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    if not held_out:
        return train, test
    if name == "aged_drives":  # its training runs are all young; these are never tested
        return train, table[table["split"] == "spare"]
    if pattern := SOURCES[name].held:
        held = train["run"].str.contains(pattern)
    else:  # a run too short to share stays whole
        long = train.groupby("run")["time"].transform("size") > 1000
        held = long & (progress(train) > 0.6)
    return train[~held], train[held]


def _life(log: Log) -> Log:
    return log.assign(run=log["cell"].astype(str), time=log["life_time"])


def _sound(log: Log) -> Log:
    return log[log["run"] != "Test_10C"]


def _after_discharge(log: Log) -> Log:
    emptiest = log[log["current"] < 0].groupby("run")["soc"].idxmin()
    return log.assign(scored=log.index > log["run"].map(emptiest))


def _battery(name: str, held_out: bool) -> Battery:
    source, split = SOURCES[name], cache(partial(_split, name, held_out))
    battery = Battery(
        name, source.role, source.capacity, source.bank, lambda: split()[0]
    )

    def test() -> Log:
        return split()[1]

    def few() -> Log:
        chosen = test()["run"].str.contains(source.few)
        return test()[chosen] if chosen.any() else test()

    def add(case: str, change: Callable[[Log], Log]) -> None:
        battery.add(case, lambda: change(test()), source.healthy)

    if name.startswith("aged"):
        add("life", _life)
    elif name == "lfp_26650":
        add("less A003", lambda log: log[log["cell"] != "A003"])
        if not held_out:
            add("A003", lambda log: log[log["cell"] == "A003"])
    else:
        add("as logged", lambda log: log)
    if name == "lfp_used":
        add("after a whole discharge", _after_discharge)
    first = list(battery.recipes)

    targets = name in ("lg_hg2", "calce_20r", "lfp_home", "lead_solar")
    log = test if targets else few
    add_fault(battery, "cold starts", cold_starts, log, source.healthy)
    if name == "lg_hg2":  # in the charges of Test_10C, the label parts from the current
        add("sound runs", _sound)
        add("cold starts, sound runs", lambda log: cold_starts(_sound(log), battery))
    add_offsets(battery, log, source.offsets)
    if not name.startswith(("car", "panasonic")):
        battery.required = list(battery.recipes) if targets else first
    add_faults(battery, few, source.faults, source.healthy)
    if name == "lg_hg2":
        battery.required.remove("cold starts")
    elif name == "lead_solar":  # it has no thermometer
        del battery.recipes["temperature +15 K"]
    return battery


def real_batteries(held_out: bool) -> Iterator[Battery]:
    """Yield each measured battery."""
    for name in SOURCES:
        yield (battery := _battery(name, held_out))
        if battery.bank:
            yield battery.unlabelled("as logged")
