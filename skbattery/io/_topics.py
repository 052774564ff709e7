"""Tell from an MQTT message which device sent it, and which values it holds."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

from .._names import LISTED, QUANTITIES, UNSURE, meanings, parse_unit
from ._cells import to_number
from ._lines import Cell, split_json

_MEASURED = "voltage", "current", "power", "temperature"
# As mosquitto_sub -v prints it. A topic may hold spaces, and so may a word for a state.
_LINES = (
    re.compile(r"([^\t{,;]{1,500}?) (\{.*)", re.S),
    re.compile(
        r"(?=\S*[^\W\d])([^\t,;]{1,500}?) ([-+]?\.?\d[\d.,eE+-]*(?: ?[^\d\s/]+)?)"
    ),
    re.compile(r"([^\t,; ]*[^\W\d][^\t,; ]*/[^\t,; ]+)(?: (.*))?"),
)
_BESIDE_VALUE = {"value", "unit", "units", "min", "max", "default", "text"}
_SETTINGS = {"number", "select", "set", "settings", "config"}  # as levels of a topic
_BLANKS = {"(null)", "null", "none", "nan", "unavailable", "unknown"}


class Message(NamedTuple):
    """Some values, by the labels that a table would give them."""

    device: str  # the start of the topic, which is no part of a label
    fields: dict[str, Cell]


def split_topic(text: str, is_likely: bool) -> tuple[str, str] | None:
    """Part a line into a topic and a payload, unless it is something else."""
    for pattern in _LINES[: 3 if len(text) < 2000 else 1]:
        if parts := pattern.fullmatch(text):
            topic, payload = parts.groups("")
            is_topic = "/" in topic or (payload[:1] == "{" and " " not in topic)
            # "Time/s Current/A" is a header.
            is_header = pattern is _LINES[-1] and parse_unit(topic.rpartition("/")[2])
            return (
                (topic, payload) if is_likely or (is_topic and not is_header) else None
            )
    return None


def read_message(topic: str, payload: str, named: Collection[str]) -> Message:
    """Name a message's values. Those that are ``named`` by their topic keep that."""
    if not payload.startswith("{"):
        text = "" if payload.lower() in _BLANKS else payload[:200]
        number = to_number(text, ".") if text else None
        return _one_value(topic, text if number is None else number, named)
    header, cells = split_json(payload)
    fields = dict(zip(header.labels, cells, strict=True))
    if "value" in fields and set(fields) <= _BESIDE_VALUE:
        value, unit = fields["value"], fields.get("unit", fields.get("units"))
        has_unit = value != "" and parse_unit(str(unit or ""))
        return _one_value(topic, f"{value} {unit}" if has_unit else value, named)
    whole = {label: f"{topic}/{label}" for label in fields}
    return Message(
        topic, {whole[x] if whole[x] in named else x: fields[x] for x in fields}
    )


def _one_value(topic: str, value: Cell, named: Collection[str]) -> Message:
    device, label = _split_label(topic)
    return Message(device, {topic if topic in named else label: value})


@lru_cache(maxsize=4096)
def _split_label(topic: str) -> tuple[str, str]:
    """Return the device, and the levels that name the value."""
    levels = topic.split("/")
    if len(levels) > 2 and levels[-1] in ("state", "value"):  # Home Assistant's way
        levels.pop()
    # A number alone is a channel's, as in "cell_voltages/3".
    n_levels = 2 if levels[-1].isdecimal() else 1
    return "/".join(levels[:-n_levels]), " ".join(levels[-n_levels:])


def is_signal(label: str) -> bool:
    """Say whether a label may name something that a filter reads."""
    roles = (x.role for x in meanings(label) if x.role != "other_power")
    return any(QUANTITIES.get(role) in _MEASURED for role in roles)


def best_rank(labels: Iterable[str], roles: Collection[str]) -> int:
    """Return how surely one of some labels has one of some roles; lower is surer."""
    ranks = (x.rank for label in labels for x in meanings(label) if x.role in roles)
    return min(ranks, default=2 * UNSURE)


def names_a_battery(device: str, labels: Iterable[str]) -> bool:
    """Say whether a device's topic or its labels have a word such as "bms"."""
    words = re.findall(r"[^\W\d_]+", device)[-20:]
    voltages = [*labels, *(f"{word} voltage" for word in words)]
    return best_rank(voltages, ["voltage"]) < LISTED


def holds_settings(device: str) -> bool:
    """Say whether a device's values are set, and not measured."""
    return not _SETTINGS.isdisjoint(device.lower().split("/"))


def is_within(device: str, other: str) -> bool:
    """Say whether a device's topics lie under another's."""
    return f"{device}/".startswith(f"{other}/")
