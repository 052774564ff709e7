import numpy as np
import pandas as pd
import pytest

from skbattery.exceptions import DataError, DataWarning
from skbattery.preprocessing import label_soh, summarize_cycles


def cycling(*steps):
    """Each step is a current, its first and last voltage, and its seconds."""
    parts = [
        pd.DataFrame({"current": amperes, "voltage": np.linspace(first, last, seconds)})
        for amperes, first, last, seconds in steps
    ]
    return pd.concat(parts, ignore_index=True).rename_axis("time")


CHARGE, REST = (2.0, 3.4, 4.2, 3600), (0.0, 4.1, 4.1, 60)


@pytest.mark.parametrize("end", [2.8, 3.0])
def test_a_discharge_that_stops_above_a_given_cutoff_has_no_capacity(end):
    log = cycling(CHARGE, (-2.0, 4.1, 2.7, 3600), CHARGE, (-2.0, 4.1, end, 3400))
    with pytest.warns(DataWarning, match="1 discharge"):
        capacity = summarize_cycles(log, cutoff=2.7)["capacity"]
    np.testing.assert_allclose(capacity, [2.0, np.nan], rtol=1e-3)


def test_a_few_seconds_of_noise_are_no_charge():
    discharge = -2.0, 4.1, 2.7, 3600
    log = cycling(REST, (0.002, 4.1, 4.1, 8), REST, discharge, CHARGE, discharge)
    found = summarize_cycles(log)
    assert found["missing_charge"].tolist() == [True, False]
    assert not found["partial_charge"].any()


@pytest.mark.parametrize(
    ("top", "first", "last"),
    [(57.4, 56.5, 49.5), (55.2, 53.2, 51.0), (14.7, 12.6, 11.7)],
    ids=["nmc", "lfp", "lead_acid"],
)
@pytest.mark.filterwarnings("ignore:No charge of")
def test_a_nights_use_is_no_capacity(top, first, last):
    log = cycling(*[(20.0, last, top, 3600), (-20.0, first, last, 3600)] * 6)
    with (
        pytest.warns(DataWarning, match="6 discharge.* never empty"),
        pytest.raises(DataError, match=r"from full to the cut-off.*health\.assess"),
    ):
        label_soh(log, capacity=40)


def test_only_the_run_that_is_emptied_has_capacities():
    deep, shallow = (cycling(*[CHARGE, (-2.0, 4.1, v, 3600)] * 3) for v in (2.7, 3.6))
    log = pd.concat({"deep": deep, "shallow": shallow}, names=["run"])
    with pytest.warns(DataWarning, match="3 discharge.* never empty"):
        capacity = summarize_cycles(log, cutoff="auto")["capacity"]
    np.testing.assert_allclose(capacity, [2.0] * 3 + [np.nan] * 3, rtol=1e-3)


def test_a_knee_shows_an_empty_battery_unless_a_heavier_load_made_it():
    def log(last_current):
        steps = (-2.0, 4.1, 3.7, 3500), (last_current, 3.7, 3.45, 100)
        return cycling(*[CHARGE, *steps] * 3)

    assert summarize_cycles(log(-2.0), cutoff="auto")["capacity"].count() == 3
    with pytest.warns(DataWarning, match="never empty"):
        assert summarize_cycles(log(-5.0), cutoff="auto")["capacity"].count() == 0


def test_a_discharge_after_a_partial_charge_is_no_capacity():
    whole = CHARGE, (-2.0, 4.1, 2.7, 3600)
    log = cycling(*whole, (2.0, 3.4, 4.05, 3000), (-2.0, 3.95, 2.7, 3000), *whole)
    with pytest.warns(DataWarning, match="1 discharge.* not start from a full"):
        capacity = summarize_cycles(log, cutoff="auto")["capacity"]
    np.testing.assert_allclose(capacity, [2.0, np.nan, 2.0], rtol=1e-3)
