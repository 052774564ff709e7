"""Cycle tables: their labels, their repairing, and the model of health and life."""

from . import _life as life
from ._blend import blend_weights
from ._check_ups import describe_check_ups, remove_check_ups
from ._cleaning import clean, fit_cleaning, warn_of_gaps, warn_of_partial
from ._estimator import N_FOLDS, CycleModel
from ._novelty import fit_novelty, warn_of_unfamiliar, widening
from ._regressors import N_MEMBERS, Line, fit_members, predict_members
from ._table import PERCENT_EDGES, input_columns, leaks, nominal_top
