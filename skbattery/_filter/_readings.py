"""What goes into the filter, and what comes out."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._circuit import temperature_of
from .._contract import Floats, Log, warn
from .._utils.jit import record_type

_LONG = 3600.0  # s; a live sensor may stand still for less


class Reading:
    """One row of a log."""

    step: float  # s since the previous one; NaN at a run's start
    voltage: float  # V; NaN if missing
    current: float  # A
    temperature: float  # °C
    learned_soc: float  # a regressor's estimate; NaN if there is none
    learned_std: float
    learned_slope: float  # of that estimate against the current sensor's offset, 1/A


class Estimate:
    """What is known after a reading."""

    soc: float
    soc_std: float
    capacity: float  # Ah
    capacity_std: float
    resistance: float  # relative to the fitted one
    current_offset: float  # A
    innovation: float  # V, the measured voltage less the circuit's
    events: float  # a sum of FilterEvent


READING, ESTIMATE = record_type(Reading), record_type(Estimate)
Readings = NDArray[Any]  # of READING
Estimates = NDArray[Any]  # of ESTIMATE


def make_readings(log: Log) -> Readings:
    """Return a reading for each row, with no learned estimate yet."""
    readings = np.empty(len(log), READING)
    readings["step"] = np.diff(log.time, prepend=np.nan)
    readings["step"][log.starts[:-1]] = np.nan
    readings["voltage"], readings["current"] = log["voltage"], log["current"]
    readings["temperature"] = temperature_of(log)
    readings["learned_soc"] = np.nan
    return readings


class FilterEvent(IntEnum):
    """The rules that fired on a row: the bits of the column ``events``.

    ``states["events"] & FilterEvent.FULL > 0`` picks the rows on which one did.

    Attributes
    ----------
    START
        The row opens a run, or follows a gap. The SOC is searched for.
    FULL
        The charger holds the battery full.
    CHARGER
        The voltage is the charger's, and counts less.
    SPIKE
        A lone wild current or voltage was left out.
    FROZEN
        The logger repeats itself. What flows is unknown, and the interval widens.
    STUCK
        The voltage does not follow the current, and is not used.
    OVERLOAD
        The load or the temperature is beyond the training's. The voltage counts less.
    NEW_OFFSET, NEW_CAPACITY, NEW_CIRCUIT
        More likely than not, the sensor's offset, the capacity, or the resistance and
        the voltage curve have lately differed from what was thought.

    Examples
    --------
    >>> from skbattery.physics import FilterEvent
    >>> [event.name for event in FilterEvent if 6 & event]
    ['FULL', 'CHARGER']
    """

    START = 1
    FULL = 2
    CHARGER = 4
    SPIKE = 8
    FROZEN = 16
    STUCK = 32
    OVERLOAD = 64
    NEW_OFFSET = 128
    NEW_CAPACITY = 256
    NEW_CIRCUIT = 512


# The library uses plain numbers. Compiled code needs them; and numpy looks an enum over
# in Python, discarding any error meanwhile, even a KeyboardInterrupt.
START, FULL, CHARGER, SPIKE, FROZEN, STUCK, OVERLOAD, FIRST_HYPOTHESIS = (
    event.value for event in list(FilterEvent)[:8]
)
REJECTED = SPIKE | FROZEN | STUCK  # the voltage of such a reading is not the battery's


def warn_of_dead_sensors(log: Log, events: Floats) -> None:
    """Say so if the logger or the voltage stood still for long under load."""
    is_dead = events.astype(int) & (FROZEN | STUCK) > 0
    is_dead &= (log["current"] != 0) & ~np.isnan(log["voltage"])
    if not is_dead.any():
        return
    seconds = np.bincount(np.cumsum(~is_dead), log.steps * is_dead)
    if seconds.max() > _LONG:
        warn(
            f"The voltage reads exactly the same for up to {seconds.max() / 3600:.1f} "
            "h while current flows, as from a frozen logger or a stuck sensor. It is "
            "not used there, and the SOC is uncertain. Check the sensor and the link; "
            "the column 'events' of predict_states marks the rows."
        )
