"""List the exports in a folder, and write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_PREFIX = ".partial-"
EXPORT_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".dat", ".log", ".bdf", ".mpt", ".parquet", ".pq"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".mat", ".nda", ".ndax"),
    *(".json", ".jsonl", ".ndjson"),
    *(".gz", ".bz2", ".xz", ".zip"),
}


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
    # The name comes last, since writers choose their compression by its ending.
    scratch = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
