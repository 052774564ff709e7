"""Discharge curves and voltage forecasts, on the command line."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor

from .. import datasets, forecasting, neural, plot
from .._contract import as_log
from .._counting import number_discharges
from ..exceptions import DataError
from ._messages import warn
from ._task import Factory, Problem, Task, complete_rows, require, signal_columns

_CURVE_MODELS = ("mean", "curve")


def _discharges(table: pd.DataFrame, fate: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Make a run of each discharge, timed from 0; also return its rows' positions."""
    signal_columns(table)
    signals = ["voltage", "current"] if "voltage" in table else ["current"]
    rows = np.flatnonzero(complete_rows(require(table, signals), fate))
    readings = table.iloc[rows][signals].assign(voltage=lambda t: t.get("voltage", 0.0))
    numbers = number_discharges(as_log(readings))
    if not numbers.any():
        raise DataError(
            "No discharge was found. Its current must be negative; see --current-sign."
        )
    rows, numbers = rows[numbers > 0], numbers[numbers > 0]
    found = table.iloc[rows].reset_index()
    if numbers.max() > 1:
        found["run"] = found["run"].astype(str) + "/" + numbers.astype(str)
    found["time"] -= found.groupby("run", observed=True)["time"].transform("min")
    if len(rows) < 0.99 * len(table):
        warn(f"Found {found['run'].nunique()} discharge(s). Other rows are not used.")
    return found.set_index(["run", "time"]), rows


def _signals(table: pd.DataFrame) -> pd.DataFrame:
    return require(
        table, [n for n in ("voltage", "current", "temperature") if n in table]
    )


class DischargeTask(Task):
    name = "discharge"
    recommended = "curve"
    baselines = ("mean", "persistence", "linear")
    quick = (*_CURVE_MODELS, "persistence", "linear", "extra-trees", "mlp", "gru")

    def _forecaster(self, estimator: Any = None) -> Any:
        return forecasting.VoltageForecaster(estimator, *self.horizons)

    def factories(self) -> dict[str, Factory]:
        paper = {
            "activation": "sigmoid",
            "optimizer": "adam",
            "loss": "rmse",
            "weight_decay": 0,
        }
        return {
            "mean": DummyRegressor,
            "curve": lambda: forecasting.DischargeCurveRegressor(),
            "persistence": lambda: self._forecaster("persistence"),
            "linear": lambda: self._forecaster("linear"),
            "extra-trees": lambda: self._forecaster(
                ExtraTreesRegressor(min_samples_leaf=3)
            ),
            "mlp": lambda: self._forecaster(
                neural.DNNRegressor((60, 30, 10)).set_params(**paper)
            ),
            "gru": self._forecaster,
            "lstm": lambda: self._forecaster(neural.RecurrentRegressor("lstm")),
            "rnn": lambda: self._forecaster(neural.RecurrentRegressor("rnn")),
        }

    def simulate(self) -> pd.DataFrame:
        rates = np.geomspace(0.2, 1.5, 9).round(2).tolist()
        return datasets.make_discharges(9, c_rates=rates, random_state=self.seed)[0]

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        require(table, ["voltage", "current"])
        table, _ = _discharges(table, "they are left out")
        levels = table.groupby("run", observed=True)["voltage"].median()
        if levels.max() > 1.5 * levels.min():
            warn(
                f"Runs {levels.idxmin()!r} and {levels.idxmax()!r} seem to be of "
                "different batteries, which one model cannot serve. Choose one with "
                "--where."
            )
        return table

    def problems(self, table: pd.DataFrame, models: dict[str, Any]) -> list[Problem]:
        if self.horizons and set(models) <= set(_CURVE_MODELS):
            raise DataError("--horizon is for a forecaster. Add, say, --model gru.")
        X, rows, problems = _signals(table), np.arange(len(table)), []
        if curves := {name: m for name, m in models.items() if name in _CURVE_MODELS}:
            load, title = X.drop(columns="voltage"), "Discharge curve"
            problems.append(
                Problem(title, "mV", 1000, load, X["voltage"], rows, curves)
            )
        if others := {name: m for name, m in models.items() if name not in curves}:
            any_one = next(iter(others.values()))
            ahead = pd.Series(any_one.target(X), X.index)
            title = f"Voltage {any_one.horizon:g} s ahead"
            problems.append(Problem(title, "mV", 1000, X, ahead, rows, others))
        return problems

    def predict(
        self, model: Any, table: pd.DataFrame, confidence: float
    ) -> pd.DataFrame:
        found, rows = _discharges(table, "they get no estimate")
        X = _signals(found)
        if hasattr(model, "time_to_cutoff"):
            durations = np.empty(len(X))
            for run in X.groupby("run", observed=True).indices.values():
                celsius = X["temperature"].iloc[run[0]] if "temperature" in X else None
                durations[run] = model.time_to_cutoff(
                    X["current"].iloc[run].median(), None, celsius
                )
            left = (durations - X.index.get_level_values("time").to_numpy()).clip(min=0)
            columns = {"voltage": model.predict(X), "time_left": left}
        else:
            name = "voltage_ahead" if hasattr(model, "horizon") else "voltage"
            columns = {name: model.predict(X)}
        return (
            pd.DataFrame(columns, rows).reindex(range(len(table))).set_axis(table.index)
        )

    def draw(self, problem: Problem, fold: Any, figure: Any) -> None:
        X, y = problem.X.iloc[fold.test], problem.y.iloc[fold.test]
        plot.plot_discharge(X, y, fold.prediction, ax=figure.subplots())
