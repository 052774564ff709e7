"""What the command needs to know about a task."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._contract import signal_kind
from ..exceptions import DataError
from ._messages import warn

Factory = Callable[[], Any]


@dataclass(frozen=True)
class Problem:
    """Models that share inputs and a target, and so can be ranked."""

    title: str
    unit: str
    scale: float  # from the target's unit to the one shown
    X: pd.DataFrame
    y: Any
    rows: np.ndarray  # the position in the prepared table of each row of X
    models: dict[str, Any]


@dataclass(frozen=True)
class Task(ABC):
    """Models by name, and the way from a user's table to their inputs and back."""

    name: ClassVar[str]
    recommended: ClassVar[str]
    quick: ClassVar[tuple[str, ...]]
    baselines: ClassVar[tuple[str, ...]] = ("mean",)  # stand beside every figure
    unsaved: ClassVar[tuple[str, ...]] = ()  # only there to be compared with
    unranked: ClassVar[tuple[str, ...]] = ()

    capacity: float | None = None
    horizons: tuple[float, ...] = ()
    seed: int = 0
    threshold: float = 0.8
    top_voltage: float | None = None
    full_voltage: float | None = None

    @abstractmethod
    def factories(self) -> dict[str, Factory]:
        """Return a maker of each model, which imports only what that model needs."""

    @abstractmethod
    def simulate(self) -> pd.DataFrame:
        """Return a labelled table."""

    @abstractmethod
    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        """Label a table if need be, and drop the rows that cannot be used."""

    @abstractmethod
    def problems(self, table: pd.DataFrame, models: dict[str, Any]) -> list[Problem]:
        """Pose a prepared table to some models."""

    @abstractmethod
    def predict(
        self, model: Any, table: pd.DataFrame, confidence: float
    ) -> pd.DataFrame:
        """Return the table to write for a user's table."""

    @abstractmethod
    def draw(self, problem: Problem, fold: Any, figure: Any) -> None:
        """Plot one fold's estimates against the reference."""

    def training_data(
        self, table: pd.DataFrame, models: dict[str, Any]
    ) -> tuple[pd.DataFrame, Any]:
        """Return the X and y to fit one model on."""
        (problem,) = self.problems(self.prepare(table), models)
        return problem.X, problem.y

    def make_models(self, names: list[str]) -> dict[str, Any]:
        """Build and seed the named models."""
        factories, models = self.factories(), {}
        for name in names:
            if name not in factories:
                raise DataError(
                    f"There is no model {name!r} for --task {self.name}. Choose from "
                    f"{', '.join(factories)}."
                )
            model = factories[name]()
            seeds = [key for key in model.get_params() if key.endswith("random_state")]
            models[name] = model.set_params(**dict.fromkeys(seeds, self.seed))
        return models


def steps_of(model: Any) -> list[Any]:
    """List the estimators inside a pipeline or a search, from the first to the last."""
    model = getattr(model, "best_estimator_", model)
    if not hasattr(model, "steps"):
        return [model]
    return [inner for _, step in model.steps for inner in steps_of(step)]


def input_names(model: Any) -> list[str] | None:
    """Return the columns that a fitted model reads, if it knows their names."""
    names = getattr(steps_of(model)[0], "feature_names_in_", None)
    keys = "run", "time", "cycle"
    return None if names is None else [name for name in names if name not in keys]


def signal_columns(table: pd.DataFrame) -> list[str]:
    """List the voltage, current and temperature columns of a log."""
    if "time" not in table.index.names:
        raise DataError(
            "This is a cycle table, with no time. Pass --task soh, or a log."
        )
    return [
        c for c in table if signal_kind(str(c)) in ("voltage", "current", "temperature")
    ]


def require(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return some columns, with NaN for infinity."""
    if missing := [name for name in names if name not in table]:
        # A log's start_temperature and the like come from one signal.
        missing[0] = re.sub("^start_(?=temperature|density)", "", missing[0])
        raise DataError(
            f"The column {missing[0]!r} is missing; found {list(table)[:12]}. Add it, "
            f"or name it with --columns {missing[0]}=LABEL."
        )
    return table[names].astype(float).replace([np.inf, -np.inf], np.nan)


def complete_rows(readings: pd.DataFrame, fate: str) -> np.ndarray:
    """Find the rows with every reading, and report on the others."""
    complete = readings.notna().all(axis=1).to_numpy()
    if complete.all():
        return complete
    run, time = readings.index[complete.argmin()]
    column = readings.iloc[complete.argmin()].isna().idxmax()
    message = (
        f"{np.sum(~complete):,} of {len(complete):,} rows lack a reading, first "
        f"{column!r} at {time:g} s in run {run!r}"
    )
    if complete.mean() < 0.5:
        raise DataError(
            f"{message}. Fill those cells in, or name another column with --columns."
        )
    warn(f"{message}; {fate}.")
    return complete


def on_all_rows(
    estimates: pd.DataFrame, usable: np.ndarray, table: pd.DataFrame
) -> pd.DataFrame:
    """Spread the estimates of a table's usable rows over it, with NaN in the rest."""
    if usable.all():
        return estimates.set_axis(table.index)
    numbered = estimates.set_axis(np.flatnonzero(usable))
    return numbered.reindex(range(len(table))).set_axis(table.index)


def with_bounds(
    name: str, model: Any, X: pd.DataFrame, confidence: float
) -> dict[str, Any]:
    """Return a model's estimate, and its bounds if it has any, as named columns."""
    columns = {name: model.predict(X)}
    if hasattr(model, "predict_interval"):
        bounds = model.predict_interval(X, confidence=confidence)
        columns |= {f"{name}_lower": bounds[..., 0], f"{name}_upper": bounds[..., 1]}
    return columns


def with_gauge(
    estimates: pd.DataFrame, model: Any, X: pd.DataFrame, questions: dict[str, Any]
) -> pd.DataFrame:
    """Add the answers of ``predict_gauge`` and ``predict_limits``, if wanted."""
    answers = [
        getattr(model, f"predict_{n}")(X, **asked) for n, asked in questions.items()
    ]
    return pd.concat([estimates, *answers], axis=1) if answers else estimates


def longest_run(problem: Problem, fold: Any) -> tuple[pd.DataFrame, Any, np.ndarray]:
    """Return the inputs, reference and estimate of a fold's longest test run."""
    runs = problem.X.index.get_level_values("run")[fold.test]
    chosen = runs == runs.value_counts().idxmax()
    rows = fold.test[chosen]
    return problem.X.iloc[rows], problem.y.iloc[rows], fold.prediction[chosen]
