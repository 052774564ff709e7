"""A live source's lines, against the table that they make and the values behind it."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skbattery.exceptions import DataError, DataWarning
from skbattery.io import LineReader, read_log

START = pd.Timestamp("2024-03-14 23:58:30")
SIGNALS = ["time", "voltage", "current", "temperature"]


def dates(seconds, spelling):
    return (START + pd.to_timedelta(seconds, "s")).strftime(spelling)


CLOCKS = [
    lambda t: {"Time (min)": t / 60},
    lambda t: {"timestamp": 1.7e12 + 1000 * t},
    lambda t: {"Date": 45_000 + t / 86_400},
    lambda t: {"time": dates(t, "%Y-%m-%dT%H:%M:%S+01:00")},
    lambda t: {"time": dates(t, "%m/%d/%Y %I:%M:%S %p")},
    lambda t: {"time": dates(t, "%Y%m%d%H%M%S")},
    lambda t: {"time": dates(t, "%H:%M:%S")},
    lambda t: {"time": dates(t, "%d %b %Y %H:%M:%S.%f")},
    lambda t: {"Date": dates(t, "%d.%m.%Y"), "Time": dates(t, "%H:%M:%S")},
    lambda t: {"uptime": [f"3D4H{x // 60:.0f}M{x % 60:.0f}S" for x in t]},
]
VOLTAGES = [
    lambda v: {"Pack Volts": v},
    lambda v: {"voltage": (1000 * v).round()},
    lambda v: {"voltage": [f"{1000 * x:.0f} mV" for x in v]},
    lambda v: {"U.value": 1000 * v, "U.units": "mV"},
    lambda v: {"Cell 1 (V)": v / 2, "Cell 2 (V)": v / 2, "Cell 3 (V)": 0},
]
CURRENTS = [
    lambda i, v: {"Current [mA]": 1000 * i},
    lambda i, v: {"I (A)": abs(i), "State": np.where(i < 0, "Discharge", "Charge")},
    lambda i, v: {"charge_current_A": i.clip(0), "discharge_current_A": (-i).clip(0)},
    lambda i, v: {"Battery power (kW)": i * v / 1000},
    lambda i, v: {
        "Charge power (W)": (i * v).clip(0),
        "Discharge power (W)": (-i * v).clip(0),
    },
    lambda i, v: {
        "amperage": np.where(i < 0, i, 1000 * i),
        "amperage_unit": np.where(i < 0, "A", "mA"),
    },
]
TEMPERATURES = [
    lambda c: {"Temp (K)": c + 273.15},
    lambda c: {"Temperature": 1.8 * c + 32, "TempUnit": "F"},
    lambda c: {"T1": 0, "T2": np.where(np.isnan(c), 215, c), "MOSFET temp": 60},
    lambda c: {"temperature": ["---" if np.isnan(x) else f"{x} °C" for x in c]},
]
WRITERS = [
    lambda table: table.to_csv(index=False),
    lambda table: table.to_csv(index=False, sep=";", decimal=",", lineterminator="\r"),
    lambda table: "\n".join(map(json.dumps, table.to_dict("records"))),
]


def read_lines(text, **options):
    text = text if isinstance(text, str) else "\n".join(map(json.dumps, text))
    reader = LineReader(**options)
    lines = reader.split(io.BytesIO(text.encode()))
    readings = [x for line in lines for x in reader.read(line)] + reader.finish()
    return pd.DataFrame(values for _, values in readings)


@settings(max_examples=50)
@given(st.integers(0, 2**32), st.data())
def test_a_table_and_its_lines_give_the_same_readings(seed, data):
    clock, volts, amps, degrees, write = (
        data.draw(st.sampled_from(x))
        for x in (CLOCKS, VOLTAGES, CURRENTS, TEMPERATURES, WRITERS)
    )
    rng = np.random.default_rng(seed)
    time, current = 10.0 * np.arange(14), rng.choice([-3.5, -1, 0, 2.25], 14)
    voltage = (7.4 + 0.04 * current).round(3)
    celsius = np.where(rng.random(14) < 0.2, np.nan, rng.integers(40, 50, 14) / 2)
    columns = clock(time) | volts(voltage) | amps(current, voltage) | degrees(celsius)
    text = write(pd.DataFrame(columns))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        logs = read_log(io.StringIO(text)).reset_index(), read_lines(text)
    for log in logs:
        log["time"] -= log["time"][0]
        assert_allclose(log[SIGNALS], np.c_[time, voltage, current, celsius], atol=1e-6)


@pytest.mark.parametrize(
    ("volts", "amps", "soc"),
    [([13, 13.2], [-5, -5.1], 95), ([13e3, 13200], [-5e3, -5100], 950)],
)
def test_units_are_settled_once_from_all_fields(volts, amps, soc):
    lines = [
        {"time": k, "PID": "0xA389", "V": volts[k % 2], "I": amps[k % 2], "SOC": soc}
        for k in range(4)
    ]
    found = read_lines([lines[0] | {"V": 0, "I": 0, "time": -1}, *lines])[1:]
    assert_allclose(found[["voltage", "current"]], [[13, -5], [13.2, -5.1]] * 2)


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-14T09:00:05Z",
        "14.03.2024 09:00:05",
        "3/14/2024 9:00:05 AM",
        20240314090005,
        1710406805000,
    ],
)
def test_a_date_is_unix_time_so_that_a_saved_stream_goes_on(stamp):
    assert read_lines([{"time": stamp, "current": 1}])["time"][0] == 1710406805


def test_options_and_a_row_of_units():
    assert read_lines("t,U,I\nmin,mV,mA\n1,3700,-20").loc[0, SIGNALS[:3]].tolist() == [
        60,
        3.7,
        -0.02,
    ]
    line = {"t": 0, "a": {"b": [5, 7]}}
    assert read_lines([line], columns={"current": "a_b[1]"})["current"][0] == 7
    assert read_lines("x;4;2", columns={"time": 1, "current": 2})["current"][0] == 2
    with pytest.raises(DataError, match="day or the month first"):
        read_lines("time,current\n01/02/2024 10:00:00,1")


def test_one_battery_is_followed_until_it_has_gone():
    lines = [{"time": k // 2, "Inst": k % 2, "current": k % 2 - 3} for k in range(6)]
    with pytest.warns(DataWarning, match="'Inst' tells batteries apart"):
        assert read_lines(lines)["current"].tolist() == [-3] * 3
    gone = lines + lines[1:2] * 105
    with pytest.warns(DataWarning, match="tells batteries apart"):
        assert read_lines(gone)["current"].iloc[-1] == -2
    levels = [{"time": k, "Battery": 95 - k, "current": -1} for k in range(6)]
    assert len(read_lines(levels)) == 6


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("#" + "x" * 2**19 + "1,2", "longer than"),
        ("1," * 3000, "2,000 fields"),
        (json.dumps({"k" * 10**4: [1] * 10**4}), "2,000 fields"),
        ('{"a":' * 9 + "1" + "}" * 9, "nested"),
        ('{"a":' * 10**4, "nested"),
        ('{"time": 1' + "0" * 400 + ', "current": 1}', "time"),
        ("1," + "1" * 1500 + "x", "no number"),
    ],
    ids=range(7),
)
def test_a_line_past_a_limit_is_refused_whole_and_changes_nothing(line, reason):
    reader = LineReader()
    text = f"time,current\r\n0,1\r\n{line}\r\n2,3"
    header, first, bad, last = reader.split(io.BytesIO(text.encode()))
    assert len(reader.read(header) + reader.read(first)) == 1
    with pytest.raises(DataError, match=reason):
        reader.read(bad)
    assert reader.read(last) == [(2, {"time": 2, "current": 3})]
