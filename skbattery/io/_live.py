"""Make whole readings of a source that sends its values apart.

A value stands until its next message, and for ``max_age`` at most. A reading is whole
once the voltage and the current have both come, or when either comes again or late.
"""

import time
from collections import deque
from collections.abc import Iterator
from math import inf, nan
from statistics import median
from typing import Any, NamedTuple

from .._names import QUANTITIES, UNSURE, has_role
from .._utils.options import option
from ..exceptions import DataError
from ._account import listing
from ._columns import Roles, assign_roles, requested_columns
from ._lines import (
    MAX_FIELDS,
    Cell,
    Header,
    Layout,
    LineReader,
    Reading,
    as_table,
    decode,
    split_json,
)
from ._topics import (
    FLOWS,
    VOLTAGES,
    Message,
    best_rank,
    is_signal,
    is_within,
    names_a_battery,
    read_message,
    split_topic,
)
from ._ve_direct import VEDirectPort

MAX_AGE = 360.0  # s; some sources send every five minutes

_BURST = 2.0  # s; values that were measured together arrive within this time
_FILL_STEP = 60.0  # s between the readings that stand for a silence
_LONG_SILENCE = 3.0  # usual steps
_MOST_DEVICES = 200
_MOST_SHAPES = 256


class _Value(NamedTuple):
    cell: Cell
    seconds: float  # when it came


class LiveReader(LineReader):
    """Also reads topics, JSON that has a signal at a time, and a VE.Direct port."""

    def __init__(self, max_age: float = MAX_AGE, **options: Any) -> None:
        super().__init__(**options)
        self.max_age, self.port = max_age, VEDirectPort()
        asked = {} if self.names else requested_columns(self.options)
        self.named = {x: name for name, x in asked.items() if isinstance(x, str)}
        self.has_topics = False
        self.heard: dict[str, None] = {}  # the first topics or labels that came apart
        self.devices: dict[str, dict[str, _Value]] = {}
        self.chosen: dict[str, str] = {}  # each label in use, and its device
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
        return self._hold(read_message(topic, text.strip(), self.named), topic, arrival)

    def finish(self) -> list[Reading]:
        """Return any reading that still waits for a later one."""
        if not self.devices:
            return super().finish()
        if not self.chosen:
            self._choose(is_final=True)
            self.fresh = set(self.chosen)
        return self._flush()

    def sources(self) -> dict[str, str]:
        """Return the topic of each signal of the last reading, if it came on topics."""
        if not (layout := self._held_layout()):
            return {}
        columns = {
            name: x for name, (x, _) in layout.sources.items() if "_" not in name
        }
        titles = {"current": layout.terms[0].column} | columns
        return {name: self._topic(x.title) for name, x in titles.items()}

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

    def _topic(self, label: str) -> str:
        device = self.chosen.get(label, "")
        return label if "/" in label or not device else f"{device}/{label}"

    def _read_json(self, header: Header, cells: list[Cell]) -> list[Reading]:
        labels = header.labels
        has_signal = any(map(self._is_wanted, labels))
        if not has_signal or (not self.devices and self._has(labels, FLOWS)):
            return self.take(header, cells)
        return self._hold(Message("", dict(zip(labels, cells, strict=True))))

    def _is_wanted(self, label: str) -> bool:
        return label in self.named or is_signal(label)

    def _has(self, labels: Any, roles: tuple[str, ...], rank: float = inf) -> bool:
        """Say whether a label has one of some roles, by the user's word or its own."""
        if told := [x for x, name in self.named.items() if name in roles]:
            # The user may name an item of a list in another spelling.
            return any(x in labels or (not self.has_topics and "[" in x) for x in told)
        return best_rank(labels, roles) < min(rank, 2 * UNSURE)

    def _hold(
        self, message: Message, topic: str = "", arrival: float | None = None
    ) -> list[Reading]:
        device, fields = message
        if len(self.heard) < _MOST_DEVICES:
            self.heard |= dict.fromkeys(
                [topic] if topic and len(fields) < 2 else fields
            )
        is_wanted = any(map(self._is_wanted, fields))
        is_state = len(fields) == 1 and has_role(next(iter(fields)), "state")
        if not (is_wanted or is_state) or not self._has_room(message):
            return []
        roles, cells = self._roles(fields), list(fields.values())
        if len(fields) > 1 and self._is_another_battery(roles, cells):
            return []
        held = self.devices.setdefault(device, {})
        is_again, is_new = fields.keys() <= held.keys(), not self.chosen
        if not is_again:
            held |= {x: _Value(fields[x], nan) for x in fields if x not in held}
        if is_new or not is_again:
            self._choose(is_final=is_again)
        own = {x for x in fields if self.chosen.get(x) == device}
        layout = self._held_layout() if own else None
        if not own & (needed := _needed(layout) if layout else set()):
            held |= {x: _Value(cell, self._time) for x, cell in fields.items()}
            return []
        now = self._when(roles, cells, arrival)
        seconds, readings = now.values["time"], []
        if not self.previous:  # what came before the clock was known
            self._restamp(seconds)
            self.fresh = needed - own if is_new and not is_again else self.fresh
        if own & self.fresh or seconds - self._time > _BURST:
            readings = self._flush()
        if self.previous and not self.fresh and not needed <= own:
            readings += self._fill(self.previous, seconds)
        held |= {x: _Value(cell, seconds) for x, cell in fields.items()}
        self.now = now
        self.fresh |= own & needed
        if needed <= self.fresh:
            readings += self._flush(is_strict=not readings)
        return readings

    @property
    def _time(self) -> float:
        return self.now.values["time"]

    def _has_room(self, message: Message) -> bool:
        held = self.devices.get(message.device)
        if held is None:  # a house's thermometers must not crowd the battery out
            is_electric = self._has(message.fields, (*FLOWS, *VOLTAGES))
            return len(self.devices) < _MOST_DEVICES / (1 if is_electric else 2)
        return len(held.keys() | message.fields.keys()) <= MAX_FIELDS

    def _roles(self, fields: dict[str, Cell]) -> Roles:
        """Return the roles of a message's own fields, for its clock and its name."""
        if (labels := tuple(fields)) not in self.shapes:
            if len(self.shapes) >= _MOST_SHAPES:
                self.shapes.clear()
            table = as_table(Header(labels), [list(fields.values())])
            self.shapes[labels] = assign_roles(table, self._options(table, False))
        return self.shapes[labels]

    def _when(self, roles: Roles, cells: list[Cell], arrival: float | None) -> Reading:
        has_clock = bool(roles["time"] or roles["date"])
        if self.is_timed is None:
            self.is_timed = has_clock
        if not self.is_timed:
            seconds = time.time() if arrival is None else arrival
            return Reading(round(seconds, 3), {"time": seconds})
        timed = self.timer.read(roles, cells, {}, self.decimal) if has_clock else []
        return (timed or self.timer.release() or [self.now])[-1]

    def _restamp(self, seconds: float) -> None:
        for held in self.devices.values():
            held |= {x: _Value(value.cell, seconds) for x, value in held.items()}

    def _choose(self, is_final: bool) -> None:
        """Choose the battery among the devices, and the labels that describe it.

        Until a value has come twice, more may follow, so only sure names will do.
        """
        devices, rank = self.devices, inf if is_final or self.chosen else UNSURE

        def doubts(device: str) -> tuple[bool, ...]:
            labels = devices[device]
            return (
                not self._has(labels, FLOWS, UNSURE),
                not self._has(labels, VOLTAGES),
                not names_a_battery(device, labels),
            )

        def best(roles: tuple[str, ...]) -> list[str]:
            found = (x for x in devices if self._has(devices[x], roles, rank))
            return sorted(found, key=lambda device: (doubts(device), device))

        flows = best(FLOWS if rank == inf else ("current",))
        voltages = best(VOLTAGES if rank == inf else ("voltage",))
        if not flows or not (voltages or rank == inf):
            return
        main = flows[0]
        if rank < inf and main not in voltages and "voltage" not in self.named.values():
            return
        rivals = [x for x in flows[1:] if doubts(x) == doubts(main) and any(
            QUANTITIES.get(role) == "current" and self._has(devices[x], (role,))
            for role in FLOWS
        )]  # fmt: skip
        if rivals and not self._are_copies(main, rivals):
            self.account.warn(
                f"Only {main!r} is followed, though {rivals[0]!r} has a current too. "
                "Narrow the topic, or name the battery's own with "
                f"{option('columns', current='TOPIC')}."
            )
        near = [x for x in devices if is_within(x, main) or is_within(main, x)]
        near = [main, *(x for x in near if x not in flows)]
        if not any(self._has(devices[x], VOLTAGES) for x in near):
            near += [x for x in voltages if x not in flows][:1]
        chosen = {x: d for d in reversed(near) for x in devices[d]}
        chosen |= {
            x: d for d in devices for x in devices[d] if "/" in x and x in self.named
        }
        self.chosen = dict(sorted(chosen.items(), key=_by_number))

    @staticmethod
    def _are_copies(main: str, rivals: list[str]) -> bool:
        """A Victron GX repeats its battery monitor's values as those of the system."""
        return main.startswith("N/") and all("/system/" in x for x in rivals)

    def _row(self) -> tuple[Header, list[_Value]]:
        values = [self.devices[device][x] for x, device in self.chosen.items()]
        return Header(tuple(self.chosen)), values

    def _held_layout(self) -> Layout | None:
        if not self.chosen:
            return None
        header, values = self._row()
        try:
            return self._layout(header, [x.cell for x in values])
        except DataError:
            if self._has(header.labels, ("current",)):
                raise
            return None  # a power, whose voltage is yet to come

    def _flush(self, is_strict: bool = False) -> list[Reading]:
        """Return the reading of the values that stand, if any of them is new."""
        fresh, self.fresh = self.fresh, set()
        if not (fresh and (layout := self._held_layout())):
            return []
        if self.is_timed is None:
            self.now = self._when(Roles(list), [], None)
        header, values = self._row()
        cells = [x.cell for x in values]
        if stale := [
            at
            for at in _expiring(layout)
            if self._time - values[at].seconds > self.max_age
        ]:
            self.account.warn(
                f"{self._topic(header.labels[stale[0]])!r} has not come for over "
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


def _by_number(item: tuple[str, str]) -> tuple[int, str]:
    """Order labels so that "cell 2" comes before "cell 10"."""
    return len(item[0]), item[0]
