"""Make a count of charge close from one full point to the next."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._contract import Floats
from ._trace import Trace

# A miss is shared between its two causes by their usual sizes. So on a cycler it goes
# to losses in charging, and in a bank that is slow or idle, to the sensor's offset.
_OFFSET = 0.005  # C
_LOSS = 0.1  # of the charge put in
_FULL_STD = 0.02  # of the capacity; charges that all seem full may differ by this


class Closure(NamedTuple):
    """Corrections to a count, in Ah for the step that ends at each row."""

    drift: Floats  # what a sensor's offset added, and all that flowed while full
    loss: Floats  # what was put in between full points, and never stored
    doubt: Floats  # how the count would differ if the drift were a loss too
    scatter: Floats  # Ah²; of the misses that one steady offset leaves
    is_open: np.ndarray  # whether a row lacks a full point on either side


def close_count(trace: Trace, full: np.ndarray, capacity: float) -> Closure:
    """Explain why the count between two full points is not zero."""
    moved = trace.moved
    # A reading of exactly zero has no offset, and nor has a cycler's own counter.
    hours = trace.log.steps / 3600 * (trace.current != 0) * ~trace.is_counted
    put_in = moved.clip(min=0)
    drift, loss, doubt, scatter = np.zeros((4, len(moved)))
    is_open, spans = np.ones(len(moved), bool), []
    for start, stop in pairwise(trace.bounds):
        anchors = start + np.flatnonzero(full[start:stop])
        if len(anchors):
            is_open[anchors[0] + 1 : anchors[-1] + 1] = False
        held = anchors[1:][np.diff(anchors) == 1]
        drift[held] = moved[held]
        for at in np.flatnonzero(np.diff(anchors) > 1):
            rows = slice(anchors[at] + 1, anchors[at + 1] + 1)
            miss, time, charge = (
                moved[rows].sum(),
                hours[rows].sum(),
                put_in[rows].sum(),
            )
            by_offset, by_loss = (_OFFSET * capacity * time) ** 2, (_LOSS * charge) ** 2
            drifted = miss * by_offset / (by_offset + by_loss or 1)
            drift[rows] = drifted * hours[rows] / (time or 1)
            loss[rows] = (miss - drifted) * put_in[rows] / (charge or 1)
            doubt[rows] = drift[rows] - drifted * put_in[rows] / (charge or np.inf)
            spans.append((rows, drifted, time))
    drifts, times = np.array([span[1:] for span in spans]).reshape(-1, 2).T
    offset = drifts.sum() / (times.sum() or 1)
    for rows, drifted, time in spans:
        scatter[rows] = (drifted - offset * time) ** 2 * hours[rows] / (time or 1)
    # That offset serves before the first full point and after the last too, as far as
    # it stands out from the scatter, and for no longer than it was seen.
    noise = scatter.sum() + (_FULL_STD * capacity) ** 2
    offset *= drifts.sum() ** 2 / (drifts.sum() ** 2 + noise)
    offset *= min(times.sum() / (hours[is_open].sum() or 1), 1)
    drift[is_open] = offset * hours[is_open]
    return Closure(drift, loss, doubt, scatter, is_open)


def count_from_full(
    trace: Trace, full: np.ndarray, closure: Closure, capacities: Floats
) -> Floats:
    """Return the SOC by the closed count; NaN where no full point can be reached."""
    soc = np.full(len(full), np.nan)
    charge = np.cumsum(trace.moved - closure.drift - closure.loss)
    for start, stop in pairwise(trace.bounds):
        if len(anchors := start + np.flatnonzero(full[start:stop])):
            rows = np.arange(start, stop)
            latest = anchors[(np.searchsorted(anchors, rows, "right") - 1).clip(0)]
            size = capacities[np.where(rows < anchors[0], start, latest)]
            soc[rows] = 1 + (charge[rows] - charge[latest]) / size
    return soc
