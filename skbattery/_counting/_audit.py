"""Check SOC labels, such as a BMS's, against the count and the full charges."""

from typing import NamedTuple

import numpy as np

from .._contract import Floats
from ._charger import find_full_rule
from ._closing import close_count, count_from_full
from ._landmarks import settle_full_rows
from ._trace import Trace

# Labels are compared with the count over windows in which this much SOC passes: a
# short one for jumps, and a long one for stalls.
_WINDOWS = (0.02, 0.15)
_LONGEST_WINDOW = 6.0  # h; self-discharge does not show in it
_ROUNDING = 0.04  # labels may move this much unexplained
_MISCOUNT = 0.4  # and by this share of the charge, for losses and a faded capacity
_HARMLESS = 0.02  # RMS; labels that are this near to the count are left alone
_DRIFT_TIME = 48.0  # h; a BMS strays little in less
_MOST_DRIFT = 0.015 / 24  # per h; losses and self-discharge explain less


class Audit(NamedTuple):
    """What was found of some labels."""

    soc: Floats  # repaired, where that was needed and possible
    std: float  # of the repaired labels; 0 if none was
    doubts: list[str]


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
    closure = close_count(trace, full, capacity)
    counted = (
        top - 1 + count_from_full(trace, full, closure, np.full(len(soc), capacity))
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
    doubts, recount = [], ~is_open & (worst > 0)
    if np.sqrt(np.mean((worst * is_open) ** 2)) > 2 * _HARMLESS:
        doubts.append(
            complaint(is_open) + "No full charge can be reached from there to check it "
            "by, so the model learns its errors. Add a log with full charges, drop "
            "those rows, or check the current's offset."
        )
    apart = np.sqrt(np.mean(np.where(recount, counted - soc, 0) ** 2))
    if apart < _HARMLESS:
        return Audit(soc, 0.0, doubts)
    doubts.append(
        f"{complaint(recount)}So {recount.sum():,} of {len(soc):,} labels were counted "
        f"afresh from the full charges, over {capacity:.4g} Ah, which moved them by "
        f"{100 * apart:.1f} points RMS. Check that capacity, and the current."
    )
    doubt = np.hypot(np.cumsum(closure.doubt) / capacity, _HARMLESS / 2)
    std = float(np.sqrt(np.mean((doubt * recount) ** 2)))
    return Audit(np.where(recount, counted.clip(0, 1), soc), std, doubts)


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
