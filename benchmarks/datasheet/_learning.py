"""Streams that start from a datasheet, and teach themselves."""

import gc
import pickle
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skbattery._filter import Datasheet
from skbattery.physics import KalmanSOC

from .._common import SIGNALS, show
from ..proving._duties import _days
from ..proving._simulated import DESIGNS, USUAL, _log
from ._counter import counted
from ._makes import BANKS, log_of

_DAY = 86400
_CHEMISTRIES = {"lfp": "lfp", "nmc": "nmc", "lead": "lead_acid"}


def _follow(stream: Any, log: pd.DataFrame) -> pd.DataFrame:
    """Return each reading's SOC, and the bounds of every tenth."""
    found = np.full((len(log), 3), np.nan)
    for at, row in enumerate(log.filter(["time", *SIGNALS]).to_dict("records")):
        found[at, 0] = stream.update(**row)
        if at % 10 == 0:
            found[at, 1:] = stream.interval()
    return pd.DataFrame(found, log.index, ["soc", "soc_lower", "soc_upper"])


def _rmse(states: pd.DataFrame, truth: pd.Series) -> float:
    return 100 * float(np.sqrt(np.mean((states["soc"] - truth) ** 2)))


def _covers(states: pd.DataFrame, truth: pd.Series) -> float:
    states = states.dropna()
    truth = truth[states.index].clip(0, 1)
    return 100 * truth.between(states["soc_lower"], states["soc_upper"]).mean()


def _count(model: Any, log: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"soc": counted(Datasheet(**model.datasheet_), log)}, log.index)


def _score(states: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    found = {"RMSE": _rmse(states.loc[truth.index], truth)}
    if "soc_lower" in states:
        states = states.loc[truth.index].filter(like="soc")
        found["covers, %"] = _covers(states, truth)
        found["half-width"] = 50 * (states["soc_upper"] - states["soc_lower"]).mean()
    return found


def learning(split: str = "test") -> None:
    """Score a real home battery from its 21st day, with and without learning."""
    make, log = BANKS["lfp_home"], log_of("lfp_home").query("split == @split")
    assert make.capacity
    model = KalmanSOC.from_datasheet("lfp", capacity=make.capacity, cells=make.cells)
    late = log[log["time"] - log["time"].min() >= 20 * _DAY]
    stream, cold = model.stream(learn=True), late.assign(run=late["time"] // 21600)
    found = {
        "the counter": _count(model, log),
        "the datasheet alone": _follow(model.stream(), log),
        "learn=True": _follow(stream, log.drop(late.index)),
    }
    learned, X = stream.estimator, cold.filter(["run", "time", *SIGNALS])
    found |= {
        "learn=True": _follow(stream, late),
        "cold starts: the counter": _count(model, cold),
        "cold starts: the datasheet": model.predict_states(X, confidence=0.9),
        "cold starts: learned by day 21": learned.predict_states(X, confidence=0.9),
    }
    rows = {name: _score(states, late["soc"]) for name, states in found.items()}
    show("lfp_home, from day 21", pd.DataFrame(rows).T.rename_axis("model"), 1)
    for refit in stream.refits.itertuples():
        print(f"Day {(refit.time - log['time'].min()) / _DAY:.0f}: {refit.message}")


def seasons(rng: np.random.Generator) -> pd.DataFrame:
    """A year from April, whose winter seldom fills the battery. It fades by 6 %."""
    days = np.arange(360)
    sun = 0.75 + 0.5 * np.sin(2 * np.pi * days / 360)
    plan = _days(rng, list(sun * rng.beta(2, 1.2, len(days)) / 0.625))
    # Spells of an hour, and a row every three minutes, keep the simulation short.
    hours = plan.groupby(plan.index // 3)
    plan = hours.first().assign(**hours[["supply", "load"]].mean(), seconds=3600.0)
    return plan.assign(rows=20, size=np.linspace(1, 0.94, len(plan)))


def _mebibytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def year(seed: int = 4) -> None:
    """Score each month of simulated banks. The rules were chosen on seeds 0 to 3."""
    for name in "lfp_48v", "nmc_48v", "lead_24v":
        design, log = DESIGNS[name], _log(name, seasons, USUAL, seed)
        model = KalmanSOC.from_datasheet(
            _CHEMISTRIES[design.chemistry], capacity=design.capacity, cells=design.cells
        )
        alone = model.predict_states(log[["time", *SIGNALS]])
        count = _count(model, log)
        stream, rows, start = model.stream(learn=True), {}, time.process_time()
        for month, part in log.groupby((log["time"] // (30 * _DAY)).astype(int)):
            states = _follow(stream, part)
            rows[month + 1] = {
                "RMSE, counter": _rmse(count.loc[part.index], part["soc"]),
                "RMSE, datasheet alone": _rmse(alone.loc[part.index], part["soc"]),
                "RMSE, learning": _rmse(states, part["soc"]),
                "covers, %": _covers(states, part["soc"]),
                "models taken": stream.refits["is_taken"].sum(),
                "state, KiB": len(pickle.dumps(stream)) / 1024,
                "memory, MiB": _mebibytes(),
            }
        title = f"Simulated {name}, in {time.process_time() - start:.0f} s"
        show(title, pd.DataFrame(rows).T.rename_axis("month"), 1)
