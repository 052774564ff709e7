"""Estimates against their reference."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from sklearn.utils import check_consistent_length

from .._contract import Log, as_log, order_rows, percent_scale
from .._numerics.recursions import count_over_gaps
from ._style import BLUE, GREY, VERMILION, extremes, finish, get_axes, line_maker


def _in_percent(y_true: Any, X: Any, *estimates: Any) -> tuple[Log, list[Any]]:
    """Order a reference and its estimates by run and time, and scale them to %."""
    check_consistent_length(y_true, X, *estimates)
    if X is None and isinstance(y_true, pd.Series | pd.DataFrame):
        X = pd.DataFrame(index=y_true.index)
    log = order_rows(np.zeros((len(y_true), 1)) if X is None else X)
    truth = log.sort(y_true).astype(float)
    scale = 100 / percent_scale(truth[np.isfinite(truth)], log)
    return log, [
        None if y is None else log.sort(y) * scale for y in (y_true, *estimates)
    ]


def plot_soc(
    y_true: Any,
    y_pred: ArrayLike,
    X: Any = None,
    *,
    interval: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Plot estimated SOC against the reference, with its error below.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_rows,)
        The reference and the estimate, as fractions or percentages.
    X : DataFrame, optional
        The log, for its run and time. By default they are in the index of ``y_true``.
        Runs are drawn end to end.
    interval : array-like of shape (n_rows, 2), optional
        From ``predict_interval``.
    ax : two matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    ndarray of two Axes
        The SOC and the error.
    """
    log, (truth, estimate, bounds) = _in_percent(y_true, X, y_pred, interval)
    top, bottom = axes = get_axes(ax, 2, sharex=True, height_ratios=[2, 1])
    steps = np.diff(log.time, prepend=0)
    steps[log.starts[:-1]] = 0
    widths = () if bounds is None else (bounds[:, 1] - bounds[:, 0],)
    drawn = line_maker(log, extremes(estimate - truth, *widths))
    x = drawn(np.cumsum(steps) / 3600 if log.axis else np.arange(len(log)))
    top.plot(x, drawn(truth), color=GREY, linewidth=3, alpha=0.5, label="reference")
    top.plot(x, drawn(estimate), color=BLUE, linewidth=1, label="estimate")
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.plot(x, drawn(estimate - truth), color=BLUE, linewidth=1)
    if bounds is not None:
        band = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
        top.fill_between(x, *map(drawn, bounds.T), label="interval", **band)
        bottom.fill_between(x, *map(drawn, bounds.T - truth), **band)
    top.legend(
        frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0
    )
    finish(top, "", "SOC (%)")
    finish(bottom, "Time (h)" if log.axis else "Row", "Error (% SOC)")
    return axes


def plot_soh(
    y_true: Any,
    y_pred: ArrayLike,
    X: Any = None,
    *,
    interval: ArrayLike | None = None,
    threshold: float = 0.8,
    tolerance: float = 0.03,
    ax: Axes | None = None,
) -> Axes:
    """Plot estimated SOH against the reference, its tolerance band and end of life.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_rows,) or (n_rows, n_horizons)
        The reference and the estimate, as fractions or percentages. Of several horizons
        the last is drawn, at the cycle from which it was forecast.
    X : DataFrame, optional
        The cycle table, for its run and cycle. By default they are in the index of
        ``y_true``.
    interval : array-like of shape (n_rows, 2) or (n_rows, n_horizons, 2), optional
        From ``predict_interval``.
    threshold : float, default=0.8
        The SOH at end of life, as a fraction.
    tolerance : float, default=0.03
        The band's half-width, as a fraction.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    log, (truth, estimate, bounds) = _in_percent(y_true, X, y_pred, interval)
    truth, estimate = (y.reshape(len(y), -1)[:, -1] for y in (truth, estimate))
    axes, drawn = get_axes(ax), line_maker(log, extremes(truth, estimate))
    x, margin = drawn(log.time), 100 * tolerance
    band = drawn(truth - margin), drawn(truth + margin)
    axes.fill_between(
        x, *band, color=GREY, alpha=0.12, linewidth=0, label=f"±{margin:g} %"
    )
    axes.plot(x, drawn(truth), color=GREY, label="reference")
    axes.plot(x, drawn(estimate), color=BLUE, linewidth=1, label="estimate")
    if bounds is not None:
        low, high = map(drawn, bounds.reshape(len(truth), -1)[:, -2:].T)
        axes.fill_between(
            x, low, high, color=BLUE, alpha=0.2, linewidth=0, label="interval"
        )
    axes.axhline(100 * threshold, color=VERMILION, linestyle="--", label="end of life")
    axes.legend(frameon=False)
    return finish(axes, "Cycle", "SOH (%)")


def plot_discharge(
    X: pd.DataFrame,
    y_true: ArrayLike,
    y_pred: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot discharge curves against the charge drawn, coloured by their current.

    Parameters
    ----------
    X : DataFrame
        A log with time and current.
    y_true, y_pred : array-like of shape (n_rows,)
        The measured voltage, and optionally the predicted one, in V.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    check_consistent_length(X, y_true, y_pred)
    log, axes = as_log(X, ["current"]), get_axes(ax)
    drawn = count_over_gaps(log, -log["current"])
    loads = np.bincount(log.run, np.abs(log["current"])) / np.diff(log.starts) + 1e-12
    shades = ScalarMappable(
        LogNorm(loads.min() / 1.1, loads.max() * 1.5), colormaps["viridis"]
    )
    styles: dict[str, dict[str, Any]] = {
        "measured": {"linewidth": 3, "alpha": 0.4},
        "predicted": {"linewidth": 1, "linestyle": "--"},
    }
    keys = []
    for (label, style), y in zip(styles.items(), (y_true, y_pred), strict=True):
        if y is None:
            continue
        voltage = log.sort(y)
        for rows, load in zip(log.runs(), loads, strict=True):
            keep = rows.start + extremes(voltage[rows])
            axes.plot(drawn[keep], voltage[keep], color=shades.to_rgba(load), **style)
        keys.append(Line2D([], [], color=GREY, label=label, **style))
    axes.legend(handles=keys, frameon=False)
    bar = axes.figure.colorbar(shades, ax=axes, label="Discharge current (A)")
    ticks = np.geomspace(loads.min(), loads.max(), 4)
    bar.set_ticks(ticks, labels=[f"{tick:.2g}" for tick in ticks])
    bar.minorticks_off()
    return finish(axes, "Charge drawn (Ah)", "Voltage (V)")
