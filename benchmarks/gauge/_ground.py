"""The gauge's proving ground: its cases, its baselines and its scores."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from skbattery.exceptions import DataWarning
from skbattery.physics import KalmanSOC

from ..proving import batteries
from ..proving._battery import Battery, signals
from ..proving._real import real_batteries
from ..proving._simulated import simulated_batteries
from ._devices import DEVICES, Device, duties, training
from ._truth import charge_truth, discharge_truth

# The battery, its case on the SOC's proving ground, and the cut-off in V.
DISCHARGES = [
    ("calce_20r", "as logged", 2.5),
    ("calce_20r", "as logged", 3.2),
    ("lg_hg2", "as logged", 3.1),
    ("panasonic", "as logged", 3.2),
    ("aged_drives", "life", 3.2),
    ("aged_random", "life", 3.3),
    ("lfp_used", "as logged", 2.8),
    ("lfp_26650", "less A003", 2.8),
    ("lfp_home", "as logged", 49.0),
    ("lead_solar", "as logged", 12.2),
    ("sim_nmc_cell", "drive at 0 °C", 3.2),
    ("sim_lfp_cell", "drive", 2.9),
    ("sim_sodium_cell", "drive", 2.6),
    ("sim_lfp_12v", "constant current", 12.0),
    ("sim_lead_12v", "constant current", 11.6),
]
CHARGES = [
    ("lg_hg2", "as logged"),
    ("aged_random", "life"),
    ("lfp_used", "as logged"),
]
N_RUNS = 4  # of each simulated duty, since one random load favours a method by luck
LEFT = ["charge_left", "energy_left", "time_to_empty"]


class Case(NamedTuple):
    """A log, and what was then left or still to charge, in the rows that are scored."""

    battery: str
    name: str
    capacity: float  # Ah
    model: KalmanSOC
    train: pd.DataFrame
    log: pd.DataFrame
    truth: pd.DataFrame
    cutoff: float | None = None


@cache
def fitted(name: str, held_out: bool = False) -> tuple[Battery, KalmanSOC]:
    """Return one of the SOC's batteries, and a filter for it."""
    known = *real_batteries(held_out), *simulated_batteries(held_out)
    battery = next(each for each in known if each.name == name)
    warnings.simplefilter("ignore", DataWarning)
    return battery, KalmanSOC().fit(*battery.train)


def log_of(battery: Battery, case: str) -> pd.DataFrame:
    """Return a case's log, in order."""
    log = battery.recipes[case][0]()
    return log.sort_values(["run", "time"], kind="stable", ignore_index=True)


def table_cases(held_out: bool = False) -> Iterator[Case]:
    """Yield the real tables and PyBaMM's batteries; or held-out training runs."""
    tuned = {x.name for x in batteries(held_out)}
    for name, case, cutoff in [*DISCHARGES, *((*each, None) for each in CHARGES)]:
        if name not in tuned:
            continue
        battery, model = fitted(name, held_out)
        log, size = log_of(battery, case), battery.capacity
        train = battery.training().reset_index(drop=True)
        truth = (
            discharge_truth(log, cutoff, size) if cutoff else charge_truth(log, size)
        )
        label = f"to {cutoff} V" if cutoff else "charge"
        if truth.iloc[:, 0].notna().any():
            yield Case(name, label, size, model, train, log, truth, cutoff)


@cache
def _trained(device: Device, charger: str, seed: int) -> tuple[KalmanSOC, pd.DataFrame]:
    warnings.simplefilter("ignore", DataWarning)
    log = training(device, charger, seed)
    return KalmanSOC().fit(signals(log), log["soc"].to_numpy()), log


def _true_left(log: pd.DataFrame, step: float, is_charge: bool) -> pd.DataFrame:
    """Return what a simulated run had left, from a minute into its last phase."""
    time, drawn = log["time"], -log["true_current"] * step / 3600
    flows = drawn, drawn * log["voltage"]
    parts = *(x.sum() - x.cumsum() for x in flows), time.max() - time
    truth, start = pd.concat(parts, axis=1, keys=LEFT), time[log["scored"]].min()
    if is_charge:
        truth = truth["time_to_empty"].to_frame("time_to_full")
    return truth.assign(since=start * is_charge).where(time > start + 60)


def device_cases(seed: int) -> Iterator[Case]:
    """Yield each simulated device under each duty, in several runs."""
    for device in DEVICES:
        for runs in zip(*(duties(device, seed, k) for k in range(N_RUNS)), strict=True):
            name, charger, _ = runs[0]
            is_charge = name.startswith("charge")
            logs = [log.assign(run=k) for k, (*_, log) in enumerate(runs)]
            truths = [_true_left(log, device.step, is_charge) for log in logs]
            log, truth = (pd.concat(x, ignore_index=True) for x in (logs, truths))
            model, train = _trained(device, charger, seed)
            cutoff = None if is_charge else device.cutoff
            yield Case(
                device.name, name, device.capacity, model, train, log, truth, cutoff
            )


def _mean_currents(log: pd.DataFrame, since: pd.Series) -> pd.DataFrame:
    """Return those of the last minute, the last hour, and the time since a start."""
    means = []
    for _, run in log.groupby("run", observed=True):
        time = run["time"].to_numpy()
        charge = np.cumsum(run["current"] * np.diff(time, prepend=time[0]))
        whole = since[run.index].fillna(time[0])
        starts = {"minute": time - 60, "hour": time - 3600, "whole": whole}
        table = pd.DataFrame(starts, run.index).clip(lower=whole, axis=0)
        passed = table.apply(np.interp, args=(time, charge)).rsub(charge, axis=0)
        means.append(passed / table.rsub(time, axis=0))
    return pd.concat(means).sort_index()


def _looked_up(case: Case, soc: pd.Series) -> pd.Series:
    """Return the time that the training charges had left, at each SOC."""
    # Noise at rest would lengthen a simulated charge.
    train = case.train.assign(current=lambda x: x.get("true_current", x["current"]))
    left = charge_truth(train, case.capacity, must_taper=False)["time_to_full"]
    table = left.groupby(case.train["soc"].round(2)).median().dropna()
    return pd.Series(np.interp(soc, table.index, table) if len(table) else np.nan)


def score(case: Case, model: KalmanSOC | None = None) -> dict[str, float]:
    """Return a row of the results, in %. A blank time is infinitely wrong."""
    X, truth, model = signals(case.log), case.truth, model or case.model
    found = model.predict_gauge(X, cutoff=case.cutoff, confidence=0.9)
    found = found.reset_index(drop=True)
    states = model.predict_states(X).reset_index(drop=True)
    name = "time_to_empty" if case.cutoff else "time_to_full"
    rows, means = truth[name] > 0, _mean_currents(case.log, truth["since"])
    room = (1 - states["soc"]) * states["capacity"]
    times = means.rdiv(3600 * (-found["charge_left"] if case.cutoff else room), axis=0)
    if not case.cutoff:
        times["lookup"] = _looked_up(case, states["soc"])

    def error(time: pd.Series) -> float:
        late = time.where(time >= 0, np.inf) / truth[name] - 1
        return 100 * late[rows].abs().median()

    def covers(name: str) -> float:
        inside = truth[name].between(found[f"{name}_lower"], found[f"{name}_upper"])
        return 100 * inside[rows].mean()

    width = (found[f"{name}_upper"] - found[f"{name}_lower"]) / truth[name]
    scores = {"time": error(found[name]), **times.apply(error)}
    scores |= {"time covers": covers(name), "width": 100 * width[rows].median()}
    if case.cutoff:
        volts = 3.6 if (usual := case.log["voltage"].median()) < 5 else usual
        found["counted"] = states["soc"] * states["capacity"]
        off = found[[*LEFT[:2], "counted"]] - truth[[*LEFT[:2], LEFT[0]]].to_numpy()
        rmse = 100 * np.sqrt((off**2).mean()) / case.capacity / [1, volts, 1]
        scores |= dict(zip(["charge", "energy", "SOC × Ah"], rmse, strict=True))
        share = truth["charge_left"] / (truth["charge_left"] + room)
        scores["charge covers"] = covers("charge_left")
        scores["display"] = 100 * np.sqrt(((found["display_soc"] - share) ** 2).mean())
    return scores


def evaluate(cases: Iterable[Case], scorer: Callable = score) -> pd.DataFrame:
    """Score some cases, and say which meet the marks."""
    table = pd.DataFrame({(x.battery, x.name): scorer(x) for x in cases}).T
    best = table.filter(["minute", "hour", "whole", "lookup"]).min(axis=1)
    table.insert(1, "best baseline", best)
    table["near %"] = 100.0 * (table["time"] <= 1.1 * best)
    table["within 1 %"] = 100.0 * (table["time"] <= np.maximum(1.1 * best, best + 1))
    table["covered %"] = 100.0 * (table.filter(like="covers").min(axis=1) >= 80)
    return table


def summarise(table: pd.DataFrame) -> pd.Series:
    """Return the medians, and the shares of the cases that meet the marks."""
    marks = ["near %", "within 1 %", "covered %"]
    shown = ["time", "best baseline", "width", "charge", "energy", "display"]
    return pd.concat([table.filter(shown).median(), table[marks].mean()])
