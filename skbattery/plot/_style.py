"""Colours, axes, and lines that stay quick on a million rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from .._contract import Floats, Ints, Log

# Okabe and Ito's colours, which are told apart under colour blindness.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#555555"
_BINS = 1500


def get_axes(ax: Any, *shape: int, **settings: Any) -> Any:
    """Return the caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(*shape, layout="constrained", **settings)[1]
    if shape and np.size(ax) != np.prod(shape):
        raise ValueError(
            f"ax must be {np.prod(shape)} axes, one for each panel; got {np.size(ax)}."
        )
    return np.ravel(ax) if shape else ax


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and lighten their frame."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(text).replace("$", r"\$")


def extremes(*lines: Floats) -> Ints:
    """Choose rows to draw: each line's lowest and highest in each pixel or so."""
    n_rows = len(lines[0])
    if n_rows <= 4 * _BINS:
        return np.arange(n_rows)
    padded = np.arange(-(-n_rows // _BINS) * _BINS)
    bins = padded.clip(max=n_rows - 1).reshape(_BINS, -1)
    picks = [
        pick(line[bins], axis=1) for line in lines for pick in (np.argmin, np.argmax)
    ]
    return np.union1d([bins[np.arange(_BINS), pick] for pick in picks], [0, n_rows - 1])


def line_maker(log: Log, rows: Ints) -> Callable[[Any], Floats]:
    """Return a function that picks a line's rows, with a break between runs."""
    breaks = np.flatnonzero(np.diff(log.run[rows])) + 1
    return lambda values: np.insert(values[rows].astype(float), breaks, np.nan)


def elapsed_time(log: Log) -> tuple[Floats, str]:
    """Return each row's time with the runs end to end, and the label of that axis."""
    if log.axis is None:
        return np.arange(len(log), dtype=float), "Row"
    steps = np.diff(log.time, prepend=0)
    steps[log.starts[:-1]] = 0
    elapsed = np.cumsum(steps)
    unit, seconds = ("days", 86_400) if elapsed[-1] > 5 * 86_400 else ("h", 3600)
    return elapsed / seconds, f"Time ({unit})"


def dated_time(log: Log) -> tuple[Floats, str]:
    """Return each row's date and no label; or do as above, if runs lack dates."""
    origins = log.origins()
    if all(isinstance(each, pd.Timestamp) for each in origins):
        days = date2num([each.tz_localize(None) for each in origins])[log.run]
        days += log.time / 86_400
        firsts, lasts = np.sort([days[log.starts[:-1]], days[log.starts[1:] - 1]])
        if (firsts[1:] >= lasts[:-1]).all():  # runs that overlap would hide each other
            return days, ""
    return elapsed_time(log)


def label_time(ax: Axes, label: str) -> None:
    """Label a time axis. With no label, it has dates."""
    ax.set_xlabel(label)
    if not label:
        ax.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=9))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
