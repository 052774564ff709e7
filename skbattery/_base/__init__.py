"""What every estimator inherits: its saved format, and what it is scored against."""

from ._estimator import (
    STD_CONFIDENCE,
    STD_SIGMAS,
    BatteryEstimator,
    ReturnsStd,
    Saveable,
)
