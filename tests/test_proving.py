"""The proving ground's shunt monitor, faults and scores, against closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks.proving import Battery, Case, batteries, passes, score
from benchmarks.proving._baselines import shunt_monitor
from benchmarks.proving._faults import FAULTS, cold_starts
from skbattery.exceptions import DataError, DataWarning


def monitor(rate, voltage=13.0, start=0.5, efficiency=1.0):
    """Run on a row a minute, with full at 14 V and 0.04 C."""
    rate, voltage = (np.array(x, float) for x in np.broadcast_arrays(rate, voltage))
    first = np.arange(len(rate)) == 0
    steps, starts = np.where(first, 0.0, 60.0), np.where(first, start, np.nan)
    return shunt_monitor.py_func(steps, voltage, rate, starts, 14.0, 0.04, efficiency)


def test_the_monitor_counts_and_loses_only_on_charge():
    soc = monitor([0] + [0.2] * 60 + [-0.3] * 60, efficiency=0.9)
    assert soc[[0, 60, 120]] == pytest.approx([0.5, 0.68, 0.38])


def test_the_monitor_forgets_charge_beyond_full():
    assert monitor([0] + [1] * 60 + [-0.25] * 60)[-1] == pytest.approx(0.75)


def test_the_monitor_resets_after_three_unbroken_minutes_of_tail():
    soc = monitor(0.0, [13, 14.2, 14.2, 13, 14.2, 14.2, 14.2])
    assert soc.tolist() == [0.5] * 6 + [1.0]
    assert monitor([0.06] * 11, 14.2)[-1] == pytest.approx(0.51)


@pytest.mark.parametrize(
    ("error", "best", "verdict"),
    [(0.79, 0.5, True), (0.81, 0.5, False), (10.9, 10, True), (11.1, 10, False)],
)
def test_a_pass_is_within_a_tenth_or_three_tenths_of_a_point(error, best, verdict):
    assert passes(error, best) == verdict


class Half:
    """Always answers 0.5 ± 0.035, with a warning."""

    def predict_states(self, X, confidence):
        if X.empty:
            raise DataError("no rows")
        warnings.warn("doubt", DataWarning, stacklevel=2)
        return X.assign(soc=0.5, soc_lower=0.465, soc_upper=0.535)


def test_only_scored_rows_are_scored():
    soc, scored = np.array([0.0, 0.53, 0.46]), np.array([False, True, True])
    case = Case("", pd.DataFrame({"current": [0, 0, 0]}), soc, scored, healthy=True)
    expected = {"RMSE": 12.5**0.5, "worst": 4, "covers": 50, "width": 7}
    assert score(Half(), case) == pytest.approx(expected | {"warning": "needless"})
    refused = score(Half(), case._replace(X=pd.DataFrame()))
    assert refused["warning"] == "refused"
    assert not passes(refused["RMSE"], 50)


TIME = np.arange(0, 2 * 86400, 60.0)
LOG = pd.DataFrame({"run": "a", "time": TIME, "temperature": 20.0, "soc": 0.5}).assign(
    current=10 * np.sin(TIME / 1e4), voltage=13 + np.sin(TIME / 1e4)
)
BANK = Battery("bank", "tune", 100, True, lambda: LOG)


def test_a_bank_starts_cold_every_six_hours():
    assert cold_starts(LOG, BANK).groupby("run").size().tolist() == [360] * 8


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_changes_a_copy_of_the_readings_and_not_the_truth(name):
    log = LOG.copy()
    faulty = FAULTS[name](log, BANK)
    assert log.equals(LOG)
    assert not faulty.equals(LOG)
    assert faulty["soc"].equals(LOG["soc"][faulty.index])


def test_only_tuning_batteries_are_held_out():
    tuning = [battery.name for battery in batteries() if battery.role == "tune"]
    assert [battery.name for battery in batteries(held_out=True)] == tuning
