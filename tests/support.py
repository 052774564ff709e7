"""Find every public estimator, shrink it, and give it data of its own kind."""

import importlib
import inspect
import os
import pkgutil
from functools import cache

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import Ridge

import skbattery
from skbattery.datasets import (
    make_ageing,
    make_discharges,
    make_drive_cycles,
    make_pack,
)
from skbattery.neural import RecursiveEmbedding
from skbattery.physics import EquivalentCircuit, KalmanSOC

_NET = {"max_epochs": 4, "batch_size": 16, "learning_rate": 0.03}
_CIRCUIT = EquivalentCircuit(time_constants=(30, 300))
SMALL = {
    "CNNBiLSTMAttentionRegressor": {
        **_NET,
        "n_filters": 16,
        "hidden_size": 8,
        "weight_decay": 0.0,
        "pool_size": 1,
        "window": 1,
    },
    "CNNRegressor": {**_NET, "n_filters": 4, "window": 2},
    "CycleLifeRegressor": {"n_estimators": 2},
    "DNNRegressor": {**_NET, "hidden_layer_sizes": (8,)},
    "ELMRegressor": {"hidden_size": 40},
    "EquivalentCircuit": {"time_constants": (30, 300)},
    "FineTuner": {"max_epochs": 2, "learning_rate": 0.01},
    "HybridSOC": {"regressor": Ridge(), "circuit": _CIRCUIT},
    "KalmanSOC": {"circuit": _CIRCUIT},
    "PackSOC": {"estimator": KalmanSOC(_CIRCUIT)},
    "PSOSVR": {
        "n_particles": 3,
        "max_iter": 2,
        "max_samples": 200,
        "C": (1, 10),
        "gamma": (0.01, 0.1),
    },
    "PSOSearchCV": {"n_particles": 2, "max_iter": 2, "cv": 2},
    "RVMRegressor": {"max_samples": 200, "max_iter": 20},
    "RecurrentRegressor": {**_NET, "hidden_layer_sizes": (4,), "window": 2},
    "RecursiveCNNRegressor": {
        **_NET,
        "n_filters": 2,
        "window": 2,
        "learning_rate": 0.01,
        "embedding": RecursiveEmbedding(8, max_epochs=1, batch_size=128),
    },
    "RecursiveEmbedding": {"max_epochs": 1, "n_components": 3, "window": 2},
    "RemainingLifeRegressor": {"n_estimators": 1},
    "SOHRegressor": {"n_estimators": 1},
    "SequenceRegressor": {**_NET, "window": 2},
    "VoltageForecaster": {"estimator": Ridge()},
}
ON_CYCLES = {
    "CNNBiLSTMAttentionRegressor",
    "CycleLifeRegressor",
    "RemainingLifeRegressor",
    "SOHRegressor",
}
ON_DISCHARGES = {"DischargeCurveRegressor", "VoltageForecaster"}


def public_objects():
    """Map each public path to its object."""
    packages = {
        name: importlib.import_module(f"skbattery.{name}") for name in skbattery.__all__
    }
    return {
        f"skbattery.{name}.{member}": getattr(package, member)
        for name, package in packages.items()
        for member in package.__all__
    }


ESTIMATORS = {
    kind.__name__: kind
    for kind in public_objects().values()
    if inspect.isclass(kind)
    and issubclass(kind, BaseEstimator)
    and hasattr(kind, "fit")
}
# A user's own, as "module:Class". See doc/extending.md.
for _path in os.environ.get("SKBATTERY_ESTIMATORS", "").split():
    ESTIMATORS[_path.partition(":")[2]] = pkgutil.resolve_name(_path)


def tiny(name):
    """Return a seeded estimator that fits in a moment, on bare arrays."""
    estimator = ESTIMATORS[name](**clone(SMALL.get(name, {}), safe=False))
    if name == "FineTuner":
        estimator.set_params(estimator=fitted("DNNRegressor"))
    if "random_state" in estimator.get_params():
        estimator.set_params(random_state=0)
    return estimator


def small(name):
    """Return the same, with a window of several rows of ``data(name)``."""
    estimator = tiny(name)
    if "window" in estimator.get_params():
        estimator.set_params(window=3 if name in ON_CYCLES else 200)
    return estimator


@cache
def _data(kind):
    if kind == "cycles":
        return make_ageing(5, life=60, random_state=0)
    if kind == "discharges":
        rates = [1, 1.5, 0.8, 1.2, 1]
        return make_discharges(5, c_rates=rates, sample_period=30, random_state=0)
    if kind == "pack":
        X, y = make_pack(6, n_cells=4, sample_period=20, random_state=0)
        return X.filter(regex="^(?!temperature_)"), y
    return make_drive_cycles(6, sample_period=20, temperatures=(25, 15), random_state=0)


def data(name):
    kinds = {"cycles": ON_CYCLES, "discharges": ON_DISCHARGES, "pack": {"PackSOC"}}
    kind = next((kind for kind, names in kinds.items() if name in names), "")
    return tuple(part.copy() for part in _data(kind))


@cache
def fitted(name):
    return small(name).fit(*data(name))


def answer(estimator, X):
    method = estimator.predict if hasattr(estimator, "predict") else estimator.transform
    return np.asarray(method(X))


def make_log(time, run=None, **columns):
    keys = {"time": time} if run is None else {"run": run, "time": time}
    return pd.DataFrame({**keys, **columns})


def rmse(estimate, truth):
    return np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2))
