"""The project's own checks, on every public estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from skbattery.exceptions import DataWarning
from skbattery.model_selection import RunKFold
from tests.support import ESTIMATORS, ON_CYCLES, answer, data, fitted, rmse, small

every = pytest.mark.parametrize("name", ESTIMATORS)
# PSOSearchCV hands X to its estimator untouched.
OWN = [name for name in ESTIMATORS if name != "PSOSearchCV"]
own = pytest.mark.parametrize("name", OWN)
on_logs = pytest.mark.parametrize("name", [n for n in OWN if n not in ON_CYCLES])
lenient = pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")


def assert_same(actual, expected):
    assert_allclose(actual, expected, rtol=1e-6, atol=1e-6)


def runs_of(X):
    return X.index.get_level_values("run")


def as_predictor(name):
    estimator = small(name)
    return make_pipeline(*[estimator, Ridge()][: 2 - hasattr(estimator, "predict")])


def complaint(function, *arguments):
    """Return the text of a call's error or warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            function(*arguments)
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


@lenient
@every
@settings(max_examples=4)
@given(share=st.floats(0.02, 0.98))
def test_later_rows_never_change_an_answer(name, share):
    X, _ = data(name)
    by_run = X.groupby("run").cumcount()
    early = (by_run <= share * by_run.groupby("run").transform("max")).to_numpy()
    expected = answer(fitted(name), X)[early]
    assert_same(answer(fitted(name), X[early]), expected)
    X[~early] *= 1.05
    assert_same(answer(fitted(name), X)[early], expected)


@every
def test_runs_are_independent(name):
    X, _ = data(name)
    one = runs_of(X) == runs_of(X).unique()[3]
    assert_same(answer(fitted(name), X[one]), answer(fitted(name), X)[one])


@every
def test_shuffled_rows_give_the_same_model_and_answers(name):
    X, y = data(name)
    order = np.random.default_rng(0).permutation(len(X))
    model = small(name).fit(X.iloc[order], y.iloc[order])
    assert_same(answer(model, X.iloc[order]), answer(fitted(name), X)[order])


@own
def test_run_and_time_may_be_columns(name):
    X, _ = data(name)
    assert_array_equal(answer(fitted(name), X.reset_index()), answer(fitted(name), X))


@on_logs
@pytest.mark.parametrize(
    "origin", [pd.Timestamp("2030-01-01", tz="UTC"), pd.Timedelta(0)]
)
def test_time_may_be_datetimes_or_timedeltas(name, origin):
    X, _ = data(name)
    dated = X.reset_index()
    dated["time"] = origin + pd.to_timedelta(dated["time"], unit="s")
    for table in dated, dated.convert_dtypes(dtype_backend="pyarrow"):
        assert_same(answer(fitted(name), table), answer(fitted(name), X))


@on_logs
def test_uneven_sampling_gives_nearly_the_same_answers(name):
    X, _ = data(name)
    # A reading stands for the step before it, so repeating it within that adds nothing.
    rng, rows = np.random.default_rng(0), X.reset_index()
    extra = rows[rows["time"] > 0].sample(frac=0.5, random_state=0)
    extra = extra.assign(time=extra["time"] - rng.uniform(1, 19, len(extra)))
    uneven, even = (
        answer(fitted(name), pd.concat([rows, extra])),
        answer(fitted(name), X),
    )
    assert rmse(uneven[: len(X)], even) < 0.05 * even.std()


@every
def test_a_clone_with_the_same_seed_gives_the_same_result(name):
    X, y = data(name)
    assert_array_equal(
        answer(clone(fitted(name)).fit(X, y), X), answer(fitted(name), X)
    )


@own
def test_one_row_gets_an_answer(name):
    X, _ = data(name)
    assert_same(answer(fitted(name), X[:1]), answer(fitted(name), X)[:1])


@lenient
@every
def test_plain_cross_validation_of_a_pipeline(name):
    scores = cross_val_score(as_predictor(name), *data(name), cv=5, error_score="raise")
    assert np.isfinite(scores).all()


@lenient
@every
def test_grid_search_in_two_processes_equals_one(name):
    grid = {"verbose": [False]}
    serial, parallel = (
        GridSearchCV(
            as_predictor(name),
            grid,
            cv=RunKFold(2),
            n_jobs=n,
            refit=False,
            error_score="raise",
        )
        .fit(*data(name))
        .cv_results_["mean_test_score"]
        for n in (1, 2)
    )
    assert np.isfinite(serial).all()
    assert_allclose(parallel, serial, rtol=1e-9)


@pytest.mark.parametrize(
    "name", [n for n in OWN if hasattr(ESTIMATORS[n], "transform")]
)
def test_transformers_keep_run_and_time_in_the_index(name):
    X, _ = data(name)
    result = fitted(name).transform(X.reset_index())
    pd.testing.assert_index_equal(result.index, X.index)
    assert list(result) == list(fitted(name).get_feature_names_out())


@own
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_values_that_are_not_finite_are_named(name, value, word):
    X, y = data(name)
    column = "end_density" if name in ON_CYCLES else "current"
    X.iloc[7, X.columns.get_loc(column)] = value
    for text in complaint(small(name).fit, X, y), complaint(answer, fitted(name), X):
        assert word in text
        assert column in text


@own
def test_an_empty_table_is_refused(name):
    X, y = data(name)
    assert "empty" in complaint(small(name).fit, X[:0], y[:0])
    assert "empty" in complaint(answer, fitted(name), X[:0])


@own
def test_a_missing_column_is_named(name):
    X, _ = data(name)
    column = "end_density" if name in ON_CYCLES else "current"
    assert column in complaint(answer, fitted(name), X.drop(columns=column))


@on_logs
def test_current_of_the_opposite_sign_is_named(name):
    X, y = data(name)
    X["current"] *= -1
    assert "discharge-positive" in complaint(
        small(name).fit, X, y
    ) or "sign" in complaint(small(name).fit, X, y)
    assert "discharge-positive" in complaint(answer, fitted(name), X)


@on_logs
def test_current_in_milliamperes_is_named(name):
    X, _ = data(name)
    X["current"] *= 1000
    assert "Check that it is in A" in complaint(answer, fitted(name), X)


@own
def test_two_recordings_under_one_label_are_refused(name):
    X, _ = data(name)
    assert "two or more recordings" in complaint(
        answer, fitted(name), X.droplevel("run")
    )


@pytest.mark.parametrize(
    "name", [n for n in OWN if hasattr(ESTIMATORS[n], "score") and "Discharge" not in n]
)
def test_a_target_in_percent_gives_the_same_answer(name):
    X, y = data(name)
    factor = (
        1
        if name in {"EquivalentCircuit", "RemainingLifeRegressor", "VoltageForecaster"}
        else 100
    )
    in_percent = small(name).fit(X, 100 * y).predict(X) / factor
    assert rmse(in_percent, fitted(name).predict(X)) < 0.03 * in_percent.std()


@pytest.mark.parametrize(
    "name", [n for n in OWN if hasattr(small(n), "sample_period") and n != "OCVLookup"]
)
def test_a_bare_array_warns_once_unless_its_period_is_given(name):
    X, y = (part.loc[part.index[0][0]] for part in data(name))
    with pytest.warns(DataWarning, match=r'set_output\(transform="pandas"\)') as caught:
        answer(small(name).fit(X.to_numpy(), y.to_numpy()), X.to_numpy())
    assert len(caught) == 1
    model = small(name).set_params(sample_period=X.index[1] - X.index[0])
    bare = answer(model.fit(X.to_numpy(), y.to_numpy()), X.to_numpy())
    if name not in ON_CYCLES:  # there the cycle number is an input
        assert_same(bare, answer(small(name).fit(X, y), X))


@pytest.mark.parametrize(
    ("name", "column", "factor"),
    [
        ("KalmanSOC", "current", 1e-3),
        ("KalmanSOC", "temperature", 4),
        ("KalmanSOC", "time", 1 / 3600),
        ("SOHRegressor", "charge_time", 1 / 60),
    ],
)
def test_other_changes_of_unit_are_named(name, column, factor):
    X = data(name)[0].reset_index()
    X[column] *= factor
    assert "Check that it is in" in complaint(answer, fitted(name), X)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    "name",
    ["DNNRegressor", "ELMRegressor", "PSOSVR", "RVMRegressor", "RecursiveCNNRegressor"],
)
def test_a_temperature_that_was_steady_in_training_does_no_harm(name, noise):
    X, y = data(name)
    X["temperature"] = np.random.default_rng(0).normal(25, noise, len(X))
    model = small(name).fit(X, y)
    assert rmse(model.predict(X.assign(temperature=26.0)), model.predict(X)) < 0.015


@every
def test_the_callers_table_is_never_changed(name):
    X, y = data(name)
    answer(small(name).fit(X, y), X)
    pd.testing.assert_frame_equal(X, data(name)[0])
    pd.testing.assert_series_equal(y, data(name)[1])
