"""The data contract's judgements: order, gaps, recordings and the current's sign."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skbattery._contract import as_log, step_resistance
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataError, DataWarning
from skbattery.preprocessing import RollingFeatures
from tests.support import make_log


@pytest.fixture(scope="module")
def runs():
    X, _ = make_drive_cycles(2, sample_period=2, random_state=0)
    return [run.droplevel("run").reset_index() for _, run in X.groupby("run")]


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(0, 500)),
        min_size=1,
        max_size=9,
        unique=True,
    )
)
def test_rows_are_sorted_as_pandas_sorts_them_and_put_back(keys):
    X = pd.DataFrame(keys, columns=["run", "time"]).assign(x=np.arange(len(keys)))
    log = as_log(X)
    assert log["x"].tolist() == X.sort_values(["run", "time"])["x"].tolist()
    assert log.restore(log["x"]).tolist() == X["x"].tolist()


@pytest.mark.parametrize(
    ("time", "gaps"),
    [
        ([0, 1, 2, 3, 900, 901, 902, 2000], [4, 7]),
        ([0, 0.1, 0.2, 60, 120, 180], []),  # a cycler slows down for a charge
        ([0, 600, 1200, 1800, 20_000], [4]),
        ([0, 7200, 14_400], [1]),
        ([0, 0, 1, 1, 2], []),
    ],
)
def test_gaps(time, gaps):
    log = as_log(make_log(time, x=0.0))
    assert log.segments[1:-1].tolist() == gaps
    assert not log.steps[gaps].any()


@pytest.mark.parametrize(
    "mix",
    [
        lambda a, b: pd.concat([a, b]),
        lambda a, b: pd.concat([a, a]),
        lambda a, b: pd.concat([a, b[:40].assign(time=b["time"] + 0.5)]),
        lambda a, b: pd.concat([a, b]).sample(frac=1, random_state=0),
        lambda a, b: pd.concat([a, b]).sort_values("time", kind="stable"),
    ],
)
def test_two_recordings_are_refused(runs, mix):
    with pytest.raises(DataError, match="two or more recordings"):
        as_log(mix(*runs))


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda a: pd.concat([a[500:], a[:500]]),
        lambda a: pd.concat([a[::2], a[1::2]]),
        lambda a: a[::-1],
        lambda a: a.sample(frac=1, replace=True, random_state=0),
        lambda a: a.assign(time=a["time"] // 20 * 20),  # a coarse clock
    ],
)
def test_one_recording_is_accepted_in_any_arrangement(runs, rearrange):
    X = rearrange(runs[0])
    np.testing.assert_array_equal(as_log(X).time, np.sort(X["time"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [0, np.nan]}, "time is NaN"),
        ({"time": ["noon", "one"]}, "expected numbers, datetimes"),
        ({"run": ["a", None]}, "run is missing"),
        ({"note": ["a", "b"]}, "'note' is not numeric"),
    ],
)
def test_unusable_columns_are_named(change, message):
    with pytest.raises(DataError, match=message):
        as_log(make_log([0, 1], x=0.0).assign(**change))


def test_one_flipped_run_among_others_is_named(runs):
    a, b = runs
    X = pd.concat([a.assign(run="good"), b.assign(run="bad", current=-b["current"])])
    with pytest.raises(DataError, match="discharge-positive in run 'bad'"):
        RollingFeatures().fit(X)


def test_the_sign_of_a_constant_current_is_judged_by_the_voltage_drift():
    X = make_log(np.arange(100) * 30, voltage=np.linspace(4.1, 3.3, 100), current=1.0)
    with pytest.warns(DataWarning, match="discharge-positive"):
        RollingFeatures().fit(X)


def test_the_step_resistance_withstands_a_spike_and_a_missing_voltage():
    current = np.tile([0.0, 0, -2, -2], 5)
    voltage = 3.7 + 0.05 * current
    voltage[[2, 10]] = 8.4, np.nan
    assert step_resistance(voltage, current) == pytest.approx(0.05)
    assert step_resistance(voltage, current, np.diff(current) == 0) == 0
    assert step_resistance(voltage, -current) == 0


@pytest.mark.parametrize("name", ["lg_hg2", "calce_20r", "discharges"])
def test_real_logs_raise_no_false_alarm(data_folder, name):
    X = pd.read_parquet(data_folder / f"{name}.parquet")[
        ["run", "time", "voltage", "current"]
    ]
    assert len(RollingFeatures().fit_transform(X.sample(frac=0.5, random_state=0))) > 0
    assert len(as_log(X).segments) - 1 == X["run"].nunique()
