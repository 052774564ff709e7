"""Keep the last values of a source's devices, and find the battery among them."""

from collections.abc import Collection
from math import inf, isnan, nan
from typing import NamedTuple

from .._names import CURRENTS, LISTED, POWERS, UNSURE, has_role
from .._utils.options import option
from ._account import Account
from ._lines import MAX_FIELDS, Cell
from ._topics import (
    Message,
    best_rank,
    holds_settings,
    is_signal,
    is_within,
    names_a_battery,
)

FLOWS = (*CURRENTS, *POWERS)
_VOLTAGES = "voltage", "voltage_channel"
_MOST_DEVICES = 200


class Value(NamedTuple):
    """A field's last message."""

    cell: Cell
    seconds: float  # when it came


class Devices:
    """Values by device and label.

    ``named`` has the signal of each label given, and ``limits`` the battery's least and
    most possible V.
    """

    def __init__(
        self, named: dict[str, str], limits: tuple[float, float], account: Account
    ) -> None:
        self.named, self.limits, self.account = named, limits, account
        self.values: dict[str, dict[str, Value]] = {}
        self.chosen: dict[str, str] = {}  # each label of the battery's, and its device

    def has_signal(self, labels: Collection[str]) -> bool:
        """Say whether a filter may read any of some labels."""
        return any(label in self.named or is_signal(label) for label in labels)

    def has(
        self, labels: Collection[str], roles: tuple[str, ...], rank: float = inf
    ) -> bool:
        """Say whether a label has one of some roles, by the user's word or its own."""
        if told := [x for x, name in self.named.items() if name in roles]:
            # The user may name an item of a list in another spelling.
            return any(x in labels or "[" in x for x in told)
        return best_rank(labels, roles) < min(rank, 2 * UNSURE)

    def admits(self, message: Message) -> bool:
        """Say whether a message is of use, and there is room for it."""
        device, fields = message
        is_state = len(fields) == 1 and has_role(next(iter(fields)), "state")
        if not (is_state or self.has_signal(fields)):
            return False
        if holds_settings(device) and self.named.keys().isdisjoint(fields):
            return False
        if device in self.values:
            return len(self.values[device].keys() | fields.keys()) <= MAX_FIELDS
        # A house's thermometers must not crowd the battery out.
        is_electric = self.has(fields, (*FLOWS, *_VOLTAGES))
        return len(self.values) < _MOST_DEVICES / (1 if is_electric else 2)

    def note_labels(self, message: Message) -> bool:
        """Choose anew if a message has new labels; say whether it has none."""
        held = self.expect(message)
        is_new = any(isnan(held[x].seconds) for x in message.fields)
        if is_new or not self.chosen:
            self.choose(is_final=not is_new)
        return not is_new

    def expect(self, message: Message) -> dict[str, Value]:
        """Make room for a message's values, and return all those of its device."""
        held = self.values.setdefault(message.device, {})
        held |= {x: Value(y, nan) for x, y in message.fields.items() if x not in held}
        return held

    def keep(self, message: Message, seconds: float) -> None:
        """Take a message's values."""
        values = {x: Value(cell, seconds) for x, cell in message.fields.items()}
        self.values[message.device] |= values

    def restamp(self, seconds: float) -> set[str]:
        """Have the values that have come count as come at one time; name them."""
        labels: set[str] = set()
        for held in self.values.values():
            come = [x for x, value in held.items() if not isnan(value.seconds)]
            held |= {x: Value(held[x].cell, seconds) for x in come}
            labels.update(come)
        return labels

    def row(self) -> list[Value]:
        """Return the battery's values, in the order of ``chosen``."""
        return [self.values[device][x] for x, device in self.chosen.items()]

    def topic(self, label: str) -> str:
        """Say where one of the battery's values comes from."""
        device = self.chosen.get(label, "")
        return label if "/" in label or not device else f"{device}/{label}"

    def choose(self, is_final: bool) -> None:
        """Choose the device whose current is followed, and the labels that go with it.

        Until a value has come twice, more may follow, so only sure names will do.
        """
        if is_final or self.chosen:
            flows, voltages = self._best(FLOWS), self._best(_VOLTAGES)
        else:
            flows = self._best(("current",), UNSURE)
            voltages = self._best(("voltage",), UNSURE)
            is_told = "voltage" in self.named.values() and voltages
            is_sure = flows and flows[0] in voltages and not self._is_other(flows[0])
            flows = flows if is_told or is_sure else []
        if not flows:
            return
        main, values = flows[0], self.values
        self._warn_of_rivals(main, flows[1:])
        near = [x for x in values if is_within(x, main) or is_within(main, x)]
        near = [main, *(x for x in near if x not in flows)]
        if not any(x in voltages for x in near):
            near += [x for x in voltages if x not in flows][:1]
        chosen = {x: device for device in reversed(near) for x in values[device]}
        if not names_a_battery(main, ()):
            chosen = self._of_battery(chosen, main.rpartition("/")[0])
        told = (x for x in self.named if "/" in x)
        chosen |= {x: device for x in told for device in values if x in values[device]}
        # In this order, "cell 2" comes before "cell 10".
        self.chosen = dict(sorted(chosen.items(), key=lambda x: (len(x[0]), x[0])))

    def _of_battery(self, chosen: dict[str, str], parent: str) -> dict[str, str]:
        """An inverter has a voltage and a temperature of its own, so prefer others."""
        beside = {
            label: device
            for device, held in self.values.items()
            for label in held
            if is_within(device, parent)
        }
        for role, offered in ("voltage", chosen), ("temperature", beside):
            ours = {x: y for x, y in offered.items() if best_rank([x], [role]) < LISTED}
            if ours and role not in self.named.values():
                chosen = {
                    x: y for x, y in chosen.items() if not has_role(x, role)
                } | ours
        return chosen

    def _best(self, roles: tuple[str, ...], rank: float = inf) -> list[str]:
        found = (
            x for x, labels in self.values.items() if self.has(labels, roles, rank)
        )
        return sorted(found, key=lambda device: (self._doubts(device), device))

    def _doubts(self, device: str) -> tuple[bool, ...]:
        """List what speaks against a device's being the battery, the worst first."""
        labels = self.values[device]
        return (
            not self.has(labels, FLOWS, UNSURE),
            self._is_other(device),
            not self.has(labels, _VOLTAGES),
            not names_a_battery(device, labels),
            not names_a_battery(device, ()),
        )

    def _is_other(self, device: str) -> bool:
        """Say whether a device has voltages, and none can be the battery's."""
        (low, high), held = self.limits, self.values[device]
        cells = (x.cell for label, x in held.items() if self.has([label], ("voltage",)))
        volts = [x for x in cells if isinstance(x, float | int) and x > 0]
        return bool(volts) and not any(
            low < x / k < high for x in volts for k in (1, 1e3)
        )

    def _warn_of_rivals(self, main: str, others: list[str]) -> None:
        for other in others:
            # A Victron GX repeats its battery monitor's values as the system's.
            is_copy = other.startswith("N/") and "/system/" in other
            is_alike = self._doubts(other) == self._doubts(main)
            if is_alike and not is_copy and self.has(self.values[other], CURRENTS):
                self.account.warn(
                    f"Only {main!r} is followed, though {other!r} has a current too. "
                    "Narrow the topic, or name the battery's own with "
                    f"{option('columns', current='TOPIC')}."
                )
                return
