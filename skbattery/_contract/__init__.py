"""The data contract: how a table becomes runs of rows in time order, and back.

Estimators call :func:`validate_log`; plain functions call :func:`as_log`.
"""

from ._clock import GAP_RULE as GAP_RULE
from ._clock import TIME_TOLERANCE as TIME_TOLERANCE
from ._clock import advance_clock as advance_clock
from ._frames import as_pandas as as_pandas
from ._log import SIGNALS as SIGNALS
from ._log import Floats as Floats
from ._log import Ints as Ints
from ._log import Log as Log
from ._log import as_log as as_log
from ._log import find_axis as find_axis
from ._log import has_names as has_names
from ._log import signal_kind as signal_kind
from ._naming import order_rows as order_rows
from ._naming import take_clock as take_clock
from ._naming import take_cycles as take_cycles
from ._naming import take_names as take_names
from ._naming import take_runs as take_runs
from ._preprocessed import bears_scaler_mark as bears_scaler_mark
from ._preprocessed import guess_names as guess_names
from ._response import check_current_sign as check_current_sign
from ._response import find_sign_fault as find_sign_fault
from ._response import step_resistance as step_resistance
from ._soc import SOC_LIMITS as SOC_LIMITS
from ._soc import find_soc_scale as find_soc_scale
from ._soc import is_soc as is_soc
from ._soc import percent_scale as percent_scale
from ._soc import soc_scale as soc_scale
from ._units import UNITS as UNITS
from ._units import check_ranges as check_ranges
from ._units import check_resistance as check_resistance
from ._units import find_odd_capacity as find_odd_capacity
from ._units import find_other_unit as find_other_unit
from ._units import marked_partial as marked_partial
from ._units import warn_of_codes as warn_of_codes
from ._validate import fitted_names as fitted_names
from ._validate import hold_last as hold_last
from ._validate import hold_temperature as hold_temperature
from ._validate import hold_temperatures as hold_temperatures
from ._validate import usual_temperature as usual_temperature
from ._validate import validate_log as validate_log
from ._validate import warn_of_no_temperature as warn_of_no_temperature
from ._warnings import held_out as held_out
from ._warnings import is_held_out as is_held_out
from ._warnings import own_data as own_data
from ._warnings import warn as warn
