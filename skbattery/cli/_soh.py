"""State of health, and cycle life from early cycles, on the command line."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from .. import datasets, ensemble, forecasting, neural, plot, preprocessing, svm
from .._cycles import Line, input_columns
from ..exceptions import DataError
from ._messages import say, warn
from ._task import (
    Factory,
    Problem,
    Task,
    input_names,
    longest_run,
    require,
    with_bounds,
)


def _filled(*steps: Any) -> Any:
    imputer = SimpleImputer(strategy="median", keep_empty_features=True)
    return make_pipeline(imputer.set_output(transform="pandas"), *steps)


def _lagged(regressor: Any) -> Any:
    return _filled(preprocessing.LagFeatures(), regressor)


def _cycle_table(table: pd.DataFrame, top_voltage: float | None) -> pd.DataFrame:
    if "cycle" in table.index.names:
        return table
    cycles = preprocessing.summarize_cycles(
        table, cutoff="auto", top_voltage=top_voltage
    )
    # Labels such as a train/test split, or the file's own SOH, carry over.
    labels = table.select_dtypes(exclude=["number", "bool"])
    if "cycle" in table:
        labels = labels.assign(
            **{n: table[n].to_numpy() for n in ("cycle", "soh") if n in table}
        )
    firsts = labels.groupby(
        ["run", "cycle"] if "cycle" in table else "run", observed=True
    ).first()
    return cycles.join(firsts.drop(columns=cycles.columns, errors="ignore"))


def _tell_soh(X: pd.DataFrame, soh: pd.Series) -> bool:
    """Say whether some input follows the SOH, so that none need be measured."""
    varied = X.loc[:, X.nunique() > 1]
    ranks = varied.reset_index(drop=True).rank()
    return bool(ranks.corrwith(soh.reset_index(drop=True).rank()).abs().max() > 0.5)


class SOHTask(Task):
    name = "soh"
    recommended = "blend"
    quick = ("mean", "extra-trees", "elm", "rvm", "attention", "blend")
    baselines = ("mean", "cycle-line", "charge-line")
    unsaved = ("cycle-line", "charge-line")
    unranked = ("life",)  # its answer is in cycles

    def factories(self) -> dict[str, Factory]:
        return {
            "mean": DummyRegressor,
            "cycle-line": lambda: Line("cycle"),
            "charge-line": lambda: Line("charge"),
            "extra-trees": lambda: _lagged(ExtraTreesRegressor(min_samples_leaf=3)),
            "elm": lambda: _lagged(neural.ELMRegressor()),
            "rvm": lambda: _lagged(svm.RVMRegressor()),
            "cnn": lambda: _filled(neural.CNNRegressor()),
            "lstm": lambda: _filled(neural.RecurrentRegressor()),
            "attention": lambda: neural.CNNBiLSTMAttentionRegressor(),
            "blend": lambda: ensemble.SOHRegressor(),
            "life": lambda: forecasting.RemainingLifeRegressor(self.threshold),
        }

    def simulate(self) -> pd.DataFrame:
        X, y = datasets.make_ageing(random_state=self.seed)
        return X.assign(soh=y)

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        table = _cycle_table(table, self.top_voltage)
        numbered = table.assign(_row=np.arange(len(table)))
        X, soh = preprocessing.label_soh(numbered, self.capacity)
        say(f"Inputs: {', '.join(input_columns(table)) or 'none'}.")
        return table.iloc[X["_row"]].assign(soh=soh.to_numpy())

    def problems(self, table: pd.DataFrame, models: dict[str, Any]) -> list[Problem]:
        X = require(table, input_columns(table))
        soh, rows = table["soh"], np.arange(len(table))
        if "life" in models:
            if self.horizons:
                raise DataError(
                    "The model 'life' predicts cycles left. Leave --horizon out."
                )
            if not _tell_soh(X, soh):
                history = "capacity" if "capacity" in table else "soh"
                X = require(table, [*X, history])
                say(f"No input follows the SOH, so the measured {history} is read too.")
            return [Problem("Remaining life", "cycles", 1, X, soh, rows, models)]
        if "charge" not in X:
            models = {name: models[name] for name in models if name != "charge-line"}
        X, Y = preprocessing.make_horizons(
            X.assign(_row=rows), soh, self.horizons or (0,)
        )
        y, rows = Y.iloc[:, 0] if Y.shape[1] == 1 else Y, X.pop("_row").to_numpy()
        return [Problem("State of health", "% SOH", 100, X, y, rows, models)]

    def predict(
        self, model: Any, table: pd.DataFrame, confidence: float
    ) -> pd.DataFrame:
        table = _cycle_table(table, self.top_voltage)
        X = require(table, input_names(model) or input_columns(table))
        if "soh" in X and X["soh"].median() > 20:  # label_soh made fractions in fit
            X["soh"] /= 100
        name = "cycles_left" if hasattr(model, "lives_") else "soh"
        columns = {}
        for key, values in with_bounds(name, model, X, confidence).items():
            outputs = values.reshape(len(X), -1).T
            if not self.horizons and len(outputs) > 1:  # saved from Python
                ends = [f"_output_{number}" for number in range(len(outputs))]
            else:
                ends = [f"_in_{h:g}" if h else "" for h in self.horizons or (0,)]
            for end, output in zip(ends, outputs, strict=True):
                columns[key.replace(name, name + end)] = output
        return pd.DataFrame(columns, table.index)

    def draw(self, problem: Problem, fold: Any, figure: Any) -> None:
        X, y, estimate = longest_run(problem, fold)
        has_bounds = hasattr(fold.estimator, "predict_interval")
        interval = fold.estimator.predict_interval(X) if has_bounds else None
        plot.plot_soh(y, estimate, interval=interval, ax=figure.subplots())


class LifeTask(Task):
    """Its ``horizons`` are the two cycles that are compared."""

    name = "life"
    recommended = "early-life"
    quick = ("mean", "extra-trees", "early-life")

    def factories(self) -> dict[str, Factory]:
        return {
            "mean": DummyRegressor,
            "extra-trees": ExtraTreesRegressor,
            "early-life": lambda: forecasting.CycleLifeRegressor(),
        }

    def simulate(self) -> pd.DataFrame:
        raise DataError("--task life has no simulated data. Name the cells' logs.")

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        # Labels such as a train/test split carry over.
        labels = table.select_dtypes(exclude=["number", "bool"])
        cells = self._summarize(table).join(
            labels.groupby("run", observed=True).first()
        )
        cells["life"] = self._lives(table)
        if (is_open := cells["life"].isna()).sum() > len(cells) - 3:
            raise DataError(
                f"{np.sum(~is_open)} cell(s) have a known life, and 3 or more must. "
                "Add a 'life' column, or cells that reached --threshold "
                f"{self.threshold}."
            )
        if is_open.any():
            warn(f"{is_open.sum()} cell(s) have no known life, and are left out.")
        return cells[~is_open]

    def problems(self, table: pd.DataFrame, models: dict[str, Any]) -> list[Problem]:
        X = table.select_dtypes("number").drop(columns="life")
        rows = np.arange(len(table))
        return [Problem("Cycle life", "cycles", 1, X, table["life"], rows, models)]

    def predict(
        self, model: Any, table: pd.DataFrame, confidence: float
    ) -> pd.DataFrame:
        X = self._summarize(table)
        return pd.DataFrame(with_bounds("cycle_life", model, X, confidence), X.index)

    def draw(self, problem: Problem, fold: Any, figure: Any) -> None:
        ax, life = figure.subplots(), problem.y.iloc[fold.test]
        ax.scatter(life, fold.prediction)
        ax.axline((life.min(), life.min()), slope=1, color="grey", linewidth=1)
        ax.set(xlabel="Life (cycles)", ylabel="Predicted (cycles)")

    def _summarize(self, table: pd.DataFrame) -> pd.DataFrame:
        first, last = map(int, self.horizons or (10, 100))
        return preprocessing.summarize_early_life(table, (first, last))

    def _lives(self, table: pd.DataFrame) -> pd.Series:
        if "life" in table:
            return table["life"].groupby("run", observed=True).first()
        X, soh = preprocessing.label_soh(table, self.capacity)
        left = forecasting.RemainingLifeRegressor(self.threshold).target(X, soh)
        cycles = pd.Series(left + X.index.get_level_values("cycle"), X.index)
        return cycles.groupby("run", observed=True).min()
