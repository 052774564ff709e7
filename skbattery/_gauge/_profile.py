"""Read a load that is given as a table, and follow it in time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._contract import Floats, as_log, as_pandas, take_names
from .._names import QUANTITIES, UNSURE, meanings, recognise_labels
from .._utils.options import option
from ..exceptions import DataError


def read_profile(load: Any, forms: str) -> tuple[Floats, Floats, bool]:
    """Return a table's steps, its A or W, and whether they are W."""
    if isinstance(load, pd.Series):
        load = load.rename_axis("time") if load.index.nlevels == 1 else load
        label = str(load.name)
        is_known = _find_power([label]) or "current" in recognise_labels([label])
        load = load.to_frame(label if is_known else "current")
    if isinstance(load := as_pandas(load), pd.DataFrame):
        load = take_names(load, ["time", "current"])
    columns = getattr(load, "columns", ())
    found = ("current", 1.0) if "current" in columns else _find_power(columns)
    name, factor = found or ("", 1.0)
    if not found or (log := as_log(load, [name])).axis != "time":
        raise DataError(
            f"{option('load').rstrip('=')} must be {forms}; got a "
            f"{type(load).__name__} without those."
        )
    # Slow as its rows may be, a profile has no gaps.
    steps = np.diff(log.time, prepend=np.nan)
    steps[log.starts[:-1]] = np.nan
    known = steps[~np.isnan(steps)] if len(log) > log.n_runs else np.ones(1)
    # Even rows all count alike. Of others, the first only says when the load starts.
    first = known.mean() if known.std() < 0.1 * known.mean() else 0.0
    return np.nan_to_num(steps, nan=first), log[name] * factor, name != "current"


def _find_power(columns: Iterable[Any]) -> tuple[str, float] | None:
    """Return the label of the battery's power, or of the only one, and its factor."""
    powers = {
        label: each
        for label in columns
        for each in (meanings(label) if isinstance(label, str) else ())
        if QUANTITIES.get(each.role) == "power"
    }
    own = [x for x in powers if powers[x].rank < UNSURE] or list(powers)
    if len(own := ["power"] if "power" in powers else own) > 1:
        raise DataError(
            f"{option('load').rstrip('=')} has several powers, {own}. Keep only the "
            "battery's."
        )
    return (own[0], getattr(powers[own[0]].unit, "factor", 1.0)) if own else None


def deepest_draw(steps: Floats, currents: Floats) -> float:
    """Return the most As that a profile draws on the whole, between any two times."""
    drawn = np.cumsum(np.append(0.0, -steps * currents))
    return float(np.max(drawn - np.minimum.accumulate(drawn)))


def time_to_draw(steps: Floats, currents: Floats, left: Floats, room: Floats) -> Floats:
    """Return the s in which a repeating profile draws the As that are left.

    Of what it charges, a battery keeps only as much as it has room for. The time is
    infinite if the battery never runs out.
    """
    period, net = steps.sum(), -steps @ currents
    elapsed = np.cumsum(np.r_[0.0, steps, steps])
    flow = -np.tile(currents, 2)
    drawn = np.cumsum(np.append(0.0, flow * np.tile(steps, 2)))
    since_full = drawn - np.minimum.accumulate(drawn)
    times = []
    for so_far, wanted in (drawn, left), (since_full, left + room):
        most = np.maximum.accumulate(so_far)
        # After the second period, each goes deeper by the same.
        n_more = np.ceil((wanted - most[-1]).clip(min=0) / (net if net > 0 else 1))
        rest = wanted - n_more * net
        row = np.searchsorted(most, rest).clip(1, len(flow))
        spare = (so_far[row] - rest) / np.maximum(flow[row - 1], 1e-12)
        is_never = (n_more > 0) & (net <= 0)
        times.append(np.where(is_never, np.inf, n_more * period + elapsed[row] - spare))
    return np.where(left > 0, np.minimum(*times), 0.0)
