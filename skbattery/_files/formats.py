"""Tell files' formats by their names, and write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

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


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds."""
    target = Path(path)
    if target.exists() and not target.is_file():  # such as /dev/null, or a pipe
        yield target
        return
    # The name comes last, since writers choose their compression by its ending.
    scratch = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
