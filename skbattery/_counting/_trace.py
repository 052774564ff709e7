"""Count the charge along a raw log, and find the gaps that cut the count.

Makers name and sign their Ah counters in every way, so a column is taken for one only
by what it does: it moves as the current's integral does, and stands still in a rest.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from .._contract import SIGNALS, Floats, Ints, Log, signal_kind, step_resistance
from ..exceptions import DataError

_UNITS = (1.0, 1e-3, 1e-6)  # Ah, mAh and µAh
_TOLERANCE = 0.05  # between a counter and the current's integral
# At a steady 1 A, hours count as a counter does.
_NOT_COUNTERS = re.compile(r"(?i)time|wh\b|energy|^(run|soc|cycle|step)$")
_STILL_VOLTAGE = 0.02  # a larger relative change across a gap takes some charge


@dataclass(frozen=True)
class Trace:
    """A log's readings in order, with the charge counted along them."""

    log: Log
    voltage: Floats
    current: Floats
    weakest: Floats  # a pack is empty when its weakest cell is
    way: Floats  # 1 charging, -1 discharging, 0 at rest
    moved: Floats  # Ah in the step that ends at each row
    charge: Floats  # their running sum
    bounds: Ints  # of the stretches over which charge can be counted
    rests: Ints  # rows after a gap that is only presumed to have been a rest
    is_counted: np.ndarray  # whether a counter gave the step
    n_cells: int

    @cached_property
    def resistance(self) -> float:
        """The voltage's usual answer to a step in current, in Ω."""
        jumps = np.abs(np.diff(self.current)) * ~self.log.openings[1:]
        # Steps are sized by their own mean, since one peak would dwarf them all.
        large = (jumps > 0) & (jumps >= (jumps @ jumps) / (jumps.sum() or 1) / 2)
        return step_resistance(self.voltage, self.current, large, min_jump=0)


def make_trace(log: Log) -> Trace:
    """Count by the cycler's own counters if the log has any, or else by its current."""
    voltage = pd.Series(log["voltage"]).where(lambda v: np.isfinite(v) & (v > 0))
    filled = log.assign("voltage", voltage.ffill().bfill().to_numpy())
    voltage, current, _ = despike(filled, keep_pulses=True)
    names = map(str, () if log.source is None else log.source.columns)
    found = (log.find(x) for x in names if signal_kind(x) == "voltage" != x)
    cells = [cell for cell in found if cell is not None]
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
    previous = np.append(current[0], current[:-1])
    smooth = np.abs(current - previous) < 0.25 * size  # else it stepped at once
    # In a restless load, a rule that is applied to some rows only would add a bias.
    smooth &= uniform_filter1d(1.0 * (~smooth & (way != 0)), 31, mode="constant") < 0.15
    moved = np.where(smooth, (current + previous) / 2, current) * steps / 3600

    counted = read_counters(log, voltage, current, way)
    is_counted = ~np.isnan(counted)
    moved[is_counted] = counted[is_counted]
    rested = resting & (harmless | (moves < 0.003)) & ~is_counted[after]
    bounds = np.setdiff1d(log.segments, after[harmless | rested | is_counted[after]])
    return Trace(
        log, voltage, current, weakest, way, moved, moved.cumsum(), bounds,
        after[rested], is_counted, len(cells),
    )  # fmt: skip


def despike(
    log: Log, *, keep_pulses: bool = False
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return voltage and current with lone wild readings replaced, and those rows.

    With ``keep_pulses``, only a current far beyond any sustained one is a spike.
    """
    voltage, current = log["voltage"], log["current"]
    spikes = np.zeros(len(log), dtype=bool)
    for rows in log.runs():
        spikes[rows] = _wild_voltage(voltage[rows], current[rows])
        spikes[rows] |= _wild_current(current[rows], keep_pulses)
    source = np.maximum.accumulate(np.where(spikes, 0, np.arange(len(log))))
    return voltage[source], current[source], spikes


def counted_steps(log: Log, current: Floats) -> Floats:
    """Return the time for which each reading's current flowed.

    A load that first shows after a rest and a long gap began about then, and not at the
    start of the gap.
    """
    following = np.append(log.steps[1:], 0)
    from_rest = np.abs(np.roll(current, 1)) < 0.02 * np.abs(current)
    late = from_rest & (following > 0) & (log.steps > 3 * following)
    return np.where(late, np.minimum(log.steps, following), log.steps)


def _wild_voltage(voltage: Floats, current: Floats) -> NDArray[np.bool_]:
    smooth = median_filter(voltage, 3, mode="nearest")
    # A sharp dip is real where the load changes, as at the end of a discharge.
    jumps = np.abs(np.diff(current, prepend=current[0], append=current[-1]))
    steady = np.maximum(jumps[:-1], jumps[1:]) <= 0.2 * np.abs(current)
    return np.abs(voltage - smooth) > np.where(steady, 0.2, 0.5) * np.abs(smooth)


def _wild_current(current: Floats, keep_pulses: bool) -> NDArray[np.bool_]:
    smooth = median_filter(current, 3, mode="nearest")
    largest = np.abs(smooth).max()
    lone = np.minimum(np.abs(current - smooth), np.abs(current))
    # Where single-row pulses are common, they are a drive cycle's.
    if keep_pulses or np.mean(lone > largest / 2) > 0.005:
        gross = lone > 5 * largest
        return gross & (gross.sum() <= 1 + 0.005 * len(gross)) & (largest > 0)
    return lone > largest / 2


class _Counter(NamedTuple):
    """One column's word on each step, in Ah and positive when charging."""

    moved: Floats  # NaN where it cannot tell
    ways: frozenset[int]  # the directions that it counts: 1, -1 or both
    is_coarse: bool


def read_counters(log: Log, voltage: Floats, current: Floats, way: Floats) -> Floats:
    """Return the Ah in the step that ends at each row; NaN where no counter tells.

    ``way`` is 1 in a charge, -1 in a discharge and 0 at rest.
    """
    moved = np.full(len(log), np.nan)
    names = map(str, () if log.source is None else log.source.columns)
    others = (n for n in names if signal_kind(n) not in SIGNALS)
    columns = [log.find(name) for name in others if not _NOT_COUNTERS.search(name)]
    for rows in log.runs():  # each file of a folder may have its own
        run = _Run(
            log.time[rows], log.openings[rows], voltage[rows], current[rows], way[rows]
        )
        counters = (run.read(x[rows]) for x in columns if x is not None)
        moved[rows] = run.combine([each for each in counters if each is not None])
    return moved


class _Run:
    """One run's readings, as steps from each row to the next."""

    def __init__(
        self,
        time: Floats,
        openings: np.ndarray,
        voltage: Floats,
        current: Floats,
        way: Floats,
    ) -> None:
        hours = np.diff(time) / 3600
        self.gaps, self.rise = openings[1:], np.diff(voltage) / voltage[1:]
        self.way = np.where(way[1:] != 0, way[1:], way[:-1])
        self.integral = current[1:] * hours
        self.steady = ~self.gaps & (way[1:] == way[:-1])
        self.steady &= np.abs(np.diff(current)) <= 0.2 * np.abs(current[1:])
        self.steady |= ~self.gaps & (self.way == 0)
        # A clock may tick more coarsely than the rows come, and so repeat itself.
        tick = min(np.median(hours), 1 / 3600) if len(hours) else 0.0
        self.most = 1.5 * np.abs(current).max() * (hours + tick)

    def read(self, column: Floats) -> _Counter | None:
        """Interpret a column, if it is a counter."""
        change = np.diff(column)
        if not (ticks := np.abs(change[np.abs(change) > 0])).size:
            return None
        gains = {way: self._gain(change, way) for way in (1, -1)}
        if not (gains := {way: gain for way, gain in gains.items() if gain}):
            return None
        unit = abs(next(iter(gains.values())))
        at_rest = change[self.steady & (self.way == 0) & (column[1:] != 0)]
        if np.nansum(np.abs(at_rest)) > 0.2 * ticks.sum():
            return None

        # A counter that is reset goes on from zero, and not from its last value.
        gain = np.select([self.way == way for way in gains], list(gains.values()), 0.0)
        expected = np.divide(self.integral, gain, where=gain != 0, out=0 * gain)
        expected[self.gaps] = 0.0
        resets = np.abs(column[1:] - expected) < 0.5 * np.abs(change - expected)
        resets &= np.abs(change - expected) > 2 * ticks.min()
        if not resets[~self.gaps].any():  # it may only have come near zero in a gap
            resets &= np.abs(column[1:]) < 2 * np.median(ticks)
        change = np.where(resets, column[1:], change)
        if len(set(gains.values())) == 1:
            moved = change * next(iter(gains.values()))
        else:  # it has no sign, so it is only as good as the direction is known
            moved = np.where(gain != 0, change * gain, np.nan)
        # What a counter held when it was reset inside a gap is lost.
        is_lost = resets | ((resets & ~self.gaps).any() & (column[:-1] == 0))
        moved[self.gaps & is_lost] = np.nan
        moved[np.abs(moved) > self.most + 2 * unit * ticks.min()] = np.nan
        is_coarse = bool(
            ticks.min() > 0.002 * ticks.sum() and np.mean(change == 0) > 0.3
        )
        return _Counter(moved, frozenset(gains), is_coarse)

    def _gain(self, change: Floats, way: int) -> float:
        """Return the Ah for each unit of a column in one direction, or else 0."""
        chosen = self.steady & (self.way == way) & np.isfinite(change)
        rises, falls = (chosen & (change * sign > 0) for sign in (1, -1))
        ticks, resets = sorted((rises, falls), key=np.sum, reverse=True)
        if ticks.sum() < max(3, 3 * resets.sum()):
            return 0.0
        ratio = self.integral[chosen & ~resets].sum() / change[ticks].sum()
        fits = (unit for unit in _UNITS if abs(abs(ratio) / unit - 1) < _TOLERANCE)
        return float(np.sign(ratio) * next(fits, 0.0))

    def combine(self, counters: list[_Counter]) -> Floats:
        """Merge the counters into one, with NaN for the run's first row."""
        seen = set(self.way[self.steady]) - {0}
        whole = [each for each in counters if len(each.ways) == 2]
        ins, outs = ([x for x in counters if x.ways == {way}] for way in (1, -1))
        for charged, discharged in zip(ins, outs, strict=False):
            both = charged.moved + discharged.moved
            whole.append(charged._replace(moved=both))
        if len(seen) == 1:
            whole += ins + outs

        moved = np.full(len(self.way), np.nan)
        for counter in sorted(whole, key=lambda x: np.isnan(x.moved[self.gaps]).sum()):
            usable = np.isnan(moved) & (self.gaps | (not counter.is_coarse))
            moved[usable] = counter.moved[usable]
        # A counter is blind to what is done off its channel, and the voltage is not.
        is_blind = (np.abs(self.rise) > _STILL_VOLTAGE) & (moved * self.rise <= 0)
        moved[self.gaps & is_blind] = np.nan
        return np.append(np.nan, moved)
