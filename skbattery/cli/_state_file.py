"""Keep a stream in a file that a kill or a power cut cannot spoil."""

import hashlib
import pickle
from pathlib import Path
from typing import Any

from .._files.formats import check_replaceable, replacing
from ..exceptions import DataError
from ._messages import warn

_MARK = b"skbattery watch\n"
_DIGEST_BYTES = 32


class StateFile:
    """The mark, the digests of the model's file and of the stream, and its pickle."""

    def __init__(self, path: Path, model: Path) -> None:
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise DataError(f"{path} cannot be written. Name a file in a folder.")
        self.path, self.head = path, _MARK + hashlib.sha256(model.read_bytes()).digest()

    def read(self) -> Any:
        """Return the stream that was saved, or None."""
        check_replaceable(self.path, "state", lambda x: x.startswith(_MARK[: len(x)]))
        if not (data := self.path.read_bytes() if self.path.exists() else b""):
            return None
        start = len(self.head) + _DIGEST_BYTES
        if hashlib.sha256(data[start:]).digest() != data[len(self.head) : start]:
            warn(f"{self.path} is damaged, so the run starts afresh.")
            return None
        if not data.startswith(self.head):
            raise DataError(
                f"{self.path} is the state of another model. Pass that model, or "
                "delete the file to start afresh."
            )
        return pickle.loads(data[start:])

    def write(self, pickled: bytes) -> None:
        """Replace the file, once all of the new one is on the disk."""
        with replacing(self.path, durable=True) as scratch:
            scratch.write_bytes(self.head + hashlib.sha256(pickled).digest() + pickled)
