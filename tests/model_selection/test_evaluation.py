import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

from skbattery.exceptions import DataError
from skbattery.metrics import errors_by, settling_time, share_within
from skbattery.model_selection import EarlyLifeSplit, RunKFold, compare, stress_test
from skbattery.physics import CoulombCounter
from tests.support import data, make_log


@given(st.lists(st.integers(1, 9), min_size=3, max_size=8), st.booleans())
def test_folds_partition_the_rows_and_keep_runs_whole(sizes, shuffle):
    run = np.repeat(range(len(sizes)), sizes)
    X = make_log(range(len(run)), run, note="text").sample(frac=1, random_state=0)
    folds = list(RunKFold(3, shuffle=shuffle, random_state=0).split(X))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(X)))
    for train, test in folds:
        assert len(test) == len(X) - len(train) > 0
        assert not set(X["run"].iloc[train]) & set(X["run"].iloc[test])


def test_one_run_is_cut_into_blocks_with_a_gap():
    X = make_log(np.arange(12) * 10, x=0.0)
    train, test = list(RunKFold(3, gap=20).split(X))[1]
    assert (train.tolist(), test.tolist()) == ([0, 1, 10, 11], [4, 5, 6, 7])


def test_too_few_runs_are_refused_and_groups_override_runs():
    X = make_log([0] * 4, list("abcd"), x=0.0)
    with pytest.raises(DataError, match="Use n_splits=4"):
        list(RunKFold(5).split(X))
    assert [t.tolist() for _, t in RunKFold(2).split(X, groups=[1, 2, 2, 1])] == [
        [0, 3],
        [1, 2],
    ]


def test_early_life_goes_by_cycle_and_not_by_row():
    X = pd.DataFrame({"run": list("aaaaabb"), "cycle": [5, 4, 3, 2, 1, 1, 2], "x": 0.0})
    train, test = next(EarlyLifeSplit().split(X))
    assert (train.tolist(), test.tolist()) == ([2, 3, 4, 5, 6], [0, 1])


def test_compare_agrees_with_scikit_learn():
    X, y = data("")
    guess = cross_val_predict(Ridge(), X, y, cv=RunKFold(3))
    expected = {
        "rmse": metrics.root_mean_squared_error(y, guess),
        "mae": metrics.mean_absolute_error(y, guess),
        "max_error": metrics.max_error(y, guess),
        "mape": metrics.mean_absolute_percentage_error(y, guess),
        "r2": metrics.r2_score(y, guess),
    }
    table = compare([Ridge(), Ridge(), DummyRegressor()], X, y, cv=3, n_jobs=2)
    assert list(table.index) == ["Ridge", "Ridge-2", "DummyRegressor"]
    assert table.loc["Ridge", list(expected)].to_dict() == pytest.approx(expected)


def test_one_failure_does_not_lose_the_other_results():
    models = {"bad": Ridge(alpha=-1), "good": Ridge()}
    with pytest.warns(FitFailedWarning, match="bad failed"):
        table = compare(models, *data(""))
    assert table["rmse"].isna().tolist() == [True, False]
    assert "alpha" in table.loc["bad", "error"]
    with pytest.raises(ValueError, match="alpha"):
        compare([models["bad"]], *data(""))


@pytest.mark.parametrize("index", [False, True])
def test_stress_scenarios_have_their_closed_form_errors(index):
    time = np.arange(3600.0)
    X, y = make_log(time, "a", voltage=3.7, current=-1.0), 1 - time / 7200
    X = X.set_index(["run", "time"]) if index else X
    scores = stress_test([CoulombCounter(2.0, 1.0).fit(X)], X, y).iloc[0]
    assert scores[["clean", "sparse"]].tolist() == pytest.approx([0, 0], abs=1e-12)
    assert scores["restart"] == pytest.approx(0.25 / np.sqrt(2))
    assert scores["offset -0.3 A"] == pytest.approx(0.15 / np.sqrt(3), rel=1e-3)
    assert 0 < scores["noise"] < 1e-3
    assert scores["gain -2 %"] == pytest.approx(0.02 * 0.5 / np.sqrt(3), rel=1e-3)
    assert scores["faded"] == pytest.approx(0.1 * 0.5 / np.sqrt(3), rel=1e-3)
    relative = stress_test([CoulombCounter(2.0, 1.0).fit(X)], X, y, offsets=["0.15C"])
    assert relative["offset -0.15C"].item() == pytest.approx(scores["offset -0.3 A"])


def test_metrics_by_run():
    index = pd.MultiIndex.from_product([["a", "b"], [0, 10, 20]], names=["run", "time"])
    y, guess = (
        pd.Series([0.5, 0.5, 0.5, 0, 0.2, 0.2], index),
        [0.5, 0.6, 0.5, 0, 0.2, 0.3],
    )
    table = errors_by(y, guess)
    assert table["rmse"].tolist() == pytest.approx([0.1 / np.sqrt(3)] * 2)
    assert table["mape"].tolist() == pytest.approx([0.2 / 3, 0.25])
    assert settling_time(y, guess).to_dict() == {"a": 20, "b": np.inf}
    assert share_within(y, guess) == pytest.approx(4 / 6)
    with pytest.raises(ValueError, match="one shape"):
        share_within(y, guess[:-1])
