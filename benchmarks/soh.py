"""State of health and remaining life."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from skbattery.datasets import make_ageing
from skbattery.ensemble import SOHRegressor
from skbattery.exceptions import DataWarning
from skbattery.forecasting import RemainingLifeRegressor
from skbattery.metrics import errors_by, share_within
from skbattery.model_selection import EarlyLifeSplit, RunKFold
from skbattery.neural import CNNBiLSTMAttentionRegressor, CNNRegressor, ELMRegressor
from skbattery.preprocessing import LagFeatures, make_horizons, summarize_cycles
from skbattery.svm import RVMRegressor

from ._common import data_file, show

# The real tables' gaps are known, and would be reported at every fit.
warnings.filterwarnings("ignore", category=DataWarning)

SEEDS = (0, 1, 2)
REDUCED_EPOCHS = 60
# Each of these, or the sum of two, is nearly the previous cycle's capacity.
WHOLE_CHARGE = ["charge", "cc_charge", "cv_charge", "charge_time", "cc_time", "cv_time"]
PUBLISHED_MAPE = {
    "MIT": 0.65,
    "XJTU 2C": 0.70,
    "XJTU 3C": 1.13,
    "XJTU R2.5": 0.86,
    "XJTU R3": 0.71,
    "XJTU RW": 1.05,
    "XJTU Sim_satellite": 0.63,
}
Maker = Callable[[int], Any]


@cache
def _nasa() -> tuple[pd.DataFrame, pd.Series]:
    cycles = summarize_cycles(pd.read_parquet(data_file("nasa_log.parquet")))
    labels = pd.read_csv(data_file("nasa_capacity.csv"), index_col=["run", "cycle"])
    return cycles.drop(columns="capacity"), labels["capacity"].reindex(cycles.index) / 2


def _score(make: Maker, X: pd.DataFrame, Y: Any, cv: Any, seeds: Iterable[int]) -> dict:
    """Pool the folds; test rows are predicted with their cell's earlier cycles."""
    scores = []
    for seed in seeds:
        truth, estimate = [], []
        for train, test in cv.split(X):
            model = make(seed).fit(X.iloc[train], Y.iloc[train])
            truth.append(Y.to_numpy()[test])
            estimate.append(model.predict(X).reshape(Y.shape)[test])
        y, guess = np.concatenate(truth), np.concatenate(estimate)
        scores.append([np.sqrt(np.mean((y - guess) ** 2)), share_within(y, guess)])
    rmse, within = 100 * np.array(scores).T
    return {
        "RMSE": rmse.mean(),
        "seed spread": np.ptp(rmse),
        "% within 3": within.mean(),
    }


def _trees(seed: int) -> Any:
    return make_pipeline(SimpleImputer(), ExtraTreesRegressor(random_state=seed))


def nasa() -> None:
    """Leave one cell out, with defaults."""
    X, y = _nasa()
    models: dict[str, Maker] = {
        "mean": lambda _: DummyRegressor(),
        "extra trees": _trees,
        "SOHRegressor": lambda seed: SOHRegressor(random_state=seed),
        "CNN-BiLSTM-attention": lambda seed: CNNBiLSTMAttentionRegressor(
            random_state=seed
        ),
    }
    cases = {
        "0 to 2": make_horizons(X, y, (0, 1, 2)),
        "1 to 3": make_horizons(X, y, (1, 2, 3)),
        "0 to 2, no whole charge": make_horizons(
            X.drop(columns=WHOLE_CHARGE), y, (0, 1, 2)
        ),
    }
    rows = {
        (case, name): _score(make, *data, RunKFold(4), [0])
        for case, data in cases.items()
        for name, make in models.items()
    }
    table = pd.DataFrame(rows).T.rename_axis(["horizons", "model"])
    show("NASA, one cell left out, SOH points", table.drop(columns="seed spread"))


def _batches() -> Iterable[tuple[str, list[Any]]]:
    table = pd.read_parquet(data_file("ageing_features.parquet")).set_index(
        ["run", "cycle"]
    )
    for batch, cells in table.groupby("batch", observed=True):
        parts = (cells[cells["split"] == split] for split in ("train", "test"))
        yield (
            batch,
            [(p.drop(columns=["soh", "batch", "split"]), p["soh"]) for p in parts],
        )


def batches() -> None:
    """One model for each batch of Wang et al., on their split."""
    rows = {}
    for batch, ((X, y), (X_test, y_test)) in _batches():
        model = SOHRegressor(random_state=0).fit(X, y)
        finite = (x.replace([np.inf, -np.inf], np.nan) for x in (X, X_test))
        estimates = {
            "mean": np.full(len(y_test), y.mean()),
            "extra trees": _trees(0).fit(next(finite), y).predict(next(finite)),
            "SOHRegressor": model.predict(X_test),
        }
        low, high = model.predict_interval(X_test).T
        rows[batch] = {
            "published": PUBLISHED_MAPE[batch],
            **{
                k: 100 * errors_by(y_test, v)["mape"].mean()
                for k, v in estimates.items()
            },
            "% in the 90 % interval": 100 * y_test.between(low, high).mean(),
        }
    show("MAPE, %, mean over test cells", pd.DataFrame(rows).T.rename_axis("batch"))


def _paper_data() -> dict[str, tuple[pd.DataFrame, pd.Series]]:
    X, y = _nasa()
    # The rivals take no NaN, so every model gets the same filled table.
    return {
        "NASA": (X.astype(float).groupby("run").ffill(), y),
        "simulated lead-acid": make_ageing(3, random_state=0),
    }


def _network(**settings: Any) -> Maker:
    return lambda seed: CNNBiLSTMAttentionRegressor(
        max_epochs=REDUCED_EPOCHS, random_state=seed, **settings
    )


def grid() -> None:
    """N cycles in and M out, under the paper's protocol."""
    for name, (X, y) in _paper_data().items():
        rows = {
            n: {
                f"M = {m}": _score(
                    _network(window=n),
                    *make_horizons(X, y, range(1, m + 1)),
                    EarlyLifeSplit(),
                    SEEDS,
                )["RMSE"]
                for m in (1, 3, 5)
            }
            for n in (1, 3, 5)
        }
        show(f"{name}: RMSE, SOH points", pd.DataFrame(rows).T.rename_axis("N"))


def rivals() -> None:
    """The ablations and the rivals at N = M = 3, under the paper's protocol."""

    def lagged(make: Maker) -> Maker:
        return lambda seed: make_pipeline(LagFeatures(), StandardScaler(), make(seed))

    models: dict[str, Maker] = {
        "mean": lambda _: DummyRegressor(),
        "LSTM": _network(attention=False, bidirectional=False, convolution=False),
        "CNN-LSTM": _network(attention=False, bidirectional=False),
        "CNN-BiLSTM": _network(attention=False),
        "CNN-BiLSTM-attention": _network(),
        "ELM": lagged(lambda seed: ELMRegressor(random_state=seed)),
        "SVM": lagged(
            lambda _: MultiOutputRegressor(SVR(C=0.3, epsilon=0.005, gamma=0.01))
        ),
        "RVM": lagged(lambda _: RVMRegressor()),
        "deep CNN": lambda seed: CNNRegressor(
            window=3, max_epochs=REDUCED_EPOCHS, random_state=seed
        ),
        "random forest": lagged(
            lambda seed: RandomForestRegressor(50, random_state=seed)
        ),
        "SOHRegressor": lambda seed: SOHRegressor(random_state=seed),
    }
    for name, data in _paper_data().items():
        X, Y = make_horizons(*data)
        rows = {
            key: _score(make, X, Y, EarlyLifeSplit(), SEEDS)
            for key, make in models.items()
        }
        show(f"{name}: SOH points", pd.DataFrame(rows).T.rename_axis("model"))


def life() -> None:
    """Cycles left on the MIT test cells."""
    (X, y), (X_test, y_test) = dict(_batches())["MIT"]
    model = RemainingLifeRegressor(random_state=0).fit(X, y)
    low, high = model.predict_interval(X_test).T
    table = y_test.to_frame().assign(
        left=model.target(X_test, y_test),
        model=model.predict(X_test),
        low=low,
        high=high,
    )
    mean_life, rows = np.mean(list(model.lives_.values())), []
    for _, cell in table.dropna().reset_index("cycle").groupby("run", observed=True):
        own_life = cell["cycle"].iloc[0] + cell["left"].iloc[0]
        for share in (25, 50, 75):
            past = cell[cell["cycle"] <= share / 100 * own_life]
            now, recent = past.iloc[-1], past.iloc[-len(past) // 2 :]
            slope, intercept = np.polyfit(recent["cycle"], recent["soh"], 1)
            line = (0.8 - intercept) / min(slope, -1e-9)
            rows.append(
                {
                    "% of life": share,
                    "RemainingLifeRegressor": abs(now["model"] - now["left"]),
                    "fleet's mean life": abs(
                        max(mean_life - now["cycle"], 0) - now["left"]
                    ),
                    "straight line": abs(
                        min(line, max(model.lives_.values())) - own_life
                    ),
                    "% in the 90 % interval": 100
                    * (now["low"] <= now["left"] <= now["high"]),
                }
            )
    title = f"MAE in cycles, {len(rows) // 3} cells; mean life {mean_life:.0f}"
    show(title, pd.DataFrame(rows).groupby("% of life").mean(), digits=0)


PARTS = {part.__name__: part for part in (nasa, batches, life, grid, rivals)}
