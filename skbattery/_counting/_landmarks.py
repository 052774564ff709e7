"""Find where a battery is full or empty, and how much it holds in between."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from .._contract import Floats
from ..exceptions import DataError
from ._trace import Trace

# Voltages are compared as ratios, so that one rule suits any chemistry and any pack.
_HELD = 0.995  # a charger holds its voltage within this
_SAME_LIMIT = 0.98  # charges that end this near the highest have the same limit
_RESTED_FULL = 0.992  # a full lithium-ion cell relaxes about this far
_KNEE = 0.90  # an empty battery falls below this share of its median voltage
_CLIMB = 1.08  # more than an LFP cell's plateau spans
_SHORTEST_CHARGE = 120.0  # s; anything shorter is a pulse, or braking
# Above an LFP cell's limit and below a layered oxide's, a cell is only part full.
_PART_FULL_VOLTS = (3.68, 4.15)
NO_ANCHOR = (
    "SOC cannot be labelled: the log has no point at which the battery is known to be "
    "full, such as the end of a constant-voltage charge. Add a recording of a full "
    "charge and discharge, or a soc column; or, if it reaches empty, pass capacity=."
)


@dataclass(frozen=True)
class Discharge:
    """A discharge that ends at the cut-off voltage."""

    start: int
    end: int
    delivered: float  # Ah
    load: float  # A, typical
    temperature: float
    premature: bool  # the load, and not the lack of charge, brought the voltage down


def _find_charges(trace: Trace) -> list[tuple[slice, float, bool]]:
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
        # A car's charger steps its current down, and lets the voltage creep up.
        peak = trace.current[start:stop].max()
        is_last = time[stop - 1] - time[held[-1]] < 60
        tapered |= (
            is_last and time[held[-1]] - time[held[0]] >= 60 and current[-1] < peak / 5
        )
        # What follows the hold, such as a lead-acid battery's float, is full too.
        limit = float(np.median(trace.voltage[held]) if tapered else voltage.max())
        charges.append((slice(held[-1], stop), limit, bool(tapered)))
    return charges


def find_full_rows(trace: Trace) -> tuple[np.ndarray, list[str]]:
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
    elif not (
        any(full[each.start] for each in find_discharges(trace, full))
        or _count_climbs(trace, full) >= 2
    ):
        return np.zeros_like(full), []  # nothing makes the guess likely
    return full, [
        "No charge in the log tapers off at constant voltage, so the battery was taken "
        f"as full at its highest voltage, {top:.4g} V. If it was not, add a recording "
        "of a full charge."
    ]


def _count_climbs(trace: Trace, full: np.ndarray) -> int:
    """Count the times that the voltage came up to full from far below it.

    A charger's limit shows in that, whether or not the charges were logged.
    """
    cuts = np.union1d(np.flatnonzero(full) + 1, trace.log.starts)
    lowest = np.minimum.reduceat(trace.voltage, cuts[:-1])
    last = cuts[1:] - 1
    return int(np.sum(full[last] & (trace.voltage[last] > _CLIMB * lowest)))


def _unloaded_voltage(trace: Trace, row: int) -> float:
    """Take the drop across the resistance, which the next rows show, off a voltage."""
    rows = slice(row, min(row + 300, trace.log.starts[trace.log.run[row] + 1]))
    jump, load = np.diff(trace.current[rows]), -trace.current[row]
    large = np.abs(jump) > max(load, 0) / 2
    if trace.way[row] == 0 or not large.any():
        return trace.voltage[row]
    resistance = np.median(np.diff(trace.voltage[rows])[large] / jump[large])
    return trace.voltage[row] + max(resistance, 0) * load


def _voltage_after_rest(trace: Trace, start: int) -> float:
    """Return the voltage at the end of the rest that starts at a row, if one does."""
    stop = trace.bounds[np.searchsorted(trace.bounds, start)]
    way = trace.way[start : min(stop, start + 100_000)]
    length = np.argmax(np.append(way, 1) != 0)
    return trace.voltage[start + length - 1] if length else np.nan


def find_discharges(trace: Trace, full: np.ndarray) -> list[Discharge]:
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
            Discharge(
                start,
                end,
                delivered=depth.max(),
                load=-np.median(trace.current[evenly]),
                temperature=np.median(heat),
                premature=hard or recovered > np.median(trace.voltage[evenly]),
            )
        )
    return found


def measure_capacity(
    trace: Trace, complete: list[Discharge], has_full: bool, doubts: list[str]
) -> Floats:
    """Return each row's capacity in Ah."""
    if not complete:
        raise DataError(
            "The capacity is not known: no discharge in the log goes from full to the "
            "cut-off voltage. Pass capacity= in Ah, or add a recording of one."
            if has_full
            else NO_ANCHOR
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
