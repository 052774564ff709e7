"""All that a fitted filter knows of its battery. Every number in an answer is here."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats
from .._counting import FULL_RULE
from .._utils.jit import record_type, to_records

# The filter's tables are the circuit's, with one more term before the hysteresis.
CHARGING = -2
# The terms of the tables of voltage error.
AT_REST, PER_LOAD, PER_CURRENT, PER_CHARGING = range(4)


class Constants:
    """The numbers that tune the filter, each with its unit and its reason.

    Currents are C-rates and voltages are shares of the battery's usual voltage, so one
    set serves any battery. They were chosen together, on held-out training runs.
    ``fit`` copies them into the model, which then keeps its own. Standard deviations
    end in ``_std``. Wear is one per √(capacity passed).
    """

    # What is known at a run's start.
    offset_std: float = 0.001  # C; a shunt's zero. A parameter of the estimators
    fade_std: float = 0.01  # relative; cells of one make differ by this much
    growth_std: float = 0.05  # relative; so do their resistances, and their contacts
    known_std: float = 0.005  # of an SOC that is full, or that the user gives
    rest_odds: float = 30.0  # that it rests, per C of usual current; banks seldom do
    rest_std: float = 0.005  # C; a resting battery's own drain, and the sensor's noise
    gap_time: float = 3600.0  # s; a longer gap may hide a whole charge or discharge

    # What changes as charge passes.
    count_wear: float = 0.005  # SOC; gain errors and losses
    fade_wear: float = 0.003  # relative; a tenth of the capacity in 500 cycles
    growth_wear: float = 0.012  # relative; resistance ages faster than capacity
    bend_wear: float = 0.13  # SOC, per unit of growth; only an old cell's curve moves

    # The voltage. Its error lasts, so many readings are worth little more than one.
    voltage_trust: float = 1.0  # divides the measured error. A parameter too
    error_span: float = 0.02  # the SOC over which the circuit's error changes
    error_time: float = 30000.0  # s; or it relaxes overnight
    lasting_share: float = 0.6  # of that error, which outlives a window
    drop_std: float = 0.08  # of the resistive drop; a cell is warmer than its sensor
    drop_span: float = 0.4  # the SOC over which that changes; also the misfit's memory
    least_error: float = 1e-4  # of the voltage; a converter's own
    shift_std: float = 0.003  # SOC; a steep part of the curve is never quite in place
    charger_error: float = 0.005  # of the voltage, while the charger sets it
    extrapolation: float = 0.1  # of the voltage, per unit of SOC beyond the training's
    overload_std: float = 0.75  # of the drop, at twice the training's load
    load_time: float = 100.0  # s over which that load is averaged; a cell warms slowly
    tail_freedom: float = 5.0  # of Student's t; a circuit's worst errors are far out
    far_sigmas: float = 5.0  # of the SOC; how far off a knee may explain an outlier

    # The bank moves once for each window of readings, which ends after either of these.
    window_seconds: float = 900.0  # s; a resting voltage changes little in this time
    window_charge: float = 0.008  # of the capacity; the curve is straight over it

    # The hypotheses: the odds on each at a start and in a month, and how far it goes.
    offset_odds: float = 0.05
    offset_jump: float = 0.06  # C; a Hall sensor's zero
    capacity_odds: float = 0.05
    capacity_jump: float = 0.1  # relative; an old cell, or a sensor's gain error
    pack_jump: float = 0.4  # the same within a run, where a pack is added or drops out
    circuit_odds: float = 0.1
    growth_jump: float = 0.4  # relative; an old cell, or a cable
    bend_jump: float = 0.003  # of the voltage; an old cell's curve, or a sensor's gain
    lost_odds: float = 0.0001  # a bad first voltage, or charge that missed the sensor
    evidence_share: float = 0.15  # of a window's log likelihood; windows share errors

    # Screening.
    largest_jump: float = 0.05  # of the voltage; a lone reading beyond it is a spike
    stuck_steps: float = 3.0  # of its resolution, which a live voltage would have moved

    # A regressor's estimate, in HybridSOC.
    learned_scale: float = 1.5  # of its held-out error, which is too optimistic
    learned_time: float = 86400.0  # s; its error lasts as long as the conditions do
    learned_overload: float = 0.5  # SOC, its error at twice the training's load
    learned_growth: float = 0.1  # SOC, its error at twice the resistance
    learned_fade: float = 0.01  # relative; more fade than in training misleads it


class Settings(Constants):
    """The constants, and the scalars that ``fit`` measures: ``c`` in the code."""

    capacity: float  # Ah
    level: float  # V, the usual voltage
    rise: float  # V per unit of SOC, in the middle of the curve
    self_discharge: float  # A
    overlap: float  # share of a step for which the previous current stands
    exchange_current: float  # A, where the Butler-Volmer term bends
    charging_current: float  # A, where the charging term bends
    hysteresis_span: float  # share of the capacity in which it moves 63 % of the way
    growth_per_fade: float  # the resistance's relative rise, per unit of fade
    period: float  # s between training rows
    sampling_error: float  # variance share of a step in current that is miscounted
    usual_current: float  # A, the root mean square
    arrival_soc: float  # as labelled, when the battery first counts as full
    full_soc: float  # and by the end of such a stay
    full_chance: float  # that an SOC which is unknown is full
    initial_soc: float  # NaN if unknown

    # Where the training data end.
    lowest_soc: float
    highest_soc: float
    load_std: float  # of the drop, if no run had a varied load
    highest_load: float  # A
    start_load: float  # the load at a start, per A of its current, which may be a peak
    largest_current: float  # A; any more may be a spike
    step_resistance: float  # Ω, that one training period shows
    longest_repeat: float  # s; a reading that stands for longer is frozen


SETTINGS = record_type(Settings)


class Model(NamedTuple):
    """A fitted filter, as compiled code takes it."""

    settings: Any  # an array of one Settings
    full_rule: Any  # an array of one FullRule
    tables: Floats  # the voltage is the sum of these times the terms
    noise: Floats  # tables of the standard deviation of that voltage's error
    acceptance: Floats  # a table of the share of a charging current that is stored
    bounds: Floats
    time_constants: Floats  # s, of the branches
    # The terms' means and standard deviations at a start, by the first current in A.
    start_currents: Floats
    start_means: Floats
    start_stds: Floats

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Take an estimator's ``filter_``."""
        # joblib may have mapped the arrays read-only, which numba would compile anew.
        arrays = (np.array(saved[name], float, order="C") for name in cls._fields[2:])
        return cls(
            to_records([saved["settings"]], SETTINGS),
            to_records([saved["full_rule"]], FULL_RULE),
            *arrays,
        )
