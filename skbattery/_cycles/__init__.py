"""Cycle tables: their labels, their mending, and the model of health and life."""

from ._baseline import Line
from ._cleaning import clean, fit_cleaning, warn_of_gaps, warn_of_partial
from ._estimator import CycleModel
from ._labels import input_columns, leaks
from ._windows import PERCENT_EDGES, nominal_top

__all__ = [
    "PERCENT_EDGES",
    "CycleModel",
    "Line",
    "clean",
    "fit_cleaning",
    "input_columns",
    "leaks",
    "nominal_top",
    "warn_of_gaps",
    "warn_of_partial",
]
