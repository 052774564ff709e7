"""Refit a stream's model to its own history, and judge that on the newest rows."""

from dataclasses import dataclass
from math import isnan, nan
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._circuit import OCV, look_up, soc_bounds
from .._contract import Floats, own_data, usual_temperature
from ._history import StreamHistory
from ._state import FULL

_FEWEST_ROWS = 1_000
_LEAST_DRAWN = 1.0  # capacities, before the first attempt
_GROWTH = 0.5  # of the history; this many new rows call for another attempt
_MOST_APART = 14 * 86400.0  # s; so does this time, with the fewest rows
_LEAST_OFFSET = 0.002  # C; a smaller one may be an error of the old curve
_LONGEST_WAIT = 3 * 86400.0  # s for the end of a full charge, where two models agree
_HELD_OUT = 0.25  # of the rows
_MOST_HELD_OUT = 5 * 86400.0  # s; or a new season would take weeks to be learned
_LEAST_SPAN = 0.25  # of the SOC, in the rest
_BETTER = 0.9  # of the old model's voltage error
_FAR_BETTER, _NARROWER = 0.5, 0.15  # likewise, if it has seen this much less of the SOC
_WORSE_AT_FULL = 0.02  # of the SOC
_CURVE_ERROR, _KNEE_WIDTH = 0.01, 0.05  # of the voltage; the SOC that it spans there
_SELDOM_SEEN = 0.02  # SOC above a log's lowest, where it has few rows
_MOST_STRAYED = 0.15  # of its capacity; a fit that needs more had wrong labels
_FIXED_CAPACITY = {"fade_std": 0.0, "fade_wear": 0.0, "capacity_odds": 0.0}
_KNEE_STD = 0.03  # of a capacity that the knee has shown
_MOST_PASSED = 4.0  # capacities since a full charge; over more, the count drifts
_MOST_PASSED_IF_LOSSY = 1.2  # lead-acid's count has over three times the error
_LONGEST_STEP = 600.0  # s for which a reading's current is taken to have flowed
_MOST_REPORTS = 50


class Outcome(NamedTuple):
    """What came of an attempt."""

    estimator: Any  # None if the old one stays
    voltage_error: float  # V, of the new one on the held-out rows
    previous_error: float
    message: str

    @classmethod
    def of_failure(cls, reason: object) -> Self:
        """Return the outcome of a fit that raised."""
        return cls(
            None, nan, nan, f"Kept the model. No new one can be fitted: {reason}"
        )


@dataclass(frozen=True)
class Refit:
    """An attempt. It shares nothing that changes with its stream, which may go on."""

    estimator: Any
    log: pd.DataFrame
    capacity: float  # Ah, as the stream has found it
    offset: float  # A, likewise

    def run(self) -> Outcome:
        """Fit to the older rows, and compare the two models on the others."""
        log, time = self.log, self.log["time"].to_numpy()
        n_fitted = round((1 - _HELD_OUT) * len(log))
        n_fitted = max(n_fitted, int(np.searchsorted(time, time[-1] - _MOST_HELD_OUT)))
        n_fitted = min(n_fitted, max(len(log) - _FEWEST_ROWS // 4, 1))
        days = np.diff(log["time"].iloc[[0, n_fitted, -1]]) / 86400
        try:
            with own_data():
                new = self._fit(log[:n_fitted])
                scores = [_score(x, log, n_fitted) for x in (new, self.estimator)]
        except (ValueError, np.linalg.LinAlgError) as fault:
            return Outcome.of_failure(fault)
        (error, miss, strays), (old_error, old_miss, _) = scores
        spans = [np.ptp(x.summary_["ranges"]["soc"]) for x in (new, self.estimator)]
        is_narrower = spans[0] < spans[1] - _NARROWER and not self.estimator.datasheet_
        said = (
            f"fitted to {days[0]:.1f} days misses the voltage of the last "
            f"{days[1]:.1f} by {1000 * error:.0f} mV, against {1000 * old_error:.0f} mV"
        )
        if spans[0] < _LEAST_SPAN:
            but = f", but it has seen only {spans[0]:.0%} of the capacity"
        elif isnan(new.filter_["full_rule"]["voltage"]):
            but = ", but it has seen no full charge"
        elif not error < _BETTER * old_error:
            but = ", which is no real gain"
        elif strays > _MOST_STRAYED:
            but = ", but only by changing the capacity that it was fitted with"
        elif is_narrower and not error < _FAR_BETTER * old_error:
            but = ", but it has seen less of the battery's range"
        elif miss > old_miss + _WORSE_AT_FULL:
            but = ", but it predicts the full charges worse"
        else:
            return Outcome(new, error, old_error, f"Took a new model. One {said}.")
        return Outcome(None, error, old_error, f"Kept the model. One {said}{but}.")

    def _fit(self, log: pd.DataFrame) -> Any:
        old, new = self.estimator, clone(self.estimator).set_params(initial_soc=None)
        log = _near_full(log, old)
        if log["temperature"].notna().mean() < 0.9:
            log = log.drop(columns="temperature")
        if abs(self.offset) > _LEAST_OFFSET * self.capacity:
            log = log.assign(current=log["current"] - self.offset)
        if old.circuit is not None and old.circuit_.is_given_:
            new.fit(log)
        else:
            new.set_params(capacity=self.capacity).fit(log)
            # The capacity came from the old model, and so do its errors.
            errors = dict(old.filter_["capacity_errors"])
            is_fixed = _keeps_capacity(old)
            if not is_fixed and (gain := _gain_by_knee(new, old)):
                if abs(gain - 1) > _CURVE_ERROR:
                    new.set_params(capacity=gain * self.capacity).fit(log)
                for name in "lasting_std", "depth_std":
                    errors[name] = min(errors[name], _KNEE_STD)
            new.filter_["capacity_errors"] = errors
            new.filter_["settings"] |= _FIXED_CAPACITY if is_fixed else {}
            _continue_curve(new, old)
        _keep_cutoff(new.gauge_, old.cutoff_)
        # The live readings are not means over a minute, as these rows are.
        new.pace_, new.soc_scale_ = None, old.soc_scale_
        del new.signal_ranges_["time"]
        for name in "longest_repeat", "largest_current":
            known = old.filter_["settings"].get(name, 0.0)
            new.filter_["settings"][name] = max(new.filter_["settings"][name], known)
        return new


def _keeps_capacity(old: Any) -> bool:
    """Lead-acid loses charge, which would pass for a larger capacity."""
    if sheet := old.datasheet_:
        return bool(sheet["table"]["efficiency"] < 1)
    return not old.filter_["settings"]["fade_std"]


def _near_full(log: pd.DataFrame, old: Any) -> pd.DataFrame:
    """Leave out the rows that a count from a full charge would label badly."""
    is_full = old.predict_states(log)["events"] & FULL > 0
    moved = log["current"].abs() * log["time"].diff().clip(upper=_LONGEST_STEP)
    passed = moved.fillna(0).cumsum() / 3600 / old.capacity_
    at_full = passed.where(is_full)
    apart = np.fmin(passed - at_full.ffill(), at_full.bfill() - passed)
    most = _MOST_PASSED_IF_LOSSY if _keeps_capacity(old) else _MOST_PASSED
    return log[~(apart > most)]  # with no full charge, a fit may yet find some


def _curves(new: Any, old: Any) -> tuple[Floats, Floats, Floats]:
    """Return the new fit's SOC knots, and the voltages at rest of both fits there."""
    bounds, models = new.filter_["bounds"], (new.filter_, old.fitted_filter_.bank_model)
    soc = np.linspace(*soc_bounds(bounds), new.filter_["tables"].shape[1])
    celsius = np.full(len(soc), usual_temperature(new.signal_ranges_))
    own, other = (look_up(x["tables"], x["bounds"], soc, celsius) for x in models)
    return soc, own[:, OCV], other[:, OCV]


def _gain_by_knee(new: Any, old: Any) -> float | None:
    """Return the capacity over the new fit's, if the log goes from full to the knee.

    Only there does a voltage tell the SOC whatever the make or the age.
    """
    lowest = new.filter_["settings"]["lowest_soc"]
    soc, own, other = _curves(new, old)
    volts = np.interp(lowest, soc, own) * (1 + _CURVE_ERROR * np.array([-1, 0, 1]))
    least, likely, most = np.interp(volts, other, soc)
    if not (most - least < _KNEE_WIDTH and likely < 0.15):
        return None
    return float((1 - lowest) / (1 - likely))


def _continue_curve(new: Any, old: Any) -> None:
    """Below the SOCs of its log, give a new fit the old one's curve and its errors.

    A summer's log would otherwise have no knee for the winter.
    """
    model, before = new.filter_, old.fitted_filter_.bank_model
    settings, (soc, own, other) = model["settings"], _curves(new, old)
    lowest, known = settings["lowest_soc"], before["settings"]["lowest_soc"]
    first = max(np.searchsorted(soc, lowest), 1)
    # Where they meet, the two curves differ. That says less and less of the rest.
    apart = (own[first] - other[first]) * np.interp(
        soc[:first], [0, max(soc[first], 0.01)], [0, 1]
    )
    for tables in model["tables"], new.circuit_.tables_:
        tables[:, :first] = tables[:, first, None]
        tables[:, :first, OCV] += other[:first] + apart - own[first]
    stored = model["acceptance"]
    soc = np.linspace(*soc_bounds(model["bounds"]), stored.shape[1])
    below = soc[soc < lowest]
    stored[:, soc < lowest] = look_up(
        before["acceptance"], before["bounds"], below, 0 * below
    )
    noise = model["noise"]
    soc = np.linspace(*soc_bounds(model["bounds"]), noise.shape[1])
    celsius = np.full(len(soc), usual_temperature(new.signal_ranges_))
    error = look_up(before["noise"], before["bounds"], soc, celsius)
    # The new fit takes its errors to last less long, so it would average these away.
    lasts = [
        x["lasting_share"] * x["error_span"] ** 0.5
        for x in (before["settings"], settings)
    ]
    error *= lasts[0] / lasts[1]
    is_unseen = soc < lowest + _SELDOM_SEEN
    noise[:, is_unseen] = np.maximum(noise, error)[:, is_unseen]
    settings["lowest_soc"] = min(lowest, known)


def _keep_cutoff(gauge: dict[str, Any], cutoff: float) -> None:
    """A fit takes its lowest voltage for the cut-off, which would move the display."""
    if abs(gauge["settings"]["cutoff"] / cutoff - 1) > _CURVE_ERROR:
        gauge["floors"] = np.zeros(1)  # no discharge has met this one
    gauge["settings"]["cutoff"] = cutoff


def _score(estimator: Any, log: pd.DataFrame, first: int) -> tuple[float, ...]:
    """Judge a model on the rows from ``first`` on.

    Return the mean error of the voltage, that of the SOC just before it is full, and
    how far the capacity has strayed.
    """
    states = estimator.predict_states(log)
    strays = np.log(states["capacity"][first:] / states["capacity"].iloc[0]).abs().max()
    states = states[first:]
    is_full = states["events"].to_numpy() & FULL > 0
    soc = states["soc"].to_numpy() / estimator.soc_scale_
    # A charger that lets go for a moment does not end a stay.
    arrives = is_full[1:] & ~is_full[:-1] & (_lowest_since(soc, is_full)[:-1] < 0.9)
    miss = float(np.mean(np.abs(np.diff(soc))[arrives])) if arrives.any() else nan
    # At full, the voltage is the charger's.
    return float(states["innovation"][~is_full].abs().mean()), miss, strays


def _lowest_since(soc: np.ndarray, is_full: np.ndarray) -> np.ndarray:
    return pd.Series(soc).groupby(np.cumsum(is_full)).cummin().to_numpy()


class Learner:
    """A stream's history, and when to try a refit."""

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        self.is_on = True  # or else it only keeps the history
        self.drawn = 0.0  # capacities, ever
        self.next_row = _FEWEST_ROWS  # of all the rows ever, when a refit is due
        self.waited = 0.0  # s since then
        self.was_full = self.is_ready = False  # likewise since then
        self.reports: list[dict[str, Any]] = []
        vars(self).update(saved or {})
        self.history = StreamHistory(saved and saved["history"])

    def add(
        self, step: float, signals: tuple[float, ...], capacity: float, is_full: bool
    ) -> None:
        """Take a reading."""
        self.history.add(step, signals, capacity)
        if not step < _LONGEST_WAIT:
            return
        self.drawn += max(-signals[1], 0.0) * min(step, _LONGEST_STEP) / 3600 / capacity
        is_due = self.history.n_ever >= self.next_row and self.drawn > _LEAST_DRAWN
        if is_due and self.is_on:
            self.waited += step
            self.was_full |= is_full
            has_left = self.was_full and not is_full and signals[1] < 0
            self.is_ready |= has_left or self.waited > _LONGEST_WAIT

    def report(self, outcome: Outcome, time: float) -> None:
        """Note what came of an attempt, and wait for more rows."""
        times = self.history.table()["time"]
        n_recent = max(int((times > times.max() - _MOST_APART).sum()), _FEWEST_ROWS)
        self.next_row = self.history.n_ever + min(round(_GROWTH * len(times)), n_recent)
        self.waited, self.was_full, self.is_ready = 0.0, False, False
        report = {"time": time, "is_taken": outcome.estimator is not None}
        report |= {name: getattr(outcome, name) for name in Outcome._fields[1:]}
        self.reports = [*self.reports[1 - _MOST_REPORTS :], report]

    def save(self) -> dict[str, Any]:
        """Return a copy as plain data."""
        return vars(self) | {"history": self.history.save()}
