"""A pack's cells, on the command line. Its model copes with their missing readings."""

from typing import Any

import numpy as np
import pandas as pd

from .._contract import SOC_LIMITS
from .._pack import find_cells
from ..exceptions import DataError
from ._messages import warn
from ._task import (
    complete_rows,
    on_all_rows,
    require,
    signal_columns,
    with_gauge,
)


def is_pack(model: Any) -> bool:
    """Say whether a model estimates each cell."""
    return hasattr(model, "predict_cells")


def count_cells(table: pd.DataFrame) -> int:
    """Return the number of cells in series, which may be more than are logged."""
    cells = find_cells(table.columns)
    if "voltage" not in table or not cells:
        return max(len(cells), 1)
    ratio = (table["voltage"] / table[cells].median(axis=1)).median()
    return round(ratio) if ratio > len(cells) else len(cells)


def pack_training_data(table: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    """Return the X and y to fit a pack's model on; y is None if there is no ``soc``."""
    usable = _usable_rows(table, "they are left out")
    if "soc" not in table or table["soc"].isna().all():
        return table[usable], None
    if (bare := usable & ~table["soc"].between(*SOC_LIMITS)).any():
        warn(f"{bare.sum():,} row(s) have no usable 'soc' label, and are left out.")
    return table[usable & ~bare], table["soc"][usable & ~bare]


def predict_pack(
    model: Any, table: pd.DataFrame, confidence: float, questions: dict[str, Any]
) -> pd.DataFrame:
    """Return the SOCs and the pack's capacity, with the cells' flags in ``attrs``."""
    usable = _usable_rows(table, "they get no estimate")
    X = table[usable]
    states, cells, summary = model._report(X, confidence)
    socs = pd.concat([states[["soc", "soc_lower", "soc_upper"]], cells], axis=1)
    parts = with_gauge(socs, model, X, questions), states[["capacity", "capacity_std"]]
    estimates = on_all_rows(pd.concat(parts, axis=1), usable, table)
    flags = summary["flag"][summary["flag"] != ""]
    for cell, flag in flags.items():
        warn(f"Cell {cell} stands out: {flag}.")
    estimates.attrs["flags"] = flags.to_dict()
    return estimates


def _usable_rows(table: pd.DataFrame, fate: str) -> np.ndarray:
    """Find the rows that have a current."""
    if not find_cells(signal_columns(table)):
        raise DataError(
            "The pack model needs each cell's voltage, and the log has none. Name them "
            "with --columns voltage_1=LABEL, or use another model."
        )
    return complete_rows(require(table, ["current"]), fate)
