import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from skbattery.datasets import make_discharges
from skbattery.exceptions import DataError, DataWarning
from skbattery.forecasting import DischargeCurveRegressor, VoltageForecaster
from skbattery.model_selection import compare
from skbattery.neural import DNNRegressor, RecurrentRegressor
from tests.support import make_log, rmse


def capacity(load, temperature=25):
    """Against Peukert's law, it peaks at a middle current."""
    return 2 - 0.1 * (np.sqrt(load) - 1.4) ** 2 + 0.01 * (temperature - 25)


def discharge(load, temperature=25.0):
    depth = np.linspace(0, 1, 300)
    voltage = 3 + (1.2 - 0.1 * np.sqrt(load)) * (1 - 0.4 * depth - 0.6 * depth**9)
    time = depth * capacity(load, temperature) * 3600 / load
    return make_log(
        time,
        f"{load}/{temperature}",
        voltage=voltage,
        current=-load,
        temperature=temperature,
    )


def fit_curves(*runs):
    X = pd.concat(runs)
    return DischargeCurveRegressor().fit(X.drop(columns="voltage"), X["voltage"])


@pytest.fixture(scope="module")
def curves():
    return fit_curves(*map(discharge, (0.5, 1.0, 3.0, 4.0)))


def test_a_new_current_gets_its_curve_and_its_time(curves):
    X = discharge(2.0)
    assert_allclose(curves.predict(X[["time", "current"]]), X["voltage"], atol=0.01)
    assert curves.time_to_cutoff(-2.0) == pytest.approx(X["time"].iloc[-1], rel=0.002)
    at_3_5 = np.interp(-3.5, -X["voltage"], X["time"])
    assert_allclose(curves.time_to_cutoff([-2.0], 3.5), [at_3_5], rtol=0.002)
    assert curves.time_to_cutoff(-2.0, 5.0) == 0


def test_temperature_is_used_where_it_varies():
    model = fit_curves(
        *(discharge(load, t) for load in (1.0, 2.0, 4.0) for t in (0.0, 40.0))
    )
    expected = capacity(3, 10) * 1200
    assert model.time_to_cutoff(-3.0, temperature=10) == pytest.approx(
        expected, rel=0.01
    )
    with pytest.raises(DataError, match="temperature is missing"):
        model.time_to_cutoff(-3.0)


def test_extrapolation_and_misuse_are_pointed_out(curves):
    with pytest.warns(DataWarning, match="Extrapolating: the current is -8 A"):
        curves.predict(discharge(8.0))
    with pytest.warns(DataWarning, match="Extrapolating: the training runs ended"):
        assert curves.time_to_cutoff(-2.0, 2.5) > curves.time_to_cutoff(-2.0)
    with pytest.warns(DataWarning, match="does not start at 0"):
        curves.predict(discharge(2.0)[100:])
    with pytest.raises(DataError, match="must be negative"):
        curves.time_to_cutoff(2.0)


def test_an_unfinished_discharge_is_left_out():
    with pytest.warns(DataWarning, match="stop far above"):
        model = fit_curves(discharge(1.0), discharge(2.0)[:150], discharge(4.0))
    assert_allclose(model.currents_, [-1, -4])


def test_real_curves_at_a_current_left_out(data_folder):
    table = pd.read_parquet(data_folder / "discharges.parquet")
    for cell, cutoff in (("NMC", 2.7), ("LFP", 2.0)):
        runs = table[table["run"].astype(str).str.startswith(cell)]
        held = runs[runs["run"] == f"{cell}_1C"]
        model = fit_curves(runs.drop(held.index))
        assert np.abs(model.predict(held) / held["voltage"] - 1).mean() < 0.01
        seconds = model.time_to_cutoff(held["current"].mean(), cutoff)
        assert seconds == pytest.approx(held["time"].max(), rel=0.02)


def test_the_baselines_and_the_target_on_a_ramp():
    X = make_log([0, 40, 80, 120, 160], voltage=[4.0, 3.9, 3.8, 3.7, 3.6], current=-1.0)
    repeat, line = (
        VoltageForecaster(name).fit(X) for name in ("persistence", "linear")
    )
    assert_allclose(repeat.target(X), [3.85, 3.75, 3.65, np.nan, np.nan])
    assert_allclose(repeat.predict(X), X["voltage"])
    assert_allclose(line.predict(X)[2:], X["voltage"][2:] - 0.15)
    with pytest.raises(DataError, match="No run lasts the horizon"):
        VoltageForecaster("linear", 600).fit(X)


@pytest.fixture(scope="module")
def runs():
    train, _ = make_discharges(
        4, c_rates=[0.3, 0.6, 1.2, 1.5], sample_period=10, random_state=0
    )
    return train, make_discharges(1, c_rates=[0.9], sample_period=5, random_state=1)[0]


@pytest.mark.parametrize(
    "estimator",
    [
        RecurrentRegressor("gru", hidden_layer_sizes=(16,), max_epochs=15),
        DNNRegressor((60, 30, 10), activation="sigmoid", loss="rmse", max_epochs=40),
    ],
)
def test_networks_halve_the_error_of_repeating_and_roll_to_the_cutoff(runs, estimator):
    train, test = runs
    model = VoltageForecaster(estimator, 120, random_state=0).fit(train)
    truth = model.target(test)
    known = ~np.isnan(truth)
    repeated = rmse(test["voltage"][known], truth[known])
    assert rmse(model.predict(test)[known], truth[known]) < repeated / 2

    history = test[: len(test) // 2]
    curve = model.forecast(history, cutoff=3.0)
    end = test.index[test["voltage"] <= 3.0][0][1]
    assert curve.index[0] == history.index[-1]
    assert curve["voltage"].iloc[-1] == 3.0
    assert curve["time_left"].iloc[0] == pytest.approx(
        end - history.index[-1][1], rel=0.1
    )


@pytest.mark.parametrize("current", [-2.0, 0.0])
def test_a_forecast_that_never_gets_there_ends_and_says_so(runs, current):
    model = VoltageForecaster(DummyRegressor(strategy="constant", constant=0)).fit(
        runs[0]
    )
    with pytest.warns(DataWarning, match="never reaches the cut-off"):
        curve = model.forecast(runs[1][:5].assign(current=current))
    assert np.isinf(curve["time_left"]).all()


def test_a_history_that_starts_late_is_pointed_out(runs):
    model = VoltageForecaster(DummyRegressor()).fit(runs[0])
    with pytest.warns(DataWarning, match="from its start"):
        model.predict(runs[1][400:])


def test_compare_scores_a_forecast_against_the_later_voltage():
    X = make_log(np.tile(range(0, 600, 10), 2), np.repeat([0, 1], 60), current=-1.0)
    X["voltage"] = 4 - X["time"] / 1000
    table = compare([VoltageForecaster("persistence")], X, X["voltage"])
    assert table["rmse"].item() == pytest.approx(0.06)
