"""MAPIE gives the five methods their intervals."""

import numpy as np
import pytest
from mapie.regression import CrossConformalRegressor

from skbattery.datasets import make_ageing, make_discharges, make_drive_cycles
from skbattery.model_selection import RunKFold
from tests.support import small

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the range")


def drives(seed):
    settings = {"profiles": ["urban"], "temperatures": [25], "sample_period": 60}
    return make_drive_cycles(9, random_state=seed, **settings)


def cells(seed):
    return make_ageing(24, life=30, random_state=seed)


def discharges(seed):
    rates = np.random.default_rng(seed).uniform(0.8, 1.2, 9).tolist()
    X, _ = make_discharges(9, c_rates=rates, sample_period=60, random_state=seed)
    ahead = small("VoltageForecaster").target(X)
    return X[~np.isnan(ahead)], ahead[~np.isnan(ahead)]


@pytest.mark.parametrize(
    ("name", "simulate"),
    [
        ("DNNRegressor", drives),
        ("PSOSVR", drives),
        ("RecursiveCNNRegressor", drives),
        ("RecurrentRegressor", drives),
        ("CNNBiLSTMAttentionRegressor", cells),
        ("VoltageForecaster", discharges),
    ],
)
def test_cross_conformal_intervals_cover_new_runs(name, simulate):
    model = CrossConformalRegressor(small(name), confidence_level=0.9, cv=RunKFold(3))
    X, y = simulate(1)
    lower, upper = model.fit_conformalize(*simulate(0)).predict_interval(X)[1][..., 0].T
    assert 0.8 < np.mean((lower <= y) & (y <= upper)) < 0.99
    assert np.mean(upper - lower) < 2 * y.std()
