"""A series pack as its mean cell, and each cell's difference from that (bar-delta)."""

from ._columns import (
    PackColumns,
    find_cells,
    guess_cells,
    match_cells,
    mean_cell_table,
    name_columns,
)
from ._extremes import extreme_cells
from ._model import (
    PackModel,
    build_model,
    screening_limits,
    starting_states,
)
from ._summary import find_limits, learn_traits, summarize_cells
from ._tracker import Followed, PackTracker, average_cells, follow_runs, soc_names

__all__ = [
    "Followed",
    "PackColumns",
    "PackModel",
    "PackTracker",
    "average_cells",
    "build_model",
    "extreme_cells",
    "find_cells",
    "find_limits",
    "follow_runs",
    "guess_cells",
    "learn_traits",
    "match_cells",
    "mean_cell_table",
    "name_columns",
    "screening_limits",
    "soc_names",
    "starting_states",
    "summarize_cells",
]
