"""The Kalman filter: its fit, its steps and its streams.

``_estimator`` has ``fit``, which goes through ``_labelling``, ``_capacity``,
``_fitting`` and ``_calibration`` to the object in ``_fitted``. ``_run`` is the way into
the steps, whose equations are on the manual's page on the filter. They allocate
nothing, and take one reading at a time. ``export/c`` has each of them again in C, under
the same name, and a change here must be made there too.
"""

from ._calibration import FEW_RUNS, HeldOut, HeldOutEstimates
from ._datasheet import Datasheet, fit_datasheet
from ._estimator import FilteredSOC, validate_signals
from ._fitted import FilterTracker, FittedFilter
from ._learning import Outcome
from ._legacy import HISTORY as LEGACY_HISTORY
from ._legacy import STATES as LEGACY_STATES
from ._run import run_filter
from ._state import FULL, REJECTED, SPIKE, FilterEvent, Readings, make_readings
from ._stream import SOCStream, start_stream
from ._stream_checks import StreamChecks
