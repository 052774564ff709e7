"""Load MATLAB files, for the reader and for the public data sets."""

import datetime as dt
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._files.unpacking import check_unpacked_size, decoding, unpacked_limit
from .exceptions import DataError

# The codes are those of MathWorks' "MAT-File Format", level 5.
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
# How many elements of plain data open an array of each class; 4 for real numbers.
_OPENING = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}
_MOST_DEPTH, _MOST_ITEMS = 12, 1_000_000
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
        return load_hdf5(content)
    with decoding("MATLAB"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_structure(content)
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in variables.items() if name[:2] != "__"}


def check_structure(content: bytes) -> None:
    """Raise unless every array has the parts that its class and size call for."""
    order = "<" if content[126:128] == b"IM" else ">"
    unpacked = 0
    for kind, body in _elements(memoryview(content)[128:], order):
        variables = [(kind, body)]
        if kind == _COMPRESSED:
            limit = unpacked_limit(len(content)) + 1
            inner = zlib.decompressobj().decompress(body, limit)
            unpacked += len(inner)
            check_unpacked_size(unpacked, len(content))
            variables = list(_elements(memoryview(inner), order))
        for variable in variables:
            _check_array(*variable, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, stop = position + 8, position + 8 + size
        position = stop + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # a small element, with its data inside the tag
            kind, size = kind & 0xFFFF, kind >> 16
            position, start, stop = start, start - 4, start - 4 + size
        _require(stop <= min(position, len(data)))
        yield kind, data[start:stop]
    _require(position >= len(data))


def _check_array(kind: int, body: memoryview, order: str) -> None:
    _require(kind == _MATRIX)
    if not (parts := list(_elements(body, order))):
        return
    _require(len(parts) >= 3 and len(parts[0][1]) == 8)
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    category = flags & 0xFF
    opening = _OPENING.get(category, 4)
    if flags & _COMPLEX and _SPARSE <= category < _FUNCTION:
        opening += 1
    _require(len(parts) >= opening)
    _require(all(kind in _DATA_TYPES for kind, _ in parts[:opening]))

    n_arrays = int(category in (_FUNCTION, _OPAQUE))
    if category != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        _require(len(shape) >= 2 and min(shape) >= 0)
        size = math.prod(shape)
        if category == _CELL:
            n_arrays = size
        elif category in (_STRUCT, _OBJECT):
            (name_length,) = struct.unpack(f"{order}i", parts[opening - 2][1])
            n_arrays = size * (len(parts[opening - 1][1]) // max(name_length, 1))
        _require(category == _SPARSE or size <= len(body))
    _require(len(parts) == opening + n_arrays)
    for part in parts[opening:]:
        _check_array(*part, order)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("an element has a wrong type or size")


def load_hdf5(content: bytes) -> dict[str, Any]:
    """Return what ``load_variables`` does for the older formats."""
    try:
        import h5py
    except ImportError:
        raise DataError(
            "MATLAB's format 7.3 needs h5py. Run: pip install h5py"
        ) from None
    unpacked = n_items = 0

    def load(item: Any, depth: int) -> Any:
        nonlocal unpacked, n_items
        n_items += 1
        if depth > _MOST_DEPTH or n_items > _MOST_ITEMS:  # references may form a loop
            raise ValueError("its structs are nested too deeply, or are too many")
        if isinstance(item, h5py.Group):
            # Any other link may lead to another file on this machine.
            names = (
                n for n in item if type(item.get(n, getlink=True)) is h5py.HardLink
            )
            return _as_struct(
                {n: load(item[n], depth + 1) for n in names if n[0] != "#"}
            )
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return None
        if item.attrs.get("MATLAB_empty") or not item.size:
            return np.empty(0)
        unpacked += item.size * item.dtype.itemsize
        check_unpacked_size(unpacked, len(content))
        values = np.squeeze(np.transpose(item[()]))
        if h5py.check_ref_dtype(item.dtype):
            return [load(item.file[each], depth + 1) for each in values.ravel() if each]
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            return "".join(map(chr, values.ravel()))
        return values.item() if values.ndim == 0 else values

    with decoding("MATLAB"), h5py.File(io.BytesIO(content)) as file:
        variables = load(file, 0)
    return variables if isinstance(variables, dict) else {"": variables}


def _as_struct(fields: dict[str, Any]) -> Any:
    """An array of structs is stored as a struct whose every field is a list."""
    lists = [value for value in fields.values() if isinstance(value, list)]
    if len(lists) == len(fields) > 1 and len(set(map(len, lists))) == 1:
        return [dict(zip(fields, row, strict=True)) for row in zip(*lists, strict=True)]
    return fields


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
