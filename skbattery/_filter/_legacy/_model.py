"""All that the old filter knows of its cell, and carries between readings.

The state ``x`` holds the scalars named in ``STATES``, and then the circuit's lags: the
current in each branch's resistor, and the hysteresis.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ..._contract import Floats
from ..._utils.jit import from_records, inline, record_type, to_records

# The terms of the tables of voltage error.
AT_REST, PER_RECENT_LOAD, PER_LOAD = range(3)

STATES = (
    "soc",
    "offset",  # A, of the current sensor
    # Errors last for minutes, and a filter that took them for white noise would grow
    # sure of a wrong answer. Each is in units of the error expected at that moment.
    "resistance_error",
    "voltage_error",
    "learned_error",
    "curve_error",
    "fade",  # the log of the fitted capacity over the present one
    # What else ageing does, beyond what goes with that fade.
    "growth",  # of all resistances, relative
    "slow_growth",  # of the slow branches, on top of that
    "bend",  # V, of the OCV's upper half; shallow cycles cannot tell it from fade
    "drift",  # of the OCV, in the shape that training showed, as a fade
)
(
    SOC,
    OFFSET,
    RESISTANCE_ERROR,
    VOLTAGE_ERROR,
    LEARNED_ERROR,
    CURVE_ERROR,
    FADE,
    GROWTH,
    SLOW_GROWTH,
    BEND,
    DRIFT,
) = range(len(STATES))
FIRST_LAG = len(STATES)
HYSTERESIS_LAG = -1


class Settings:
    """The filter's scalars, called ``c`` in the equations."""

    # The cell.
    capacity: float  # Ah
    efficiency: float  # share of the charging current that is stored
    self_discharge: float  # A
    exchange_current: float  # A
    overlap: float  # share of a step for which the previous current stands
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

    curve_std: float  # V
    curve_span: float  # the SOC over which the curve's error changes

    # Ageing. History.ageing measures it, as a fade.
    growth_per_fade: float  # as training showed
    slow_time: float  # s; a branch with a longer time constant is a slow one
    slow_share: float  # of the whole resistance
    fade_per_growth: float  # how much ageing a growth in resistance is a sign of
    least_ageing: float  # a cell that shows less is taken as young
    # Each of these is per unit of ageing.
    aged_fade_spread: float
    aged_growth_spread: float
    aged_drift_spread: float
    aged_error: float  # relative to the drop
    aged_curve_std: float  # V
    aged_learned_std: float
    aged_capacity_std: float  # relative
    rebound: float  # V, at empty
    rebound_span: float  # the SOC above empty that it reaches

    # The sensor's offset.
    rest_current: float  # A; a reading that falls below it is taken for a rest
    rest_seconds: float
    largest_offset: float  # A; a run that opens with less may open at rest
    opening_rest_share: float  # of that reading, which is then taken for offset
    pull_time: float  # s, over which the corrections to the SOC are summed
    pull_drift: float  # A/√s, for each sigma of that sum beyond the first
    most_pull: float  # sigmas

    # Beyond the training data.
    lowest_current: float  # A
    highest_current: float  # A
    highest_load: float  # A
    temperature_margin: float  # °C
    overload_time: float  # s
    overload_error: float  # relative to the drop, at twice those limits
    overload_learned_std: float  # likewise
    lowest_soc: float
    highest_soc: float
    runaway_sigmas: float  # past those, a voltage that is further out is not used
    surprise_time: float  # s
    usual_surprise: float  # on held-out runs; any more widens the interval
    least_surprise: float  # any more is also taken for noise
    surprise_power: float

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
    idle_current: float  # A; a gap that begins under it may be a rest
    sleep_seconds: float  # the length of a gap that is as likely to be one as not
    longest_hole: float  # s for which the states that persist drift in one
    prior_scale: float  # of the lags' spread
    search_points: float

    # Outliers and restarts.
    largest_current: float  # A; any more is believed only when it repeats
    spike_resistance: float  # Ω; or when the voltage jumps with it by this much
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
    drift: Floats  # a table of the OCV's change per unit of fade, in V
    bounds: Floats
    time_constants: Floats  # s, of the branches
    # The lags at a cold start, for several sizes of the first current.
    start_currents: Floats
    start_means: Floats
    start_covariances: Floats

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Take a saved ``filter_``."""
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

    @property
    def n_branches(self) -> int:
        return len(self.time_constants)


class Process:
    """How a scalar state moves when nothing is measured."""

    spread: float  # at a start; also in the long run, if it decays
    time_constant: float  # s, of its decay to zero; infinite for a random walk
    drift: float  # process noise, per √s
    wear: float  # process noise, per √(full capacity passed)
    persists: float  # 1 if it is still known after a gap or a restart, and else 0


class History:
    """What the rules for gaps, outliers and restarts remember."""

    usual_step: float  # s
    last_current: float  # A
    last_believed: float  # A; the last current that was no spike
    load: float  # A, the recent mean of the current's size
    alarm: float  # s for which the voltage has contradicted the state
    lost: float  # 1 until a voltage has placed the SOC, and then 0
    age: float  # s since the last restart
    last_voltage: float  # V
    quiet: float  # s for which the current has read zero
    overload: float  # how far the recent conditions lie beyond those of training
    surprise: float  # the recent mean square of the misfit, over that expected
    start_odds: float  # against the SOC that the search is given as a guess
    pull: float  # the recent corrections to the SOC, summed
    pull_variance: float  # of that sum, if the filter is right
    ageing: float  # what the cell shows of it, as a fade
    most_ageing: float


class Discretization:
    """What the transition was last worked out for. An even clock needs it only once."""

    step: float  # s
    load_gain: float
    learned_time: float  # s


class Estimate:
    """What is known after a reading."""

    soc: float
    soc_std: float
    capacity: float  # Ah
    capacity_std: float
    resistance: float  # relative to the fitted one
    current_offset: float  # A
    surprise: float  # as in History


ESTIMATE = record_type(Estimate)
PROCESS, HISTORY = record_type(Process), record_type(History)
DISCRETIZATION = record_type(Discretization)


class Memory(NamedTuple):
    """All that one run has taught the filter."""

    x: Floats
    P: Floats
    history: Any  # an array of one History, so that compiled code can change it

    @classmethod
    def blank(cls, n_branches: int) -> Self:
        """Return room for a run; its first reading fills it in."""
        size = len(state_names(n_branches))
        return cls(np.zeros(size), np.zeros((size, size)), np.zeros(1, HISTORY))

    @classmethod
    def load(cls, saved: dict[str, Any], n_branches: int) -> Self:
        """Undo :meth:`save`. A state that was added since is zero, and certain."""
        x, P, _ = cls.blank(n_branches)
        places = [state_names(n_branches).index(name) for name in saved["states"]]
        x[places], P[np.ix_(places, places)] = saved["x"], saved["P"]
        return cls(x, P, to_records([saved["history"]], HISTORY))

    def save(self) -> dict[str, Any]:
        """Return a copy as plain data, in which everything has a name."""
        return {
            "states": state_names(len(self.x) - FIRST_LAG - 1),
            "x": self.x.copy(),
            "P": self.P.copy(),
            "history": from_records(self.history)[0],
        }


def state_names(n_branches: int) -> list[str]:
    """Name the entries of ``x``."""
    return [*STATES, *(f"branch_{k + 1}" for k in range(n_branches)), "hysteresis"]


class Workspace(NamedTuple):
    """Room for one reading's arithmetic. A run loses nothing if it is dropped.

    After a step it holds that step's transition, as the manual writes it. A backward
    pass needs no more than that, x and P.
    """

    last: Any  # an array of one Discretization
    decay: Floats
    coupling: Floats
    process_noise: Floats  # the variance that time alone adds to each state
    H: Floats
    PH: Floats
    mean: Floats  # of the search's candidates
    scatter: Floats  # likewise

    @classmethod
    def blank(cls, size: int) -> Self:
        """Return room for a state of this size."""
        last = np.zeros(1, DISCRETIZATION)
        last["step"] = np.nan
        return cls._make([last, *np.zeros((6, size)), np.zeros((size, size))])


@inline
def restart_scalars(processes: Any, x: Floats, P: Floats, opens: bool) -> None:
    """Forget every state, or within a run all but those that persist."""
    for i in range(len(x)):
        if i < FIRST_LAG and processes[i].persists and not opens:
            continue
        x[i] = 0.0
        for j in range(len(x)):
            P[i, j] = P[j, i] = 0.0
        if i < FIRST_LAG:
            P[i, i] = processes[i].spread ** 2
