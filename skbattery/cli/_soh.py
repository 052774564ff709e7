"""State of health, on the command line."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from .. import datasets, ensemble, forecasting, neural, plot, preprocessing, svm
from .._cycles import LABELS, input_columns, soh_from_capacity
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

_FEWEST_CYCLES = 5


def _filled(*steps: Any) -> Any:
    imputer = SimpleImputer(strategy="median", keep_empty_features=True)
    return make_pipeline(imputer.set_output(transform="pandas"), *steps)


def _lagged(regressor: Any) -> Any:
    return _filled(preprocessing.LagFeatures(), regressor)


def _cycle_table(table: pd.DataFrame) -> pd.DataFrame:
    if "cycle" in table.index.names:
        return table
    cycles = preprocessing.summarize_cycles(table, cutoff="auto")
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


class SOHTask(Task):
    name = "soh"
    recommended = "blend"
    quick = ("mean", "extra-trees", "elm", "rvm", "attention", "blend")
    unranked = ("life",)  # its answer is in cycles

    def factories(self) -> dict[str, Factory]:
        return {
            "mean": DummyRegressor,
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
        table = _cycle_table(table)
        if not set(LABELS) & set(table):
            raise DataError("The column 'soh' is missing. Add it, or 'capacity' in Ah.")
        if "soh" not in table:
            table = table.assign(
                soh=self._labels(require(table, ["capacity"])["capacity"])
            )
        if (labelled := np.isfinite(table["soh"])).sum() < _FEWEST_CYCLES:
            raise DataError(
                f"Only {labelled.sum()} cycle(s) have a full discharge or an 'soh' "
                "label. Pass a log of many cycles."
            )
        if not labelled.all():
            warn(
                f"{np.sum(~labelled)} cycle(s) have no full discharge or label, and "
                "are left out."
            )
        if not 0.2 < (usual := table["soh"].median()) < 2:
            raise DataError(
                f"SOH comes out around {usual:.3g}. Check --capacity, which is in Ah."
            )
        say(f"Inputs: {', '.join(input_columns(table))}.")
        return table[labelled]

    def _labels(self, capacity: pd.Series) -> pd.Series:
        soh, rated = soh_from_capacity(capacity, self.capacity)
        if self.capacity is None and soh.count() >= _FEWEST_CYCLES:
            warn(
                f"SOH is capacity over {rated:.4g} Ah, that of the first cycles. See "
                "--capacity."
            )
        return soh

    def problems(self, table: pd.DataFrame, models: dict[str, Any]) -> list[Problem]:
        X = require(table, input_columns(table))
        soh, rows = table["soh"], np.arange(len(table))
        if "life" in models:
            if self.horizons:
                raise DataError(
                    "The model 'life' predicts cycles left. Leave --horizon out."
                )
            return [Problem("Remaining life", "cycles", 1, X, soh, rows, models)]
        X, Y = preprocessing.make_horizons(
            X.assign(_row=rows), soh, self.horizons or (0,)
        )
        y, rows = Y.iloc[:, 0] if Y.shape[1] == 1 else Y, X.pop("_row").to_numpy()
        return [Problem("State of health", "% SOH", 100, X, y, rows, models)]

    def predict(
        self, model: Any, table: pd.DataFrame, confidence: float
    ) -> pd.DataFrame:
        table = _cycle_table(table)
        X = require(table, input_names(model) or input_columns(table))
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
