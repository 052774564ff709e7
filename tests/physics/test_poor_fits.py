"""A fit that does not explain its data says so, and a sound one is not misled."""

import re
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest

from skbattery._filter._model import AT_REST
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.physics import FilterEvent
from tests.physics.test_service import covers, has, kalman
from tests.solar_banks import DULL, solar_log
from tests.support import data, fitted, rmse, small


def drives(n_runs=3, seed=0, **options):
    return make_drive_cycles(n_runs, sample_period=20, random_state=seed, **options)


def test_unlike_cells_in_one_fit_are_warned_of():
    cells = {"nmc": drives(), "lfp": drives(seed=1, chemistry="lfp")}
    X, y = (
        pd.concat(
            cell[part].rename(index=f"{name} {{}}".format, level="run")
            for name, cell in cells.items()
        )
        for part in (0, 1)
    )
    with pytest.warns(DataWarning, match="does not explain its own runs"):
        model = small("KalmanSOC").fit(X, y)
    assert model.summary_["soc_error"] == pytest.approx(rmse(model.predict(X), y), 0.5)
    assert "each kind of battery" in model.summary_["gaps"][0]


@cache
def enlarged():
    """Return a long log of a cell that holds three times what the fitted one does."""
    X, y = drives(6, temperatures=(25,))
    time = np.arange(len(X)) * 60.0 + 86400 * X.index.codes[0].astype(float)
    keys = np.zeros(len(X)), time
    return X.set_axis(pd.MultiIndex.from_arrays(keys, names=["run", "time"])), y


def test_a_capacity_beyond_belief_widens_the_interval_and_warns():
    model, (X, _) = fitted("KalmanSOC"), enlarged()
    with pytest.warns(DataWarning) as caught:
        states = model.predict_states(X, 0.9)
    assert any("fit does not explain" in str(each.message) for each in caught)
    # The charge that was drawn may as well be a share of the capacity as fitted.
    late = states[(states["capacity"] > 2.5 * model.capacity_) & (states["soc"] > 0.7)]
    assert len(late) > 100
    assert (
        covers(late, 1 - (1 - late["soc"]) * late["capacity"] / model.capacity_) > 0.9
    )


def test_a_day_of_a_real_home_log_gives_honest_bounds(data_folder):
    table = pd.read_parquet(data_folder / "lfp_home.parquet")
    signals = ["time", "voltage", "current", "temperature"]
    day = table[(table["run"] == "spring") & (table["time"] // 86400 == 28)]
    model = small("KalmanSOC").set_params(circuit=None, capacity=300).fit(day[signals])
    may = table[table["run"] == "may"]
    with pytest.warns(DataWarning, match="fit does not explain"):
        assert covers(model.predict_states(may[signals], 0.9), may["soc_counted"]) > 0.8


def test_a_start_on_a_peak_of_current_is_no_overload():
    model, (X, y) = fitted("KalmanSOC"), data("KalmanSOC")
    peak = X["current"].abs().argmax()
    assert (
        abs(X["current"].iloc[peak]) > 1.2 * model.filter_["settings"]["highest_load"]
    )
    first = model.predict_states(X[peak : peak + 1])
    assert not has(first, FilterEvent.OVERLOAD).any()
    assert first["soc"].item() == pytest.approx(y.iloc[peak], abs=0.1)


def test_a_real_cars_idle_load_is_not_taken_for_an_offset(data_folder):
    table = pd.read_parquet(data_folder / "ev_packs.parquet").query("cell == 'car2'")
    table = table[["run", "time", "voltage", "current", "temperature", "soc", "split"]]
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    model = small("KalmanSOC").set_params(circuit=None).fit(train, train["soc"])
    capacity = model.predict_states(test)["capacity"].iloc[-1]
    assert capacity == pytest.approx(model.capacity_, rel=0.1)


def test_a_voltage_that_the_circuit_misses_is_warned_of():
    model, (X, y) = fitted("KalmanSOC"), drives(1, initial_soc=1.0, temperatures=(25,))
    model.predict(X)  # the whole log draws no warning
    # The rows of a third of the discharge are lost, and the clock does not show it.
    kept = X[~y.between(0.45, 0.8)]
    with pytest.warns(DataWarning, match="from the circuit's"):
        model.predict(kept.set_axis(X.index[: len(kept)]))
    model.predict(kept)  # nor does a gap that shows


def test_a_fit_on_steady_loads_that_leaps_clear_of_its_interval_is_warned_of():
    model, (X, _) = deepcopy(kalman("NMC")), solar_log("NMC", DULL)
    model.filter_["noise"][..., AT_REST] = 0.004 * model.filter_["settings"]["level"]
    model.predict(X)
    X = X.drop(range(800, 1400))
    with pytest.warns(DataWarning, match="has leapt") as caught:
        model.predict(X.assign(time=120.0 * np.arange(len(X))))
    row = int(re.search(r"by (\d+) s", str(caught[0].message))[1]) // 120
    assert 800 <= row < 1100
