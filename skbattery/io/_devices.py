"""Keep the last values of a source's devices, and find the battery among them."""

from collections.abc import Collection
from math import inf, nan
from typing import NamedTuple

from .._names import CURRENTS, POWERS, UNSURE, has_role
from .._utils.options import option
from ._account import Account
from ._lines import MAX_FIELDS, Cell
from ._topics import Message, best_rank, is_signal, is_within, names_a_battery

FLOWS = (*CURRENTS, *POWERS)
_VOLTAGES = "voltage", "voltage_channel"
_MOST_DEVICES = 200


class Value(NamedTuple):
    """A field's last message."""

    cell: Cell
    seconds: float  # when it came


class Devices:
    """Values by device and label. ``named`` has the signal of each label given."""

    def __init__(self, named: dict[str, str], account: Account) -> None:
        self.named, self.account = named, account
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
        if device in self.values:
            return len(self.values[device].keys() | fields.keys()) <= MAX_FIELDS
        # A house's thermometers must not crowd the battery out.
        is_electric = self.has(fields, (*FLOWS, *_VOLTAGES))
        return len(self.values) < _MOST_DEVICES / (1 if is_electric else 2)

    def note_labels(self, message: Message) -> bool:
        """Choose anew if a message has new labels; say whether it has none."""
        held = self.values.setdefault(message.device, {})
        new = {x: Value(y, nan) for x, y in message.fields.items() if x not in held}
        held |= new
        if new or not self.chosen:
            self.choose(is_final=not new)
        return not new

    def keep(self, message: Message, seconds: float) -> None:
        """Take a message's values."""
        values = {x: Value(cell, seconds) for x, cell in message.fields.items()}
        self.values[message.device] |= values

    def restamp(self, seconds: float) -> None:
        """Have every value count as come at one time."""
        for held in self.values.values():
            held |= {x: Value(value.cell, seconds) for x, value in held.items()}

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
            flows = flows if flows and (is_told or flows[0] in voltages) else []
        if not flows:
            return
        main, values = flows[0], self.values
        self._warn_of_rivals(main, flows[1:])
        near = [x for x in values if is_within(x, main) or is_within(main, x)]
        near = [main, *(x for x in near if x not in flows)]
        if not any(x in voltages for x in near):
            near += [x for x in voltages if x not in flows][:1]
        chosen = {x: device for device in reversed(near) for x in values[device]}
        told = (x for x in self.named if "/" in x)
        chosen |= {x: device for x in told for device in values if x in values[device]}
        # In this order, "cell 2" comes before "cell 10".
        self.chosen = dict(sorted(chosen.items(), key=lambda x: (len(x[0]), x[0])))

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
            not self.has(labels, _VOLTAGES),
            not names_a_battery(device, labels),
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
