"""What a fitted model learned."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import griddata

from .._contract import order_rows
from ._style import BLUE, GREY, ORANGE, VERMILION, finish, get_axes, plain


def _inner(model: Any, attribute: str) -> Any:
    """Find the estimator with an attribute, inside pipelines and wrappers."""
    if hasattr(model, attribute):
        return model
    if hasattr(model, "steps"):
        return _inner(model[-1], attribute)
    part = "regressor_" if "loss" in attribute else "circuit_"
    for name in "best_estimator_", "estimator_", part:
        if hasattr(model, name):
            return _inner(getattr(model, name), attribute)
    raise ValueError(
        f"{type(model).__name__} has no {attribute}. Pass a fitted model that has."
    )


def plot_convergence(search: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a swarm's best score by iteration, over its particles' scores.

    Parameters
    ----------
    search : estimator
        A fitted ``PSOSVR`` or ``PSOSearchCV``, or a pipeline that ends in one.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    search, axes = _inner(search, "convergence_"), get_axes(ax)
    scores, best = search.cv_results_["mean_test_score"], search.convergence_
    iterations = search.cv_results_["iteration"] + 1
    axes.plot(iterations, scores, ".", color=GREY, alpha=0.4, label="particles")
    axes.plot(
        np.arange(len(best)) + 1, best, color=BLUE, marker="o", label="best so far"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    score = (
        "Negative RMSE (unit of y)" if hasattr(search, "support_vectors_") else "Score"
    )
    return finish(axes, "Iteration", score)


def plot_search_surface(
    search: Any, *, parameters: tuple[str, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the score over two parameters, between the points that a swarm tried.

    Parameters
    ----------
    search : estimator
        A fitted ``PSOSVR`` or ``PSOSearchCV``, or a pipeline that ends in one.
    parameters : (str, str), optional
        Two numeric parameters. By default the first two.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    search = _inner(search, "convergence_")
    names = parameters or list(search.best_params_)[:2]
    if len(names) != 2 or not set(names) <= set(search.best_params_):
        raise ValueError(
            "A surface needs two of the parameters searched: "
            f"{list(search.best_params_)}."
        )
    axes, scores = get_axes(ax), search.cv_results_["mean_test_score"]
    points = np.array(
        [search.cv_results_[f"param_{name}"] for name in names], dtype=float
    )
    points, scores = points[:, np.isfinite(scores)], scores[np.isfinite(scores)]
    is_log = [row.min() > 0 and row.max() > 20 * row.min() for row in points]
    even = np.array(
        [np.log(row) if log else row for row, log in zip(points, is_log, strict=True)]
    )
    # The worst corner would otherwise take all the colours.
    shading = {
        "cmap": "viridis",
        "vmin": np.quantile(scores, 0.15),
        "vmax": scores.max(),
    }
    if np.linalg.matrix_rank(even - even[:, :1]) == 2:
        low, width = even.min(axis=1)[:, None], np.ptp(even, axis=1)[:, None]
        mesh = np.linspace(0, 1, 120)
        surface = griddata(((even - low) / width).T, scores, (mesh, mesh[:, None]))
        sides = zip(low + width * mesh, is_log, strict=True)
        axes.pcolormesh(
            *(np.exp(x) if log else x for x, log in sides), surface, **shading
        )
    dots = axes.scatter(
        *points, c=scores, s=18, edgecolors="white", linewidths=0.6, **shading
    )
    best = [search.best_params_[name] for name in names]
    axes.plot(*best, "*", color=VERMILION, ms=16, markeredgecolor="white", label="best")
    axes.set(
        xscale="log" if is_log[0] else "linear", yscale="log" if is_log[1] else "linear"
    )
    axes.figure.colorbar(dots, ax=axes, label="Score", extend="min")
    axes.legend()
    return finish(axes, *map(plain, names))


def plot_loss(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot a network's loss by epoch.

    Parameters
    ----------
    model : estimator
        A fitted network, or a pipeline or estimator that holds one.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    network, axes = _inner(model, "loss_curve_"), get_axes(ax)
    epochs = np.arange(len(network.loss_curve_)) + 1
    axes.semilogy(epochs, network.loss_curve_, color=BLUE, label="training")
    if held_out := getattr(network, "validation_loss_curve_", None):
        axes.semilogy(epochs, held_out, color=ORANGE, linestyle="--", label="held out")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return finish(axes, "Epoch", "Loss (on the scaled target)")


def plot_circuit(model: Any, *, ax: Any = None) -> Any:
    """Plot a fitted circuit's open-circuit voltage and resistances against SOC.

    Parameters
    ----------
    model : estimator
        A fitted ``EquivalentCircuit``, ``KalmanSOC`` or ``HybridSOC``.
    ax : two matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    ndarray of two Axes
        The voltage, and the resistance: instant, and with every branch settled.
    """
    table = _inner(model, "time_constants_").parameters(np.linspace(0, 1, 61))
    left, right = axes = get_axes(ax, 1, 2, figsize=(9, 3.6))
    groups = table.groupby("temperature")
    colours = colormaps["plasma"](np.linspace(0, 0.8, len(groups)))
    for (temperature, curve), colour in zip(groups, colours, strict=True):
        soc, label = 100 * curve["soc"], f"{round(temperature)} °C"
        left.plot(soc, curve["ocv"], color=colour, label=label)
        instant = 1000 * curve.filter(regex="^r(0|_charge_transfer)$").sum(axis=1)
        right.plot(soc, instant, color=colour)
        settled = instant + 1000 * curve.filter(regex=r"^r[1-9]").sum(axis=1)
        right.plot(soc, settled, "--", color=colour)
    if len(groups) > 1:
        left.legend(frameon=False)
    right.legend(right.lines[:2], ["instant", "settled"], frameon=False)
    finish(left, "SOC (%)", "Open-circuit voltage (V)")
    finish(right, "SOC (%)", "Resistance (mΩ)").set_ylim(bottom=0)
    return axes


def plot_attention(model: Any, X: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the attention paid to each step of the window, along a table.

    Parameters
    ----------
    model : CNNBiLSTMAttentionRegressor
        Fitted.
    X : DataFrame
        A cycle table, best of one cell; several are drawn end to end.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    log, axes = order_rows(X), get_axes(ax)
    weights = log.sort(model.attention_weights(X))[:: len(log) // 4000 + 1, ::-1].T
    by_cycle = log.n_runs == 1 and log.axis == "cycle"
    first, last = log.time[[0, -1]] if by_cycle else (0, len(log) - 1)
    extent = (first - 0.5, last + 0.5, len(weights) - 0.5, -0.5)
    image = axes.imshow(
        weights, cmap="cividis", aspect="auto", interpolation="nearest", extent=extent
    )
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(image, ax=axes, label="Attention (0 to 1)")
    return finish(axes, "Cycle" if by_cycle else "Row", "Steps back")
