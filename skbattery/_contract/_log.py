"""A table's rows, ordered by run and time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_array, column_or_1d

from .._names import conform, recognise
from ..exceptions import DataError
from ._clock import check_one_recording_per_run, find_steps, to_seconds
from ._frames import as_pandas, configured_output, factorize, join_keys, make_frame

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Axis = Literal["time", "cycle"]

SIGNALS = ("voltage", "current", "temperature")


@dataclass(frozen=True, eq=False)
class Log:
    """The rows of a log or a cycle table, sorted by run label and then by time.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_columns)
        The features. Run and time are not among them.
    columns : tuple of str
        Their names. A bare array's are ``x0``, ``x1``, ...
    time : ndarray of shape (n_rows,)
        Seconds, or cycles in a cycle table.
    starts : ndarray of shape (n_runs + 1,)
        The first row of each run, and then ``n_rows``.
    labels : pandas.Index
        The label of each run.
    axis : {"time", "cycle"} or None
        Where ``time`` came from; None if the rows were taken as evenly spaced.
    order : ndarray of shape (n_rows,) or None
        The caller's position of each row; None if nothing had to move.
    source : DataFrame or None
        The caller's table; None for a bare array.
    """

    values: Floats
    columns: tuple[str, ...]
    time: Floats
    starts: Ints
    labels: pd.Index
    axis: Axis | None
    order: Ints | None
    source: pd.DataFrame | None

    def __len__(self) -> int:
        return len(self.time)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def __getitem__(self, column: str) -> Floats:
        return np.ascontiguousarray(self.values[:, self.columns.index(column)])

    def find(self, column: str) -> Floats | None:
        """Return a numeric column of the caller's table, taken or not."""
        if column in self:
            return self[column]
        if (source := self.source) is None:
            return None
        if column not in source and (match := recognise(source).get(column)):
            source = conform(source, [column] * match.is_sure)
        found = source.get(column)
        if found is None or not pd.api.types.is_numeric_dtype(found):
            return None
        return self.sort(found.to_numpy(np.float64, copy=True, na_value=np.nan))

    @property
    def named(self) -> bool:
        """Whether the caller named the columns, so that physics may be checked."""
        return has_names(self.source)

    @property
    def n_runs(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def run(self) -> Ints:
        """The number of each row's run."""
        return np.repeat(np.arange(self.n_runs), np.diff(self.starts))

    def runs(self) -> Iterator[slice]:
        """Yield the rows of each run."""
        return (slice(start, stop) for start, stop in pairwise(self.starts))

    @cached_property
    def _steps_and_openings(self) -> tuple[Floats, NDArray[np.bool_]]:
        return find_steps(self.time, self.starts)

    @property
    def steps(self) -> Floats:
        """Time since the previous row; 0 at a run's start and after a gap.

        A reading stands for the step that ends at it, as cyclers log it.
        """
        return self._steps_and_openings[0]

    @property
    def openings(self) -> NDArray[np.bool_]:
        """Whether each row starts a run or follows a gap."""
        return self._steps_and_openings[1]

    @cached_property
    def segments(self) -> Ints:
        """Like ``starts``, for the unbroken stretches between gaps."""
        return np.append(np.flatnonzero(self.openings), len(self))

    @cached_property
    def period(self) -> float:
        """The median step."""
        steps = self.steps[self.steps > 0]
        return float(np.median(steps)) if len(steps) else 1.0

    def subset(self, rows: NDArray[np.bool_]) -> "Log":
        """Return some rows as a log of their own, whose caller's order is this one."""
        sizes = np.bincount(self.run[rows], minlength=self.n_runs)
        return replace(
            self,
            values=self.values[rows],
            time=self.time[rows],
            starts=np.append(0, np.cumsum(sizes[sizes > 0])),
            labels=self.labels[sizes > 0],
            order=None,
            source=None,
        )

    def cut(self, length: float, phase: float = 0.0) -> "Log":
        """Start a new run after each ``length`` of time, the first ``phase`` sooner."""
        piece = (self.time - self.time[self.starts[self.run]] + phase) // length
        starts = np.union1d(self.starts, np.flatnonzero(np.diff(piece)) + 1)
        return replace(self, starts=starts, labels=pd.RangeIndex(len(starts) - 1))

    def assign(self, column: str, values: Floats) -> "Log":
        """Return a copy in which one column is changed or added."""
        if column not in self:
            wider = np.column_stack([self.values, values])
            return replace(self, values=wider, columns=(*self.columns, column))
        changed = self.values.copy(order="F")
        changed[:, self.columns.index(column)] = values
        return replace(self, values=changed)

    def sort(self, rows: ArrayLike) -> NDArray[Any]:
        """Put an array that is in the caller's order into this one."""
        rows = np.asarray(rows)
        return rows if self.order is None else rows[self.order]

    def restore(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Put an array that is in this order back into the caller's."""
        if self.order is None:
            return rows
        restored = np.empty_like(rows)
        restored[self.order] = rows
        return restored

    def target(self, y: Any, *, multi_output: bool = False) -> Floats:
        """Validate ``y`` and sort it."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if len(y) != len(self):
            raise DataError(
                f"X and y have inconsistent numbers of samples: {len(self)} and "
                f"{len(y)}. Pass one label for each row."
            )
        return self.sort(y if multi_output else column_or_1d(y, warn=True))

    def weights(self, sample_weight: Any) -> Floats | None:
        """Validate ``sample_weight`` and sort it."""
        if sample_weight is None:
            return None
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        if weights.shape != (len(self),):
            raise DataError(
                f"sample_weight has the shape {weights.shape}, for {len(self)} rows. "
                "Pass one weight for each row."
            )
        if weights.min() < 0 or not weights.any():
            raise DataError(
                "sample_weight must not be negative, nor all zero; it runs from "
                f"{weights.min():g} to {weights.max():g}."
            )
        return self.sort(weights)

    def output(
        self, rows: NDArray[Any], columns: Sequence[str], transformer: Any = None
    ) -> Any:
        """Return a transformer's result: a table if the caller passed one."""
        rows = self.restore(rows)
        if self.source is None:
            return rows
        if transformer is None or (kind := configured_output(transformer)) == "default":
            return pd.DataFrame(rows, self.caller_index(), list(columns), copy=False)
        keys = [
            pd.Index(self.source[n]) for n in ("run", self.axis) if n in self.source
        ]
        return make_frame(kind, rows, columns, self.source.index, keys)

    def origins(self) -> list[Any]:
        """Return what a time of 0 stands for in each run, such as a date; or None."""
        clock = self.caller_index().get_level_values(-1)
        if clock.dtype.kind in "mM":
            return [clock.min() - pd.Timedelta(seconds=self.time.min())] * self.n_runs
        files = getattr(self.source, "attrs", {}).get("files", ())
        known = {run: x["origin"] for x in files for run in x.get("runs", ())}
        return [
            None if x is None else pd.Timestamp(x, unit="s").round("ms")
            for x in map(known.get, self.labels)
        ]

    def caller_index(self) -> pd.Index:
        """Return the run and time of each row, in the caller's order and types."""
        if self.source is None:
            return pd.RangeIndex(len(self))
        if not {"run", self.axis} & set(self.source.columns):
            return self.source.index
        found = (_find(self.source, name) for name in ("run", self.axis) if name)
        if len(levels := [level for level in found if level is not None]) == 1:
            return levels[0]
        # The runs are numbered already, and labels that are text are slow to compare.
        firsts = (
            self.starts[:-1] if self.order is None else self.order[self.starts[:-1]]
        )
        codes, labels = factorize(levels[0][firsts])
        runs = self.restore(np.repeat(codes, np.diff(self.starts))), labels
        return join_keys([runs, factorize(levels[1])], [x.name for x in levels])

    def table(self, rows: NDArray[Any], columns: Sequence[str]) -> pd.DataFrame:
        """Label sorted rows with run number and time, for an inner estimator."""
        names = ["run", self.axis or "time"]
        index = pd.MultiIndex.from_arrays([self.run, self.time], names=names)
        return pd.DataFrame(rows, index, list(columns), copy=False)


def has_names(X: Any) -> bool:
    """Say whether ``X`` is a DataFrame whose columns have names."""
    return isinstance(X, pd.DataFrame) and (
        X.shape[1] == 0 or any(isinstance(name, str) for name in X.columns)
    )


def signal_kind(column: str) -> str:
    """Return ``voltage`` for a pack's ``voltage_7``, and any other name unchanged."""
    match = re.fullmatch(r"(voltage|temperature)_\d+", column)
    return match[1] if match else column


def find_axis(X: pd.DataFrame) -> Axis | None:
    """Say whether a table is a log, a cycle table, or has no clock."""
    names = {*X.columns, *X.index.names}
    if "time" in names or _clock_level(X) is not None:
        return "time"
    return "cycle" if "cycle" in names else None


def feature_names(X: pd.DataFrame) -> list[str]:
    """List the columns of a table, less its run and its clock."""
    keys = {"run", find_axis(X) or "run"}
    return [name for name in X.columns if name not in keys]


def as_log(
    X: Any, columns: Sequence[str] | None = None, *, sample_period: float | None = None
) -> Log:
    """Order a table by run and time. NaN and infinite features are let through.

    Parameters
    ----------
    X : DataFrame or array-like of shape (n_rows, n_columns)
        A log, a cycle table, or a bare array.
    columns : sequence of str, optional
        The columns of a DataFrame to take. By default, all but run and time.
    sample_period : float, optional
        Seconds between the rows of a table with no clock. By default, 1.
    """
    X = as_pandas(X)
    frame = X if isinstance(X, pd.DataFrame) else None
    if has_names(X):
        names = feature_names(X) if columns is None else list(columns)
        values = _numbers(X, names)
    else:
        values = check_array(X, dtype=np.float64, ensure_all_finite=False)
        names = [f"x{position}" for position in range(values.shape[1])]

    axis = None if frame is None else find_axis(frame)
    run, labels = _number_runs(frame, len(values))
    order = None if np.all(run[1:] >= run[:-1]) else np.argsort(run, kind="stable")
    run = run if order is None else run[order]
    starts = np.r_[0, np.flatnonzero(run[1:] != run[:-1]) + 1, len(run)]
    if frame is None or axis is None:
        position = np.arange(len(run)) - np.repeat(starts[:-1], np.diff(starts))
        time = position * float(sample_period or 1.0)
    else:
        time = _clock(frame, axis)
        time = time if order is None else time[order]
    values = values if order is None else values[order]

    forward = time[1:] > time[:-1]
    forward[starts[1:-1] - 1] = True
    if not forward.all():
        by_time = np.lexsort((time, run))
        check_one_recording_per_run(time, values, by_time, starts, labels, str(axis))
        time, values = time[by_time], values[by_time]
        order = by_time if order is None else order[by_time]
    return Log(values, tuple(names), time, starts, labels, axis, order, frame)


def _numbers(X: pd.DataFrame, names: list[str]) -> Floats:
    if len(X) == 0:
        raise DataError("The table is empty: it has 0 samples. Pass at least one row.")
    if X.columns.has_duplicates:
        name = X.columns[X.columns.duplicated()][0]
        raise DataError(f"Two columns are named {name!r}. Rename or drop one.")
    values = np.empty((len(X), len(names)), order="F")
    for position, name in enumerate(names):
        if name not in X.columns:
            raise DataError(
                f"The column {name!r} is missing; the table has {list(X.columns)}. Add "
                "it, rename the column that holds it, or pass the table through "
                "skbattery.io.read_log."
            )
        try:
            if X[name].dtype.kind in "mMc":
                raise TypeError
            values[:, position] = X[name].to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            raise DataError(
                f"The column {name!r} is not numeric (its type is {X[name].dtype}). "
                "Drop it, convert it to numbers, or pass the table through "
                "skbattery.io.read_log."
            ) from None
    return values


def _find(X: pd.DataFrame, name: str) -> pd.Index | None:
    """Return the column or index level that holds the run, time or cycle."""
    if name in X.columns:
        return pd.Index(X[name])
    if name in X.index.names:
        return X.index.get_level_values(name)
    if name == "time" and (level := _clock_level(X)) is not None:
        return X.index.get_level_values(level).rename(name)
    return None


def _clock_level(X: pd.DataFrame) -> int | None:
    """Find an index level of datetimes or timedeltas: a clock under any name."""
    if "cycle" in X.index.names:
        return None
    for position, level in enumerate(getattr(X.index, "levels", [X.index])):
        if level.dtype.kind in "mM" and level.name != "run":
            return position
    return None


def _clock(X: pd.DataFrame, axis: Axis) -> Floats:
    return np.require(to_seconds(_find(X, axis), axis), requirements=["C", "W"])


def _number_runs(X: pd.DataFrame | None, n_rows: int) -> tuple[NDArray[Any], pd.Index]:
    """Give each run a number, in the order of the labels."""
    if X is None or "run" not in {*X.columns, *X.index.names}:
        return np.zeros(n_rows, dtype=np.int8), pd.Index([0], dtype=object)
    if "run" not in X.columns and isinstance(X.index, pd.MultiIndex):
        level = X.index.names.index("run")
        codes, labels = X.index.codes[level], X.index.levels[level]
    else:
        codes, labels = factorize(_find(X, "run"))
    if codes.min() < 0:
        raise DataError(
            f"run is missing (NaN) in {np.sum(codes < 0)} row(s), first at position "
            f"{codes.argmin()}. Give those rows a label, or drop them."
        )
    used = np.unique(codes[np.r_[True, codes[1:] != codes[:-1]]])
    ranks, used_labels = pd.factorize(labels[used].astype(object), sort=True)
    rank_of_code = np.zeros(len(labels), dtype=codes.dtype)
    rank_of_code[used] = ranks
    return rank_of_code[codes], pd.Index(used_labels, dtype=object)
