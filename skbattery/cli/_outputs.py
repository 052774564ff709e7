"""Refuse an output before the work: no file is replaced but one of its own kind."""

import bz2
import gzip
import json
import lzma
import pickletools
import pkgutil
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from .._files.formats import TABLE_FORMATS, check_format, list_files
from ..exceptions import DataError

KEPT = "log_"  # before the name of a log's column that comes along with the estimates
_HEAD_BYTES = 2**20
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip,
    b"BZh": bz2,
    b"\xfd7z": lzma,
    b"]\0\0": lzma,
}
_ESTIMATE = re.compile(
    rf"(soc|soh|cycles_left|cycle_life)(_.+)?|capacity(_std)?|resistance|current_offset|"
    rf"display_soc|(charge_left|energy_left|time_to_(empty|full))(_lower|_upper)?|"
    rf"(dis)?charge_(current|power)|"
    rf"innovation|events|voltage_ahead|time_left|{KEPT}.*"
)


class Kind(NamedTuple):
    """A kind of output, and how to know an earlier one by its first bytes."""

    name: str
    formats: Sequence[str]
    made: Callable[[Path, bytes], bool]


def _is_model(path: Path, head: bytes) -> bool:
    """Go by the class that a pickle begins with, and run none of it."""
    opcodes = pickletools.genops(head if head[:1] == b"\x80" else b".")
    start = takewhile(lambda each: not each[0].name.startswith("EMPTY"), opcodes)
    words = (word for _, x, _ in start if isinstance(x, str) for word in x.split())
    module = next((x for x in words if x.startswith(("skbattery.", "sklearn."))), "")
    name = module if ":" in module else f"{module}:{next(words)}"
    return hasattr(pkgutil.resolve_name(name), "fit")


def _is_estimates(path: Path, head: bytes) -> bool:
    if head.startswith(b"PAR1"):
        import pyarrow.parquet

        names = pyarrow.parquet.read_schema(path).names
    elif head.startswith((b"{", b"[{")):
        names = list(
            json.JSONDecoder().raw_decode(head.decode(errors="replace").lstrip("["))[0]
        )
    else:
        header = head.partition(b"\n")[0].decode().strip()
        names = re.findall(r'"((?:[^"]|"")*)"|([^,\t]+)', header)
        names = ["".join(parts) for parts in names]
    others = set(names) - {"run", "time", "cycle"}
    if "time_left" in others or others == {"voltage"}:  # a discharge curve
        others = {"time_left" if name == "voltage" else name for name in others}
    if "time" not in names and others & {"capacity", "resistance"}:  # a measured table
        return False
    has_estimate = any(re.match("soc|soh|cycle|voltage|time_left", x) for x in others)
    return "run" in names and has_estimate and all(map(_ESTIMATE.fullmatch, others))


MODEL = Kind("saved model", ["a saved model"], _is_model)
ESTIMATES = Kind("table of estimates", TABLE_FORMATS, _is_estimates)
REPORT = Kind("report", ["HTML"], lambda _, head: b"<title>skbattery" in head)
FIGURE = Kind("figure", ["PNG", "SVG", "PDF"], lambda _, head: b"Matplotlib" in head)
PARAMETERS = Kind(
    "export",
    ["JSON"],
    lambda _, head: b'"Jig thermal mass [J/K]": 1000000000000' in head,
)


def check_output(path: Path, kind: Kind, inputs: Sequence[Path] = ()) -> None:
    """Raise if ``path`` cannot be written, misnames the format, or holds other work."""
    if path.is_dir() or str(path) == "-":
        raise DataError(f"{path} is no name for a {kind.name}. Name a file to write.")
    if not path.parent.is_dir():
        raise DataError(
            f"{path} cannot be written: {path.parent} is no folder. Create it."
        )
    if path.is_file():
        files = (f for x in inputs for f in (list_files(x) if x.is_dir() else [x]))
        if any(path.resolve() == file.resolve() for file in files):
            raise DataError(
                f"{path} is also an input, and would be lost. Choose another name."
            )
        if path.stat().st_size and not _is_of_kind(path, kind):
            raise DataError(
                f"{path} exists and is no {kind.name}, so it would be lost. Choose "
                "another name, or delete it."
            )
    check_format(path, kind.formats)


def _is_of_kind(path: Path, kind: Kind) -> bool:
    try:
        return kind.made(path, _unpacked_head(path))
    except Exception:  # whatever cannot be read is none of ours
        return False


def _unpacked_head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for magic, unpacker in _UNPACKERS.items():
        if head.startswith(magic):
            with unpacker.open(path) as file:
                return file.read(_HEAD_BYTES)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            (name,) = archive.namelist()
            return archive.open(name).read(_HEAD_BYTES)
    is_zlib = head[0] == 0x78 and int.from_bytes(head[:2]) % 31 == 0  # joblib's default
    return zlib.decompressobj().decompress(head, _HEAD_BYTES) if is_zlib else head
