"""Labels for banks in service: made from the log, or given by a BMS and checked."""

import numpy as np
import pandas as pd
import pytest

from skbattery._contract import as_log
from skbattery._filter._labelling import repair_labels, solve_labels
from skbattery.exceptions import DataError, DataWarning
from skbattery.preprocessing import label_soc
from tests.solar_banks import BANKS, BRIGHT, CAPACITY, DULL, solar_log
from tests.support import rmse, small


def ordered(X):
    return as_log(X, ["voltage", "current"])


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize("peaks", [BRIGHT, DULL])
def test_a_sunset_is_no_full_charge(name, peaks):
    X, y = solar_log(name, peaks)
    assert np.abs(label_soc(X, CAPACITY) - y).max() < 0.03


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize("offset", [-0.008, 0.008])
def test_an_offset_is_told_from_a_loss(name, offset):
    X, y = solar_log(name, offset=offset)
    assert rmse(label_soc(X, CAPACITY), y) < 0.025


@pytest.mark.parametrize("name", BANKS)
def test_a_log_that_is_never_full_is_refused(name):
    X, _ = solar_log(name, DULL)
    X, limit = X[X["time"] > 2 * 86400], BANKS[name].cells * BANKS[name].absorption
    with pytest.raises(DataError, match="no point at which the battery is known"):
        label_soc(X, CAPACITY)
    with pytest.raises(DataError, match="never held at full_voltage="):
        small("KalmanSOC").set_params(capacity=CAPACITY, full_voltage=limit).fit(X)


def test_the_charger_s_voltage_may_be_given():
    X, y = solar_log("LFP", DULL)
    assert np.abs(label_soc(X, CAPACITY, full_voltage=56.4) - y).max() < 0.03
    with pytest.raises(DataError, match="for all the cells"):
        label_soc(X, CAPACITY, full_voltage=3.52)


@pytest.mark.parametrize("name", BANKS)
def test_the_labels_know_their_own_error(name):
    X, y = solar_log(name, DULL + BRIGHT, offset=0.002)
    labels = solve_labels(ordered(X), CAPACITY, None)
    assert labels.std < 0.04
    assert np.mean(np.abs(labels.soc - y) < 1.645 * labels.std) > 0.8


def test_a_sag_under_load_is_no_measure_of_the_capacity():
    X, y = solar_log("lead-acid", DULL)
    lowest = y.idxmin()
    X.loc[lowest - 2 : lowest, "voltage"] *= 0.88
    with pytest.warns(DataWarning, match="capacity was (guessed|taken) as"):
        model = small("KalmanSOC").fit(X)
    lower, upper = np.transpose(model.predict_interval(X))
    assert model.summary_["capacity_is_assumed"]
    assert y.between(lower, upper).mean() > 0.9


def bms(fault, X, y):
    day = X["time"] / 86400
    since = day - day.where(y > 0.99).ffill().fillna(0)
    faults = {
        "loses": y - 0.03 * since,
        "gains": y + 0.03 * since,
        "is never reset": y - 0.02 * day,
        "freezes": y.mask(day.between(1, 3)).ffill(),
    }
    return faults[fault].clip(0, 1).round(2).to_numpy()


@pytest.mark.parametrize("fault", ["loses", "gains", "is never reset", "freezes"])
def test_a_bms_s_labels_are_repaired(fault):
    X, y = solar_log("LFP", DULL * 2 + (0.4,))
    with pytest.warns(DataWarning, match="counted afresh from the full charges"):
        labels = repair_labels(ordered(X), bms(fault, X, y), None)
    assert rmse(labels.soc, y) < min(0.02, 2 * labels.std)


def test_a_drift_with_no_full_charge_is_warned_of():
    X, y = solar_log("LFP", DULL)
    late = (X["time"] > 2 * 86400).to_numpy()
    with pytest.warns(DataWarning, match="No full charge can be reached"):
        repair_labels(ordered(X[late]), bms("loses", X, y)[late], None)


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize("offset", [0, -0.02])
def test_true_labels_are_left_alone(name, offset):
    X, y = solar_log(name, offset=offset)
    y = y.round(2).to_numpy()
    assert np.array_equal(repair_labels(ordered(X), y, None).soc, y)


def test_a_slow_bank_is_no_slow_test():
    (X, y), (fast, other) = solar_log("LFP", DULL), solar_log("LFP", (0.9, 0.9))
    X, y = pd.concat([X.assign(run=0), fast.assign(run=1)]), np.append(y, other)
    assert np.array_equal(repair_labels(ordered(X), y, None).soc, y)


def test_a_real_bms_that_stalls_is_repaired(data_folder):
    table = pd.read_parquet(data_folder / "lfp_home.parquet").query("split == 'train'")
    with pytest.warns(DataWarning, match="drift, jump or stall"):
        soc = repair_labels(ordered(table), table["soc"].to_numpy(), None).soc
    assert rmse(soc, table["soc_counted"]) < 0.01
