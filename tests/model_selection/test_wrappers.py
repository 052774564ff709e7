import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.metrics import get_scorer, mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate

from skbattery.exceptions import DataError, DataWarning
from skbattery.forecasting import VoltageForecaster
from skbattery.metrics import target_scorer
from skbattery.model_selection import (
    EarlyLifeSplit,
    PSOSearchCV,
    RunKFold,
    compare,
    stress_test,
)
from tests.support import data, fitted

RMSE = "neg_root_mean_squared_error"


def test_searches_crown_the_forecast_that_is_better():
    X, voltage = data("VoltageForecaster")
    model, choices = VoltageForecaster(horizon=300), ["persistence", Ridge()]
    grid = GridSearchCV(
        model, {"estimator": choices}, cv=RunKFold(3), scoring=target_scorer(RMSE)
    )
    swarm = PSOSearchCV(
        model, {"estimator": choices}, cv=3, scoring=RMSE, n_particles=2, max_iter=1
    )
    for search in grid.fit(X), swarm.fit(X, voltage):
        assert search.best_params_["estimator"] != "persistence"
    assert grid.best_score_ == pytest.approx(swarm.best_score_)


def test_several_scorers_at_once_are_scikit_learns_own():
    X, y = data("VoltageForecaster")
    model = FrozenEstimator(fitted("VoltageForecaster"))
    scoring, rows = target_scorer(["r2", "neg_mean_absolute_error"]), np.arange(len(X))
    scores = cross_validate(model, X, y, cv=[(rows, rows)], scoring=scoring)
    known = ~np.isnan(model.target(X))
    pair = model.target(X)[known], model.predict(X)[known]
    assert_allclose(scores["test_r2"], r2_score(*pair))
    assert_allclose(scores["test_neg_mean_absolute_error"], -mean_absolute_error(*pair))


@pytest.mark.parametrize("name", ["VoltageForecaster", "RemainingLifeRegressor"])
def test_a_plain_scorer_still_takes_the_true_target(name):
    X, y = data(name)
    truth = fitted(name).target(X, y)
    X, truth = X[~np.isnan(truth)], truth[~np.isnan(truth)]
    expected = r2_score(truth, fitted(name).predict(X))
    assert get_scorer("r2")(fitted(name), X, truth) == pytest.approx(expected)


def test_a_vote_has_its_members_target_and_a_stack_has_y():
    X, soh = data("RemainingLifeRegressor")
    life = FrozenEstimator(fitted("RemainingLifeRegressor"))
    vote = VotingRegressor([("a", life), ("b", life)]).fit(X, soh)
    assert target_scorer()(vote, X, soh) == pytest.approx(life.score(X, soh))
    with pytest.warns(DataWarning), pytest.raises(DataError, match="target_scorer"):
        vote.score(X, soh)
    stack = StackingRegressor([("a", life)], cv="prefit").fit(X, soh)
    assert target_scorer()(stack, X, soh) == pytest.approx(stack.score(X, soh))


def test_forecasts_of_different_horizons_are_not_ranked_quietly():
    X, _ = data("VoltageForecaster")
    models = [VoltageForecaster("persistence", horizon) for horizon in (60, 300)]
    with pytest.warns(DataWarning, match="predict different things"):
        compare(models, X, None, cv=2)


@pytest.mark.parametrize("splitter", [RunKFold(3), EarlyLifeSplit()])
def test_splitters_read_polars_and_arrow(splitter):
    X, _ = data("")
    frame = pl.from_pandas(X.reset_index())
    expected = [test.tolist() for _, test in splitter.split(X)]
    for table in frame, frame.to_arrow():
        assert [test.tolist() for _, test in splitter.split(table)] == expected
    with pytest.raises(DataError, match="collect"):
        list(splitter.split(frame.lazy()))


def test_comparisons_take_polars():
    X, y = data("")
    frame, models = pl.from_pandas(X.reset_index()), [fitted("OCVLookup")]
    assert_allclose(stress_test(models, frame, y), stress_test(models, X, y))
    assert_allclose(*(compare(models, t, y, cv=3)["rmse"] for t in (frame, X)))


def test_metadata_is_routed_to_the_splitter_the_estimator_and_the_scorer():
    X, y = data("")
    cells = pd.factorize(X.index.get_level_values("run"))[0] // 2
    weights = np.random.default_rng(0).uniform(0, 1, len(X)) ** 4
    params = {"groups": cells, "sample_weight": weights}
    with sklearn.config_context(enable_metadata_routing=True):
        ridge = Ridge(5.0).set_fit_request(sample_weight=True)
        ridge.set_score_request(sample_weight=True)
        expected = cross_val_score(ridge, X, y, cv=RunKFold(3), params=params)
        search = PSOSearchCV(ridge, {"alpha": [5.0]}, cv=3, n_particles=1, max_iter=1)
        assert search.fit(X, y, **params).best_score_ == pytest.approx(expected.mean())
        grid = GridSearchCV(ridge, {"alpha": [5.0]}, cv=RunKFold(2))
        nested = [
            cross_val_score(each, X, y, cv=RunKFold(3), params=params)
            for each in (search, grid)
        ]
    assert_allclose(*nested)


def test_a_search_names_a_bad_scorer():
    search = PSOSearchCV(Ridge(), {"alpha": (0.1, 1.0)}, scoring="rmse", max_iter=1)
    with pytest.raises(ValueError, match="rmse"):
        search.fit(*data(""))


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_compare_runs_on_any_backend(backend):
    expected = compare([Ridge()], *data(""))["rmse"]
    with joblib.parallel_config(backend=backend):
        assert_allclose(compare([Ridge()], *data(""), n_jobs=2)["rmse"], expected)
