"""Find the files that the caller means, and get their bytes within the limits."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from .._files import unpacking
from .._files.formats import EXPORT_SUFFIXES, list_files
from .._files.unpacking import check_unpacked_size, decoding, too_large, unpacked_limit
from ..exceptions import DataError
from ._account import NotALogError

File: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    """One file to read. ``listed`` says that it was found in a folder."""

    file: Any  # a Path, an open file or a table
    listed: bool = False

    @property
    def is_table(self) -> bool:
        """Whether it is already in memory."""
        return hasattr(self.file, "columns")

    @property
    def path(self) -> Path:
        """The path, or what stands for it when the file is already open."""
        if isinstance(self.file, Path):
            return self.file
        name = None if self.is_table else getattr(self.file, "name", None)
        return Path(name if isinstance(name, str) and name else "log")

    @property
    def stem(self) -> str:
        """The name less the endings that only tell its format."""
        path = Path(self.path.name)
        while path.suffix.lower() in EXPORT_SUFFIXES:
            path = Path(path.stem)
        return printable(path.name)

    def read(self) -> bytes:
        """Return the content, unpacked if it is compressed."""
        if isinstance(self.file, Path):
            if self.file.stat().st_size > unpacking.MAX_BYTES:
                raise too_large("is larger than", unpacking.MAX_BYTES)
            with self.file.open("rb") as stream:
                content = (
                    stream.read()
                    if self.file.is_file()
                    else _read(stream, unpacking.MAX_BYTES)
                )
        else:
            with decoding("open"):
                content = _read(self.file, unpacking.MAX_BYTES)
        return _unpack(content)


def printable(name: str) -> str:
    """Replace the bytes of a file's name that are not text."""
    return name.encode(errors="replace").decode()


def find_sources(source: File | Iterable[File]) -> list[Source]:
    """Expand a path, a folder, an open file or several of them."""
    single = isinstance(source, str | bytes | os.PathLike) or hasattr(source, "read")
    items: Any = [source] if single or hasattr(source, "columns") else source
    sources = []
    for item in items:
        if hasattr(item, "read") or hasattr(item, "columns"):
            sources.append(Source(item))
        elif not isinstance(item, str | os.PathLike):
            raise TypeError(
                "Expected a path, an open file or a DataFrame; got "
                f"{type(item).__name__}."
            )
        elif not (path := Path(item).expanduser()).is_dir():
            sources.append(Source(path))
        elif files := list_files(path):
            sources.extend(Source(file, listed=True) for file in files)
        else:
            raise DataError(
                f"The folder {path} holds no CSV, text, Excel, Parquet or MATLAB "
                "file. Name the files, or the folder that they are directly in."
            )
    if not sources:
        raise DataError("No file was given. Pass at least one.")
    seen = set()
    for file in (each.file for each in sources if isinstance(each.file, Path)):
        if (real := file.resolve()) in seen:
            raise DataError(f"{file} was given twice. Pass each file once.")
        seen.add(real)
    return sources


def _read(stream: IO[Any], limit: int, verb: str = "is larger than") -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**22):
        content.write(block.encode() if isinstance(block, str) else block)
        if content.tell() > limit:
            raise too_large(verb, limit)
    return content.getvalue()


def _unpack(content: bytes) -> bytes:
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            limit = unpacked_limit(len(content))
            with decoding("compressed"), unpacker(io.BytesIO(content)) as stream:
                return _read(stream, limit, "unpacks to more than")
    if not content.startswith(b"PK\x03\x04"):
        return content
    with decoding("zip or Excel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        check_unpacked_size(sum(each.file_size for each in members), len(content))
        if any(each.filename.endswith((".xml", ".ndc")) for each in members):
            return content  # a workbook, or Neware's .ndax
        files = [
            each
            for each in members
            if not each.is_dir() and not each.filename.startswith("__MACOSX")
        ]
        if len(files) != 1:
            raise NotALogError(
                f"the zip archive holds {len(files)} files. Unpack it, and pass the "
                "folder."
            )
        return archive.read(files[0])
