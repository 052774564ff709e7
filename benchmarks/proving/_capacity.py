"""The filter's capacity, and whether its standard deviation holds the truth."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skbattery.exceptions import DataWarning

from .._common import data_file
from ._battery import Log, progress, signals
from ._simulated import simulated_batteries

_CAR3 = 118.5  # Ah; the charge over the change in its BMS's SOC, in long stretches
_RATINGS = {"rating": 1.0, "rating +25 %": 1.25, "rating -15 %": 0.85}
# The true capacity in each case, over the design's. Ah are as the sensor counts them.
_SIZES = {
    "solar": 1.0,
    "dull weeks": 1.0,
    "faded by 25 %": 0.75,
    "gain +5 %": 1.05,
    "gain -5 %": 0.95,
}


class Trial(NamedTuple):
    """One fit, and the logs that it is judged on. They have the true ``capacity``."""

    battery: str
    fitted_on: str
    given: str
    train: Log
    rating: float | None  # without one, the filter gets the labels
    tests: dict[str, Log]


def _trials(
    battery: str, age: str, train: Log, rating: float, tests: dict[str, Log]
) -> Iterator[Trial]:
    if "soc" in train:
        yield Trial(battery, age, "labels", train, None, tests)
    for given, factor in _RATINGS.items():
        if factor == 1 or age == "young":
            yield Trial(battery, age, given, train, factor * rating, tests)


def _ages(battery: str, life: Log, young: Log, rating: float) -> Iterator[Trial]:
    old = life[progress(life) > 0.8]
    yield from _trials(battery, "young", young, rating, {"life": life})
    yield from _trials(battery, "whole life", life, rating, {"life": life})
    yield from _trials(battery, "old", old, rating, {"last fifth": old})


def _read(name: str) -> Log:
    table = pd.read_parquet(data_file(f"{name}.parquet"))
    return table.assign(run=table["run"].astype(str))


def real_trials() -> Iterator[Trial]:
    """Yield the trials on measured batteries."""
    for name, rating in ("aged_random", 2.15), ("aged_drives", 2.4):
        table = _read(name)
        table = table[table["cell"] == table["cell"].iloc[0]]
        life = table.assign(run=name, time=table["life_time"])
        life = life.sort_values("time", kind="stable")
        yield from _ages(name, life, table[table["split"] == "train"], rating)

    nasa = _read("nasa_log").merge(pd.read_csv(data_file("nasa_capacity.csv"))).dropna()
    for cell in "B0006", "B0018":
        life = nasa[nasa["run"] == cell]
        yield from _ages(f"nasa {cell}", life, life[life["cycle"] <= 15], 2.0)

    used = _read("lfp_used")
    train, test = (used[used["split"] == split] for split in ("train", "test"))
    yield from _trials("lfp_used", "used cells", train, 2.5, {"other cells": test})

    car = _read("ev_packs").query("cell == 'car3'").assign(capacity=_CAR3)
    halves = dict(list(car.groupby("run")))
    yield from _trials("car3", "young", halves["car3_a"], _CAR3, halves)


def simulated_trials() -> Iterator[Trial]:
    """Yield the trials on simulated banks."""
    for battery in simulated_batteries(held_out=False):
        if battery.bank and battery.labelled:
            solar, tests = battery.recipes["solar"][0](), {}
            for case, size in _SIZES.items():
                if case.startswith("gain"):
                    log = solar.assign(current=size * solar["current"])
                else:
                    log = battery.recipes[case][0]()
                tests[case] = log.assign(capacity=size * battery.capacity)
            train = battery.training()
            yield from _trials(battery.name, "young", train, battery.capacity, tests)


def _fit(model: Any, trial: Trial) -> Any:
    """Fit a filter with the labels, or else with the rating."""
    labels = trial.train["soc"].to_numpy() if trial.rating is None else None
    return model.set_params(capacity=trial.rating).fit(signals(trial.train), labels)


def _score(model: Any, log: Log) -> dict[str, float]:
    states, truth = model.predict_states(signals(log), 0.9), log["capacity"].to_numpy()
    error = states["capacity"].to_numpy() / truth - 1
    half_width = 1.645 * states["capacity_std"].to_numpy() / truth
    scores = {
        "error": np.sqrt(np.mean(error**2)),
        "half-width": np.median(half_width),
        "covers": np.mean(np.abs(error) <= half_width),
    }
    if "soc" in log:
        soc, low, high = log["soc"].to_numpy(), states["soc_lower"], states["soc_upper"]
        scores["SOC RMSE"] = np.sqrt(np.mean((states["soc"] - soc) ** 2))
        scores["SOC covers"] = np.mean((low <= soc) & (soc <= high))
    return {name: 100 * value for name, value in scores.items()}


def judge_capacity(make: Callable[[], Any], trials: Iterator[Trial]) -> pd.DataFrame:
    """Return a row for each log of each trial, in % of the true capacity."""
    rows = {}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for trial in trials:
            model = _fit(make(), trial)
            for case, log in trial.tests.items():
                rows[*trial[:3], case] = _score(model, log)
    return pd.DataFrame(rows).T.rename_axis(["battery", "fitted on", "with", "log"])


def tabulate(scores: pd.DataFrame, rows: list[str]) -> pd.DataFrame:
    """Join each fit's mean figures in one cell, with a column for what it was given."""
    means = scores.dropna().groupby([*rows, "with"], sort=False).mean()
    texts = (
        values.map(("{:.0f}" if name.endswith("covers") else "{:.1f}").format)
        for name, values in means.items()
    )
    cells = pd.concat(texts, axis=1).agg("; ".join, axis=1).unstack(fill_value="")
    return cells.loc[means.index.droplevel("with").unique(), ["labels", *_RATINGS]]
