"""Count the charge in a raw log, and find where the battery is full or empty.

All of this looks ahead in the log, so it makes labels and never inputs.
"""

from ._landmarks import (
    NO_ANCHOR,
    Discharge,
    find_discharges,
    find_full_rows,
    measure_capacity,
)
from ._tidy import counted_steps, despike
from ._trace import Trace, make_trace

__all__ = [
    "NO_ANCHOR",
    "Discharge",
    "Trace",
    "counted_steps",
    "despike",
    "find_discharges",
    "find_full_rows",
    "make_trace",
    "measure_capacity",
]
