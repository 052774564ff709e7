"""The Rauch-Tung-Striebel smoother: a pass back over what the filter believed.

It takes the merged SOC, offset and fade at the end of each window. The other states
only describe the voltage, whose evidence is already in these three.
"""

import numpy as np

from .._circuit import soc_bounds
from .._contract import Floats
from .._utils.jit import jit_in_place
from ._model import Model
from ._run import fill_estimates
from ._state import (
    ESTIMATE,
    FADE,
    MERGED,
    OFFSET,
    SOC,
    START,
    WINDOW,
    Estimates,
    FilterMemory,
    Readings,
)

_SIZE = FADE + 1
_BLOCK_ROWS = 8192
_JUMP_SIGMAS = 5.0  # a larger correction is a jump, which says nothing of the past
_TRAIL = np.dtype(
    [("row", np.int64), ("x", float, _SIZE), ("P", float, (_SIZE, _SIZE))], align=True
)


def smooth(model: Model, memory: FilterMemory, readings: Readings) -> Floats:
    """Return each reading's SOC, given all the readings of its run."""
    estimates, trails, windows = np.empty(len(readings), ESTIMATE), [], []
    for first in range(0, len(readings), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        trail, ended = np.empty(_BLOCK_ROWS, _TRAIL), np.empty(_BLOCK_ROWS, WINDOW)
        n = _record(model, memory, readings[rows], estimates[rows], trail, ended)
        trail["row"] += first
        trails.append(trail[:n].copy())
        windows.append(ended[:n].copy())
    trail, ended = np.concatenate(trails), np.concatenate(windows)
    ends, x = trail["row"], trail["x"]

    prior, gains = _predict(model, x[:-1], trail["P"][:-1], trail[1:], ended[1:])
    gains[np.isnan(readings["step"][ends[1:]])] = 0  # runs share nothing
    shifts, corrections = np.zeros_like(x), x[1:] - prior
    _walk_back(gains, corrections, shifts)

    # Inside a window, the shift goes from that at its start to that at its end.
    is_start = estimates["events"][ends[1:]].astype(int) & START
    last = np.where(is_start, shifts[:-1, SOC], (shifts[1:] + corrections)[:, SOC])
    places = np.column_stack([ends, np.append(ends[1:] - 1e-3, len(readings))])
    values = np.column_stack([shifts[:, SOC], np.append(last, 0.0)])
    shift = np.interp(np.arange(len(readings)), places.ravel(), values.ravel())
    return (estimates["soc"] + shift).clip(*soc_bounds(model.bounds))


def _predict(
    model: Model, x: Floats, P: Floats, after: np.ndarray, windows: np.ndarray
) -> tuple[Floats, Floats]:
    """Return each window's predicted state, and the smoother's gain across it."""
    c, gain, passed = model.settings[0], 1 + x[:, FADE], windows["throughput"]
    prior, F = x.copy(), np.tile(np.eye(_SIZE), (len(x), 1, 1))
    prior[:, SOC] += gain * windows["charge"]
    F[:, SOC, OFFSET], F[:, SOC, FADE] = -gain * windows["exposure"], windows["charge"]
    spread, each = F @ P @ F.transpose(0, 2, 1), np.arange(_SIZE)
    spread[:, SOC, SOC] += c.count_wear**2 * passed + windows["variance"]
    spread[:, SOC, SOC] += windows["lost_share"] / 12
    # Where another hypothesis took over, the noise was as large as the outcome shows.
    shown = after["P"][:, each, each] + ((after["x"] - prior) / _JUMP_SIGMAS) ** 2
    spread[:, each, each] = np.maximum(spread[:, each, each], shown) + 1e-18
    gains = np.linalg.solve(spread, F @ P).transpose(0, 2, 1)
    return prior, np.array(gains, float, order="C")


@jit_in_place
def _record(
    model: Model,
    memory: FilterMemory,
    readings: Readings,
    estimates: Estimates,
    trail: np.ndarray,
    ended: np.ndarray,
) -> int:
    """Run the filter, note each window that ends, and return how many did."""
    n = 0
    for row in range(len(readings)):
        memory.ended[0].seconds = -1.0
        fill_estimates(model, memory, readings[row : row + 1], estimates[row : row + 1])
        if memory.ended[0].seconds >= 0:
            trail[n].row, ended[n] = row, memory.ended[0]
            for i in range(_SIZE):
                trail[n].x[i] = memory.x[MERGED, i]
                for j in range(_SIZE):
                    trail[n].P[i, j] = memory.P[MERGED, i, j]
            n += 1
    return n


@jit_in_place
def _walk_back(gains: Floats, corrections: Floats, shifts: Floats) -> None:
    """Write the smoothed state less the filtered one, for each window."""
    for k in range(len(gains) - 1, -1, -1):
        for i in range(_SIZE):
            for j in range(_SIZE):
                shifts[k, i] += gains[k, i, j] * (shifts[k + 1, j] + corrections[k, j])
