"""How a battery was used in each period, and how its BMS and its cells compare."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._contract import Floats
from ._history import History, full_spans

HOT, COLD = 40.0, 0.0  # °C; a battery ages fast above one, and plates below the other
_NEARLY_FULL = 0.03  # of the largest swing
_LEAST_ROUND_TRIP = 0.2  # likewise; in less, the ends' errors swamp the losses
_SOUND_COUNT = 0.03  # of the capacity; a less certain count cannot judge a BMS

_MOST_ROWS = 2000  # of a period, in which the cells are compared
_FEWEST_ROWS = 30  # late in its discharges
# A cell stands out if it is this far from the median one, or up to twice as far in a
# pack that scatters.
_LOW_VOLTAGE = 0.007  # of its voltage; 25 mV in a lithium cell
_HIGH_RESISTANCE = 0.35  # relative
_SCATTERS = 5.0  # of the median absolute difference


def measure_use(history: History, capacity: float) -> pd.DataFrame:
    """Return the cycles, energy and times of each period; ``capacity`` is in Ah."""
    steps, celsius, moved = history.log.steps, history.celsius, history.moved
    energy = moved * history.trace.voltage
    put_in, drawn = energy.clip(min=0), -energy.clip(max=0)

    start, end = full_spans(history.trace, history.full)
    taken, given, charged, discharged = (
        np.bincount(history.period[end], x[end] - x[start], history.n_periods) + 1e-30
        for x in np.cumsum([put_in, drawn, moved.clip(min=0), -moved.clip(max=0)], 1)
    )
    # Only an error of the count lets more charge come out than went in.
    efficiency = given / taken * np.minimum(charged / discharged, 1)
    efficiency[np.minimum(charged, discharged) < _LEAST_ROUND_TRIP * history.size] = (
        np.nan
    )

    def seconds(is_known: np.ndarray, is_so: np.ndarray) -> Floats:
        return history.sum(steps * is_so) * (1.0 if is_known.any() else np.nan)

    return pd.DataFrame(
        {
            "equivalent_cycles": history.sum(-moved.clip(max=0)).cumsum() / capacity,
            "energy_in": history.sum(put_in),
            "energy_out": history.sum(drawn),
            "efficiency": efficiency,
            "time_logged": history.sum(steps),
            "time_hot": seconds(np.isfinite(celsius), celsius > HOT),
            "time_cold": seconds(np.isfinite(celsius), celsius < COLD),
            "time_full": seconds(
                history.full, history.depth[0] < _NEARLY_FULL * history.size
            ),
        }
    )


def compare_with_bms(history: History, soc: Floats, capacity: pd.Series) -> pd.Series:
    """Return the RMS distance of a BMS's SOC from the count since a full charge."""
    depth, std = np.array(history.depth) / capacity.to_numpy()[history.period]
    squares = pd.Series((soc - (1 - depth)) ** 2).where(std < _SOUND_COUNT)
    return np.sqrt(squares.groupby(history.period).mean()).rename("bms_error")


def compare_cells(history: History) -> pd.DataFrame | None:
    """Find each period's lowest cell, and those that stand out; None with no cells."""
    columns = getattr(history.log.source, "columns", ())
    names = [x for x in columns if re.fullmatch(r"voltage_\d+", str(x))]
    if len(names) < 3:
        return None
    numbers = np.array([int(name.rpartition("_")[2]) for name in names])
    source: Any = history.log.source
    voltages, rows = history.log.sort(source[names].astype(float)), []
    edges = np.searchsorted(history.period, np.arange(history.n_periods + 1))
    for start, stop in pairwise(edges):
        chosen = slice(start, stop, (stop - start) // _MOST_ROWS + 1)
        cells = pd.DataFrame(voltages[chosen], columns=numbers)
        rows.append(_compare(history, cells.where(cells > 0), chosen))
    table = pd.DataFrame(
        rows, columns=["lowest_cell", "lowest_cell_voltage", "weak_cells"]
    )
    return table.astype({"lowest_cell": float})


def _compare(history: History, cells: pd.DataFrame, rows: slice) -> tuple:
    """Part each cell's distance from the median into one of charge and one of load."""
    usual, current = cells.median(axis=1), pd.Series(history.trace.current[rows])
    apart = cells.sub(usual, axis=0)
    apart = apart.where(apart.abs().le(usual / 4, axis=0))  # or it is no reading
    level = pd.Series(history.trace.voltage[rows] - history.drop[rows])
    is_late = (level <= level.quantile(0.2)) & (current <= 0)
    # Only quick changes count, since the current also follows the charge.
    jumps, rises = current.diff(), apart.diff()
    ohms = rises.mul(jumps, axis=0).sum() / rises.notna().mul(jumps**2, axis=0).sum()
    ohms = ohms.fillna(0.0)
    low = -(apart - np.outer(current, ohms))[is_late].median().dropna()
    if low.empty or is_late.sum() < _FEWEST_ROWS:
        return np.nan, np.nan, ""
    share = usual.median() / np.median(history.trace.voltage[rows])
    own = np.median(history.resistance.by_row[rows]) * share or np.inf
    misfit = (rises - np.outer(jumps, ohms)).std() / np.sqrt((jumps**2).sum() or np.nan)
    faults = {
        "low": _stand_out(low / usual.median(), _LOW_VOLTAGE),
        "high resistance": _stand_out((ohms - 3 * misfit) / own, _HIGH_RESISTANCE),
    }
    words = (f"{cell} ({fault})" for fault, found in faults.items() for cell in found)
    return low.idxmax(), -low.max(), ", ".join(words)


def _stand_out(excess: pd.Series, least: float) -> pd.Index:
    scatter = (excess - excess.median()).abs().median()
    return excess.index[excess > np.clip(_SCATTERS * scatter, least, 2 * least)]
