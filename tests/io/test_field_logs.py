"""The habits of loggers in cars, drones and chargers."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.io._read import read_table
from tests.io.test_plausibility import LABELS, dates, is_right, read, sound_log

TRUTH = sound_log(0, battery=(96, 60))
SOC = np.linspace(0.95, 0.4, len(TRUTH))


@pytest.mark.parametrize(
    "label", ["record_time", "terminaltime", "数据时间", "采集时间", "Fecha"]
)
def test_a_clock_is_found_by_its_words_or_its_dates(label):
    table = TRUTH.assign(time=dates(TRUTH["time"], "%Y-%m-%d %H:%M:%S"))
    log, said = read(table, LABELS | {"time": label})
    assert (is_right(log, TRUTH), said) == (True, "")


@pytest.mark.parametrize(
    ("name", "label", "rival"),
    [
        ("voltage", "RxBt(V)", "TxBat(V)"),
        ("voltage", "VFAS(V)", "RxBt(V)"),
        ("voltage", "HV voltage", "Battery voltage"),
        ("voltage", "Voltage", "Battery Cell Voltage"),
        ("voltage", "总电压", "电池单体电压最高值"),
        ("current", "Current", "Battery Average Current"),
        ("temperature", "最高温度值", "驱动电机温度"),
    ],
)
def test_the_battery_s_own_signal_wins(name, label, rival):
    table = TRUTH.copy()
    table.insert(1, rival, 12.0)
    log, said = read(table, LABELS | {name: label})
    assert (is_right(log, TRUTH), said) == (True, "")


def test_a_better_rival_is_named_and_the_advice_works():
    log, said = read(TRUTH.assign(**{"Battery voltage": 14.1}))
    assert "'Voltage (V)' is far larger" in said
    log, said = read(TRUTH.assign(**{"BMS current": 0.0}))
    assert "'Current (A)' is far larger" in said
    log, said = read(
        TRUTH.assign(**{"BMS current": 0.0}), columns={"current": "Current (A)"}
    )
    assert (is_right(log, TRUTH), said) == (True, "")


@pytest.mark.parametrize(
    ("label", "scale"),
    [("Bat%(%)", 100), ("Battery %", 100), ("battery_percent", 100), ("remaining", 1)],
)
def test_names_for_the_soc(label, scale):
    log, said = read(TRUTH.assign(**{label: SOC * scale}))
    assert (is_right(log, TRUTH.assign(soc=SOC)), said) == (True, "")


def test_remaining_charge_is_no_soc_and_nor_is_minus_one():
    assert "soc" not in read(TRUTH.assign(Remaining=60 * SOC))[0]
    log, said = read(TRUTH.assign(SOC=np.append(-1, 100 * SOC[1:])))
    assert_allclose(log["soc"], np.append(np.nan, SOC[1:]))
    assert "1 impossible" in said


@pytest.mark.parametrize(("scale", "unit"), [(1e3, "0.1 %"), (1e6, "0.0001 %")])
def test_a_soc_in_fractions_of_a_percent(scale, unit):
    table = TRUTH.assign(SOC=(SOC * scale).round())
    log, said = read(table)
    assert_allclose(log["soc"], SOC, atol=1e-3)
    assert f'units={{"soc": "{unit}"}}' in said
    log, said = read(table, units={"soc": unit})
    assert_allclose(log["soc"], SOC, atol=1e-3)
    assert not said


def test_cells_in_millivolts_with_a_minus_for_balancing():
    cell = (TRUTH["voltage"] / 96).round(3)
    table = TRUTH.assign(CP1=1000 * cell, CP2=1000 * cell)
    assert read(table)[1] == ""
    table.loc[::7, "CP2"] *= -1
    log, said = read(table)
    assert_allclose(log["voltage_2"], cell)
    assert "minus was dropped" in said


def polled_in_turn(sign):
    current = 30 * np.random.default_rng(0).normal(size=200)
    table = pd.DataFrame({"time": np.arange(600) / 3})
    table.loc[::3, "voltage"] = 360 + 0.1 * current
    table.loc[1::3, "current"] = sign * current
    table.loc[2::3, "temperature"] = 20.0
    return table


@pytest.mark.parametrize("is_long", [False, True])
def test_sensors_polled_in_turn_are_held_and_their_sign_is_checked(is_long):
    def shaped(table):
        return table.melt("time").dropna().sort_values("time") if is_long else table

    log, said = read(shaped(polled_in_turn(1)))
    assert said == ""
    assert_allclose(log["current"][-99:], polled_in_turn(1)["current"].ffill()[-99:])
    assert 'current_sign="discharge"' in read(shaped(polled_in_turn(-1)))[1]


def test_a_pulse_at_a_code_s_value_is_kept_if_the_voltage_answers():
    pulse = np.arange(400) % 50 < 5
    table = TRUTH.assign(voltage=3.7 - 0.2 * pulse, current=-99.9 * pulse)
    log, said = read(table)
    assert (is_right(log, table), said) == (True, "")
    assert read(table.assign(voltage=3.7))[0]["current"][pulse].isna().all()


def test_a_current_with_an_offset_is_announced():
    assert "offset" in read(TRUTH.assign(current=TRUTH["current"] + 1000))[1]


def test_a_bare_clock_that_steps_like_milliseconds():
    table, labels = TRUTH.assign(time=10 * TRUTH["time"]), LABELS | {"time": "ts"}
    assert 'units={"time": "ms"}' in read(table, labels)[1]
    log, said = read(table, labels, units={"time": "ms"})
    assert (is_right(log, TRUTH.assign(time=TRUTH["time"] / 100)), said) == (True, "")


def test_a_cycle_table_may_have_a_duration_and_mean_signals():
    table = pd.DataFrame({"cycle": np.arange(1, len(SOC) + 1), "SOH": SOC})
    table = table.assign(avg_voltage=3.6, avg_current=-2.0, time=3600 * SOC)
    cycles = read_table(io.StringIO(table.to_csv(index=False)))
    assert_allclose(cycles["soh"], SOC)
    assert "cycle" in cycles.index.names
