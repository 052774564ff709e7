"""Read a load that the user gives, and put it in blocks as the recent load is."""

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._circuit import temperature_bounds
from .._contract import Floats, as_log, as_pandas, take_names
from .._names import recognise_labels
from .._utils.jit import jit_in_place, plain
from .._utils.options import option
from ..exceptions import DataError
from ._circuit import drop_of, follow, read_tables
from ._load import add_reading, close_block
from ._model import Model
from ._state import CELL, N_BLOCKS, OPEN, Memory

_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3}
_SIZE = re.compile(r"\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*([mkK]?)([AaCcWw]?)\s*")
_POWER = re.compile(r"(?i:power|watts?\b)|(?:^|[\W_])[mkK]?[Ww]\W*$")
_POWER_UNIT = re.compile(r"[\W_]([mkK])[Ww]\W*$")
_PARTS = 10 * N_BLOCKS  # of the capacity, into which a profile's long rows are cut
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
        steps, values, is_power = _read_profile(load)
    currents = values / n_parallel / (c.level * n_series if is_power else 1)
    if not (np.isfinite(currents).all() and steps @ currents < 0):
        raise DataError(
            f"{option('load').rstrip('=')} must be finite, and must draw charge on the "
            "whole. In a table, as in a log, a discharge is negative."
        )
    if (rate := np.abs(currents).max() / c.capacity) > _FASTEST:
        raise DataError(
            f"{option('load').rstrip('=')} comes to {rate:,.0f} C for this battery of "
            f"{c.capacity * n_parallel:.3g} Ah. Give it in A or W, not mA or mW."
        )
    return Load(steps, currents, is_power)


def in_blocks(model: Model, load: Load) -> Memory:
    """Return the memory of a battery that has long had this load."""
    memory, cell = Memory.blank(model.tables.shape[2]), np.zeros(1, CELL)
    cell["soc"], cell["resistance"] = 0.5, 1.0
    cell["temperature"] = np.mean(temperature_bounds(model.bounds))
    steps, currents = _within_reach(load, 3600 * model.settings[0].capacity)
    memory.terms[:] = steps @ currents / steps.sum()
    _fill_blocks(model, memory, cell, plain(steps), plain(currents))
    return memory


def _within_reach(load: Load, coulombs: float) -> tuple[Floats, Floats]:
    """Return as much of a load as a battery could give, in rows that fit in a block."""
    if len(load.steps) == 1:  # it is steady
        return load.steps, load.currents
    drawn = -load.steps * load.currents
    n_parts = np.ceil(_PARTS * drawn / coulombs).clip(1, _PARTS).astype(int)
    steps = np.repeat(
        load.steps * (coulombs / drawn.clip(min=coulombs)) / n_parts, n_parts
    )
    currents = np.repeat(load.currents, n_parts)
    is_beyond = np.cumsum(-steps * currents) > coulombs
    n_rows = is_beyond.argmax() + 1 if is_beyond.any() else len(steps)
    return steps[:n_rows], currents[:n_rows]


def time_to_draw(load: Load, drawn: Floats) -> Floats:
    """Return the s in which a profile, from its start, first draws so many As."""
    elapsed = np.cumsum(np.append(0.0, load.steps))
    so_far = np.cumsum(np.append(0.0, -load.steps * load.currents))
    most = np.maximum.accumulate(so_far)
    n_periods = np.ceil((drawn - most[-1]) / so_far[-1]).clip(min=0)
    rest = drawn - n_periods * so_far[-1]
    row = np.searchsorted(most, rest).clip(1, len(load.steps))
    spare = (so_far[row] - rest) / np.maximum(-load.currents[row - 1], 1e-12)
    return np.where(drawn > 0, n_periods * elapsed[-1] + elapsed[row] - spare, 0.0)


def _read_size(load: Any) -> tuple[float, str]:
    if not isinstance(load, str):
        return float(load), "A"
    if not (match := _SIZE.fullmatch(load)) or (match[2] and not match[3]):
        raise DataError(f"{option('load').rstrip('=')} must be {_FORMS}; got {load!r}.")
    return float(match[1]) * _PREFIXES[match[2]], match[3].upper() or "A"


def _read_profile(load: Any) -> tuple[Floats, Floats, bool]:
    if isinstance(load, pd.Series):
        load = load.rename_axis("time") if load.index.nlevels == 1 else load
        label = str(load.name)
        is_known = _POWER.search(label) or "current" in recognise_labels([label])
        load = load.to_frame(label if is_known else "current")
    if isinstance(load := as_pandas(load), pd.DataFrame):
        load = take_names(load, ["time", "current"])
    columns = getattr(load, "columns", ())
    powers = (label for label in columns if _POWER.search(str(label)))
    name = "current" if "current" in columns else next(powers, None)
    if name is None or (log := as_log(load, [name])).axis != "time":
        raise DataError(
            f"{option('load').rstrip('=')} must be {_FORMS}; got a "
            f"{type(load).__name__} without those."
        )
    # Slow as its rows may be, a profile has no gaps.
    steps = np.diff(log.time, prepend=np.nan)
    steps[log.starts[:-1]] = np.nan
    known = steps[~np.isnan(steps)] if len(log) > log.n_runs else np.ones(1)
    # Even rows all count alike. Of others, the first only says when the load starts.
    first = known.mean() if known.std() < 0.1 * known.mean() else 0.0
    unit = _POWER_UNIT.search(name)
    values = log[name] * _PREFIXES[unit[1] if unit else ""]
    return np.nan_to_num(steps, nan=first), values, name != "current"


@jit_in_place
def _fill_blocks(
    model: Model, memory: Memory, cells: Any, steps: Floats, currents: Floats
) -> None:
    total = moved = 0.0
    for row in range(len(steps)):  # once through, to settle the lags
        follow(model, memory.terms, steps[row], currents[row])
        total += steps[row] * abs(currents[row])
    read_tables(model, cells[0], cells[0].soc, memory.values)
    memory.blocks[OPEN].miss = np.nan  # the battery's own stands in
    for row in range(len(steps)):
        follow(model, memory.terms, steps[row], currents[row])
        drop = drop_of(memory.values, memory.terms)
        add_reading(memory, steps[row], currents[row], drop, model.settings[0].level)
        moved += steps[row] * abs(currents[row])
        is_due = moved * N_BLOCKS >= total * (memory.history[0].n_blocks + 1)
        if (is_due or row == len(steps) - 1) and memory.blocks[OPEN].seconds > 0:
            close_block(memory, np.inf)
