"""Make labels for a log that has none, and repair those that are given."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._circuit import (
    ChargeModel,
    Circuit,
    Count,
    align,
    find_slow_runs,
    fit_charge_model,
    loaded_hours,
    soc_increments,
    working_rates,
)
from .._contract import Floats, Ints, Log, own_data, warn
from .._counting import CountedSOC, Trace, audit_labels, count_soc, make_trace
from .._numerics.recursions import accumulate
from .._utils.options import option
from ..exceptions import DataError
from ._capacity import CapacityRange, bound_capacity, follow_fade, is_steady

_OFFSET = 0.003  # C; a current sensor's usual error, which is 6 % of a C/20 test
_LEAST_HOURS = 5.0  # under load; in a shorter run that error does not matter
_WEAR = 0.005  # the count's error per √(full capacity passed)
_SAMPLING_ERROR = 0.1  # variance share of a jump in current that is miscounted
_LONGEST_UNSEEN_LOAD = 600.0  # s of a gap; the voltage must tell of any more
_GAP_LOSS = 0.01  # of the SOC, in the mean gap
_KNOWN_STD = 0.003  # of the SOC at a full charge
# Errors that all the labels share, which no fit to them can show.
_FULL_STD = 0.005  # of where 1 is, if a charger shows it
_GUESSED_STD = 0.04  # if only the highest voltage or the cut-off does
# A label that is less certain is not used. On a plateau its error is underrated.
_MOST_STD, _MOST_STD_IF_FLAT = 0.07, 0.04
_FLAT_SLOPE = 0.1  # of the voltage, per unit of SOC; NMC has twice that, and LFP half


class Labelled(NamedTuple):
    """What a filter is fitted to."""

    log: Log
    soc: Floats
    std: float  # of the labels, as far as they were made here
    known: CapacityRange = CapacityRange()  # what the log shows of a given capacity
    is_counted: bool = False  # over that capacity, so that the labels share its error
    mean_capacity: float | None = None  # Ah, if they were counted over one that fades


def solve_labels(
    log: Log,
    capacity: float | None,
    circuit: Circuit | None,
    full_voltage: float | None = None,
) -> Labelled:
    """Label the rows whose SOC the log can settle, and leave the others out.

    The count is that of ``label_soc``, and the voltage corrects it. Full charges pin
    the SOC, unless a fitted ``circuit`` does.
    """
    if "voltage" not in log or not (log.named or capacity):
        raise DataError(  # in scikit-learn's own words, which its checks look for
            "fit requires y to be passed, but the target y is None, and X has no named "
            "columns. Pass y, or set capacity."
        )
    if not (np.any(log["voltage"] > 0) and np.any(log["current"] * log.steps)):
        raise DataError(
            "No charge passes, so the SOC cannot be found. Add a charge or discharge, "
            "or SOC labels."
        )
    trace = make_trace(log)
    if circuit is None:
        counted = count_soc(trace, capacity, full_voltage)
        counted = follow_fade(trace, counted) if capacity else counted
        is_guessed = counted.full_warnings or not counted.full.any()
        anchor_std = _GUESSED_STD if is_guessed else _FULL_STD
    else:
        counted = CountedSOC.unanchored(trace, capacity or circuit.capacity)
        anchor_std = 0.0
    warnings = counted.full_warnings + counted.capacity_warnings
    count = _uncertain_count(trace, counted, _known_points(counted, warnings))
    size = float(np.median(counted.capacities))
    soc, std = align(log, count, size, circuit=circuit, is_close=False)
    if counted.full.any():
        soc -= _overshoot(soc)

    # A stretch is kept or left out whole, so that no new gap is made.
    lengths = np.diff(log.segments)
    mean_std = np.add.reduceat(std, log.segments[:-1]) / lengths
    most = _MOST_STD_IF_FLAT if _is_flat(trace, soc) else _MOST_STD
    kept = np.repeat(mean_std < most, lengths)
    _check_settled(soc, kept, size, warnings)
    if (hidden := _hidden_share(trace, count.gaps)) > 0.05:
        warnings.append(
            "Many gaps fall in mid-load, and the charge that they hide is unknown. So "
            f"the SOC's scale may be off by {2 * hidden:.0%}. Add a log with a whole "
            "charge or discharge and no gap, or SOC labels."
        )
        std = np.hypot(std, hidden * (1 - soc))
    # The voltage may pull the labels off a count that closes, and either may be right.
    pulled = np.abs(np.nan_to_num(soc - counted.soc)) * ~trace.is_counted
    pulled = np.where(counted.closure.is_open, np.minimum(pulled, 2 * std), pulled)
    std = np.sqrt(std**2 + pulled**2 + anchor_std**2)
    for message in warnings:
        warn(message)
    log = _repair_currents(log, soc, size)
    labels = np.minimum(soc[kept], 1.0)
    # A given circuit's curve sets the SOC's scale, whatever the rating.
    known = CapacityRange() if circuit else bound_capacity(trace, counted, labels)
    label_std = float(np.sqrt(np.mean(std[kept] ** 2)))
    fades = capacity and np.ptp(counted.capacities) > 0
    mean = float(counted.capacities[kept].mean()) if fades else None
    return Labelled(log.subset(kept), labels, label_std, known, True, mean)


def repair_labels(
    log: Log, soc: Floats, capacity: float | None, full_voltage: float | None = None
) -> Labelled:
    """Repair labels that jump or stall, or else those of slow tests."""
    if not np.any(log["current"] * log.steps) or np.ptp(soc) < 0.1 or not log.named:
        return Labelled(log, soc, 0.0)
    try:
        trace = make_trace(log)
    except DataError:  # runs of different batteries cannot be checked
        return _repair_slow_tests(log, soc, capacity)
    audit = audit_labels(trace, soc, capacity, full_voltage)
    for message in audit.warnings:
        warn(message)
    if audit.std:
        return Labelled(log, audit.soc, audit.std, is_counted=True)
    return _repair_slow_tests(log, soc, capacity)


def _repair_slow_tests(log: Log, soc: Floats, capacity: float | None) -> Labelled:
    """Let the voltage correct the count of each slow test among faster runs."""
    is_slow = _find_slow_tests(log, capacity or _regress_capacity(log, soc))
    if is_slow.all() or not is_slow.any():
        return Labelled(log, soc, 0.0)
    if capacity is None:
        fast = ~is_slow[log.run]
        telling = fast if np.ptp(soc[fast]) > 0.1 else np.ones(len(log), bool)
        capacity = _regress_capacity(log.subset(telling), soc[telling])
    # An offset makes the count drift. Labels that were made to close have that error
    # in their scale instead.
    rates = working_rates(log, capacity).clip(min=0.02)[log.run]
    depth = soc[log.starts[log.run]] - soc
    errors = _OFFSET * _hours_so_far(log, capacity), _OFFSET * depth / rates
    faults = sparse.hstack([_by_run(log, x, is_slow) for x in errors], format="csr")
    known = np.append(soc[0], np.full(len(log) - 1, np.nan))
    count = Count(soc, np.zeros(len(log)), np.empty(0, int), known, 1e-6, faults)
    repaired, std = align(log, count, capacity, is_close=True)
    repaired = np.minimum(repaired, max(soc.max(), 1.0))
    label_std = float(np.sqrt(np.mean(std[is_slow[log.run]] ** 2)))
    return Labelled(_repair_currents(log, repaired, capacity), repaired, label_std)


def _find_slow_tests(log: Log, capacity: float) -> np.ndarray:
    """Say which runs are slow and at a constant current, unlike a bank in service."""
    is_test, sizes = find_slow_runs(log, capacity), np.abs(log["current"])
    for run in np.flatnonzero(is_test):
        rows = log.run == run
        is_test[run] = is_steady(sizes[rows], (sizes * log.steps)[rows])
    return is_test


def _regress_capacity(log: Log, soc: Floats) -> float:
    with own_data():  # the circuit says whatever there is to say
        return fit_charge_model(log, soc).capacity


def _known_points(counted: CountedSOC, warnings: list[str]) -> Floats:
    """Return 1 where the battery is full, or else 0 where it is empty; NaN between."""
    known = np.where(counted.full, 1.0, np.nan)
    if counted.discharges and not counted.full.any():
        known[[each.end for each in counted.discharges if not each.premature]] = 0.0
        warnings.append(
            "X has no full charge, so the SOC was taken as 0 at the cut-off. That is "
            "too low if cold or load brought the cut-off early."
        )
    return known


def _uncertain_count(trace: Trace, counted: CountedSOC, known: Floats) -> Count:
    """Count the SOC along each run, and say how far the count may stray."""
    log, full = trace.log, counted.full
    closure, capacities = counted.closure, counted.capacities
    moved = (trace.moved - closure.drift) / capacities
    # A rest at full is one point, however many rows it has.
    known = np.where(full & np.roll(full, 1) & ~log.openings, np.nan, known)
    rate = trace.current / capacities
    unseen = np.diff(rate, prepend=0) * log.steps / 3600 * ~trace.is_counted
    wander = _WEAR**2 * np.abs(moved) + _SAMPLING_ERROR * unseen**2
    wander += closure.scatter / capacities**2

    gaps = np.union1d(trace.rests, np.setdiff1d(trace.bounds, log.starts))
    load = np.maximum(np.abs(rate[gaps]), np.abs(rate[gaps - 1]))
    wander[gaps] = 0.002**2 + (load * _unseen_hours(log, gaps)) ** 2
    wander[log.starts[:-1]] = 1.0

    hours = _hours_so_far(log, float(np.median(capacities)))
    faults = _by_run(log, _OFFSET * hours, hours[log.starts[1:] - 1] > _LEAST_HOURS)
    # What each gap hides may be too little to see, and still add up.
    n_gaps = np.bincount(gaps, minlength=len(log)).cumsum()
    others = _GAP_LOSS * n_gaps, np.cumsum(closure.ambiguity / capacities)
    faults = sparse.hstack([faults, np.column_stack(others)], format="csr")
    soc = accumulate(moved, log.starts, np.ones(log.n_runs))
    return Count(soc, wander, gaps, known, _KNOWN_STD, faults)


def _is_flat(trace: Trace, soc: Floats) -> bool:
    rows = (soc > 0.2) & (soc < 0.9)
    design = np.column_stack([np.ones(len(soc)), soc, trace.current])[rows]
    slope = np.linalg.lstsq(design, trace.voltage[rows])[0][1]
    return not slope > _FLAT_SLOPE * np.median(trace.voltage)


def _hidden_share(trace: Trace, gaps: Ints) -> float:
    """Return the charge if the load went on in each gap, over that which was seen."""
    load = np.minimum(np.abs(trace.current[gaps]), np.abs(trace.current[gaps - 1]))
    return load @ _unseen_hours(trace.log, gaps) / np.abs(trace.moved).sum()


def _unseen_hours(log: Log, gaps: Ints) -> Floats:
    return np.minimum(log.time[gaps] - log.time[gaps - 1], _LONGEST_UNSEEN_LOAD) / 3600


def _overshoot(soc: Floats) -> float:
    """Return how far the fullest charges pass 1, because others were stopped early."""
    is_high = soc > 0.95
    first = np.flatnonzero(is_high & ~np.append(False, is_high[:-1]))
    peaks = np.maximum.reduceat(soc, first) if len(first) else 1.0
    return max(float(np.quantile(peaks, 0.8)) - 1, 0.0)


def _hours_so_far(log: Log, capacity: float) -> Floats:
    return accumulate(loaded_hours(log, capacity), log.starts, np.zeros(log.n_runs))


def _by_run(log: Log, values: Floats, chosen: np.ndarray) -> sparse.csr_array:
    """Give each chosen run a column, with the values of its own rows."""
    rows = np.flatnonzero(chosen[log.run])
    columns: Ints = (np.cumsum(chosen) - 1)[log.run[rows]]
    return sparse.csr_array((values[rows], (rows, columns)), (len(log), chosen.sum()))


def _repair_currents(log: Log, soc: Floats, capacity: float) -> Log:
    """Make a slow test's current follow its labels, or it would pass for a loss."""
    is_slow, current = _find_slow_tests(log, capacity), log["current"].copy()
    if is_slow.all() or not is_slow.any():
        return log
    counted = soc_increments(log, ChargeModel(capacity))
    moved, rates = np.diff(soc, prepend=0), working_rates(log, capacity)
    for run, way in product(np.flatnonzero(is_slow), (1, -1)):
        rows = (log.run == run) & (way * counted > 0)
        if rows.any():
            most = min(2 * _OFFSET / rates[run], 0.2)
            ratio = moved[rows].sum() / counted[rows].sum()
            current[rows] *= np.clip(ratio, 1 - most, 1 + most)
    return log.assign("current", current)


def _check_settled(
    soc: Floats, kept: np.ndarray, capacity: float, warnings: list[str]
) -> None:
    cause = (
        "a gap cuts them off from every full charge, and the voltage says too little, "
        "as on an LFP plateau"
    )
    if kept.mean() < 0.1 or np.ptp(soc[kept]) < 0.1:
        raise DataError(
            f"The SOC cannot be found without labels for most rows: {cause}. Add a log "
            "that runs unbroken from a full charge to a low SOC, or SOC labels."
        )
    if not kept.all():
        warnings.append(
            f"{np.sum(~kept):,} of {len(kept):,} rows are left out, since their SOC "
            f"cannot be found: {cause}. A log with fewer gaps would settle them."
        )
    low, high = np.quantile(soc[kept], [0.002, 0.998])
    if low < -0.1 or high > 1.05:
        warnings.append(
            f"With a capacity of {capacity:.4g} Ah, the SOC runs from {low:.2f} to "
            f"{high:.2f}. Check {option('capacity')}, and the current's unit."
        )
