"""Sources that send their values apart, against the whole rows that they stand for."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.exceptions import DataError, DataWarning
from skbattery.io import LiveReader

ROWS = [(52.1, -4.2, 21.0), (52.0, -9.5, 21.5), (52.9, 12.0, 22.0), (52.4, 0.0, 22.0)]
SIGNALS = ["voltage", "current", "temperature"]


def victron(v, i, c):
    values = {
        "battery/279/Dc/0/Temperature": c,
        "battery/279/Dc/0/Current": i,
        "battery/279/Dc/0/Power": v * i,
        "battery/279/Dc/0/Voltage": v,
        "battery/279/Dc/1/Voltage": None,
        "battery/279/Info/MaxChargeCurrent": 50,
        "grid/30/Ac/L1/Voltage": 231,
        "grid/30/Ac/L1/Current": 2,
        "solarcharger/1/Dc/0/Current": 20,
        "solarcharger/1/Dc/0/Voltage": v + 0.3,
        "system/0/Dc/Battery/Current": i + 1,
        "system/0/Dc/Battery/Voltage": v,
    }
    return {f"N/0a1b/{k}": json.dumps({"value": x}) for k, x in values.items()}


def batmon(v, i, c):
    cells = {f"my bank/cell_voltages/{k}": v / 16 for k in range(1, 17)}
    values = {"temperatures/1": c, "soc/total_voltage": v, "soc/current": i}
    values |= {"soc/balance_current": 0.1, "soc/soc_percent": 80, "soc/power": v * i}
    return cells | {f"my bank/{name}": x for name, x in values.items()}


def esphome(v, i, c):
    values = {"temperature_sensor_1": c, "power_tube_temperature": 40, "uptime": 5}
    values |= {"charging_power": 0, "current": i, "total_voltage": v}
    return {f"jk/sensor/jk-bms_{name}/state": x for name, x in values.items()} | {
        "jk/status": "online",
        "jk/number/smart_sleep_voltage/state": 3.3,
        "jk/number/wake_current/state": 5,
    }


def solar_assistant(v, i, c):
    values = {
        "battery_1/temperature": c,
        "battery_1/voltage": v,
        "battery_1/current": i,
    }
    values |= {"inverter_1/pv_voltage": 300, "inverter_1/pv_current": 4}
    values |= {"inverter_1/temperature": 50, "total/battery_power": v * i}
    return {f"solar_assistant/{name}/state": x for name, x in values.items()}


def daly(v, i, c):
    return {
        "daly/Pack_Cell_Temperature_1": c,
        "daly/Pack_Voltage": v,
        "daly/Pack_Current": i,
        "daly/Pack_Cells_Voltage/Cell_1": 3.3,
        "daly/Pack_Status": "Discharge" if i < 0 else "Charge",
    }


def inverter(v, i, c):
    values = {"total/battery_temperature": c, "inverter_1/temperature": 50}
    values |= {"inverter_1/bus_voltage": 400, "inverter_1/battery_voltage": v}
    values |= {"inverter_1/battery_current": i}
    return {f"solar_assistant/{name}/state": x for name, x in values.items()}


def two_devices(v, i, c):
    return {"bms/temp": c, "bms/voltage": v, "shunt/current": f"{1000 * i:.0f} mA"}


def one_object(v, i, c):
    return {"tele/x/SENSOR": json.dumps({"Voltage": v, "Current": i, "Temp": c})}


def receive(messages, **options):
    """Return the readings of (time, topic, payload), and the warnings."""
    reader, found = LiveReader(**options), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seconds, topic, payload in messages:
            found += reader.receive(topic, str(payload), seconds)
        found += reader.finish()
    return pd.DataFrame(x for _, x in found), [str(x.message) for x in caught]


def bursts(source, period=30):
    return [
        (period * row + 0.01 * k, *message)
        for row, values in enumerate(ROWS)
        for k, message in enumerate(source(*values).items())
    ]


def read(data, **options):
    reader = LiveReader(**options)
    found = [x for line in reader.split(io.BytesIO(data)) for x in reader.read(line)]
    return pd.DataFrame(values for _, values in found + reader.finish())


@pytest.mark.parametrize(
    "source",
    [
        victron,
        batmon,
        esphome,
        solar_assistant,
        daly,
        inverter,
        two_devices,
        one_object,
    ],
)
def test_topics_give_the_rows_behind_them(source):
    found, said = receive(bursts(source))
    is_late = source is two_devices  # only a repeat shows that no more is to come
    assert_allclose(found[SIGNALS], ROWS[is_late:])
    assert_allclose(found["time"], [0, 30, 60, 90][is_late:], atol=0.5)
    assert not said
    lines = "".join(f"{topic} {payload}\n" for _, topic, payload in bursts(source))
    assert_allclose(read(lines.encode())[SIGNALS], ROWS[is_late:])


def test_a_start_in_mid_burst_does_not_pair_old_values_with_new():
    found, _ = receive(bursts(daly)[2:])
    assert_allclose(found[SIGNALS][-2:], ROWS[-2:])


def test_mains_is_not_taken_for_the_battery():
    plug = [(-1, "zigbee/plug", '{"voltage": 231, "current": 0.4}')]
    found, said = receive(plug + bursts(daly), voltage_limits=(17, 90))
    assert_allclose(found[SIGNALS], ROWS)
    assert not said


def test_topics_that_are_expected_are_chosen_among_from_the_first_reading():
    messages, reader = bursts(victron, period=1), LiveReader()
    messages = sorted(messages, key=lambda x: (x[0] // 1, -x[0]))  # the charger first
    for _, topic, payload in messages[: len(messages) // len(ROWS)]:
        reader.expect(topic, payload.encode())
    found = [x for t, *message in messages for _, x in reader.receive(*message, t // 1)]
    assert_allclose(pd.DataFrame(found)[SIGNALS[:2]], np.array(ROWS)[:, :2])


def test_topics_that_are_named_need_no_known_word():
    messages = bursts(lambda v, i, c: {"c/z": c, "a/x": v, "b/y": i, "a/voltage": 230})
    named = {"voltage": "a/x", "current": "b/y", "temperature": "c/z"}
    found, _ = receive(messages, columns=named)
    assert_allclose(found[SIGNALS][-3:], ROWS[-3:])


def test_one_of_two_batteries_is_followed_with_a_warning():
    def both(v, i, c):
        other = {"bank/battery_2/voltage": 49, "bank/battery_2/current": -50}
        return {"bank/battery_1/voltage": v, "bank/battery_1/current": i} | other

    found, (said,) = receive(bursts(both))
    assert_allclose(found[SIGNALS[:2]], np.array(ROWS)[:, :2])
    assert "battery_2" in said


def test_a_source_that_sends_only_changes_is_counted_right():
    changes = [(t, "b/current", -1 - t % 2) for t in range(8)]
    changes += [(8, "b/current", -50), (208, "b/current", 0), (209, "b/current", -1)]
    found, _ = receive([(0, "b/voltage", 52), *changes])
    assert found["current"][1:] @ np.diff(found["time"]) == pytest.approx(
        -1e4, rel=0.02
    )
    assert np.diff(found["time"]).max() <= 60


def test_a_value_stands_for_a_stated_time_only():
    volts = [(t, "b/voltage", 52) for t in range(0, 100, 10)]
    amperes = [(t + 0.1, "b/current", -3) for t in range(0, 100, 10)]
    found, (said,) = receive(sorted(volts[:1] + amperes), max_age=35)
    assert found["voltage"].notna().tolist() == [True] * 4 + [False] * 6
    assert "'b/voltage' has not come for over 35 s" in said
    found, (said,) = receive(sorted(volts + amperes[:1]), max_age=35)
    assert_allclose(found["time"], [0, 10, 20, 30], atol=0.2)
    assert "b/current" in said


@pytest.mark.parametrize("order", [(2, 0, 1), (2, 1, 0), (1, 0, 2)])
def test_json_with_a_signal_a_message_keeps_its_own_clock(order):
    lines = [
        json.dumps({"time": 60 * row + 0.1 * k, SIGNALS[at]: values[at]})
        for row, values in enumerate(ROWS)
        for k, at in enumerate(order)
    ]
    found = read("\n".join(lines).encode())[-3:]
    assert_allclose(found[SIGNALS[:2]], np.array(ROWS)[1:, :2])
    assert_allclose(found["time"], [60, 120, 180], atol=0.3)


def block(**fields):
    text = "".join(f"\r\n{name}\t{x}" for name, x in fields.items()) + "\r\nChecksum\t"
    return text.encode() + bytes([-sum(text.encode()) % 256])


def test_a_ve_direct_port_with_every_checksum_and_a_spoilt_block():
    blocks = [
        block(
            PID="0xA389",
            V=12800,
            I=-k,
            T="---",
            Alarm="OFF",
            X="~" * (k % 7) + "A" * (k // 7),
        )
        + b":A0102000543\n" * (k % 5 == 0)
        + block(H1=-5, H2=k)
        for k in range(1, 600)
    ]
    data = b"".join(blocks)
    assert {b"\r", b"\n", b"\t"} <= {x[:1] for x in data.split(b"Checksum\t")}
    found = read(data)
    assert_allclose(found["current"], -np.arange(1, 600) / 1000)
    assert_allclose(found["voltage"], 12.8)
    with pytest.raises(DataError, match="checksum is wrong"):
        read(data + blocks[0].replace(b"12800", b"92800"))


@pytest.mark.parametrize(
    "text",
    [
        "Time/s Current/mA\n0 -1000\n1 -1000",
        "Time\tCurrent\n0\t-1\n1\t-1",
        "Date Time Current\n2024/03/14 10:00:00 -1\n2024/03/14 10:00:01 -1",
    ],
)
def test_tables_are_still_tables(text):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert read(text.encode())["current"].tolist() == [-1, -1]


def test_ever_new_topics_do_not_fill_the_memory():
    reader = LiveReader()
    for k in range(500):
        reader.receive(f"room{k}/temperature", "20")
    assert len(reader.devices.values) <= 200
    reader.receive("bms/voltage", "52")
    assert reader.receive("bms/current", "-2")
