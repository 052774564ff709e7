"""Keep a stream in a file that a kill or a power cut cannot spoil."""

import hashlib
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .._files.formats import check_replaceable, replacing
from ..exceptions import DataError
from ._messages import warn

_MARK = b"skbattery watch\n"
_DIGEST_BYTES = 32
_BLANKS = b"\0", b"\xff"  # what a failing card reads, where a file was


class StateFile:
    """The mark, the digests of the model and of the stream, and the stream's pickle.

    ``model`` is the model's file, or what stands for that.
    """

    def __init__(self, path: Path, model: Path | bytes) -> None:
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise DataError(f"{path} cannot be written. Name a file in a folder.")
        source = model.read_bytes() if isinstance(model, Path) else model
        self.path, self.head = path, _MARK + hashlib.sha256(source).digest()
        self.is_of_another_model = False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes off the file. The lock ends with this one, if killed."""
        target = self.path.resolve()
        name = target.with_name(f".{target.name}.lock")
        try:
            lock = FileLock(name).acquire(timeout=0)
        except Timeout:
            raise DataError(
                f"{self.path} is in use by another skbattery watch. Stop that one, or "
                "give this one its own --state."
            ) from None
        with lock:
            try:
                yield
            finally:
                with suppress(OSError):  # Windows cannot remove an open file
                    name.unlink()

    def read(self) -> Any:
        """Return the stream that was saved, or None."""
        check_replaceable(self.path, "state", _may_be_a_state)
        if not (data := self.path.read_bytes() if self.path.exists() else b""):
            return None
        start = len(self.head) + _DIGEST_BYTES
        if hashlib.sha256(data[start:]).digest() != data[len(self.head) : start]:
            target = self.path.resolve()
            aside = target.replace(target.with_name(f"{target.name}.damaged"))
            warn(
                f"{self.path} is damaged, so the run starts afresh. It is now {aside}."
            )
            return None
        self.is_of_another_model = not data.startswith(self.head)
        return pickle.loads(data[start:])

    def write(self, pickled: bytes) -> None:
        """Replace the file, once all of the new one is on the disk."""
        with replacing(self.path, durable=True) as scratch:
            scratch.write_bytes(self.head + hashlib.sha256(pickled).digest() + pickled)


def _may_be_a_state(head: bytes) -> bool:
    is_blank = any(not head[:512].strip(blank) for blank in _BLANKS)
    return is_blank or head.startswith(_MARK[: len(head)])
