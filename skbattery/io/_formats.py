"""Tell a file's format from its content, and read those that are not text."""

import datetime as dt
import io
import re
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .._files.unpacking import check_unpacked_size, decoding
from .._matlab import load_variables, nasa_operations, nasa_tables
from .._names import CLOCKS, VOCABULARY, has_role
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, NotALogError, Options, listing
from ._cells import MAX_SHEET_CELLS, Table, check_width, decimal_mark
from ._header import Header, find_header, keep_records, score
from ._text import is_binary, read_text
from ._times import read_times

_UNSUPPORTED = {
    b"BIO-LOGIC MODULAR": "BioLogic's binary .mpr",
    b"\x00\x01\x00\x00Standard": "an Access database, such as Arbin's .res",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "HDF5",
    b"ULog\x01\x12\x35": "a drone's binary ULog",
    b"%PDF": "PDF",
    b"<?xml": "XML",
}
_HEAD_ROWS = 1_000
Found = tuple[str, str, np.ndarray]  # the path of its struct, its name, and an array


def read_cells(content: bytes, options: Options, account: Account) -> Table:
    """Return the table that a file holds."""
    if not content or content.isspace():
        raise NotALogError("the file is empty. Export or copy it again.")
    for magic, kind in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise NotALogError(
                f"the file is {kind}, which is not supported. Export it as text or "
                "Excel."
            )
    if content.startswith(b"PAR1"):
        return _read_parquet(content, account)
    if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
        return read_matlab(content, options, account)
    if content.startswith(b"NEWARE") and b"\0" in content[:100]:
        return _read_neware(content, ".nda", account)
    if content.startswith(b"PK\x03\x04"):
        with decoding("zip or Excel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            is_ndax = "data.ndc" in archive.namelist()
        if is_ndax:
            return _read_neware(content, ".ndax", account)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, options, account)
    if is_binary(content):
        raise NotALogError(
            "the file is binary, in a format that is not known. Export it as text or "
            "Excel, with the program that wrote it."
        )
    return read_text(content, options, account)


def take_table(frame: Any, account: Account) -> Table:
    """Copy a table of pandas, polars or Arrow, so that the caller's is left alone."""
    account.format = "DataFrame"
    if not isinstance(frame, pd.DataFrame):
        return Table.from_frame(frame.to_pandas())
    is_labelled = any(frame.index.names) or frame.index.dtype.kind in "mM"
    frame = frame.copy().reset_index(drop=not is_labelled, allow_duplicates=True)
    frame.attrs = {}
    return Table.from_frame(frame)


def _read_parquet(content: bytes, account: Account) -> Table:
    account.format = "Parquet"
    with decoding("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(content))
        check_width(file.metadata.num_columns)
        # Constant columns pack to nothing, so only the absolute limit applies.
        size = 8 * file.metadata.num_rows * file.metadata.num_columns
        check_unpacked_size(size, size)
        columns = file.read(use_threads=False)
        columns.validate(full=True)
        frame = columns.to_pandas(use_threads=False)
        if any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
    return Table.from_frame(frame)


def _read_neware(content: bytes, suffix: str, account: Account) -> Table:
    try:
        import fastnda
    except ImportError:
        raise DataError(
            "Neware's binary files need fastnda. Run: pip install fastnda"
        ) from None
    account.format = "Neware binary"
    # fastnda takes only a path, and goes by its ending.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, f"log{suffix}")
        path.write_bytes(content)
        with decoding("Neware"):
            return Table.from_frame(fastnda.read(path).to_pandas())


@dataclass
class _Sheet:
    name: str
    header: Header
    rows: list[list[Any]]

    @property
    def rank(self) -> tuple[int, bool, bool]:
        """Prefer a whole log, not a summary, with one voltage and not one a block."""
        summary = re.search(VOCABULARY["sheets"]["summary"], self.name, re.IGNORECASE)
        clocks = [label for label in self.header.labels if has_role(label, *CLOCKS)]
        return self.header.score, not summary, len(set(clocks)) == len(clocks)

    def cells(self) -> pd.DataFrame:
        first = self.header.first_row
        columns = zip(*self.rows[first:], strict=True)
        cells = pd.DataFrame(dict(enumerate(map(_column, columns))))
        cells.index += first + 1
        return cells


def read_workbook(content: bytes, options: Options, account: Account) -> Table:
    """Read the sheet that holds the log, and those that continue it."""
    from python_calamine import CalamineWorkbook

    with decoding("Excel"):
        _check_extent(content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = _chosen_names(workbook.sheet_names, options.sheet)
        grids = [
            workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in names
        ]
    sheets = []
    for name, rows in zip(names, grids, strict=True):
        head = [[_text(cell) for cell in row] for row in rows[:_HEAD_ROWS]]
        if header := find_header(head.__getitem__, len(head), options):
            sheets.append(_Sheet(name, header, rows))
    if not sheets:
        raise NotALogError(
            f"found no table of numbers in the sheet(s) {listing(names)}. Export the "
            "records, with a row for each reading, or choose another with "
            f"{option('sheet')}."
        )
    best = max(sheet.rank for sheet in sheets)
    sheets = [sheet for sheet in sheets if sheet.rank == best]
    header, parts = sheets[0].header, [sheet.cells() for sheet in sheets]
    names = [sheet.name for sheet in sheets]
    if len(sheets) > 1 and not _continue_each_other(sheets, parts):
        raise DataError(
            f"the sheets {listing(names)} each hold a table. Choose one with "
            f"{option('sheet')}."
        )
    account.format = "spreadsheet"
    account.note(f"Read the sheet(s) {listing(names)}.")
    cells = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    sample = cells.head(200).to_numpy().ravel()
    decimal = decimal_mark(cell for cell in sample if isinstance(cell, str)) or "."
    table = Table(cells, header.labels, header.units, decimal)
    return keep_records(table, header.parents, account)


def _chosen_names(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    by_position = {str(position): name for position, name in enumerate(names)}
    known = by_position | {name.casefold(): name for name in names}
    known = by_position if isinstance(sheet, int) else known
    if (found := known.get(str(sheet).casefold())) is None:
        raise DataError(
            f"there is no sheet {sheet!r}. Pass one of {listing(names)} as "
            f"{option('sheet')}."
        )
    return [found]


def _check_extent(content: bytes) -> None:
    """Refuse a sheet with a far-off cell: the reader allocates the whole rectangle."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            width = height = 0
            with archive.open(name) as sheet:
                while block := sheet.read(2**22):
                    letters = set(re.findall(rb' r="([A-Z]+)\d', block))
                    rows = set(re.findall(rb' r="[A-Z]*(\d+)"', block))
                    width = max([width, *map(_column_number, letters)])
                    height = max([height, *map(int, rows)])
            check_width(width)
            if width * height > MAX_SHEET_CELLS:
                raise DataError(
                    f"a sheet spans {height:,} rows and {width:,} columns, and the "
                    f"limit is {MAX_SHEET_CELLS:,} cells. Save the table as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((x - 64) * 26**place for place, x in enumerate(reversed(letters)))


def _text(cell: Any) -> str:
    if isinstance(cell, dt.date) and cell.year <= 1900:  # a duration of days
        # A whole number of them comes as a date. Excel counts a 29 February 1900.
        moment = pd.Timestamp(cell)
        cell = moment - pd.Timestamp(1899, 12, 30 if moment.month > 2 else 31)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).split())


def _column(cells: tuple[Any, ...]) -> pd.Series:
    """Keep numbers as they are, and write dates and durations as a text file would."""
    if set(map(type, cells)) <= {float, int}:
        return pd.Series(np.array(cells, dtype=np.float64))
    return pd.Series(
        [x if isinstance(x, float | int) else _text(x) or None for x in cells],
        dtype=object,
    )


def _continue_each_other(sheets: list[_Sheet], parts: list[pd.DataFrame]) -> bool:
    """Say whether one log overflowed into several sheets, as long ones do."""
    labels = sheets[0].header.labels
    if any(x.header.labels != labels for x in sheets) or not all(map(len, parts)):
        return False
    for position in (at for at, label in enumerate(labels) if has_role(label, *CLOCKS)):
        ends = np.cumsum([0, *map(len, parts)])
        column = pd.concat([part[position] for part in parts], ignore_index=True)
        steps = np.diff(read_times(column, ".", dayfirst=False).values)
        joints = steps[ends[1:-1] - 1]
        inner = [steps[start : stop - 1] for start, stop in pairwise(ends)]
        longest = np.nanmax(np.concatenate([[0], *inner]))
        if longest > 0 and np.all((joints >= 0) & (joints <= 10 * longest)):
            return True
    return False


def read_matlab(content: bytes, options: Options, account: Account) -> Table:
    """Make a table of the vectors that share the commonest length, or of a matrix."""
    variables = load_variables(content)
    account.format = "MATLAB"
    if operations := nasa_operations(variables):
        account.note("Joined the charges and discharges by their start times.")
        with decoding("MATLAB"):
            return Table.from_frame(nasa_tables(operations)[0])
    found = list(_arrays(variables, ""))
    if options.sheet is not None:
        found = _choose(found, str(options.sheet))
    arrays = [(name, array) for _, name, array in found]
    structs: dict[str, dict[str, np.ndarray]] = {}
    for path, name, array in found:
        if array.ndim == 1:
            structs.setdefault(path, {})[name] = array
    vectors = {name: x for struct in structs.values() for name, x in struct.items()}
    if len(vectors) < sum(map(len, structs.values())):  # several have the same fields
        return Table.from_frame(_as_runs(structs, account))
    if len(vectors) > 1:
        frame = _as_frame(vectors)
        if others := [name for name, _ in arrays if name not in frame]:
            account.note(f"Left out {listing(others)}, of another size.")
        return Table.from_frame(frame)
    if len(arrays) == 1 and (matrix := arrays[0][1]).ndim == 2:
        matrix = matrix if len(matrix) >= matrix.shape[1] else matrix.T
        return Table(pd.DataFrame(matrix), [], typed=True)
    raise NotALogError(
        f"the variables {listing(variables)} are not a log. Save time, voltage and "
        "current as vectors, or as the columns of one matrix; write a MATLAB table "
        "to CSV."
    )


def _as_frame(vectors: dict[str, np.ndarray]) -> pd.DataFrame:
    check_width(len(vectors))
    length = Counter(map(len, vectors.values())).most_common(1)[0][0]
    return pd.DataFrame({name: x for name, x in vectors.items() if len(x) == length})


def _as_runs(
    structs: dict[str, dict[str, np.ndarray]], account: Account
) -> pd.DataFrame:
    frames = {path: _as_frame(vectors) for path, vectors in structs.items()}
    rank = {path: score(list(frame), [], {}) for path, frame in frames.items()}
    logs = {path: x for path, x in frames.items() if rank[path] == max(rank.values())}
    if others := [path for path in frames if path not in logs]:
        account.note(f"Left out {listing(others)}, which hold no log.")
    if len(logs) > 1:
        account.warn(
            f"Took each of the structs {listing(logs, 4)} as a run. Choose one with "
            f"{option('sheet')}."
        )
    return pd.concat(
        [x.assign(run=path) for path, x in logs.items()], ignore_index=True
    )


def _choose(found: list[Found], wanted: str) -> list[Found]:
    chosen = [each for each in found if f".{wanted}." in f".{each[0]}."]
    paths = dict.fromkeys(path for path, _, _ in found if path)
    if paths and not chosen:
        raise DataError(
            f"there is no struct {wanted!r}. Pass one of {listing(paths)} as "
            f"{option('sheet')}."
        )
    return chosen or found


def _arrays(variables: dict[str, Any], path: str) -> Iterator[Found]:
    for name, value in variables.items():
        inner = f"{path}.{name}" if path else name
        if isinstance(value, dict):
            yield from _arrays(value, inner)
        elif isinstance(value, list):  # an array of structs
            for number, item in enumerate(value, start=1):
                if isinstance(item, dict):
                    yield from _arrays(item, f"{inner}({number})")
        elif isinstance(value, np.ndarray) and value.size > 1:
            if value.dtype.kind in "fiu":
                yield path, name, value.astype(value.dtype.newbyteorder("="))
            elif value.ndim == 1 and all(isinstance(x, str) for x in value):
                yield path, name, value.astype(object)
