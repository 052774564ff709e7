"""Keep run and time for released programs that pass them as columns under set_output.

Run and time travel in the index. But under ``set_output`` a transformer must keep the
caller's index, so that a union's parts line up, and such columns would be lost. They
go with the index's name, which outlives other steps, slicing, caches and processes.
A pickle of such a table names this module, so it must not move.
"""

from typing import Any

import pandas as pd

EXPLICIT_WAY = (
    "Run and time were columns, which an earlier step took out under set_output. They "
    "are handed on for now, but a step that makes a new index loses them. Put them in "
    'the index, with X.set_index(["run", "time"]) or read_log(X).'
)


class _Name(str):
    """An index's name, with the run and time of each of its labels."""

    keys: pd.DataFrame


def is_handed_over(X: Any) -> bool:
    """Say whether a table's run and time came this way."""
    return isinstance(X, pd.DataFrame) and isinstance(X.index.names[0], _Name)


def hand_over(index: pd.Index, keys: list[pd.Index]) -> pd.Index:
    """Return an equal index, from which :func:`take_over` gets ``keys`` back."""
    if not keys:
        return index
    first, *others = index.names
    name, unnamed = _Name(first or ""), index.set_names([None] * index.nlevels)
    name.keys = pd.DataFrame({key.name: key.array for key in keys}, unnamed)
    return index.set_names([name, *others])


def take_over(X: pd.DataFrame) -> pd.DataFrame:
    """Return a table with any run and time that were handed over, as columns."""
    if not is_handed_over(X):
        return X
    keys = X.index.names[0].keys
    if not X.index.equals(keys.index):
        are_distinct = X.index.is_unique and keys.index.is_unique
        if not (are_distinct and X.index.isin(keys.index).all()):
            return X
        keys = keys.loc[X.index]
    return X.assign(**{name: keys[name].array for name in keys if name not in X})
