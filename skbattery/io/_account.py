"""The caller's options, and the record of what was done with a file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..exceptions import DataError

Columns = Mapping[Any, Any] | Sequence[str | None]


@dataclass(frozen=True)
class Options:
    """The keyword arguments of ``read_log``, and what kind of table will do."""

    columns: Columns | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    current_sign: str | None = None
    dayfirst: bool | None = None
    sheet: str | int | None = None
    need_voltage: bool = True
    allow_cycles: bool = False
    keep_clock: bool = False
    is_load: bool = False  # a profile, whose power is not turned into a current


class NotALogError(DataError):
    """A file holds no measurements at all, like the read-me beside them."""


@dataclass
class Account:
    """What was understood of one file, and what was changed or dropped."""

    name: str
    format: str = ""
    rows: int = 0
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    runs: list[Any] = field(default_factory=list)
    origin: float | None = None  # the Unix time at a time of 0; with no zone, as UTC

    def note(self, message: str) -> None:
        """Record a routine step."""
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        """Record something that the user must know."""
        self.note(message)
        if message not in self.warnings:
            self.warnings.append(message)

    def use(self, name: str, source: str, unit: str = "") -> None:
        """Record which of the file's columns, in which unit, became ``name``."""
        self.columns[name] = {"source": source, "unit": unit}


class Accounts(list[dict[str, Any]]):
    """The list in ``log.attrs["files"]``.

    pandas deep-copies ``attrs`` in every operation. With thousands of files that
    would make a loop over runs quadratic, so all copies of a log share this list.
    """

    def __deepcopy__(self, memo: object) -> "Accounts":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote the first few names for a message."""
    quoted = [repr(str(name)[:40]) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
