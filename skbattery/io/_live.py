"""Make whole readings of a source that sends its values apart.

A value stands until its next message, and for ``max_age`` at most. A reading is whole
once the voltage and the current have both come, or when either comes again or late.
"""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from math import inf, nan
from statistics import median
from typing import Any

from .._utils.options import option
from ..exceptions import DataError
from ._account import listing
from ._columns import Roles, assign_roles, requested_columns
from ._devices import FLOWS, Devices
from ._lines import (
    Cell,
    Header,
    Layout,
    LineReader,
    Reading,
    as_table,
    decode,
    split_json,
)
from ._topics import Message, read_message, split_topic
from ._ve_direct import VEDirectPort

MAX_AGE = 360.0  # s; some sources send every five minutes

_BURST = 2.0  # s; values that were measured together arrive within this time
_FILL_STEP = 60.0  # s between the readings that stand for a silence
_LONG_SILENCE = 3.0  # usual steps
_MOST_HEARD, _MOST_SHAPES = 50, 256


class LiveReader(LineReader):
    """Also reads topics, JSON that has a signal at a time, and a VE.Direct port."""

    def __init__(
        self,
        max_age: float = MAX_AGE,
        voltage_limits: tuple[float, float] = (0, inf),
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.max_age, self.port = max_age, VEDirectPort()
        asked = {} if self.names else requested_columns(self.options)
        named = {x: name for name, x in asked.items() if isinstance(x, str)}
        self.devices = Devices(named, voltage_limits, self.account)
        self.has_topics = False
        self.heard: dict[str, None] = {}  # the first topics or labels that came apart
        self.shapes: dict[tuple[str, ...], Roles] = {}
        self.is_timed: bool | None = None  # by the source, or else on arrival
        self.now = Reading(nan, {"time": nan})  # when the last signal came
        self.fresh: set[str] = set()  # the signals that came since the last reading
        self.previous: Reading | None = None
        self.steps: deque[float] = deque(maxlen=5)

    def read(self, line: bytes) -> list[Reading]:
        """Return the readings that are complete with this line; raise if it is bad."""
        text = decode(line)
        if text.startswith("{") and not self.port.is_open:
            return self._read_json(*split_json(text))
        if self.header or self.is_by_position or not text or text.startswith("#"):
            return super().read(line)
        is_unknown = not (self.has_topics or self.labels)
        if self.port.is_open or (is_unknown and self.port.opens_with(line)):
            return self.take(*block) if (block := self.port.read(line)) else []
        if parts := split_topic(text, self.has_topics):
            return self.receive(*parts)
        if self.has_topics:
            raise DataError("It is no topic with a payload.")
        return super().read(line)

    def receive(
        self, topic: str, payload: str | bytes, arrival: float | None = None
    ) -> list[Reading]:
        """Do as :meth:`read`, for an MQTT message that came at a Unix time."""
        self.has_topics = True
        text = payload if isinstance(payload, str) else decode(payload)
        return self._hold(
            read_message(topic, text.strip(), self.devices.named), topic, arrival
        )

    def expect(self, topic: str, payload: bytes) -> None:
        """Note a message that is yet to be received, so as to choose among more."""
        with suppress(ValueError):  # it is told of then
            message = read_message(topic, decode(payload).strip(), self.devices.named)
            if self.devices.admits(message):
                self.devices.expect(message)

    def finish(self) -> list[Reading]:
        """Return any reading that still waits for a later one."""
        if not self.devices.values:
            return super().finish()
        if not self.devices.chosen:
            self.devices.choose(is_final=True)
            self.fresh = set(self.devices.chosen)
        return self._flush()

    def sources(self) -> dict[str, str]:
        """Return the topic of each signal, if the values come apart."""
        if not (layout := self._held_layout()):
            return {}
        columns = {"current": layout.terms[0].column}
        columns |= {
            name: x for name, (x, _) in layout.sources.items() if "_" not in name
        }
        return {name: self.devices.topic(x.title) for name, x in columns.items()}

    def no_voltage(self) -> str:
        """Say that the readings have no voltage, and what they have instead."""
        return (
            f"Found no voltage among {listing(self.heard or self.labels)}, so the SOC "
            "is only counted, from a guess. Name it with "
            f"{option('columns', voltage='TOPIC' if self.has_topics else 'LABEL')}."
        )

    def no_current(self) -> str:
        """Say that the messages so far have made no reading."""
        return (
            f"Found no current among {listing(self.heard)}. Name it with "
            f"{option('columns', current='TOPIC' if self.has_topics else 'LABEL')}."
        )

    def _read_json(self, header: Header, cells: list[Cell]) -> list[Reading]:
        labels, devices = header.labels, self.devices
        is_whole = not devices.values and devices.has(labels, FLOWS)
        if is_whole or not devices.has_signal(labels):
            return self.take(header, cells)
        return self._hold(Message("", dict(zip(labels, cells, strict=True))))

    def _hold(
        self, message: Message, topic: str = "", arrival: float | None = None
    ) -> list[Reading]:
        devices, fields = self.devices, message.fields
        arrival = time.time() if arrival is None else arrival
        if len(self.heard) < _MOST_HEARD:
            self.heard |= dict.fromkeys(
                [topic] if topic and len(fields) < 2 else fields
            )
        if not devices.admits(message):
            return []
        roles, cells = self._roles(fields), list(fields.values())
        if len(fields) > 1 and self._is_another_battery(roles, cells):
            return []
        was_open = not devices.chosen
        is_again = devices.note_labels(message)
        own = {x for x in fields if devices.chosen.get(x) == message.device}
        layout = self._held_layout() if own else None
        needed = _needed(layout) if layout else set()
        if not own & needed:
            devices.keep(message, self._time if self.is_timed else arrival)
            return []

        now = self._when(roles, cells, arrival)
        seconds, readings = now.values["time"], []
        if not self.previous:  # what came before the clock was known
            come = devices.restamp(seconds) & needed
            self.fresh = come - own if was_open and not is_again else self.fresh
        if own & self.fresh or seconds - self._time > _BURST:
            readings = self._flush()
        if self.previous and not self.fresh and not needed <= own:
            readings += self._fill(self.previous, seconds)
        devices.keep(message, seconds)
        self.now = now
        self.fresh |= own & needed
        if needed <= self.fresh:
            readings += self._flush(is_strict=not readings)
        return readings

    @property
    def _time(self) -> float:
        return self.now.values["time"]

    def _roles(self, fields: dict[str, Cell]) -> Roles:
        """Return the roles of a message's own fields, for its clock and its name."""
        if (labels := tuple(fields)) not in self.shapes:
            if len(self.shapes) >= _MOST_SHAPES:
                self.shapes.clear()
            table = as_table(Header(labels), [list(fields.values())])
            self.shapes[labels] = assign_roles(table, self._options(table, False))
        return self.shapes[labels]

    def _when(self, roles: Roles, cells: list[Cell], arrival: float) -> Reading:
        has_clock = bool(roles["time"] or roles["date"])
        if self.is_timed is None:
            self.is_timed = has_clock
        if not self.is_timed:
            return Reading(round(arrival, 3), {"time": arrival})
        timed = self.timer.read(roles, cells, {}, self.decimal) if has_clock else []
        return (timed or self.timer.release() or [self.now])[-1]

    def _held_layout(self) -> Layout | None:
        if not (labels := tuple(self.devices.chosen)):
            return None
        try:
            return self._layout(Header(labels), [x.cell for x in self.devices.row()])
        except DataError:
            if self.devices.has(labels, ("current",)):
                raise
            return None  # a power, whose voltage is yet to come

    def _flush(self, is_strict: bool = False) -> list[Reading]:
        """Return the reading of the values that stand, if any of them is new."""
        fresh, self.fresh = self.fresh, set()
        if not (fresh and (layout := self._held_layout())):
            return []
        if self.is_timed is None:
            self.now = self._when(Roles(list), [], time.time())
        values = self.devices.row()
        cells = [x.cell for x in values]
        if stale := [
            at
            for at in _expiring(layout)
            if self._time - values[at].seconds > self.max_age
        ]:
            self.account.warn(
                f"{self.devices.topic(self.labels[stale[0]])!r} has not come for over "
                f"{self.max_age:g} s, and is not used until it does. If it is sent so "
                f"seldom, raise {option('max_age')}."
            )
            if {x.column.position for x in layout.terms} & set(stale):
                return []
            cells = ["" if at in stale else x for at, x in enumerate(cells)]
        try:
            measured = self._measure(layout, cells)
        except DataError:
            if is_strict:
                raise
            return []  # this message is not to blame
        reading = Reading(self.now.stamp, measured | self.now.values)
        if self.previous:
            self.steps.append(self._time - self.previous.values["time"])
        self.previous = reading
        return [reading]

    def _fill(self, last: Reading, seconds: float) -> Iterator[Reading]:
        """Let the last values stand for a silence, as of a source that sends changes.

        Otherwise the next reading would be counted for all of that time.
        """
        then = last.values["time"]
        usual = max(median(self.steps), _BURST) if len(self.steps) > 2 else inf
        if (
            then == self._time
            and _LONG_SILENCE * usual < seconds - then <= self.max_age
        ):
            n_steps = int((seconds - usual - then) // _FILL_STEP) + 1
            for k in range(1, n_steps + 1):
                moment = then + (seconds - usual - then) * k / n_steps
                yield Reading(None, last.values | {"time": moment})


def _needed(layout: Layout) -> set[str]:
    """Return the labels of which a reading waits for a new value."""
    voltage = layout.sources.get("voltage") or layout.sources.get("voltage_1")
    return {x.column.title for x in layout.terms} | (
        {voltage[0].title} if voltage else set()
    )


def _expiring(layout: Layout) -> list[int]:
    """List the currents and voltages. A stream keeps its last temperature anyway."""
    voltages = (x for name, (x, _) in layout.sources.items() if "voltage" in name)
    return [x.position for x in (*(term.column for term in layout.terms), *voltages)]
