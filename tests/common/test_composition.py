"""Inside scikit-learn's tools, every estimator is right, or says what is wrong."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.metrics import get_scorer, root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    StandardScaler,
)

from skbattery.exceptions import DataError, DataWarning
from skbattery.metrics import target_scorer
from skbattery.model_selection import RunKFold, compare
from skbattery.preprocessing import LagFeatures
from tests.common.test_contract import OWN, as_predictor, assert_same, own, runs_of
from tests.support import ESTIMATORS, ON_CYCLES, answer, data, fitted, rmse, small

RMSE = "neg_root_mean_squared_error"
ON_LOGS = [name for name in OWN if name not in ON_CYCLES]
TRANSFORMERS = [name for name in OWN if hasattr(ESTIMATORS[name], "transform")]
PREDICTORS = [name for name in OWN if hasattr(ESTIMATORS[name], "predict")]
WITH_INTERVALS = [n for n in OWN if hasattr(ESTIMATORS[n], "predict_interval")]
WEIGHTED = [
    n for n in PREDICTORS if ESTIMATORS[n].__module__.split(".")[1] in "neural svm"
]


def outcome(compute):
    """Return a call's result, or None, and all that skbattery said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            result, said = compute(), []
        except DataError as error:
            result, said = None, [str(error)]
    return result, said + [str(w.message) for w in caught if w.category is DataWarning]


def trained(name):
    if name in PREDICTORS:
        return fitted(name)
    X, y = data(name)
    return make_pipeline(fitted(name), Ridge().fit(fitted(name).transform(X), y))


def truth(name):
    X, y = data(name)
    return (
        fitted(name).target(X, y) if hasattr(fitted(name), "target") else y.to_numpy()
    )


def error_of(name, estimate, rows=slice(None)):
    return np.sqrt(np.nanmean((estimate - truth(name)[rows]) ** 2))


@cache
def tolerable(name):
    usual = error_of(name, trained(name).predict(data(name)[0]))
    return 2 * usual + 0.1 * np.nanstd(truth(name))


def assert_right_or_loud(name, compute, cause, rows=slice(None)):
    """The message must name the cause, and not merely complain."""
    estimate, said = outcome(compute)
    if not re.search(cause, " ".join(said)):
        assert estimate is not None, said
        assert error_of(name, estimate, rows) < tolerable(name), said


def with_period(name):
    model, (X, _) = as_predictor(name), data(name)
    if hasattr(model[0], "sample_period"):
        model[0].set_params(sample_period=X.index[1][1] - X.index[0][1])
    return model


@pytest.mark.parametrize("name", PREDICTORS)
def test_wrappers_and_scorers_find_the_same_truth(name):
    X, y = data(name)
    frozen, known = FrozenEstimator(fitted(name)), ~np.isnan(truth(name))
    expected = root_mean_squared_error(truth(name)[known], frozen.predict(X)[known])
    everything = [(np.arange(len(X)),) * 2]
    piped = make_pipeline(FunctionTransformer(), frozen)
    search = GridSearchCV(piped, {}, scoring=target_scorer(RMSE), cv=everything)
    table = compare(
        {"bare": frozen, "piped": piped, "search": search}, X, y, cv=everything
    )
    assert_allclose([*table["rmse"], -search.fit(X, y).best_score_], expected)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (score,), said = outcome(
            lambda: cross_val_score(piped, X, y, cv=everything, scoring=RMSE)
        )
    if hasattr(frozen, "target"):
        assert np.isnan(score)
        assert "target_scorer" in said[0]
    else:
        assert -score == pytest.approx(expected)


def test_wrappers_that_would_hide_or_spoil_a_forecast():
    (X, y), model = data("VoltageForecaster"), small("VoltageForecaster")
    many = MultiOutputRegressor(model).fit(X, y.to_frame())
    with (
        pytest.raises(DataError, match="target_scorer"),
        pytest.warns(DataWarning),
        pytest.warns(FutureWarning, match="target_scorer"),
    ):
        get_scorer(RMSE)(many, X, X[["voltage"]])
    rescaled = TransformedTargetRegressor(model, transformer=StandardScaler()).fit(X, y)
    with pytest.warns(DataWarning, match="Remove that wrapper"):
        rescaled.predict(X)


def test_a_wrapped_scorer_is_routed_its_weights():
    X, y = data("")
    params = {"sample_weight": np.where(y > 0.5, 1.0, 0.01)}
    with sklearn.config_context(enable_metadata_routing=True):
        model = Ridge().set_fit_request(sample_weight=False)
        plain = get_scorer(RMSE).set_score_request(sample_weight=True)
        expected, scores = (
            cross_val_score(model, X, y, scoring=scoring, params=params)
            for scoring in (plain, target_scorer(plain))
        )
    assert_allclose(scores, expected)


@pytest.mark.parametrize(
    "scaler",
    [
        MaxAbsScaler(),
        StandardScaler(with_mean=False),
        MinMaxScaler((-1, 1)),
        Normalizer(),
    ],
)
def test_other_scalers_before_a_physical_model(scaler):
    model = make_pipeline(scaler, small("OCVLookup")).set_output(transform="pandas")
    with pytest.raises(DataError, match="been scaled"):
        model.fit(*data("OCVLookup"))


@own
@pytest.mark.parametrize(
    ("scaler", "clock_too"), [(MinMaxScaler(), False), (StandardScaler(), True)]
)
def test_after_a_scaler(name, scaler, clock_too):
    X, y = data(name)
    X = X.reset_index(X.index.names[1]) if clock_too else X
    model = make_pipeline(clone(scaler), *as_predictor(name))
    model.set_output(transform="pandas")
    assert_right_or_loud(name, lambda: model.fit(X, y).predict(X), "been scaled")


@own
def test_runs_merged_in_an_array(name):
    X, y = (part.to_numpy() for part in data(name))
    model = with_period(name)
    assert_right_or_loud(name, lambda: model.fit(X, y).predict(X), "one run ends")


@pytest.mark.parametrize("name", ON_LOGS)
def test_an_array_that_is_not_as_in_fit(name):
    X, y = data(name)
    rows = runs_of(X) == runs_of(X)[0]
    X, model = X[rows].to_numpy(), with_period(name)
    model.fit(X, y[rows].to_numpy()).predict(X)
    flipped, cells = (
        X * np.where(np.arange(X.shape[1]) == 1, -1, 1),
        range(3, X.shape[1]),
    )
    assert_right_or_loud(
        name, lambda: model.predict(flipped), "positive|Extrapolating", rows
    )
    for order in [1, 0, 2, *cells], [2, 1, 0, *cells], [0, 2, 1, *cells]:
        cause = "that order|far from|outside the range"
        assert_right_or_loud(name, lambda o=order: model.predict(X[:, o]), cause, rows)
    order = np.random.default_rng(0).permutation(len(X))
    assert_right_or_loud(
        name, lambda: model.predict(X[order])[order.argsort()], "shuffled", rows
    )


@pytest.mark.parametrize("name", ["CoulombCounter", "KalmanSOC", "EquivalentCircuit"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda X: X * [1, -1, 1], "discharge-positive"),
        (lambda X: X[:, [1, 0, 2]], "that order"),
        (lambda X: X[:, [2, 1, 0]], "that order"),
        (lambda X: X[:, [0, 2, 1]], "that order"),
        (StandardScaler().fit_transform, "been scaled"),
    ],
)
def test_a_physical_model_checks_an_array_in_fit(name, change, cause):
    X, y = (part.loc["00_urban_25C"].to_numpy() for part in data(name))
    assert re.search(cause, outcome(lambda: with_period(name).fit(change(X), y))[1][0])


@pytest.mark.parametrize("name", ["CoulombCounter", "KalmanSOC"])
def test_an_array_that_has_lost_rows_is_noticed(name):
    X, y = (part.loc["00_urban_25C"].to_numpy() for part in data(name))
    with pytest.warns(DataWarning, match="rows are missing or sample_period"):
        with_period(name).fit(X, y).predict(X[::3])


@own
def test_shuffled_folds(name):
    X, y = data(name)
    train, test = next(KFold(shuffle=True, random_state=0).split(X))
    if hasattr(fitted(name), "target"):
        train = np.arange(len(X))  # or else its truth would be another

    def compute():
        return (
            as_predictor(name).fit(X.iloc[train], y.iloc[train]).predict(X.iloc[test])
        )

    assert_right_or_loud(name, compute, "Rows seem to be missing|its start|at 0", test)


@pytest.mark.parametrize("name", ON_LOGS)
@pytest.mark.parametrize(("column", "factor"), [("current", 4), ("temperature", -0.3)])
def test_a_log_outside_the_range_of_fit_is_warned_of_once(name, column, factor):
    X, _ = data(name)
    X[column] *= factor
    result, said = outcome(lambda: answer(fitted(name), X))
    learns_nothing = name in ("LagFeatures", "RollingFeatures")
    ignores_it = name == "DischargeCurveRegressor" and column == "temperature"
    assert result is not None
    assert len(said) == (0 if learns_nothing or ignores_it else 1)
    assert all(re.search(f"{column} is.* outside the", text) for text in said)


@pytest.mark.parametrize("name", ON_LOGS)
def test_a_chamber_held_at_zero(name):
    X, y = data(name)
    X["temperature"] = np.random.default_rng(0).normal(0, 0.02, len(X))
    model = as_predictor(name)
    if name in ("DNNRegressor", "PSOSVR"):  # its lags are temperatures too
        model = make_pipeline(LagFeatures((20,)), model)
    usual = model.fit(X, y).predict(X)
    assert rmse(model.predict(X.assign(temperature=1.0)), usual) < 0.05 * usual.std()


@own
def test_polars_and_arrow_tables(name):
    X, y = data(name)
    table, expected = X.reset_index(), answer(fitted(name), X)
    frame = pl.from_pandas(table).with_columns(pl.col("run").cast(pl.String))
    coded = frame.with_columns(pl.col("run").cast(pl.Categorical))
    for other in coded, pa.Table.from_pandas(table):
        assert_same(answer(fitted(name), other), expected)
    assert_same(
        answer(small(name).fit(frame, pl.Series(y.to_numpy())), frame), expected
    )


@pytest.mark.parametrize("name", TRANSFORMERS)
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_unions_with_run_and_time_as_columns(name, output):
    if (
        output == "polars"
        and sklearn.__version__.startswith("1.6.")
        and not hasattr(pl.DataFrame, "__dataframe__")
    ):
        pytest.skip("this scikit-learn's ColumnTransformer takes no polars 2 table")
    X, y = data(name)
    table = X.reset_index().sample(frac=1, random_state=0)
    expected = fitted(name).transform(table)
    step, heat = small(name), (StandardScaler(), ["temperature"])
    for union in (
        make_column_transformer((step, list(table)), heat),
        make_union(step, make_column_transformer(heat)),
    ):
        union.set_output(transform=output)
        result = union.fit_transform(table, y.to_numpy()[table.index])
        assert list(result.columns) == list(union.get_feature_names_out())
        assert_same(np.asarray(result)[:, :-1], expected)
        assert_same(np.asarray(union.transform(table)), np.asarray(result))


def test_a_prefixed_time_column_is_pointed_out():
    X, y = data("")
    columns = make_column_transformer(("passthrough", ["time", "voltage"]))
    model = make_pipeline(columns, small("ELMRegressor")).set_output(transform="pandas")
    with pytest.warns(DataWarning, match="verbose_feature_names_out=False"):
        model.fit(X.reset_index(), y)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WITH_INTERVALS)
def test_a_spread_passes_through_a_pipeline(name, routing):
    X, _ = data(name)
    with sklearn.config_context(enable_metadata_routing=routing):
        piped = make_pipeline(FunctionTransformer(), fitted(name))
        estimate, std = piped.predict(X, return_std=True)
    low, high = fitted(name).predict_interval(X, 0.9).T
    assert_same(estimate, fitted(name).predict(X))
    assert np.median(2 * 1.6449 * std / (high - low)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", WEIGHTED)
def test_rows_count_by_their_weight(name):
    X, y = data(name)
    twice = pd.concat([X, X.rename(lambda run: f"copy {run}", level="run")])
    # Each row has two labels, so the best answer lies between them by their weights.
    shift = 2 * y.std()
    labels, n = np.r_[y, y + shift], len(X)
    shares = []
    for weights in (1, 0), (1, 9):
        model = small(name).fit(twice, labels, sample_weight=np.repeat(weights, n))
        shares.append(np.mean(model.predict(X) - y) / shift)
    assert_allclose(shares, [0, 0.9], atol=0.15)


# FineTuner's estimator is fitted already, and has a refusal of its own.
@pytest.mark.parametrize("name", [n for n in ESTIMATORS if n != "FineTuner"])
def test_a_nested_parameter_is_honoured_or_refused(name):
    defaults = {
        "circuit": "n_branches",
        "regressor": "n_starts",
        "embedding": "n_starts",
    }
    inner = {"PSOSearchCV": "alpha", "PackSOC": "capacity"}
    defaults |= {"estimator": inner.get(name, "n_starts"), "module": "hidden_size"}
    for outer in ESTIMATORS[name]().get_params(deep=False):
        key = f"{outer}__{defaults.get(outer, 'anything')}"
        if outer in defaults:
            assert (
                clone(ESTIMATORS[name]().set_params(**{key: 3})).get_params()[key] == 3
            )
        else:
            with pytest.raises(ValueError, match=f"Pass an estimator as {outer}="):
                ESTIMATORS[name]().set_params(**{key: 3})


@pytest.mark.parametrize("name", ["KalmanSOC", "DNNRegressor", "CoulombCounter"])
def test_whole_runs_held_out_raise_no_warning(name):
    X, y = data(name)
    scores = cross_val_score(small(name), X, y, cv=RunKFold(3), error_score="raise")
    assert scores.min() > 0.5
