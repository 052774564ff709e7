"""A filter's states, its gauge and a pack's cells, over time."""

from typing import Any

import numpy as np
import pandas as pd

from .._contract import Log, as_log, as_pandas
from ..exceptions import DataError
from ._style import (
    BLUE,
    COLOURS,
    GREEN,
    dated_time,
    elapsed_time,
    extremes,
    finish,
    get_axes,
    label_time,
    line_maker,
)

_STATE_LABELS = {
    "soc": "SOC (%)",
    "capacity": "Capacity (Ah)",
    "resistance": "Resistance\n(1 = as fitted)",
    "current_offset": "Sensor\noffset (A)",
}

# Each column's panel, its factor to the unit shown, and its colour.
_GAUGE_LINES = {
    "display_soc": (0, 100, BLUE),
    "energy_left": (1, 1, BLUE),
    "time_to_empty": (2, 1 / 3600, BLUE),
    "time_to_full": (2, 1 / 3600, GREEN),
}
_GAUGE_LABELS = ("SOC shown (%)", "Energy left (Wh)", "Time (h)")

_MOST_ROWS = 2000
_FAR = 3.5  # times the cells' scatter, for an outlier when there is no summary


def plot_states(states: pd.DataFrame, X: Any = None, *, ax: Any = None) -> Any:
    """Plot the SOC, capacity, resistance and sensor offset that a filter has tracked.

    Parameters
    ----------
    states : DataFrame
        From ``predict_states``, or the table that ``skbattery predict`` wrote. The band
        around the capacity is two standard deviations to either side.
    X : DataFrame, optional
        The log, for its run and time, if ``states`` does not have them. Runs are drawn
        on their dates, or else end to end.
    ax : four matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    ndarray of four Axes
        One for each state.
    """
    names = [*_STATE_LABELS, "capacity_std"]
    log, values = _read(states, X, names, "KalmanSOC or HybridSOC")
    values["soc"] = values["soc"] * (100 if np.nanmax(values["soc"]) <= 1.5 else 1)
    time, time_label = dated_time(log)
    rows = extremes(*(np.nan_to_num(values[name]) for name in ("soc", "capacity")))
    drawn = line_maker(log, rows)
    x = drawn(time)
    axes = get_axes(ax, len(_STATE_LABELS), sharex=True, figsize=(8, 7))
    for panel, (name, label) in zip(axes, _STATE_LABELS.items(), strict=True):
        panel.plot(x, drawn(values[name]), color=BLUE, linewidth=1)
        finish(panel, "", label)
        if name == "capacity":
            band = (values[name] + n * values["capacity_std"] for n in (-2, 2))
            panel.fill_between(x, *map(drawn, band), color=BLUE, alpha=0.2, linewidth=0)
    label_time(axes[-1], time_label)
    return axes


def plot_gauge(gauge: pd.DataFrame, X: Any = None, *, ax: Any = None) -> Any:
    """Plot the SOC that is shown, the energy left, and the times to empty and to full.

    Parameters
    ----------
    gauge : DataFrame
        From ``predict_gauge``, or the table that ``skbattery predict --gauge`` wrote.
        Its bounds are drawn, if it has any.
    X : DataFrame, optional
        The log, for its run and time, if ``gauge`` does not have them. Runs are drawn
        on their dates, or else end to end.
    ax : three matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    ndarray of three Axes
        From the top.
    """
    log, values = _read(gauge, X, list(_GAUGE_LINES), "predict_gauge")
    time, time_label = dated_time(log)
    drawn = line_maker(log, extremes(*(np.nan_to_num(values[x]) for x in _GAUGE_LINES)))
    x = drawn(time)
    axes = get_axes(ax, len(_GAUGE_LABELS), sharex=True, figsize=(11, 6))
    for name, (panel, factor, colour) in _GAUGE_LINES.items():
        label = name.removeprefix("time_").replace("_", " ")
        line = factor * drawn(values[name])
        # A time leaps wherever the current nears 0, so its points are not joined.
        style = "." if name.startswith("time") else "-"
        axes[panel].plot(x, line, style, color=colour, lw=1, ms=1.5, label=label)
        if f"{name}_lower" in values:
            band = (factor * drawn(values[f"{name}_{x}"]) for x in ("lower", "upper"))
            axes[panel].fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
    for panel, label in zip(axes, _GAUGE_LABELS, strict=True):
        finish(panel, "", label)
    # The first forecasts of a light load would dwarf the rest.
    times = np.append(values["time_to_empty"], values["time_to_full"]) / 3600
    if (times > 0).any():
        axes[-1].set_ylim(0, 1.6 * np.quantile(times[times > 0], 0.85))
    axes[0].set_ylim(0, 102)
    above = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "ncols": 2}
    axes[-1].legend(frameon=False, markerscale=6, **above)
    label_time(axes[-1], time_label)
    return axes


def plot_cells(
    cells: pd.DataFrame,
    summary: pd.DataFrame | None = None,
    X: Any = None,
    *,
    ax: Any = None,
) -> Any:
    """Plot each cell's SOC against the median cell's, and name the outliers.

    Parameters
    ----------
    cells : DataFrame
        From ``predict_cells``, or the table that ``skbattery predict`` wrote.
    summary : DataFrame, optional
        From ``summarize_cells``, whose flags then say which cells are named, and why.
        By default those are named whose SOC is far from the others' on average.
    X : DataFrame, optional
        The log, for its run and time, if ``cells`` does not have them. Runs are drawn
        end to end.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes
        With a line for each cell.
    """
    socs = as_pandas(cells).filter(regex=r"^soc_\d+$").dropna(axis=1, how="all")
    if socs.empty:
        raise DataError("There is no 'soc_1' to plot. Use PackSOC's predict_cells.")
    log = as_log(cells if X is None else X, [])
    shown = np.arange(len(log)) % (len(log) // _MOST_ROWS + 1) == 0
    rows = np.flatnonzero(shown)
    socs = socs.iloc[log.sort(np.arange(len(log)))[rows]]
    socs = socs.rename(columns=lambda name: int(name.removeprefix("soc_")))
    scale = 100 if socs.max(axis=None) <= 1.5 else 1
    apart = scale * socs.sub(socs.median(axis=1), axis=0)
    named = dict(zip(_outliers(apart, summary).items(), COLOURS, strict=False))

    ax, (time, label) = get_axes(ax, figsize=(8, 4)), elapsed_time(log)
    drawn = line_maker(log.subset(shown), np.arange(len(rows)))
    x, lines = drawn(time[rows]), {k: drawn(y.to_numpy()) for k, y in apart.items()}
    for line in lines.values():
        ax.plot(x, line, color="#BBBBBB", linewidth=0.5)
    for (cell, reason), colour in named.items():
        ax.plot(x, lines[cell], color=colour, label=f"cell {cell}: {reason}")
    if named:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return finish(ax, label, "SOC less the median cell's (points)")


def _read(table: Any, X: Any, names: list[str], source: str) -> tuple[Log, Any]:
    """Order some columns, and any bounds of theirs, by run and time."""
    table = as_pandas(table)
    if missing := [name for name in names if name not in table]:
        raise DataError(f"There is no {missing[0]!r} to plot. Use {source}.")
    log = as_log(table if X is None else X, [])
    return log, {x: log.sort(table[x]) for x in table if str(x).startswith((*names,))}


def _outliers(apart: pd.DataFrame, summary: pd.DataFrame | None) -> dict[int, str]:
    """Give a reason for each, the furthest first."""
    means = apart.mean().sort_values(key=np.abs, ascending=False)
    if summary is not None:
        flags = summary["flag"].reindex(means.index, fill_value="")
        return flags[flags != ""].to_dict()
    far = means[means.abs() > max(_FAR * 1.48 * means.abs().median(), 1.0)]
    return {cell: f"{mean:+.1f} on average" for cell, mean in far.items()}
