"""What goes into the filter, what it carries between readings, and what comes out."""

from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._circuit import temperature_of
from .._contract import Floats, Log, warn
from .._counting import FULL_WATCH
from .._utils.jit import from_records, record_type, to_records

_LONG = 3600.0  # s; a live sensor may stand still for less

STATES = (
    "soc",
    "offset",  # C, of the current sensor
    "fade",  # the fitted capacity over the present one, less 1
    "growth",  # of the resistances, relative, beyond what goes with that fade
    "bend",  # of the voltage curve's upper half, relative
    # Errors that last. Each is in units of the one expected at that moment.
    "voltage_error",
    "drop_error",
    "start_error",  # from the current that flowed before the log began
    "learned_error",
)
N_STATES = len(STATES)
SOC, OFFSET, FADE, GROWTH, BEND = range(5)
VOLTAGE_ERROR, DROP_ERROR, START_ERROR, LEARNED_ERROR = range(5, N_STATES)

# The bank has one Kalman filter for each hypothesis about what has lately happened.
HYPOTHESES = (
    "steady",  # nothing
    "new_offset",
    "new_capacity",
    "new_circuit",
    "lost",  # the SOC is not what was counted
    "filled",  # a full charge that the log does not show
)
N_HYPOTHESES = len(HYPOTHESES)
STEADY, NEW_OFFSET, NEW_CAPACITY, NEW_CIRCUIT, LOST, FILLED = range(N_HYPOTHESES)
# Two more slots hold their weighted mean, which is the answer, and a scratch copy.
MERGED, TRIAL, N_SLOTS = range(N_HYPOTHESES, N_HYPOTHESES + 3)

# The rows of FilterMemory.terms: each term of the circuit; its standard deviation, from
# what flowed before a start; and then the sums of both over the window.
NOW, STD, NOW_SUM, STD_SUM = range(4)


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


class History:
    """What is remembered of past readings."""

    usual_step: float  # s
    age: float  # s since the run's start, or its last gap
    ticks: float  # towards the end of a window
    load: float  # A, the recent root mean square of the current
    misfit: float  # the recent mean square of the circuit's error, over the expected
    is_new: float  # 1 until the run's first voltage
    is_lost: float  # 1 until the first voltage since that start or gap
    is_full: float  # 1 while the charger holds the battery full
    events: float  # of the last reading
    innovation: float  # V, likewise
    # The last reading as it came, and the last current that was no spike.
    voltage: float
    current: float
    temperature: float
    valid_current: float
    repeated: float  # s for which the whole reading has stood still
    resolution: float  # V, the smallest step that the voltage has taken
    answered: float  # A, the current at which the voltage last moved


class Window:
    """Sums over the readings since the bank last moved."""

    seconds: float
    charge: float  # the change in SOC, at the fitted capacity and the merged offset
    exposure: float  # h; the slope of that against the offset
    throughput: float  # the sum of its steps' sizes
    variance: float  # of that change
    lost_share: float  # the chance that the count no longer holds
    # These are weighted by the seconds of each reading whose voltage is used.
    weight: float
    voltage: float
    temperature: float
    load: float
    current_size: float
    past_charge: float
    held: float  # 1 if it is the charger's


HISTORY, WINDOW = record_type(History), record_type(Window)
_RECORDS = {"history": HISTORY, "window": WINDOW, "watch": FULL_WATCH}


class FilterMemory(NamedTuple):
    """One run. Each record is in an array of one, so that compiled code can edit it."""

    x: Floats  # the states, for each slot
    P: Floats  # their covariances
    weights: Floats
    terms: Floats
    history: Any
    window: Any
    watch: Any
    # Nothing below is needed by the next reading, so it is not saved.
    ended: Any  # the last whole Window, for the smoother
    H: Floats  # a measurement's slopes
    PH: Floats

    @classmethod
    def blank(cls, n_terms: int) -> Self:
        """Return room for a run; its first reading fills it in."""
        return cls(
            x=np.zeros((N_SLOTS, N_STATES)),
            P=np.zeros((N_SLOTS, N_STATES, N_STATES)),
            weights=np.zeros(N_SLOTS),
            terms=np.zeros((STD_SUM + 1, n_terms)),
            history=np.zeros(1, HISTORY),
            window=np.zeros(1, WINDOW),
            watch=np.zeros(1, FULL_WATCH),
            ended=np.zeros(1, WINDOW),
            H=np.zeros(N_STATES),
            PH=np.zeros(N_STATES),
        )

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`save`."""
        memory = cls.blank(saved["terms"].shape[1])
        for name in cls._fields[:4]:
            getattr(memory, name)[:] = saved[name]
        for name, dtype in _RECORDS.items():
            getattr(memory, name)[:] = to_records([saved[name]], dtype)
        return memory

    def save(self) -> dict[str, Any]:
        """Return a copy as plain data."""
        arrays = {name: getattr(self, name).copy() for name in self._fields[:4]}
        return arrays | {n: from_records(getattr(self, n))[0] for n in _RECORDS}
