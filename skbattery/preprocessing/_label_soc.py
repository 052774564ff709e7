"""Reference SOC, by counting charge from the points where the battery is full."""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from .._contract import (
    Floats,
    Ints,
    Log,
    as_log,
    as_pandas,
    check_current_sign,
    signal_kind,
)
from ..exceptions import DataError, DataWarning
from ._tidy import counted_steps, despike

# Voltages are compared as ratios, so that one rule suits any chemistry and any pack.
_HELD = 0.995  # a charger holds its voltage within this
_SAME_LIMIT = 0.98  # charges that end this near the highest have the same limit
_RESTED_FULL = 0.992  # a full lithium-ion cell relaxes about this far
_KNEE = 0.90  # an empty battery falls below this share of its median voltage
_SHORTEST_CHARGE = 120.0  # s; anything shorter is a pulse, or braking
# Above an LFP cell's limit and below a layered oxide's, a cell is only part full.
_PART_FULL_VOLTS = (3.68, 4.15)


@dataclass(frozen=True)
class _Trace:
    """A log's readings in order, with the charge counted along them."""

    log: Log
    voltage: Floats
    current: Floats
    weakest: Floats  # a pack is empty when its weakest cell is
    way: Floats  # 1 charging, -1 discharging, 0 at rest
    moved: Floats  # Ah in the step that ends at each row
    charge: Floats  # their running sum
    bounds: Ints  # of the stretches over which charge can be counted
    n_cells: int


@dataclass(frozen=True)
class _Discharge:
    """A discharge that ends at the cut-off voltage."""

    start: int
    end: int
    delivered: float  # Ah
    load: float  # A, typical
    temperature: float
    premature: bool  # the load, and not the lack of charge, brought the voltage down


def label_soc(log: pd.DataFrame, capacity: float | None = None) -> pd.Series:
    """Make reference SOC by counting charge from the points where the battery is full.

    The battery is full where a constant-voltage charge has tapered off, and where a
    recording starts at the voltage of a full battery. Between two such points the
    charging current is scaled so that the count closes, which absorbs coulombic
    losses and sensor drift. A stretch with no full point is counted back from a
    discharge to the cut-off. Labels look ahead in the log: they are targets to
    train on, and never inputs.

    Parameters
    ----------
    log : DataFrame
        With ``time`` (s), ``voltage`` (V) and ``current`` (A, positive when
        charging). All its runs must be of one kind of battery.
    capacity : float, optional
        The charge from full to empty, in Ah. By default, the most that any full
        discharge in the log delivers, so that a cold or fast discharge which meets
        the cut-off early ends above 0. A run with three or more like discharges has
        its own capacity, which follows their fade.

    Returns
    -------
    soc : Series
        A fraction from 0 to 1, with the index of ``log``; NaN in rows that no full or
        empty point can be counted from. ``soc.attrs["capacity"]`` is the capacity
        in Ah, or the largest where it varies.

    Raises
    ------
    DataError
        If no row can be labelled.

    Warns
    -----
    DataWarning
        If rows are left NaN, or a full point or the capacity is in doubt.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.preprocessing import label_soc
    >>> log = pd.DataFrame({
    ...     "time": [0, 900, 1800, 2700, 3600],
    ...     "voltage": [4.19, 3.85, 3.65, 3.5, 2.8],
    ...     "current": [0, -2, -2, -2, -2],
    ... })
    >>> soc = label_soc(log)
    >>> soc.tolist(), soc.attrs["capacity"]
    ([1.0, 0.75, 0.5, 0.25, 0.0], 2.0)
    """
    if capacity is not None and not 0 < capacity < np.inf:
        raise DataError(f"capacity= is {capacity!r}; expected a positive number of Ah.")
    log = as_pandas(log)
    extra = [
        name
        for name in getattr(log, "columns", ())
        if name == "temperature" or signal_kind(str(name)) == "voltage" != name
    ]
    rows = as_log(log, ["voltage", "current", *extra])
    if rows.axis != "time" or not rows.named:
        raise DataError(
            "Counting charge needs a DataFrame with time, voltage and current. Add a "
            "'time' column or index level, in seconds."
        )
    check_current_sign(rows, rows["voltage"], rows["current"], strict=True)
    # Without its unread rows, a long loss of signal is a hole like any other.
    read = np.isfinite(rows["current"])
    if not (read & (rows["voltage"] > 0) & (rows["current"] != 0)).any():
        raise DataError("No row has a voltage and a current other than 0 to count.")
    trace = _trace(
        rows if read.all() else as_log(rows.table(rows.values, rows.columns)[read])
    )

    full, doubts = _find_full_rows(trace)
    discharges = _find_discharges(trace, full)
    complete = [each for each in discharges if full[each.start]]
    if capacity is not None:
        capacities = np.full(len(full), float(capacity))
    else:
        capacities = _measure_capacity(trace, complete, bool(full.any()), doubts)
    counted = _count(trace, full, discharges, capacities, doubts)
    soc = _fill_unread(counted, read, rows, trace)

    if np.isnan(soc).all():
        raise DataError(_NO_ANCHOR)
    if (unknown := np.isnan(soc)).any():
        runs = rows.labels[np.unique(rows.run[unknown])].tolist()
        doubts.append(
            f"{unknown.sum()} of {len(soc)} rows have no SOC label (NaN), in "
            f"{len(runs)} run(s) such as {runs[0]!r}: no full or empty point can be "
            "reached from them without crossing a hole in the log."
        )
    if np.mean((soc < -0.05) | (soc > 1.05)) > 0.002:
        doubts.append(
            f"The count of charge gives SOC from {np.nanmin(soc):.2f} to "
            f"{np.nanmax(soc):.2f} with a capacity of {capacities.max():.4g} Ah; it "
            "was clipped to 0..1. Check capacity=, and the current's unit and offset."
        )
    gentle = (each for each in complete if not each.premature)
    if (highest := max((counted[each.end] for each in gentle), default=0)) > 0.2:
        doubts.append(
            f"A discharge from full to the cut-off ends at an SOC of {highest:.2f}, "
            f"with a capacity of {capacities.max():.4g} Ah. Unless it was cold or "
            "fast, check capacity=, and label cells of different size or age apart."
        )
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    labels = pd.Series(rows.restore(soc.clip(0, 1)), log.index, name="soc")
    labels.attrs["capacity"] = float(capacities.max())
    return labels


_NO_ANCHOR = (
    "SOC cannot be labelled: the log has no point at which the battery is known to be "
    "full, such as the end of a constant-voltage charge. Add a recording of a full "
    "charge and discharge, or a soc column; or, if it reaches empty, pass capacity=."
)


def _trace(log: Log) -> _Trace:
    voltage = pd.Series(log["voltage"]).where(lambda v: np.isfinite(v) & (v > 0))
    filled = log.assign("voltage", voltage.ffill().bfill().to_numpy())
    voltage, current, _ = despike(filled, keep_pulses=True)
    cells = [log[name] for name in log.columns if name.startswith("voltage_")]
    weakest = np.fmin.reduce(cells) * len(cells) if cells else voltage
    weakest = np.where(weakest > 0, weakest, voltage)

    # The mean weighted by itself is the working current, however long the rests.
    size, first = np.abs(current), log.starts[:-1]
    working = np.add.reduceat(size**2, first) / (np.add.reduceat(size, first) + 1e-30)
    way = np.sign(current) * (size > 0.01 * working[log.run])
    levels = pd.Series(voltage).groupby(log.run).median()
    if levels.max() > 2 * levels.min():
        raise DataError(
            f"The runs are of different batteries, at about {levels.min():.3g} V and "
            f"{levels.max():.3g} V. Label each kind of battery on its own."
        )

    # Cyclers log rests and slow steps sparsely. Such a gap hides nothing.
    after = np.setdiff1d(log.segments[:-1], first)
    gap = log.time[after] - log.time[after - 1]
    moves = np.abs(voltage[after] / voltage[after - 1] - 1)
    resting = (way[after] == 0) & (way[after - 1] == 0)
    steady = np.abs(current[after] - current[after - 1]) < 0.1 * size[after]
    held = (way[after] == 1) & (way[after - 1] == 1) & (moves < 0.001)
    harmless = (gap <= 3600) & (moves < 0.01) & (resting | steady | held)
    steps = counted_steps(log, current)
    steps[after] = gap * (harmless & ~resting)
    harmless |= resting & (moves < 0.003)

    previous = np.append(current[0], current[:-1])
    smooth = np.abs(current - previous) < 0.25 * size  # else it stepped at once
    moved = np.where(smooth, (current + previous) / 2, current) * steps / 3600
    bounds = np.setdiff1d(log.segments, after[harmless])
    return _Trace(
        log, voltage, current, weakest, way, moved, moved.cumsum(), bounds, len(cells)
    )


def _find_charges(trace: _Trace) -> list[tuple[slice, float, bool]]:
    """List each charge's rows at its end, its voltage limit, and if it tapered."""
    edges = np.union1d(np.flatnonzero(np.diff(trace.way)) + 1, trace.bounds)
    starts, stops, time = edges[:-1], edges[1:], trace.log.time
    long = (trace.way[starts] == 1) & (
        time[stops - 1] - time[starts] >= _SHORTEST_CHARGE
    )
    charges = []
    for start, stop in zip(starts[long], stops[long], strict=True):
        voltage = median_filter(trace.voltage[start:stop], 3, mode="nearest")
        held = start + np.flatnonzero(voltage >= _HELD * voltage.max())
        current = trace.current[held]
        tapered = (
            time[held[-1]] - time[held[0]] >= 60 and current[-1] < current.max() / 2
        )
        # What follows the hold, such as a lead-acid battery's float, is full too.
        limit = float(np.median(trace.voltage[held]) if tapered else voltage.max())
        charges.append((slice(held[-1], stop), limit, bool(tapered)))
    return charges


def _find_full_rows(trace: _Trace) -> tuple[np.ndarray, list[str]]:
    voltage, starts = trace.voltage, trace.bounds[:-1]
    starts = starts[trace.way[starts] <= 0]
    unloaded = np.array([_unloaded_voltage(trace, start) for start in starts])
    charges = _find_charges(trace)
    highest = max([np.quantile(voltage, 0.995), *voltage[starts][:1]])
    full = np.zeros(len(voltage), bool)

    limits = [limit for _, limit, tapered in charges if tapered]
    if limits and (top := float(np.quantile(limits, 0.9))) >= _SAME_LIMIT * highest:
        relaxed = []
        for end, limit, tapered in charges:
            if tapered and limit >= _SAME_LIMIT * top:
                full[end] = True
                relaxed.append(_voltage_after_rest(trace, end.stop))
        # LFP and lead-acid relax far below their limit, so go by what this one did.
        rested = np.fmin(_RESTED_FULL * top, 0.999 * pd.Series(relaxed).median())
        full[starts[unloaded >= rested]] = True
        return full, []

    top = max([highest, *voltage[starts], *(limit for _, limit, _ in charges)])
    ends = [end for end, limit, _ in charges if limit >= _HELD * top]
    per_cell = top / max(trace.n_cells, 1)
    if _PART_FULL_VOLTS[0] < per_cell < _PART_FULL_VOLTS[1] and len(ends) < 2:
        return full, []
    for end in ends:
        full[end] = True
    full[starts[unloaded >= 0.99 * top]] = True
    if _PART_FULL_VOLTS[1] <= per_cell < 4.5:
        if not ends:
            return full, []
    elif not any(full[each.start] for each in _find_discharges(trace, full)):
        return np.zeros_like(full), []  # only a whole discharge makes the guess likely
    return full, [
        "No charge in the log tapers off at constant voltage, so the battery was taken "
        f"as full at its highest voltage, {top:.4g} V. If it was not, add a recording "
        "of a full charge."
    ]


def _unloaded_voltage(trace: _Trace, row: int) -> float:
    """Take the drop across the resistance, which the next rows show, off a voltage."""
    rows = slice(row, min(row + 300, trace.log.starts[trace.log.run[row] + 1]))
    jump, load = np.diff(trace.current[rows]), -trace.current[row]
    large = np.abs(jump) > max(load, 0) / 2
    if trace.way[row] == 0 or not large.any():
        return trace.voltage[row]
    resistance = np.median(np.diff(trace.voltage[rows])[large] / jump[large])
    return trace.voltage[row] + max(resistance, 0) * load


def _voltage_after_rest(trace: _Trace, start: int) -> float:
    """Return the voltage at the end of the rest that starts at a row, if one does."""
    stop = trace.bounds[np.searchsorted(trace.bounds, start)]
    way = trace.way[start : min(stop, start + 100_000)]
    length = np.argmax(np.append(way, 1) != 0)
    return trace.voltage[start + length - 1] if length else np.nan


def _find_discharges(trace: _Trace, full: np.ndarray) -> list[_Discharge]:
    """Look between one full point and the next for a discharge to the cut-off."""
    leaves_full = np.flatnonzero(full & ~np.append(full[1:], False))
    found = []
    for start, stop in pairwise(np.union1d(leaves_full, trace.bounds)):
        depth = trace.charge[start] - trace.charge[start:stop]
        end = start + int(depth.argmax())
        loaded = start + np.flatnonzero(trace.way[start : end + 1] == -1)
        if len(loaded) < 3 or depth.max() <= 0:
            continue
        passed = np.cumsum(-trace.moved[loaded])
        # Medians go by charge, since cyclers log the knee more densely.
        evenly = loaded[np.searchsorted(passed, np.linspace(0, passed[-1], 50))]
        middle = np.median(trace.weakest[evenly])
        last = loaded[depth[loaded - start] >= 0.97 * depth.max()]
        if not len(last) or trace.weakest[last].min() > _KNEE * middle:
            continue
        cutoff = last[trace.weakest[last].argmin()]
        recovered = _voltage_after_rest(trace, loaded[-1] + 1)
        hard = -trace.current[cutoff] > 2.5 * depth.max()
        heat = np.zeros(1)
        if "temperature" in trace.log:
            heat = trace.log.values[evenly, trace.log.columns.index("temperature")]
        found.append(
            _Discharge(
                start,
                end,
                delivered=depth.max(),
                load=-np.median(trace.current[evenly]),
                temperature=np.median(heat),
                premature=hard or recovered > np.median(trace.voltage[evenly]),
            )
        )
    return found


def _measure_capacity(
    trace: _Trace, complete: list[_Discharge], has_full: bool, doubts: list[str]
) -> Floats:
    """Return each row's capacity in Ah."""
    if not complete:
        raise DataError(
            "The capacity is not known: no discharge in the log goes from full to the "
            "cut-off voltage. Pass capacity= in Ah, or add a recording of one."
            if has_full
            else _NO_ANCHOR
        )
    best = max(complete, key=lambda each: each.delivered)
    if best.premature:
        doubts.append(
            f"The capacity was taken as {best.delivered:.4g} Ah, from a discharge that "
            "met the cut-off under heavy load or in the cold, with charge left. Pass "
            "capacity=, or add a recording of a slow, full discharge."
        )
    capacities = np.full(len(trace.charge), best.delivered)
    table = pd.DataFrame(map(vars, complete)).fillna(0)
    table["run"] = trace.log.run[table["start"]]
    table["load"] = np.log(table["load"])
    # Discharges are alike unless a gap in load or temperature parts them.
    table["kind"] = table["run"]
    for name, gap in (("load", 0.2), ("temperature", 6.0)):
        table = table.sort_values(["kind", name])
        table["kind"] = (
            table["kind"].diff().ne(0) | (table[name].diff() > gap)
        ).cumsum()
    alike = table.groupby("kind")["delivered"]
    fade = table["delivered"] / alike.transform("max")
    table["capacity"] = fade * table.groupby("run")["delivered"].transform("max")
    series = table[alike.transform("size") >= 3].sort_values("start")
    for run, cycles in series.groupby("run"):
        start, stop = trace.log.starts[run : run + 2]
        latest = np.searchsorted(cycles["start"], np.arange(start, stop), "right") - 1
        capacities[start:stop] = cycles["capacity"].to_numpy()[latest.clip(0)]
    return capacities


def _count(
    trace: _Trace,
    full: np.ndarray,
    discharges: list[_Discharge],
    capacities: Floats,
    doubts: list[str],
) -> Floats:
    """Count from each stretch's full points, or else from where it is empty."""
    soc = np.full(len(full), np.nan)
    empty = {each.start: each.end for each in discharges if not each.premature}
    charge, from_empty = trace.charge, 0
    for start, stop in pairwise(trace.bounds):
        anchors = start + np.flatnonzero(full[start:stop])
        if not len(anchors):
            if start in empty:
                above = charge[start:stop] - charge[empty[start]]
                soc[start:stop] = above / capacities[start]
                from_empty += stop - start
            continue
        first, last = anchors[0], anchors[-1]
        soc[start:first] = 1 + (charge[start:first] - charge[first]) / capacities[start]
        soc[last:stop] = 1 + (charge[last:stop] - charge[last]) / capacities[last]
        for at in np.flatnonzero(np.diff(anchors) > 1):
            rows = slice(anchors[at] + 1, anchors[at + 1] + 1)
            moved = trace.moved[rows]
            put_in, taken_out = moved[moved > 0].sum(), -moved[moved < 0].sum()
            moved = np.where(moved > 0, moved * taken_out / (put_in or 1), moved)
            soc[rows] = 1 + moved.cumsum() / capacities[anchors[at]]
        soc[anchors] = 1
    if from_empty:
        doubts.append(
            f"{from_empty} rows have no full point, so SOC was counted back from 0 at "
            "the cut-off. That is too low if cold or load brought the cut-off early."
        )
    return soc


def _fill_unread(counted: Floats, read: np.ndarray, rows: Log, trace: _Trace) -> Floats:
    """Give a row with no current its neighbours' label, unless it is in a hole."""
    if read.all():
        return counted
    before = (np.cumsum(read) - 1).clip(0)
    after = (before + ~read).clip(max=len(counted) - 1)
    soc = np.full(len(read), np.nan)
    for neighbour in (after, before):
        near = np.abs(trace.log.time[neighbour] - rows.time) <= 3 * rows.period
        near &= rows.run[read][neighbour] == rows.run
        soc[near] = counted[neighbour[near]]
    inside = ~read & ~np.isin(after, trace.bounds) & (before != after)
    soc[inside] = np.interp(np.flatnonzero(inside), np.flatnonzero(read), counted)
    return soc
