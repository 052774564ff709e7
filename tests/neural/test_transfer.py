import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from skorch.callbacks import Checkpoint, LoadInitState, LRScheduler

from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.model_selection import RunKFold, compare
from skbattery.neural import DNNRegressor, FineTuner
from skbattery.preprocessing import RollingFeatures
from tests.neural.test_callbacks import Watcher
from tests.support import data, fitted, rmse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@cache
def drives(n_runs, temperatures, seed=1, **cell):
    settings = {"sample_period": 30, "profiles": ["urban"], "random_state": seed}
    return make_drive_cycles(n_runs, temperatures=temperatures, **settings, **cell)


def dnn(**params):
    return DNNRegressor((16, 16), **{"max_epochs": 20, "random_state": 0} | params)


@cache
def pretrained(scaled=False):
    first = StandardScaler() if scaled else RollingFeatures()
    return make_pipeline(first, dnn()).fit(*drives(9, (0, 25, 40), seed=0))


def tuner(model=None, **params):
    params = {"max_epochs": 5, "random_state": 0} | params
    return FineTuner(pretrained() if model is None else model, **params)


def test_one_run_of_a_larger_cell_serves_at_the_old_cells_temperatures():
    run, (X, y) = drives(1, (25,), capacity=50), drives(3, (0, 40), 2, capacity=50)
    before = copy.deepcopy(pretrained()[-1].weights_)
    model = tuner().fit(*run)
    with pytest.warns(DataWarning, match="temperature is outside"):
        from_scratch = clone(pretrained()).fit(*run).predict(X)
    at_home = rmse(pretrained().predict(X * [1, 3 / 50, 1]), y)
    assert rmse(model.predict(X), y) < 1.5 * at_home < rmse(from_scratch, y) / 3
    assert model.input_gain_ == pytest.approx([1, 3 / 50, 1], rel=0.3)
    np.testing.assert_equal(pretrained()[-1].weights_, before)
    with pytest.warns(DataWarning, match="temperature is outside"):
        model.predict(X.assign(temperature=-20.0))
    warmest = drives(9, (0, 25, 40), seed=0)[0]["temperature"].max()
    hot, hotter = (model.predict(X.assign(temperature=warmest + t)) for t in (0, 5))
    assert_array_equal(hot, hotter)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("volts", "tolerance"), [(1000, 0.002), (13, 0.015)])
def test_units_and_cells_in_series_make_no_difference(scaled, volts, tolerance):
    X, y = drives(1, (25,))
    other = X * [volts, 1000, 1] + [0, 0, 273.15]
    usual = tuner(pretrained(scaled)).fit(X, y).predict(X)
    model = tuner(pretrained(scaled)).fit(other, 100 * y)
    assert rmse(model.predict(other) / 100, usual) < tolerance
    with pytest.warns(DataWarning, match="Check that it is in"):
        model.predict(X)


def test_a_load_that_neither_fit_had_is_held_in_range_and_pointed_out():
    X, y = drives(1, (25,))
    model = tuner().fit(X, y)
    # A long charge, at a current that the drives reach only in braking.
    charge = X.assign(current=3.9, voltage=3.9)
    with pytest.warns(DataWarning, match="^current_mean_500, in the old cell's terms"):
        answers = model.predict(charge)
    rolling, network = model.estimator_
    old = rolling.transform(drives(9, (0, 25, 40), seed=0)[0])
    both = pd.concat([old, rolling.transform(X * model.input_gain_)])
    features = rolling.transform(charge * model.input_gain_)
    features["current_mean_500"] = both["current_mean_500"].max()
    assert_allclose(answers, network.predict(features), atol=1e-6)


def test_fahrenheit_is_pointed_out():
    X, y = drives(1, (40,))
    with pytest.warns(DataWarning, match="Check that it is in °C"):
        tuner().fit(X * [1, 1, 1.8] + [0, 0, 32], y)


@pytest.mark.parametrize(
    "name",
    ["RecursiveCNNRegressor", "SequenceRegressor", "CNNBiLSTMAttentionRegressor"],
)
def test_every_kind_of_network_is_tuned(name):
    X, y = data(name)
    model = tuner(fitted(name), max_epochs=2, learning_rate=0.01).fit(X, y - 0.1)
    assert np.mean(model.predict(X) - y) == pytest.approx(-0.1, abs=0.04)


def test_a_network_with_a_history_still_asks_for_a_clock():
    X, y = drives(1, (25,))
    model = tuner(fitted("CNNRegressor"), max_epochs=1).fit(X, y)
    with pytest.warns(DataWarning, match="no 'time' column"):
        model.predict(X.reset_index(drop=True))


@pytest.mark.parametrize("freeze", [2, ["layers.0", "*.2.*"]])
def test_frozen_layers_stay_as_they_were(freeze):
    new = tuner(freeze=freeze).fit(*drives(1, (25,))).estimator_[-1].weights_
    old = pretrained()[-1].weights_
    moved = [name for name in old if not np.array_equal(old[name], new[name])]
    assert moved == ["layers.4.weight", "layers.4.bias"]


@pytest.mark.parametrize(
    ("params", "said"),
    [
        ({"freeze": 3}, "none of the 3 layers"),
        ({"freeze": "head"}, "the layers are .'layers.0'"),
        ({"estimator": dnn()}, "must be a fitted network"),
        ({"estimator__dnnregressor__learning_rate": 1}, "FineTuner's own"),
    ],
)
def test_a_parameter_that_could_not_work_is_refused(params, said):
    with pytest.raises(ValueError, match=said):
        tuner().set_params(**params).fit(*drives(1, (25,)))


def test_a_search_and_compare_keep_the_weights_or_say_so():
    X, y = drives(2, (25,))
    idle = tuner(learning_rate=1e-9, max_epochs=1)
    grid = {"estimator": [FrozenEstimator(pretrained())]}
    assert GridSearchCV(idle, grid, cv=RunKFold(2)).fit(X, y).best_score_ > 0.95
    warm = copy.deepcopy(pretrained()).set_params(
        dnnregressor__warm_start=True, dnnregressor__max_epochs=1
    )
    models = {"warm": warm, "tuned": tuner(warm), "frozen": FrozenEstimator(warm)}
    with pytest.warns(UserWarning, match="^warm is fitted") as said:
        errors = compare(models, X, y)["rmse"]
    assert len(said) == 1 and errors["tuned"] < errors["warm"] / 3


@pytest.mark.parametrize("noise", [0, 0.001])
def test_a_temperature_that_was_steady_can_be_learned_later(noise):
    X, y = drives(2, (25,))
    steady = np.random.default_rng(0).normal(25, noise, len(X))
    old = dnn().fit(X.assign(temperature=steady), y)
    X, y = drives(4, (-20, 40))
    y = y - 0.1 * (X["temperature"] < 10)
    for model in tuner(old, max_epochs=100).fit(X, y), old.partial_fit(X, y):
        cold, hot = (model.predict(X.assign(temperature=t)) for t in (-20.0, 40.0))
        assert rmse(cold, hot) > 0.05
        assert model.score(X, y) > 0.9


def test_a_warm_start_uses_each_parameter_or_says_that_it_cannot():
    X, y = data("")
    old = copy.deepcopy(fitted("RecurrentRegressor")).set_params(max_epochs=1)
    usual, dropped = (
        copy.deepcopy(old).set_params(dropout=rate).partial_fit(X, y).loss_curve_
        for rate in (0, 0.5)
    )
    assert usual != dropped
    with pytest.warns(UserWarning, match="^cell='gru', window=600 cannot take effect"):
        old.set_params(cell="gru", window=600, warm_start=True).fit(X, y)


@pytest.fixture
def checkpoint(tmp_path):
    saver = Checkpoint(monitor=None, dirname=tmp_path)
    halver = LRScheduler("ExponentialLR", gamma=0.5)
    dnn(max_epochs=2, callbacks=[halver, saver]).fit(*data(""))
    return saver


def test_a_checkpoint_of_other_data_is_pointed_out(checkpoint):
    with pytest.warns(DataWarning, match="another scaling.*FineTuner"):
        dnn(max_epochs=1, callbacks=[LoadInitState(checkpoint)]).fit(*drives(1, (25,)))


@pytest.mark.parametrize("optimizer", ["soap", "adamw"])
def test_the_optimizers_settings_count_after_a_checkpoint(checkpoint, optimizer):
    def fit(*more, **params):
        callbacks = [LoadInitState(checkpoint), *more, watcher := Watcher()]
        model = dnn(optimizer=optimizer, schedule="constant", max_epochs=1, **params)
        model.set_params(learning_rate=0.002, callbacks=callbacks).fit(*data(""))
        return watcher.rates, model.loss_curve_[-1]

    rates, loss = fit()
    assert_array_equal(rates, [0.002])
    assert fit(weight_decay=10)[1] != loss
    assert_allclose(fit(LRScheduler("ExponentialLR", gamma=0.5))[0], [0.002 / 4])
