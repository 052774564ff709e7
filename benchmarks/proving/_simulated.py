"""The simulated batteries: PyBaMM's cells, scaled up and read by imperfect sensors."""

import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import _cells
from ._battery import Battery, Log
from ._cache import cached, code_of, digest
from ._duties import (
    backup,
    constant_current,
    drive,
    dull_weeks,
    faded,
    open_switch,
    second_pack,
    solar,
    standby,
)
from ._faults import add_fault, add_faults, add_offsets, cold_starts

Duty = Callable[[np.random.Generator], pd.DataFrame]
USUAL = 22.0  # °C, the only temperature of training


class Design(NamedTuple):
    """A battery, and the one duty that it is fitted on."""

    role: str
    chemistry: str
    cells: int  # in series
    capacity: float
    duty: Duty
    faults: slice


DESIGNS = {
    "nmc_cell": Design("report", "nmc", 1, 5, drive, slice(0, None, 4)),
    "lfp_cell": Design("tune", "lfp", 1, 2.3, drive, slice(1, None, 4)),
    "sodium_cell": Design("tune", "sodium", 1, 3, drive, slice(2, None, 4)),
    "nmc_48v": Design("tune", "nmc", 14, 100, solar, slice(2, None, 4)),
    "lfp_48v": Design("tune", "lfp", 16, 280, solar, slice(0, None, 2)),
    "lfp_12v": Design("report", "lfp", 4, 100, constant_current, slice(1, None, 2)),
    "lead_24v": Design("tune", "lead", 12, 400, solar, slice(1, None, 2)),
    "lead_12v": Design("report", "lead", 6, 100, constant_current, slice(0, None, 2)),
    "sodium_48v": Design(
        "report", "sodium", 14, 200, constant_current, slice(3, None, 4)
    ),
}
# Each case's duty, its temperature, and whether it is healthy. The first gets faults.
CELL_DUTIES: dict[str, tuple[Duty, float, bool]] = {
    "drive": (drive, USUAL, True),
    "drive at 0 °C": (drive, 0, False),
    "drive at 45 °C": (drive, 45, False),
    "constant current": (constant_current, USUAL, True),
}
BANK_DUTIES: dict[str, tuple[Duty, float, bool]] = {
    "solar": (solar, USUAL, True),
    "solar at 3 °C": (solar, 3, False),
    "constant current": (constant_current, USUAL, False),  # emptier than solar days
    "dull weeks": (dull_weeks, USUAL, True),
    "standby": (standby, USUAL, True),
    "float": (backup, USUAL, True),
    "open charge switch": (open_switch, USUAL, False),
    "faded by 25 %": (faded, USUAL, True),
    "second pack": (second_pack, USUAL, False),
}


def _log(name: str, duty: Duty, celsius: float, seed: int) -> Log:
    design, run = DESIGNS[name], f"{duty.__name__}_{celsius:g}C_{seed}"
    rng = np.random.default_rng(zlib.crc32(f"{name} {run}".encode()))
    plan = duty(rng)
    days = plan["seconds"].cumsum() / 86400
    plan["celsius"] = celsius + 2 * np.sin(2 * np.pi * (days + rng.random()))
    try:
        recipe = digest(plan), design.chemistry, code_of(_cells), version("pybamm")
    except PackageNotFoundError:
        raise SystemExit('This needs PyBaMM: pip install -e ".[pybamm]"') from None
    true = cached(name, recipe, partial(_cells.simulate, design.chemistry, plan))

    volts = design.cells * rng.normal(true["voltage"], 5e-4)
    amperes = design.capacity * rng.normal(true["current"], 3e-4)
    return true.assign(
        run=run,
        voltage=volts.round(2 if design.cells > 1 else 3),
        current=(amperes * rng.normal(1, 0.002)).round(2 if design.cells > 1 else 3),
        temperature=rng.normal(true["temperature"], 0.1).round(1),
    )


def _battery(name: str, held_out: bool) -> Battery:
    design = DESIGNS[name]

    def training() -> Log:
        runs = (_log(name, design.duty, USUAL, seed) for seed in range(3))
        return pd.concat(runs, ignore_index=True)

    bank, seed = design.cells > 1, 20 if held_out else 10
    battery = Battery(f"sim_{name}", design.role, design.capacity, bank, training, True)
    logs = {}
    for case, (duty, celsius, healthy) in (
        BANK_DUTIES if bank else CELL_DUTIES
    ).items():
        if design.chemistry == "sodium" and celsius != USUAL:
            continue  # its parameters do not depend on the temperature
        logs[case] = cache(partial(_log, name, duty, celsius, seed))
        battery.add(case, logs[case], healthy)
    usual = next(iter(logs.values()))
    add_fault(battery, "cold starts", cold_starts, usual, True)
    add_offsets(battery, usual, [0.02 if bank else 0.1])
    if bank:  # a small offset matters most where no full charge corrects it
        add_offsets(battery, logs["dull weeks"], [0.003], "dull weeks, ")
        add_offsets(battery, logs["standby"], [0.003], "standby, ")
    add_faults(battery, usual, design.faults)
    return battery


def simulated_batteries(held_out: bool) -> Iterator[Battery]:
    """Yield each simulated battery."""
    for name, design in DESIGNS.items():
        yield (battery := _battery(name, held_out))
        if design.duty is solar:
            yield battery.unlabelled("solar", "dull weeks")
