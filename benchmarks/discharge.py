"""Voltage forecasts and discharge curves."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skbattery.datasets import make_discharges
from skbattery.exceptions import DataWarning
from skbattery.forecasting import DischargeCurveRegressor, VoltageForecaster
from skbattery.model_selection import RunKFold
from skbattery.neural import DNNRegressor, RecurrentRegressor

from ._common import SIGNALS, data_file, show

# Extrapolation is on purpose here, and is reported apart.
warnings.filterwarnings("ignore", category=DataWarning)

CUTOFFS = {"leadacid_12V": 10.6, "LFP": 2.0, "NMC": 2.7}
BASELINES = {"repeat": "persistence", "straight line": "linear"}
REDUCED_EPOCHS = 40


def _left_out() -> Iterator[tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]]:
    """Yield a description of each real run, the cell's other runs, and the run."""
    table = pd.read_parquet(data_file("discharges.parquet")).set_index(["run", "time"])
    for cell, runs in table.groupby("cell", observed=True):
        rates = runs.groupby("run", observed=True)["c_rate"].first()
        for label, rate in rates.sort_values().items():
            held = runs.index.get_level_values("run") == label
            inside = rates.min() < rate < rates.max()
            about = {
                "range": "inside" if inside else "outside",
                "cell": cell,
                "C": rate,
            }
            yield about, runs.loc[~held, SIGNALS], runs.loc[held, SIGNALS]


def _rmse(model: VoltageForecaster, X: pd.DataFrame) -> float:
    """In mV."""
    return 1000 * float(np.sqrt(np.nanmean((model.predict(X) - model.target(X)) ** 2)))


def _cutoff(cell: str) -> float:
    return next(volts for name, volts in CUTOFFS.items() if name in cell)


def _time_to(voltage: pd.Series, cutoff: float) -> float:
    time = voltage.index.get_level_values("time")
    return np.interp(-cutoff, -voltage.cummin(), time)


def forecast() -> None:
    """The default forecaster, and the time left that it reads halfway."""
    rows = []
    for about, train, test in _left_out():
        for horizon in (60, 600):
            models = {**BASELINES, "GRU": None}
            row = {**about, "horizon": horizon}
            for name, estimator in models.items():
                model = VoltageForecaster(estimator, horizon, random_state=0).fit(train)
                row[name] = _rmse(model, test)
            cutoff = _cutoff(about["cell"])
            end = model.forecast(test.iloc[: len(test) // 2], cutoff).index[-1][1]
            row["end from halfway, %"] = 100 * abs(
                end / _time_to(test["voltage"], cutoff) - 1
            )
            rows.append(row)
    table = (
        pd.DataFrame(rows)
        .drop(columns="C")
        .groupby(["range", "cell", "horizon"])
        .mean()
    )
    table.insert(3, "GRU / repeat", table["GRU"] / table["repeat"])
    show("RMSE in mV, mean over runs left out", table)


def _neighbours(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Interpolate in current between the nearest two curves, at equal charge."""

    def charge(run: pd.DataFrame) -> np.ndarray:
        return -run["current"].median() * run.index.get_level_values("time").to_numpy()

    runs = sorted(
        (run for _, run in train.groupby("run")), key=lambda r: r["current"].median()
    )
    currents, wanted = (
        [run["current"].median() for run in runs],
        test["current"].median(),
    )
    upper = int(np.clip(np.searchsorted(currents, wanted), 1, len(runs) - 1))
    share = np.interp(wanted, currents[upper - 1 : upper + 1], [0, 1])
    low, high = (
        np.interp(charge(test), charge(r), r["voltage"])
        for r in runs[upper - 1 : upper + 1]
    )
    return (1 - share) * low + share * high


def curve() -> None:
    """The whole curve, and the time to cut-off, at a current left out."""
    rows = []
    for about, train, test in _left_out():
        model = DischargeCurveRegressor().fit(
            train.drop(columns="voltage"), train["voltage"]
        )
        voltage, cutoff = test["voltage"], _cutoff(about["cell"])
        error = (model.predict(test.drop(columns="voltage")) - voltage).abs()
        seconds = model.time_to_cutoff(test["current"].mean(), cutoff)
        rows.append(
            {
                **about,
                "error, %": 100 * (error / voltage).mean(),
                "error, mV": 1000 * error.mean(),
                "neighbours, mV": 1000
                * (_neighbours(train, test) - voltage).abs().mean(),
                "time to cut-off, %": 100 * (seconds / _time_to(voltage, cutoff) - 1),
            }
        )
    table = pd.DataFrame(rows).set_index(["range", "cell", "C"]).sort_index()
    show("Mean absolute error on each run left out", table)


def _paper_models() -> dict[str, VoltageForecaster]:
    networks = {
        cell.upper(): RecurrentRegressor(cell, max_epochs=REDUCED_EPOCHS)
        for cell in ("lstm", "gru", "rnn")
    }
    mlp = DNNRegressor(
        (60, 30, 10),
        activation="sigmoid",
        optimizer="adam",
        loss="rmse",
        weight_decay=0,
    )
    estimators = {
        **BASELINES,
        **networks,
        "MLP": mlp.set_params(max_epochs=3 * REDUCED_EPOCHS),
    }
    return {
        name: VoltageForecaster(each, random_state=0)
        for name, each in estimators.items()
    }


def _paper_rows(
    about: dict, train: pd.DataFrame, tests: dict
) -> Iterator[dict[str, Any]]:
    swing = np.ptp(train["voltage"])
    for name, model in _paper_models().items():
        fitted = clone(model).fit(train)
        for part, X in {"train": train, **tests}.items():
            millivolts = _rmse(fitted, X)
            scaled = millivolts / 1000 / swing
            yield {
                **about,
                "part": part,
                "model": name,
                "mV": millivolts,
                "scaled": scaled,
            }


def _show_paper(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    for unit, digits in (("mV", 1), ("scaled", 4)):
        wide = table.pivot_table(unit, ["cell", "part"], "model", sort=False)
        show(f"{title}: RMSE at 60 s, {unit}", wide.sort_index(), digits)


def paper() -> None:
    """The paper's four networks on the real runs, by rate."""
    rows: list[dict[str, Any]] = []
    for about, train, test in _left_out():
        rows += _paper_rows(about, train, {f"test {about['C']:.2f}C": test})
    _show_paper("Real", rows)


def simulated() -> None:
    """The same on 30 simulated batteries, in three folds by battery."""
    rows: list[dict[str, Any]] = []
    for chemistry in ("nmc", "lead_acid"):
        X, _ = make_discharges(chemistry=chemistry, random_state=0)
        for train, test in RunKFold(3).split(X):
            held = X.iloc[test]
            rates = held.index.get_level_values("run").str.split("_").str[1]
            tests = {f"test {rate}": runs for rate, runs in held.groupby(rates)}
            rows += _paper_rows({"cell": chemistry}, X.iloc[train], tests)
    _show_paper("Simulated", rows)


PARTS = {part.__name__: part for part in (curve, forecast, paper, simulated)}
