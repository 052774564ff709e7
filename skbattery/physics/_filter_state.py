"""The Kalman filter's state and settings.

The state is the SOC, the current sensor's offset, three model errors, and the
circuit's lags: its branch currents and hysteresis. The errors are those of the
resistances as a whole, of the voltage, and of a learned estimate (the hint). They stay
correlated for minutes, and a filter that took them for white noise would grow sure of
a wrong answer. So each is a state: a unit Gauss-Markov process, scaled by the error
expected at that moment.
"""

from typing import Any

import numpy as np

from .._contract import Floats

SOC, OFFSET, RESISTANCE, VOLTAGE_ERROR, HINT_ERROR, FIRST_LAG = range(6)
SETTINGS = np.dtype(
    [
        (name, np.float64)
        for name in (
            "capacity",  # Ah
            "efficiency",
            "self_discharge",  # A
            "exchange_current",  # A
            "period",  # s, of the training data
            "largest_current",  # A; any more is taken for a possible spike
            "initial_soc",  # NaN if unknown
            "initial_soc_std",
            "offset_std",  # A
            "offset_drift",  # A/√s
            "resistance_std",  # relative
            "resistance_time",  # s
            "soc_drift",  # 1/√s
            "count_error",  # of the charge counted, per √(full capacity passed)
            "sampling_error",  # variance share of a current step that is miscounted
            "error_scale",  # of the voltage error, relative to the noise tables
            "error_time",  # s
            "white_scale",  # likewise, of the white noise at 1 s
            "white_floor",  # V
            "prior_scale",  # of the lags' spread at a cold start
            "hint_scale",  # of a hint's error, relative to what it claims
            "hint_time",  # s
            "hint_white",  # white noise of a hint at 1 s, relative to its error
        )
    ]
)


Settings = Any  # one record of SETTINGS, whose fields numba reads as attributes


def new_memory(n_lags: int) -> Floats:
    """Return room for the covariance, then the state, then the rest."""
    size = FIRST_LAG + n_lags
    return np.zeros((size + 2, size))
