"""Take any library's table as pandas', and hand a transformer's result back."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from .._callers import sklearn_calls
from ..exceptions import DataError

# polars has no index. As columns, run and time would become features of whatever
# regressor comes next, so they ride on the frame under this name, for our own steps.
# So they do in a union, whose branches must keep the caller's index.
_INDEX = "_skbattery_index"
_OWN_INDEX = "_skbattery_own_index"


def as_pandas(X: Any) -> Any:
    """Convert a polars or Arrow table to a DataFrame; return anything else as it is."""
    if isinstance(X, pd.DataFrame) and _INDEX in vars(X):
        keyed = X.set_axis(vars(X)[_INDEX])
        vars(keyed)[_OWN_INDEX] = X.index
        return keyed
    if isinstance(X, pd.DataFrame | pd.Series):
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
    frame, index = table.to_pandas(date_as_object=False), getattr(X, _INDEX, None)
    return frame if index is None or len(index) != len(frame) else frame.set_axis(index)


def make_frame(
    transformer: Any,
    rows: NDArray[Any],
    columns: Sequence[str],
    keys: pd.Index,
    source: pd.DataFrame | pd.Series,
) -> Any:
    """Label a transformer's rows with ``keys``, their run and time, where it can."""
    configured = getattr(transformer, "_sklearn_output_config", {})
    if configured.get("transform", get_config()["transform_output"]) == "polars":
        import polars as pl

        frame = pl.DataFrame(rows, schema=list(columns), orient="row")
        setattr(frame, _INDEX, keys)
        return frame
    own_index = vars(source).get(_OWN_INDEX, source.index)
    if keys is own_index or not _joins_others():
        return pd.DataFrame(rows, keys, list(columns), copy=False)
    joinable = pd.DataFrame(rows, own_index, list(columns), copy=False)
    vars(joinable)[_INDEX] = keys
    return joinable


def _joins_others() -> bool:
    """Say whether the result will be joined to tables that keep the caller's index."""
    for _, variables in sklearn_calls():
        union = variables.get("self")
        if isinstance(union, FeatureUnion):
            return not all(_moves_keys(step) for _, step in union.transformer_list)
        if isinstance(union, ColumnTransformer):
            parts = [(step, chosen) for _, step, chosen in union.transformers]
            return union.remainder != "drop" or not all(
                _moves_keys(step) and _same(chosen, parts[0][1])
                for step, chosen in parts
            )
    return False


def _moves_keys(step: Any) -> bool:
    if isinstance(step, Pipeline):
        return any(_moves_keys(inner) for _, inner in step.steps)
    return step == "drop" or type(step).__module__.startswith("skbattery.")


def _same(first: Any, second: Any) -> bool:
    """Say whether two choices of columns take the same of run, time and cycle."""
    if not (isinstance(first, list) and isinstance(second, list)):
        return first is second
    return not (set(first) ^ set(second)) & {"run", "time", "cycle"}
