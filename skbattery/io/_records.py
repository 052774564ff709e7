"""Read text in which each reading carries its own name: JSON, and ``key: value``."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from .._files.unpacking import too_large
from .._names import CURRENTS, meanings
from ..exceptions import DataError
from ._account import Account, NotALogError
from ._cells import MAX_COLUMNS, MAX_SHEET_CELLS, Table, check_width

MAX_RECORD_BYTES = 2**28  # parsed in Python, they take ten times their size
MAX_DEPTH = 8
_MOST_NAME = 200  # characters, since each item below copies the name
_JSON = re.compile(rb'\s*(?:\{\s*"|\[\s*[{\[])')
_NEXT_VALUE = re.compile(r"[^\s,]")
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_MOMENT = rf"(?:{_DATE}[ T])?\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:\d\d)?"
_PREFIX = re.compile(rf"\[?({_MOMENT})\]?(?: ?->)?")  # as a terminal stamps each line
_PAIR = re.compile(
    r"(?<![^\s,;|>])(?P<key>[^\W\d][\w ()\[\]/%°.-]{0,40}?) *[:=]\s*"
    rf"(?P<value>{_MOMENT}|(?:[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?|nan|ovf|inf)"
    # A word after the number is its unit, unless it begins the next key.
    r"(?: ?(?:[mµuk]?(?:V|Ah?|Wh?|s)|[°*]?[CF]|K|%|min|h|sec)(?![\w]| *[:=]))?)"
)
Record = dict[str, Any]


def read_records(content: bytes, account: Account) -> Table | None:
    """Return the table of UTF-8 text in one of these forms, or else None."""
    if _JSON.match(content):
        _check_size(content)
        account.format = "JSON"
        return _read_json(content.decode(errors="replace"), account)
    tail = content[-4096:].decode(errors="replace").splitlines()
    lines = [line for line in tail if line.strip()][-60:]
    pairs = [[key for key, _ in _pairs(line)] for line in lines]
    roles = [x.role for keys in pairs for key in keys for x in meanings(key)]
    n_signals = max(
        sum(role in kind for role in roles) for kind in (["voltage"], CURRENTS)
    )
    if n_signals < 2 or sum(map(bool, pairs)) < 0.6 * len(lines):
        return None
    _check_size(content)
    account.format = "key: value lines"
    return _tabulate(_gather(content.decode(errors="replace")))


def _check_size(content: bytes) -> None:
    if len(content) > MAX_RECORD_BYTES:
        raise too_large("is larger than", MAX_RECORD_BYTES)


def _pairs(line: str) -> list[tuple[str, str]]:
    if len(line) > 10_000 or not (":" in line or "=" in line):
        return []
    stamp = _PREFIX.match(line)
    found = _PAIR.findall(line[stamp.end() :] if stamp else line)
    return [(key.strip(), value) for key, value in found]


def _gather(text: str) -> dict[int, Record]:
    """Start a record wherever a key comes again, whether on one line or on several."""
    records: dict[int, Record] = {}
    record: Record = {}
    for number, line in enumerate(text.splitlines(), start=1):
        pairs = _pairs(line)
        if pairs and (not records or any(key in record for key, _ in pairs)):
            stamp = _PREFIX.match(line)
            record = records[number] = {"Timestamp": stamp[1]} if stamp else {}
        record.update(pairs)
    return records


def _read_json(text: str, account: Account) -> Table:
    values: list[Any] = []
    position, decoder = 0, json.JSONDecoder()
    while start := _NEXT_VALUE.search(text, position):
        try:
            value, position = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError) as error:
            if len(values) < 2 or "\n" in text[position:].strip():
                raise DataError(
                    f"this JSON file is damaged ({str(error)[:80]}). Export it again."
                ) from None
            account.warn("The last line is cut short, and was left out.")
            break
        values.append(value)
    records = max(_find_records(values, 0), key=len, default=[])
    if not records:
        raise NotALogError("this JSON holds no list of readings. Export the records.")
    flat = (
        {name: x for name, x in flatten(record) if not isinstance(x, dict | list)}
        for record in records
    )
    return _tabulate(dict(enumerate(flat, start=1)))


def _find_records(value: Any, depth: int) -> Iterator[list[Record]]:
    """Yield each list of records, whether it is kept by rows or by columns."""
    if depth > MAX_DEPTH:
        return
    if isinstance(value, list) and value:
        if all(isinstance(item, list) for item in value):  # as in Home Assistant
            yield from _find_records([x for item in value for x in item], depth + 1)
        elif len(value) == 1:
            yield from _find_records(value[0], depth + 1)
        yield [item for item in value if isinstance(item, dict)]
    elif isinstance(value, dict):
        names, rows = value.get("columns"), value.get("data", value.get("values"))
        if isinstance(names, list) and isinstance(rows, list):
            yield [
                dict(zip(map(str, names), r, strict=False))
                for r in rows
                if type(r) is list
            ]
        columns = {
            name: list(x.values()) if isinstance(x, dict) else x
            for name, x in value.items()
            if isinstance(x, list) or (isinstance(x, dict) and "".join(x).isdecimal())
        }
        if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            yield [
                dict(zip(columns, r, strict=True))
                for r in zip(*columns.values(), strict=True)
            ]
        for item in value.values():
            yield from _find_records(item, depth + 1)


def flatten(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Join nested names with dots, and number a list's items. Deep ones stay whole."""
    if depth == MAX_DEPTH or not isinstance(value, dict | list):
        yield name, value
        return
    items = value.items() if type(value) is dict else enumerate(value[:MAX_COLUMNS], 1)
    prefix = f"{name[:_MOST_NAME]}." if name else ""
    for key, item in items:
        yield from flatten(item, f"{prefix}{key}", depth + 1)


def _tabulate(records: dict[int, Record]) -> Table:
    labels = list(dict.fromkeys(key for record in records.values() for key in record))
    check_width(len(labels))
    if len(labels) * len(records) > MAX_SHEET_CELLS:
        raise DataError(
            f"{len(records):,} records with {len(labels):,} names are over the limit "
            f"of {MAX_SHEET_CELLS:,} cells. Give every record the same names."
        )
    columns = (
        pd.Series([r.get(x) for r in records.values()], list(records)) for x in labels
    )
    return Table(pd.DataFrame(dict(enumerate(columns))), labels)
