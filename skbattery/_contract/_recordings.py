"""Tell two recordings under one label from one recording that was shuffled."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..exceptions import DataError


def check_one_recording_per_run(
    time: NDArray[np.float64],
    values: NDArray[np.float64],
    by_time: NDArray[np.int64],
    starts: NDArray[np.int64],
    labels: pd.Index,
    axis: str,
) -> None:
    """Raise if sorting a run's rows, grouped as they came, would mix recordings."""
    for label, (start, stop) in zip(labels, pairwise(starts), strict=True):
        clock, order = time[start:stop], by_time[start:stop] - start
        if np.all(np.diff(clock) > 0):
            continue
        rows = np.nan_to_num(values[start:stop], posinf=0.0, neginf=0.0)
        if _clock_restarts(clock, rows, order) or _ties_disagree(
            clock[order], rows[order]
        ):
            where = f"Run {label!r}" if label != 0 or len(labels) > 1 else "The table"
            raise DataError(
                f"{where} seems to hold two or more recordings: its {axis} restarts or "
                "repeats, so that their rows overlap. Give each recording its own "
                "label in a 'run' column."
            )


def _clock_restarts(
    time: NDArray[np.float64], rows: NDArray[np.float64], order: NDArray[np.int64]
) -> bool:
    """Look for long ordered stretches that collide, or zigzag once they are merged."""
    back = np.diff(time) < 0
    n_stretches = back.sum() + 1
    if len(time) < 3 * n_stretches:  # shuffled rows make stretches of about two
        return False
    switches = np.diff(np.append(0, np.cumsum(back))[order]) != 0
    if switches.sum() <= n_stretches + 1:  # the stretches lie end to end
        return False
    if np.mean(np.diff(time[order])[switches] == 0) >= 0.4:
        return True
    merged = np.median(np.abs(np.diff(rows[order], axis=0))[switches], axis=0)
    apart = np.mean(np.abs(np.diff(rows, axis=0))[~back], axis=0)
    return len(time) >= 10 and bool(np.any(merged > 3 * apart))


def _ties_disagree(time: NDArray[np.float64], rows: NDArray[np.float64]) -> bool:
    """Look for readings that differ far more within an instant than between instants.

    A coarse clock repeats its timestamps too, and a cycler logs both sides of a
    step at one instant. Both are legal.
    """
    first = np.flatnonzero(np.diff(time, prepend=-np.inf))
    size = np.diff(first, append=len(time))
    crowded = np.flatnonzero((size[:-1] > 1) & (size[1:] > 1))
    if len(crowded) < 8:
        return False
    means = np.add.reduceat(rows, first) / size[:, None]
    jumps = np.abs(np.diff(rows, axis=0))
    within = np.median(jumps[first[crowded]], axis=0)
    across = np.mean(jumps[first[crowded + 1] - 1], axis=0)
    between = np.mean(np.abs(means[crowded + 1] - means[crowded]), axis=0)
    noise_allowance = 2 * np.sqrt(size[crowded].mean())
    return bool(
        np.any(
            (within > noise_allowance * between)
            & (within > 0.02 * np.ptp(rows, axis=0))
            & (across > within / 4)
        )
    )
