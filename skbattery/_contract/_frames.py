"""Take any library's table as pandas', and index a transformer's result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import get_config

from ..exceptions import DataError
from ._handover import hand_over, take_over


def as_pandas(X: Any) -> Any:
    """Convert a polars or Arrow table to a DataFrame; return anything else as it is."""
    if isinstance(X, pd.DataFrame):
        return take_over(X)
    if isinstance(X, pd.Series):
        return X
    if hasattr(X, "collect_schema") and not hasattr(X, "__arrow_c_stream__"):
        raise DataError("X is a lazy table. Call its collect() first.")
    if not (hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns")):
        return X
    import pyarrow as pa

    table = pa.table(X)
    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):  # polars' codes are unsigned
            column = table[position].combine_chunks()
            # An older pyarrow can neither cast nor take from polars' kind of string.
            labels = pa.array(column.dictionary.to_pylist()).take(column.indices)
            table = table.set_column(position, field.name, labels)
    frame = table.to_pandas(date_as_object=False)
    index = getattr(X, "pandas_index", None)
    if index is None or len(index) != len(frame):
        return frame
    return take_over(frame.set_axis(index))


def configured_output(transformer: Any) -> str:
    """Return what ``set_output``, or else the global setting, asks of a transformer."""
    own = getattr(transformer, "_sklearn_output_config", {})
    return own.get("transform", get_config()["transform_output"])


def make_frame(
    output: str,
    rows: NDArray[Any],
    columns: Sequence[str],
    index: pd.Index,
    keys: list[pd.Index],
) -> Any:
    """Keep the caller's index, as ``set_output`` must, and hand ``keys`` over."""
    if output == "pandas":
        return pd.DataFrame(rows, hand_over(index, keys), list(columns), copy=False)
    from ._polars import IndexedFrame

    frame = IndexedFrame(rows, schema=list(columns), orient="row")
    frame.pandas_index = hand_over(index, keys)
    return frame


def factorize(keys: pd.Index) -> tuple[NDArray[Any], pd.Index]:
    """Do as ``pd.factorize(keys, sort=True)``, but faster on runs and times."""
    if isinstance(keys.dtype, np.dtype) and keys.dtype.kind in "iuf":
        # Runs mostly share their times, and a small hash table stays in the cache.
        codes, distinct = _factorize_small(keys.to_numpy()) or pd.factorize(
            keys.to_numpy(), sort=True, size_hint=1024
        )
        return codes, pd.Index(distinct, name=keys.name)
    # A run's rows mostly stand together, so only the first of each stretch is hashed.
    firsts = np.flatnonzero(np.append(True, _changes(keys)))
    heads = pd.MultiIndex.from_arrays([keys[firsts]])
    return np.repeat(heads.codes[0], np.diff(firsts, append=len(keys))), heads.levels[0]


def join_keys(
    levels: list[tuple[NDArray[Any], pd.Index]], names: list[Any]
) -> pd.MultiIndex:
    """Do as ``MultiIndex.from_arrays``, for levels that have been factorized."""
    codes, distinct = zip(*levels, strict=True)
    return pd.MultiIndex(distinct, codes, names=names, verify_integrity=False)


def _factorize_small(keys: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Factorize small whole numbers, such as seconds or cycles, with no hashing."""
    if not (len(keys) and keys.min() >= 0 and keys.max() < min(4 * len(keys), 2**31)):
        return None
    whole = keys.astype(np.int32)
    if not np.array_equal(whole, keys):
        return None
    is_present = np.zeros(whole.max() + 1, dtype=bool)
    is_present[whole] = True
    distinct = np.flatnonzero(is_present).astype(keys.dtype)
    if len(distinct) < len(is_present):
        whole = (np.cumsum(is_present, dtype=np.int32) - 1)[whole]
    return whole, distinct


def _changes(keys: pd.Index) -> NDArray[np.bool_]:
    values = keys.to_numpy() if keys.dtype == object else keys.array
    try:
        return np.asarray(values[1:] != values[:-1], dtype=bool)
    except (TypeError, ValueError):  # pd.NA is neither equal nor unequal
        return np.ones(len(keys) - 1, dtype=bool)
