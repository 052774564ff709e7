"""How far a pack's cells are apart, over time."""

from typing import Any

import numpy as np
import pandas as pd

from .._contract import as_log, as_pandas
from ..exceptions import DataError
from ._style import COLOURS, broken, elapsed_time, finish, get_axes

_MOST_ROWS = 2000
_FAR = 3.5  # times the cells' scatter, for an outlier when there is no summary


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
    rows = np.arange(0, len(log), len(log) // _MOST_ROWS + 1)
    socs = socs.iloc[log.sort(np.arange(len(log)))[rows]]
    socs = socs.rename(columns=lambda name: int(name.removeprefix("soc_")))
    scale = 100 if socs.max(axis=None) <= 1.5 else 1
    apart = scale * socs.sub(socs.median(axis=1), axis=0)
    named = dict(zip(_outliers(apart, summary).items(), COLOURS, strict=False))

    ax, (time, label) = get_axes(ax, figsize=(8, 4)), elapsed_time(log)
    x = broken(time[rows], log.run[rows])
    lines = {k: broken(y.to_numpy(), log.run[rows]) for k, y in apart.items()}
    for line in lines.values():
        ax.plot(x, line, color="#BBBBBB", linewidth=0.5)
    for (cell, reason), colour in named.items():
        ax.plot(x, lines[cell], color=colour, label=f"cell {cell}: {reason}")
    if named:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return finish(ax, label, "SOC less the median cell's (points)")


def _outliers(apart: pd.DataFrame, summary: pd.DataFrame | None) -> dict[int, str]:
    """Give a reason for each, the furthest first."""
    means = apart.mean().sort_values(key=np.abs, ascending=False)
    if summary is not None:
        flags = summary["flag"].reindex(means.index, fill_value="")
        return flags[flags != ""].to_dict()
    far = means[means.abs() > max(_FAR * 1.48 * means.abs().median(), 1.0)]
    return {cell: f"{mean:+.1f} on average" for cell, mean in far.items()}
