"""Read the vectors of a MATLAB file as a table."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._matlab import load_variables, nasa_operations, nasa_tables
from .._unpacking import decoding
from ..exceptions import DataError
from ._account import Account, NotALogError, listing
from ._sources import check_width
from ._table import Table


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
