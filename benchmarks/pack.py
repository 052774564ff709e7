"""PackSOC on real cells in series, on simulated packs and on cars, and its cost."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr
from sklearn.frozen import FrozenEstimator

from skbattery.datasets import make_pack
from skbattery.ensemble import HybridSOC, PackSOC
from skbattery.exceptions import DataWarning
from skbattery.physics import KalmanSOC

from ._common import SIGNALS, data_file, load_split, show
from ._memory import seconds_and_mebibytes
from ._packs import join_cells, spoil

FAULTS = {3: "low_capacity", 8: "high_resistance", 15: "leak"}
N_PACKS = 10


def _rmse(estimate: Any, truth: Any) -> float:
    return 100 * np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2))


def _one_cell(X: pd.DataFrame, name: str) -> pd.DataFrame:
    return X.filter(["time", "current", "temperature"]).assign(voltage=X[name])


def real() -> None:
    """The runs of one profile at ten ages, as ten cells in series."""
    table = pd.read_parquet(data_file("aged_drives.parquet")).query("3 <= age <= 12")
    train = load_split("aged_drives")[0]
    for cell in KalmanSOC().fit(*train), HybridSOC(random_state=0).fit(*train):
        rows: dict[Any, dict[str, float]] = {}
        for key, ages in table.groupby(["profile", "cell"], observed=True):
            runs = [run for _, run in ages.groupby("age")]
            clean, capacity = join_cells(runs), [r["capacity"].iloc[0] for r in runs]
            truth = np.array([run["soc"][: len(clean)] for run in runs]).T
            rows[key], ranks = {}, []
            for offset in 0, 0.1, -0.1:
                X = clean.assign(current=clean["current"] + offset * cell.capacity_)
                pack = PackSOC(FrozenEstimator(cell)).fit(X[:1])  # it learns nothing
                alone = np.array([cell.predict(_one_cell(X, n)) for n in pack.cells_])
                rows[key][f"{offset:+g}C"] = _rmse(pack.predict_cells(X), truth)
                rows[key][f"{offset:+g}C, alone"] = _rmse(alone.T, truth)
                ranks.append(
                    spearmanr(pack.summarize_cells(X)["capacity"], capacity)[0]
                )
            rows[key]["Spearman"] = min(ranks)
        show(f"{type(cell).__name__}, RMSE per cell, % SOC", pd.DataFrame(rows).T, 3)


def _simulated_pack(chemistry: str, n_cells: int, seed: int) -> dict[bool, Any]:
    X, y, cells = make_pack(
        10, n_cells=n_cells, chemistry=chemistry, faults=FAULTS, return_cells=True,
        random_state=seed,
    )  # fmt: skip
    test, scores = X.index.get_level_values("run") >= "06", {}
    for is_messy, log in (False, X), (True, spoil(X, seed)):
        pack, truth = PackSOC().fit(log[~test], y[~test]), cells[test]
        whole = KalmanSOC().fit(log[~test], y[~test])
        estimates = pack.predict_cells(log[test])
        flagged = pack.summarize_cells(log[test])["flag"] != ""
        low, high = pack.predict_interval(log[test]).T
        truth = truth[estimates.columns]
        scores[is_messy] = {
            "cells": _rmse(estimates, truth),
            "all as the true mean": _rmse(
                truth.mean(axis=1).to_numpy()[:, None], truth
            ),
            "pack": _rmse(pack.predict(log[test]), y[test]),
            "KalmanSOC": _rmse(whole.predict(log[test]), y[test]),
            "90 % covers": 100 * y[test].between(low, high).mean(),
            "faults flagged, %": 100 * flagged[list(FAULTS)].mean(),
            "sound flagged, %": 100 * flagged.drop(list(FAULTS)).mean(),
        }
    return scores


def simulated() -> None:
    """Packs with three faulty cells: fitted on six runs, and scored on four."""
    warnings.simplefilter("ignore", DataWarning)  # of the stuck cell
    rows = {}
    for kind in product(("nmc", "lfp"), (20, 96)):
        packs = [_simulated_pack(*kind, seed) for seed in range(N_PACKS)]
        for is_messy in False, True:
            scores = pd.DataFrame([pack[is_messy] for pack in packs])
            worst = {"cells, worst pack": scores["cells"].max()}
            rows[*kind, "messy" if is_messy else "clean"] = dict(scores.mean()) | worst
    show(f"Simulated, % SOC: the mean of {N_PACKS} packs", pd.DataFrame(rows).T)


def cars() -> None:
    """Fit on each car's first half, and summarise all of it."""
    warnings.simplefilter("ignore", DataWarning)  # of car4's heat
    table, rows = pd.read_parquet(data_file("ev_packs.parquet")), {}
    for name, car in table.dropna(subset=SIGNALS).groupby("cell", observed=True):
        train, test = (car[car["split"] == split] for split in ("train", "test"))
        pack, whole = (m.fit(train, train["soc"]) for m in (PackSOC(), KalmanSOC()))
        summary = pack.summarize_cells(car)
        lowest = 100 * summary["soc_difference"].nsmallest(3)
        volts = car.filter(regex=r"^voltage_").mean().nsmallest(3).index
        rows[name] = {
            "lowest": ", ".join(f"{k} ({x:.1f})" for k, x in lowest.items()),
            "by mean voltage": ", ".join(n.removeprefix("voltage_") for n in volts),
            "flags": summary["flag"][summary["flag"] != ""].to_dict(),
            "lost to imbalance, %": 100 * summary.attrs["lost_to_imbalance"],
            "RMSE": _rmse(pack.predict(test), test["soc"]),
            "KalmanSOC": _rmse(whole.predict(test), test["soc"]),
        }
        if name == "car4":
            _before_failure(pack, test)
    show("Cars, % SOC; the RMSE is against the BMS", pd.DataFrame(rows).T)


def _before_failure(pack: PackSOC, log: pd.DataFrame) -> None:
    volts = log.filter(regex=r"^voltage_")
    apart = volts.sub(volts.median(axis=1), axis=0).abs()
    first = (apart.max(axis=1) > 0.2).to_numpy().argmax()
    failure, cell = log["time"].iloc[first], apart.iloc[first].idxmax()
    rows, number = {}, int(cell.removeprefix("voltage_"))
    for hours in 24, 1, 0:
        summary = pack.summarize_cells(log[log["time"] < failure - 3600 * hours])
        ranks = summary[["soc_difference", "capacity"]].rank().loc[number]
        rows[hours] = {
            "flags": int(np.sum(summary["flag"] != "")),
            "its SOC difference": 100 * summary.loc[number, "soc_difference"],
            **ranks.add_prefix("rank from the lowest by "),
        }
    show(f"car4, hours before cell {number} is 0.2 V off", pd.DataFrame(rows).T)


def cost() -> None:
    """Time and memory against the cell model's predict on one cell's rows."""
    rows = {}
    for n_cells, period, copies in (
        *((n, 2, 4) for n in (24, 96, 384)),
        *((96, 2, n) for n in (16, 64)),
        (96, 60, 64),
    ):
        X, y = make_pack(4, n_cells=n_cells, sample_period=period, random_state=0)
        pack = PackSOC().fit(X, y)
        X = X.loc[X.index[0][0]].filter(regex="^(?!temperature_)")
        X = pd.concat([X] * 4 * copies, ignore_index=True)
        X = X.assign(time=period * np.arange(len(X)))
        calls = {
            "one": (pack.estimator_.predict, _one_cell(X, "voltage_1")),
            "predict": (pack.predict, X),
            "predict_cells": (pack.predict_cells, X),
        }
        costs = {
            name: np.min([seconds_and_mebibytes(*call) for _ in range(5)], axis=0)
            for name, call in calls.items()
        }
        rows[n_cells, period, len(X)] = {
            **{name: costs[name][0] / costs["one"][0] for name in list(calls)[1:]},
            "memory / the log's": costs["predict_cells"][1]
            * 2**20
            / X.memory_usage().sum(),
        }
    table = pd.DataFrame(rows).T.rename_axis(["cells", "period", "rows"])
    show("Time over one cell's predict", table)


PARTS = {"real": real, "simulated": simulated, "cars": cars, "cost": cost}
