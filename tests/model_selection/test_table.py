import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skbattery.cli import main
from skbattery.metrics import errors_by
from skbattery.model_selection import compare
from tests.support import data, fitted, make_log, small


class Reads(RegressorMixin, BaseEstimator):
    """Answers a column, plus its seed."""

    def __init__(self, column="a", random_state=0):
        self.column, self.random_state = column, random_state

    def fit(self, X, y):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return X[self.column].to_numpy() + self.random_state


def errors(a, b, n_rows=3):
    """Return runs in which two models have these steady errors, and a truth of 0."""
    run = np.repeat(np.arange(len(a)), n_rows)
    X = make_log(
        np.tile(np.arange(n_rows), len(a)), run, a=np.take(a, run), b=np.take(b, run)
    )
    return X, np.zeros(len(X))


def test_the_default_table_has_the_released_columns():
    released = [
        "rmse",
        "mae",
        "max_error",
        "mape",
        "r2",
        "fit_time",
        "predict_time",
        "error",
    ]
    assert list(compare([Reads()], *errors([1, 2], [1, 2]))) == released
    assert list(compare([Reads()], *errors([1, 2], [1, 2]), seeds=1))[:8] == released


def test_seeds_give_a_mean_and_a_spread_also_inside_a_pipeline():
    models = {"piped": make_pipeline(Reads()), "none": DummyRegressor()}
    table = compare(models, *errors([1, 1], [0, 0]), seeds=[1, 3, 5])
    assert_allclose(table[["rmse", "rmse_std"]], [[4, 2], [0, 0]])
    half_width = stats.t.ppf(0.975, 1) * 2 / 3**0.5
    assert table.loc["piped", "difference_upper"] == pytest.approx(4 + half_width)


@pytest.mark.parametrize("n_rows", [2, 200])
def test_the_interval_is_a_paired_one_over_runs(n_rows):
    """For errors that vary little, it is the paired t interval, however long a run."""
    rng = np.random.default_rng(0)
    a = rng.normal(1000, 10, 8)
    b = a + rng.normal(1, 1, 8)
    models = {"a": Reads("a"), "b": Reads("b")}
    table = compare(models, *errors(a, b, n_rows), seeds=1).filter(like="difference")
    expected = np.mean(b - a), *stats.ttest_rel(b, a).confidence_interval()
    assert_allclose(table, [[0, 0, 0], expected], atol=0.02)


def test_one_test_run_or_group_gives_no_interval():
    (X, y), models = errors([1, 1, 1], [2, 3, 4]), [Reads("a"), Reads("b")]
    for options in {"cv": [([0, 1], [6, 7])]}, {"cv": [([0], [4, 7])], "groups": y}:
        assert (
            compare(models, X, y, seeds=1, **options)["difference_upper"].isna().all()
        )


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        ("run", {"0": 1, "1": 7, "2": 5}),
        ("b", {"-10": 5, "25.5": 5}),
        (np.repeat(["x", "x", None], 20), {"x": 5, "missing": 5}),
        (
            np.r_[np.linspace(-9, -1, 20), [61] * 40],
            {"-10 to 0": 1, "60 to 70": 37**0.5},
        ),
    ],
)
def test_errors_are_given_by_any_label(by, expected):
    X, y = errors([1, 7, 5], [-10, -10, 25.5], 20)
    order = np.random.default_rng(0).permutation(len(X))
    by = by if isinstance(by, str) else by[order]
    row = compare([Reads()], X.iloc[order], y, by=by).filter(like="rmse[").iloc[0]
    assert row.to_dict() == pytest.approx(
        {f"rmse[{k}]": v for k, v in expected.items()}
    )


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"by": "heat"}, "X has only"),
        ({"by": ["a", "b"]}, "one label for each row"),
        ({"seeds": 0}, "1 or more"),
        ({"seeds": [1, 1]}, "distinct"),
    ],
)
def test_bad_options_are_named(options, said):
    with pytest.raises(ValueError, match=said):
        compare([Reads()], *errors([1, 2], [1, 2]), **options)


def test_size_and_coverage():
    (X, y), kalman = data(""), fitted("KalmanSOC")
    y = y + np.random.default_rng(0).normal(0, 0.01, len(y))
    models = {
        "filter": make_pipeline(FunctionTransformer(), FrozenEstimator(kalman)),
        "network": small("DNNRegressor").set_params(max_epochs=1),
        "bad": Ridge(alpha=-1),
    }
    with pytest.warns(FitFailedWarning):
        table, folds = compare(models, X, y, cv=2, seeds=1, return_folds=True)
    lower, upper = kalman.predict_interval(X).T
    assert_allclose(table["coverage"], [y.between(lower, upper).mean(), np.nan, np.nan])
    assert table["interval_width"].iloc[0] == pytest.approx(np.mean(upper - lower))
    assert_allclose(table["n_parameters"], [np.nan, 4 * 8 + 9, np.nan])
    saved = pickle.dumps(folds["network"][0].estimator)
    assert table.loc["network", "size"] == pytest.approx(len(saved), rel=0.01)


@pytest.mark.parametrize("keys", [[], ["run", "time"]])
def test_a_fold_goes_into_errors_by_and_is_still_an_array(keys):
    X, y = errors([1, 7], [0, 0])
    X = X.set_index(keys) if keys else X
    fold = compare([Reads()], X, y, return_folds=True)[1]["Reads"][1]
    assert errors_by(fold.truth, fold.prediction)["rmse"].to_dict() == {1: 7}
    assert type(fold.truth.mean()) is np.float64 and fold.truth[0] == 0
    assert type(pickle.loads(pickle.dumps(fold.truth))) is np.ndarray


def test_the_command_takes_seeds_and_a_column(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = data("")
    X.assign(soc=y, half=np.where(y > 0.5, "upper", "lower")).to_csv("log.csv")
    line = "compare log.csv --models ocv --seeds 2 --by half"
    for more in "--json", "--report r.html":
        with pytest.raises(SystemExit, match=r"^0$"):
            main(f"{line} {more}".split())
        if more == "--json":
            table = pd.DataFrame(json.loads(capsys.readouterr().out)["results"])
    printed, worst = capsys.readouterr().out, table.iloc[-1]
    assert f"{100 * worst['rmse[lower]']:.3g}" in printed
    for text in printed, Path("r.html").read_text("utf-8"):
        assert f"({100 * worst['difference_lower']:.2f} to " in text
