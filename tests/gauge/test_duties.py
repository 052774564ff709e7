"""The gauge under everyday loads and chargers, against what the cell then did."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.gauge._devices import CHARGERS, DEVICES, Run, duties, steady, training
from benchmarks.gauge._ground import Case, _true_left, score
from benchmarks.proving._battery import signals
from skbattery.exceptions import DataWarning
from skbattery.physics import KalmanSOC
from tests.gauge.conftest import CAPACITY, STEP, drive
from tests.support import small

pytestmark = pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
VAN = DEVICES[2]


def trained(charger):
    log = training(VAN, charger, 5).query("run in (0, 2, 3)").reset_index(drop=True)
    return small("KalmanSOC").fit(signals(log), log["soc"].to_numpy()), log


@pytest.fixture(scope="module")
def van():
    return *trained("plain"), {name: log for name, _, log in duties(VAN, 5, 0)}


@pytest.mark.parametrize(
    "duty",
    [
        *("cycling", "slow cycling", "bursts", "step up", "step down", "waking"),
        *("after a night", "charge, clouds", "charge, in use"),
    ],
)
def test_a_time_is_about_as_good_as_the_best_mean_current_in_hindsight(van, duty):
    model, train, logs = van
    log, is_charge = logs[duty].assign(run=0), duty.startswith("charge")
    truth, cutoff = _true_left(log, VAN.step, is_charge), None if is_charge else 2.9
    scores = score(Case("van", duty, VAN.capacity, model, train, log, truth, cutoff))
    assert (
        scores["time"] < 1.5 * min(scores[x] for x in ("minute", "hour", "whole")) + 2
    )
    assert scores["time covers"] > 80


@pytest.mark.parametrize("charger", ["limit", "steps"])
def test_fit_learns_how_the_charger_steps_and_where_it_stops(charger):
    run = Run(VAN, np.random.default_rng(0), 25).draw(steady(1), 0.7)
    log = CHARGERS[charger](run).log().assign(run=0)
    found = trained(charger)[0].predict_gauge(signals(log))["time_to_full"].to_numpy()
    truth = log["time"].max() - log["time"]
    rows = log["scored"] & (truth > 3600)
    assert np.quantile(np.abs(found / truth - 1)[rows], 0.9) < 0.1


@pytest.mark.parametrize("hours", [0.2, 1, 6])
def test_the_bounds_allow_for_a_load_that_has_just_come_back(model, hours):
    before = np.r_[np.full(300, -0.5), np.full(int(3600 * hours / STEP), -0.005)]
    X = drive(np.r_[before, np.full(1500, -0.5)])[0]
    end = (X["voltage"] <= 3.3).argmax()
    found = model.predict_gauge(X, cutoff=3.3, confidence=0.9)
    rows = np.arange(len(before) + 12, len(before) + 72)
    assert (found["time_to_empty_lower"].iloc[rows] < STEP * (end - rows)).all()


def test_a_current_that_ripples_about_zero_gives_no_time(model):
    ripple = np.random.default_rng(0).normal(0, 0.004, 1500)
    found = model.predict_gauge(drive(np.r_[np.full(300, 0.5), ripple], 0.7)[0])[400:]
    assert found[["time_to_empty", "time_to_full"]].isna().mean().min() > 0.95


@pytest.mark.parametrize("rate", [0, -0.3, 0.3])
@pytest.mark.parametrize("soc", [0.15, 0.9])
def test_the_display_recovers_from_a_first_reading_without_voltage(model, soc, rate):
    X = drive(np.full(150, rate), soc)[0]
    right = model.predict_gauge(X)["display_soc"].iloc[-1]
    X.iloc[0, 0] = np.nan
    assert abs(model.predict_gauge(X)["display_soc"].iloc[-1] - right) < 0.05


def test_the_display_leaves_zero_when_a_light_load_has_hours_to_go(model):
    X = drive(np.r_[np.full(120, -2.0), np.full(600, -0.03)], 0.7, celsius=0)[0]
    found = model.predict_gauge(X, cutoff=X["voltage"].iloc[60])
    assert found["display_soc"].iloc[119] == 0
    left = found["charge_left"].iloc[-1] / CAPACITY
    assert left > 0.1
    assert found["display_soc"].iloc[-1] > left - 0.05


def test_a_log_that_never_met_a_cut_off_does_not_supply_one(van):
    log = van[1][: (van[1]["soc"] < 0.4).argmax()]
    model = KalmanSOC().fit(signals(log), log["soc"].to_numpy())
    assert model.cutoff_ < VAN.cutoff < log["voltage"].min()
    left = model.predict_gauge(signals(log))["charge_left"].iloc[-1]
    assert_allclose(left, 0.4 * VAN.capacity, rtol=0.2)


def test_a_logger_whose_sleep_is_counted_as_load_is_warned_of(model):
    steps = np.tile([600, 5, 5], 60)
    X = pd.DataFrame({"time": steps.cumsum(), "voltage": 3.9, "temperature": 25})
    with pytest.warns(DataWarning, match="bursts"):
        model.predict_gauge(X.assign(current=-1.2))


def test_a_released_stream_goes_on_with_its_load_and_its_display():
    path = Path(__file__).parents[1] / "saved_models/format_3/KalmanSOC.joblib"
    saved = joblib.load(path)
    X = pd.DataFrame.from_dict(saved["X"], "tight")
    saved["stream"].update(**X.reset_index("time").iloc[-1])
    whole = saved["model"].predict_gauge(X).iloc[-1]
    assert_allclose(saved["stream"].gauge(), whole, rtol=0.15, atol=0.03)
