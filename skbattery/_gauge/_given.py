"""Read a load that the user gives, put it in blocks, and follow it in time."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._circuit import temperature_bounds
from .._contract import Floats, as_log, as_pandas, take_names
from .._names import QUANTITIES, UNSURE, meanings, recognise_labels
from .._utils.jit import jit_in_place, plain
from .._utils.options import option
from ..exceptions import DataError
from ._circuit import drop_of, follow, read_tables
from ._load import add_to_block, close_block
from ._model import CELL, N_BLOCKS, GaugeMemory, Model

_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3}
_SIZE = re.compile(r"\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*([mkK]?)([AaCcWw]?)\s*")
_PARTS = 10 * N_BLOCKS  # of the capacity, into which a profile's long rows are cut
_LEAST_DRAW = 0.05  # of the capacity; with the wrong sign, braking would draw less
_FASTEST = 100.0  # C; no battery gives more for long
_FORMS = (
    'a current in A, text such as "2 A", "0.5 C" or "300 W", or a table of time and '
    "current or power"
)


class Load(NamedTuple):
    """A load on one cell. It repeats."""

    steps: Floats  # s
    currents: Floats  # A; of a power, at the usual voltage
    is_power: bool


def read_load(load: Any, model: Model, n_series: int, n_parallel: int) -> Load:
    """Check a load on the whole battery, and return that on one of its cells."""
    c = model.settings[0]
    if isinstance(load, Real | str):
        size, unit = _read_size(load)
        size *= c.capacity * n_parallel if unit == "C" else 1
        steps, values, is_power = np.array([60.0]), np.array([-abs(size)]), unit == "W"
    else:
        steps, values, is_power = read_profile(load, _FORMS)
    currents = values / n_parallel / (c.level * n_series if is_power else 1)
    # A day with sun may gain on the whole, and still empty the battery at night.
    is_deep = deepest_draw(steps, currents) > _LEAST_DRAW * 3600 * c.capacity
    if not (np.isfinite(currents).all() and (steps @ currents < 0 or is_deep)):
        raise DataError(
            f"{option('load').rstrip('=')} must be finite, and must draw charge. "
            "In a table, as in a log, a discharge is negative."
        )
    if (rate := np.abs(currents).max() / c.capacity) > _FASTEST:
        raise DataError(
            f"{option('load').rstrip('=')} comes to {rate:,.0f} C for this battery of "
            f"{c.capacity * n_parallel:.3g} Ah. Give it in A or W, not mA or mW."
        )
    return Load(steps, currents, is_power)


def in_blocks(model: Model, load: Load) -> GaugeMemory:
    """Return the memory of a battery that has long had this load."""
    memory, cell = GaugeMemory.blank(model.tables.shape[2]), np.zeros(1, CELL)
    cell["soc"], cell["resistance"] = 0.5, 1.0
    cell["temperature"] = np.mean(temperature_bounds(model.bounds))
    steps, currents = _until_empty(load, 3600 * model.settings[0].capacity)
    memory.terms[:] = steps @ currents / steps.sum()
    _fill_blocks(model, memory, cell, plain(steps), plain(currents))
    return memory


def _until_empty(load: Load, coulombs: float) -> tuple[Floats, Floats]:
    """Return as much of a load as a battery could give, in rows that fit in a block."""
    if len(load.steps) == 1:  # it is steady
        return load.steps, load.currents
    drawn = -load.steps * load.currents
    if drawn.sum() < drawn.clip(min=0).sum() / 2:  # its charges are more than braking
        load = Load(load.steps[drawn > 0], load.currents[drawn > 0], load.is_power)
        drawn = drawn[drawn > 0]
    n_parts = np.ceil(_PARTS * drawn / coulombs).clip(1, _PARTS).astype(int)
    steps = np.repeat(
        load.steps * (coulombs / drawn.clip(min=coulombs)) / n_parts, n_parts
    )
    currents = np.repeat(load.currents, n_parts)
    is_beyond = np.cumsum(-steps * currents) > coulombs
    n_rows = is_beyond.argmax() + 1 if is_beyond.any() else len(steps)
    return steps[:n_rows], currents[:n_rows]


def _read_size(load: Any) -> tuple[float, str]:
    if not isinstance(load, str):
        return float(load), "A"
    if not (match := _SIZE.fullmatch(load)) or (match[2] and not match[3]):
        raise DataError(f"{option('load').rstrip('=')} must be {_FORMS}; got {load!r}.")
    return float(match[1]) * _PREFIXES[match[2]], match[3].upper() or "A"


@jit_in_place
def _fill_blocks(
    model: Model, memory: GaugeMemory, cells: Any, steps: Floats, currents: Floats
) -> None:
    total = moved = 0.0
    for row in range(len(steps)):  # once through, to settle the lags
        follow(model, memory.terms, steps[row], currents[row])
        total += steps[row] * abs(currents[row])
    read_tables(model, cells[0], cells[0].soc, memory.values)
    for row in range(len(steps)):
        follow(model, memory.terms, steps[row], currents[row])
        drop = drop_of(memory.values, memory.terms)
        add_to_block(memory, steps[row], drop, model.settings[0].level)
        moved += steps[row] * abs(currents[row])
        is_due = moved * N_BLOCKS >= total * (memory.history[0].n_blocks + 1)
        if is_due or row == len(steps) - 1:
            close_block(memory, np.inf)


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
