"""What the filter says of a capacity, with a rating that may be wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.physics import KalmanSOC
from tests.solar_banks import CAPACITY, solar_log
from tests.support import rmse

PERIOD = 60.0
_OCV = [0, 0.03, 0.1, 0.5, 1], [2.8, 3.3, 3.5, 3.75, 4.2]


def cycled(capacities):
    """Return X, the SOC and the capacity, for a test at 1 A of each of these Ah."""
    rows = []
    for capacity in capacities:
        soc = 1.0
        for way in (
            [0] * 10 + [-1] * int(3600 * capacity / PERIOD) + [0] * 10 + [1] * 240
        ):
            ocv = np.interp(soc, *_OCV)
            current = min(way, (4.2 - ocv) / 0.1)
            soc += current * PERIOD / 3600 / capacity
            rows.append((np.interp(soc, *_OCV) + 0.1 * current, current, soc, capacity))
    X = pd.DataFrame(rows, columns=["voltage", "current", "soc", "capacity"])
    X["voltage"] = np.random.default_rng(0).normal(X["voltage"].clip(upper=4.2), 5e-4)
    return (
        X.assign(time=PERIOD * X.index).filter(["time", "voltage", "current"]),
        X["soc"],
        X["capacity"],
    )


def covered(states, capacity):
    return np.mean(abs(states["capacity"] - capacity) < 1.645 * states["capacity_std"])


@pytest.mark.parametrize("rating", [85, 100, 130])
def test_a_rating_that_the_log_cannot_check_is_assumed(rating):
    X, soc = solar_log("NMC")
    model = KalmanSOC(capacity=rating).fit(X)
    assert model.summary_["capacity_is_assumed"]
    assert f"{rating} Ah is assumed" in model.summary_["gaps"][0]
    states = model.predict_states(X, 0.9)
    assert covered(states, CAPACITY) > 0.9
    assert soc.between(states["soc_lower"], states["soc_upper"]).mean() > 0.9
    # The scale does not matter at full.
    assert states["soc_std"][soc > 0.999].median() < 0.02


def test_a_deeper_discharge_leaves_less_open():
    X, soc, _ = cycled([2.0])
    stds = []
    for depth in 0.5, 0.8, 0.999:
        part = X[: np.argmax(soc < 1 - depth) + 1]
        model = KalmanSOC(capacity=2.0, full_voltage=4.2).fit(part)
        stds.append(model.predict_states(part)["capacity_std"].iloc[-1])
    assert stds[0] > 1.2 * stds[1] > 4 * stds[2]


@pytest.mark.parametrize("rating", [1.85, 2.0, 2.5, None])
def test_a_discharge_to_the_cutoff_outweighs_the_rating(rating):
    X, soc, _ = cycled([2.0] * 3)
    model = KalmanSOC(capacity=rating).fit(X)
    states = model.predict_states(X, 0.9)
    assert_allclose(states["capacity"], 2.0, rtol=0.025)
    assert states["capacity_std"].median() < 0.07
    assert soc.between(states["soc_lower"], states["soc_upper"]).mean() > 0.9
    is_wrong = rating in (1.85, 2.5)
    assert model.summary_["capacity_is_assumed"] == is_wrong
    assert ("the log shows 2 Ah" in model.summary_["gaps"][0]) == is_wrong


def test_the_gauge_ends_where_the_battery_did_whatever_its_rating():
    X, soc, _ = cycled([2.0] * 3)
    gauge = KalmanSOC(capacity=2.5).fit(X).predict_gauge(X)
    rows = (X["current"] < 0) & soc.between(0.2, 0.8)
    assert rmse(gauge["charge_left"][rows], 2 * soc[rows]) < 0.06


def test_a_whole_life_with_only_a_rating_shows_its_fade():
    X, soc, capacity = cycled(np.linspace(2, 1.6, 20))
    model = KalmanSOC(capacity=2.0).fit(X)
    states = model.predict_states(X)
    assert model.capacity_ == 2.0
    assert rmse(states["capacity"] / capacity, 1) < 0.03
    assert covered(states, capacity) > 0.8
    assert rmse(states["soc"], soc) < 0.015


def test_labels_find_a_wrong_rating_out():
    X, soc, _ = cycled([2.0] * 3)
    model = KalmanSOC(capacity=2.3).fit(X, soc)
    assert "the log shows 2 Ah" in model.summary_["gaps"][0]
    states = model.predict_states(X)
    assert states["capacity"].iloc[-1] == pytest.approx(2, rel=0.02)
    assert covered(states, 2) > 0.9


def test_faulty_labels_leave_the_capacity_between_theirs_and_the_rating():
    X, soc, _ = cycled([2.0] * 3)
    stalling = soc.where((soc > 0.995) | (X["current"] <= 0), soc.clip(upper=0.8))
    with pytest.warns(DataWarning, match="counted afresh"):
        model = KalmanSOC(capacity=2.4).fit(X, stalling)
    assert model.summary_["capacity_is_assumed"]
    last = model.predict_states(X).iloc[-1]
    assert abs(last["capacity"] - 2) < 2 * last["capacity_std"]


def test_a_bms_that_steps_late_is_no_loss_of_charge():
    X, soc = make_drive_cycles(6, sample_period=5, random_state=0)
    late = soc.groupby("run").shift(4).fillna(soc).round(2)
    model = KalmanSOC().fit(X, late)
    assert model.filter_["acceptance"].min() > 0.95
    last = model.predict_states(X).groupby("run").tail(1)
    assert last["capacity"].mean() == pytest.approx(3, rel=0.02)
