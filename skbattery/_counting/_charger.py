"""Find in a log the voltage at which its charger stops, and so its rule for full.

Voltages are compared as ratios and currents as C-rates, so that any pack is served.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from .._contract import Floats, Ints, Log
from .._utils.options import option
from ..exceptions import DataError
from ._full import HELD, HOLD_TIME, LEAST_FALL, TAIL, make_full_rule, watch_log
from ._trace import Trace, make_trace

_SHORTEST_HOLD = 60.0  # s; anything shorter is a pulse, or braking
_LONGEST_DIP = 1800.0  # s; a cloud or a load may interrupt a hold for this long
_MOST_SAG = 0.2  # of the fall in current times the resistance; a fading sun gives 0.5
_STILL = 0.0015  # of the voltage; the noise on a charger that holds it
_LEAST_TAPER = 0.05  # C; clouds and a rising SOC can mimic a smaller fall in current
_LEFT = 0.01  # of the capacity; a battery with less room than this is full
_BELOW = (
    0.05,
    0.15,
)  # of the capacity; its own voltage is read this far down
_PLATEAU = 1.015  # LFP's voltage climbs less than this from there, until it is full
_KNEE = 1.04  # no battery's resting voltage climbs this much from there
TOLERANCE = 0.25  # of that climb
_DAY = 86400.0  # s; a count drifts little in this time
_LABELLED_FULL = 0.95  # labels that stay under this mean a charger that stops short


class _Stop(NamedTuple):
    """The end of a charge, at a voltage that the charger or the BMS would not pass."""

    start: int
    end: int
    voltage: float
    tail: float  # A, when all but the last of the charge is in
    seconds: float  # from then on
    is_clear: bool  # whether it would convince alone


def learn_full_rule(
    log: Log,
    capacity: float,
    full_voltage: float | None = None,
    soc: Floats | None = None,
) -> dict[str, float]:
    """Return a ``FullRule`` by name. Its voltage is NaN if the log is never full.

    ``capacity`` is in Ah. Labels, as fractions, tell a full charge from one that is
    stopped short of it.
    """
    unseen = make_full_rule(capacity, full_voltage or np.nan)
    if not np.any(log["voltage"] > 0):
        return unseen
    try:
        trace = make_trace(log)
    except DataError:  # runs of different batteries share no charger
        return unseen
    return find_full_rule(trace, capacity, full_voltage, soc)


def find_full_rule(
    trace: Trace,
    capacity: float,
    full_voltage: float | None = None,
    soc: Floats | None = None,
) -> dict[str, float]:
    """Do as :func:`learn_full_rule`, for a log that has been counted."""
    search = _Search(trace, capacity)
    stops = search.holds()
    is_full = np.full(len(trace.log), full_voltage is not None)
    if soc is not None:
        is_full |= soc > 1 - 2 * _LEFT
    if full_voltage is None:
        stops = search.highest(stops) or search.highest(search.cuts(is_full))
        if not stops:
            return make_full_rule(capacity)
        voltage = float(np.median([stop.voltage for stop in stops]))
    else:
        voltage = _check_full_voltage(trace, full_voltage)
        stops = search.near(stops, voltage) or search.near(
            search.cuts(is_full), voltage
        )
    rule = make_full_rule(capacity, voltage)
    if stops:
        # Just over a reading, so that rounding does not decide whether that one is in.
        rule["tail_current"] = 1.00001 * float(np.median([s.tail for s in stops]))
        # A slow battery's current may dip under the tail long before it stays there.
        seconds = np.median([stop.seconds for stop in stops]) / 4
        rule["hold_time"] = float(np.clip(seconds, HOLD_TIME, _LONGEST_DIP / 2))
    ends = [stop.end for stop in stops] or search.arrivals(voltage)
    if (own := search.own_voltage(ends)) < voltage:
        rule["tolerance"] = max(rule["tolerance"], TOLERANCE * (voltage - own))
        rule["float_voltage"] = min(voltage - rule["tolerance"], _KNEE * own)
    if soc is not None and full_voltage is None:
        full = watch_log(rule, trace.log, trace.voltage, trace.current)
        if not full.any() or np.quantile(soc[full], 0.9) < _LABELLED_FULL:
            return make_full_rule(capacity)
    return rule


def _check_full_voltage(trace: Trace, voltage: float) -> float:
    drawn, highest = trace.voltage[trace.way == -1], trace.voltage.max()
    usual = np.median(drawn) if len(drawn) else trace.voltage.min()
    if trace.log.named and not (1 - HELD) * usual < voltage < 1.5 * highest:
        raise DataError(
            f"{option('full_voltage', voltage)} V cannot be this battery's: it is "
            f"usually at {usual:.4g} V, and at most {highest:.4g} V. Give the "
            "charger's voltage for all the cells that the voltage column spans."
        )
    return float(voltage)


class _Search:
    """A log, as it is searched for the ends of charges."""

    def __init__(self, trace: Trace, capacity: float) -> None:
        self.trace, self.capacity, self.time = trace, capacity, trace.log.time
        self.voltage, self.current = trace.voltage, trace.current
        self.stretch = np.searchsorted(trace.bounds, np.arange(len(self.time)), "right")
        self.resistance = trace.resistance
        self.unloaded = self.voltage - self.resistance * self.current
        self.put_in = np.cumsum(trace.moved.clip(min=0))
        self.drawn = np.cumsum(-trace.moved * (self.current < -2 * TAIL * capacity))

    def holds(self) -> list[_Stop]:
        """Find where the voltage stood still while the current fell."""
        least = LEAST_FALL * self.capacity
        charging = self.voltage[self.current > least]
        if not len(charging):
            return []
        usable = np.flatnonzero(self.current > -least)
        bins = np.log(self.voltage[usable]) // (HELD / 2)
        lowest = np.log(np.quantile(charging, 0.25)) // (HELD / 2)
        holds: list[_Stop] = []
        taken = np.zeros(len(self.time), bool)
        for level in np.unique(bins[bins >= lowest])[::-1]:
            rows = usable[(bins <= level) & (bins > level - 3)]
            for visit in self._visits(rows):
                if (hold := self._hold(visit)) and not taken[hold.end]:
                    holds.append(hold)
                    taken[visit] = True
        holds.sort()
        return [
            hold
            for hold, after in pairwise([*holds, None])
            if hold and not (after and self._goes_on(hold, after))
        ]

    def cuts(self, is_full: np.ndarray) -> list[_Stop]:
        """Find where a charge was cut off at its highest voltage, for being full.

        The voltage must show that, except at the rows that ``is_full`` vouches for.
        """
        cuts = []
        for rows in self._visits(
            np.flatnonzero(self.current > TAIL * self.capacity), 0
        ):
            end = rows[self.voltage[rows].argmax()]
            room = (self.trace.charge[end] - self.trace.charge[rows]) / self.capacity
            before = rows[(room > 2 * _LEFT) & (rows < end)][-3:]
            if not len(before) or room.min() < -_LEFT:
                continue
            voltage, current = self.voltage[end], self.current[end]
            # A car's charger steps its current down, and lets the voltage creep up.
            fall = self.current[rows].max() - current
            is_stepped = fall > 3 * current and self.resistance * fall > HELD * voltage
            is_stepped &= self.time[rows[-1]] - self.time[end] < _SHORTEST_HOLD
            is_stepped &= self.current[rows[-1]] > 2 * TAIL * self.capacity
            is_steep = self.unloaded[end] > np.sqrt(_KNEE) * self.unloaded[before].max()
            if is_stepped or is_steep or is_full[end]:
                # On a knee, the current hardly matters.
                tail = (1 + is_steep) * current + LEAST_FALL * self.capacity
                is_clear = is_stepped or (is_steep and self._is_above(voltage, end))
                cuts.append(_Stop(before[0], end, voltage, tail, 0.0, is_clear))
        return cuts

    def highest(self, stops: list[_Stop]) -> list[_Stop]:
        """Keep the stops at the highest limit, if they show that it is one."""
        if not stops:
            return []
        # A log may open above the limit, after a charge by some other charger.
        opening = self.put_in[self.trace.bounds[self.stretch - 1]]
        voltage = self.voltage * (self.put_in - opening > _LEFT * self.capacity)
        # Only a float voltage, far above the battery's own, is passed while charging.
        above = [stop for stop in stops if self._is_above(stop.voltage, stop.end)]
        if above:
            top = np.quantile([stop.voltage for stop in above], 0.9, method="higher")
            stops = self.near(above, top)
            tail = np.median([stop.tail for stop in stops])
            idle = median_filter(np.where(self.current < tail, voltage, 0), 3)
            passed = np.quantile(idle, 0.995)
        else:
            top = max(stop.voltage for stop in stops)
            stops = [stop for stop in stops if stop.voltage > (1 - HELD) * top]
            passed = median_filter(voltage, 9).max()
        if passed > top + self._tolerance(stops, top):
            return []
        own = self.own_voltage([stop.end for stop in stops])
        # A plateau is level by itself. A limit is met again and again, and not passed.
        is_limit = len(stops) > 2 and passed < (1 + _STILL / 2) * top
        if top < _PLATEAU * own and not is_limit:
            return []
        return stops if len(stops) > 1 or stops[0].is_clear else []

    def near(self, stops: list[_Stop], voltage: float) -> list[_Stop]:
        """Keep the stops that are at one limit, as far as the battery can tell."""
        tolerance = self._tolerance(stops, voltage)
        return [stop for stop in stops if abs(stop.voltage - voltage) <= tolerance]

    def arrivals(self, voltage: float) -> list[int]:
        """Return the last row of each stay at a voltage."""
        rows = np.flatnonzero(self.voltage >= (1 - HELD) * voltage)
        return [visit[-1] for visit in self._visits(rows)]

    def own_voltage(self, ends: list[int]) -> float:
        """Return the voltage with no current, a little below these ends of charges."""
        found = []
        for end in ends[:: 1 + len(ends) // 20]:
            rows = np.append(self._below(end, -_DAY), self._below(end, _DAY))
            # A standby battery may float for weeks before anything is drawn.
            if len(rows := rows if len(rows) else self._below(end, self._wait(end))):
                found.append(np.quantile(self.unloaded[rows], 0.75))
        return float(np.median(found)) if found else np.nan

    def _wait(self, end: int) -> float:
        """Return a time in s that holds all of the next discharge that matters."""
        stop, n_rows = self.trace.bounds[self.stretch[end]], 1024
        while end + n_rows < stop:
            charge = self.trace.charge[end : end + n_rows] / self.capacity
            if np.max(np.maximum.accumulate(charge) - charge) >= _BELOW[1]:
                return self.time[end + n_rows] - self.time[end] + 1
            n_rows *= 4
        return np.inf

    def _below(self, end: int, seconds: float) -> Ints:
        """Go back or on from a charge, to where the battery is a little emptier."""
        start, stop = self.trace.bounds[self.stretch[end] - 1 :][:2]
        far = start + np.searchsorted(self.time[start:stop], self.time[end] + seconds)
        rows = np.arange(end, far) if seconds > 0 else np.arange(end, far - 1, -1)
        charge = self.trace.charge[rows] / self.capacity
        depth = (np.maximum.accumulate(charge) if seconds > 0 else charge[0]) - charge
        chosen = (depth > _BELOW[0]) & (np.maximum.accumulate(depth) < _BELOW[1])
        # A sensor's offset may run the count down while the voltage is still held.
        chosen &= self.voltage[rows] < (1 - HELD) * self.voltage[end]
        return rows[chosen & (self.current[rows] <= 0)]

    def _tolerance(self, stops: list[_Stop], voltage: float) -> float:
        own = self.own_voltage([stop.end for stop in stops])
        return float(np.fmax(HELD * voltage, TOLERANCE * (voltage - own)))

    def _visits(self, rows: Ints, dip: float = _LONGEST_DIP) -> list[Ints]:
        """Group rows that no gap, long dip or discharge parts."""
        parts = np.diff(self.time[rows]) > dip
        parts &= np.diff(rows) > 1
        parts |= np.diff(self.stretch[rows]) != 0
        parts |= np.diff(self.trace.charge[rows]) < -_LEFT * self.capacity
        edges = np.concatenate([[0], np.flatnonzero(parts) + 1, [len(rows)]])
        return [rows[a:b] for a, b in pairwise(edges) if b - a >= 3]

    def _hold(self, rows: Ints) -> _Stop | None:
        """Say whether the current fell, in a visit to one voltage, and that did not."""
        least = LEAST_FALL * self.capacity
        put_in, drawn = (x[rows[-1]] - x[rows[0]] for x in (self.put_in, self.drawn))
        if 3 * drawn >= put_in:  # braking, between bursts of load
            return None
        # What follows the charger's last current is a rest, in which the voltage sags.
        flows = np.flatnonzero(self.trace.way[rows] == 1)
        rows = rows[: flows[-1] + 1] if len(flows) else rows[:0]
        if not self._tapers(rows, self.current[rows]):
            return None
        voltage = np.median(self.voltage[rows])
        # Far above the battery's own voltage, nothing but a charger can keep it steady.
        if not (is_above := self._is_above(voltage, rows[-1])):
            span = self.voltage[rows[0] : rows[-1] + 1]
            ceiling = median_filter(span, 5, mode="mirror").max()
            rows = rows[self.voltage[rows] >= (1 - _STILL) * ceiling]
        if len(rows) < 3:
            return None
        current = median_filter(self.current[rows], 3, mode="nearest")
        rows, current = rows[current.argmax() :], current[current.argmax() :]
        fall, voltage = current[0] - current[-1], np.median(self.voltage[rows])
        if not self._tapers(rows, current):
            return None
        # A cloud takes the current down in one step, and a charger in many.
        if not np.any(np.abs(current - current[-1] - fall / 2) < fall / 3):
            return None
        # An afternoon's sun may halve at one voltage, as the battery fills.
        is_deep = current[-1] <= max(current[0] / 3, TAIL * self.capacity)
        is_plain = (is_above and is_deep) or self._follows_cc(rows)
        if not (is_plain or (is_deep and self._is_level(rows, current))):
            return None
        charge = self.trace.charge[rows]
        nearly = current[np.argmax(charge >= charge[-1] - _LEFT * self.capacity)]
        tail = max(nearly, current[-1] + least, TAIL * self.capacity)
        seconds = self.time[rows[-1]] - self.time[rows[np.argmax(current <= tail)]]
        is_clear = is_plain or self.resistance * fall > 2 * _STILL * voltage
        return _Stop(rows[0], rows[-1], voltage, tail, seconds, is_clear)

    def _is_level(self, rows: Ints, current: Floats) -> bool:
        """Say whether the voltage stood, where a fading source would let it drop."""
        fall = current[0] - current[-1]
        if fall < _LEAST_TAPER * self.capacity:
            return False
        early, drop = current > current[-1] + fall / 2, self.resistance * fall
        voltage, noise = self.voltage[rows], _STILL * self.voltage[rows[0]]
        sag = voltage[early].mean() - voltage[~early].mean()
        # On a clear afternoon it is level too, but only as it passes its peak.
        first, middle, last = map(np.mean, np.array_split(voltage, 3))
        is_peak = middle - (first + last) / 2 > noise / 4
        return bool(drop > noise / 2 and sag < _MOST_SAG * drop and not is_peak)

    def _tapers(self, rows: Ints, current: Floats) -> bool:
        """Say whether a current ends at half its peak, but for a sensor's offset."""
        if len(rows) < 3 or self.time[rows[-1]] - self.time[rows[0]] < _SHORTEST_HOLD:
            return False
        peak, least = current.max(), TAIL * self.capacity
        return bool(peak - current[-3:].min() >= max(least, peak / 2 - least))

    def _follows_cc(self, rows: Ints) -> bool:
        """Say whether a far longer constant current came first, as no sun gives."""
        start = rows[0]
        hours = np.ptp(self.time[rows]) / 3600
        charged = self.put_in[start] - 10 * hours * self.current[start]
        before = self.current[np.searchsorted(self.put_in, charged) : start]
        return len(before) > 3 and bool(np.std(before) < 0.05 * np.mean(before))

    def _is_above(self, voltage: float, end: int) -> bool:
        return bool(voltage > _KNEE * self.own_voltage([end]))

    def _goes_on(self, hold: _Stop, after: _Stop) -> bool:
        """Say whether a hold only opened a charge, which another then finished."""
        rows = slice(hold.end, after.end + 1)
        gap = self.time[after.start] - self.time[hold.end]
        if self.stretch[hold.end] != self.stretch[after.end] or gap > 2 * _LONGEST_DIP:
            return False
        flow = (self.current[rows] - self.current[after.end]) @ self.trace.log.steps[
            rows
        ]
        return bool(flow / 3600 > 2 * _LEFT * self.capacity)
