import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import ExtraTreesRegressor

from skbattery._cycles._regressors import flatten, predict_forest
from skbattery.datasets import make_ageing
from skbattery.ensemble import SOHRegressor
from skbattery.exceptions import DataWarning
from skbattery.preprocessing import make_horizons
from tests.support import rmse


def simulate(n_cells, seed):
    return make_ageing(n_cells, life=150, random_state=seed)


@pytest.fixture(scope="module")
def model():
    return SOHRegressor(n_estimators=9, random_state=0).fit(*simulate(8, 0))


def test_new_cells_are_estimated_and_covered(model):
    X, y = simulate(10, 1)
    low, high = model.predict_interval(X).T
    assert rmse(model.predict(X), y) < 0.01
    assert 0.8 < y.between(low, high).mean() < 0.99


def test_it_extrapolates_where_trees_cannot():
    (X, y), (X_test, y_test) = simulate(20, 0), simulate(6, 1)
    young, old = y > 0.9, (y_test < 0.8).to_numpy()
    ours = SOHRegressor(n_estimators=9, random_state=0).fit(X[young], y[young])
    trees = ExtraTreesRegressor(9, random_state=0).fit(X[young], y[young])
    errors = [rmse(m.predict(X_test)[old], y_test[old]) for m in (ours, trees)]
    assert errors[0] < errors[1] / 3


@pytest.mark.filterwarnings("ignore:.*NaN or infinity")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e9, 0.0])
def test_bad_values_barely_move_the_estimate(model, value):
    X, _ = simulate(2, 1)
    clean = model.predict(X)
    X.iloc[[0, 30, 31, 90]] = value
    assert_allclose(model.predict(X), clean, atol=0.035)


def test_a_run_that_starts_in_mid_life_is_not_taken_for_new(model):
    X, y = simulate(4, 1)
    late = X.index.get_level_values("cycle") > 90
    assert rmse(model.predict(X[late]), y[late]) < 0.012


def test_further_horizons_get_wider_intervals():
    X, Y = make_horizons(*simulate(6, 0), horizons=(0, 30))
    model = SOHRegressor(n_estimators=6, random_state=0).fit(X, Y)
    near, far = np.diff(model.predict_interval(X[:1])).ravel()
    assert near < far
    assert (np.diff(model.predict(X)) < 0).mean() > 0.95


def test_the_label_among_the_inputs_is_pointed_out():
    X, y = simulate(3, 0)
    with pytest.warns(DataWarning, match="'capacity' is y itself"):
        SOHRegressor(n_estimators=1).fit(X.assign(capacity=2 * y), y)


def test_flat_trees_predict_as_scikit_learns():
    X, Y = np.random.default_rng(0).normal(size=(2, 2000, 3))
    forest = ExtraTreesRegressor(5, min_samples_leaf=3, random_state=0).fit(
        X[:200], Y[:200]
    )
    assert_allclose(predict_forest(flatten(forest), X), forest.predict(X), atol=1e-6)
