"""State of charge, on the command line."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline

from .. import datasets, ensemble, neural, physics, plot, preprocessing, svm
from .._contract import SOC_LIMITS, as_log, hold_last, hold_temperatures
from .._filter import FilteredSOC
from ..exceptions import DataError
from ._messages import warn
from ._pack import count_cells, is_pack, pack_training_data, predict_pack
from ._task import (
    Factory,
    Problem,
    Task,
    complete_rows,
    input_names,
    longest_run,
    on_all_rows,
    require,
    signal_columns,
    steps_of,
    with_bounds,
    with_gauge,
)

_NO_LABELS = (
    "The log has no 'soc' column, so the SOC is worked out from its full charges, "
    "Coulomb counting and the voltage."
)


def _on_five_inputs(regressor: Any) -> Any:
    return make_pipeline(preprocessing.RollingFeatures(), regressor)


def _hold_temperatures(readings: pd.DataFrame, model: Any = None) -> pd.DataFrame:
    """Do for every model, once, what ours would do for themselves."""
    if not readings.filter(like="temperature").isna().any(axis=None):
        return readings
    ranges = getattr(steps_of(model)[0], "signal_ranges_", None)
    log = hold_temperatures(as_log(readings), ranges)
    return pd.DataFrame(log.restore(log.values), readings.index, readings.columns)


@dataclass(frozen=True)
class SOCTask(Task):
    smooth: bool = False
    questions: dict[str, Any] = field(default_factory=dict)  # for a gauge

    name = "soc"
    recommended = "hybrid"
    unranked = ("pack",)  # it needs cell voltages, and compare scores no cell
    quick = (
        "mean",
        "coulomb",
        "shunt",
        "ocv",
        "gradient-boosting",
        "dnn",
        "pso-svr",
        "kalman",
        "hybrid",
    )

    def factories(self) -> dict[str, Factory]:
        return {
            "mean": DummyRegressor,
            "coulomb": lambda: physics.CoulombCounter(),
            "shunt": lambda: physics.CoulombCounter(
                full_voltage=self.full_voltage or "auto"
            ),
            "ocv": lambda: physics.OCVLookup(),
            "gradient-boosting": lambda: _on_five_inputs(
                HistGradientBoostingRegressor()
            ),
            "dnn": lambda: _on_five_inputs(neural.DNNRegressor()),
            "pso-svr": lambda: _on_five_inputs(svm.PSOSVR()),
            "lstm": lambda: neural.RecurrentRegressor("lstm"),
            "gru": lambda: neural.RecurrentRegressor("gru"),
            "rnn": lambda: neural.RecurrentRegressor("rnn"),
            "cnn": lambda: neural.CNNRegressor(),
            "recursive-cnn": lambda: neural.RecursiveCNNRegressor(),
            "embedding": lambda: make_pipeline(
                neural.RecursiveEmbedding(), neural.DNNRegressor()
            ),
            "lags": lambda: make_pipeline(
                preprocessing.LagFeatures(), HistGradientBoostingRegressor()
            ),
            "kalman": lambda: physics.KalmanSOC(full_voltage=self.full_voltage),
            "hybrid": lambda: ensemble.HybridSOC(full_voltage=self.full_voltage),
            "pack": lambda: ensemble.PackSOC(),
        }

    def simulate(self) -> pd.DataFrame:
        X, y = datasets.make_drive_cycles(sample_period=20, random_state=self.seed)
        # Logging starts ten minutes into each drive, as it may in the field.
        return X.assign(soc=y)[X.index.get_level_values("time") >= 600]

    def training_data(
        self, table: pd.DataFrame, models: dict[str, Any]
    ) -> tuple[pd.DataFrame, Any]:
        (model,) = models.values()
        if is_pack(model):
            X, y = pack_training_data(table)
            if self.full_voltage:  # the filter inside is of the mean cell
                model.set_params(
                    estimator__full_voltage=self.full_voltage / count_cells(X)
                )
            if y is None:
                warn(_NO_LABELS)
                model.set_params(estimator__capacity=self.capacity)
            return X, y
        has_labels = "soc" in table and table["soc"].notna().any()
        # A filter labels the log as label_soc does, and lets the voltage correct that.
        if has_labels or not isinstance(model, FilteredSOC):
            return super().training_data(table, models)
        warn(_NO_LABELS)
        model.set_params(capacity=self.capacity)
        table, readings = self._usable_signals(table)
        # The other columns go along, for the counters among them.
        return table[complete_rows(readings, "they are left out")], None

    def _usable_signals(self, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the table with its signals repaired, and those signals."""
        require(table, ["voltage", "current"])
        readings = _hold_temperatures(require(table, signal_columns(table)))
        table = table.assign(**{name: readings[name].to_numpy() for name in readings})
        for name in readings.columns.drop(["voltage", "current"]):
            if readings[name].isna().mean() > 0.2:
                warn(
                    f"{name} is missing in {readings[name].isna().sum():,} rows, so it "
                    "is not used."
                )
                table, readings = table.drop(columns=name), readings.drop(columns=name)
        return table, readings

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        table, readings = self._usable_signals(table)
        table = table.assign(soc=self._labels(table))
        table = table[complete_rows(readings, "they are left out")]
        if not (labelled := table["soc"].between(*SOC_LIMITS)).any():
            raise DataError("No row has an SOC label. Add an 'soc' column.")
        if not labelled.all():
            warn(
                f"{np.sum(~labelled):,} row(s) have no 'soc' label, or an impossible "
                "one, and are left out."
            )
        return table[labelled]

    def _labels(self, table: pd.DataFrame) -> np.ndarray:
        soc = np.full(len(table), np.nan)
        if "soc" in table:
            soc = require(table, ["soc"])["soc"].to_numpy(copy=True)
        runs = table.index.get_level_values("run")
        if (bare := ~runs.isin(runs[~np.isnan(soc)].unique())).any():
            warn(
                f"{runs[bare].nunique()} run(s) have no 'soc' column, so label_soc "
                "makes labels by counting charge from the full and empty points."
            )
            soc[bare] = preprocessing.label_soc(
                table[bare], self.capacity, full_voltage=self.full_voltage
            ).to_numpy()
        return soc

    def problems(self, table: pd.DataFrame, models: dict[str, Any]) -> list[Problem]:
        X, rows = table[signal_columns(table)], np.arange(len(table))
        return [Problem("State of charge", "% SOC", 100, X, table["soc"], rows, models)]

    def predict(
        self, model: Any, table: pd.DataFrame, confidence: float
    ) -> pd.DataFrame:
        if is_pack(model):
            return predict_pack(model, table, confidence, self.questions)
        present = signal_columns(table)
        X = _hold_temperatures(require(table, input_names(model) or present), model)
        complete_rows(X, "the last reading stands in")
        filled = hold_last(X)
        usable = filled.notna().all(axis=1).to_numpy()
        if hasattr(model, "predict_interval"):  # a filter coasts through NaN voltage
            usable = filled.drop(columns="voltage").notna().all(axis=1).to_numpy()
            filled = filled.assign(voltage=X["voltage"].to_numpy())
        if hasattr(model, "predict_states"):
            estimates = model.predict_states(filled[usable], confidence)
            if self.smooth:  # the bounds are those of the live estimate
                estimates = estimates.filter(regex="^(?!soc_)")
                estimates["soc"] = model.smooth(filled[usable])
        else:
            estimates = pd.DataFrame(
                with_bounds("soc", model, filled[usable], confidence)
            )
        estimates = with_gauge(estimates, model, filled[usable], self.questions)
        return on_all_rows(estimates, usable, table)

    def draw(self, problem: Problem, fold: Any, figure: Any) -> None:
        X, y, estimate = longest_run(problem, fold)
        has_bounds = hasattr(fold.estimator, "predict_interval")
        interval = fold.estimator.predict_interval(X) if has_bounds else None
        axes = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        plot.plot_soc(y, estimate, interval=interval, ax=axes)
