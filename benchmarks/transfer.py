"""From one cell's network to another cell, on a single run of it."""

import warnings
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skbattery.exceptions import DataWarning
from skbattery.neural import DNNRegressor, FineTuner
from skbattery.physics import KalmanSOC
from skbattery.preprocessing import RollingFeatures

from ._common import load_split, show

CASES = [
    ("lg_hg2", "samsung_30t", "Mixed1_25C"),
    ("lg_hg2", "calce_20r", "BJDST_80_25C"),
    ("samsung_30t", "lg_hg2", "Mixed1_25C"),
    ("calce_20r", "lg_hg2", "Mixed1_25C"),
]
SEEDS = range(3)


@cache
def _pretrained(cell: str, seed: int) -> Any:
    network = DNNRegressor(random_state=seed)
    return make_pipeline(RollingFeatures(), network).fit(*load_split(cell)[0])


def _errors(old: str, new: str, run: str, seed: int) -> dict[str, float]:
    train, (X, y) = load_split(new)
    one = [part.loc[[run]] for part in train]
    network = _pretrained(old, seed)
    warm = deepcopy(network).set_params(dnnregressor__warm_start=True)
    models = {
        "untuned": network,
        "from scratch": clone(network).fit(*one),
        "warm_start": warm.fit(*one),
        "FineTuner": FineTuner(network, random_state=seed).fit(*one),
        "KalmanSOC": KalmanSOC().fit(*one),
    }
    return {
        name: 100 * np.sqrt(np.mean((model.predict(X) - y) ** 2))
        for name, model in models.items()
    }


def one_run() -> None:
    """The DNN with every default, scored on all of the new cell's test runs."""
    table = {}
    for old, new, run in CASES:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            errors = pd.DataFrame([_errors(old, new, run, seed) for seed in SEEDS])
        table[f"{old} to {new}, {run}"] = errors.apply(
            lambda column: f"{column.mean():.1f} ± {column.std():.1f}"
        )
    show("RMSE, % SOC", pd.DataFrame(table).T.rename_axis("cells and run"))


PARTS = {"one_run": one_run}
