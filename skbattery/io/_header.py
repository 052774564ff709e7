"""Find the header among titles and settings, in a text file or a sheet."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
import pandas as pd

from .._names import (
    CLOCKS,
    CURRENTS,
    UNSURE,
    find_dialect,
    fold,
    has_role,
    meanings,
    parse_unit,
)
from ._account import Account, Options
from ._cells import Table
from ._columns import requested_columns

Row = list[str]

# A header's score is the sum over the roles that it names, with one clock at most.
_CLOCK_POINTS = {"time": 4, "date": 4, "step_time": 2, "cycle": 1}
_SIGNAL_POINTS = {"voltage": 4, "current": 4, "soh": 2, "capacity": 1}
_STAND_INS = dict.fromkeys(CURRENTS, "current")
COMPLETE = 12
VALUE = re.compile(r"[-+−:'.,]?\d[\d\s.,:/'’+\-eEdTZ]*(?:[a-zA-Z%°µ]{1,3})?|(?i:nan)")
_MOST_ROWS_BEFORE_DATA = 12
_MOST_HEADER_ROWS = 4


@dataclass
class Header:
    """Where a table starts, and what stands above its columns."""

    labels: Row
    first_row: int
    score: int = 0
    units: Row = field(default_factory=list)
    # Neware's headers for cycles and steps, whose rows lie among the records.
    parents: list[Row] = field(default_factory=list)


def score(labels: Row, units: Row, wanted: Mapping[str, str]) -> int:
    """Measure how much of a log these labels name."""
    roles: set[str] = set()
    guesses: set[str] = set()
    for label, unit in zip_longest(labels, units[: len(labels)], fillvalue=""):
        if label:
            for meaning in meanings(label, unit):
                role = _STAND_INS.get(meaning.role, meaning.role)
                (roles if meaning.rank < UNSURE else guesses).add(role)
            if wanted:
                roles.add(wanted.get(fold(label), ""))
    if roles and find_dialect(tuple(labels))[0]:
        roles |= {"voltage", "current"}
    clock = max(_CLOCK_POINTS.get(role, 0) for role in [*roles, ""])
    signals = sum(_SIGNAL_POINTS.get(role, 0) for role in roles)
    if not signals and "value" in roles:  # a row for each sensor's reading
        signals = 3
    return min(
        COMPLETE, clock + signals + len(guesses - roles & {"voltage", "current"})
    )


def is_data(row: Row) -> bool:
    """Say whether a row has the numbers of a measurement, and few words."""
    cells = [cell for cell in row if cell]
    values = sum(bool(VALUE.fullmatch(cell)) for cell in cells)
    return values >= 2 and values >= len(cells) / 4


def find_header(
    row_at: Callable[[int], Row], n_rows: int, options: Options
) -> Header | None:
    """Return the first header that names a whole log, or else the best one."""
    wanted = {
        fold(column): name
        for name, column in requested_columns(options).items()
        if isinstance(column, str) and not column.isdigit()
    }
    best = None
    for position in range(n_rows):
        row = row_at(position)
        if sum(map(bool, row)) < 2 or _is_all_data(row):
            if position >= 50 and all(
                is_data(row_at(position - back)) for back in range(50)
            ):
                break  # deep in the table
            continue
        for header in _readings(row_at, position, n_rows):
            header.score = score(header.labels, header.units, wanted)
            if header.score > (best.score if best else 0) and _leads_data(
                header, row_at, n_rows
            ):
                header.parents = _parents(row_at, position)
                best = header
        if best and best.score == COMPLETE:
            break
    return best if best and best.score > 4 else _by_shape(row_at, n_rows) or best


def _is_all_data(row: Row) -> bool:
    return is_data(row) and bool(VALUE.fullmatch(next(filter(None, row))))


def _readings(row_at: Callable[[int], Row], at: int, n_rows: int) -> Iterator[Header]:
    """Yield a row as a header: with its units, alone, or continued in those below."""
    row = row_at(at)
    following = range(at + 1, min(at + 4, n_rows))
    under = next((each for each in following if any(row_at(each))), at)
    below = row_at(under)
    if under > at and is_units(below):
        yield Header(row, under + 1, units=below)
        return
    yield Header(row, at + 1)
    stack = [row]
    for position in range(at + 1, min(at + _MOST_HEADER_ROWS, n_rows)):
        below = row_at(position)
        named = [x for x in below if has_role(x, "voltage")]
        stands_alone = score(below, [], {}) >= 10 and len(set(named)) == len(named)
        if not any(below) or is_data(below) or stands_alone:
            return
        if is_units(below):
            yield Header(_stack(stack), position + 1, units=below)
            return
        stack.append(below)
        if not (position + 1 < n_rows and is_units(row_at(position + 1))):
            yield Header(_stack(stack), position + 1)


def _stack(rows: list[Row]) -> Row:
    """Join header rows. Where that spoils the first row's clock, that stands alone."""
    labels = []
    for top, *others in zip_longest(*rows, fillvalue=""):
        joined = " ".join(filter(None, [top, *others]))
        labels.append(
            top if has_role(top, *CLOCKS) and not meanings(joined) else joined
        )
    return labels


def is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    known = sum(parse_unit(cell) is not None for cell in cells)
    return known >= max(1, len(cells) / 4) and not any(map(VALUE.fullmatch, cells))


def _leads_data(header: Header, row_at: Callable[[int], Row], n_rows: int) -> bool:
    stop = min(n_rows, header.first_row + _MOST_ROWS_BEFORE_DATA)
    rows = (row_at(position) for position in range(header.first_row, stop))
    return any(map(is_data, rows)) or header.score == COMPLETE


def _by_shape(row_at: Callable[[int], Row], n_rows: int) -> Header | None:
    """Find a table whose labels are all unknown, or that has none."""
    for position in range(n_rows):
        rows = [row_at(each) for each in range(position, min(position + 3, n_rows))]
        if not all(is_data(row) or not any(row) for row in rows) or not any(rows[0]):
            continue
        above = [row_at(each) for each in range(max(0, position - 4), position)]
        above = [row for row in above if any(row)]
        units = above.pop() if len(above) > 1 and is_units(above[-1]) else []
        named = above and sum(map(bool, above[-1])) > sum(map(bool, rows[0])) / 2
        return Header(above[-1] if named else [], position, units=units)
    return None


def _indent(row: Row) -> int:
    return next((position for position, cell in enumerate(row) if cell), -1)


def _parents(row_at: Callable[[int], Row], position: int) -> list[Row]:
    depth = _indent(row_at(position))
    if not 0 < depth <= position:
        return []
    parents = [row_at(each) for each in range(position - depth, position)]
    nested = [_indent(row) for row in parents] == list(range(depth))
    return parents if nested and _labels_of(parents[-1]) else []


def _labels_of(parent: Sequence[str]) -> dict[str, int]:
    """Find the columns of a parent header that also describe its records."""
    found: dict[str, int] = {}
    for position, label in enumerate(parent):
        for meaning in meanings(label):
            if meaning.role in ("cycle", "step", "state"):
                found.setdefault(meaning.role, position)
    return found


def keep_records(table: Table, parents: list[Row], account: Account) -> Table:
    """Keep the record rows of a nested table, with their cycle, step and state."""
    if not parents:
        return table
    cells = table.cells
    filled = cells.iloc[:, : len(parents)].notna().to_numpy()
    level = np.where(filled.any(axis=1), filled.argmax(axis=1), len(parents))
    inherited = {}
    for depth, parent in enumerate(parents):
        for position in _labels_of(parent).values():
            if position not in cells:
                continue
            column = cells[position].where(level == depth).astype(object)
            # A cycle's first step may share the cycle's line.
            shared = len(np.trim_zeros(parents[0], "b")) - 1 + position
            if depth == 1 and shared in cells:
                column = column.where(level != 0, cells[shared].astype(object))
            source = np.maximum.accumulate(np.arange(len(cells)) * column.notna())
            inherited[parent[position]] = column.to_numpy()[source]
    records = level == len(parents)
    account.note(f"Left out {np.sum(~records)} row(s) that sum up a cycle or a step.")
    cells = pd.concat([cells, pd.DataFrame(inherited, cells.index)], axis=1)[records]
    cells.columns = pd.RangeIndex(cells.shape[1])
    return Table(cells, [*table.labels, *inherited], table.units, table.decimal)
