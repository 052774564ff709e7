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
