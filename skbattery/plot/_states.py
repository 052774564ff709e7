"""A filter's states over a battery's life."""

from typing import Any

import numpy as np
import pandas as pd

from .._contract import as_log, as_pandas
from ..exceptions import DataError
from ._style import BLUE, broken, elapsed_time, extremes, finish, get_axes

_LABELS = {
    "soc": "SOC (%)",
    "capacity": "Capacity (Ah)",
    "resistance": "Resistance\n(1 = as fitted)",
    "current_offset": "Sensor\noffset (A)",
}


def plot_states(states: pd.DataFrame, X: Any = None, *, ax: Any = None) -> Any:
    """Plot the SOC, capacity, resistance and sensor offset that a filter has tracked.

    Parameters
    ----------
    states : DataFrame
        From ``predict_states``, or the table that ``skbattery predict`` wrote. The band
        around the capacity is two standard deviations to either side.
    X : DataFrame, optional
        The log, for its run and time, if ``states`` does not have them. Runs are drawn
        end to end.
    ax : four matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    ndarray of four Axes
        One for each state.
    """
    states = as_pandas(states)
    if missing := [name for name in (*_LABELS, "capacity_std") if name not in states]:
        raise DataError(
            f"There is no {missing[0]!r} to plot. Use KalmanSOC or HybridSOC."
        )
    log = as_log(states if X is None else X, [])
    values = {name: log.sort(states[name]) for name in (*_LABELS, "capacity_std")}
    values["soc"] = values["soc"] * (100 if np.nanmax(values["soc"]) <= 1.5 else 1)
    time, time_label = elapsed_time(log)
    rows = extremes(*(np.nan_to_num(values[name]) for name in ("soc", "capacity")))

    def drawn(line: np.ndarray) -> np.ndarray:
        return broken(line[rows], log.run[rows])

    x = drawn(time)
    axes = get_axes(ax, len(_LABELS), sharex=True, figsize=(8, 7))
    for panel, (name, label) in zip(axes, _LABELS.items(), strict=True):
        panel.plot(x, drawn(values[name]), color=BLUE, linewidth=1)
        finish(panel, "", label)
        if name == "capacity":
            band = (values[name] + n * values["capacity_std"] for n in (-2, 2))
            panel.fill_between(x, *map(drawn, band), color=BLUE, alpha=0.2, linewidth=0)
    axes[-1].set_xlabel(time_label)
    return axes
