"""Take a table's columns under the names and in the units that ``read_log`` knows."""

from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from .._names import conform, has_role, meanings, recognise, recognise_labels
from ._frames import as_pandas
from ._log import SIGNALS, Log, as_log, find_axis, has_names
from ._warnings import warn


def take_names(X: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Rename and convert the columns that stand for missing ones; warn of a guess."""
    present = {*X.columns, *X.index.names, find_axis(X)}
    if not (missing := [name for name in wanted if name not in present]):
        return X
    found = recognise(X := _with_clock_column(X) if "time" in missing else X)
    for name in missing:
        if name in found and not found[name].is_sure:
            warn(
                f"Took {found[name].label!r} as the {name}. Rename the right column to "
                f"{name!r}, or choose it with skbattery.io.read_log."
            )
    if "temperature" in missing and "temperature" not in found:
        for label in X.columns:
            if has_role(str(label), "temperature", "temperature_channel"):
                warn(
                    f"{label!r} looks like a temperature, but holds no plain numbers "
                    "and is not used. Pass the table through skbattery.io.read_log."
                )
    return conform(X, missing)


def take_clock(
    X: pd.DataFrame, inputs: Collection[str], cycles: bool = True
) -> pd.DataFrame:
    """Name the clock of a table that has none, unless it is one of ``inputs``."""
    found = recognise(_with_clock_column(X))
    if "time" in found and ("voltage" in found or "current" in found):
        return X if found["time"].label in inputs else take_names(X, ["time"])
    return take_cycles(X, inputs) if cycles and find_axis(X) is None else X


def take_cycles(X: pd.DataFrame, inputs: Collection[str] = ()) -> pd.DataFrame:
    """Name the column or index level that numbers the cycles, unless it is an input."""
    numbers = (label for label, dtype in X.dtypes.items() if dtype.kind in "iuf")
    return _rename(
        X, [*X.index.names, *(x for x in numbers if x not in inputs)], "cycle", "cycle"
    )


def take_runs(X: pd.DataFrame) -> pd.DataFrame:
    """Name the column or index level that tells the cells apart."""
    return _rename(X, [*X.index.names, *X.columns], "identity", "run")


def _rename(X: pd.DataFrame, labels: list[Any], role: str, name: str) -> pd.DataFrame:
    if name in {*X.columns, *X.index.names}:
        return X
    ranks = {
        label: each.rank
        for label in labels
        for each in (meanings(label) if isinstance(label, str) else ())
        if each.role == role
    }
    if not ranks:
        return X
    best = min(ranks, key=ranks.__getitem__)
    levels = [name if label == best else label for label in X.index.names]
    return X.rename(columns={best: name}).rename_axis(levels)


def order_rows(X: Any, sample_period: float | None = None) -> Log:
    """Read the runs of a table, whatever its other columns hold."""
    if not has_names(X := as_pandas(X)):
        return as_log(X, sample_period=sample_period)
    if sample_period is None and find_axis(X) is None:
        X = take_clock(X, ())
    # The signals help to tell two recordings from one.
    numeric = (
        name for name in SIGNALS if name in X and X[name].to_numpy().dtype.kind == "f"
    )
    return as_log(X, list(numeric), sample_period=sample_period)


def _with_clock_column(X: pd.DataFrame) -> pd.DataFrame:
    """Copy an index level such as ``Time (s)`` to the columns, to be renamed."""
    levels = [name for name in X.index.names if isinstance(name, str) and name not in X]
    if "time" in levels or not (clock := recognise_labels(levels).get("time")):
        return X
    return X.assign(**{clock.label: X.index.get_level_values(clock.label)})
