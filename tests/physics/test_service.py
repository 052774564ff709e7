"""The filter on simulated solar banks, and what goes wrong with them in service."""

import inspect
import sys
from contextlib import suppress
from functools import cache
from itertools import count

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skbattery.exceptions import DataWarning
from skbattery.model_selection import RunKFold
from skbattery.physics import FilterEvent, KalmanSOC
from tests.solar_banks import BANKS, CAPACITY, DULL, solar_log
from tests.support import data, fitted, rmse, small

TRAINING = (0.3, 0.0, 0.05, 0.3), (0.25, 0.02, 0.0, 0.1, 0.3), (0.1, 0.3, 0.0, 0.2)


@cache
def kalman(name):
    X, y = zip(*(solar_log(name, peaks) for peaks in TRAINING), strict=True)
    return KalmanSOC().fit(pd.concat(X, keys=range(3), names=["run"]), np.hstack(y))


def has(states, event):
    return states["events"] & event > 0


def covers(states, y):
    return y.between(states["soc_lower"], states["soc_upper"]).mean()


@pytest.mark.parametrize("offset", [0, 0.01, -0.01])
@pytest.mark.parametrize("name", BANKS)
def test_dull_days_are_followed_whatever_the_sensors_offset(name, offset):
    X, y = solar_log(name, DULL, offset)
    states = kalman(name).predict_states(X)
    assert rmse(states["soc"], y) < 0.03  # the offset alone is 0.24 a day
    assert states["current_offset"].iloc[-1] == pytest.approx(100 * offset, abs=0.15)
    assert_allclose(states["capacity"], CAPACITY, rtol=0.3)


@pytest.mark.parametrize("name", BANKS)
def test_full_is_reported_where_the_bank_is_full(name):
    X, y = solar_log(name)
    states = kalman(name).predict_states(X)
    is_full = has(states, FilterEvent.FULL)
    assert y[is_full].min() > 0.95
    assert X["time"][is_full].floordiv(86400).nunique() == 4
    assert np.flatnonzero(has(states, FilterEvent.START)).tolist() == [0]


def test_gassing_on_float_stores_nothing():
    X, y = solar_log("lead-acid")
    top = int(np.flatnonzero((y > 0.985) & (X["voltage"] > 28.5))[-1])
    noise = np.random.default_rng(0).normal(0, 0.01, 6000)
    floating = pd.DataFrame({"voltage": 27.6 + noise, "current": 0.8 + noise[::-1]})
    X = pd.concat([X[: top + 1], floating], ignore_index=True)
    states = kalman("lead-acid").predict_states(X.assign(time=300.0 * X.index))
    assert states["soc"].iloc[-1] > 0.98  # four times the capacity has gone in
    assert_allclose(states["capacity"], CAPACITY, rtol=0.1)


@pytest.mark.parametrize(
    ("columns", "event"),
    [(["voltage", "current"], FilterEvent.FROZEN), (["voltage"], FilterEvent.STUCK)],
)
def test_a_dead_sensor_is_named_and_not_believed(columns, event):
    X, y = solar_log("LFP", DULL)
    dead = X["time"].between(1.2 * 86400, 2.2 * 86400)
    X[columns] = X[columns].mask(dead, axis=0).ffill()
    with pytest.warns(DataWarning, match="exactly the same for up to"):
        states = kalman("LFP").predict_states(X, 0.9)
    # Under a steady load a stuck voltage passes for LFP's plateau, as the manual says.
    has_stepped = (X["current"].diff().abs() > 0.05 * CAPACITY)[dead][1:].cummax()
    telling = has_stepped if event == FilterEvent.STUCK else ~has_stepped
    assert telling.mean() > 0.6
    assert has(states, event)[dead][1:][telling].mean() > 0.9
    assert not has(states, event)[~dead].any()
    assert covers(states[dead], y[dead]) > 0.9


@pytest.mark.parametrize(("column", "value"), [("voltage", 60.0), ("current", -300.0)])
@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_a_spike_is_left_out(column, value):
    X, _ = solar_log("LFP", DULL)
    clean = kalman("LFP").predict(X)
    X.loc[1000, column] = value
    states = kalman("LFP").predict_states(X)
    assert np.flatnonzero(has(states, FilterEvent.SPIKE)).tolist() == [1000]
    assert_allclose(states["soc"], clean, atol=0.005)


def test_the_innovation_is_the_voltage_that_the_circuit_does_not_explain():
    X, _ = solar_log("NMC", DULL)
    before = kalman("NMC").predict_states(X)["innovation"]
    X.loc[1000, "voltage"] += 0.2
    after = kalman("NMC").predict_states(X)["innovation"]
    assert before.abs().median() < 0.02
    assert after[1000] - before[1000] == pytest.approx(0.2)


def test_charge_that_the_log_does_not_show_is_found_from_the_voltage():
    X, y = (part.drop(range(800, 1400)) for part in solar_log("NMC", DULL))
    assert y[799] - y[1400] > 0.25
    soc = kalman("NMC").predict(X.assign(time=120.0 * np.arange(len(X))))
    assert np.abs(soc - y)[900:].max() < 0.03


@pytest.mark.parametrize("name", ["CoulombCounter", "KalmanSOC"])
def test_a_stream_goes_on_when_its_clock_is_set_back(name):
    X = data(name)[0].loc["01_highway_15C"].reset_index()
    expected, stream = fitted(name).predict(X), fitted(name).stream()
    X.loc[40:, "time"] -= 3600
    for row, reading in X.iterrows():
        if row == 40:
            with pytest.warns(DataWarning, match="clock was set back"):
                stream.update(**reading)
        else:
            assert stream.update(**reading) == pytest.approx(expected[row], abs=0.005)


def test_the_sensors_offset_and_the_trust_in_the_voltage_can_be_searched():
    X, y = data("KalmanSOC")
    grid = {"offset_std": [None, 0.3], "voltage_trust": [0.01, 1.0]}
    search = GridSearchCV(small("KalmanSOC"), grid, cv=RunKFold(2), error_score="raise")
    search.fit(X, y)
    assert len(set(search.cv_results_["mean_test_score"])) == 4
    assert search.best_params_["voltage_trust"] == 1
    with pytest.raises(ValueError, match="voltage_trust"):
        KalmanSOC(voltage_trust=0).fit(X, y)


@pytest.mark.parametrize(
    ("name", "keyword", "meant"),
    [
        ("KalmanSOC", "votlage", "voltage"),
        ("KalmanSOC", "Voltge", "voltage"),
        ("PackSOC", "votlage_2", "voltage_2"),
    ],
)
def test_a_stream_warns_once_of_a_misspelt_keyword(name, keyword, meant):
    first, second = data(name)[0][:2].reset_index("time").to_dict("records")
    stream = fitted(name).stream()
    with pytest.warns(DataWarning, match=f"{keyword}= .* Is it {meant}="):
        stream.update(**first | {meant: None, keyword: first[meant]})
    stream.update(**second | {meant: None, keyword: second[meant]})


def test_a_stream_ignores_a_logs_other_columns_in_silence():
    others = {"profile": "urban", "altitude": 120.0, "average": 1.0}
    stream = fitted("KalmanSOC").stream()
    assert 0 < stream.update(time=0, current=0.0, temperature=20.0, **others) < 1


@pytest.mark.parametrize("name", ["KalmanSOC", "PackSOC"])
def test_no_interrupt_is_lost_in_a_stream(name):
    """Raise one in each Python call in turn. numpy discards those under its probes."""
    reading = data(name)[0].reset_index("time").iloc[0].to_dict()
    stream = fitted(name).stream()

    def answer(profile):
        reading["time"] += 1.0
        sys.setprofile(profile)
        try:
            stream.update(**reading)
            stream.gauge()
        finally:
            sys.setprofile(None)

    answer(None)
    for nth in count(1):
        calls = []

        def interrupt(frame, event, _, calls=calls, nth=nth):
            if event == "call" and not frame.f_code.co_flags & inspect.CO_GENERATOR:
                calls.append(frame.f_code.co_name)
                if len(calls) == nth:
                    raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            answer(interrupt)
            assert len(calls) < nth, f"it was lost in {calls[-1]}"
            break
    assert nth > 20
