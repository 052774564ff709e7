"""Packs for the benchmark and the tests: of real cells, or badly logged."""

import numpy as np
import pandas as pd


def join_cells(runs: list[pd.DataFrame]) -> pd.DataFrame:
    """Put runs under one current in series, for as long as the shortest lasts."""
    n_rows = min(map(len, runs))
    cells = {
        f"voltage_{k + 1}": run["voltage"].to_numpy()[:n_rows]
        for k, run in enumerate(runs)
    }
    means = {
        name: np.mean([run[name].to_numpy()[:n_rows] for run in runs], axis=0)
        for name in ("time", "current", "temperature")
    }
    return pd.DataFrame({"voltage": sum(cells.values()), **means, **cells})


def spoil(X: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """Log a simulated pack as a car might. Its last cell is not logged at all."""
    rng, X = np.random.default_rng(seed), X.copy()
    cells = list(X.filter(regex=r"^voltage_"))
    X[cells] = X[cells].round(3).mask(rng.random((len(X), len(cells))) < 0.05)
    row = X.groupby("run").cumcount()
    for name in cells[4:7]:  # a module that is read late
        X[name] = X[name].groupby("run").shift(2)
    for name in cells[9:12]:  # and one that is read seldom
        X[name] = X[name].where(row % 12 == 0).groupby("run").ffill()
    X[cells[0]] = 3.9
    X[cells[1]] = X[cells[1]].where(row < 100).groupby("run").ffill()
    X[cells[12]] = X[cells[12]].mask(row % 300 < 60, 0.0).mask(row % 97 == 0, 65.535)
    X["voltage"] = (X["voltage"] + 0.002 * X["current"]).round(1)
    return X.drop(columns=[cells[-1], *X.filter(regex=r"^temperature_").columns[4:]])
