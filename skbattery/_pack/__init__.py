"""A series pack as its mean cell, and each cell's difference from that (bar-delta)."""

from ._columns import (
    PackColumns,
    find_cells,
    guess_cells,
    match_cells,
    mean_cell_table,
    name_columns,
)
from ._fitted import FittedPack, Followed, PackTracker, average_cells, soc_names
from ._model import PackModel, build_model, screening_limits
from ._summary import find_limits, learn_traits, summarize_cells

__all__ = [
    "FittedPack",
    "Followed",
    "PackColumns",
    "PackModel",
    "PackTracker",
    "average_cells",
    "build_model",
    "find_cells",
    "find_limits",
    "guess_cells",
    "learn_traits",
    "match_cells",
    "mean_cell_table",
    "name_columns",
    "screening_limits",
    "soc_names",
    "summarize_cells",
]
