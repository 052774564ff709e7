"""A battery's health over its life."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from ._style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    SKY,
    VERMILION,
    finish,
    get_axes,
    label_time,
)

_SOURCES = {
    "discharge": ("full discharge", BLUE, "o"),
    "curve": ("voltage curve", GREEN, "."),
    "bms": ("BMS", ORANGE, "s"),
}


def plot_health(
    table: pd.DataFrame, *, worn_out: float | None = None, ax: Any = None
) -> np.ndarray:
    """Plot one battery's table from :func:`~skbattery.health.assess`.

    Parameters
    ----------
    table : DataFrame
        The rows of one run.
    worn_out : float, optional
        A capacity in Ah to mark as the end of life.
    ax : three matplotlib Axes, optional
        For the capacity, the resistance and the energy. By default, a new figure's.

    Returns
    -------
    ndarray of Axes
        The axes drawn on.
    """
    if "run" in table.index.names and len(runs := table.index.unique("run")) > 1:
        raise DataError(f"Plot one battery, as in table.loc[{runs[0]!r}].")
    time = table.index.get_level_values("time")
    if time.dtype.kind == "m":
        time = time.total_seconds()
    is_dated = time.dtype.kind == "M"
    x = (time.tz_localize(None) if is_dated else time / 86400).to_numpy()
    top, middle, bottom = axes = get_axes(ax, 3, sharex=True, height_ratios=[2, 1, 1])

    capacity, lower, upper = (
        table[f"capacity{end}"] for end in ("", "_lower", "_upper")
    )
    is_shown = capacity.notna().to_numpy()
    top.vlines(x[is_shown], lower[is_shown], upper[is_shown], SKY, alpha=0.5, lw=3)
    top.plot(x, capacity, color=BLUE, lw=1)
    for source, (label, colour, marker) in _SOURCES.items():
        if (rows := (table["source"] == source).to_numpy()).any():
            top.plot(x[rows], capacity[rows], marker, color=colour, ms=5, label=label)
    # Beside measurements, far lower bounds would only flatten the plot.
    is_bound = ~is_shown & ~(lower < 0.8 * capacity.min()).to_numpy()
    if is_bound.any():
        top.plot(x[is_bound], lower[is_bound], "^", color=GREY, ms=5, label="at least")
    if worn_out:
        top.axhline(worn_out, color=VERMILION, ls="--", lw=1, label="worn out")
    top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    finish(top, "", "Capacity (Ah)")

    middle.plot(x, 1000 * table["resistance"], ".-", color=BLUE)
    middle.set_ylim(0, 1300 * np.nan_to_num(table["resistance"].max(), nan=1e-3))
    finish(middle, "", "Resistance (mΩ)")

    daily = table["energy_out"] * 86400 / table["time_logged"].clip(lower=86400)
    unit, size = ("kWh", 1000) if daily.max() > 1000 else ("Wh", 1)
    bottom.plot(x, daily / size, ".-", color=BLUE)
    bottom.set_ylim(0, 1.3 * daily.max() / size or 1)
    finish(bottom, "", f"Drawn ({unit}/day)")
    label_time(bottom, "" if is_dated else "Time (days)")
    if is_dated and len(x) == 1:
        bottom.set_xlim(x[0] - np.timedelta64(4, "D"), x[0] + np.timedelta64(4, "D"))
    return axes
