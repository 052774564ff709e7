"""Fit the filter on lab tests, on logs with no labels, and on a BMS's own SOC."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator

from skbattery.datasets import make_drive_cycles
from skbattery.datasets._cell import CHEMISTRIES, simulate
from skbattery.datasets._profiles import make_demand
from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log
from skbattery.physics import KalmanSOC
from tests.support import fitted, make_log, rmse, small

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the range")


def run_cell(demand, period, soc, chemistry="nmc", run="a"):
    """Put a C-rate on the simulated 3 Ah cell."""
    rate, *states = simulate(
        CHEMISTRIES[chemistry], demand, period, soc=soc, ambient=25
    )
    voltage, temperature, soc = (each[:, 0] for each in states)
    return make_log(
        period * np.arange(len(rate)), run, voltage=voltage, current=3 * rate,
        temperature=temperature, soc=soc,
    )  # fmt: skip


@cache
def field_log(chemistry="nmc", n_days=8):
    """Trips and charges that never reach empty. Parking and some trips are holes."""
    rng, demand, logged = np.random.RandomState(0), [], []
    for _ in range(n_days):
        for trip in range(4):
            drive = make_demand(rng.choice(["urban", "highway"]), 10, rng)
            drive = drive[: np.argmax(drive.cumsum() < -360 * rng.uniform(0.13, 0.2))]
            demand += [drive, np.zeros(400)]
            logged += [np.full(len(drive), trip != 1), np.arange(400) % 395 < 5]
        demand += [np.full(1100, 0.4), np.zeros(400)]
        logged += [np.ones(1100, bool), np.arange(400) % 395 < 5]
    X = run_cell(np.concatenate(demand), 10, 0.97, chemistry)[np.concatenate(logged)]
    X["voltage"] += rng.normal(0, 0.001, len(X))
    return X, X.pop("soc")


@cache
def drives():
    return make_drive_cycles(4, temperatures=[25], sample_period=5, random_state=1)


def pulse_test():
    steps = [(0, 900), (-1, 20), (0, 300), (-3, 20), (0, 300), (1, 20), (0, 300)]
    demand = [np.full(s // 5, rate, float) for rate, s in [*steps, (-1, 320)] * 10]
    return run_cell(np.concatenate(demand), 5, 0.98, run="pulses")


def slow_test(offset):
    demand = np.repeat([0, -0.05, 0, 0.05], [5, 1170, 60, 1150])
    log = run_cell(demand, 60, 0.99, run="slow")
    log["current"] += offset * (log["current"] != 0)
    return log.assign(soc=0.99 + log["current"].cumsum() / 180)


def covers(model, X, y):
    return y.between(*model.predict_interval(X).T).mean()


@pytest.mark.parametrize("offset", [-0.009, 0.009])
def test_a_miscounted_slow_test_does_not_spoil_a_pulse_test(offset):
    X, y = drives()
    alone, both = (
        KalmanSOC().fit(log.drop(columns="soc"), log["soc"])
        for log in (pulse_test(), pd.concat([pulse_test(), slow_test(offset)]))
    )
    assert rmse(both.predict(X), y) < min(rmse(alone.predict(X), y) + 0.003, 0.015)
    assert min(covers(alone, X, y), covers(both, X, y)) > 0.8
    assert both.capacity_ == pytest.approx(3, rel=0.02)
    assert "Add a drive cycle" in both.summary_["gaps"][0]
    assert "2 run(s)" in both.summary_["gaps"][-1]


def test_the_summary_says_what_was_learned():
    X, y = make_drive_cycles(
        4, temperatures=[25], initial_soc=0.7, sample_period=20, random_state=0
    )
    model = small("KalmanSOC").fit(X, y)
    summary, fit = model.summary_, model.circuit_.predict(X.assign(soc=y))
    assert summary["capacity"] == pytest.approx(3, rel=0.02)
    assert 1 < summary["voltage_error"] / rmse(fit, X["voltage"]) < 5
    assert summary["label_error"] == 0
    assert summary["ranges"]["soc"] == (y.min(), y.max())
    assert summary["ranges"]["current"] == (X["current"].min(), X["current"].max())
    assert f"above an SOC of {y.max():.0%}" in summary["gaps"][0]


@pytest.mark.parametrize("name", ["KalmanSOC", "HybridSOC"])
def test_a_log_full_of_holes_needs_no_labels(name):
    X, y = field_log()
    half = len(X) // 2
    model = small(name).set_params(capacity=3).fit(X[:half])
    assert rmse(model.predict(X[half:]), y[half:]) < 0.015
    assert covers(model, X[half:], y[half:]) > 0.8
    assert model.summary_["ranges"]["soc"][0] == pytest.approx(y[:half].min(), abs=0.02)


def test_the_capacity_is_measured_from_a_whole_discharge():
    X, y = make_drive_cycles(3, initial_soc=1.0, sample_period=20, random_state=0)
    whole = run_cell(np.repeat([0, -0.2], [5, 950]), 20, 1.0, run="whole")
    whole = whole[: np.argmax(whole["current"][5:] > -0.59) + 5]
    log = pd.concat([X.reset_index(), whole.drop(columns="soc")])
    model = small("KalmanSOC").fit(log)
    assert model.capacity_ == pytest.approx(3, rel=0.03)
    assert rmse(model.predict(X), y) < 0.02


def test_a_fitted_circuit_pins_a_log_with_no_full_charge():
    X, y = make_drive_cycles(
        4, temperatures=[25], initial_soc=0.8, sample_period=20, random_state=2
    )
    circuit = FrozenEstimator(fitted("KalmanSOC").circuit_)
    assert rmse(KalmanSOC(circuit).fit(X).predict(X), y) < 0.015
    with pytest.raises(ValueError, match="Leave it out"):
        KalmanSOC(circuit, capacity=5).fit(X)


@pytest.mark.filterwarnings("ignore:No charge in the log tapers")
def test_a_plateau_is_labelled_only_as_far_as_the_log_can_show():
    X, y = field_log("lfp")
    model = KalmanSOC(capacity=3)
    assert rmse(model.fit(X).predict(X), y) < 0.04
    # With no charge logged, only the first trip of each day starts from a known point.
    with pytest.warns(DataWarning, match="rows are left out.*LFP plateau"):
        model.fit(X[X["time"].diff().gt(100).cumsum() % 3 != 2])


def test_what_would_pin_the_scale_is_asked_for():
    X, y = field_log()
    with pytest.raises(DataError, match="capacity=, the rated one in Ah"):
        KalmanSOC().fit(X)
    with pytest.raises(DataError, match="Add a log with a full charge"):
        KalmanSOC(capacity=3).fit(X[y < 0.75][:600])
    with pytest.warns(DataWarning, match="Check capacity="):
        small("KalmanSOC").set_params(capacity=1.5).fit(X[:6000])


def test_a_bms_soc_in_steps_and_with_jumps_serves_as_y():
    X, y = field_log()
    # It drifts, and is put right at each wake-up.
    trip = X["time"].diff().gt(100).cumsum()
    drift = 0.01 * (y - y.groupby(trip).transform("first"))
    model = small("KalmanSOC").fit(X, (100 * (y + drift)).round())
    assert model.capacity_ == pytest.approx(3, rel=0.02)
    assert rmse(model.predict(X), 100 * y) < 1


def test_labels_are_not_changed_in_place():
    log = pd.concat([pulse_test(), slow_test(0.005)])
    before = log.copy()
    small("KalmanSOC").fit(log, log["soc"])
    assert_allclose(log[["current", "soc"]], before[["current", "soc"]])


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
def test_real_lab_tests_give_a_filter_for_a_drive(data_folder):
    log = read_log(data_folder / "originals/panasonic")
    drive = log.loc[["US06_25C"]]
    truth = 1 + (drive["Ah"] - drive["Ah"].iloc[0]) / 2.9
    model = KalmanSOC(capacity=2.9).fit(log.drop("US06_25C"))
    assert rmse(model.predict(drive), truth) < 0.015
    assert covers(model, drive, truth) > 0.8


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
def test_a_real_car_needs_no_labels(data_folder):
    columns = ["time", "voltage", "current", "temperature"]
    car = pd.read_parquet(data_folder / "ev_packs.parquet").query("cell == 'car3'")
    train, test = (car[car["split"] == split] for split in ("train", "test"))
    model = KalmanSOC(capacity=118).fit(train[columns])
    assert rmse(model.predict(test[columns]), test["soc"]) < 0.015
