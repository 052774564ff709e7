"""Tell which runs of a log are one battery, and give each its history and its dates."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._contract import (
    SIGNALS,
    Floats,
    Log,
    as_log,
    as_pandas,
    check_current_sign,
    has_names,
    take_names,
    warn,
    warn_of_codes,
)
from .._utils.options import option
from ..exceptions import DataError

_MOST_OVERLAP = 0.25  # of the shorter of two exports that follow on
_MOST_VOLTAGE_RATIO = 1.25  # between the usual voltages of one battery's runs
_PAUSE = (
    86400.0  # s, between joined runs that have no dates; no charge counts across it
)


class Span(NamedTuple):
    """When a run was logged, in Unix time; NaN if that is not known."""

    start: float
    end: float
    voltage: float  # V, the median


class Battery(NamedTuple):
    """One battery's whole history, as a log of one run."""

    label: Hashable
    log: Log
    zero: Any  # the Timestamp or Timedelta at a time of 0; None for plain seconds

    def to_time(self, seconds: Floats) -> pd.Index:
        """Turn times of the log into the caller's kind."""
        if self.zero is None:
            return pd.Index(seconds)
        return self.zero + pd.to_timedelta(seconds, "s").round("ms")


def follow_on(spans: Sequence[Span]) -> bool:
    """Say whether some runs could be one battery's, one after the other."""
    return bool(np.isfinite(spans).all()) and all(
        a.end - b.start <= _MOST_OVERLAP * min(a.end - a.start, b.end - b.start)
        and abs(np.log(a.voltage / b.voltage)) < np.log(_MOST_VOLTAGE_RATIO)
        for a, b in pairwise(sorted(spans))
    )


def find_spans(table: Any) -> list[Span]:
    """Return when each run of a log was logged."""
    return [_span(*run) for run in _split_runs(_check(table))]


def split_batteries(table: Any, join: bool | None) -> Iterator[Battery]:
    """Yield each battery of a log."""
    log = _check(table)
    runs, labels = _split_runs(log), list(log.labels)
    may_join = join is None and len(runs) > 1 and _are_files(log)
    if may_join and (join := follow_on([_span(*run) for run in runs])):
        warn(
            f"Took the {len(runs)} runs as one battery's history, since their dates "
            f"follow on. Pass {option('join', True)} if that is right, or "
            f"{option('join', False)} for a fleet."
        )
    if join and len(runs) > 1:
        firsts = log.starts[:-1] if log.order is None else log.order[log.starts[:-1]]
        runs, labels = [_join([runs[k] for k in np.argsort(firsts)])], labels[:1]
    are_alike = len({type(zero) for _, zero in runs}) == 1
    for label, (rows, zero) in zip(labels, runs, strict=True):
        # Without its unread rows, a long loss of signal is a gap like any other.
        rows = rows[np.isfinite(rows["current"])]
        if not (rows["voltage"] > 0).any():
            raise DataError(f"{label!r} has no row with a voltage and a current.")
        own = as_log(rows, [name for name in SIGNALS if name in rows])
        yield Battery(label, own, zero if are_alike else None)


def _check(table: Any) -> Log:
    if has_names(table := as_pandas(table)):
        table = take_names(table, ["time", *SIGNALS])
        sensors = table.filter(regex=r"^temperature_\d+$")
        if "temperature" not in table and sensors.shape[1]:
            table = table.assign(temperature=sensors.median(axis=1))
    heat = ["temperature"] * ("temperature" in getattr(table, "columns", ()))
    log = as_log(table, ["voltage", "current", *heat])
    if log.axis != "time" or not log.named:
        raise DataError(
            "Health is measured from a DataFrame with time, voltage and current. Add a "
            "'time' column, or read the file with skbattery.io.read_log."
        )
    if not warn_of_codes(log):
        check_current_sign(log, log["voltage"], log["current"], strict=True)
    return log


def _split_runs(log: Log) -> list[tuple[pd.DataFrame, Any]]:
    """Return each run's rows with their time in s, and what a time of 0 stands for."""
    source: Any = log.source
    others = source.drop(columns=["run", "time"], errors="ignore").select_dtypes(
        "number"
    )
    others = others.reset_index(drop=True)
    others = others if log.order is None else others.iloc[log.order]
    others = others.assign(time=log.time, **{name: log[name] for name in log.columns})
    others.attrs = {}
    return [
        (others[rows], zero)
        for rows, zero in zip(log.runs(), log.origins(), strict=True)
    ]


def _are_files(log: Log) -> bool:
    """Say whether the reader made the runs, and no column of the files named them."""
    files = getattr(log.source, "attrs", {}).get("files", ())
    return bool(files) and not any("run" in file["columns"] for file in files)


def _span(rows: pd.DataFrame, zero: Any) -> Span:
    origin = zero.timestamp() if isinstance(zero, pd.Timestamp) else np.nan
    time = origin + rows["time"]
    return Span(time.min(), time.max(), rows["voltage"].median())


def _join(runs: list[tuple[pd.DataFrame, Any]]) -> tuple[pd.DataFrame, Any]:
    """Put runs in order of time, and drop what two of them both hold."""
    zeros = [zero for _, zero in runs]
    is_dated = all(isinstance(zero, pd.Timestamp) for zero in zeros)
    parts = [rows for rows, _ in runs]
    if is_dated:
        shifts = ((zero - zeros[0]).total_seconds() for zero in zeros)
        parts = [
            x.assign(time=x["time"] + s) for x, s in zip(parts, shifts, strict=True)
        ]
    by_start = sorted(parts, key=lambda rows: rows["time"].iloc[0])
    # With no dates, the clocks may still be one that ran on from run to run.
    spans = [Span(x["time"].min(), x["time"].max(), 1.0) for x in by_start]
    is_one_clock = is_dated or follow_on(spans)
    joined, end = list[pd.DataFrame](), -np.inf
    for rows in by_start if is_one_clock else parts:
        if joined and not is_one_clock:
            rows = rows.assign(time=rows["time"] - rows["time"].iloc[0] + end + _PAUSE)
        joined.append(rows[rows["time"] > end])
        end = max(end, rows["time"].iloc[-1])
    if not is_one_clock:
        warn(
            "The runs have no dates, so they are put end to end, a day apart. The "
            "trend's times then mean little; export the dates too."
        )
    return pd.concat(joined, ignore_index=True), zeros[0] if is_dated else None
