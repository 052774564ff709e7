"""Estimate SOC one reading at a time."""

from copy import deepcopy
from difflib import get_close_matches
from math import copysign, isfinite, isinf, isnan, nan
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from .._base import Saveable
from .._contract import (
    usual_temperature,
    warn,
    warn_of_no_temperature,
)
from .._gauge import GaugeMixin, LiveGauge
from .._names import is_ours, recognise_labels
from .._utils.options import option
from .._utils.params import check_fraction
from ..exceptions import DataError
from ._learning import Learner, Outcome, Refit
from ._state import FULL
from ._takeover import read_belief, resume

_ALIKE = 0.75  # by difflib; "votlage" is this like "voltage", and "average" is not
_SAME_VOLTAGE = 1.3  # two logs of one battery have mean voltages within this ratio

_CATCH_UP = 0.02 / 3600  # SOC per s, at which the answer moves over to a new model


class Tracker(Protocol):
    """One run of an estimator, which its ``_tracker(saved)`` starts or resumes."""

    signals: list[str]  # that a reading must have

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Return the SOC as a fraction. A run's first step is NaN."""

    def states(self, confidence: float | None = None) -> dict[str, float]:
        """Return what is known now; with ``confidence``, also the SOC's bounds."""

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""


class SOCStream(Saveable):
    """One run of a fitted estimator, fed a reading at a time.

    Get one from an estimator's ``stream`` method. It uses constant memory, and can be
    pickled and resumed. Refitting the estimator does not disturb it; to go on with the
    new fit, call :meth:`switch_to`.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.physics import CoulombCounter
    >>> log = pd.DataFrame({"time": [0], "current": [0.0]})
    >>> stream = CoulombCounter(capacity=2.0, initial_soc=1.0).fit(log).stream()
    >>> stream.update(time=0, current=-2.0), stream.update(time=36, current=-2.0)
    (1.0, 0.99)
    """

    _public_package = "physics"
    _gauge: LiveGauge | None
    _learner: Learner | None = None
    _lag = 0.0  # of the SOC that is given, behind a model's that has taken over
    _refits_itself = True  # or else its owner does, in another thread; not saved

    def __init__(self, estimator: Any, state: dict[str, Any] | None) -> None:
        self._estimator = deepcopy(estimator)
        self._tracker: Tracker = self._estimator._tracker(state)
        self._start_gauge(None)
        self._required = self._tracker.signals
        self._time = nan
        self._time_set_back = nan  # of a skipped reading, if it was the last one
        self._temperature = nan  # the last that was read
        self._has_warned_of_temperature = False
        self._origin: int | None = None
        self._unused: set[str] = set()  # keywords that have been looked at; not saved

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_unused"]
        state.pop("_refits_itself", None)
        state["_learner"] = self._learner and self._learner.save()
        state["_state"] = state.pop("_tracker").save()
        state["_gauge"] = self._gauge and self._gauge.catch_up().save()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._tracker = self._estimator._tracker(vars(self).pop("_state"))
        self._start_gauge(self._gauge)
        self._unused = set()
        saved: Any = self._learner
        self._learner = saved and Learner(saved)

    def update(
        self,
        *,
        time: Any,
        current: float,
        voltage: float | None = None,
        temperature: float | None = None,
        **cells: float | None,
    ) -> float:
        """Take a reading, and return the SOC now. A refused reading changes nothing.

        Parameters
        ----------
        time : float, datetime or timedelta
            In s. A reading that is earlier than the last is skipped, with a warning. If
            the next goes on from it, the clock is taken to have been set back.
        current : float
            In A; positive charges the cell.
        voltage : float, optional
            In V. A Kalman filter coasts through None and NaN.
        temperature : float, optional
            In °C. If it is missing, the last one stands in, with one warning.
        **cells : float
            For a ``PackSOC``: ``voltage_1``, ... and any ``temperature_1``, ... Those
            that were not read may be left out. Unknown keywords are ignored, with a
            warning if one looks like a signal's name misspelt.

        Returns
        -------
        float
            A fraction, or a percentage if the estimator was fitted on those.
        """
        seconds = time if type(time) is float else self._seconds(time)
        if cells and not all(map(is_ours, cells)):
            cells, unused = _under_our_names(cells)
            voltage = cells.pop("voltage", voltage)
            temperature = cells.pop("temperature", temperature)
            if not unused <= self._unused:
                passed = cells | {"voltage": voltage, "temperature": temperature}
                self._warn_of_misspelt(unused - self._unused, passed)
        readings = {
            "voltage": nan if voltage is None else float(voltage),
            "current": nan if current is None else float(current),
            "temperature": nan if temperature is None else float(temperature),
        }
        for name, value in readings.items():
            if not isfinite(value) and (
                isinf(value) or (name in self._required and name != "temperature")
            ):
                raise DataError(
                    f"{name} is missing, NaN or infinite at {seconds} s. Pass a "
                    "number, or skip this reading."
                )
        if (step := self._step_to(seconds)) is None:
            return self._known(None)["soc"]
        as_read = tuple(readings.values())
        readings["temperature"] = self._hold(readings["temperature"], cells, seconds)
        update: Any = self._tracker.update  # only a pack's takes cells
        soc = update(step, *readings.values(), **cells)
        self._time, self._time_set_back = seconds, nan
        if self._gauge:
            self._gauge.add()
        if self._lag:
            self._lag = copysign(max(abs(self._lag) - _CATCH_UP * step, 0), self._lag)
            soc = self._known(None)["soc"] / self._estimator.soc_scale_
        if self._learner:
            self._learn(self._learner, step, as_read)
        return float(soc) * self._estimator.soc_scale_

    @property
    def states(self) -> pd.Series:
        """What is known after the last reading: a row of ``predict_states``.

        A :class:`CoulombCounter` has only ``soc``, and its fixed ``capacity``. A
        ``PackSOC`` has ``soc``, each cell's as from ``predict_cells``, and then
        ``capacity`` and ``capacity_std``.
        """
        return pd.Series(self._known(None))

    @property
    def estimator(self) -> Any:
        """A copy of the fitted estimator in use, which learning may have replaced."""
        return deepcopy(self._estimator)

    @property
    def refits(self) -> pd.DataFrame:
        """What came of the last 50 attempts of ``learn=True``.

        Each row has the ``time`` in s, whether the new model ``is_taken``, its mean
        ``voltage_error`` in V on the rows that were held out, the ``previous_error`` of
        the model before it, and a ``message`` that says all this.
        """
        columns = ["time", "is_taken", *Outcome._fields[1:]]
        reports = self._learner.reports if self._learner else []
        return pd.DataFrame(reports, columns=columns)

    def switch_to(self, estimator: Any) -> None:
        """Go on with another fit to the same battery.

        The SOC, the capacity and the sensor's offset are kept, and so is the history
        of ``learn=True``.

        Parameters
        ----------
        estimator : KalmanSOC or HybridSOC
            A fitted one, as the stream's own must be.
        """
        check_is_fitted(estimator)
        if fault := self._find_switch_fault(estimator):
            raise DataError(f"The run cannot go on with this model: {fault}.")
        # What was found with a wrong chemistry or number of cells is worth nothing.
        sheets = self._datasheet, estimator.datasheet_
        kinds = {(x["chemistry"], x["cells"]) for x in sheets if x}
        self._take_over(deepcopy(estimator), keeps=len(kinds) < 2)
        if (learner := self._learner) and estimator.datasheet_:
            learner.next_row = min(learner.next_row, learner.history.n_ever)

    def interval(self, confidence: float = 0.9) -> tuple[float, float]:
        """Bound the SOC after the last reading, as ``predict_interval`` would.

        Parameters
        ----------
        confidence : float, default=0.9
            Between 0 and 1.

        Returns
        -------
        lower, upper : float
            In the unit of :meth:`update`.
        """
        known = self._known(check_fraction(confidence, "confidence"))
        if "soc_lower" not in known:
            name = type(self._estimator).__name__
            raise TypeError(f"{name} has no interval. Stream a KalmanSOC or HybridSOC.")
        return known["soc_lower"], known["soc_upper"]

    def gauge(
        self,
        *,
        cutoff: float | None = None,
        load: Any = None,
        confidence: float | None = None,
    ) -> pd.Series:
        """Say what is left after the last reading, as ``predict_gauge`` would.

        Parameters
        ----------
        cutoff : float, optional
            In V. Keep to one, since a change starts ``display_soc`` afresh.
        load : float, str, Series or DataFrame, optional
            The load from here on; by default, the recent one.
        confidence : float, optional
            Also give bounds.

        Returns
        -------
        Series
            A row of ``predict_gauge``.
        """
        return pd.Series(self._live_gauge().answers(cutoff, load, confidence))

    def limits(
        self,
        *,
        seconds: float = 10,
        min_voltage: float,
        max_voltage: float,
        max_current: float | None = None,
    ) -> pd.Series:
        """Say what the battery can give or take now, as ``predict_limits`` would.

        Parameters
        ----------
        seconds : float, default=10
            For how long the current must hold.
        min_voltage, max_voltage : float
            In V.
        max_current : float, optional
            In A, either way.

        Returns
        -------
        Series
            A row of ``predict_limits``.
        """
        asked = seconds, min_voltage, max_voltage, max_current
        return pd.Series(self._live_gauge().limits(*asked))

    def _set_learning(self, is_on: bool) -> None:
        """Start or pause learning. A history that has been begun is kept up."""
        if is_on and not _has_bank(self._estimator):
            raise DataError(
                f"{option('learn', True)} needs a KalmanSOC or a HybridSOC, fitted by "
                "this release or the last. Fit one, or start from a datasheet."
            )
        if is_on or self._learner:
            self._learner = self._learner or Learner()
            self._learner.is_on = is_on

    def _learn(self, learner: Learner, step: float, signals: tuple[float, ...]) -> None:
        tracker: Any = self._tracker
        low, high = tracker.fitted.voltage_limits
        signals = (signals[0] if low < signals[0] < high else nan, *signals[1:])
        is_full = bool(int(tracker.estimate["events"][0]) & FULL)
        learner.add(step, signals, self._estimator.capacity_, is_full)
        if self._refits_itself and (refit := self._due_refit()):
            self._end_refit(refit.run())

    def _due_refit(self) -> Refit | None:
        if not (self._learner and self._learner.is_on and self._learner.is_ready):
            return None
        belief, log = read_belief(self._tracker), self._learner.history.table()
        return Refit(self._estimator, log, belief.sure_capacity, belief.offset)

    def _end_refit(self, outcome: Outcome) -> None:
        assert self._learner
        if outcome.estimator is not None:
            self._take_over(outcome.estimator, keeps=True)
        self._learner.report(outcome, self._time)

    def _find_switch_fault(self, new: Any) -> str | None:
        old = self._estimator
        if not (hasattr(old, "filter_") and _has_bank(new)):
            return "only a newly fitted KalmanSOC or HybridSOC takes over, from another"
        if old.datasheet_ and new.datasheet_:
            return None
        levels = (np.mean(x.signal_ranges_["voltage"]) for x in (old, new))
        volts, capacities = sorted(levels), sorted([old.capacity_, new.capacity_])
        if volts[1] > _SAME_VOLTAGE * volts[0] or capacities[1] > 2 * capacities[0]:
            return "their voltages or their capacities are those of different batteries"
        return None

    def _take_over(self, estimator: Any, keeps: bool) -> None:
        tracker = estimator._tracker(None)
        gauge = LiveGauge(tracker, None)
        if isfinite(self._time):
            history = self._learner.history.table() if self._learner else None
            assert self._gauge
            gauges = self._gauge.catch_up(), gauge.gauge
            given = self._known(None)["soc"] / self._estimator.soc_scale_
            resume(tracker, gauges, history, read_belief(self._tracker), keeps)
            self._lag = keeps * (given - read_belief(tracker).soc)
        self._estimator, self._tracker, self._gauge = estimator, tracker, gauge
        self._required = tracker.signals

    @property
    def _datasheet(self) -> dict[str, Any] | None:
        return getattr(self._estimator, "datasheet_", None)

    def _start_gauge(self, saved: Any) -> None:
        self._gauge = None
        if isinstance(self._estimator, GaugeMixin):
            self._gauge = LiveGauge(self._tracker, saved)

    def _live_gauge(self) -> LiveGauge:
        if self._gauge is None:
            name = type(self._estimator).__name__
            raise TypeError(f"{name} has no gauge. Stream a KalmanSOC or HybridSOC.")
        if not self._gauge.has_reading():
            raise DataError("The gauge has had no reading yet. Call update first.")
        return self._gauge

    def _warn_of_misspelt(self, unused: set[str], passed: dict[str, Any]) -> None:
        """Point out keywords that resemble a signal which the reading lacks."""
        self._unused |= unused
        estimator = self._estimator
        cells = getattr(estimator, "cells_", []) + getattr(
            estimator, "thermometers_", []
        )
        lacking = [
            x for x in ("voltage", "temperature", *cells) if passed.get(x) is None
        ]
        for keyword in sorted(unused):
            for name in get_close_matches(keyword.lower(), lacking, 1, _ALIKE):
                warn(f"{keyword}= is not a signal, and is ignored. Is it {name}=?")

    def _step_to(self, seconds: float) -> float | None:
        """Return the time since the last reading; None if this one is skipped."""
        if not isfinite(seconds):
            raise DataError(f"time must be finite; got {seconds}. Skip this reading.")
        if not seconds < self._time:
            return seconds - self._time
        if self._time_set_back < seconds:
            # The step to the skipped reading is unknown, and taken to be as long.
            return 2 * (seconds - self._time_set_back)
        self._time_set_back = seconds
        warn(
            f"time went back from {self._time} s to {seconds} s, so this reading is "
            "skipped. If the next goes on from it, the clock was set back, and the run "
            "goes on. Start a new stream() for a new run."
        )
        return None

    def _hold(self, celsius: float, cells: dict[str, Any], seconds: float) -> float:
        """Return the temperature to use: this reading's, or else the last."""
        if sensors := getattr(self._estimator, "thermometers_", ()):
            celsius = pd.Series(
                [cells.get(name) for name in sensors], dtype=float
            ).median()
        elif "temperature" not in self._required:
            return 0.0
        if not isnan(celsius):
            self._temperature = celsius
            return celsius
        # A model from a datasheet does without a thermometer.
        is_missed = not (self._datasheet and isnan(self._temperature))
        if is_missed and not self._has_warned_of_temperature:
            self._has_warned_of_temperature = True
            warn_of_no_temperature(f"temperature is missing at {seconds} s")
        if isnan(self._temperature):
            cell = getattr(self._estimator, "estimator_", self._estimator)
            return usual_temperature(cell.signal_ranges_)
        return self._temperature

    def _known(self, confidence: float | None) -> dict[str, float]:
        if not isfinite(self._time):
            raise DataError("The stream has had no reading yet. Call update first.")
        known = self._tracker.states(confidence)
        if self._lag:
            scale = self._estimator.soc_scale_
            low, high = sorted([0.0, scale, known["soc"]])[::2]
            soc = known["soc"] = min(max(known["soc"] + scale * self._lag, low), high)
            if confidence:
                known["soc_lower"] = min(known["soc_lower"], soc)
                known["soc_upper"] = max(known["soc_upper"], soc)
        return known

    def _seconds(self, time: Any) -> float:
        kind = getattr(getattr(time, "dtype", None), "kind", "")
        if kind == "m" or hasattr(time, "total_seconds"):
            return pd.Timedelta(time) / pd.Timedelta(seconds=1)
        if kind != "M" and not hasattr(time, "year"):
            return float(time)
        if pd.isna(time):
            return nan
        nanoseconds = pd.Timestamp(time).value
        self._origin = nanoseconds if self._origin is None else self._origin
        return (nanoseconds - self._origin) / 1e9


def _under_our_names(readings: dict[str, Any]) -> tuple[dict[str, Any], set[str]]:
    """Convert the voltages and temperatures that ``read_log`` knows; name the rest."""
    ours = {name: value for name, value in readings.items() if is_ours(name)}
    unknown = set(readings) - set(ours)
    for name, (label, factor, offset, _) in recognise_labels(readings).items():
        unknown.discard(label)
        if name.startswith(("voltage", "temperature")) and not is_ours(label):
            value = readings[label]
            ours.setdefault(name, None if value is None else value * factor + offset)
    return ours, unknown


def _has_bank(estimator: Any) -> bool:
    return getattr(estimator, "filter_", {}).get("engine") == "bank"


def start_stream(
    estimator: Any, initial_soc: float | None, learn: bool = False
) -> SOCStream:
    """Do an estimator's ``stream``."""
    check_is_fitted(estimator)
    if initial_soc is not None:
        check_scalar(initial_soc, "initial_soc", Real, min_val=0, max_val=1)
        estimator = deepcopy(estimator)
        estimator._start_at(float(initial_soc))
    stream = SOCStream(estimator, None)
    stream._set_learning(learn)
    return stream
