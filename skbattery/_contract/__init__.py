"""The data contract: how a table becomes runs of rows in time order, and back.

Estimators call :func:`validate_log`; plain functions call :func:`as_log`.
"""

from ._clock import HOLE_RULE, TIME_TOLERANCE, advance_clock
from ._frames import as_pandas
from ._gaps import (
    hold_last,
    hold_temperature,
    hold_temperatures,
    usual_temperature,
    warn_of_no_temperature,
)
from ._labels import SOC_LIMITS, check_soc, percent_scale, soc_scale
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
from ._ranges import UNITS, check_ranges, find_other_unit, marked_partial, warn_of_codes
from ._scalers import bears_scaler_mark
from ._sign import check_current_sign
from ._units import check_resistance, find_odd_capacity
from ._unlabelled import guess_names
from ._validate import fitted_names, validate_log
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
    "check_soc",
    "find_axis",
    "find_odd_capacity",
    "find_other_unit",
    "fitted_names",
    "guess_names",
    "has_names",
    "held_out",
    "hold_last",
    "hold_temperature",
    "hold_temperatures",
    "is_held_out",
    "marked_partial",
    "order_rows",
    "own_data",
    "percent_scale",
    "signal_kind",
    "soc_scale",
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
