"""The gauge against what the simulated cell then really did."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator

from benchmarks.gauge._truth import discharge_truth
from skbattery.datasets import make_drive_cycles, make_pack
from skbattery.ensemble import PackSOC
from skbattery.exceptions import DataError
from skbattery.physics import KalmanSOC
from skbattery.plot import plot_gauge
from tests.gauge.conftest import CAPACITY, STEP, charge, drive, duty
from tests.support import data, fitted, small

pytestmark = pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
LIMITS = {"min_voltage": 3.2, "max_voltage": 4.2}
LEFT = ["charge_left", "energy_left", "time_to_empty"]


def truth_of(X, cutoff):
    return discharge_truth(X.reset_index(), cutoff, CAPACITY).set_axis(X.index)


def day():
    """Bursts, a rest, a charge, a hole, and a random load."""
    noisy = np.random.default_rng(0).normal(-0.5, 0.6, 100).repeat(6)
    rates = np.r_[duty(4000), np.zeros(100), np.full(900, 0.6), noisy]
    X = drive(rates)[0]
    X.iloc[300:305, 0], X.iloc[500, 1] = np.nan, -327.68
    return X.drop(X.index[1850:1950])


@pytest.mark.parametrize("celsius", [0, 25])
@pytest.mark.parametrize("rates", [duty(), np.full(2000, -0.8)], ids=["duty", "steady"])
def test_what_is_left_is_near_the_truth_and_within_its_bounds(model, rates, celsius):
    X = drive(rates, celsius=celsius)[0]
    truth = truth_of(X, 3.3).dropna()
    found = model.predict_gauge(X, cutoff=3.3, confidence=0.9).loc[truth.index]
    errors = (found - truth)[LEFT].abs().median()
    counted = CAPACITY * pd.Series(model.predict(X), X.index) - truth["charge_left"]
    assert errors["charge_left"] < min(0.03 * CAPACITY, counted.abs().median() / 4)
    assert errors["energy_left"] < 0.03 * CAPACITY * 3.6
    assert errors["time_to_empty"] < 0.08 * truth["time_to_empty"].median()
    for name in LEFT:
        inside = truth[name].between(found[f"{name}_lower"], found[f"{name}_upper"])
        assert inside.mean() > 0.8
    assert found["display_soc"].iloc[-1] < 0.03


@pytest.mark.parametrize("is_power", [False, True])
def test_a_repeating_load_is_timed_by_its_period(model, is_power):
    X, model = drive(duty())[0], deepcopy(model)
    for _ in range(6 * is_power):
        X = drive(duty() * 3.7 / X["voltage"].clip(lower=3).to_numpy())[0]
    truth = truth_of(X, 3.3)["time_to_empty"].dropna()[500:900]
    model.gauge_["settings"]["power_share"] = float(is_power)
    found = model.predict_gauge(X, cutoff=3.3)["time_to_empty"].loc[truth.index]
    assert (found / truth - 1).abs().median() < 0.02


def test_peaks_end_a_discharge_before_their_mean_would(model):
    X = drive(duty())[0][:600]
    recent = model.predict_gauge(X, cutoff=3.3).iloc[-1]
    steady = model.predict_gauge(X, cutoff=3.3, load=X["current"].mean()).iloc[-1]
    assert recent["charge_left"] < steady["charge_left"] - 0.05 * CAPACITY
    assert recent["display_soc"] == steady["display_soc"]


@pytest.mark.parametrize("load", [2.4, -2.4, "2400 mA", "0.8C", "profile"])
def test_a_given_load_foretells_what_that_load_then_does(model, load):
    future = duty() if load == "profile" else np.full(2000, -0.8)
    if load == "profile":
        load = pd.Series(CAPACITY * future[:123], STEP * np.arange(123))
    X = drive(np.r_[np.full(200, -0.1), future])[0]
    truth = truth_of(X, 3.3).iloc[199]
    found = model.predict_gauge(X[:200], cutoff=3.3, load=load).iloc[-1]
    assert_allclose(found[LEFT], truth[LEFT], rtol=0.1)


@pytest.mark.parametrize("is_heavy_first", [True, False])
def test_a_profile_that_outlasts_the_battery_is_followed_from_its_start(
    model, is_heavy_first
):
    rates = np.repeat([-1.0, -0.03][:: 1 if is_heavy_first else -1], 1440)
    X = drive(np.r_[np.full(200, -0.1), rates])[0]
    time, current = [0, 1, 7200, 14_400], CAPACITY * rates[[0, 0, 0, -1]]
    load = pd.DataFrame({"time": time, "current": current})
    found = model.predict_gauge(X[:200], cutoff=3.3, load=load).iloc[-1]
    end = X[200:].query("voltage <= 3.3").index[0][1]
    assert_allclose(found["time_to_empty"], end - 199 * STEP, rtol=0.06)


@pytest.mark.parametrize(
    ("load", "same"),
    [
        ("9w", "9 W"),
        ("0.009 kW", "9 W"),
        (pd.Series([-9.0, -9.0], name="Power (W)"), "9 W"),
        (pd.Series([-9000.0, -9000.0], name="load_mW"), "9 W"),
        (pd.Series([-2000.0, -2000.0], name="Current (mA)"), "2 a"),
        (
            pd.Series([-0.5, -0.5, -6.0], [0, 50, 60]),
            pd.Series(np.repeat([-0.5, -6.0], [5, 1]), 10 * np.arange(6)),
        ),
    ],
)
def test_a_load_means_the_same_however_it_is_written(model, load, same):
    X = drive(np.zeros(20))[0]
    found, expected = (model.predict_gauge(X, load=x)[LEFT] for x in (load, same))
    assert_allclose(found, expected, rtol=0.02)


@pytest.mark.parametrize(("before", "after"), [(-0.1, -1.0), (-1.0, -0.25)])
def test_a_load_that_has_changed_for_good_is_soon_the_one_to_come(model, before, after):
    X = drive(np.r_[np.full(int(-180 / before), before), np.full(2500, after)])[0]
    row = int(-180 / before) + 200
    found = model.predict_gauge(X, cutoff=3.3).iloc[row]
    assert_allclose(found[LEFT], truth_of(X, 3.3)[LEFT].iloc[row], rtol=0.08)


@pytest.mark.parametrize("glitch", [-30.0, -327.68])
def test_a_current_that_the_voltage_does_not_bear_out_is_no_peak(model, glitch):
    X = drive(np.full(900, -0.4))[0]
    expected = model.predict_gauge(X)[LEFT]
    X.iloc[400, 1] = glitch
    assert_allclose(model.predict_gauge(X)[LEFT], expected, rtol=0.03)


def test_a_set_power_lasts_for_the_energy_over_that_power(model):
    found = model.predict_gauge(drive(np.zeros(20))[0], load="9 W").iloc[-1]
    assert_allclose(found["time_to_empty"], 3600 * found["energy_left"] / 9, rtol=0.01)


def test_the_time_to_full_knows_the_tail(model):
    X, soc = charge(0.9, 0.4)
    truth = STEP * np.arange(len(X))[::-1][:-1]
    found = model.predict_gauge(X)[:-1]
    counted = 3600 * CAPACITY * (1 - soc[:-1]) / X["current"][:-1]
    error = np.nanmedian(np.abs(found["time_to_full"] / truth - 1))
    assert error < min(0.1, np.median(np.abs(counted / truth - 1)) / 2)
    assert found["time_to_empty"].isna().all()


def test_what_is_shown_follows_the_current_smoothly_from_end_to_end(model):
    X = drive(np.r_[duty(11_000), np.zeros(99), np.full(2000, 0.7)])[0]
    shown = model.predict_gauge(X, cutoff=3.3)["display_soc"].to_numpy()
    moves, current = np.diff(shown), X["current"].to_numpy()[1:]
    assert (moves[current < 0] <= 0).all()
    assert (moves[current > 0] >= 0).all()
    assert np.abs(moves).max() < 0.02
    assert shown.min() == 0
    assert shown[-1] > 0.995


@pytest.mark.parametrize("rate", [-2.5, -1.0, 1.0])
@pytest.mark.parametrize("seconds", [10, 60])
def test_a_limit_is_the_current_that_then_reaches_that_voltage(model, rate, seconds):
    X = drive(np.r_[np.full(300, -0.5), np.full(int(seconds / STEP), rate)], 0.8)[0]
    end, way = X["voltage"].iloc[-1], "charge" if rate > 0 else "discharge"
    asked = LIMITS | {"max_voltage" if rate > 0 else "min_voltage": end}
    found = model.predict_limits(X[:300], seconds=seconds, **asked).iloc[-1]
    assert_allclose(found[f"{way}_current"], abs(rate) * CAPACITY, rtol=0.1)
    assert_allclose(found[f"{way}_power"], found[f"{way}_current"] * end, rtol=1e-3)
    assert model.predict_limits(X, max_current=0.5, **LIMITS).iloc[50, :2].eq(0.5).all()


def test_a_voltage_that_is_already_passed_leaves_nothing(model):
    X = drive(np.full(100, -0.5), 0.4)[0]
    assert model.predict_gauge(X, cutoff=4.0).iloc[:, :4].eq(0).all(axis=None)
    assert model.predict_gauge(X, load="50 C")["charge_left"].max() < 0.02
    assert (
        model.predict_limits(X, min_voltage=4, max_voltage=4.1).iloc[:, 0].eq(0).all()
    )


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"cutoff": 3000}, "not mV"),
        ({"cutoff": 0.2}, "not an SOC"),
        ({"cutoff": np.nan}, "cutoff"),
        ({"load": 3000}, "not mA"),
        ({"load": 0}, "draw charge"),
        ({"load": np.inf}, "finite"),
        ({"load": "fast"}, "300 W"),
        ({"load": [1, 2]}, "table of time"),
        ({"load": pd.Series([1.0, 2.0], [0, 10])}, "negative"),
        ({"confidence": 90}, "confidence"),
    ],
)
def test_a_bad_question_is_refused(model, asked, said):
    with pytest.raises(ValueError, match=said):
        model.predict_gauge(day()[:5], **asked)


def test_bad_limits_and_an_unfitted_filter_are_refused(model):
    for asked in {"min_voltage": 4.3}, {"max_voltage": 4200}, {"seconds": 0}:
        with pytest.raises(ValueError, match=next(iter(asked))):
            model.predict_limits(day()[:5], **LIMITS | asked)
    with pytest.raises(NotFittedError):
        KalmanSOC().predict_gauge(day())
    assert not hasattr(KalmanSOC(), "cutoff_")
    with pytest.raises(DataError, match="update"):
        model.stream().gauge()
    with pytest.raises(TypeError, match="no gauge"):
        fitted("CoulombCounter").stream().gauge()


def test_answers_are_causal_per_run_and_in_the_callers_order(model):
    X = day()
    whole = model.predict_gauge(X, confidence=0.9)
    assert_frame_equal(model.predict_gauge(X[:777], confidence=0.9), whole[:777])
    both = pd.concat([drive(duty(3000), run="0")[0], X]).sample(frac=1, random_state=0)
    assert_frame_equal(model.predict_gauge(both, confidence=0.9).loc[X.index], whole)


@pytest.mark.parametrize("name", ["KalmanSOC", "HybridSOC", "PackSOC"])
@pytest.mark.parametrize("every", [7, 10**6])
def test_a_stream_answers_as_the_table_does_across_a_pickle(name, every):
    model, X = fitted(name), data(name)[0]
    X = X.loc[X.index[:1].get_level_values("run")]
    tables = (
        model.predict_gauge(X, confidence=0.9),
        model.predict_gauge(X, load="5 W"),
        model.predict_limits(X, **LIMITS),
    )
    stream = model.stream()
    for row, ((_, time), reading) in enumerate(X.iterrows()):
        stream.update(time=time, **reading)
        stream = pickle.loads(pickle.dumps(stream)) if row == 30 else stream
        if row % every == 3 or row == len(X) - 1:
            found = (
                stream.gauge(confidence=0.9),
                stream.gauge(load="5 W"),
                stream.limits(**LIMITS),
            )
            for now, table in zip(found, tables, strict=True):
                assert_allclose(now, table.iloc[row], rtol=1e-6, atol=1e-9)
            assert stream.gauge(confidence=0.9).equals(found[0])


@pytest.mark.parametrize("weak", [{"size": 0.85}, {"resistance": 1.8}])
def test_the_weakest_cell_sets_what_a_pack_has_left(model, weak):
    traits = {name: [1, 1, 1, value] for name, value in weak.items()}
    X, true = drive(duty(), **traits)
    lowest = X.assign(voltage=true.voltage.min(axis=1), current=2 * X["current"])
    mean = X.assign(voltage=true.voltage.mean(axis=1))
    cells = {f"voltage_{k + 1}": volts for k, volts in enumerate(true.voltage.T)}
    X = lowest.assign(voltage=true.voltage.sum(axis=1), **cells)
    pack = PackSOC(FrozenEstimator(model), n_parallel=2).fit(X)
    truth = truth_of(lowest, 3.3)["charge_left"]
    found = pack.predict_gauge(X, cutoff=3.3)
    error = (found["charge_left"] - truth).abs().median()
    unaware = 2 * model.predict_gauge(mean, cutoff=3.3)["charge_left"] - truth
    assert error < min(0.03 * 2 * CAPACITY, unaware.abs().median() / 2)
    assert_frame_equal(pack.predict_gauge(X, cutoff=4 * 3.3), found)
    assert 4 * 3.3 < (found["energy_left"] / found["charge_left"]).median() < 4 * 4.0
    most = pack.predict_limits(X, **LIMITS)["discharge_current"]
    usual = 2 * model.predict_limits(mean, **LIMITS)["discharge_current"]
    assert (most / usual)[600:1200].median() < 0.95


def test_the_plot_draws_each_answer(model):
    found = model.predict_gauge(day(), confidence=0.9)
    shown, energy, times = plot_gauge(found)
    assert_allclose(shown.lines[0].get_ydata(), 100 * found["display_soc"])
    assert_allclose(energy.lines[0].get_ydata(), found["energy_left"])
    assert_allclose(times.lines[1].get_ydata(), found["time_to_full"] / 3600)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_the_plot_is_on_the_logs_own_dates(model, zone):
    X = day().reset_index()
    X["time"] = pd.Timestamp("2024-05-01", tz=zone) + pd.to_timedelta(X["time"], "s")
    days = plot_gauge(model.predict_gauge(X), X)[0].lines[0].get_xdata()
    assert_allclose(days, date2num(X["time"].dt.tz_localize(None)), rtol=0, atol=1e-7)


def test_a_voltage_of_two_cells_is_not_taken_for_ones():
    X, y = make_pack(2, n_cells=2, sample_period=20, random_state=0)
    pack = small("PackSOC").fit(X, y)
    assert_frame_equal(
        pack.predict_gauge(X, cutoff=6.0), pack.predict_gauge(X, cutoff=3.0)
    )


@pytest.mark.parametrize("hours", [(1, 3), (3, 2), (6, 1.5), (0.5, 0.7), (3, 5)])
@pytest.mark.parametrize("sun_first", [True, False])
def test_a_profile_charges_no_further_than_full(model, hours, sun_first):
    day = np.repeat([1.0, -0.8], (60 * np.array(hours)).astype(int))[
        :: 1 if sun_first else -1
    ]
    X = drive(np.zeros(20), 0.7)[0]
    load = pd.Series(day, 60.0 * np.arange(len(day)))
    found = model.predict_gauge(X, cutoff=3.3, load=load).iloc[-1]
    left = found["charge_left"]
    full, minutes = left + 0.3 * CAPACITY, 0
    while left > 0 and minutes < 10_000:
        left, minutes = min(left + day[minutes % len(day)] / 60, full), minutes + 1
    expected = 60 * minutes if left <= 0 else np.inf
    assert_allclose(found["time_to_empty"], expected, rtol=0.04)


def test_the_batterys_power_is_chosen_among_several(model):
    X, table = drive(np.zeros(20))[0], pd.DataFrame({"time": [0, 9], "grid_power": -1})
    found = model.predict_gauge(X, load=table.assign(batteryKW_power=-0.009))
    assert_allclose(found[LEFT], model.predict_gauge(X, load="9 W")[LEFT], rtol=0.02)
    with pytest.raises(DataError, match="several powers"):
        model.predict_gauge(X, load=table.assign(pv_power=-1))


def test_a_cut_off_under_all_of_training_is_not_met_where_training_stopped():
    X, y = make_drive_cycles(6, sample_period=10, temperatures=(25,), random_state=0)
    shallow = KalmanSOC().fit(X[y > 0.5], y[y > 0.5])
    X = drive(np.full(1700, -0.5))[0]
    found = shallow.predict_gauge(X, cutoff=2.9, confidence=0.9).iloc[200]
    assert_allclose(
        found["charge_left"], truth_of(X, 2.9)["charge_left"].iloc[200], 0.25
    )
