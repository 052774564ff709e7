"""Read a clock: its seconds, its gaps, and whether it times one recording or two."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._utils.jit import jit, jit_in_place
from ..exceptions import DataError

# Instants closer than this, in seconds, are equal: 0.1 + 0.2 is not 0.3.
TIME_TOLERANCE = 1e-6

# These rules are the data contract, which readers, splitters and saved models all
# share. They are not for tuning, and the recordings of saved models hold them fixed.
# Cyclers drop to one row a minute in slow steps, so no shorter step is a gap.
_SHORTEST_HOLE = 120.0
_GAP_IN_USUAL_STEPS = 10.0
# A run's first step has no earlier one to be compared with.
_LONGEST_FIRST_STEP = 3600.0
GAP_RULE = {
    "shortest_gap": _SHORTEST_HOLE,
    "gap_in_usual_steps": _GAP_IN_USUAL_STEPS,
    "longest_first_step": _LONGEST_FIRST_STEP,
}


def to_seconds(clock: pd.Index, name: str) -> NDArray[np.float64]:
    """Convert numbers, datetimes or timedeltas to finite floats."""
    if clock.dtype == object:
        clock = clock.infer_objects()
    if isinstance(clock.dtype, pd.ArrowDtype) and clock.dtype.kind in "mM":
        clock = (pd.DatetimeIndex if clock.dtype.kind == "M" else pd.TimedeltaIndex)(
            clock
        )
    if isinstance(clock, pd.DatetimeIndex):
        clock = clock - clock.min()
    if isinstance(clock, pd.TimedeltaIndex):
        clock = clock / pd.Timedelta(seconds=1)
    if not pd.api.types.is_numeric_dtype(clock):
        raise DataError(
            f"{name} holds values such as {clock[0]!r}; expected numbers, datetimes or "
            "timedeltas. Convert it with pandas.to_datetime or pandas.to_numeric."
        )
    seconds = clock.to_numpy(dtype=np.float64, na_value=np.nan)
    if not (finite := np.isfinite(seconds)).all():
        raise DataError(
            f"{name} is NaN or infinite in {np.sum(~finite)} row(s), first at position "
            f"{finite.argmin()}. Drop those rows."
        )
    return seconds


@jit
def advance_clock(step: float, usual: float) -> tuple[bool, float]:
    """Say whether a step is a gap, and update the usual step (0 at a run's start).

    Only earlier steps count, so a stream finds the same gaps as a whole log.
    """
    if step == 0.0 or step == usual:
        return False, usual
    if usual == 0.0:
        return step > _LONGEST_FIRST_STEP, step
    limit = max(_SHORTEST_HOLE, _GAP_IN_USUAL_STEPS * usual)
    # The cap keeps one long gap from hiding the next.
    return step > limit, usual + 0.2 * (min(step, limit) - usual)


def find_steps(
    time: NDArray[np.float64], starts: NDArray[np.int64]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return each row's step, and whether it opens a run or follows a gap."""
    steps, opens = np.zeros(len(time)), np.zeros(len(time), dtype=np.bool_)
    _fill_steps(time, starts, steps, opens)
    return steps, opens


@jit_in_place
def _fill_steps(
    time: NDArray[np.float64],
    starts: NDArray[np.int64],
    steps: NDArray[np.float64],
    opens: NDArray[np.bool_],
) -> None:
    for run in range(len(starts) - 1):
        opens[starts[run]] = True
        usual = 0.0
        for row in range(starts[run] + 1, starts[run + 1]):
            step = time[row] - time[row - 1]
            opens[row], usual = advance_clock(step, usual)
            steps[row] = 0.0 if opens[row] else step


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
