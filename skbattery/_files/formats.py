"""Tell a file's format, and replace an earlier output, whole or not at all."""

import bz2
import gzip
import json
import lzma
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..exceptions import DataError

PARTIAL_PREFIX = ".partial-"
EXPORT_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".dat", ".log", ".bdf", ".mpt", ".parquet", ".pq"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".mat", ".nda", ".ndax"),
    *(".json", ".jsonl", ".ndjson"),
    *(".gz", ".bz2", ".xz", ".zip"),
}
TABLE_FORMATS = ("CSV", "TSV", "Parquet", "JSON", "JSON Lines")
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_PACKINGS = {"CSV": _PACKED, "a saved model": _PACKED[:3]}  # joblib writes no zip
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip,
    b"BZh": bz2,
    b"\xfd7z": lzma,
    b"]\0\0": lzma,
}
_HEAD_BYTES = 2**20
_FORMATS = {
    "CSV": ".csv",
    "TSV": ".tsv",
    "Parquet": ".parquet .pq",
    "JSON": ".json",
    "JSON Lines": ".jsonl .ndjson",
    "a workbook": ".xlsx .xlsm .xlsb .xls .ods",
    "a saved model": ".joblib .pkl .pickle",
    "HTML": ".html .htm",
    "PNG": ".png",
    "SVG": ".svg",
    "PDF": ".pdf",
    "another program's format": (
        ".mat .nda .ndax .mpt .h5 .hdf5 .feather .arrow .npy .npz .xml .yaml .yml .db "
        ".sqlite .jpg .jpeg .docx .md .onnx .skops .py .c .h .zst"
    ),
}


def check_format(path: Path, formats: Sequence[str]) -> str:
    """Return the one of ``formats`` that a name says, or the first if it says none."""
    is_packed = path.suffix.lower() in _PACKED
    suffix = (Path(path.stem) if is_packed else path).suffix.lower()
    named = next(
        (x for x, ends in _FORMATS.items() if suffix in ends.split()), formats[0]
    )
    if is_packed and path.suffix.lower() not in _PACKINGS.get(formats[0], ()):
        named = "a compressed file"
    if named not in formats:
        endings = ", ".join(_FORMATS[each].split()[0] for each in formats)
        raise DataError(
            f"{path} is named as {named}, which this output is not. End the name in "
            f"{'one of ' * (len(formats) > 1)}{endings}."
        )
    return named


def list_files(folder: str | os.PathLike[str]) -> list[Path]:
    """List the files directly in a folder whose ending is that of an export."""
    files = sorted(
        path
        for path in Path(folder).iterdir()
        if not path.name.startswith((".", "~$"))  # hidden, or Excel's lock
        and (
            path.suffix.lower() in EXPORT_SUFFIXES
            or path.suffix[1:].isdigit()  # Maccor ends a name with the channel
        )
        and path.is_file()
    )
    # Beside other exports, a .json file is more often their description than a log.
    return [path for path in files if path.suffix.lower() != ".json"] or files


def check_replaceable(path: Path, kind: str, is_kind: Callable[[bytes], Any]) -> None:
    """Refuse a file that holds anything but a ``kind``, as its first bytes show."""
    if not (path.is_file() and path.stat().st_size):
        return
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    with suppress(Exception):  # whatever cannot be decoded is none of ours
        if is_kind(_decode_head(path, head)):
            return
    raise DataError(
        f"{path} exists and is no {kind}, so it would be lost. Choose another name, or "
        "delete it."
    )


def _decode_head(path: Path, head: bytes) -> bytes:
    """Unpack the start of a file. Of Parquet, give the column names as JSON keys."""
    for magic, unpacker in _UNPACKERS.items():
        if head.startswith(magic):
            with unpacker.open(path) as file:
                return file.read(_HEAD_BYTES)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            (name,) = archive.namelist()
            return archive.open(name).read(_HEAD_BYTES)
    if head.startswith(b"PAR1"):
        from pyarrow.parquet import read_schema

        return json.dumps(dict.fromkeys(read_schema(path).names)).encode()
    is_zlib = head[0] == 0x78 and int.from_bytes(head[:2]) % 31 == 0  # joblib's default
    return zlib.decompressobj().decompress(head, _HEAD_BYTES) if is_zlib else head


@contextmanager
def replacing(path: str | os.PathLike[str], durable: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds.

    A symbolic link is written through. A file keeps its mode, and its owner if we may
    set that. A ``durable`` file outlasts a power cut, and has one scratch name for all
    writes, so that kills leave no pile of them.
    """
    path, old = Path(path), None
    with suppress(FileNotFoundError):
        old = path.stat()
    if old and not stat.S_ISREG(old.st_mode):  # such as /dev/null, or a pipe
        yield path
        return
    # The name comes last, since writers choose their compression by its ending.
    target, token = path.resolve(), "" if durable else f"{uuid.uuid4().hex[:8]}-"
    scratch = target.with_name(f"{PARTIAL_PREFIX}{token}{path.name}")
    try:
        scratch.unlink(missing_ok=True)
        scratch.touch(0o600 if old else 0o666)  # a private file is never open to others
        yield scratch
        if durable:
            _flush(scratch, os.O_RDWR)
        if old:
            _copy_access(old, scratch)
        scratch.replace(target)
    except OSError as error:
        if error.filename == str(scratch):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()
    if durable:
        with suppress(OSError):  # Windows opens no folder
            _flush(target.parent, os.O_RDONLY)


def _copy_access(old: os.stat_result, path: Path) -> None:
    # Only root gives a file away. Windows has no owners, and a FAT card no modes.
    for user, group in (-1, old.st_gid), (old.st_uid, -1):
        with suppress(OSError, AttributeError):
            os.chown(path, user, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
