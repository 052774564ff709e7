"""Read the vectors of a MATLAB file, and NASA's list of charges and discharges."""

import datetime as dt
import io
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from ._account import Account, NotALogError, decoding, listing
from ._matlab_structure import check_structure
from ._sources import check_width
from ._table import Table

_NASA_COLUMNS = {
    "Time": "time",
    "Voltage_measured": "voltage",
    "Current_measured": "current",
    "Temperature_measured": "temperature",
}


def load_variables(content: bytes) -> dict[str, Any]:
    """Return a file's variables, with structs as dicts and cell arrays as lists."""
    from scipy.io import loadmat

    if content.startswith(b"MATLAB 7.3"):
        raise DataError(
            "MATLAB's format 7.3 is not supported. Save the file with the option -v7."
        )
    with decoding("MATLAB"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_structure(content)
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in variables.items() if name[:2] != "__"}


def read_matlab(content: bytes, account: Account) -> Table:
    """Make a table of the vectors that share the commonest length, or of a matrix."""
    variables = load_variables(content)
    account.format = "MATLAB"
    if operations := nasa_operations(variables):
        account.note("Joined the charges and discharges by their start times.")
        with decoding("MATLAB"):
            return Table.from_frame(nasa_tables(operations)[0])
    arrays = list(_arrays(variables))
    vectors = [(name, array) for name, array in arrays if array.ndim == 1]
    if len(vectors) > 1:
        check_width(len(vectors))
        length = Counter(len(array) for _, array in vectors).most_common(1)[0][0]
        kept = [(name, array) for name, array in vectors if len(array) == length]
        names = [name for name, _ in kept]
        if len({name for name, _ in vectors}) < len(vectors):
            raise DataError(
                "several structs have fields of the same name, so the file seems to "
                "hold several recordings. Save each in a file of its own."
            )
        if others := [name for name, _ in arrays if name not in names]:
            account.note(f"Left out {listing(others)}, of another size.")
        return Table.from_frame(pd.DataFrame(dict(kept)))
    if len(arrays) == 1 and (matrix := arrays[0][1]).ndim == 2:
        matrix = matrix if len(matrix) >= matrix.shape[1] else matrix.T
        return Table(pd.DataFrame(matrix), [], typed=True)
    raise NotALogError(
        f"the variables {listing(variables)} are not a log. Save time, voltage and "
        "current as vectors, or as the columns of one matrix; write a MATLAB table "
        "to CSV."
    )


def _arrays(variables: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays(value)
        elif isinstance(value, np.ndarray) and value.size > 1:
            if value.dtype.kind in "fiu":
                yield name, value.astype(value.dtype.newbyteorder("="))
            elif value.ndim == 1 and all(isinstance(x, str) for x in value):
                yield name, value.astype(object)


def nasa_operations(variables: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the charges and discharges, if this is one of NASA's ageing files."""
    for value in variables.values():
        if isinstance(value, dict) and isinstance(value.get("cycle"), list):
            return [
                operation
                for operation in value["cycle"]
                if isinstance(operation, dict)
                and str(operation.get("type")) in ("charge", "discharge")
            ]
    return []


def nasa_tables(operations: list[dict[str, Any]]) -> tuple[pd.DataFrame, pd.Series]:
    """Return a cell's whole life as one table, and each cycle's capacity in Ah.

    A cycle is a discharge and the charges before it.
    """
    parts, origin = [], None
    capacity: dict[int, float] = {}
    for operation in operations:
        year, month, day, hour, minute, second = operation["time"]
        start = dt.datetime(int(year), int(month), int(day), int(hour), int(minute))
        start += dt.timedelta(seconds=float(second))
        origin = origin or start
        readings, cycle = operation["data"], len(capacity) + 1
        part = pd.DataFrame(
            {
                ours: np.ravel(readings[theirs]).real.astype(np.float64)
                for theirs, ours in _NASA_COLUMNS.items()
            }
        )
        part["time"] += (start - origin).total_seconds()
        parts.append(part.assign(cycle=cycle, step=operation["type"]))
        if operation["type"] == "discharge":
            measured = np.ravel(readings.get("Capacity", [])).real
            capacity[cycle] = float(measured[0]) if measured.size else np.nan
    by_cycle = pd.Series(capacity, name="capacity", dtype=np.float64)
    return pd.concat(parts, ignore_index=True), by_cycle.rename_axis("cycle")
