"""A counter, a shunt monitor and boosted trees, set up from the training runs."""

import sys
import warnings
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numba import njit
from sklearn.ensemble import HistGradientBoostingRegressor

from skbattery.exceptions import DataWarning
from skbattery.physics import CoulombCounter
from skbattery.preprocessing import RollingFeatures

from ._battery import Battery, Case, signals
from ._cache import cached, code_of, digest
from ._faults import cold_starts

BASELINES = ["counter", "shunt", "trees"]
Predictor = Callable[[pd.DataFrame], np.ndarray]


def rmse(estimate: np.ndarray, soc: np.ndarray) -> float:
    """Return the error in points of SOC."""
    return float(100 * np.sqrt(np.mean((estimate - soc) ** 2)))


@njit
def shunt_monitor(
    steps: np.ndarray,
    voltage: np.ndarray,
    rate: np.ndarray,
    starts: np.ndarray,
    charged: float,
    tail: float,
    efficiency: float,
) -> np.ndarray:
    """Count within 0 to 1, and reset to full as a battery monitor does.

    Full is 3 minutes above the ``charged`` voltage with the C-rate under ``tail``.
    ``steps`` are seconds since the last row. ``starts`` is NaN but where a run begins.
    """
    soc, now, held = np.empty(len(steps)), 0.0, 0.0
    for k, step in enumerate(steps):
        if not np.isnan(starts[k]):
            now, held = starts[k], 0.0
        now += rate[k] * step / 3600 * (efficiency if rate[k] > 0 else 1.0)
        held = held + step if voltage[k] >= charged and rate[k] < tail else 0.0
        now = soc[k] = 1.0 if held >= 180 else min(max(now, 0.0), 1.0)
    return soc


def _readings(X: pd.DataFrame, counter: CoulombCounter) -> tuple[Any, ...]:
    """Return a monitor's inputs. It starts from the OCV, and counts nothing in gaps."""
    runs = X.reset_index().groupby("run", sort=False)
    steps = runs["time"].diff()
    starts = np.where(steps.isna(), counter.predict(X), np.nan)
    steps = steps.where(steps <= max(600, 10 * steps.median()), 0.0)
    current = X["current"].to_numpy()
    mean = current - counter.overlap_ * runs["current"].diff().fillna(0).to_numpy()
    return steps.to_numpy(), X["voltage"].to_numpy(), mean / counter.capacity_, starts


def _shunt(battery: Battery, counter: CoulombCounter) -> Predictor:
    X, y = battery.train
    # Cold starts count too: from known starts alone, never resetting can look best.
    cut = signals(cold_starts(X.reset_index(), battery))
    logs, soc = [_readings(each, counter) for each in (X, cut)], y.to_numpy()
    grid = product(
        X["voltage"].quantile(0.999) * np.array([0.92, 0.94, 0.96, 0.98, 0.99, 0.995]),
        (0.01, 0.02, 0.04, 0.08),
        (counter.efficiency_, 0.9, 0.95, 1.0),
    )
    best = min(
        grid, key=lambda s: sum(rmse(shunt_monitor(*log, *s), soc) for log in logs)
    )
    return lambda X: shunt_monitor(*_readings(X, counter), *best)


def _trees(battery: Battery) -> Predictor:
    X, y = battery.train
    features = RollingFeatures(windows=[battery.span / n for n in (30, 4, 1)]).fit(X)
    rows = slice(None, None, 1 + len(X) // 100_000)
    trees = HistGradientBoostingRegressor(random_state=0)
    trees.fit(features.transform(X).to_numpy()[rows], y.to_numpy()[rows])
    return lambda X: trees.predict(features.transform(X).to_numpy())


@lru_cache(maxsize=1)
def _fitted(battery: Battery) -> list[Predictor]:
    counter = CoulombCounter().fit(*battery.train)
    return [counter.predict, _shunt(battery, counter), _trees(battery)]


@lru_cache(maxsize=1)
def _recipe(battery: Battery) -> tuple:
    code = map(code_of, (sys.modules[__name__], CoulombCounter, RollingFeatures))
    return digest(*battery.train), battery.span, *code


def baseline_rmse(battery: Battery, case: Case) -> dict[str, float]:
    """Return the RMSE in points of the ``counter``, the ``shunt`` and the ``trees``."""

    def make() -> pd.DataFrame:
        # Any product would hold its last valid voltage, and show 0 to 100 %.
        X = case.X.assign(voltage=case.X["voltage"].where(lambda v: v > 0)).ffill()
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            estimates = [predict(X).clip(0, 1) for predict in _fitted(battery)]
        errors = [rmse(each[case.scored], case.soc[case.scored]) for each in estimates]
        return pd.DataFrame([errors], columns=BASELINES)

    truth = pd.DataFrame({"soc": case.soc, "scored": case.scored})
    recipe = *_recipe(battery), digest(case.X, truth)
    return cached("baselines", recipe, make).iloc[0].to_dict()
