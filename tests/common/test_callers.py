"""A transformer's result depends on its input and parameters, whoever calls it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline, make_union

from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataError, DataWarning
from skbattery.model_selection import RunKFold, compare
from skbattery.physics import CoulombCounter, OCVLookup
from skbattery.preprocessing import LagFeatures, RollingFeatures
from tests.common.test_composition import TRANSFORMERS
from tests.common.test_contract import assert_same
from tests.support import data, fitted, rmse, small

CURVE = [0, 0.1, 0.5, 1], [2.8, 3.41, 3.72, 4.19]
transformers = pytest.mark.parametrize("name", TRANSFORMERS)


def beside_temperature(step, **settings):
    plain = make_column_transformer(("passthrough", ["temperature"]))
    return make_union(step, plain, **settings).set_output(transform="pandas")


@transformers
@pytest.mark.parametrize("keys_in_index", [True, False])
def test_under_set_output_it_keeps_the_callers_index(name, keys_in_index):
    X, y = data(name)
    table = X if keys_in_index else X.reset_index().set_axis(range(9, 9 + len(X)))
    alone = small(name).set_output(transform="pandas").fit_transform(table, y)
    joined = beside_temperature(small(name)).fit_transform(table, y)
    assert alone.index.equals(table.index) and joined.index.equals(table.index)
    assert_same(joined.iloc[:, :-1], alone)
    assert_same(alone, fitted(name).transform(X))


@pytest.mark.parametrize("keys_in_index", [True, False])
def test_run_and_time_reach_a_later_step_through_caches_jobs_and_nesting(
    keys_in_index, tmp_path, recwarn
):
    X, _ = data("")
    expected = LagFeatures().fit_transform(RollingFeatures().fit_transform(X))
    table = X if keys_in_index else X.reset_index()
    steps = RollingFeatures(), SimpleImputer(), LagFeatures()
    chain = make_pipeline(*steps, memory=str(tmp_path))
    nested = make_column_transformer((chain, list(table)), ("passthrough", ["voltage"]))
    for union in (
        *(beside_temperature(chain, n_jobs=n) for n in (1, 1, 2)),
        nested.set_output(transform="pandas"),
    ):
        assert_same(union.fit_transform(table).iloc[:, :-1], expected)
    said = {(each.category, "set_index" in str(each.message)) for each in recwarn}
    assert said == (set() if keys_in_index else {(FutureWarning, True)})


@transformers
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_columns_that_were_taken_out_are_handed_on(name, output):
    X, y = data(name)
    step = small(name).set_output(transform=output).fit(X, y)
    table = X.reset_index()
    result = step.transform(pl.from_pandas(table) if output == "polars" else table)
    result = pickle.loads(pickle.dumps(result))
    assert list(result.columns) == list(step.get_feature_names_out())
    with pytest.warns(FutureWarning, match="set_index"):
        lagged = LagFeatures([77]).fit_transform(result)
    assert_same(lagged, LagFeatures([77]).fit_transform(fitted(name).transform(X)))


def test_handed_on_runs_follow_their_rows_or_are_missed_aloud():
    table = data("")[0].reset_index()
    step = RollingFeatures().set_output(transform="pandas")
    shuffled = step.fit_transform(table).sample(frac=0.8, random_state=0)
    runs = table["run"][shuffled.index].to_numpy()
    for train, test in RunKFold(3).split(shuffled):
        assert not set(runs[train]) & set(runs[test])
    halves = (
        step.transform(part.reset_index(drop=True)) for _, part in table.groupby("run")
    )
    with pytest.warns((DataWarning, FutureWarning)) as caught:
        LagFeatures().fit(pd.concat(halves))
    assert "no 'time'" in str(caught[0].message)


def other_targets(X):
    time = X.index.get_level_values("time").to_numpy()
    return [
        (time.max() - time, Ridge()),
        (np.where(X["voltage"] < 3.6, "low", "fine"), DummyClassifier()),
        (X["temperature"], Ridge()),
        (0.95 - 1e-6 * time, Ridge()),
        (X[["voltage", "temperature"]], Ridge()),
    ]


@pytest.mark.parametrize("step", [CoulombCounter(3.0, 1.0), OCVLookup(CURVE)])
def test_a_baseline_that_needs_no_labels_is_a_feature_for_any_target(step):
    X, soc = data("")
    alone = step.fit_transform(X)
    for y, last in [*other_targets(X), (100 * soc, Ridge()), (1 - soc, Ridge())]:
        assert_same(make_pipeline(step, last).fit(X, y)[0].transform(X), alone)
        assert_same(make_union(step).fit(X, y).transform(X), alone)
    with pytest.warns(DataWarning, match="depth of discharge"):
        step.predict(X)


@pytest.mark.parametrize("kind", [CoulombCounter, OCVLookup])
def test_a_baseline_finds_its_own_labels_if_the_target_is_no_soc(kind):
    X, soc = make_drive_cycles(3, sample_period=20, initial_soc=1.0, random_state=0)
    learned = rmse(kind().fit_transform(X, soc).iloc[:, 0], soc)
    for y, last in other_targets(X)[:4]:
        with warnings.catch_warnings(action="ignore"):  # that no charger shows full
            step = make_pipeline(kind(), last).fit(X, y)[0]
        assert np.corrcoef(step.transform(X).iloc[:, 0], soc)[0, 1] > 0.98 - learned
    with pytest.raises(DataError, match="FrozenEstimator"):
        kind().fit_transform(X[:20], 1000 * X["temperature"][:20])


class NamedRidge(Ridge):
    def __init__(self, target="soc"):
        super().__init__()
        self.target = target


def test_an_estimator_may_have_a_parameter_called_target():
    assert compare([NamedRidge(), Ridge()], *data(""), cv=2)["rmse"].nunique() == 1


@pytest.mark.filterwarnings("ignore:The capacity was taken as")
@pytest.mark.parametrize("kind", [CoulombCounter, OCVLookup])
def test_a_target_that_only_resembles_the_soc_is_not_taken_for_it(kind):
    X, soc = make_drive_cycles(3, sample_period=20, initial_soc=1.0, random_state=0)
    time = X.index.to_frame()["time"]
    minutes_left = (time.groupby("run").transform("max") - time) / 60
    for y in minutes_left, (soc > 0.3).astype(int):
        assert np.abs(kind().fit_transform(X, y).iloc[:, 0] - soc).mean() < 0.06
