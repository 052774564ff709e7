"""The data contract: how a table becomes runs of rows in time order, and back.

Estimators call :func:`validate_log`; plain functions call :func:`as_log`.
"""

from ._clock import TIME_TOLERANCE, advance_clock
from ._gaps import hold_last
from ._log import (
    SIGNALS,
    Floats,
    Ints,
    Log,
    as_log,
    find_axis,
    has_names,
    order_rows,
    signal_kind,
)
from ._ranges import warn_of_unfamiliar
from ._sign import check_current_sign
from ._validate import SOC_LIMITS, percent_scale, soc_scale, validate_log

__all__ = [
    "SIGNALS",
    "SOC_LIMITS",
    "TIME_TOLERANCE",
    "Floats",
    "Ints",
    "Log",
    "advance_clock",
    "as_log",
    "check_current_sign",
    "find_axis",
    "has_names",
    "hold_last",
    "order_rows",
    "percent_scale",
    "signal_kind",
    "soc_scale",
    "validate_log",
    "warn_of_unfamiliar",
]
