"""Do time and memory grow linearly? Models are small, since only the growth counts."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from skbattery import (
    datasets,
    ensemble,
    forecasting,
    neural,
    physics,
    preprocessing,
    svm,
)
from skbattery.exceptions import DataWarning

from ._common import load_split, show
from ._memory import seconds_and_mebibytes

# Repeating a short run to fill a long one is no battery's behaviour.
warnings.filterwarnings("ignore", category=DataWarning)

SIZES = {
    "1M rows": (10**6, 100),
    "10M rows": (10**7, 100),
    "1M in 10,000 runs": (10**6, 10**4),
}


def _repeat(
    pattern: pd.DataFrame, n_rows: int, n_runs: int, step: float
) -> pd.DataFrame:
    clock, length = pattern.index.names[-1], n_rows // n_runs
    index = pd.MultiIndex.from_product(
        [range(n_runs), step * np.arange(length)], names=["run", clock]
    )
    rows = np.tile(np.arange(length) % len(pattern), n_runs)
    return pd.DataFrame(pattern.to_numpy()[rows], index, pattern.columns)


def _measure(
    jobs: dict[str, Callable[[pd.DataFrame], Any]],
    pattern: pd.DataFrame,
    step: float = 1,
) -> None:
    columns = {}
    for job in jobs.values():
        job(_repeat(pattern, 10**4, 2, step))  # compile
    for name, size in SIZES.items():
        table = _repeat(pattern, *size, step)
        measured = (seconds_and_mebibytes(job, table) for job in jobs.values())
        columns[name] = [
            f"{seconds:.2f} s, {memory:.0f} MiB" for seconds, memory in measured
        ]
    show(
        "Time and added peak memory",
        pd.DataFrame(columns, pd.Index(list(jobs), name="job")),
    )


def _fitted(models: list[Any], X: pd.DataFrame, y: pd.Series) -> dict[str, Any]:
    return {
        type(model).__name__: getattr(model.fit(X, y), "predict", None)
        or model.transform
        for model in models
    }


def logs() -> None:
    """Features, and the estimators of SOC."""
    X, y = datasets.make_drive_cycles(6, random_state=0)
    models = [
        preprocessing.RollingFeatures(),
        preprocessing.LagFeatures(),
        physics.CoulombCounter(),
        physics.OCVLookup(),
        physics.EquivalentCircuit(),
        physics.KalmanSOC(),
        ensemble.HybridSOC(Ridge()),
        svm.PSOSVR(max_samples=200, max_iter=2),
        svm.RVMRegressor(max_samples=200),
        neural.ELMRegressor(20),
        neural.DNNRegressor(max_epochs=1),
        neural.RecurrentRegressor(max_epochs=1),
        neural.CNNRegressor(max_epochs=1),
        neural.RecursiveCNNRegressor(max_epochs=1),
    ]
    _measure(_fitted(models, X, y), X)


def discharges() -> None:
    """The two discharge estimators."""
    X, y = datasets.make_discharges(3, c_rates=[1, 0.5, 1.5], random_state=0)
    models = [
        forecasting.DischargeCurveRegressor(),
        forecasting.VoltageForecaster(Ridge()),
    ]
    _measure(_fitted(models, X, y), X.loc["00_1C"], step=5)


def cycles() -> None:
    """Cycle tables: making them from a log, and the estimators that read them."""
    current = np.repeat([0.0, 1.0, 0.0, -2.0], [5, 60, 5, 30])
    cycle = pd.DataFrame(
        {"voltage": 3.4 + current.cumsum() / 75 + 0.05 * current, "current": current}
    )
    _measure(
        {"summarize_cycles": preprocessing.summarize_cycles},
        cycle.rename_axis("time"),
        step=60,
    )
    X, y = datasets.make_ageing(3, life=50, random_state=0)
    models = [
        ensemble.SOHRegressor(n_estimators=2),
        forecasting.RemainingLifeRegressor(n_estimators=2),
        neural.CNNBiLSTMAttentionRegressor(n_filters=8, hidden_size=4, max_epochs=1),
    ]
    _measure(_fitted(models, X, y), X)


def windows() -> None:
    """Memory to fit for an epoch and predict the LG table, at 280 steps of 1 s."""
    (X, y), (X_test, _) = load_split("lg_hg2")
    rows = {}
    for kind in (
        neural.RecurrentRegressor,
        neural.CNNRegressor,
        neural.RecursiveCNNRegressor,
    ):
        model = kind(window=280, step=1, max_epochs=1)
        rows[kind.__name__] = seconds_and_mebibytes(
            lambda m: m.fit(X, y).predict(X_test), model
        )
    show("LG", pd.DataFrame(rows, ["s", "added MiB"]).T.rename_axis("model"), digits=0)


PARTS = {part.__name__: part for part in (logs, discharges, cycles, windows)}
