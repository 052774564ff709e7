"""What was really left, in the discharges and charges of a log."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

WARM_UP = 600.0  # s at a discharge's start that are not scored
_PAUSE = 300.0  # s without a load end a discharge


def _pieces(log: pd.DataFrame, way: int, least: float) -> Iterator[np.ndarray]:
    """Yield the rows of each discharge (-1) or charge (1)."""
    time, current = log["time"].to_numpy(), log["current"].to_numpy()
    run = pd.factorize(log["run"])[0]
    flows = np.flatnonzero(way * current > least)
    pause = max(_PAUSE if way < 0 else 130.0, 1.5 * np.median(np.diff(time)))
    breaks = (np.diff(time[flows]) > pause) | (np.diff(run[flows]) != 0)
    for first, stop in pairwise([0, *np.flatnonzero(breaks) + 1, len(flows)]):
        if stop > first:
            yield np.arange(flows[first], flows[stop - 1] + 1)


def discharge_truth(log: pd.DataFrame, cutoff: float, capacity: float) -> pd.DataFrame:
    """Return the Ah, Wh and s to each discharge's first reading under the cut-off."""
    time, current, voltage = (log[n].to_numpy() for n in ("time", "current", "voltage"))
    truth = np.full((len(log), 5), np.nan)
    for rows in _pieces(log, -1, 0.01 * capacity):
        if not (under := voltage[rows] <= cutoff).any():
            continue
        rows = rows[: under.argmax() + 1]
        hours = np.diff(time[rows], prepend=time[rows[0]]) / 3600
        passed = np.cumsum(
            [-current[rows] * hours, -(current * voltage)[rows] * hours, 3600 * hours],
            axis=1,
        )
        scored = passed[2] >= WARM_UP
        truth[rows[scored], :3] = (passed[:, -1:] - passed).T[scored]
        truth[rows[scored], 3] = rows[scored] == rows[-1]
        truth[rows, 4] = time[rows[0]]
    return pd.DataFrame(
        truth,
        log.index,
        ["charge_left", "energy_left", "time_to_empty", "is_end", "since"],
    )


def charge_truth(
    log: pd.DataFrame, capacity: float, must_taper: bool = True
) -> pd.DataFrame:
    """Return the seconds to the end of each long charge, and when it began."""
    time, current = log["time"].to_numpy(), log["current"].to_numpy()
    truth = np.full((len(log), 2), np.nan)
    for rows in _pieces(log, 1, 0.003 * capacity):
        flow = current[rows]
        is_taper = np.median(flow[-5:]) < min(0.1 * capacity, flow.max() / 4)
        if is_taper >= must_taper and flow.min() >= 0 and np.ptp(time[rows]) > 1800:
            truth[rows[:-1], 0] = time[rows[-1]] - time[rows[:-1]]
            truth[rows, 1] = time[rows[0]]
    return pd.DataFrame(truth, log.index, ["time_to_full", "since"])
