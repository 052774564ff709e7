"""The fuel gauge, beside the charge left over a mean current.

``python -m benchmarks gauge ground`` rewrites ``results.txt``. Constants are chosen on
``tune``, which has none of those runs.
"""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skbattery.exceptions import DataWarning
from skbattery.physics import KalmanSOC

from .._common import show, timed
from ..proving._battery import signals
from ..proving._real import _table
from ._ground import (
    Case,
    device_cases,
    evaluate,
    fitted,
    log_of,
    score,
    summarise,
    table_cases,
)

# The settings that turn each mechanism off.
ABLATIONS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "changes of the load": {"change_time": 1e9, "largest_swing": 1e9},
    "the learned swing": {"change_swings": 0.0},
    "resuming after a lull": {"longest_lull": 0.0},
    "the largest swing": {"largest_swing": 1e9},
    "the period search": {"period_mismatch": 0.0},
    "telling a steady power": {"steady_spread": 1e-9},
    "all blocks but one": {"block_charge": 1.0},
    "soft peaks": {"softness": 1e-7},
    "the mean of three cases": {"hedge": 0.0},
    "the floors": {"floors": np.zeros(1)},
    "the charger's table": {"charge_currents": np.full(1, 1e9), "stop_soc": -1.0},
}


def ground() -> None:
    """The real tables, the batteries of PyBaMM, and the simulated devices."""
    tables = {"tables": evaluate(table_cases()), "devices": evaluate(device_cases(1))}
    tables["all"] = pd.concat(tables.values())
    summary = pd.DataFrame({name: summarise(x) for name, x in tables.items()}).T
    parts = (x.round(1).to_string(na_rep="") for x in (summary, tables["all"]))
    text = "\n\n".join(["The gauge on its proving ground, in %", *parts])
    lines = (line.rstrip() + "\n" for line in text.splitlines())
    Path(__file__).with_name("results.txt").write_text("".join(lines), "utf-8")
    print(text)


def tune() -> None:
    """Held-out training runs, and the simulated devices with other seeds."""
    for cases in table_cases(held_out=True), device_cases(0):
        print(summarise(evaluate(cases)).round(1).to_string())


def _score_without(changes: dict[str, Any], case: Case) -> dict[str, float]:
    model = deepcopy(case.model)
    for name, value in changes.items():
        (model.gauge_ if name in model.gauge_ else model.gauge_["settings"])[name] = (
            value
        )
    return score(case, model)


def ablation() -> None:
    """The gauge less each of its mechanisms in turn."""
    drives = [x for x in table_cases() if x.battery in ("calce_20r", "lg_hg2")]
    cases, rows = [*(x for x in drives if x.cutoff), *device_cases(1)], {}
    for name, changes in ABLATIONS.items():
        table = evaluate(cases, partial(_score_without, changes))
        rows[name] = {
            **table[:3][["charge", "time"]].mean().add_prefix("drives: "),
            "devices: time": table["time"][3:].clip(upper=100).mean(),
            **table[3:][["near %", "covered %"]].mean(),
        }
    show("Mean error in %, without", pd.DataFrame(rows).T, 1)


def display() -> None:
    """How well ``display_soc`` agrees with ``charge_left`` on the real home store."""
    battery, model = fitted("lfp_home")
    found = model.predict_gauge(signals(log_of(battery, "as logged")))
    share = (
        found["charge_left"] / found["charge_left"][found["display_soc"] == 1].median()
    )
    apart = 100 * (found["display_soc"] - share).abs()
    print(f"Within 10 points: {(apart < 10).mean():.1%}. At most: {apart.max():.1f}")


def _pulses(log: pd.DataFrame) -> Iterator[tuple[int, int]]:
    """Yield the row before each whole pulse of 10 s, and its last."""
    is_on = (log["current"] < -0.5).to_numpy()
    edges = np.flatnonzero(np.diff(is_on)).reshape(-1, 2)
    for before, last in edges:
        if 9.5 < log["time"][last] - log["time"][before] < 11:
            yield before, last


def _resistance(log: pd.DataFrame) -> float:
    """Return the median change of voltage with current, over 10 s."""
    ratios = []
    for _, run in log.groupby("run"):
        volts, amperes = (
            run[name] - np.interp(run["time"] - 10, run["time"], run[name])
            for name in ("voltage", "current")
        )
        ratios += list((volts / amperes)[amperes < -1])
    return float(np.median(ratios))


def pulses() -> None:
    """The 10 s current limit, on pulses that the model was not fitted on."""
    warnings.simplefilter("ignore", DataWarning)
    table = _table("panasonic")
    log = table[table["run"] == "HPPC"].reset_index(drop=True)
    found = list(_pulses(log))
    # Each gap hides a discharge, and so starts the pulses of another SOC.
    level = (log["soc"].diff() < -0.01).cumsum()
    slow = table[table["run"] == "C20"]
    designs: dict[str, Any] = {
        "the drive and C/20": [(table[table["run"] != "HPPC"], found)],
        "the other half of the SOCs, and C/20": [
            (
                pd.concat([log[level % 2 != k], slow]),
                [p for p in found if level[p[0]] % 2 == k],
            )
            for k in (0, 1)
        ],
    }
    rows = {}
    for name, folds in designs.items():
        errors = []
        for train, tested in folds:
            model = KalmanSOC().fit(signals(train), train["soc"].to_numpy())
            ohms = _resistance(train)
            for before, last in tested:
                lowest, amperes = log["voltage"][last], -log["current"][last]
                limits = model.predict_limits(
                    signals(log[: before + 1]), min_voltage=lowest, max_voltage=4.3
                )
                plain = (log["voltage"][before] - lowest) / ohms
                errors.append(
                    np.array([limits["discharge_current"].iloc[-1], plain]) / amperes
                    - 1
                )
        gauge, plain = 100 * np.median(np.abs(errors), axis=0)
        rows[name] = {"pulses": len(errors), "gauge": gauge, "one resistance": plain}
    show("Median error of the current limit, %; fitted on", pd.DataFrame(rows).T, 1)


def cost() -> None:
    """The time of each method over that of ``predict``, best of three."""
    rows = {}
    for name, repeats in (
        ("lg_hg2", 1),
        ("lg_hg2", 10),
        ("lfp_home", 1),
        ("lead_solar", 10),
    ):
        battery, model = fitted(name)
        log = log_of(battery, "as logged")
        X = signals(
            pd.concat(log.assign(run=log["run"] + f"/{k}") for k in range(repeats))
        )
        low, high = X["voltage"].quantile([0, 1])
        jobs = {
            "predict": partial(model.predict, X),
            "predict_gauge": partial(model.predict_gauge, X),
            "predict_limits": partial(
                model.predict_limits, X, min_voltage=low, max_voltage=high
            ),
        }
        seconds = pd.Series(
            {n: min(timed(job)[1] for _ in range(3)) for n, job in jobs.items()}
        )
        rows[name, len(X)] = seconds[1:] / seconds["predict"]
    show("Time, over that of predict", pd.DataFrame(rows).T, 1)


PARTS = {x.__name__: x for x in (ground, tune, ablation, display, pulses, cost)}
