"""Cycle tables: their labels, their repairing, and the model of health and life."""

from ._baseline import Line
from ._blend import N_MEMBERS, fit_members, predict_members
from ._cleaning import clean, fit_cleaning, warn_of_gaps, warn_of_partial
from ._estimator import N_FOLDS, CycleModel
from ._examples import draw_examples, show_cells
from ._fade import FADE_CONSTANTS, cycles_seen, describe_fade, find_spent, smooth_soh
from ._labels import input_columns, leaks
from ._life import HASTENED, Cycles, fit_life, predict_life
from ._novelty import fit_novelty, warn_of_unfamiliar, widening
from ._views import blend_weights
from ._windows import PERCENT_EDGES, nominal_top

__all__ = [
    "FADE_CONSTANTS",
    "HASTENED",
    "N_FOLDS",
    "N_MEMBERS",
    "PERCENT_EDGES",
    "CycleModel",
    "Cycles",
    "Line",
    "blend_weights",
    "clean",
    "cycles_seen",
    "describe_fade",
    "draw_examples",
    "find_spent",
    "fit_cleaning",
    "fit_life",
    "fit_members",
    "fit_novelty",
    "input_columns",
    "leaks",
    "nominal_top",
    "predict_life",
    "predict_members",
    "show_cells",
    "smooth_soh",
    "warn_of_gaps",
    "warn_of_partial",
    "warn_of_unfamiliar",
    "widening",
]
