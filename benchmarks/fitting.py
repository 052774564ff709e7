"""The filters fitted on lab tests and on logs with no labels, and their smoother."""

import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from skbattery.cli import main
from skbattery.ensemble import HybridSOC
from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log
from skbattery.physics import CoulombCounter, KalmanSOC, OCVLookup
from skbattery.preprocessing import label_soc

from ._common import SIGNALS, data_file, load_split, show
from ._memory import seconds_and_mebibytes

SEEDS = (0, 1, 2)
CARS = {"car1": 116, "car2": 130, "car3": 118, "car4": 139}  # Ah, as each BMS implies
Split = tuple[pd.DataFrame, pd.Series]


def _rmse(estimate: np.ndarray, soc: pd.Series) -> float:
    return 100 * np.sqrt(np.mean((estimate - soc.to_numpy()) ** 2))


def _score(models: list[Any], test: Split) -> dict[str, float]:
    X, soc = test
    bounds = [model.predict_interval(X).T for model in models]
    return {
        "RMSE": max(_rmse(model.predict(X), soc) for model in models),
        "90 % covers": 100 * min(soc.between(*each).mean() for each in bounds),
        "width": 100 * max(np.mean(high - low) for low, high in bounds),
    }


def _baselines(log: pd.DataFrame, capacity: float, test: Split) -> dict[str, float]:
    """Fit the simple estimators on the rows that label_soc can label."""
    errors = {}
    with suppress(DataError):
        soc = label_soc(log, capacity).to_numpy()
        X, soc = log.loc[~np.isnan(soc), SIGNALS], soc[~np.isnan(soc)]
        for name, model in ("counting", CoulombCounter(capacity)), ("OCV", OCVLookup()):
            errors[name] = _rmse(model.fit(X, soc).predict(test[0]).clip(0, 1), test[1])
    return errors


def _by_command(paths: list[Path], *flags: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "model.joblib"
        with suppress(SystemExit):
            main(list(map(str, ["fit", *paths, "-o", output, *flags])))
        return joblib.load(output)


def lab() -> None:
    """Raw characterisation tests, through the command."""
    folder = data_file("originals/panasonic")
    drive = read_log(folder / "US06_25C.mat")
    cases = {
        "pulses and C/20": (
            [folder / "HPPC_25C.mat", folder / "C20_25C.mat"],
            2.9,
            (drive[SIGNALS], 1 + (drive["Ah"] - drive["Ah"].iloc[0]) / 2.9),
        ),
        "constant currents": (
            [data_file("originals/lg_constant_current")],
            3.0,
            load_split("lg_hg2")[1],
        ),
    }
    warnings.simplefilter("ignore", DataWarning)  # use is beyond such tests' range
    for name, (paths, capacity, test) in cases.items():
        flags = "--capacity", capacity
        hybrids = [_by_command(paths, *flags, "--seed", seed) for seed in SEEDS]
        kalman = _by_command(paths, *flags, "--model", "kalman")
        row = _score(hybrids, test) | {"KalmanSOC": _score([kalman], test)["RMSE"]}
        row |= _baselines(pd.concat(map(read_log, paths)), capacity, test)
        show("% SOC: HybridSOC's worst seed", pd.DataFrame([row], [name]))


def _field_case(train: Split, test: Split, capacity: float) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        model = KalmanSOC(capacity=capacity).fit(train[0])
    said = (" ".join(str(each.message).split()[:5]) for each in caught)
    shunt = CoulombCounter(capacity, full_voltage="auto").fit(*train)
    return _score([model], test) | {
        "label error": 100 * model.label_std_,
        "shunt, with y": _rmse(shunt.predict(test[0]), test[1]),
        "fit warns": "; ".join(said),
    }


def field() -> None:
    """Real batteries in service, fitted with a capacity and no labels."""
    warnings.simplefilter("ignore", DataWarning)  # of the range, in predict
    cases = [
        ("lfp_home", None, 300, "soc_counted"),
        *(("lead_solar", cell, 14, "soc") for cell in (None, "A", "B", "C")),
        *(("ev_packs", car, capacity, "soc") for car, capacity in CARS.items()),
    ]
    rows = {}
    for name, cell, capacity, label in cases:
        table = pd.read_parquet(data_file(f"{name}.parquet"))
        table = table[table["cell"] == cell] if cell else table
        signals = [signal for signal in SIGNALS if signal in table]
        table = table.set_index(["run", "time"]).dropna(subset=[*signals, label])
        halves = (table[table["split"] == split] for split in ("train", "test"))
        train, test = ((half[signals], half[label]) for half in halves)
        rows[f"{name} {cell or ''}"] = _field_case(train, test, capacity)
    show("% SOC, with no y: KalmanSOC", pd.DataFrame.from_dict(rows, "index"))


def _count_back(model: Any, X: pd.DataFrame) -> np.ndarray:
    """Go back from each run's last estimate by the charge that has passed."""
    counter = CoulombCounter(model.capacity_, initial_soc=1.0).fit(X)
    counted = pd.Series(counter.predict(X), X.index)
    apart = (model.predict(X) - counted).groupby("run").transform("last")
    return (counted + apart).to_numpy()


def smooth() -> None:
    """The smoother after cold starts, and what it costs."""
    train, (X, soc) = load_split("lg_hg2")
    run, time = (X.index.get_level_values(name) for name in ("run", "time"))
    since = time - pd.Series(time).groupby(run, observed=True).transform("min")
    pieces = run.astype(str) + pd.Index(since // 1800).astype(str)
    cut = X.set_axis(pd.MultiIndex.from_arrays([pieces, time], names=X.index.names))
    is_sound = run != "Test_10C"
    logs = {
        "clean": (X, soc),
        "restart": (cut, soc),
        "restart, sound runs": (cut[is_sound], soc[is_sound]),
    }
    families = {
        "HybridSOC": [HybridSOC(random_state=seed).fit(*train) for seed in SEEDS],
        "KalmanSOC": [KalmanSOC().fit(*train)],
    }
    ways = {
        "smooth": lambda model, X: model.smooth(X),
        "counting back": _count_back,
        "predict": lambda model, X: model.predict(X),
    }
    for family, models in families.items():
        errors = {
            way: {
                name: max(_rmse(method(model, log), truth) for model in models)
                for name, (log, truth) in logs.items()
            }
            for way, method in ways.items()
        }
        show(f"{family}, RMSE in % SOC", pd.DataFrame(errors))
        show(f"{family}, smooth / predict", _cost(models[0], X))


def _cost(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for copies in 1, 4, 16:
        log = pd.concat([X] * copies)
        log = log.set_axis(pd.Index(np.arange(len(log), dtype=float), name="time"))
        costs = [
            np.min([seconds_and_mebibytes(method, log) for _ in range(3)], axis=0)
            for method in (model.smooth, model.predict)
        ]
        rows[len(log)] = dict(zip(("time", "memory"), np.divide(*costs), strict=True))
        rows[len(log)]["smooth's bytes a row"] = costs[0][1] * 2**20 / len(log)
    return pd.DataFrame(rows).T.rename_axis("rows")


PARTS = {
    "lab": lab,
    "field": field,
    "smooth": smooth,
}
