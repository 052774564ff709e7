"""The data contract: how a table becomes runs of rows in time order, and back.

Estimators call :func:`validate_log`; plain functions call :func:`as_log`.
"""

from ._clock import HOLE_RULE, TIME_TOLERANCE, advance_clock
from ._frames import as_pandas
from ._log import (
    SIGNALS,
    Floats,
    Ints,
    Log,
    as_log,
    find_axis,
    has_names,
    signal_kind,
)
from ._naming import order_rows, take_clock, take_cycles, take_names, take_runs
from ._preprocessed import bears_scaler_mark, guess_names
from ._response import check_current_sign, find_sign_fault, step_resistance
from ._soc import SOC_LIMITS, find_soc_scale, is_soc, percent_scale, soc_scale
from ._units import (
    UNITS,
    check_ranges,
    check_resistance,
    find_odd_capacity,
    find_other_unit,
    marked_partial,
    warn_of_codes,
)
from ._validate import (
    fitted_names,
    hold_last,
    hold_temperature,
    hold_temperatures,
    usual_temperature,
    validate_log,
    warn_of_no_temperature,
)
from ._warnings import held_out, is_held_out, own_data, warn

__all__ = [
    "HOLE_RULE",
    "SIGNALS",
    "SOC_LIMITS",
    "TIME_TOLERANCE",
    "UNITS",
    "Floats",
    "Ints",
    "Log",
    "advance_clock",
    "as_log",
    "as_pandas",
    "bears_scaler_mark",
    "check_current_sign",
    "check_ranges",
    "check_resistance",
    "find_axis",
    "find_odd_capacity",
    "find_other_unit",
    "find_sign_fault",
    "find_soc_scale",
    "fitted_names",
    "guess_names",
    "has_names",
    "held_out",
    "hold_last",
    "hold_temperature",
    "hold_temperatures",
    "is_held_out",
    "is_soc",
    "marked_partial",
    "order_rows",
    "own_data",
    "percent_scale",
    "signal_kind",
    "soc_scale",
    "step_resistance",
    "take_clock",
    "take_cycles",
    "take_names",
    "take_runs",
    "usual_temperature",
    "validate_log",
    "warn",
    "warn_of_codes",
    "warn_of_no_temperature",
]
