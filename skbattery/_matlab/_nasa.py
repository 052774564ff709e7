"""NASA's list of charges and discharges."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

_NASA_COLUMNS = {
    "Time": "time",
    "Voltage_measured": "voltage",
    "Current_measured": "current",
    "Temperature_measured": "temperature",
}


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
