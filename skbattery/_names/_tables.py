"""Find a signal in a DataFrame under another name, or in another unit.

Only the labels are read. What takes a look at the values is for ``read_log``.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from ._labels import CHANNEL, Meaning, fold, is_ours, meanings, name_channels
from ._words import UNSURE, VOCABULARY

# For each of our names, the roles that may serve, the best first.
_ROLES = {
    "time": ("time", "date"),
    "voltage": ("voltage",),
    "current": ("current",),
    "temperature": ("temperature", "temperature_channel", "ambient"),
    "soc": ("soc",),
}


class Match(NamedTuple):
    """A column, whose reading is ``reading * factor + offset`` in our unit."""

    label: str
    factor: float = 1.0
    offset: float = 0.0
    is_sure: bool = True


def recognise(table: pd.DataFrame) -> dict[str, Match]:
    """Say which column holds each signal, and the time, by our name for it."""
    kinds = (dtype.kind for dtype in table.dtypes)
    return _recognise(tuple(zip(table.columns, kinds, strict=True)))


def recognise_labels(labels: Iterable[str]) -> dict[str, Match]:
    """Do as :func:`recognise`, for columns of numbers."""
    return _recognise(tuple((label, "f") for label in labels))


def find_dialect(labels: Iterable[str]) -> tuple[str, dict[str, Any]]:
    """Return the name of the logger that writes these labels, and its facts."""
    return _find_dialect(tuple(labels))


@lru_cache(maxsize=64)
def _find_dialect(labels: tuple[str, ...]) -> tuple[str, dict[str, Any]]:
    bare = {fold(re.sub(r" \(.*\)$", "", label)): label for label in labels}
    for name, dialect in VOCABULARY["dialects"].items():
        if any(set(map(fold, marks)) <= set(bare) for marks in dialect["marks"]):
            # Its facts go under the file's own spellings. A stated unit comes first.
            columns = {n: bare[fold(x)] for n, x in dialect.get("columns", {}).items()}
            known = {fold(x): unit for x, unit in dialect.get("units", {}).items()}
            units = {x: known[fold(x)] for x in labels if fold(x) in known}
            return name, dialect | {"columns": columns, "units": units}
    return "", {}


def conform(table: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Give each wanted label that is missing to the column that means the same."""
    present = {*table.columns, *table.index.names}
    if not (missing := [label for label in wanted if label not in present]):
        return table
    found, table = recognise(table), table.copy(deep=False)
    asked = recognise_labels(missing)
    asked |= {label: Match(label) for label in missing if is_ours(label)}
    for name, target in asked.items():
        if (source := found.get(name)) is None or source.label not in table:
            continue
        column = table[source.label]
        if source[1:3] != target[1:3] and column.dtype.kind not in "mM":
            column = column * source.factor + source.offset
            column = (column - target.offset) / target.factor
        if CHANNEL.fullmatch(source.label) and name == "temperature":  # it stands in
            table[target.label] = column
        else:
            table[source.label] = column
            table = table.rename(columns={source.label: target.label})
    return table


@lru_cache(maxsize=64)
def _recognise(columns: tuple[tuple[Any, str], ...]) -> dict[str, Match]:
    roles: dict[str, list[tuple[str, Meaning]]] = defaultdict(list)
    for label, kind in columns:
        for meaning in meanings(label) if isinstance(label, str) else ():
            kinds = "fiumM" if meaning.role in _ROLES["time"] else "fiu"
            # A number marks a derived feature, such as voltage_mean_500.
            is_derived = "_channel" not in meaning.role and label[-1].isdecimal()
            if kind in kinds and not (meaning.odd_unit or is_derived):
                roles[meaning.role].append((label, meaning))

    found = {}
    for name, serving in _ROLES.items():
        candidates = sorted(
            ((label != name, each.rank >= UNSURE, order, each.rank, each.channel), at)
            for order, role in enumerate(serving)
            for at, (label, each) in enumerate(roles[role])
        )
        if candidates:
            (best, at), *others = candidates
            is_tied = any(rank == best for rank, _ in others)
            found[name] = _match(*roles[serving[best[2]]][at], is_tied)
    for kind in "voltage", "temperature":
        channels = [x for x in roles[f"{kind}_channel"] if x[1].rank < UNSURE]
        names = name_channels(kind, [meaning.channel for _, meaning in channels])
        found |= {n: _match(*each) for n, each in zip(names, channels, strict=True)}
    return found


def _match(label: str, meaning: Meaning, is_tied: bool = False) -> Match:
    factor, offset = (unit.factor, unit.offset) if (unit := meaning.unit) else (1, 0)
    return Match(label, factor, offset, meaning.rank < UNSURE and not is_tied)
