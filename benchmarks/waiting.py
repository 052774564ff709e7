"""How long a user waits for a good model, on real data, on one thread, in one run."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from skbattery.neural import DNNRegressor
from skbattery.preprocessing import RollingFeatures

from ._common import load_split, show, timed

threadpool_limits(1)


def _mlp(seed: int, scales_target: bool) -> Any:
    network = MLPRegressor(hidden_layer_sizes=(40, 40, 40), random_state=seed)
    model = make_pipeline(StandardScaler(), network)
    scaler = StandardScaler() if scales_target else None
    return TransformedTargetRegressor(model, transformer=scaler)


def _race(models: dict[str, list[Any]], features: Any) -> None:
    (X, y), (X_test, y_test) = load_split("lg_hg2")
    X, X_test = features(X), features(X_test)
    DNNRegressor(max_epochs=1).fit(X[:1000], y[:1000])  # torch imports late
    rows = {}
    for name, seeds in models.items():
        seconds = [timed(model.fit, X, y)[1] for model in seeds]
        errors = [np.sqrt(np.mean((m.predict(X_test) - y_test) ** 2)) for m in seeds]
        rows[name] = {"fit, s": np.mean(seconds), "RMSE": 100 * np.mean(errors)}
    table = pd.DataFrame(rows).T.rename_axis("model")
    show("LG, % SOC", table.assign(ratio=table["fit, s"] / table["fit, s"].iloc[0]))


def dnn() -> None:
    """Against scikit-learn's network of the same size, over three seeds."""
    models = {
        "DNNRegressor": [DNNRegressor(random_state=s) for s in range(3)],
        "MLPRegressor, inputs scaled": [_mlp(s, False) for s in range(3)],
        "MLPRegressor, target too": [_mlp(s, True) for s in range(3)],
    }
    _race(models, RollingFeatures().fit_transform)


def rolling() -> None:
    """Against pandas' groupby().rolling() on time, on the LG test runs ten times."""
    runs = list(load_split("lg_hg2")[1][0].groupby("run", observed=True))
    copies = {f"{k} {name}": run for k in range(10) for name, run in runs}
    indexed = pd.concat(copies, names=["run"]).droplevel(1)
    columns = indexed.reset_index().astype({"run": str})
    on_time = columns.set_index(pd.to_timedelta(columns["time"], unit="s"))

    def peer(table: pd.DataFrame) -> pd.DataFrame:
        by_run = table.groupby("run", observed=True)[["voltage", "current"]]
        return by_run.rolling("500s").mean()

    ours = RollingFeatures().fit(indexed).transform
    jobs = {
        "pandas": (peer, on_time),
        "run and time in the index": (ours, indexed),
        "run and time as columns": (ours, columns),
        "the same, with fit_transform": (RollingFeatures().fit_transform, columns),
    }
    seconds = {k: min(timed(*job)[1] for _ in range(10)) for k, job in jobs.items()}
    table = pd.DataFrame({"s": seconds}).rename_axis("input")
    show(
        f"{len(indexed):,} rows", table.assign(ratio=seconds["pandas"] / table["s"]), 3
    )


PARTS = {part.__name__: part for part in (dnn, rolling)}
