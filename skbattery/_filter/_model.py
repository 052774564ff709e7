"""All that a fitted filter knows of its cell. Every number in an answer is here."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats
from .._jit import from_records, record_type, to_records
from ._state import PROCESS, STATES

# The terms of the tables of voltage error.
AT_REST, PER_RECENT_LOAD, PER_LOAD = range(3)


class Settings:
    """The filter's scalars, called ``c`` in the equations."""

    # The cell.
    capacity: float  # Ah
    efficiency: float  # share of the charging current that is stored
    self_discharge: float  # A
    exchange_current: float  # A
    hysteresis_span: float  # share of the capacity in which it moves 63 % of the way

    # Process noise, beside that of each state's Process.
    period: float  # s, of the training data
    sampling_error: float  # variance share of a jump in current that is miscounted
    sparse_sampling_error: float  # the same, added as steps outgrow the period
    branch_noise: float  # A
    hysteresis_noise: float

    # The voltage as a measurement.
    resistance_std: float  # relative
    least_resistance: float  # relative
    load_time: float  # s, over which the recent load is averaged
    error_scale: float  # of the lasting error, relative to the noise tables
    white_scale: float  # likewise, of the white noise at 1 s
    white_floor: float  # V
    white_seconds: float  # the longest that one reading averages white noise over
    secant_sigmas: float  # the reach of the slope against SOC
    least_secant: float  # its least reach, in SOC
    least_slope: float  # relative to the OCV's

    # The learned estimate as a measurement.
    learned_scale: float  # of its error, relative to what it claims
    learned_white: float  # its white noise at 1 s, relative to that error
    learned_first_time: float  # s for which its error lasts just after a restart
    early_disagreement: float  # sigmas at which a filter on probation gives way
    late_disagreement: float  # sigmas at which the learned estimate does, later

    # Starts.
    initial_soc: float  # NaN if unknown
    initial_soc_std: float
    wrong_start_odds: float  # against that SOC
    prior_scale: float  # of the lags' spread
    search_points: float

    # Outliers and restarts.
    largest_current: float  # A; any more is believed only when it repeats
    outlier: float  # sigmas
    alarm_sigmas: float
    alarm_seconds: float
    alarm_readings: float  # however far apart they are, an alarm takes more than this
    probation_seconds: float
    probation_readings: float
    gross_error: float  # in SOC


SETTINGS = record_type(Settings)


class Model(NamedTuple):
    """A fitted filter, as compiled code takes it."""

    settings: Any  # an array of one Settings
    processes: Any  # a Process for each of STATES
    tables: Floats  # the circuit's
    noise: Floats  # tables of the voltage error's spread, in V
    bounds: Floats
    time_constants: Floats  # s, of the branches
    # The lags at a cold start, for several sizes of the first current.
    start_currents: Floats
    start_means: Floats
    start_covariances: Floats

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`save`."""
        processes = [saved["processes"][name] for name in STATES]
        # joblib may have mapped the arrays read-only, which numba would compile anew.
        arrays = {
            name: np.array(saved[name], dtype=float, order="C")
            for name in cls._fields
            if name not in ("settings", "processes")
        }
        return cls(
            to_records([saved["settings"]], SETTINGS),
            to_records(processes, PROCESS),
            **arrays,
        )

    def save(self) -> dict[str, Any]:
        """Return plain data, in which everything has a name."""
        return self._asdict() | {
            "settings": from_records(self.settings)[0],
            "processes": dict(zip(STATES, from_records(self.processes), strict=True)),
        }

    @property
    def n_branches(self) -> int:
        return len(self.time_constants)
