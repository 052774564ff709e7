"""Decode a text export and cut it into a table."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..exceptions import DataError
from ._account import Account, NotALogError, Options, decoding
from ._cells import decimal_mark
from ._columns import label_positions
from ._header import COMPLETE, Header, Row, find_header, flatten, is_data
from ._names import VOCABULARY
from ._sources import check_width
from ._table import Table

_DELIMITERS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "gb18030", "cp932", "cp949", "big5", "cp1251", "cp1250"]
_HEAD_BYTES = 2**21
_HEAD_LINES = 5_000
_SAMPLE_LINES = 40
_WRAPPED_LABEL = re.compile(rb'(?<![^\n,;\t])"[^"\n,;]{1,60}\n[^"\n,;]{1,30}"')


def read_text(content: bytes, options: Options, account: Account) -> Table:
    """Read delimited text."""
    content = _to_utf8(content, account)
    head = _WRAPPED_LABEL.sub(
        lambda label: label[0].replace(b"\n", b" "), content[:_HEAD_BYTES]
    )
    lines = head.split(b"\n", _HEAD_LINES)[:_HEAD_LINES]
    delimiter, row_at, header = _find_layout(lines, options)
    if header.first_row > 1 + bool(header.units):
        account.note(f"The data starts at line {header.first_row + 1}.")
    account.format = f"text with {_DELIMITERS[delimiter]}"

    stop = min(len(lines), header.first_row + _SAMPLE_LINES)
    sample = [row_at(position) for position in range(header.first_row, stop)]
    tail = content[-4096:].split(b"\n")[1:][-_SAMPLE_LINES:]
    decimal = _find_decimal(
        sample + [_split(line, delimiter) for line in tail], delimiter, account
    )
    sample = [row for row in sample if is_data(row)] or [header.labels]
    usual = Counter(map(len, sample)).most_common(1)[0][0]
    if header.labels and not header.parents:
        _check_alignment(header.labels, sample, delimiter, account)

    body = memoryview(content)[sum(len(x) + 1 for x in lines[: header.first_row]) :]
    fields = _count_fields(body, delimiter)
    width = max(len(header.labels), usual, fields.max(initial=1))
    check_width(width)
    as_labels = label_positions(header.labels, options)
    cells = _parse(
        content, len(content) - len(body), delimiter, decimal, width, as_labels
    )
    cells.index += header.first_row + 1
    table = Table(cells, header.labels, header.units, decimal)
    if len(cells) < len(fields):
        _check_quotes(cells, delimiter, usual)
    elif len(cells) == len(fields) and not header.parents:
        _mark_ragged_lines(table, fields, usual, len(header.labels))
        if len(fields) and 0 < fields[-1] < usual and not content.endswith(b"\n"):
            cells[fields[-1] - 1] = cells[fields[-1] - 1].iloc[:-1]
            account.warn("The last line is cut short, so its last value was left out.")
    return flatten(table, header.parents, account)


def _to_utf8(content: bytes, account: Account) -> bytes:
    """Return UTF-8 with no mark and no NUL, in which every line ends with LF."""
    if encoding := _find_encoding(content):
        account.note(f"Decoded the text as {encoding}.")
        content = content.decode(encoding, errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content:
        content = content.replace(b"\0", b"")
    if content[-2:].strip().endswith(b"\x1a"):  # DOS's end of file
        content = content.rstrip(b"\x1a\r\n") + b"\n"
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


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
    lines = content[:_HEAD_BYTES].splitlines()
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


def _split(line: bytes, delimiter: str) -> Row:
    text = line.decode(errors="replace")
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
    layouts = []
    for delimiter in dict.fromkeys([*common, *_DELIMITERS]):
        if delimiter != " ":
            check_width(max(line.count(delimiter.encode()) for line in lines[-3:]) + 1)
        row_at = cache(lambda at, mark=delimiter: _split(lines[at], mark))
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


def _find_decimal(rows: list[Row], delimiter: str, account: Account) -> str:
    cells = [cell for row in rows for cell in row]
    with_comma = next((x for x in cells if re.fullmatch(r"-?[\d.]+,\d+.*", x)), None)
    if with_comma is None:
        return "."
    decimal = decimal_mark(cells)
    if decimal is None:
        dotted = any(re.fullmatch(r"-?\d+\.\d+", cell) for cell in cells)
        decimal = "." if dotted and delimiter == "," else ","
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
    filled = int(np.median([len(np.trim_zeros(row, "b")) for row in sample]))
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
    account.warn(f"{cause.capitalize()}; took the last columns as the unnamed ones.")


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


def _parse(
    content: bytes,
    start: int,
    delimiter: str,
    decimal: str,
    width: int,
    as_labels: list[int],
) -> pd.DataFrame:
    stream = io.BytesIO(content)
    stream.seek(start)
    with decoding("text"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        return pd.read_csv(
            stream,
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            names=range(width),
            index_col=False,
            dtype=dict.fromkeys(as_labels, "category"),  # run 1.1 is not run 1.10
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
    table.short = cells.index[fields < min(usual, n_labels or usual)]
    beyond = cells.iloc[:, max(usual, n_labels) :]
    table.overlong = cells.index[beyond.notna().any(axis=1)]
