"""The logs of the proving ground for health, each with its true capacity."""

import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from .. import proving
from .._common import SIGNALS, data_file
from ._banks import CHEMISTRIES, DAY, RATING, simulate

WEEK = 7 * DAY


class Case(NamedTuple):
    """A history, or a fleet of them. Its log has the truth in ``capacity``."""

    group: str
    name: str
    rating: float
    make: Callable[[], pd.DataFrame]
    role: str = "tune"  # or "report", if no constant was chosen on it


@cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_parquet(data_file(f"{name}.parquet"))


def _lives(name: str, where: str = "life_time >= 0") -> pd.DataFrame:
    log = _table(name).query(where)
    log = log.assign(run=log["cell"], time=log["life_time"])
    log = log.sort_values(["run", "time"], kind="stable")
    return log[["run", "time", *SIGNALS, "capacity"]]


def _random_loads_alone() -> pd.DataFrame:
    """Keep the reference discharges of the first days only."""
    log = _lives("aged_random")
    steps = _table("aged_random")["step"][log.index].astype(str)
    return log[~steps.str.contains("reference|pulse") | (log["time"] < 2 * DAY)]


def _nasa() -> pd.DataFrame:
    truth = pd.read_csv(data_file("nasa_capacity.csv"))
    log = _table("nasa_log").astype({"run": str}).merge(truth, on=["run", "cycle"])
    return log[["run", "time", *SIGNALS, "capacity"]]


def _cars() -> Iterator[Case]:
    """The truth is the BMS's own idea, in unbroken stretches of over 20 points."""

    def join(car: str) -> pd.DataFrame:
        log = _table("ev_packs").query("cell == @car")
        is_first = log["split"] == "train"
        time = log["time"] + ~is_first * (log["time"][is_first].max() + DAY)
        log = log[[*SIGNALS, "soc"]].assign(run=car, time=time).sort_values("time")
        return log.assign(capacity=118.5 if car == "car3" else by_bms(log))

    for car, rating in {"car1": 120, "car2": 120, "car3": 120, "car4": 135}.items():
        yield Case("real", f"{car}, with its BMS", rating, partial(join, car))


def by_bms(log: pd.DataFrame) -> float:
    """Return the median Ah per unit of SOC, in unbroken stretches of 20 points."""
    found = []
    for _, part in _stretches(log):
        ends = part["soc"].argmin(), part["soc"].argmax()
        charge, soc = (
            np.diff(part[name].iloc[list(ends)])[0] for name in ("Ah", "soc")
        )
        found += [charge / soc] if soc > 0.2 else []
    return float(np.median(found)) if found else np.nan


def deepest_discharge(log: pd.DataFrame) -> float:
    """Return the most Ah drawn in an unbroken stretch."""
    return max((x["Ah"].cummax() - x["Ah"]).max() for _, x in _stretches(log))


def _stretches(log: pd.DataFrame) -> "pd.api.typing.DataFrameGroupBy":
    step = log["time"].diff()
    is_gap = step > max(600, 10 * step.median())
    mean = (log["current"] + log["current"].shift()) / 2
    charge = (mean * step.mask(is_gap) / 3600).fillna(0).cumsum()
    return log.assign(Ah=charge).groupby(is_gap.cumsum())


def real_cases() -> Iterator[Case]:
    """Yield the measured logs."""
    random, drives = partial(_lives, "aged_random"), partial(_lives, "aged_drives")
    late = "life_time > 0.8 * life_time.max()"
    no_test, one_test = "profile != '1C'", "profile != '1C' or age == 1"
    cases: dict[str, tuple[float, Callable[[], pd.DataFrame]]] = {
        "aged_random": (2.15, random),
        "aged_random, last fifth": (2.15, partial(random, late)),
        "aged_random, one test": (2.15, _random_loads_alone),
        "aged_drives": (2.5, drives),
        "aged_drives, never empty": (2.5, partial(drives, no_test)),
        "aged_drives, one test": (2.5, partial(drives, one_test)),
        "nasa_log": (2.0, _nasa),
        "lfp_used": (2.5, lambda: _table("lfp_used").drop(columns="soc")),
    }
    for name, (rating, make) in cases.items():
        yield Case("real", name, rating, make)
    yield from _cars()


def _gaps(log: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    lost = np.zeros(len(log), bool)
    for start in rng.integers(0, len(log), 150):  # of an hour to some days
        lost[start : start + int(12 * rng.lognormal(2, 1.2))] = True
    return log[~lost]


def _counting_bms(log: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """This BMS counts down from full on the rating, and never learns."""
    return log.assign(bms=(1 - (1 - log["soc"]) * log["capacity"] / RATING).round(2))


def _sound_bms(log: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    depth = (1 - log["soc"]) * rng.normal(1, 0.02)
    return log.assign(bms=(1 - depth).clip(0, 1).round(2))


def _sensor(gain: float, offset: float) -> Callable:
    return lambda log, _: log.assign(current=gain * log["current"] + offset * RATING)


FAULTS = {
    "gain +2 %": _sensor(1.02, 0),
    "gain -2 %": _sensor(0.98, 0),
    "offset +0.004 C": _sensor(1, 0.004),
    "offset -0.004 C": _sensor(1, -0.004),
    "gaps": _gaps,
    "a sound BMS": _sound_bms,
    "a BMS that never learns": _counting_bms,
}
CONDITIONS = ("already old", "rated 30 % too high", "cold", *FAULTS)
DUTIES = ("deep", "shallow", "one test", "standby")


def _bank(chemistry: str, duty: str, condition: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(
        [zlib.crc32(f"{chemistry}{duty}{condition}".encode()), seed]
    )
    health = (0.75, 0.6) if condition == "already old" else (1.0, 0.82)
    log = simulate(chemistry, duty, rng, health, 8.0 if condition == "cold" else 20.0)
    log = FAULTS[condition](log, rng) if condition in FAULTS else log
    return log.drop(columns="soc").rename(columns={"bms": "soc"}).assign(run="bank")


def simulated_cases(seed: int) -> Iterator[Case]:
    """Yield each chemistry under each duty, plain and with some of the conditions."""
    for (k, chemistry), (n, duty) in product(enumerate(CHEMISTRIES), enumerate(DUTIES)):
        for condition in "plain", *CONDITIONS[(k + n + seed) % 4 :: 4]:
            rating = RATING * (1.3 if condition.startswith("rated") else 1)
            make = partial(_bank, chemistry, duty, condition, seed)
            yield Case(f"sim_{chemistry}", f"{duty}, {condition}", rating, make)


def pybamm_cases() -> Iterator[Case]:
    """Yield the SOC's simulated batteries, whose physics is PyBaMM's."""

    def join(battery: proving.Battery) -> pd.DataFrame:
        duties = "drive", "constant current", "solar", "float", "faded by 25 %"
        logs = (
            case.X.reset_index().assign(
                run=case.name,
                capacity=battery.capacity * (1 - ("faded" in case.name) / 4),
            )
            for case in battery.cases(duties)
        )
        return pd.concat(logs, ignore_index=True)

    for battery in proving.batteries():
        if battery.simulated and battery.labelled:
            make = partial(join, battery)
            yield Case("pybamm", battery.name, battery.capacity, make, battery.role)
