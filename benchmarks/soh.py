"""State of health."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, VotingRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.model_selection import GroupKFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVR

from skbattery._contract import as_log
from skbattery._cycles import Line, clean, fit_cleaning
from skbattery.datasets import make_ageing
from skbattery.ensemble import SOHRegressor
from skbattery.exceptions import DataWarning
from skbattery.metrics import errors_by, share_within
from skbattery.model_selection import EarlyLifeSplit, RunKFold, compare
from skbattery.neural import CNNBiLSTMAttentionRegressor, CNNRegressor, ELMRegressor
from skbattery.physics import KalmanSOC
from skbattery.preprocessing import (
    LagFeatures,
    differential_voltage,
    incremental_capacity,
    make_horizons,
    summarize_cycles,
)
from skbattery.svm import RVMRegressor

from ._common import SIGNALS, data_file, show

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
FILTER = "KalmanSOC's capacity"
YOUNG_CYCLES = 15
HIDING_OFFSET = 10_000  # added to the cycle numbers, so that they say nothing
Maker = Callable[[int], Any]


class _Cleaned(TransformerMixin, BaseEstimator):
    """Give a rival the cleaned columns and the cycle number that the network takes."""

    def fit(self, X: pd.DataFrame, y: Any = None) -> "_Cleaned":
        self.cleaning_ = fit_cleaning(as_log(X))
        return self

    def transform(self, X: pd.DataFrame) -> pd.DataFrame:
        log = as_log(X)
        cleaned = pd.DataFrame(
            log.restore(clean(log, self.cleaning_)), X.index, X.columns
        )
        return cleaned.assign(age=X.index.get_level_values("cycle"))


@cache
def _nasa_log() -> pd.DataFrame:
    return pd.read_parquet(data_file("nasa_log.parquet")).dropna()


@cache
def _nasa() -> tuple[pd.DataFrame, pd.Series]:
    cycles = summarize_cycles(_nasa_log())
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
    return make_pipeline(_Cleaned(), ExtraTreesRegressor(random_state=seed))


def _lines() -> dict[str, Maker]:
    return {
        "line through the cycle number": lambda _: Line("cycle"),
        "line through `charge`": lambda _: Line("charge"),
    }


def _plain_line(_: int) -> Any:
    """Fill the gaps and the flagged cycles from the cycle before, and no more."""

    def charge(X: pd.DataFrame) -> pd.DataFrame:
        known = X[["charge"]].mask(X["partial_charge"], axis=0)
        return known.groupby("run").ffill().groupby("run").bfill()

    return make_pipeline(FunctionTransformer(charge), LinearRegression())


@cache
def _filter(cell: str) -> KalmanSOC:
    """Fit on the other cells' youth, with no labels."""
    log = _nasa_log()
    young = log[(log["run"] != cell) & (log["cycle"] <= YOUNG_CYCLES)]
    return KalmanSOC().fit(young[["run", "time", *SIGNALS]])


def _tracked(log: pd.DataFrame) -> pd.Series:
    """Return the filter's capacity over the rated one, as each cycle's charge ends."""
    parts = []
    for cell, rows in log.groupby("run"):
        states = _filter(cell).predict_states(rows[["run", "time", *SIGNALS]])
        charging = rows.assign(soh=states["capacity"] / 2).query("step == 'charge'")
        parts.append(charging.groupby(["run", "cycle"])["soh"].last())
    return pd.concat(parts)


def nasa() -> None:
    """Leave one cell out, with defaults."""
    X, y = _nasa()
    models: dict[str, Maker] = {
        "mean": lambda _: DummyRegressor(),
        **_lines(),
        "line through `charge`, not cleaned": _plain_line,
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
    table, tracked = {}, _tracked(_nasa_log())
    for case, (X, Y) in cases.items():
        table[case] = {
            name: _score(make, X, Y, RunKFold(4), [0])["RMSE"]
            for name, make in models.items()
            if "charge" in X or "charge" not in name
        }
        errors = Y.sub(tracked.reindex(Y.index).ffill(), axis=0).to_numpy()
        table[case][FILTER] = 100 * np.sqrt(np.mean(errors**2))
    show("NASA, one cell left out, RMSE", pd.DataFrame(table).rename_axis("model"))


def _stretches(width: float, seed: int) -> pd.DataFrame:
    """Keep one stretch of each charge's constant current, and no discharge."""
    log = _nasa_log()
    cycle = log.groupby(["run", "cycle"]).ngroup().to_numpy()
    low = np.random.default_rng(seed).uniform(3.75, 3.98, cycle.max() + 1)[cycle]
    return log[(log["current"] > 1.4) & log["voltage"].between(low, low + width)]


def _service_cases() -> Iterable[tuple[str, pd.DataFrame, int]]:
    """Yield a name, a log, and what its cycles' true numbers exceed those shown by."""
    for width in (0.2, 0.1, 0.05):
        for seed in SEEDS:
            yield f"{width} V", _stretches(width, seed), 0
    for seed in SEEDS:
        yield "0.2 V, numbers hidden", _stretches(0.2, seed), -HIDING_OFFSET
        yield "0.2 V, used", _stretches(0.2, seed).query("cycle > 100"), 100
    yield "whole, used", _nasa_log().query("cycle > 100"), 100


def service() -> None:
    """Fit on whole cycles; predict from partial charges, and for used cells."""
    X, y = _nasa()
    makers = {**_lines(), "SOHRegressor": lambda seed: SOHRegressor(random_state=seed)}
    models = {
        (name, cell): make(0).fit(X.drop(cell, level="run"), y.drop(cell, level="run"))
        for name, make in makers.items()
        for cell in X.index.unique("run")
    }
    results = []
    for case, log, offset in _service_cases():
        table = summarize_cycles(log)[X.columns]
        shown = table.rename(lambda number, by=offset: number - by, level="cycle")
        result = pd.DataFrame({"case": case, "truth": y}, table.index)
        result[FILTER] = _tracked(log).reindex(table.index).ffill()
        for (name, cell), model in models.items():
            rows = table.index.get_level_values("run") == cell
            result.loc[rows, name] = model.predict(shown[rows])
            if name == "SOHRegressor":
                result.loc[rows, ["low", "high"]] = model.predict_interval(shown[rows])
        results.append(result)
    rows = {}
    for case, result in pd.concat(results).groupby("case", sort=False):
        errors = 100 * result[[*makers, FILTER]].sub(result["truth"], axis=0)
        rows[case] = {
            **(errors**2).mean() ** 0.5,
            "its bias": errors["SOHRegressor"].mean(),
            "% in its 90 % interval": 100
            * result["truth"].between(result["low"], result["high"]).mean(),
            "its width": 100 * (result["high"] - result["low"]).mean(),
        }
    show("NASA in service, RMSE", pd.DataFrame(rows).rename_axis("model"))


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
        charges = [x.eval("cc_q + cv_q").to_frame("charge") for x in (X, X_test)]
        estimates = {
            "mean": np.full(len(y_test), y.mean()),
            **{
                name: make(0).fit(charges[0], y).predict(charges[1])
                for name, make in _lines().items()
            },
            "extra trees": _trees(0).fit(X, y).predict(X_test),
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
    X, y = make_ageing(3, random_state=0)
    # At a constant current, the time stands for the charge.
    lead_acid = X.rename(columns={"charge_time": "charge"}), y
    return {"NASA": _nasa(), "simulated lead-acid": lead_acid}


def _network(**settings: Any) -> Maker:
    return lambda seed: CNNBiLSTMAttentionRegressor(
        max_epochs=REDUCED_EPOCHS, random_state=seed, **settings
    )


def grid() -> None:
    """N cycles in and M out, under the paper's protocol."""
    models = _lines() | {f"N = {n}": _network(window=n) for n in (1, 3, 5)}
    for name, (X, y) in _paper_data().items():
        cases = {f"M = {m}": make_horizons(X, y, range(1, m + 1)) for m in (1, 3, 5)}
        table = {
            case: {
                key: _score(make, *data, EarlyLifeSplit(), SEEDS)["RMSE"]
                for key, make in models.items()
            }
            for case, data in cases.items()
        }
        show(f"{name}: RMSE, SOH points", pd.DataFrame(table).rename_axis("model"))


def rivals() -> None:
    """The ablations and the rivals at N = M = 3, under the paper's protocol."""

    def lagged(make: Maker) -> Maker:
        return lambda seed: make_pipeline(
            _Cleaned(), LagFeatures(), StandardScaler(), make(seed)
        )

    models: dict[str, Maker] = {
        "mean": lambda _: DummyRegressor(),
        **_lines(),
        "LSTM": _network(attention=False, bidirectional=False, convolution=False),
        "CNN-LSTM": _network(attention=False, bidirectional=False),
        "CNN-BiLSTM": _network(attention=False),
        "CNN-BiLSTM-attention": _network(),
        "ELM": lagged(lambda seed: ELMRegressor(random_state=seed)),
        "SVM": lagged(
            lambda _: MultiOutputRegressor(SVR(C=0.3, epsilon=0.005, gamma=0.01))
        ),
        "RVM": lagged(lambda _: RVMRegressor()),
        "deep CNN": lambda seed: make_pipeline(
            _Cleaned(),
            CNNRegressor(window=3, max_epochs=REDUCED_EPOCHS, random_state=seed),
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


def protocols() -> None:
    """Leave each XJTU protocol out, and predict all its cells from the others'."""
    cells = {
        batch: [pd.concat(parts) for parts in zip(*splits, strict=True)]
        for batch, splits in _batches()
        if batch != "MIT"
    }
    rows = {}
    for batch, (X, y) in cells.items():
        others = [each for name, each in cells.items() if name != batch]
        train = [pd.concat(parts) for parts in zip(*others, strict=True)]
        model = SOHRegressor(random_state=0).fit(*train)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            low, high = model.predict_interval(X).T
        estimates = {"extra trees": _trees(0).fit(*train), "SOHRegressor": model}
        rows[batch] = {
            **{
                n: 100 * ((m.predict(X) - y) ** 2).mean() ** 0.5
                for n, m in estimates.items()
            },
            "% in the 90 % interval": round(100 * y.between(low, high).mean()),
            "warned": any("unlike" in str(each.message) for each in caught),
        }
    show("RMSE, with a protocol left out", pd.DataFrame(rows).T.rename_axis("batch"))


def few_cells() -> None:
    """Leave one NASA cell out, with only a stretch of each one's life."""
    X, y = _nasa()
    cycle, rows = X.index.get_level_values("cycle"), {}
    makers = {"line through `charge`": _lines()["line through `charge`"]}
    makers["SOHRegressor"] = lambda seed: SOHRegressor(random_state=seed)
    for first, last in (1, 40), (41, 80), (81, 130):
        kept = (cycle >= first) & (cycle <= last)
        rows[f"{first} to {last}"] = {
            name: _score(make, X[kept], y[kept], RunKFold(4), [0])["RMSE"]
            for name, make in makers.items()
        }
    show("RMSE", pd.DataFrame(rows).rename_axis("cycles"))


def slopes() -> None:
    """What a coarse voltage does to dQ/dV and dV/dQ."""
    log = pd.read_parquet(data_file("curves/p45b_checkups.parquet"))
    table: dict[str, dict[str, float]] = {}
    for slope in incremental_capacity, differential_voltage:
        exact = slope(log)
        for step in 0.001, 0.005, 0.01, 0.02:
            coarse = log.assign(voltage=step * (log["voltage"] / step).round())
            change = np.abs(slope(coarse, grid=exact.columns) / exact - 1)
            median, high = 100 * np.nanquantile(change, [0.5, 0.95])
            table[f"{1000 * step:g} mV"] = table.get(f"{1000 * step:g} mV", {}) | {
                f"{slope.__name__}, median": median,
                f"{slope.__name__}, 95th percentile": high,
            }
    show("Change, %", pd.DataFrame(table).rename_axis("curve"), digits=1)


def _polar(spectra: pd.DataFrame) -> np.ndarray:
    z = spectra.filter(regex="^re_") + 1j * spectra.filter(regex="^im_").to_numpy()
    return np.column_stack([np.log(np.abs(z)), np.angle(z), spectra["temperature"]])


def _impedance_models() -> dict[str, Any]:
    def smooth(regressor: Any) -> Any:
        scaled = make_pipeline(StandardScaler(), regressor)
        return TransformedTargetRegressor(scaled, transformer=StandardScaler())

    trees = ExtraTreesRegressor(max_features=0.3)
    kernel = smooth(KernelRidge(kernel="rbf", gamma=0.003, alpha=0.001))
    polar = {
        "ridge": smooth(RidgeCV(np.logspace(-3, 2, 6))),
        "extra trees": trees,
        "kernel ridge": kernel,
        "the mean of both": VotingRegressor([("trees", trees), ("kernel", kernel)]),
    }
    return {
        "mean": DummyRegressor(),
        "extra trees": trees,
        "SOHRegressor": SOHRegressor(),
        **{
            f"polar, {name}": make_pipeline(FunctionTransformer(_polar), model)
            for name, model in polar.items()
        },
    }


def impedance() -> None:
    """SOH from one spectrum and its temperature, on the split of Gasper et al."""
    table = pd.read_parquet(data_file("curves/eis_denso.parquet"))
    # Each spectrum is a run, since the order of a cell's rows would tell its age.
    X = table.filter(regex="^(re_|im_|temperature)").assign(run=table.index, cycle=1)
    X, y = X.set_index(["run", "cycle"]), table["soh"].to_numpy()
    train, test = (np.flatnonzero(table["split"] == name) for name in ("train", "test"))
    folds = GroupKFold(7).split(train, groups=table["run"].iloc[train])
    splits = {
        "training cells, held out": [(train[a], train[b]) for a, b in folds],
        "test cells": [(train, test)],
    }
    results = {
        name: compare(_impedance_models(), X, y, cv=cv, seeds=n_seeds)
        for (name, cv), n_seeds in zip(splits.items(), (1, 3), strict=True)
    }
    errors = pd.DataFrame({name: 100 * each["mae"] for name, each in results.items()})
    tested = 100 * results["test cells"]
    show("MAE, SOH points", errors.join(tested[["mae_std", "coverage"]]))


PARTS = {
    part.__name__: part
    for part in (
        nasa,
        service,
        batches,
        protocols,
        few_cells,
        grid,
        rivals,
        slopes,
        impedance,
    )
}
