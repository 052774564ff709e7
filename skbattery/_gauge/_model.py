"""All that a gauge knows of its battery, and what it is asked."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats
from .._utils.jit import record_type, to_records

# The tables are the filter's, which have this term before the hysteresis.
CHARGING = -2
HELD = 0.003  # of the charger's voltage; a battery this near it is at constant voltage


class Constants:
    """Chosen together on training runs. ``fit`` copies them into the model."""

    # The recent load is kept in blocks, each of which ends after either of these.
    block_charge: float = 0.02  # of the capacity
    block_rate: float = 0.025  # of the time that the usual load takes to draw it all
    rest_rate: float = 0.002  # C; any less is a rest
    longest_pause: float = 300.0  # s; a longer rest is no part of the load
    braking_time: float = 90.0  # s; a charge that lasts longer is no part of it either
    new_duty: float = 0.2  # of the capacity; after such a charge, a new load begins
    steady_spread: float = 0.01  # relative; blocks that differ less are a steady load
    change_share: float = 0.7  # of their variance, that a new load must account for
    sample_rate: float = 0.002  # of that time, between the samples of the current
    period_mismatch: float = 0.1  # relative; a load so like its own past repeats
    period_std: float = 0.005  # relative, of the mean current over one period
    power_prior: float = 0.1  # the variance of a load's power share, before any is seen

    # The voltage, and the doubts.
    softness: float = 0.002  # of the voltage; a peak this near the cut-off may reach it
    voltage_std: float = 0.003  # of the voltage, of the circuit near the cut-off
    miss_span: float = 0.35  # in SOC; this far on, half of the circuit's error remains
    hedge: float = 0.2  # weight of the early case, and the late, in the charge left
    floor_std: float = 0.3  # relative, of the charge that a load strands
    least_floor_std: float = 0.02  # in SOC
    peak_std: float = 0.15  # relative, of the peaks of a load that does not repeat
    mean_std: float = 0.05  # relative, of the mean load, however steady it has been
    full_std: float = 0.12  # relative, of the time to full

    # The SOC that is shown.
    display_gain: float = 4.0  # it moves at most this many times as fast as the count
    display_step: float = 0.01  # or by this much a reading, to meet either end
    display_reset: float = 0.1  # it starts afresh if a gap has left it further off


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
    tail_time: (
        float  # s; the current at the charger's voltage at last falls by e in this
    )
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

    @classmethod
    def load(cls, gauge: dict[str, Any], saved: dict[str, Any]) -> Self:
        """Take an estimator's ``gauge_`` and ``filter_``."""
        tables = np.array(saved["tables"], float, order="C")
        if "charging_current" not in saved["settings"]:  # formats 1 and 2 lack the term
            tables = np.insert(tables, CHARGING + 1, 0.0, axis=2)
        arrays = (np.array((saved | gauge)[name], float) for name in cls._fields[2:])
        return cls(to_records([gauge["settings"]], SETTINGS), tables, *arrays)


def default_constants() -> dict[str, float]:
    """Return the constants by name."""
    return {name: getattr(Constants, name) for name in Constants.__annotations__}
