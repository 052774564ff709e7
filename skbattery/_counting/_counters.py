"""Read the charge that passed between rows from a cycler's own counters.

Makers name and sign their counters in every way, so a column is taken for one only by
what it does: it moves as the current's integral does, and stands still in a rest.
"""

import re
from typing import NamedTuple

import numpy as np

from .._contract import SIGNALS, Floats, Log, signal_kind

_UNITS = (1.0, 1e-3, 1e-6)  # Ah, mAh and µAh
_TOLERANCE = 0.05  # between a counter and the current's integral
# At a steady 1 A, hours count as a counter does.
_NOT_COUNTERS = re.compile(r"(?i)time|wh\b|energy|^(run|soc|cycle|step)$")
_STILL_VOLTAGE = 0.02  # a larger relative change across a gap takes some charge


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
