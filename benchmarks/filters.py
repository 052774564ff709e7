"""The filters on aged cells, on LFP and under faults, and their intervals."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skbattery.ensemble import HybridSOC
from skbattery.exceptions import DataWarning
from skbattery.model_selection import stress_test
from skbattery.physics import CoulombCounter, KalmanSOC

from ._common import SIGNALS, data_file, show

SEEDS = (0, 1, 2)


def _scenarios(cell: str, test: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    if cell.startswith("aged"):
        yield "life", test.assign(run=test["cell"], time=test["life_time"])
    elif cell == "lfp_26650":
        yield "less cell A003", test[test["cell"] != "A003"]
        yield "cell A003", test[test["cell"] == "A003"]
    else:
        yield "clean", test
        since = test["time"] - test.groupby("run", observed=True)["time"].transform(
            "min"
        )
        cut = test.assign(run=test["run"].astype(str) + (since // 1800).astype(str))
        yield "restart", cut
        if cell == "lg_hg2":
            yield "restart, sound runs", cut[test["run"] != "Test_10C"]
        for offset in 0.1, -0.1, 0.3, -0.3:
            yield f"offset {offset:+g} A", test.assign(current=test["current"] + offset)


def _score(model: Any, log: pd.DataFrame) -> dict[str, float]:
    X, soc = log.set_index(["run", "time"])[SIGNALS], log["soc"].to_numpy()
    if not hasattr(model, "predict_states"):
        # No counter in a product would show less than empty or more than full.
        error = model.predict(X).clip(0, 1) - soc
        return {"RMSE": 100 * np.sqrt(np.mean(error**2))}
    states, half = model.predict_states(X, 0.9), model.predict_interval(X, 0.5)
    error, rmse = states["soc"] - soc, np.sqrt(np.mean((states["soc"] - soc) ** 2))
    low, high = states["soc_lower"], states["soc_upper"]
    capacity = log["capacity"].to_numpy() if "capacity" in log else np.nan
    return {
        "RMSE": 100 * rmse,
        "max": 100 * error.abs().max(),
        "capacity": 100 * np.sqrt(np.mean((states["capacity"] / capacity - 1) ** 2)),
        "90 % covers": 100 * np.mean((low <= soc) & (soc <= high)),
        "width / RMSE": np.mean(high - low) / rmse,
        "50 % covers": 100 * np.mean((half[:, 0] <= soc) & (soc <= half[:, 1])),
    }


def _worst(scores: list[dict[str, float]]) -> pd.Series:
    """Take each figure from the seed on which it is worst; average the last."""
    table = pd.DataFrame(scores)
    coverage = {
        "90 % covers": table["90 % covers"].min(),
        "50 % covers": table["50 % covers"].mean(),
    }
    return pd.Series(table.max().to_dict() | coverage)


def _benchmark(cell: str) -> None:
    table = pd.read_parquet(data_file(f"{cell}.parquet"))
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    training = train.set_index(["run", "time"])[SIGNALS], train["soc"]
    hybrids = [HybridSOC(random_state=seed).fit(*training) for seed in SEEDS]
    others = {
        "KalmanSOC": KalmanSOC().fit(*training),
        "counting": CoulombCounter().fit(*training),
    }
    if cell.startswith("aged"):
        others["KalmanSOC, no tracking"] = KalmanSOC(track_ageing=False).fit(*training)
    if cell in ("aged_drives", "lfp_26650"):  # their runs all start full
        others["counting from full"] = CoulombCounter(initial_soc=1.0).fit(*training)

    rows = {}
    for name, log in _scenarios(cell, test):
        with warnings.catch_warnings():
            if cell == "lfp_26650":  # its loads, and cell A003, are unlike the training
                warnings.simplefilter("ignore", DataWarning)
            rows[name] = _worst([_score(hybrid, log) for hybrid in hybrids])
            for other, model in others.items():
                by_run = test.loc[log.index] if "full" in other else log
                rows[name][other] = _score(model, by_run)["RMSE"]
    title = f"{cell}, % SOC: HybridSOC's worst of three seeds, and the others' RMSE"
    show(title, pd.DataFrame(rows).T.rename_axis("scenario"))
    if cell in ("lg_hg2", "calce_20r"):
        models = {"HybridSOC": hybrids[0], "KalmanSOC": others["KalmanSOC"]}
        X = test.set_index(["run", "time"])[SIGNALS]
        errors = 100 * stress_test(models, X, test["soc"], offsets=())
        show(f"{cell}, RMSE in % SOC, seed 0", errors.rename_axis(columns=None))


PARTS = {
    cell: partial(_benchmark, cell)
    for cell in ("aged_random", "aged_drives", "lfp_26650", "lg_hg2", "calce_20r")
}
