"""SOC from counting charge."""

from dataclasses import dataclass
from math import nan
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from .._circuit import (
    ChargeModel,
    check_capacity,
    check_sample_period,
    check_thinning,
    find_capacity_fault,
    fit_charge_model,
    invert,
    invert_rows,
    learn_ocv,
    soc_increments,
    temperature_of,
)
from .._contract import (
    Floats,
    Ints,
    Log,
    advance_clock,
    find_odd_capacity,
    validate_log,
    warn,
)
from .._counting import FULL_RULE, FULL_WATCH, is_full, learn_full_rule, watch_log
from .._filter import SOCStream, StreamChecks, start_stream
from .._numerics.recursions import accumulate
from .._utils.jit import from_records, jit_in_place, plain, to_records
from .._utils.options import option
from .._utils.params import check_choice, check_positive
from ._baseline import _Baseline

_GAP_ADVICE = (
    "The charge that flowed in it is unknown, so the count carries on from where it "
    "was. Split the run there, or leave initial_soc out to start afresh from voltage."
)


class CoulombCounter(_Baseline):
    """Count charge in and out of the cell.

    It is both a regressor and a transformer, whose column is ``soc_coulomb``. Each
    current reading stands for the time since the previous one, unless the labels show
    that the readings are samples. The count is not clipped,
    so a wrong capacity or start shows as an SOC outside 0 to 1.

    With ``full_voltage`` it is a shunt monitor: the count is set to 1 whenever the
    battery is full, and is kept between 0 and 1.

    Parameters
    ----------
    capacity : float, optional
        In Ah. By default it is learned. Given this and ``initial_soc``, ``fit`` needs
        no ``y``.
    initial_soc : float, optional
        The SOC at the start of every run, as a fraction. By default it is read from
        the first voltage, less its IR drop, and again after each gap. That is accurate
        for a rested cell.
    efficiency : float, optional
        The share of the charging current that is stored. By default it is learned
        with the capacity, and is 1 if the capacity is given.
    full_voltage : float or "auto", optional
        The voltage at which the charger or the BMS ends a charge, in V; "auto" finds
        it in the training log. The battery is full when charge has brought it there
        and the current has tapered. By default the count is never reset.
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    capacity_ : float
        In Ah.
    efficiency_ : float
        The coulombic efficiency.
    full_voltage_ : float
        In V; NaN if the count is never reset.
    n_features_in_ : int
        Number of columns used.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.physics import CoulombCounter
    >>> log = pd.DataFrame({"time": [0, 900, 1800], "current": -2.0})
    >>> CoulombCounter(capacity=2.0, initial_soc=1.0).fit(log).predict(log)
    array([1.  , 0.75, 0.5 ])
    """

    _output_name = "soc_coulomb"
    full_voltage: float | str | None = None
    _first_soc: float | None = None  # of one stream

    def __init__(
        self,
        capacity: float | None = None,
        initial_soc: float | None = None,
        *,
        efficiency: float | None = None,
        full_voltage: float | str | None = None,
        sample_period: float | None = None,
    ) -> None:
        self.capacity = capacity
        self.initial_soc = initial_soc
        self.efficiency = efficiency
        self.full_voltage = full_voltage
        self.sample_period = sample_period

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn whatever was not given.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. Columns other than voltage, current and temperature are ignored.
        y : array-like of shape (n_rows,), optional
            SOC, as a fraction or a percentage.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        for name in ("initial_soc", "efficiency"):
            if getattr(self, name) is not None:
                check_scalar(getattr(self, name), name, Real, min_val=0, max_val=1)
        for name in ("capacity", "efficiency"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        if isinstance(self.full_voltage, str):
            check_choice(self.full_voltage, "full_voltage", ("auto",))
        elif self.full_voltage is not None:
            check_positive(self.full_voltage, "full_voltage")
        log = self._validate(X, reset=True)
        soc = self._fractions(log, y, f"both {option('capacity')} and initial_soc=")

        self.capacity_, self.efficiency_ = self.capacity or 0.0, self.efficiency or 1.0
        self.overlap_ = 0.0
        if soc is not None and self.capacity is None:
            model = fit_charge_model(log, soc, efficiency=self.efficiency)
            self.capacity_, self.efficiency_, _, self.overlap_ = model
        elif soc is not None:
            check_capacity(log, soc, self.capacity_)
        elif not self.label_fault_ and (
            fault := find_odd_capacity(log, self.capacity_)
        ):
            warn(fault)
        if soc is not None:
            check_thinning(log, self.capacity_)
        if soc is not None and self.initial_soc is None:
            self.tables_, self.bounds_ = learn_ocv(log, soc, time_constants=(30, 500))
        self.full_rule_ = self._learn_full_rule(log, soc)
        self.full_voltage_ = self.full_rule_["voltage"] if self.full_rule_ else nan
        return self

    def stream(self, initial_soc: float | None = None) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Parameters
        ----------
        initial_soc : float, optional
            This run's SOC at its first reading, as a fraction.

        Returns
        -------
        SOCStream
            Its ``update`` gives what :meth:`predict` would.
        """
        return start_stream(self, initial_soc)

    def _start_at(self, soc: float) -> None:
        self._first_soc = soc

    def _find_fault(self, log: Log, soc: Floats) -> str | None:
        return find_capacity_fault(log, soc, float(self.capacity or 1))

    def _learn_full_rule(self, log: Log, soc: Floats | None) -> dict[str, float] | None:
        if self.full_voltage is None:
            return None
        told = None if isinstance(self.full_voltage, str) else self.full_voltage
        rule = learn_full_rule(log, self.capacity_, told, soc)
        if np.isnan(rule["voltage"]):
            warn(
                "The count will never be reset, since no charge in X ends at a "
                "charger's limit. Add a log with a full charge, or pass "
                f"{option('full_voltage')}."
            )
        return rule

    def _needs_labels(self) -> bool:
        return self.capacity is None or self.initial_soc is None

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        if self.initial_soc is not None:
            signals = self._stream_signals()
            return validate_log(self, X, reset=reset, signals=signals, learns=False)
        signals, optional = ["voltage", "current"], ["temperature"]
        return validate_log(self, X, reset=reset, signals=signals, optional=optional)

    def _soc(self, log: Log) -> Floats:
        period, _ = self.signal_ranges_.get("time", (None, None))
        check_thinning(log, self.capacity_, period)
        model = ChargeModel(self.capacity_, self.efficiency_, overlap=self.overlap_)
        increments = soc_increments(log, model)
        if self.initial_soc is None:
            check_sample_period(log, self.capacity_, self.tables_, self.bounds_)
            readings = log["voltage"], log["current"], temperature_of(log)
            first = (reading[log.segments[:-1]] for reading in readings)
            initial = invert_rows(self.tables_, self.bounds_, *first)
            return self._add_up(log, increments, log.segments, initial)
        if len(gaps := np.setdiff1d(log.segments, log.starts)):
            message = (
                f"The log has {len(gaps)} gap(s), the first before "
                f"{log.time[gaps[0]]:g} s in run {log.labels[log.run[gaps[0]]]!r}. "
                f"{_GAP_ADVICE}"
            )
            warn(message)
        initial = np.full(log.n_runs, float(self.initial_soc))
        return self._add_up(log, increments, log.starts, initial)

    def _add_up(
        self, log: Log, increments: Floats, bounds: Ints, initial: Floats
    ) -> Floats:
        if self.full_rule_ is None:
            return accumulate(increments, bounds, initial)
        full = watch_log(self.full_rule_, log, log["voltage"], log["current"])
        soc = np.empty(len(log))
        _count_and_reset(increments, plain(bounds), initial, full, soc)
        return soc

    def _stream_signals(self) -> list[str]:
        if self.initial_soc is not None:
            return ["current"] if self.full_voltage is None else ["voltage", "current"]
        return ["voltage", "current", "temperature"][: self.n_features_in_]

    def _tracker(self, saved: dict[str, Any] | None) -> "_Count":
        return _Count(self, **saved or {})


@jit_in_place
def _count_and_reset(
    increments: Floats, bounds: Ints, initial: Floats, full: np.ndarray, soc: Floats
) -> None:
    for piece in range(len(initial)):
        count = initial[piece]
        for row in range(bounds[piece], bounds[piece + 1]):
            count += increments[row]
            count = 1.0 if full[row] else min(max(count, 0.0), 1.0)
            soc[row] = count


@dataclass
class _Count:
    """One run of a counter, fed a reading at a time."""

    counter: CoulombCounter
    soc: float = 0.0
    usual_step: float = 0.0
    last_current: float = 0.0
    watch: dict[str, float] | None = None  # as it was saved

    def __post_init__(self) -> None:
        self.signals = self.counter._stream_signals()
        self._checks = StreamChecks(self.counter)
        if (rule := self.counter.full_rule_) is not None:
            self._rule, self._watch = (
                to_records([rule], FULL_RULE),
                np.zeros(1, FULL_WATCH),
            )
        if self.watch:
            self._watch = to_records([self.watch], FULL_WATCH)

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        self._checks.add(step, voltage, current, temperature)
        counter, first, is_gap = self.counter, np.isnan(step), False
        if not first:
            is_gap, self.usual_step = advance_clock(step, self.usual_step)
        if not (first or is_gap):
            mean = current - counter.overlap_ * (current - self.last_current)
            stored = mean * counter.efficiency_ if mean > 0 else mean
            self.soc += stored * step / (3600 * counter.capacity_)
        elif first and counter._first_soc is not None:
            self.soc = counter._first_soc
        elif counter.initial_soc is None:
            tables = counter.tables_, counter.bounds_
            self.soc = invert(*tables, voltage, current, temperature)
        elif first:
            self.soc = counter.initial_soc
        else:
            message = f"The stream has a gap of {step:g} s. {_GAP_ADVICE}"
            warn(message)
        if counter.full_rule_ is not None:
            rule, watch = self._rule[0], self._watch[0]
            full = is_full(rule, watch, nan if is_gap else step, voltage, current)
            self.soc = 1.0 if full else min(max(self.soc, 0.0), 1.0)
        self.last_current = current
        return self.soc

    def states(self, confidence: float | None = None) -> dict[str, float]:
        counter = self.counter
        return {"soc": self.soc * counter.soc_scale_, "capacity": counter.capacity_}

    def save(self) -> dict[str, Any]:
        names = "soc", "usual_step", "last_current"
        saved: dict[str, Any] = {name: float(getattr(self, name)) for name in names}
        if self.counter.full_rule_ is not None:
            saved["watch"] = from_records(self._watch)[0]
        return saved
