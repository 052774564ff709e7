"""State of charge: the defaults, and Premkumar's and Li's experiments."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from skbattery.datasets import make_drive_cycles
from skbattery.ensemble import HybridSOC
from skbattery.exceptions import DataWarning
from skbattery.metrics import errors_by
from skbattery.model_selection import RunKFold, compare
from skbattery.neural import (
    CNNRegressor,
    DNNRegressor,
    RecurrentRegressor,
    RecursiveCNNRegressor,
)
from skbattery.physics import CoulombCounter, KalmanSOC, OCVLookup
from skbattery.preprocessing import RollingFeatures
from skbattery.svm import PSOSVR

from ._common import load_split, show, timed

PAPER = {
    "rmse": {
        "Test_25C": 1.4865,
        "Test_10C": 1.8977,
        "Test_0C": 1.7363,
        "Test_-10C": 2.4229,
    },
    "mae": {
        "Test_25C": 1.0956,
        "Test_10C": 1.3211,
        "Test_0C": 1.2498,
        "Test_-10C": 1.6882,
    },
}


def _five(regressor: Any) -> Any:
    return make_pipeline(RollingFeatures(), regressor)


def _clipped(regressor: Any) -> Any:
    """No counter in a product would show less than empty or more than full."""
    return TransformedTargetRegressor(
        regressor,
        func=np.asarray,
        inverse_func=lambda y: y.clip(0, 1),
        check_inverse=False,
    )


def _errors(y: pd.Series, estimate: np.ndarray) -> dict[str, float]:
    error = 100 * (y - estimate).abs()
    return {"RMSE": np.sqrt((error**2).mean()), "MAE": error.mean(), "max": error.max()}


def _untuned_svr(X: pd.DataFrame, y: pd.Series, X_test: pd.DataFrame) -> np.ndarray:
    """Fit scikit-learn's default SVR to 2,500 z-scored rows."""
    rows = np.linspace(0, len(X) - 1, 2500).astype(int)
    svr = make_pipeline(StandardScaler(), SVR())
    svr.fit(X.iloc[rows], (y.iloc[rows] - y.mean()) / y.std())
    return svr.predict(X_test) * y.std() + y.mean()


def defaults() -> None:
    """Every estimator with its defaults, on the LG cell's split."""
    (X, y), (X_test, y_test) = load_split("lg_hg2")
    models = {
        "mean": DummyRegressor(),
        "CoulombCounter": _clipped(CoulombCounter()),
        "OCVLookup": OCVLookup(),
        "gradient boosting": _five(HistGradientBoostingRegressor(random_state=0)),
        "PSOSVR": _five(PSOSVR(random_state=0)),
        "DNNRegressor": _five(DNNRegressor(random_state=0)),
        "LSTM": RecurrentRegressor("lstm", random_state=0),
        "GRU": RecurrentRegressor("gru", random_state=0),
        "CNNRegressor": CNNRegressor(random_state=0),
        "RecursiveCNNRegressor": RecursiveCNNRegressor(random_state=0),
    }
    features = RollingFeatures().fit(X).transform
    rows = {
        "untuned SVR": _errors(y_test, _untuned_svr(features(X), y, features(X_test)))
    }
    for name, model in models.items():
        _, seconds = timed(model.fit, X, y)
        rows[name] = {
            **_errors(y_test, model.predict(X_test)),
            "RMSE, every tenth row": _errors(y_test[::10], model.predict(X_test[::10]))[
                "RMSE"
            ],
            "fit, s": seconds,
        }
    show("LG, % SOC", pd.DataFrame(rows).T.rename_axis("model"))
    print(
        "Reconstruction:",
        models["RecursiveCNNRegressor"].embedding_.reconstruction_errors_,
    )


def _cut(X: pd.DataFrame, seconds: float) -> pd.DataFrame:
    """Start a new run after each so many seconds."""
    keys = X.index.to_frame(index=False)
    since = keys["time"] - keys.groupby("run", observed=True)["time"].transform("min")
    keys["run"] = keys["run"].astype(str) + (since // seconds).map("/{}".format)
    return X.set_axis(pd.MultiIndex.from_frame(keys))


def drives() -> None:
    """The filters beside the published methods, on five cells' drive cycles."""
    for cell in "calce_lfp", "plett_e2", "calce_20r", "samsung_30t", "lg_hg2":
        (X, y), (X_test, y_test) = load_split(cell)
        # In the charges of this LG run, the label parts from the current.
        is_sound = X_test.index.get_level_values("run") != "Test_10C"
        X_test, y_test = X_test[is_sound], y_test[is_sound]
        models = {
            "HybridSOC": HybridSOC(random_state=0),
            "KalmanSOC": KalmanSOC(),
            "DNNRegressor": _five(DNNRegressor(random_state=0)),
            "PSOSVR": _five(PSOSVR(random_state=0)),
            "RecursiveCNNRegressor": RecursiveCNNRegressor(random_state=0),
            "CoulombCounter": _clipped(CoulombCounter()),
        }
        taught = make_pipeline(
            RollingFeatures((30, 120, 500)), DNNRegressor(random_state=0)
        )
        logs = {"as logged": X_test, "cold starts": _cut(X_test, 1800)}
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            fitted = {name: model.fit(X, y) for name, model in models.items()}
            both = pd.concat([X, _cut(X, 900)])
            fitted["DNN, taught cold starts"] = taught.fit(both, np.tile(y, 2))
            table = {
                case: {
                    name: _errors(y_test, model.predict(log))["RMSE"]
                    for name, model in fitted.items()
                }
                for case, log in logs.items()
            }
        show(f"{cell}, RMSE in % SOC", pd.DataFrame(table).rename_axis("model"))


def temperatures() -> None:
    """The DNN against the paper, at each temperature: the worst of three seeds."""
    (X, y), (X_test, y_test) = load_split("lg_hg2")
    estimates = (
        _five(DNNRegressor(random_state=s)).fit(X, y).predict(X_test) for s in range(3)
    )
    worst = (
        100
        * pd.concat(errors_by(y_test, each) for each in estimates).groupby("run").max()
    )
    mean = 100 * errors_by(y_test, np.full(len(y_test), y.mean()))
    table = {
        f"{metric.upper()}, {source}": values[metric]
        for metric in PAPER
        for source, values in {"paper": PAPER, "ours": worst, "mean": mean}.items()
    }
    show("LG, % SOC", pd.DataFrame(table).rename_axis("run"))


def depth() -> None:
    """Two to seven hidden layers of 40 units."""
    (X, y), (X_test, y_test) = load_split("lg_hg2")
    rows = {}
    for layers in range(2, 8):
        model = _five(DNNRegressor((40,) * layers, random_state=0)).fit(X, y)
        rows[layers] = _errors(y_test, model.predict(X_test))
    show("LG, % SOC", pd.DataFrame(rows).T.rename_axis("layers"))


def inertia() -> None:
    """The swarm's four inertia rules."""
    (X, y), (X_test, y_test) = load_split("lg_hg2")
    rows = {}
    for rule in ("linear", "quadratic", "concave", "exponential"):
        model = _five(PSOSVR(inertia=rule, random_state=0)).fit(X, y)
        rows[rule] = {
            "iterations": str(model[-1].n_iter_),
            "CV RMSE": -100 * model[-1].best_score_,
            **_errors(y_test, model.predict(X_test)),
        }
    show("LG, % SOC", pd.DataFrame(rows).T.rename_axis("inertia"))


def faults() -> None:
    """Li's fault table, on the paper's three inputs. Simulated."""
    paper = {
        None: 1.2,
        "over_voltage": 1.9,
        "under_voltage": 1.65,
        "over_temperature": 2.1,
        "high_resistance": 2.5,
    }
    healthy, rows = PSOSVR(random_state=0).fit(*make_drive_cycles(random_state=0)), {}
    for fault, published in paper.items():
        (X, y), (X_test, y_test) = (
            make_drive_cycles(fault=fault, random_state=s) for s in (0, 1)
        )
        estimates = {
            "mean": np.full(len(y_test), y.mean()),
            "untuned SVR": _untuned_svr(X, y, X_test),
            "PSOSVR": PSOSVR(random_state=0).fit(X, y).predict(X_test),
            "PSOSVR fitted without the fault": healthy.predict(X_test),
        }
        errors = {
            name: _errors(y_test, each)["MAE"] for name, each in estimates.items()
        }
        rows[fault or "none"] = {"paper": published, **errors}
    show("Simulated, MAE in % SOC", pd.DataFrame(rows).T.rename_axis("fault"))


def leakage() -> None:
    """How a shuffled split flatters a model, on every tenth row of the LG cell."""
    (X, y), (X_test, y_test) = load_split("lg_hg2")
    features = RollingFeatures().fit(X).transform
    X, y, X_test, y_test = (
        features(X)[::10],
        y[::10],
        features(X_test)[::10],
        y_test[::10],
    )
    models = {
        "mean": DummyRegressor(),
        "extra trees": ExtraTreesRegressor(30, random_state=0),
    }
    splits = {
        "shuffled KFold": KFold(shuffle=True, random_state=0),
        "RunKFold": RunKFold(),
    }
    table = {
        name: 100 * compare(models, X, y, cv=cv)["rmse"] for name, cv in splits.items()
    }
    table["test runs"] = {
        name: _errors(y_test, model.fit(X, y).predict(X_test))["RMSE"]
        for name, model in models.items()
    }
    show("LG, RMSE in % SOC", pd.DataFrame(table).rename_axis("model"))


PARTS = {
    part.__name__: part
    for part in (defaults, drives, temperatures, depth, inertia, faults, leakage)
}
