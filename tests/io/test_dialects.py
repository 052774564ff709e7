"""Logs of drones, motor controllers and shunts, made up here in their manner."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log

TIME = 0.02 * np.arange(90)
DRAWN = np.resize(np.repeat([1.0, 12, 30, 18, 5], 3), 90)
VOLTS = (16.4 - 0.02 * DRAWN).round(2)
US = np.round(5e7 + 1e6 * TIME).astype(int)


@pytest.mark.parametrize(
    "columns",
    [
        {"timestamp": US, "voltage_v": VOLTS, "current_a": DRAWN, "discharged_mah": 0},
        {"TimeUS": US, "Volt": VOLTS, "VoltR": 16.4, "Curr": DRAWN},
        {
            "loopIteration": 1,
            "time": US,
            "vbatLatest": (100 * VOLTS).round(),
            "amperageLatest": 100 * DRAWN,
        },
        {
            "loopIteration": 1,
            "time (us)": US,
            "vbatLatest (V)": VOLTS,
            "amperageLatest (A)": DRAWN,
        },
        {
            "ms_today": US // 1000,
            "input_voltage": VOLTS,
            "current_in": DRAWN,
            "current_motor": 2 * DRAWN,
            "temp_motor": 50,
        },
        {
            "time": TIME,
            "PID": "0xA389",
            "V": (1000 * VOLTS).round(),
            "I": -1000 * DRAWN,
        },
        {"time": TIME, "PID": "0xA389", "V": VOLTS, "I": -DRAWN},
        {
            "ms_today": (86_349_000 + US // 1000) % 86_400_000,  # past midnight
            "input_voltage": VOLTS,
            "current_in": DRAWN / 2,
            "current_in_setup": DRAWN,
        },
        {"time": TIME, "voltage": VOLTS, "current": -DRAWN, "Pack_cell_hVt2": 3.7},
        {
            "time": TIME,
            "packMilliVolts": 1000 * VOLTS,
            "batteryMilliAmps": -1000 * DRAWN,
        },
        {
            "time": TIME,
            "Pack_V": VOLTS,
            "DC-DC_A": 3.0,
            "Pack_A": -DRAWN,
            "capacitance_F": 25.0,
            "charge_C": TIME + 20,
        },
    ],
)
@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
def test_a_dialect_needs_no_flags(export, columns, spell):
    table = pd.DataFrame(columns).rename(columns=spell)
    log = read_log(export(table.to_csv(index=False))).reset_index()
    assert_allclose(log["time"] - log["time"][0], TIME, atol=1e-6)
    assert_allclose(log[["voltage", "current"]], np.c_[VOLTS, -DRAWN], atol=1e-6)
    assert "temperature" not in log


def test_the_user_overrules_a_dialect():
    table = pd.DataFrame({"TimeUS": US, "Volt": VOLTS, "Curr": -DRAWN})
    assert_allclose(read_log(table, current_sign="charge")["current"], -DRAWN)
    with pytest.warns(DataWarning, match="against the current's sign"):
        read_log(table)


@pytest.mark.parametrize(
    "label", ["voltage_cell_v[{}]", "cell_voltage[{}]", "Cell[{}]"]
)
def test_an_index_numbers_a_cell_and_spare_channels_are_left_out(label):
    cells = {label.format(k): (VOLTS / 4 + k / 1000) * (k < 4) for k in range(6)}
    table = pd.DataFrame({"time": TIME, "voltage": VOLTS, "current": -DRAWN} | cells)
    found = read_log(table).filter(regex=r"voltage_\d")
    assert list(found) == [f"voltage_{k}" for k in (1, 2, 3, 4)]
    assert_allclose(
        found.T - VOLTS / 4, np.arange(4)[:, None] / 1000 + 0 * TIME, atol=1e-9
    )


def test_empty_channels_at_the_end_are_left_out_though_the_pack_has_their_cells():
    cells = {f"Cell {k}": VOLTS / 4 * (k < 4) for k in range(1, 5)}
    table = pd.DataFrame({"time": TIME, "voltage": VOLTS, "current": -DRAWN} | cells)
    with pytest.warns(DataWarning, match="that of 4 cells, but 'Cell 4'"):
        assert len(read_log(table).dropna()) == len(table)


def test_a_dialects_code_for_unknown_is_no_reading():
    known = np.arange(90) % 9 > 0
    px4 = {"timestamp": US, "voltage_v": VOLTS, "discharged_mah": 0}
    with pytest.warns(DataWarning, match="no number in 10 row"):
        log = read_log(pd.DataFrame(px4 | {"current_a": np.where(known, DRAWN, -1)}))
    assert_allclose(log["current"], np.where(known, -DRAWN, np.nan))
    ardupilot = {"TimeUS": US, "Volt": VOLTS, "Curr": DRAWN, "RemPct": 255, "Temp": 0}
    assert not {"soc", "temperature"} & set(read_log(pd.DataFrame(ardupilot)))


def test_a_table_that_was_scaled_in_part_is_warned_of():
    table = {"time": TIME, "PID": "0xA389", "V": VOLTS, "I": -DRAWN, "SOC": 950}
    with pytest.warns(DataWarning) as caught:
        read_log(pd.DataFrame(table))
    assert "but not its SOC" in str(caught[0].message)


def test_older_betaflight_counts_tenths_of_a_volt():
    raw = {"vbatLatest": (10 * VOLTS).round(), "amperageLatest": 100 * DRAWN}
    with pytest.warns(DataWarning, match="older firmware"):
        log = read_log(pd.DataFrame({"loopIteration": 1, "time": US} | raw))
    assert_allclose(log["voltage"], VOLTS, atol=0.051)


def test_another_devices_current_is_not_the_batterys():
    table = pd.DataFrame({"time": TIME, "Pack_V": VOLTS, "Dcdc_A": DRAWN})
    with pytest.raises(DataError, match="no column for current"):
        read_log(table)
    with pytest.warns(DataWarning, match="-'Battery_Output_A'"):
        log = read_log(table.assign(Battery_Output_A=DRAWN - 3))
    assert_allclose(log["current"], 3 - DRAWN)


def test_instances_at_like_voltages_are_runs():
    one = pd.DataFrame({"TimeUS": US, "Inst": 0, "Volt": VOLTS, "Curr": DRAWN})
    table = pd.concat([one, one.assign(TimeUS=US + 37, Inst=1)]).sort_values("TimeUS")
    with pytest.warns(DataWarning, match="'Inst' as a run"):
        assert read_log(table).groupby("run").size().tolist() == [90, 90]
