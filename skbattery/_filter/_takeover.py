"""Have another fit of the filter go on with a run."""

from math import nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._contract import SIGNALS, usual_temperature
from .._gauge import Gauge
from ._bank import forget
from ._state import ESTIMATE, FADE, MERGED, N_SLOTS, OFFSET, READING, SOC

_REPLAYED_ROWS = 10_000  # a week of a home battery
_ADDED_PACK = 1.3  # of the capacity; a battery does not grow by less
_SURE = 2.0  # standard deviations


class Belief(NamedTuple):
    """What a run knows of its battery, in terms that hold for any fit."""

    soc: float
    soc_std: float
    capacity: float  # Ah, that an SOC of 1 stands for now
    fitted_capacity: float
    has_changed: bool  # whether those two surely differ
    offset: float  # A
    signals: tuple[float, ...]  # of the last reading

    @property
    def sure_capacity(self) -> float:
        """The capacity to fit with. Chance changes would add up from fit to fit."""
        is_creep = 1 < self.capacity / self.fitted_capacity < _ADDED_PACK
        return (
            self.capacity if self.has_changed and not is_creep else self.fitted_capacity
        )


def read_belief(tracker: Any) -> Belief:
    """Return what a ``FilterTracker`` knows after its last reading."""
    tracker.engine.describe(tracker.estimate)
    now, fitted = tracker.estimate[0], tracker.fitted.circuit.capacity
    signals = nan, 0.0, nan
    if tracker.fitted.engine == "bank":
        last = tracker.engine.memory.history[0]
        celsius = last.temperature if "temperature" in tracker.signals else nan
        signals = last.voltage, last.valid_current, celsius
    has_changed = bool(abs(now["capacity"] - fitted) > _SURE * now["capacity_std"])
    soc, std, capacity, offset = (
        float(now[name]) for name in ("soc", "soc_std", "capacity", "current_offset")
    )
    return Belief(soc, std, capacity, fitted, has_changed, offset, signals)


def resume(
    tracker: Any,
    gauges: tuple[Gauge, Gauge],
    history: pd.DataFrame | None,
    belief: Belief,
    keeps: bool,
) -> None:
    """Bring a new tracker and its gauge up to the last reading of an old one.

    The history gives them their lags and their recent load. If it ``keeps`` the belief,
    that then takes the place of their own. ``gauges`` are the old one and the new.
    """
    fitted = tracker.fitted
    last = pd.DataFrame([belief.signals], columns=SIGNALS)
    log = last.assign(time=0.0)
    if history is not None and len(history):
        log = pd.concat([history[-_REPLAYED_ROWS:], last], ignore_index=True)
    readings = np.full(len(log), nan, READING)
    readings["step"] = log["time"].ffill().diff()
    readings["voltage"] = log["voltage"].where(
        log["voltage"].between(*fitted.voltage_limits)
    )
    readings["current"], readings["temperature"] = log["current"], 0.0
    if "temperature" in fitted.signals:
        usual = usual_temperature(fitted.signal_ranges)
        readings["temperature"] = log["temperature"].ffill().fillna(usual)
    estimates = np.empty(len(log), ESTIMATE)
    tracker.run(readings, estimates)
    if keeps:
        own = estimates[-1]
        # With a history, the new fit has a word of its own on the SOC.
        if len(log) > 1 and own["soc_std"] < belief.soc_std:
            belief = belief._replace(soc=own["soc"], soc_std=own["soc_std"])
        _impose(tracker, belief)
        tracker.engine.describe(estimates[-1:])
    old, new = gauges
    new.cutoff = old.cutoff if keeps else new.cutoff
    new.take(fitted.gauge_inputs(readings, estimates))
    if keeps and old.memories:  # what is shown then moves over at its usual rate
        new.memories[0].forecast["display"] = old.memories[0].forecast["display"]


def _impose(tracker: Any, belief: Belief) -> None:
    memory, capacity = tracker.engine.memory, tracker.fitted.circuit.capacity
    x, window = memory.x, memory.window[0]
    x[:, OFFSET] += belief.offset / capacity - x[MERGED, OFFSET]
    # A fit that has another capacity knows better than a run that had not found one.
    is_kept = belief.has_changed or np.isclose(capacity, belief.fitted_capacity, 0.01)
    if is_kept and tracker.fitted.model["settings"]["fade_std"]:
        x[:, FADE] += capacity / belief.capacity - 1 - x[MERGED, FADE]
    soc = belief.soc - (1 + x[MERGED, FADE]) * window.charge
    for slot in range(N_SLOTS):
        forget(memory, slot, SOC, soc, belief.soc_std)
    if memory.history[0].is_lost:  # or the next voltage would start a search
        memory.history[0].is_lost = memory.history[0].is_new = 0.0
