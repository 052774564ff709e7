"""What goes into a gauge, what it carries between readings, and what comes out."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats
from .._utils.jit import from_records, record_type, to_records

N_BLOCKS = 24
N_SAMPLES = 256
# The slots after the ring: the open block as the forecast saw it, and as it is now.
PENDING, OPEN, N_SLOTS = range(N_BLOCKS, N_BLOCKS + 3)
# The cases of a forecast: peaks and errors a standard deviation worse, and better.
EARLY, LIKELY, LATE = range(3)


class Cell:
    """One reading of a cell, and what the filter makes of it."""

    step: float  # s; NaN at a run's start
    voltage: float  # V; NaN if missing
    current: float  # A, as read; NaN in a spike, until the gauge puts the last one in
    temperature: float  # °C
    soc: float
    soc_std: float
    capacity: float  # Ah
    capacity_std: float
    resistance: float  # relative to the fitted one
    current_offset: float  # A
    shortfall: float  # of its SOC from full, when a pack's fullest cell gets there
    is_full: float  # 1 while the charger holds it full


class Block:
    """A stretch of the load. Its terms at its peak are kept beside it."""

    seconds: float
    charge: float  # As drawn
    square: float  # A²s
    energy: float  # Ws drawn
    age: float  # s since the discharge began, at its end
    # At its peak, where the circuit's voltage lay furthest under the OCV.
    drop: float  # V
    voltage: float  # V
    miss: float  # V, the measured voltage less the circuit's
    later: float  # s from there to the block's end
    later_charge: float  # As drawn in that time


class History:
    """What is remembered of past readings."""

    usual_step: float  # s
    current: float  # A, the last that was believed
    ticks: float  # towards the end of a block
    n_blocks: float
    n_samples: float
    sample: float  # A, the next one so far
    filled: float  # the share of it that has passed
    newest: float  # its place in the ring
    age: float  # s since the start, a gap, or a turn between charge and discharge
    idle: float  # s since a load last drew
    charged: float  # share of the capacity taken in since then
    is_charging: float
    has_gap: float  # 1 if the last reading opened the run, or followed a gap
    regained: float  # SOC that braking gave back, and the display has not shown
    miss: float  # V, the last measured voltage less the circuit's
    since: float  # s since the forecast's reading
    miss_then: float  # V, at that reading


class Outlook:
    """The load to come, while a forecast is made."""

    n_blocks: float  # that stand for it
    charge: float  # As that they draw
    period: float  # s; 0 unless it repeats
    current: float  # A, the mean
    burst: float  # A, at which most of its charge is drawn
    level: float  # V, likewise
    power_share: float  # 1 for a set power, and 0 for a set current
    peak_std: float  # relative
    elapsed: float  # s until the present stride
    lasts: float  # s in that stride


class Forecast:
    """What was last worked out, for one question."""

    first_end: float  # the SOC at which the early case could first reach the cut-off
    voltage: float  # V, the mean until the cut-off
    current: float  # A, the mean drawn
    current_std: float  # relative
    seconds: float  # to the cut-off, if the load repeats; or else NaN
    display: float  # NaN until there is one


class Answer:
    """A row of ``predict_gauge``."""

    display_soc: float
    charge_left: float  # Ah
    energy_left: float  # Wh
    time_to_empty: float  # s
    time_to_full: float
    charge_left_lower: float
    charge_left_upper: float
    energy_left_lower: float
    energy_left_upper: float
    time_to_empty_lower: float
    time_to_empty_upper: float
    time_to_full_lower: float
    time_to_full_upper: float


class Limits:
    """A row of ``predict_limits``."""

    discharge_current: float  # A
    charge_current: float
    discharge_power: float  # W
    charge_power: float


CELL, BLOCK, HISTORY, OUTLOOK, FORECAST, ANSWER, LIMITS = map(
    record_type, (Cell, Block, History, Outlook, Forecast, Answer, Limits)
)


class Memory(NamedTuple):
    """One run. Each record is in an array of one, so that compiled code can edit it."""

    terms: Floats  # the circuit's, now
    blocks: Any  # a Block for each slot
    peaks: Floats  # a row of terms for each block
    samples: Floats  # of the current drawn
    history: Any
    then: Any  # the Cell that the forecast starts from
    then_terms: Floats
    forecast: Any
    ends: Floats  # the SOC at the cut-off, in each case
    # Scratch, which is not saved.
    outlook: Any
    hazards: Floats  # how often each case has met the cut-off so far
    values: Floats  # of the tables, at one SOC
    coming: Floats  # the peaks' terms as they will be; in OPEN, each term's lowest
    ago: Floats  # the s, and the As drawn, since each peak
    unsettled: Floats  # how far each lag is from where the load will take it

    @classmethod
    def blank(cls, n_terms: int) -> Self:
        """Return room for a run; its first reading fills it in."""
        return cls(
            terms=np.zeros(n_terms),
            blocks=np.zeros(N_SLOTS, BLOCK),
            peaks=np.zeros((N_SLOTS, n_terms)),
            samples=np.zeros(N_SAMPLES),
            history=np.zeros(1, HISTORY),
            then=np.zeros(1, CELL),
            then_terms=np.zeros(n_terms),
            forecast=np.zeros(1, FORECAST),
            ends=np.zeros(LATE + 1),
            outlook=np.zeros(1, OUTLOOK),
            hazards=np.zeros(LATE + 1),
            values=np.zeros(n_terms),
            coming=np.zeros((N_SLOTS, n_terms)),
            ago=np.zeros((N_SLOTS, 2)),
            unsettled=np.zeros(n_terms),
        )

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`save`."""
        memory = cls.blank(len(saved["terms"]))
        for name, value in saved.items():
            array = getattr(memory, name)
            array[:] = to_records(value, array.dtype) if array.dtype.names else value
        return memory

    def save(self) -> dict[str, Any]:
        """Return a copy as plain data."""
        names = self._fields[: self._fields.index("outlook")]
        arrays = {name: getattr(self, name) for name in names}
        return {
            n: from_records(a) if a.dtype.names else a.copy() for n, a in arrays.items()
        }
