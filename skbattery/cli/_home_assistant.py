"""Describe the gauge's sensors, so that Home Assistant adds them by itself."""

import json
from collections.abc import Collection
from math import ceil
from typing import NamedTuple

from .. import __version__

PREFIX = "homeassistant"
STATUS = f"{PREFIX}/status"  # it says "online" here when it has started


class _Sensor(NamedTuple):
    name: str
    unit: str
    device_class: str | None = None
    factor: float = 1.0  # from the answer's unit
    digits: int = 1
    is_diagnostic: bool = False


_SENSORS = {
    "display_soc": _Sensor("Charge level", "%", "battery", 100),
    "soc": _Sensor("State of charge", "%", None, 100),
    "energy_left": _Sensor("Energy left", "Wh", "energy_storage"),
    "charge_left": _Sensor("Charge left", "Ah", digits=2),
    "time_to_empty": _Sensor("Time to empty", "s", "duration", digits=-1),
    "time_to_full": _Sensor("Time to full", "s", "duration", digits=-1),
    "soc_lower": _Sensor("State of charge, at least", "%", None, 100, 1, True),
    "soc_upper": _Sensor("State of charge, at most", "%", None, 100, 1, True),
    "capacity": _Sensor("Estimated capacity", "Ah", None, 1, 2, True),
    "current_offset": _Sensor("Current sensor's offset", "A", "current", 1, 2, True),
    "discharge_power": _Sensor("Discharge power limit", "W", "power"),
    "charge_power": _Sensor("Charge power limit", "W", "power"),
}


def discovery(
    name: str, state: str, availability: str, answers: Collection[str], max_age: float
) -> dict[str, str]:
    """Return the configuration of a sensor for each of some answers, by its topic."""
    messages, device = {}, f"skbattery_{name}"
    for key in (key for key in _SENSORS if key in answers):
        sensor, value = _SENSORS[key], f"value_json.{key}"
        shown = f"({sensor.factor:g} * {value}) | round({sensor.digits})"
        is_level = key == "soc" and "display_soc" not in answers
        config = {
            "name": sensor.name,
            "unique_id": f"{device}_{key}",
            "state_topic": state,
            # None makes the state unknown, where an error would leave the last one.
            "value_template": f"{{{{ {shown} if {value} is not none else None }}}}",
            "unit_of_measurement": sensor.unit,
            "device_class": "battery" if is_level else sensor.device_class,
            "state_class": "measurement",
            "entity_category": "diagnostic" if sensor.is_diagnostic else None,
            "availability_topic": availability,
            "expire_after": ceil(2 * max_age),
            "device": {"identifiers": [device], "name": name, "model": "skbattery"},
            "origin": {"name": "skbattery", "sw_version": __version__},
        }
        given = {field: x for field, x in config.items() if x is not None}
        messages[f"{PREFIX}/sensor/{device}/{key}/config"] = json.dumps(given)
    return messages
