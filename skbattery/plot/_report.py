"""Tables of scores, as pictures and as one self-contained HTML page."""

import os
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .._files import page
from .._files.formats import check_format, check_replaceable
from .._utils.readable import readable
from ._style import BLUE, SKY, finish, get_axes, plain


def plot_comparison(
    table: pd.DataFrame,
    *,
    metric: str = "rmse",
    unit: str = "unit of y",
    ax: Axes | None = None,
) -> Axes:
    """Plot the result of :func:`~skbattery.model_selection.compare`, best first.

    Parameters
    ----------
    table : DataFrame
        A row for each estimator. Those that failed are left out.
    metric : str, default="rmse"
        The column to draw.
    unit : str, default="unit of y"
        For the axis label.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    scores, axes = (
        table[metric].dropna().sort_values(ascending=metric != "r2"),
        get_axes(ax),
    )
    colours = [BLUE, *[SKY] * (len(scores) - 1)]
    axes.bar_label(
        axes.barh(list(map(plain, scores.index)), scores, color=colours),
        fmt="%.3g",
        padding=3,
    )
    axes.invert_yaxis()
    axes.margins(x=0.1)
    label = {
        "r2": "R²",
        "mape": "MAPE (fraction)",
        "max_error": f"Max error ({unit})",
    }.get(metric)
    timing = (
        f"{metric.replace('_', ' ').capitalize()} (s)"
        if metric.endswith("time")
        else None
    )
    return finish(axes, label or timing or f"{metric.upper()} ({unit})", "")


def plot_stress(
    table: pd.DataFrame, *, unit: str = "unit of y", ax: Axes | None = None
) -> Axes:
    """Plot the result of :func:`~skbattery.model_selection.stress_test`.

    Parameters
    ----------
    table : DataFrame
        RMSE by estimator and scenario.
    unit : str, default="unit of y"
        For the colour bar's label.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    size = 2.5 + 0.7 * max(table.shape[1], 5), 1.2 + 0.45 * max(len(table), 3)  # inches
    axes, values = get_axes(ax, figsize=size), table.to_numpy(float)
    image = axes.imshow(values, cmap="cividis_r", norm=LogNorm(), aspect="auto")
    axes.set_xticks(
        range(table.shape[1]), [plain(c).replace(" ", "\n", 1) for c in table]
    )
    axes.set_yticks(range(len(table)), map(plain, table.index))
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if value > 0 and image.norm(value) > 0.45 else "black"
        text = f"{value:.2g}" if value < 1 else f"{value:.3g}"
        axes.text(column, row, text, ha="center", va="center", color=colour)
    ticks = LogLocator(subs=(1, 2, 5))
    axes.figure.colorbar(
        image, ax=axes, label=f"RMSE ({unit})", ticks=ticks, format="%g"
    ).minorticks_off()
    return axes


def write_report(
    path: str | os.PathLike[str],
    comparisons: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    unit: str = "the unit of y",
    about: str = "",
    figures: Mapping[str, Figure] | None = None,
    files: Sequence[Mapping[str, Any]] = (),
    warnings: Sequence[str] = (),
) -> None:
    """Write a page that says which model won and by how much.

    The page loads nothing from elsewhere, and no text in it is taken as markup.

    Parameters
    ----------
    path : path
        The file to write, whole or not at all. Only an earlier report is replaced.
    comparisons : DataFrame or dict of DataFrame
        One result of :func:`~skbattery.model_selection.compare`, or several by title.
    unit : str, default="the unit of y"
        Of the errors in those tables.
    about : str, default=""
        A line on the data and the validation.
    figures : dict of matplotlib Figure, optional
        By caption.
    files : list of dict, default=()
        What was read: ``log.attrs["files"]``, from :func:`~skbattery.io.read_log`.
    warnings : list of str, default=()
        Anything else that the reader should know.
    """
    check_format(Path(path), ["HTML"])
    check_replaceable(Path(path), "report", page.is_titled("comparison"))
    if isinstance(comparisons, pd.DataFrame):
        comparisons = {"Results": comparisons}
    sections = [_ranking(title, table, unit) for title, table in comparisons.items()]
    if figures:
        sections += [
            "<h2>Plots</h2>",
            *(page.figure(*pair) for pair in figures.items()),
        ]
    page.write(Path(path), "comparison", about, sections, warnings, files)


def _ranking(title: str, table: pd.DataFrame, unit: str) -> str:
    table = table.sort_values("rmse")
    (best, least), *others = table["rmse"].dropna().items()
    verdict = f"{best} has the lowest error, with an RMSE of {least:.3g} ({unit})."
    if others and others[0][1] > 0:
        second, error = others[0]
        verdict += (
            f" That is {1 - least / error:.0%} less than {second}, at {error:.3g}."
        )
    failures = [
        f"{name} failed. {error}" for name, error in table["error"].dropna().items()
    ]
    return (
        f'<h2>{escape(title)}</h2><p class="verdict">{escape(verdict)}</p>'
        f"{page.table(readable(table))}<p class='about'>RMSE, MAE and max error are in "
        f"{escape(unit)}. Times are per fold.</p>{page.bullets(failures)}"
    )
