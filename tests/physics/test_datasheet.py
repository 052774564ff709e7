"""A filter from a datasheet, on simulated banks that played no part in its tables."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skbattery._filter._learning import Refit
from skbattery.ensemble import PackSOC
from skbattery.exceptions import DataError, DataWarning
from skbattery.physics import CoulombCounter, KalmanSOC
from tests.solar_banks import BANKS, CAPACITY, solar_log

CHEMISTRIES = {"LFP": "lfp", "LFP, cut": "lfp", "lead-acid": "lead_acid", "NMC": "nmc"}
MIXED = (0.3, 0.02, 0.1, 0.3, 0.0, 0.25, 0.3, 0.03, 0.3, 0.2)


@cache
def preset(name, cells=None, chemistry=None):
    return KalmanSOC.from_datasheet(
        chemistry or CHEMISTRIES[name],
        capacity=CAPACITY,
        cells=cells or BANKS[name].cells,
    )


def follow(stream, X):
    return np.array([stream.update(**row) for row in X.to_dict("records")])


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_it_is_honest_from_a_cold_start_and_close_once_it_has_been_full(name):
    X, y = solar_log(name, MIXED)
    states = preset(name).predict_states(X, confidence=0.9)
    assert y.between(states["soc_lower"], states["soc_upper"]).mean() > 0.8
    later = X["time"] > 86400
    assert rmse(states["soc"][later], y[later]) < (0.09 if "lead" in name else 0.04)
    widths = states["soc_upper"] - states["soc_lower"]
    assert widths[0] > 2 * widths[later & (y == y.max())].min()
    assert preset(name).summary_["capacity_is_assumed"]


def test_a_temperature_is_used_if_there_is_one():
    model, X = preset("NMC"), solar_log("NMC")[0][:400]
    without = model.predict(X)
    assert_allclose(model.predict(X.assign(temperature=25.0)), without)
    assert_allclose(follow(model.stream(), X), without)
    limits = (
        model.predict_limits(X.assign(temperature=x), min_voltage=21, max_voltage=29.4)
        for x in (-10.0, 25.0)
    )
    cold, warm = (each["discharge_current"].median() for each in limits)
    assert cold < 0.8 * warm


@pytest.mark.parametrize(("cells", "chemistry"), [(1, "lfp"), (17, "lfp"), (14, "nmc")])
def test_another_battery_is_noticed_and_the_right_one_is_named(cells, chemistry):
    model, X = preset("LFP", cells, chemistry), solar_log("LFP", MIXED)[0][:2200]
    X = X[:5] if cells == 1 else X  # a gross error shows at once
    for use in model.predict, lambda X: follow(model.stream(), X):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            use(X)
        assert any("16 of lfp" in str(each.message) for each in caught)


def test_a_sensors_offset_is_not_taken_for_another_battery():
    with warnings.catch_warnings(action="error"):
        preset("NMC").predict(solar_log("NMC", MIXED, offset=0.01)[0])


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"chemistry": "sodium"}, "Choose one of nmc"),
        ({"cells": 0}, "cells"),
        ({"capacity": -1}, "capacity"),
        ({"full_voltage": 3.55}, "whole battery's"),
    ],
)
def test_bad_values_are_refused(arguments, said):
    with pytest.raises(ValueError, match=said):
        KalmanSOC.from_datasheet(
            **{"chemistry": "LFP", "capacity": 9, "cells": 4} | arguments
        )


def test_full_is_where_the_charger_stops():
    rested = pd.DataFrame({"time": [0.0], "voltage": 4.09, "current": 0.0})
    usual, gentle = (
        KalmanSOC.from_datasheet("nmc", capacity=3, full_voltage=x).predict(rested)[0]
        for x in (None, 4.1)
    )
    assert usual < 0.95 < gentle


def test_a_clone_is_an_ordinary_filter_with_the_rating():
    assert clone(preset("LFP")).get_params() == KalmanSOC(capacity=100).get_params()


def test_a_pack_takes_it_as_its_cell():
    X, y = solar_log("NMC")
    cells = {f"voltage_{k}": X["voltage"] / 7 for k in range(1, 8)}
    X = X.drop(columns="voltage").assign(temperature=25.0, **cells)
    cell = FrozenEstimator(KalmanSOC.from_datasheet("nmc", capacity=CAPACITY))
    assert rmse(PackSOC(cell).fit(X).predict(X), y) < 0.05


@pytest.fixture(scope="module")
def learned():
    """A stream with a sensor's offset, the SOCs that it gave, and a pickle on day 2."""
    X = solar_log("NMC", MIXED, offset=0.002)[0]
    stream = preset("NMC").stream(learn=True)
    first = follow(stream, X[:1440])
    saved = pickle.dumps(stream)
    return stream, np.append(first, follow(stream, X[1440:])), saved


def test_learning_beats_the_datasheet_with_no_jump(learned):
    (X, y), (stream, soc, _) = solar_log("NMC", MIXED, offset=0.002), learned
    taken = stream.refits.query("is_taken")
    assert (taken["voltage_error"] < taken["previous_error"]).all()
    assert "Took a new model" in taken["message"].iloc[0]
    alone, later = preset("NMC").predict(X), X["time"] > taken["time"].iloc[0]
    assert_allclose(soc[~later], alone[~later])
    assert rmse(soc[later], y[later]) < rmse(alone[later], y[later]) + 0.005
    cold = X.assign(run=X["time"] // 14400)[later]
    own, typical = (
        rmse(x.predict(cold), y[later]) for x in (stream.estimator, preset("NMC"))
    )
    assert own < typical / 2
    for row in np.flatnonzero(X["time"].isin(taken["time"])):
        assert np.abs(np.diff(soc - y)[row - 1 : row + 30]).max() < 0.01
    assert stream.estimator.datasheet_ is None


def test_the_gauge_keeps_its_cut_off_through_learning(learned):
    stream = pickle.loads(pickle.dumps(learned[0]))
    left = stream.gauge()["charge_left"]
    assert stream.estimator.cutoff_ == preset("NMC").cutoff_
    assert left == pytest.approx(
        CAPACITY * solar_log("NMC", MIXED)[1].iloc[-1], rel=0.1
    )


def test_the_knee_shows_a_wrong_rating():
    X, y = solar_log("LFP", (0.3, 0.3, 0.0, 0.012, 0.3, 0.3, 0.1, 0.3))
    assert 0 < y.min() < 0.05
    model = KalmanSOC.from_datasheet("lfp", capacity=125, cells=16)
    new = Refit(model, X.assign(temperature=np.nan), 125.0, 0.0).run().estimator
    assert new.capacity_ == pytest.approx(CAPACITY, rel=0.04)


def test_a_pickle_holds_the_history(learned):
    X, (stream, soc, saved) = solar_log("NMC", MIXED, offset=0.002)[0], learned
    end = np.searchsorted(X["time"], stream.refits["time"][0]) + 50
    assert_allclose(follow(pickle.loads(saved), X[1440:end]), soc[1440:end])


def test_a_fit_that_is_no_better_on_the_held_out_days_is_not_taken():
    X, y = solar_log("NMC", MIXED)
    stream = KalmanSOC().fit(X, y).stream(learn=True)
    follow(stream, X[:5500])
    assert len(stream.refits) and not stream.refits["is_taken"].any()


def test_the_history_is_thinned_and_bounded_and_keeps_the_charge(monkeypatch):
    monkeypatch.setattr("skbattery._filter._history.MOST_ROWS", 50)
    monkeypatch.setattr("skbattery._filter._history._SPARE_ROWS", 5)
    stream, sizes = preset("LFP").stream(learn=True), []
    amperes = np.random.default_rng(0).uniform(-3, 1, 9901)
    for time, current in enumerate(amperes.tolist()):
        stream.update(time=time, voltage=53 + current / 500, current=current)
        if time % 3300 == 0:
            sizes.append(len(pickle.dumps(stream)))
    assert np.ptp(sizes[1:]) < 100
    log = stream._learner.history.table()
    assert 45 <= len(log) <= 50
    assert 55 * log["current"].sum() == pytest.approx(amperes[-55 * len(log) :].sum())


@pytest.mark.parametrize("learn", [False, True])
def test_another_fit_takes_over_what_a_run_knows(learn):
    X, y = solar_log("LFP", MIXED, offset=0.02)
    stream = preset("LFP").stream(learn=learn)
    stream._refits_itself = False
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        follow(stream, X[:3000])
    before, shown = stream.states, stream.gauge(cutoff=48)["display_soc"]
    stream.switch_to(KalmanSOC().fit(*solar_log("LFP", MIXED)))
    kept = ["soc", "capacity", "current_offset"]
    assert before["current_offset"] > 1
    assert_allclose(stream.states[kept], before[kept], atol=1e-6)
    assert stream.gauge(cutoff=48)["display_soc"] == shown
    assert 0 < stream.gauge()["charge_left"] < CAPACITY
    assert rmse(follow(stream, X[3000:4500]), y[3000:4500]) < 0.05
    for other in (
        KalmanSOC.from_datasheet("nmc", capacity=3),
        CoulombCounter(3, 1).fit(X),
    ):
        with pytest.raises(DataError, match="cannot go on"):
            stream.switch_to(other)
