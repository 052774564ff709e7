"""What a gauge knows of its battery, and what it takes, carries and answers."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats
from .._utils.jit import from_records, record_type, to_records

# The tables are the filter's, which have this term before the hysteresis.
CHARGING = -2

N_BLOCKS = 24
N_SAMPLES = 256
# The slots after the ring: the open block as the forecast saw it, and as it is now.
PENDING, OPEN, N_SLOTS = range(N_BLOCKS, N_BLOCKS + 3)
# The cases of a forecast: peaks and errors a standard deviation worse, and better.
EARLY, LIKELY, LATE = range(3)
# The spells: the load's departures from its mean, the load, and the one before it.
BELOW, ABOVE, NOW, BEFORE = range(4)


class Constants:
    """Chosen together on training runs. ``fit`` copies them into the model."""

    # The mean load, and when it has changed.
    rest_rate: float = 0.001  # C; any less is a rest
    slack: float = 0.15  # relative; a current this near the mean is no departure
    change_time: float = 20.0  # s of the load, by which a change must depart from it
    change_swings: float = 3.0  # and by this many times its largest swing so far
    largest_swing: float = 0.08  # of the capacity; any more is a change
    longest_lull: float = 10_800.0  # s; a load that is back sooner is the same load

    # The recent load is kept in blocks, each with its peak.
    block_charge: float = 0.02  # of the capacity
    block_load: float = 0.8  # of the usual load; a lighter one fills a block as fast
    steady_spread: float = 0.01  # relative; blocks that differ less are a steady load
    sample_rate: float = 0.002  # of the usual discharge's time, between samples
    period_mismatch: float = 0.1  # relative; a load so like its own past repeats

    # The voltage, and the standard deviations.
    softness: float = 0.002  # of the voltage; a peak this near the cut-off may reach it
    voltage_std: float = 0.003  # of the voltage, of the circuit near the cut-off
    hedge: float = 0.2  # weight of the early case, and the late, in the charge left
    floor_std: float = 0.3  # relative, of the charge that a load strands
    least_floor_std: float = 0.02  # in SOC
    peak_std: float = 0.15  # relative, of the peaks of a load that does not repeat
    mean_std: float = 0.05  # relative, of the mean load, however steady it has been
    swing_variance: float = 0.3  # of the mean, for each swing's share of the charge

    # The charger.
    held: float = 0.003  # of its voltage; a battery this near it is at constant voltage
    near_stop: float = 0.03  # in SOC; a charge that ends this near a limit has met it
    full_std: float = 0.12  # relative, of the time to full

    # The SOC that is shown.
    display_gain: float = 4.0  # it moves at most this many times as fast as the count
    display_step: float = 0.01  # or by this much a reading, to catch up
    display_reset: float = 0.07  # it catches up once it is this far off
    display_wait: float = 1800.0  # s that it waits, rather than move the wrong way
    display_reserve: float = 0.05  # the most by which it errs low, lest a peak come


class Settings(Constants):
    """The constants, and the scalars that ``fit`` measures: ``c`` in the code."""

    cutoff: float  # V, unless another is asked for
    capacity: float  # Ah
    level: float  # V, the usual voltage
    exchange_current: float  # A, where the Butler-Volmer term bends
    charging_current: float  # A, where the charging term bends
    hysteresis_span: float
    usual_load: float  # A, the mean current drawn in a discharge
    sample_time: float  # s between the samples in which a period is sought
    power_share: float  # 1 if loads have drawn a set power, and 0 if a set current
    load_std: float  # relative; how far the mean load has changed within a discharge
    full_voltage: float  # V, the charger's
    full_soc: float
    end_current: float  # A, at which a charge ends
    stop_soc: float  # where the charger stops, if it has a limit; or else -1
    tail_time: float  # s in which the current at constant voltage at last falls by e
    tail_power: float  # how much faster it falls at first
    tail_std: float  # relative; how far tails have differed
    tail_charge: float  # As that it then takes, for each A of current
    tail_soc: float  # where the tail is half over
    efficiency: float  # share of a charging current that is stored
    tail_ohms: float  # Ω; the circuit's resistance where that was measured


class Question:
    """What the forecast is for."""

    cutoff: float  # V
    is_given: float  # 1 for a given load, and 0 for the recent one
    power_share: float  # of a given load
    sigmas: float  # half the intervals' width, in standard deviations


SETTINGS, QUESTION = record_type(Settings), record_type(Question)


class Model(NamedTuple):
    """A gauge, as compiled code takes it."""

    settings: Any  # an array of one Settings
    tables: Floats
    bounds: Floats
    time_constants: Floats
    # No circuit follows the collapse at the end of a discharge, so that is measured.
    floors: Floats  # the lowest SOC that a discharge reached, at even temperatures
    charge_currents: Floats  # A, the most that the charger gave, in even bins of SOC

    @classmethod
    def load(cls, gauge: dict[str, Any], saved: dict[str, Any]) -> Self:
        """Take an estimator's ``gauge_`` and ``filter_``."""
        known = saved | gauge
        arrays = (np.array(known[name], float, order="C") for name in cls._fields[1:])
        return cls(to_records([gauge["settings"]], SETTINGS), *arrays)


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
    later: float  # s from there to the block's end
    later_charge: float  # As drawn in that time


class Spell:
    """A stretch of the current, since it last changed."""

    seconds: float
    charge: float  # As taken in
    excess: float  # As by which it has departed from the mean
    swing: float  # As, the largest such departure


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
    load: float  # A, the mean current since it last changed
    way: float  # 1 in a charge, -1 in a discharge, and 0 if the mean shows neither
    has_gap: float  # 1 if the last reading opened the run, or followed a gap
    error: float  # V, the last measured voltage less the circuit's
    since: float  # s since the forecast's reading


class Outlook:
    """The load to come, while a forecast is made."""

    n_blocks: float  # that stand for it
    charge: float  # As that they draw
    current: float  # A, the mean
    burst: float  # A, at which most of its charge is drawn
    level: float  # V, likewise
    power_share: float  # 1 for a set power, and 0 for a set current
    peak_std: float  # relative
    elapsed: float  # s until the present stride
    lasts: float  # s in that stride


class Forecast:
    """What was last worked out, for one question."""

    voltage: float  # V, the mean until the cut-off
    current: float  # A, the mean drawn
    load: float  # A, the history's when it was made
    period: float  # s; 0 unless the load repeats
    seconds: float  # to the cut-off, if the load repeats; or else NaN
    display: float  # NaN until there is one
    is_catching_up: float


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


CELL, BLOCK, SPELL, HISTORY, OUTLOOK, FORECAST, ANSWER, LIMITS = map(
    record_type, (Cell, Block, Spell, History, Outlook, Forecast, Answer, Limits)
)


class GaugeMemory(NamedTuple):
    """One run. Each record is in an array of one, so that compiled code can edit it."""

    terms: Floats  # the circuit's, now
    blocks: Any  # a Block for each slot
    peaks: Floats  # a row of terms for each block
    samples: Floats  # of the current drawn
    spells: Any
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
            spells=np.zeros(BEFORE + 1, SPELL),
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
