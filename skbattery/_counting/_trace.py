"""Count the charge along a raw log, and find the gaps that cut the count."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from .._contract import Floats, Ints, Log, signal_kind, step_resistance
from ..exceptions import DataError
from ._counters import read_counters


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
