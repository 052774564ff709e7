"""SOC from counting charge."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from .._circuit import (
    ChargeModel,
    check_capacity,
    check_pace,
    check_thinning,
    fit_charge_model,
    invert,
    invert_rows,
    learn_ocv,
    soc_increments,
    temperature_of,
)
from .._contract import Floats, Log, advance_clock, validate_log
from .._filter import SOCStream
from .._params import check_positive
from .._recursions import accumulate
from ..exceptions import DataWarning
from ._baseline import _Baseline

_HOLE_ADVICE = (
    "The charge that flowed in it is unknown, so the count carries on from where it "
    "was. Split the run there, or leave initial_soc out to start afresh from voltage."
)


class CoulombCounter(_Baseline):
    """Count charge in and out of the cell.

    It is both a regressor and a transformer, whose column is ``soc_coulomb``. Each
    current reading stands for the time since the previous one, unless the labels show
    that the readings are samples. The count is not clipped,
    so a wrong capacity or start shows as an SOC outside 0 to 1.

    Parameters
    ----------
    capacity : float, optional
        In Ah. By default it is learned. Given this and ``initial_soc``, ``fit`` needs
        no ``y``.
    initial_soc : float, optional
        The SOC at the start of every run, as a fraction. By default it is read from
        the first voltage, less its IR drop, and again after each hole. That is accurate
        for a rested cell.
    efficiency : float, optional
        The share of the charging current that is stored. By default it is learned
        with the capacity, and is 1 if the capacity is given.
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    capacity_ : float
        In Ah.
    efficiency_ : float
        The coulombic efficiency.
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

    def __init__(
        self,
        capacity: float | None = None,
        initial_soc: float | None = None,
        *,
        efficiency: float | None = None,
        sample_period: float | None = None,
    ) -> None:
        self.capacity = capacity
        self.initial_soc = initial_soc
        self.efficiency = efficiency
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
        log = self._validate(X, reset=True)
        soc = self._fractions(log, y, "both capacity= and initial_soc=")

        self.capacity_, self.efficiency_ = self.capacity or 0.0, self.efficiency or 1.0
        self.overlap_ = 0.0
        if soc is not None and self.capacity is None:
            model = fit_charge_model(log, soc, efficiency=self.efficiency)
            self.capacity_, self.efficiency_, _, self.overlap_ = model
        elif soc is not None:
            check_capacity(log, soc, self.capacity_)
        if soc is not None:
            check_thinning(log, self.capacity_)
        if soc is not None and self.initial_soc is None:
            self.tables_, self.bounds_ = learn_ocv(log, soc, time_constants=(30, 500))
        return self

    def stream(self) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Returns
        -------
        SOCStream
            Its ``update`` gives what :meth:`predict` would.
        """
        check_is_fitted(self)
        return SOCStream(self, None)

    def _needs_labels(self) -> bool:
        return self.capacity is None or self.initial_soc is None

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        if self.initial_soc is not None:
            return validate_log(self, X, reset=reset, signals=["current"], learns=False)
        signals, optional = ["voltage", "current"], ["temperature"]
        return validate_log(self, X, reset=reset, signals=signals, optional=optional)

    def _soc(self, log: Log) -> Floats:
        period, _ = self.signal_ranges_.get("time", (None, None))
        check_thinning(log, self.capacity_, period)
        model = ChargeModel(self.capacity_, self.efficiency_, overlap=self.overlap_)
        increments = soc_increments(log, model)
        if self.initial_soc is None:
            check_pace(log, self.capacity_, self.tables_, self.bounds_)
            readings = log["voltage"], log["current"], temperature_of(log)
            first = (reading[log.segments[:-1]] for reading in readings)
            initial = invert_rows(self.tables_, self.bounds_, *first)
            return accumulate(increments, log.segments, initial)
        if len(holes := np.setdiff1d(log.segments, log.starts)):
            message = (
                f"The log has {len(holes)} hole(s), the first before "
                f"{log.time[holes[0]]:g} s in run {log.labels[log.run[holes[0]]]!r}. "
                f"{_HOLE_ADVICE}"
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        initial = np.full(log.n_runs, float(self.initial_soc))
        return accumulate(increments, log.starts, initial)

    def _stream_signals(self) -> list[str]:
        if self.initial_soc is not None:
            return ["current"]
        return ["voltage", "current", "temperature"][: self.n_features_in_]

    def _tracker(self, saved: dict[str, Any] | None) -> "_Count":
        return _Count(self, **saved or {})


@dataclass
class _Count:
    """One run of a counter, fed a reading at a time."""

    counter: CoulombCounter
    soc: float = 0.0
    usual_step: float = 0.0
    last_current: float = 0.0

    def update(
        self, step: float, voltage: float, current: float, temperature: float
    ) -> float:
        counter, first, hole = self.counter, np.isnan(step), False
        if not first:
            hole, self.usual_step = advance_clock(step, self.usual_step)
        if not (first or hole):
            mean = current - counter.overlap_ * (current - self.last_current)
            stored = mean * counter.efficiency_ if mean > 0 else mean
            self.soc += stored * step / (3600 * counter.capacity_)
        elif counter.initial_soc is None:
            tables = counter.tables_, counter.bounds_
            self.soc = invert(*tables, voltage, current, temperature)
        elif first:
            self.soc = counter.initial_soc
        else:
            message = f"The stream has a hole of {step:g} s. {_HOLE_ADVICE}"
            warnings.warn(message, DataWarning, stacklevel=3)
        self.last_current = current
        return self.soc

    def states(self, confidence: float | None = None) -> dict[str, float]:
        counter = self.counter
        return {"soc": self.soc * counter.soc_scale_, "capacity": counter.capacity_}

    def save(self) -> dict[str, Any]:
        return {
            n: float(getattr(self, n)) for n in ("soc", "usual_step", "last_current")
        }
