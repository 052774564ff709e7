"""Label a log by counting charge from its full points, or check given labels so.

This is the one labeller. ``label_soc`` returns its count, and a filter's ``fit`` lets
the voltage correct that count.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from .._contract import Floats, find_odd_capacity, warn
from .._utils.options import option
from ..exceptions import DataError
from ._charger import find_full_rule
from ._landmarks import (
    Discharge,
    find_discharges,
    find_full_rows,
    measure_capacity,
    settle_full_rows,
)
from ._trace import Trace

# A miss is shared between its two causes by their usual sizes. So on a cycler it goes
# to losses in charging, and in a bank that is slow or idle, to the sensor's offset.
_OFFSET = 0.005  # C
_LOSS = 0.1  # of the charge put in
_FULL_STD = 0.02  # of the capacity; charges that all seem full may differ by this

# Labels are compared with the count over windows in which this much SOC passes: a
# short one for jumps, and a long one for stalls.
_WINDOWS = (0.02, 0.15)
_LONGEST_WINDOW = 6.0  # h; self-discharge does not show in it
_ROUNDING = 0.04  # labels may move this much unexplained
_MISCOUNT = 0.4  # and by this share of the charge, for losses and a faded capacity
_HARMLESS = 0.02  # RMS; labels that are this near to the count are left alone
_DRIFT_TIME = 48.0  # h; a BMS strays little in less
_MOST_DRIFT = 0.015 / 24  # per h; losses and self-discharge explain less


class Closure(NamedTuple):
    """Corrections to a count, in Ah for the step that ends at each row."""

    drift: Floats  # what a sensor's offset added, and all that flowed while full
    loss: Floats  # what was put in between full points, and never stored
    ambiguity: Floats  # how the count would differ if the drift were a loss too
    scatter: Floats  # Ah²; of the misses that one steady offset leaves
    is_open: np.ndarray  # whether a row lacks a full point on either side


class CountedSOC(NamedTuple):
    """A log's SOC by the count of charge alone, and what that count rests on."""

    soc: Floats  # NaN where no full point can be reached
    full: np.ndarray  # the rows at which the SOC is 1
    discharges: list[Discharge]
    capacities: Floats  # Ah, at each row
    closure: Closure
    full_warnings: list[str]  # if the full points are a guess
    capacity_warnings: list[str]  # if the capacity is

    @classmethod
    def unanchored(cls, trace: Trace, capacity: float) -> Self:
        """Return a count that nothing is known to start from."""
        full, ones = np.zeros(len(trace.log), bool), np.ones(len(trace.log))
        closure = _close_count(trace, full, capacity)
        return cls(np.nan * ones, full, [], capacity * ones, closure, [], [])


def count_soc(
    trace: Trace, capacity: float | None, full_voltage: float | None
) -> CountedSOC:
    """Find the full points and the capacity, and count the charge between them."""
    if fault := capacity and find_odd_capacity(trace.log, capacity):
        warn(fault)
    size = None if fault else capacity
    full, _, full_warnings = find_full_rows(trace, size, full_voltage)
    discharges, warnings = find_discharges(trace, full), list[str]()
    if not full.any() and (capacity is None or all(x.premature for x in discharges)):
        raise DataError(
            "SOC cannot be labelled: the log has no point at which the battery is "
            "known to be full, such as the end of a constant-voltage charge. Add a "
            "log with a full charge, or SOC labels such as the BMS's own; or pass "
            f"{option('full_voltage')} if the charger's voltage is reached, or "
            f"{option('capacity')} if the battery is emptied."
        )
    if capacity is None:
        complete = [each for each in discharges if full[each.start]]
        capacities = measure_capacity(trace, complete, warnings)
    else:
        capacities = np.full(len(full), float(capacity))
    closure = _close_count(trace, full, float(np.median(capacities)))
    soc = _count_from_full(trace, full, closure, capacities)
    return CountedSOC(
        soc, full, discharges, capacities, closure, full_warnings, warnings
    )


def _close_count(trace: Trace, full: np.ndarray, capacity: float) -> Closure:
    """Explain why the count between two full points is not zero."""
    moved = trace.moved
    # A reading of exactly zero has no offset, and nor has a cycler's own counter.
    hours = trace.log.steps / 3600 * (trace.current != 0) * ~trace.is_counted
    put_in = moved.clip(min=0)
    drift, loss, ambiguity, scatter = np.zeros((4, len(moved)))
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
            ambiguity[rows] = drift[rows] - drifted * put_in[rows] / (charge or np.inf)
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
    return Closure(drift, loss, ambiguity, scatter, is_open)


def _count_from_full(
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


class Audit(NamedTuple):
    """What was found of some labels."""

    soc: Floats  # repaired, where that was needed and possible
    std: float  # of the repaired labels; 0 if none was
    warnings: list[str]


def audit_labels(
    trace: Trace, soc: Floats, capacity: float | None, full_voltage: float | None
) -> Audit:
    """Find labels that jump, stall or drift, and count them afresh from full."""
    gains, rates = _follow_labels(trace, soc)
    if not np.median(gains) > 0:
        return Audit(soc, 0.0, [])
    capacity, log = capacity or float(1 / np.median(gains)), trace.log
    starts, lengths = trace.bounds[:-1], np.diff(trace.bounds)
    hours = np.repeat(np.add.reduceat(log.steps, starts) / 3600, lengths)
    flaws = _find_jumps(trace, soc, gains, rates)
    if not flaws.any() and hours.max() < _DRIFT_TIME:
        return Audit(soc, 0.0, [])

    rule = find_full_rule(trace, capacity, full_voltage)
    full = settle_full_rows(trace, rule, capacity)
    # A charger may stop short on purpose, and the labels then say so each time.
    top = soc[full].max(initial=0)
    top = 1.0 if top > 1 - 2 * _ROUNDING or full_voltage else top
    leaves = full & ~np.roll(full, -1) & (soc < top - 2 * _ROUNDING)
    flaws[leaves] = np.maximum(flaws[leaves], top - soc[leaves])
    closure = _close_count(trace, full, capacity)
    counted = (
        top - 1 + _count_from_full(trace, full, closure, np.full(len(soc), capacity))
    )
    is_open = np.isnan(counted)
    # With no full charge to judge between them, a drift may be the sensor's or y's.
    drifts = is_open & (hours > _DRIFT_TIME) & (np.abs(rates) > _MOST_DRIFT)
    flaws = np.where(drifts, np.maximum(flaws, np.abs(rates) * hours), flaws)

    def complaint(rows: np.ndarray) -> str:
        row = np.argmax(flaws * rows)
        return (
            "The SOC labels drift, jump or stall, as a BMS's do: they part from the "
            f"count by {100 * flaws[row]:.0f} points, near {log.time[row]:.0f} s "
            f"in run {log.labels[log.run[row]]!r}. "
        )

    # Flaws are weighed by the stretch that they spoil, and only that is counted afresh.
    worst = np.repeat(np.maximum.reduceat(flaws, starts), lengths)
    warnings, recount = [], ~is_open & (worst > 0)
    if np.sqrt(np.mean((worst * is_open) ** 2)) > 2 * _HARMLESS:
        warnings.append(
            complaint(is_open) + "No full charge can be reached from there to check it "
            "by, so the model learns its errors. Add a log with full charges, drop "
            "those rows, or check the current's offset."
        )
    apart = np.sqrt(np.mean(np.where(recount, counted - soc, 0) ** 2))
    if apart < _HARMLESS:
        return Audit(soc, 0.0, warnings)
    warnings.append(
        f"{complaint(recount)}So {recount.sum():,} of {len(soc):,} labels were counted "
        f"afresh from the full charges, over {capacity:.4g} Ah, which moved them by "
        f"{100 * apart:.1f} points RMS. Check that capacity, and the current."
    )
    errors = np.hypot(np.cumsum(closure.ambiguity) / capacity, _HARMLESS / 2)
    std = float(np.sqrt(np.mean((errors * recount) ** 2)))
    return Audit(np.where(recount, counted.clip(0, 1), soc), std, warnings)


def _follow_labels(trace: Trace, soc: Floats) -> tuple[Floats, Floats]:
    """Return how the labels of each row's run mostly move: per Ah, and per hour."""
    log, found = trace.log, np.zeros((trace.log.n_runs, 2))
    steps = trace.moved, log.steps / 3600, np.diff(soc, prepend=0)
    for run, rows in enumerate(log.runs()):
        if not (swing := np.ptp(trace.charge[rows])) > 0:
            continue
        is_seen = ~log.openings[rows]
        piece = np.cumsum(np.abs(trace.moved[rows]) / swing * 10).astype(int)
        charge, hours, change = (np.bincount(piece, x[rows] * is_seen) for x in steps)
        # A slight ridge settles the drift at zero, where the current is constant.
        design = np.column_stack([np.append(charge, 0), np.append(hours, 0.1)])
        change, weights = np.append(change, 0), np.ones(len(design))
        for _ in range(8):  # towards the least absolute misses, which ignore jumps
            found[run] = np.linalg.lstsq(design * weights[:, None], change * weights)[0]
            weights = (np.abs(change - design @ found[run]) + 0.005) ** -0.5
    return found[log.run, 0], found[log.run, 1]


def _find_jumps(trace: Trace, soc: Floats, gains: Floats, rates: Floats) -> Floats:
    """Return how far the labels part from the count, where that is too far; else 0."""
    log, rows, flaws = trace.log, np.arange(len(soc)), np.zeros(len(soc))
    moved, hours = gains * trace.moved, log.steps.cumsum() / 3600
    apart = soc - np.cumsum(moved + rates * log.steps / 3600)
    passed = np.cumsum(np.abs(moved))
    # A snapshot may catch a pulse, which then seems to last for the whole step.
    unseen = np.cumsum(np.diff(moved, prepend=0) ** 2)
    first = np.repeat(log.segments[:-1], np.diff(log.segments))
    first = np.maximum(first, np.searchsorted(hours, hours - _LONGEST_WINDOW))
    for window in _WINDOWS:
        before = np.searchsorted(passed, passed - window).clip(max=rows - 1)
        before = np.maximum(before, first)
        miss = np.abs(apart - apart[before])
        allowed = _ROUNDING + _MISCOUNT * (passed - passed[before])
        allowed += np.sqrt(unseen - unseen[before])
        flaws = np.maximum(flaws, miss * (miss > allowed))
    return flaws
