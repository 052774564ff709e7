"""Tables of scores, as pictures."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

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
