"""Read delimited text: its encoding, delimiter, header, decimal mark and rows."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cache
from statistics import median_low

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from .._files.unpacking import decoding
from .._names import CLOCKS, VOCABULARY, has_role, meanings
from ..exceptions import DataError
from ._account import Account, NotALogError, Options
from ._cells import Table, check_width, decimal_mark, whole_if_possible
from ._columns import label_positions
from ._header import COMPLETE, Header, Row, find_header, is_data, keep_records
from ._records import read_records

_DELIMITERS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}
_HEAD_LINES = 5_000
_SAMPLE_LINES = 40
_QUOTED_LINE = re.compile(rb'(?m)^"((?=[^\n]*[,;\t])(?:[^"\n]|"")*+)"[,;]*(?=\r?$)')
_WRAPPED_LABEL = re.compile(rb'"(?<![^\n,;\t]")[^"\n,;]{1,60}\n[^"\n,;]{1,30}"')
HEAD_BYTES = 2**21  # the header is looked for in this much of a file

_LONE_RETURN = re.compile(rb"\r[^\n]")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "gb18030", "cp932", "cp949", "big5", "cp1251", "cp1250"]
# A letter, a date's dash, or a whole number too long for a float.
_NOT_NUMERIC = re.compile(r"[^-+\d.,eE ]|\d-|(?<![\d.,])\d{16}")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?")


def read_text(content: bytes, options: Options, account: Account) -> Table:
    """Read delimited text."""
    content = to_utf8(content, account)
    if table := read_records(content, account):
        return table
    last = content[-4096:].splitlines()[1:][-5:]
    if sum(map(bool, map(_QUOTED_LINE.match, last))) > len(last) / 2:
        # A spreadsheet saved each line as one cell.
        content = _QUOTED_LINE.sub(lambda line: line[1].replace(b'""', b'"'), content)
    head = _WRAPPED_LABEL.sub(
        lambda label: label[0].replace(b"\n", b" "), content[:HEAD_BYTES]
    )
    lines = head.split(b"\n", _HEAD_LINES)[:_HEAD_LINES]
    delimiter, row_at, header = _find_layout(lines, options)
    if header.first_row > 1 + bool(header.units):
        account.note(f"The data starts at line {header.first_row + 1}.")
    account.format = f"text with {_DELIMITERS[delimiter]}"

    start = sum(len(line) + 1 for line in lines[: header.first_row])
    stop = min(len(lines), header.first_row + _SAMPLE_LINES)
    sample = [row_at(position) for position in range(header.first_row, stop)]
    tail = content[-4096:].split(b"\n")[1:][-_SAMPLE_LINES:]
    if delimiter != "," and (comma := content.find(b",", start)) >= 0:
        # A log that starts and ends at rest may show no fraction there.
        line_start = content.rfind(b"\n", 0, comma) + 1
        tail += content[line_start : line_start + 4096].split(b"\n")[:-1][:3]
    decimal = find_decimal(
        sample + [split_line(line, delimiter) for line in tail], delimiter, account
    )
    sample = [row for row in sample if is_data(row)] or [header.labels]
    usual = Counter(map(len, sample)).most_common(1)[0][0]
    if header.labels and not header.parents:
        _check_alignment(header.labels, sample, delimiter, account)

    labelling = label_positions(header.labels, options)
    clocks = [at for at, x in enumerate(header.labels) if has_role(x, *CLOCKS)]
    only_clock = clocks[0] if len(clocks) == 1 and not options.columns else None
    layout = Layout(start, delimiter, decimal, usual, labelling, only_clock)
    table = parse_rows(content, layout, header, sample, account)
    return keep_records(table, header.parents, account)


def split_line(line: bytes, delimiter: str) -> Row:
    text = line.decode(errors="replace").rstrip("\r").replace("\r", " ")
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[]\S*[)\]])?', text)
    elif '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return [" ".join(cell.strip('"\ufeff').split()) for cell in cells]


def _find_layout(
    lines: list[bytes], options: Options
) -> tuple[str, Callable[[int], Row], Header]:
    """Try each delimiter, and take the one under which the best header shows."""
    last = [line for line in lines[-_SAMPLE_LINES:] if line.strip()]
    common = [x for x in "\t;|," if sum(x.encode() in y for y in last) > len(last) / 2]
    layouts: list[tuple[str, Callable[[int], Row], Header]] = []
    for delimiter in dict.fromkeys([*common, *_DELIMITERS]):
        if delimiter != " ":
            check_width(max(line.count(delimiter.encode()) for line in lines[-3:]) + 1)
        elif any(header.score > 4 for _, _, header in layouts):
            break  # spaces would only cut those labels into words
        row_at = cache(lambda at, mark=delimiter: split_line(lines[at], mark))
        if header := find_header(row_at, len(lines), options):
            layouts.append((delimiter, row_at, header))
            if header.score == COMPLETE:
                break
    if not layouts:
        raise NotALogError(
            "found no table of numbers. Export the measurements as CSV, text, Excel or "
            "Parquet, with a row for each reading."
        )
    return max(layouts, key=lambda layout: layout[2].score)


def find_decimal(rows: list[Row], delimiter: str, account: Account) -> str:
    cells = [cell for row in rows for cell in row]
    with_comma = next((x for x in cells if re.fullmatch(r"-?[\d.]+,\d+.*", x)), None)
    if with_comma is None:
        return "."
    decimal = decimal_mark(cells)
    if decimal is None:
        decimal = "." if delimiter == "," else ","
        account.warn(
            f"Nothing shows whether the comma in {with_comma!r} marks decimals or "
            f"thousands; took {decimal!r} as the decimal mark. If that is wrong, save "
            "the file without thousands marks."
        )
    elif decimal == ",":
        account.note("Read commas as decimal marks.")
    return decimal


def _check_alignment(
    labels: Row, sample: list[Row], delimiter: str, account: Account
) -> None:
    """Make sure that the values stand under their labels."""
    filled = median_low(
        max((at + 1 for at, cell in enumerate(row) if cell), default=0)
        for row in sample
    )
    if filled == len(labels) or (filled < len(labels) and delimiter != " "):
        return
    cause = f"the header has {len(labels)} fields but the rows have {filled}"
    if delimiter == " " or (
        delimiter == "," and not any("." in cell for row in sample for cell in row)
    ):
        raise DataError(
            f"{cause}, so {_DELIMITERS[delimiter]} seem to stand inside values as well "
            "as between them. Save the file with tabs or semicolons between columns."
        )
    numbered = [row[0] for row in sample] == [str(x + 1) for x in range(len(sample))]
    if numbered and meanings(labels[0]):
        raise DataError(
            f"{cause}, and start with a row number that {labels[0]!r} would not fit. "
            "Give every column a label."
        )
    account.warn(f"{cause.capitalize()}; took the last columns as the unnamed ones.")


def is_binary(content: bytes) -> bool:
    """Judge by a few pieces. NUL says nothing: it pads text after a power cut."""
    if content.startswith(tuple(_MARKS)):
        return False
    starts = {0, len(content) // 3, 2 * len(content) // 3}
    sample = b"".join(content[start : start + 4096] for start in starts)
    return len(_CONTROL.findall(sample)) > 8 + 0.02 * (len(sample) - sample.count(0))


def to_utf8(content: bytes, account: Account) -> bytes:
    """Return UTF-8 with no mark and no NUL, whose first lines end with LF or CR LF."""
    if encoding := _find_encoding(content):
        account.note(f"Decoded the text as {encoding}.")
        content = content.decode(encoding, errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content:
        content = content.replace(b"\0", b"")
    if content[-2:].strip().endswith(b"\x1a"):  # DOS's end of file
        content = content.rstrip(b"\x1a\r\n") + b"\n"
    # The parsers take CR LF as it is, which spares a copy of most files.
    has_lone_return = _LONE_RETURN.search(content, 0, HEAD_BYTES)
    return to_line_feeds(content) if has_lone_return else content


def to_line_feeds(content: bytes) -> bytes:
    """End every line with LF alone."""
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _find_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    if abs(even.count(0) - odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    if content.isascii():
        return None
    try:
        content.decode()
    except UnicodeDecodeError:
        return _guess_code_page(content)
    return None


def _guess_code_page(content: bytes) -> str:
    """Choose by the words that a log is likely to hold; a detector needs more text."""
    lines = content[:HEAD_BYTES].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())[:20_000]
    names = (name for role in VOCABULARY["names"].values() for name in role)
    words = ["°C", "µA", "℃", *(name for name in names if not name.isascii())]
    for encoding in ["utf-8", *_CODE_PAGES]:
        text = sample.decode(encoding, errors="replace")
        if any(word in text for word in words):
            return encoding
    if not re.search(rb"[\x80-\xff]{3}", sample):  # accents in Latin letters
        return _CODE_PAGES[0]
    from charset_normalizer import from_bytes

    guess = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else _CODE_PAGES[0]


@dataclass(frozen=True)
class Layout:
    """How the rows of a file are written."""

    start: int  # the offset of the first row
    delimiter: str
    decimal: str
    n_fields: int  # in most rows
    labelling: list[int]  # columns to keep as text, since run 1.1 is not run 1.10
    clock: int | None  # the only one, whose dates need not be kept as text


def parse_rows(
    content: bytes, layout: Layout, header: Header, sample: list[Row], account: Account
) -> Table:
    """Parse everything under the header, of which ``sample`` shows the first rows."""
    start, delimiter, decimal, usual, *_ = astuple(layout)
    cells = _parse_regular(content, layout, sample)
    fields = np.zeros(0, np.int64)
    if cells is None:
        content = to_line_feeds(content[start:])
        fields = _count_fields(memoryview(content), delimiter)
        width = max(usual, fields.max(initial=1))
        _check_padding(len(fields), width, len(content))
        cells = _parse_ragged(content, layout, width)
    if len(header.labels) > cells.shape[1]:
        _check_padding(len(cells), len(header.labels), len(content))
        cells = cells.reindex(columns=range(len(header.labels)))
    cells.index += header.first_row + 1
    table = Table(cells, header.labels, header.units, decimal)
    if len(cells) < len(fields):
        _check_quotes(cells, delimiter, usual)
    elif len(cells) == len(fields) > 0 and not header.parents:
        _mark_ragged_lines(table, fields, usual, len(header.labels))
        if 0 < fields[-1] < usual and not content.endswith(b"\n"):
            cells[fields[-1] - 1] = cells[fields[-1] - 1].iloc[:-1]
            account.warn("The last line is cut short, so its last value was left out.")
    return table


def _check_padding(n_rows: int, width: int, n_bytes: int) -> None:
    """Refuse a small file whose one wide line would pad all the others."""
    check_width(width)
    if n_rows * width > max(10**7, 2 * n_bytes):
        raise DataError(
            f"one line has {width:,} fields, and most of the other {n_rows:,} have far "
            "fewer. Remove the empty columns or lines."
        )


def _count_fields(body: memoryview, delimiter: str) -> NDArray[np.int64]:
    """Count each line's fields, which pandas would pad or refuse without a trace."""
    counts, carried, quoted = [np.zeros(0, np.int64)], 0, False
    for start in range(0, len(body), 2**20):
        block = np.frombuffer(body[start : start + 2**20], np.uint8)
        marks = block == ord(delimiter)
        if delimiter == " ":  # count the ends of words
            marks = np.append((block[:-1] > 32) & (block[1:] <= 32), True)
        if (quotes := block == ord('"')).any() or quoted:
            inside = np.logical_xor.accumulate(quotes) ^ quoted
            marks, quoted = marks & ~inside, bool(inside[-1])
        positions = np.flatnonzero(marks)
        before = np.searchsorted(positions, np.flatnonzero(block == ord("\n")))
        counts.append(np.diff(before, prepend=-carried))
        carried = len(positions) - (before[-1] if len(before) else -carried)
    if len(body) and body[-1] != ord("\n"):
        counts.append(np.array([carried]))
    return np.concatenate(counts) + (delimiter != " ")


def _parse_regular(
    content: bytes, layout: Layout, sample: list[Row]
) -> pd.DataFrame | None:
    """Parse with Arrow, which is quick, and gives up unless all lines are alike."""
    if layout.delimiter == " " or layout.start >= len(content):
        return None
    check_width(layout.n_fields)
    names = [str(position) for position in range(layout.n_fields)]
    # Left to infer types, Arrow keeps every block that it parsed, and reads dates.
    types, whole = {}, set()
    for name, cells in zip(names, zip(*sample, strict=False), strict=False):
        seen = " ".join(filter(None, cells))
        types[name] = pa.string() if _NOT_NUMERIC.search(seen) else pa.float64()
        if name == str(layout.clock) and all(map(_ISO_DATE.fullmatch, cells)):
            types[name] = pa.timestamp("us")
        if types[name] == pa.float64() and layout.decimal not in seen:
            whole.add(name)
    for name in map(str, layout.labelling):
        types[name] = pa.dictionary(pa.int32(), pa.string())
    pool = pa.system_memory_pool()  # shares freed memory with NumPy
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[layout.start :]),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=2**18
            ),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                decimal_point=layout.decimal,
                strings_can_be_null=True,
            ),
            memory_pool=pool,
        )
    except pa.ArrowException:
        return None
    n_lines = columns.num_rows - (not content.endswith(b"\n"))
    has_quotes = content.find(b'"', layout.start) >= 0
    if has_quotes and content.count(b"\n", layout.start) != n_lines:
        return None
    frame = columns.to_pandas(
        pool, use_threads=False, split_blocks=True, self_destruct=True
    )
    found = {
        position: whole_if_possible(column.to_numpy())
        if name in whole and column.dtype == np.float64
        else column
        for position, (name, column) in enumerate(frame.items())
    }
    return pd.DataFrame(found, copy=False)


def _parse_ragged(body: bytes, layout: Layout, width: int) -> pd.DataFrame:
    with decoding("text"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        return pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            decimal=layout.decimal,
            names=range(width),
            index_col=False,
            dtype=dict.fromkeys(layout.labelling, "category"),
            skipinitialspace=True,
            skip_blank_lines=False,
        )


def _check_quotes(cells: pd.DataFrame, delimiter: str, usual: int) -> None:
    """Tell a remark of several lines from a stray quote that swallowed rows."""
    for _, column in cells.select_dtypes(exclude="number").items():
        text = column.dropna().astype(str)
        for line, cell in text[text.str.contains("\n")].items():
            if cell.count(delimiter) >= usual - 1:
                raise DataError(
                    f"a quotation mark near line {line} is not closed, and hides the "
                    "rows after it. Remove it."
                )


def _mark_ragged_lines(
    table: Table, fields: NDArray[np.int64], usual: int, n_labels: int
) -> None:
    cells = table.cells
    table.ragged = cells.index[fields != (n_labels if n_labels in fields else usual)]
    table.short = cells.index[fields < min(usual, n_labels or usual)]
    beyond = cells.iloc[:, max(usual, n_labels) :]
    table.overlong = cells.index[beyond.notna().any(axis=1)]
