"""The transformers that add a row's history: earlier readings, and their means."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import TransformerMixin

from .._base import BatteryEstimator
from .._contract import TIME_TOLERANCE, Floats, Ints, Log, validate_log
from .._names import recognise_labels
from .._utils.jit import jit
from .._utils.params import check_durations, check_input_features
from ..exceptions import DataError

_DEFAULT_LAGS = {"time": (10, 30, 100, 300), "cycle": (1, 2)}


class _HistoryFeatures(TransformerMixin, BatteryEstimator, metaclass=ABCMeta):
    """Keep every column, and append features of the past of some of them."""

    columns: Sequence[str | int] | None

    @abstractmethod
    def _plan(self, log: Log) -> list[str]:
        """Settle the parameters, and return a suffix for each feature of a column."""

    @abstractmethod
    def _fill(self, log: Log, signal: Floats, features: Floats) -> None:
        """Write the features of one column, one for each suffix."""

    def _default_columns(self, log: Log) -> Sequence[str]:
        return log.columns

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and note the columns.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        self._fit(validate_log(self, X, reset=True))
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Do as :meth:`fit` and then :meth:`transform`, but read the table only once.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table.
        y : None
            Ignored.
        **fit_params : dict
            For the ``fit`` of a subclass.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_features_out)
            As from :meth:`transform`.
        """
        if fit_params or not type(self).__module__.startswith("skbattery."):
            return super().fit_transform(X, y, **fit_params)  # it may have other steps
        self._fit(log := validate_log(self, X, reset=True))
        return self._transform(log)

    def transform(self, X: Any) -> Any:
        """Append the features, each from its row and earlier rows of the run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_features_out)
            A DataFrame, with run and time in its index, if ``X`` is one.
        """
        return self._transform(validate_log(self, X, learns=False))

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input columns.

        Returns
        -------
        ndarray of str
            The inputs, and then the features.
        """
        names = check_input_features(self, input_features)
        added = [f"{names[i]}_{end}" for end in self.suffixes_ for i in self.positions_]
        return np.array([*names, *added], dtype=object)

    def _fit(self, log: Log) -> None:
        chosen = self._default_columns(log) if self.columns is None else self.columns
        chosen = [chosen] if isinstance(chosen, str) else chosen
        self.positions_ = [_position(log, column) for column in chosen]
        self.suffixes_ = self._plan(log)

    def _transform(self, log: Log) -> Any:
        names, kept = self.get_feature_names_out(), len(log.columns)
        result = np.empty((len(log), len(names)), order="F")
        result[:, :kept] = log.values
        for offset, position in enumerate(self.positions_):
            features = result[:, kept + offset :: len(self.positions_)]
            self._fill(log, result[:, position], features)
        return log.output(result, list(names), self)


def _position(log: Log, column: str | int) -> int:
    if column not in log.columns and (
        match := recognise_labels(log.columns).get(str(column))
    ):
        column = match.label
    if isinstance(column, str) and column in log:
        return log.columns.index(column)
    if not isinstance(column, str) and 0 <= column < len(log.columns):
        return int(column)
    raise DataError(
        f"The column {column!r} is missing; the table has {list(log.columns)}. "
        "Add it, or choose others with columns=."
    )


class LagFeatures(_HistoryFeatures):
    """Append earlier readings, to give any regressor a network's history.

    A lag takes the last reading that is at least that old. Where the run, or the
    stretch since a gap, is younger than the lag, it takes the first reading.

    Parameters
    ----------
    lags : sequence of float, optional
        How far back to look, in s (cycles in a cycle table). By default 10, 30, 100
        and 300 s, or 1 and 2 cycles.
    columns : sequence of str or int, optional
        The columns to look back on. By default, all.
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    lags_ : list of float
        The lags in use.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and time.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.preprocessing import LagFeatures
    >>> log = pd.DataFrame({"time": [0, 5, 10], "voltage": [4.0, 3.8, 3.6]})
    >>> LagFeatures(lags=(5,)).fit_transform(log)
          voltage  voltage_lag_5
    time
    0         4.0            4.0
    5         3.8            4.0
    10        3.6            3.8
    """

    def __init__(
        self,
        lags: Sequence[float] | None = None,
        *,
        columns: Sequence[str | int] | None = None,
        sample_period: float | None = None,
    ) -> None:
        self.lags = lags
        self.columns = columns
        self.sample_period = sample_period

    def _plan(self, log: Log) -> list[str]:
        lags = _DEFAULT_LAGS[log.axis or "time"] if self.lags is None else self.lags
        self.lags_ = check_durations(lags, "lags")
        return [f"lag_{lag:g}" for lag in self.lags_]

    def _fill(self, log: Log, signal: Floats, features: Floats) -> None:
        for lag, column in zip(self.lags_, features.T, strict=True):
            _look_back(signal, log.time, log.segments, lag, column)


@jit
def _look_back(
    signal: Floats, time: Floats, segments: Ints, lag: float, out: Floats
) -> None:
    for segment in range(len(segments) - 1):
        past = segments[segment]
        for row in range(segments[segment], segments[segment + 1]):
            while past < row and time[row] - time[past + 1] >= lag - TIME_TOLERANCE:
                past += 1
            out[row] = signal[past]


class RollingFeatures(_HistoryFeatures):
    """Append trailing means and exponential means to a log.

    The default turns voltage, current and temperature into the five inputs of
    Premkumar et al. (2022). Means are weighted by time, so they do not depend on how
    densely a stretch was sampled; on an even clock they equal pandas'
    ``rolling("500s").mean()``. They start afresh in each run and after a gap.

    Parameters
    ----------
    windows : sequence of float, default=(500,)
        Lengths of the trailing means, in s (cycles in a cycle table).
    time_constants : sequence of float, default=()
        Time constants of the exponential means, in s (cycles in a cycle table). An
        exponential mean starts at the first reading.
    columns : sequence of str or int, optional
        The columns to average. By default voltage and current, which in a bare array
        are the first two. If the table has neither, every column.
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    windows_, time_constants_ : list of float
        The durations in use.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and time.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.preprocessing import RollingFeatures
    >>> log = pd.DataFrame({"time": [0, 1, 2], "voltage": [4.0, 3.8, 3.6]})
    >>> RollingFeatures(windows=(2,), columns=["voltage"]).fit_transform(log)
          voltage  voltage_mean_2
    time
    0         4.0             4.0
    1         3.8             3.9
    2         3.6             3.7
    """

    def __init__(
        self,
        windows: Sequence[float] = (500,),
        *,
        time_constants: Sequence[float] = (),
        columns: Sequence[str | int] | None = None,
        sample_period: float | None = None,
    ) -> None:
        self.windows = windows
        self.time_constants = time_constants
        self.columns = columns
        self.sample_period = sample_period

    def _default_columns(self, log: Log) -> Sequence[str]:
        if not log.named:
            return log.columns[:2]
        if log.axis != "cycle" and ("voltage" in log or "current" in log):
            return ["voltage", "current"]  # one without the other is an error
        return log.columns

    def _plan(self, log: Log) -> list[str]:
        self.windows_ = check_durations(self.windows, "windows")
        self.time_constants_ = check_durations(self.time_constants, "time_constants")
        return [f"mean_{window:g}" for window in self.windows_] + [
            f"ewm_{constant:g}" for constant in self.time_constants_
        ]

    def _fill(self, log: Log, signal: Floats, features: Floats) -> None:
        columns = iter(features.T)
        for window in self.windows_:
            _trailing_mean(signal, log.time, log.segments, window, next(columns))
        for constant in self.time_constants_:
            _exponential_mean(signal, log.steps, log.segments, constant, next(columns))


@jit
def _trailing_mean(
    signal: Floats, time: Floats, segments: Ints, window: float, out: Floats
) -> None:
    for segment in range(len(segments) - 1):
        start, stop = segments[segment], segments[segment + 1]
        origin = signal[start]  # sums of differences stay small and exact
        oldest, area, first_step = start, 0.0, 0.0
        for row in range(start, stop):
            if time[row] == time[start]:
                out[row] = signal[row]
                continue
            step = time[row] - time[row - 1]
            # The first row has no step of its own, and borrows the next one's.
            first_step = first_step or step
            area += (signal[row] - origin) * step
            while time[row] - time[oldest] >= max(window - TIME_TOLERANCE, 1e-12):
                if oldest > start:
                    area -= (signal[oldest] - origin) * (
                        time[oldest] - time[oldest - 1]
                    )
                oldest += 1
            since = time[oldest - 1] if oldest > start else time[start] - first_step
            out[row] = origin + area / (time[row] - since)


@jit
def _exponential_mean(
    signal: Floats, steps: Floats, segments: Ints, time_constant: float, out: Floats
) -> None:
    last_step, gain = 0.0, 0.0
    for segment in range(len(segments) - 1):
        mean = signal[segments[segment]]
        for row in range(segments[segment], segments[segment + 1]):
            if steps[row] != last_step:
                last_step, gain = steps[row], -np.expm1(-steps[row] / time_constant)
            mean += gain * (signal[row] - mean)
            out[row] = mean
