"""Cycle tables: their labels, their mending, and the model of health and life."""

from ._cleaning import clean, fit_cleaning, warn_of_gaps
from ._estimator import CycleModel
from ._labels import LABELS, input_columns, soh_from_capacity

__all__ = [
    "LABELS",
    "CycleModel",
    "clean",
    "fit_cleaning",
    "input_columns",
    "soh_from_capacity",
    "warn_of_gaps",
]
