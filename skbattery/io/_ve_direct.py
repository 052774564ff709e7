"""Gather the blocks of a Victron VE.Direct port: a label and a value on each line."""

import re

from ..exceptions import DataError
from ._lines import Header

_FIELD = re.compile(rb"([A-Z][\w#]{0,11})\t([^\t]*)")
_OPENING = re.compile(rb"(?:PID\t0x\w+|[A-Z][\w#]{0,11}\t-?\d+|Checksum\t.*)", re.S)
_UNITS = {"V": "mV", "I": "mA", "T": "°C"}
_PROOF = 3  # checksums in a row; one holds by chance in 256 blocks


class VEDirectPort:
    """The block that is coming in."""

    def __init__(self) -> None:
        self.is_open = False
        self.fields: dict[str, str] = {}
        self.total = 0  # of the block's bytes
        self.n_sound = 0

    def opens_with(self, line: bytes) -> bool:
        """Say whether a source's first line shows it to be such a port."""
        self.is_open = bool(_OPENING.fullmatch(line))
        return self.is_open

    def read(self, line: bytes) -> tuple[Header, list[str]] | None:
        """Return the signals of a block that ends with this line."""
        label, tab, value = line.partition(b"\t")
        if label == b"Checksum":
            return self._end(self.total + sum(b"\r\n" + label + tab), value[:1])
        if line and not line.startswith(b":"):  # the HEX protocol shares the port
            self.total += sum(b"\r\n" + line)
            if _FIELD.fullmatch(line) and label.decode() in _UNITS:
                self.fields[label.decode()] = value[:40].decode(errors="replace")
        return None

    def _end(self, total: int, checksum: bytes) -> tuple[Header, list[str]] | None:
        fields, self.fields, self.total = self.fields, {}, 0
        # A checksum that is itself a line's end has been cut off.
        is_sound = -total % 256 in (checksum or b"\r\n")
        # A program between the port and us may have spoilt them all.
        if self.n_sound < _PROOF:
            self.n_sound = self.n_sound + 1 if is_sound else 0
        elif not is_sound:
            raise DataError("It ends a VE.Direct block whose checksum is wrong.")
        if not {"V", "I"} <= set(fields):  # a block of history, or half a block
            return None
        units = tuple(_UNITS[label] for label in fields)
        return Header(tuple(fields), units), list(fields.values())
