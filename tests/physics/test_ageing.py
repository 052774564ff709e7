"""The filters on a simulated cell whose true health is known."""

import pickle
import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from sklearn.base import clone

from skbattery.datasets._cell import CHEMISTRIES, simulate
from skbattery.datasets._profiles import make_demand
from skbattery.exceptions import DataError, DataWarning
from skbattery.physics import CoulombCounter, EquivalentCircuit
from tests.support import data, fitted, make_log, rmse

SIGNALS = ["voltage", "current", "temperature"]
PERIOD = 20.0


def cycles(fades, seed, chemistry="nmc", rest=1800):
    """Drive, rest, charge and rest at each fade; resistance grows twice as fast."""
    rng, soc, parts = np.random.RandomState(seed), 0.95, []
    for number, fade in enumerate(fades):
        drive = make_demand(("urban", "highway", "pulse")[number % 3], PERIOD, rng)
        charge = np.full(rng.randint(150, 270), 0.7)
        demand = np.r_[0, drive, np.zeros(30), charge, np.zeros(int(rest / PERIOD))]
        cell = {"size": 1 - fade, "resistance": (1 - fade) * (1 + 2 * fade)}
        response = simulate(
            CHEMISTRIES[chemistry], demand, PERIOD, soc=soc, ambient=25, **cell
        )
        soc, noise = response.soc[-1, 0], rng.normal(0, 0.002, (2, len(demand)))
        columns = {
            "voltage": response.voltage[:, 0] + noise[0],
            "current": 3 * response.c_rate + noise[1],
            "temperature": response.temperature[:, 0],
            "soc": response.soc[:, 0],
        }
        parts.append(pd.DataFrame(columns).assign(cycle_run=number, fade=fade))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(time=PERIOD * table.index)


def fit(model, table):
    table = table.rename(columns={"cycle_run": "run"})
    return clone(model).fit(table, table["soc"])


@pytest.fixture(scope="module")
def kalman():
    return fit(fitted("KalmanSOC"), cycles(np.zeros(9), 0))


@pytest.fixture(scope="module")
def life():
    return cycles(np.linspace(0, 0.2, 60), 1)


@pytest.mark.parametrize("name", ["KalmanSOC", "HybridSOC"])
@pytest.mark.parametrize("offset", [0, 0.15])
def test_fade_is_tracked_and_told_from_an_offset(name, life, offset):
    model = fit(fitted(name), cycles(np.zeros(9), 0))
    states = model.predict_states(life.assign(current=life["current"] + offset), 0.9)
    late, capacity = states[len(life) // 10 :], 3 * (1 - life["fade"])
    assert rmse(states["soc"], life["soc"]) < 0.006
    assert rmse(states["capacity"] / capacity, 1) < 0.015
    assert (
        np.mean(abs(states["capacity"] - capacity) < 2 * states["capacity_std"]) > 0.9
    )
    assert late["current_offset"].mean() == pytest.approx(offset, abs=0.01)
    assert states["resistance"][-1000:].mean() == pytest.approx(1.4, abs=0.1)
    assert life["soc"].between(states["soc_lower"], states["soc_upper"]).mean() > 0.85


def test_tracking_can_be_turned_off(kalman, life):
    fixed = fit(clone(kalman).set_params(track_ageing=False), cycles(np.zeros(9), 0))
    states = fixed.predict_states(life)
    assert (states["capacity"] == fixed.capacity_).all()
    assert (states["resistance"] == 1).all()
    assert rmse(states["soc"], life["soc"]) > 1.5 * rmse(
        kalman.predict(life), life["soc"]
    )


def test_health_is_kept_across_a_hole_and_not_across_runs(kalman, life):
    last = life["cycle_run"] == life["cycle_run"].max()
    after_a_hole = kalman.predict_states(life.assign(time=life["time"] + 1e6 * last))
    as_a_new_run = kalman.predict_states(life.assign(run=last))
    assert after_a_hole["capacity"][last].iloc[0] == pytest.approx(2.4, rel=0.02)
    assert as_a_new_run["capacity"][last].iloc[0] == pytest.approx(3.0, rel=0.02)


def test_an_old_cell_with_no_history_is_found_out(kalman):
    old = cycles(np.full(8, 0.15), 2)
    states = kalman.predict_states(old)
    assert states["capacity"].iloc[-1] == pytest.approx(2.55, rel=0.025)
    assert rmse(states["soc"], old["soc"]) < 0.012


def test_no_fade_is_invented_over_a_year(kalman):
    year = cycles(np.zeros(365), 3, rest=78_000)
    assert year["time"].iloc[-1] > 360 * 86_400
    states = kalman.predict_states(year)
    assert rmse(states["capacity"] / 3, 1) < 0.01
    trend = np.polyfit(np.linspace(0, 1, len(year)), states["capacity"] / 3, 1)[0]
    assert abs(trend) < 0.005


def test_the_drift_of_the_curve_is_learned_from_runs_of_several_ages(kalman):
    def sagging(table):  # by 0.6 V for each unit of fade, in the middle of the curve
        sag = 0.6 * table["fade"] * np.sin(np.pi * table["soc"])
        return table.assign(voltage=table["voltage"] - sag)

    model = fit(kalman, sagging(cycles(np.tile([0, 0.02, 0.04, 0.06], 3), 0)))
    drift = model.filter_["ageing"]["drift"]
    assert drift[len(drift) // 2] == pytest.approx(-0.6, rel=1 / 3)
    assert 0.5 < model.filter_["settings"]["growth_per_fade"] < 2  # shrunk from 2
    assert not kalman.filter_["ageing"]["drift"].any()
    life = sagging(cycles(np.linspace(0, 0.2, 40), 1))
    assert rmse(kalman.predict(life), life["soc"]) < 0.03  # by its bend state alone


@pytest.mark.parametrize("name", ["KalmanSOC", "HybridSOC"])
def test_a_stream_has_the_states_and_carries_them_on(name, life):
    model, log = fitted(name), life[-200:].set_index("time")[SIGNALS]
    expected, stream = model.predict_states(log, 0.8), model.stream()
    with pytest.raises(DataError, match="no reading yet"):
        stream.interval()
    for time, row in log.iterrows():
        stream.update(time=time, **row)
        if time % 1000 == 0:
            stream = pickle.loads(pickle.dumps(stream))
            assert_allclose(stream.states, expected.loc[time, stream.states.index])
            assert_allclose(
                stream.interval(0.8), expected.loc[time, ["soc_lower", "soc_upper"]]
            )
    assert expected.index.equals(log.index)
    assert_allclose(
        expected[["soc_lower", "soc_upper"]], model.predict_interval(log, 0.8)
    )
    assert_allclose(expected[["soc", "soc_std"]].T, model.predict(log, return_std=True))


def test_a_counters_stream_has_no_interval():
    stream = fitted("CoulombCounter").stream()
    soc = stream.update(time=0, **data("")[0].iloc[0])
    assert stream.states["soc"] == soc
    with pytest.raises(TypeError, match="no interval"):
        stream.interval()


def test_beyond_its_loads_it_leans_on_the_count_and_says_so():
    lfp = cycles(np.zeros(9), 0, "lfp")
    model, gentle = fit(fitted("KalmanSOC"), lfp), lfp[lfp["cycle_run"] == 3]
    demand = np.r_[np.zeros(5), np.tile([-9.0, 0, -5, 0], 10), np.zeros(20)]
    response = simulate(CHEMISTRIES["lfp"], demand, PERIOD, soc=1.0, ambient=25)
    hard = make_log(
        PERIOD * np.arange(len(demand)),
        voltage=response.voltage[:, 0] + 0.02 * response.c_rate,  # unlike the circuit
        current=3 * response.c_rate,
        temperature=25.0,
    )
    with pytest.warns(DataWarning, match="current is outside the range"):
        soc, std = model.predict(hard, return_std=True)
    assert np.abs(soc - response.soc[:, 0]).max() < 0.02
    assert std[40] > model.predict(gentle, return_std=True)[1].mean()


def test_a_voltage_that_surprises_widens_the_interval(kalman):
    log = cycles([0], 4)
    noisy = log["voltage"] + np.random.default_rng(0).normal(0, 0.03, len(log))
    usual, wider = (
        np.diff(kalman.predict_interval(each)).mean()
        for each in (log, log.assign(voltage=noisy))
    )
    assert wider > 1.5 * usual


def test_a_hole_in_a_rest_keeps_the_soc_on_a_flat_curve():
    lfp = cycles(np.zeros(9), 0, "lfp")
    model, log = fit(fitted("KalmanSOC"), lfp), cycles([0], 1, "lfp")
    log = pd.concat([log[:60], log[59:60].assign(current=0.0, time=1200.0)])
    rested = simulate(
        CHEMISTRIES["lfp"], np.zeros(1), 1, soc=log["soc"].iloc[-1], ambient=25
    )
    woken = log[-1:].assign(time=2400.0, voltage=rested.voltage[0, 0] - 0.01)
    kept, alone = (
        model.predict_states(pd.concat([log, woken])),
        model.predict_states(woken),
    )
    assert kept["soc"].iloc[-1] == pytest.approx(kept["soc"].iloc[-2], abs=0.005)
    assert kept["soc_std"].iloc[-1] < alone["soc_std"].iloc[0]


@pytest.mark.parametrize("model", [CoulombCounter(), EquivalentCircuit("linear")])
def test_a_long_run_of_uneven_samples_does_not_bias_the_capacity(model):
    # Forty cycles: a quick discharge at 1 s, and a charge that tails off, at 60 s.
    time = np.r_[np.arange(900.0), 899.01 + 60 * np.arange(120), 8040]
    current = np.where(time < 899.005, -4.0, np.exp(-(time - 899) / 900) * 4)
    current[-1] = -4.0
    time, current = (time + 8041 * np.arange(40)[:, None]).ravel(), np.tile(current, 40)
    soc = 1 + cumulative_trapezoid(current, time, initial=0) / 7200
    log = make_log(time, voltage=3.2 + soc + 0.05 * current, current=current)
    assert clone(model).fit(log, soc).capacity_ == pytest.approx(2, rel=0.002)
    if isinstance(model, CoulombCounter):
        counter = clone(model).fit(log, soc)
        assert_allclose(counter.predict(log), soc, atol=0.005)
        stream = counter.stream()
        streamed = [stream.update(**row) for row in log[:1100].to_dict("records")]
        assert_allclose(streamed, counter.predict(log[:1100]))


def test_labels_that_no_one_capacity_explains_are_pointed_out():
    X, y = data("")
    halved = X.index.get_level_values("run").str.contains("15C")
    with pytest.warns(DataWarning, match="No one capacity explains y"):
        CoulombCounter().fit(X, y.where(~halved, y / 2))


@pytest.mark.parametrize("row", [0, 300])
def test_a_rejected_spike_is_not_counted_on_the_next_row(kalman, row):
    model, log = deepcopy(kalman), cycles(np.zeros(2), 2)
    model.filter_["settings"]["overlap"] = 0.5
    spiked = log.assign(current=log["current"].mask(log.index == row, -999.0))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        states = model.predict_states(spiked)[row + 30 :]
    assert_allclose(states["soc"], log["soc"][row + 30 :], atol=0.03)
    assert_allclose(states["capacity"], 3, rtol=0.03)


def test_idling_that_cancels_an_offset_is_not_taken_for_a_rest(kalman):
    stop_and_go = np.tile([-0.6, -0.9, -0.4, -0.05, -0.05, -0.05], 50)
    cell = simulate(CHEMISTRIES["nmc"], stop_and_go, PERIOD, soc=0.95, ambient=25)
    log = pd.DataFrame(
        {
            "time": PERIOD * np.arange(len(stop_and_go)),
            "voltage": cell.voltage[:, 0],
            "current": 3 * cell.c_rate + 0.15,
            "temperature": cell.temperature[:, 0],
        }
    )
    states = kalman.predict_states(log)
    assert 0.05 < states["current_offset"][-100:].mean() < 0.2
    assert rmse(states["soc"], cell.soc[:, 0]) < 0.01
