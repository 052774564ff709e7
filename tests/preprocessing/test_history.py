import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skbattery.datasets import make_drive_cycles
from skbattery.preprocessing import LagFeatures, RollingFeatures
from tests.support import make_log

readings = st.lists(
    st.tuples(st.integers(1, 20), st.floats(-5, 5)), min_size=2, max_size=40
)


def uneven(pairs):
    steps, x = np.array(pairs).T
    return make_log(np.cumsum(steps), x=x)


def test_the_default_gives_the_five_inputs_as_pandas_would():
    X, _ = make_drive_cycles(2, random_state=0)
    result = RollingFeatures().fit_transform(X)
    expected = (
        X[["voltage", "current"]].groupby("run").rolling(500, min_periods=1).mean()
    )
    assert list(result) == [*X, "voltage_mean_500", "current_mean_500"]
    assert_allclose(result, np.hstack([X, expected]), atol=1e-10)


@given(readings, st.integers(1, 100))
def test_trailing_means_are_weighted_by_time(pairs, window):
    X = uneven(pairs)
    weight = X["time"].diff().bfill()
    inside = (X["time"].between(now - window, now, "right") for now in X["time"])
    expected = [np.average(X["x"][rows], weights=weight[rows]) for rows in inside]
    assert_allclose(
        RollingFeatures([window]).fit_transform(X).iloc[:, 1], expected, atol=1e-9
    )


def test_a_window_of_tenths_holds_the_right_number_of_rows():
    X = make_log(np.arange(1000) * 0.1, x=np.arange(1000.0))
    assert_allclose(RollingFeatures([0.3]).fit_transform(X).iloc[2:, 1], X["x"][2:] - 1)


@given(st.lists(st.integers(0, 50), min_size=1, max_size=30))
def test_an_exponential_mean_follows_a_step_exactly(steps):
    time = np.cumsum([0, *steps])
    X = make_log(time, x=np.append(0.0, np.ones(len(steps))))
    result = RollingFeatures((), time_constants=[40]).fit_transform(X)
    assert_allclose(result["x_ewm_40"], 1 - np.exp(-time / 40), atol=1e-12)


@given(readings, st.integers(1, 100))
def test_lags_agree_with_merge_asof(pairs, lag):
    X = uneven(pairs)
    expected = pd.merge_asof(X[["time"]] - lag, X, on="time")["x"].fillna(X["x"][0])
    assert_allclose(LagFeatures([lag]).fit_transform(X).iloc[:, 1], expected)


def test_history_starts_afresh_after_a_hole():
    X = make_log([0, 1, 2, 400, 401], x=[1.0, 1, 1, 5, 7])
    assert RollingFeatures().fit_transform(X)["x_mean_500"].tolist() == [1, 1, 1, 5, 6]
    assert LagFeatures([1]).fit_transform(X)["x_lag_1"].tolist() == [1, 1, 1, 5, 5]


def test_lags_count_cycles_in_a_cycle_table():
    X = pd.DataFrame({"cycle": [1, 2, 3, 5], "x": [10.0, 20, 30, 50]})
    assert LagFeatures().fit_transform(X).iloc[-1].tolist() == [50, 30, 30]


@pytest.mark.parametrize("windows", [(0,), (-1,), (5, 5), (np.nan,), ("long",)])
def test_bad_windows_are_refused(windows):
    with pytest.raises(ValueError, match="windows"):
        RollingFeatures(windows).fit(make_log([0], x=0.0))
