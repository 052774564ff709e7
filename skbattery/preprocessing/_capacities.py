"""The capacity that each discharge shows, if it goes from full to a cut-off."""

from typing import NamedTuple

import numpy as np

from .._contract import Floats
from ._charges import EMPTY_UNDER_LOAD, LEAST_CURRENT, Run

_CUTOFF_SLACK = 0.02  # of the cut-off, for the error of a sensor
_SHORTEST_CHARGE = 900.0  # s; less may be a drive's braking
# Shares of the top voltage that show a full battery: in its charge, and with none seen.
_FULL_IN_CHARGE, _FULL_UNDER_LOAD = 0.98, 0.9
# From a tenth of the way into a whole discharge, the voltage of any chemistry falls by:
_LEAST_FALL = 0.1
_KNEE = 1 / 3  # of that fall, in the last tenth of the charge


class Capacities(NamedTuple):
    """A value for each cycle of a run."""

    charge: Floats  # Ah; NaN if there is no discharge, or it has a gap
    stops_short: np.ndarray  # of the run's cut-off
    starts_short: np.ndarray  # of full
    shallow: np.ndarray  # the run's lowest voltage is no cut-off at all


def measure_capacities(
    run: Run,
    cycles: list[tuple[slice, slice | None]],
    cutoff: float | None,
    top_voltage: float | None,
) -> Capacities:
    """Judge each cycle, given as the rows before its discharge and that discharge."""
    charge, lowest, middle, step, highest = np.full((5, len(cycles)), np.nan)
    was_charged = np.zeros(len(cycles), dtype=bool)
    charging = run.current > LEAST_CURRENT * run.current.max()
    seconds = np.diff(run.time, prepend=0) * (charging & ~run.after_gap)
    discharges = []
    for number, (before, rows) in enumerate(cycles):
        was_charged[number] = seconds[before].sum() > _SHORTEST_CHARGE
        highest[number] = run.voltage[before.start : before.stop + 1].max()
        if rows is None or run.after_gap[rows][1:].any():
            continue
        discharges.append(rows)
        voltage, last = run.voltage[rows], rows.stop - 1
        lowest[number], middle[number] = voltage.min(), np.median(voltage)
        step[number] = np.abs(np.diff(voltage[-3:])).max(initial=0)
        if cutoff and lowest[number] <= cutoff:
            last = rows.start + int(np.argmax(voltage <= cutoff))
        charge[number] = run.charge[max(rows.start - 1, 0)] - run.charge[last]
    if cutoff:  # the last reading may have come a step or two before the cut-off
        stops_short = lowest - cutoff > _CUTOFF_SLACK * cutoff + 2 * step
    else:  # the lowest may have overshot by far
        floor = np.fmin.reduce(lowest, initial=np.inf)
        stops_short = lowest - floor > 0.5 * (middle - floor).clip(min=0)

    # The highest few charges may be equalising ones.
    ends = highest[was_charged] if was_charged.any() else [run.voltage.max()]
    top = top_voltage or float(np.quantile(ends, 0.9, method="nearest"))
    full = top * np.where(was_charged, _FULL_IN_CHARGE, _FULL_UNDER_LOAD)
    measured = np.isfinite(charge)
    starts_short = measured & (highest < full)
    has_cutoff = bool(cutoff) or any(_ends_empty(run, rows, top) for rows in discharges)
    return Capacities(charge, stops_short, starts_short, measured & (not has_cutoff))


def _ends_empty(run: Run, rows: slice, top: float) -> bool:
    """Say whether a discharge ends far under the top voltage, or in a knee."""
    voltage, current = run.voltage[rows], run.current[rows]
    drawn = np.maximum.accumulate(run.charge[rows.start] - run.charge[rows])
    early, late = np.searchsorted(drawn, drawn[-1] * np.array([0.1, 0.9]))
    end = late + voltage[late:].argmin()
    if (fall := voltage[early] - voltage[end]) < _LEAST_FALL * voltage[early]:
        return False
    is_steady = current[end] > 1.2 * current[late]  # a heavier load would mimic a knee
    has_knee = is_steady and voltage[late] - voltage[end] > _KNEE * fall
    return bool(has_knee or voltage[end] <= EMPTY_UNDER_LOAD * top)
