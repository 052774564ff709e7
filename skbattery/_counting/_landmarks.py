"""Find where a battery is full or empty, and how much it holds in between."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from .._contract import Floats, Ints, step_resistance
from .._utils.options import option
from ..exceptions import DataError
from ._charger import TOLERANCE, find_full_rule
from ._full import HELD, TAIL, watch_log
from ._trace import Trace

# Voltages are compared as ratios, so that one rule suits any chemistry and any pack.
_SETTLED = 0.002  # C; a current this near to its least has ended its taper
_FLOAT_CHARGE = 0.02  # of the capacity; the end of a taper brings less
_RESUMES = 3600.0  # s; a charge that goes on within this was only interrupted
_RESTED_FULL = 0.992  # a full lithium-ion cell relaxes about this far
_KNEE = 0.90  # an empty battery falls below this share of its median voltage
_STEEP = 0.97  # and by this ratio in the last tenth of its charge
_LONGEST_TEST = 12 * 3600.0  # s, of a discharge test whose load varies
_CLIMB = 1.08  # more than an LFP cell's plateau spans
_SHORTEST_CHARGE = 120.0  # s; anything shorter is a pulse, or braking
# Above an LFP cell's limit and below a layered oxide's, a cell is only part full.
_PART_FULL_VOLTS = (3.68, 4.15)


@dataclass(frozen=True)
class Discharge:
    """A discharge that ends at the cut-off voltage."""

    start: int
    end: int
    delivered: float  # Ah
    load: float  # A, typical
    temperature: float
    premature: bool  # the load, and not the lack of charge, brought the voltage down
    is_test: bool  # else it may be only the lowest that a battery in service has been


def find_full_rows(
    trace: Trace, capacity: float | None, full_voltage: float | None
) -> tuple[np.ndarray, float, list[str]]:
    """Return the rows at which the SOC is 1, their voltage, and any warnings."""
    # Without one, the count's own swing sizes the currents well enough.
    swings = (np.ptp(trace.charge[a:b]) for a, b in pairwise(trace.bounds))
    capacity = capacity or max(swings) or 1.0
    rule = find_full_rule(trace, capacity, full_voltage)
    starts = trace.bounds[:-1][trace.way[trace.bounds[:-1]] <= 0]
    unloaded = np.array([_unloaded_voltage(trace, start) for start in starts])
    if np.isnan(top := rule["voltage"]):
        return _guess_full_rows(trace, starts, unloaded)

    full = settle_full_rows(trace, rule, capacity)
    # LFP and lead-acid relax far below their limit, so go by what this one did.
    rests = (full | np.roll(full, 1)) & (trace.way == 0) & (np.roll(trace.way, 1) == 1)
    relaxed = [_voltage_after_rest(trace, int(x)) for x in np.flatnonzero(rests)]
    own = top - rule["tolerance"] / TOLERANCE
    rested = np.maximum(
        0.999 * pd.Series(relaxed, dtype=float).median(), (1 + HELD) * own
    )
    full[starts[unloaded >= np.fmin(_RESTED_FULL * top, rested)]] = True
    if full_voltage is not None and not full.any():
        raise DataError(
            f"The battery is never held at {option('full_voltage', full_voltage)} V "
            "until its current tapers; its highest voltage is "
            f"{trace.voltage.max():.4g} V. Give the charger's voltage as this log "
            "reads it, or add a full charge."
        )
    return full, top, []


def settle_full_rows(
    trace: Trace, rule: dict[str, float], capacity: float
) -> np.ndarray:
    """Narrow each stay at full to after its taper, and before anything is drawn."""
    held = watch_log(rule, trace.log, trace.voltage, trace.current, trace.bounds)
    edges = np.union1d(np.flatnonzero(np.diff(held)) + 1, trace.bounds)
    stays = [(start, stop) for start, stop in pairwise(edges) if held[start]]
    full, time = np.zeros(len(held), bool), trace.log.time
    for (start, stop), following in pairwise([*stays, None]):  # type: ignore[misc]
        last = start + int(trace.charge[start:stop].argmax())
        current = median_filter(trace.current[start : last + 1], 3, mode="nearest")
        if following and current.min() > TAIL * capacity:
            resumes = 0 <= time[following[0]] - time[last] < _RESUMES
            if resumes and following[0] not in trace.bounds:
                continue
        tapering = current > max(current.min(), 0) + _SETTLED * capacity
        first = start + int(tapering.argmin()) if tapering[0] else last
        # Only a long float passes much charge after that, and it stores none.
        if trace.charge[last] - trace.charge[first] > _FLOAT_CHARGE * capacity:
            full[first : last + 1] = True
        else:
            flows = np.flatnonzero(trace.way[start : last + 1] == 1)
            full[start + flows[-1] if len(flows) else last] = True
    return full


def _find_charges(trace: Trace) -> list[tuple[int, float]]:
    """List each charge's last row at its highest voltage, and that voltage."""
    edges = np.union1d(np.flatnonzero(np.diff(trace.way)) + 1, trace.bounds)
    starts, stops, time = edges[:-1], edges[1:], trace.log.time
    is_long = time[stops - 1] - time[starts] >= _SHORTEST_CHARGE
    chosen, charges = is_long & (trace.way[starts] == 1), []
    for start, stop in zip(starts[chosen], stops[chosen], strict=True):
        voltage = median_filter(trace.voltage[start:stop], 3, mode="nearest")
        near = np.flatnonzero(voltage >= (1 - HELD) * voltage.max())
        charges.append((start + near[-1], voltage.max()))
    return charges


def _guess_full_rows(
    trace: Trace, starts: Ints, unloaded: Floats
) -> tuple[np.ndarray, float, list[str]]:
    """Take the highest voltage for full, in a log that shows no charger's limit."""
    charges, full = _find_charges(trace), np.zeros(len(trace.log), bool)
    limits = (limit for _, limit in charges)
    top = max([np.quantile(trace.voltage, 0.995), *trace.voltage[starts], *limits])
    ends = [end for end, limit in charges if limit >= (1 - HELD) * top]
    per_cell = top / max(trace.n_cells, 1)
    if _PART_FULL_VOLTS[0] < per_cell < _PART_FULL_VOLTS[1] and len(ends) < 2:
        return full, np.nan, []
    full[ends] = True
    full[starts[unloaded >= 0.99 * top]] = True
    if _PART_FULL_VOLTS[1] <= per_cell < 4.5:
        if not ends:
            return full, top, []
    elif not (
        any(full[each.start] for each in find_discharges(trace, full))
        or _count_climbs(trace, full) >= 2
    ):
        return np.zeros_like(full), np.nan, []  # nothing makes the guess likely
    warning = (
        "No charge in the log tapers off at constant voltage, so the battery was taken "
        f"as full at its highest voltage, {top:.4g} V. If it was not, add a recording "
        f"of a full charge, or pass {option('full_voltage')}."
    )
    return full, top, [warning]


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
    voltage, current = trace.voltage[rows], trace.current[rows]
    load = -current[0] * (trace.way[row] != 0)
    large = np.abs(np.diff(current)) > max(load, 0) / 2
    return voltage[0] + load * step_resistance(voltage, current, large, min_jump=0)


def _voltage_after_rest(trace: Trace, start: int) -> float:
    """Return the voltage at the end of the rest that starts at a row, if one does."""
    stop = trace.bounds[np.searchsorted(trace.bounds, start)]
    way = trace.way[start : min(stop, start + 100_000)]
    length = np.argmax(np.append(way, 1) != 0)
    return trace.voltage[start + length - 1] if length else np.nan


def find_discharges(trace: Trace, full: np.ndarray) -> list[Discharge]:
    """Look between one full point and the next for a discharge to the cut-off."""
    leaves_full = np.flatnonzero(full & ~np.append(full[1:], False))
    found, unloaded = [], trace.weakest - trace.resistance * trace.current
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
        before = np.minimum(evenly[-7:-4], max(last[0] - 1, start))  # rows may be few
        is_steep = unloaded[last].min() < _STEEP * np.median(unloaded[before])
        low, high = np.quantile(-trace.current[evenly], [0.25, 0.75])
        seconds = trace.log.steps[loaded].sum()
        found.append(
            Discharge(
                start,
                end,
                delivered=depth.max(),
                load=-np.median(trace.current[evenly]),
                temperature=np.median(heat),
                premature=hard or recovered > np.median(trace.voltage[evenly]),
                is_test=is_steep and (high < 1.05 * low or seconds < _LONGEST_TEST),
            )
        )
    return found


def measure_capacity(
    trace: Trace, complete: list[Discharge], warnings: list[str]
) -> Floats:
    """Return each row's capacity in Ah."""
    if not complete:
        raise DataError(
            "The capacity is not known: no discharge in the log goes from full to the "
            f"cut-off voltage. Pass {option('capacity')}, the rated one in Ah, or log "
            "such a discharge."
        )
    best = max(complete, key=lambda each: each.delivered)
    if best.premature:
        warnings.append(
            f"The capacity was taken as {best.delivered:.4g} Ah, from a discharge that "
            "met the cut-off under heavy load or in the cold, with charge left. Pass "
            f"{option('capacity')}, or add a recording of a slow, full discharge."
        )
    elif not any(x.is_test and x.delivered > 0.9 * best.delivered for x in complete):
        warnings.append(
            f"The capacity was guessed as {best.delivered:.4g} Ah, the most that the "
            "battery gave after a full charge. If it was not empty then, the SOC reads "
            f"too low. Pass {option('capacity')}, or add a recording of a steady, full "
            "discharge."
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
