"""Describe each charge of a run, and tell the whole ones from the partial ones."""

from collections import deque
from dataclasses import dataclass
from statistics import median

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._contract import Floats, Ints
from .._cycles import PERCENT_EDGES, nominal_top

_SEPARATE_CHARGES = 900.0  # s without current
_CV_BAND = 0.004  # of the top voltage
_IC_GRID = np.linspace(0.8, 0.99, 191)  # of the top voltage
_IC_SMOOTHING = 4  # points of that grid
LEAST_CURRENT = 0.015  # of the charging current; less is rest
_SHORTEST_CHARGE = 2.0  # s of the usual current; less is a sensor's noise
_LITHIUM_TOP = 4.2  # V
_LITHIUM_RANGE = (3.7, 4.23)  # V; above any LFP cell's limit
_LEAST_LITHIUM_TOP = 4.05
# Shares of the top voltage, which hold from LFP to lead-acid.
EMPTY_UNDER_LOAD = 0.8
_EMPTY_AT_REST = 0.91
_WIDE_CHARGE = 0.88


@dataclass(frozen=True)
class Run:
    """The cleaned readings of one run. ``charge`` is the running sum, in Ah."""

    time: Floats
    voltage: Floats
    current: Floats
    charge: Floats
    after_gap: np.ndarray
    extras: dict[str, Floats]


def find_charges(run: Run, rows: slice, least_current: float) -> list[Ints]:
    """Return the charging rows of each separate charge among some rows."""
    charging = rows.start + np.flatnonzero(run.current[rows] > least_current)
    if len(charging) < 2:
        return []
    gaps = np.cumsum(run.after_gap[rows])[charging - rows.start]
    paused = (np.diff(charging) > 1) & (np.diff(run.time[charging]) > _SEPARATE_CHARGES)
    charges = np.split(charging, np.flatnonzero(paused | (np.diff(gaps) > 0)) + 1)
    return [charge for charge in charges if len(charge) > 1]


def charge_taken(run: Run, rows: Ints) -> float:
    """Return the Ah of a charge."""
    return run.charge[rows[-1]] - run.charge[max(rows[0] - 1, 0)]


def voltage_before(run: Run, first: int, least_current: float) -> float:
    """Return the voltage at rest before a charge, or else its first."""
    logged = first > 0 and not run.after_gap[first]
    return run.voltage[
        first - (logged and abs(run.current[first - 1]) <= least_current)
    ]


def find_top(voltage: Floats, current: Floats) -> tuple[int, int]:
    """Return a charge's first row near its top voltage, and last of full current."""
    # The constant-voltage phase starts when the current leaves the level that it had
    # on reaching the top voltage.
    at_top = int(np.argmax(voltage >= voltage.max() * (1 - _CV_BAND)))
    is_full = current[at_top:] >= 0.98 * current[at_top]
    return at_top, at_top + np.flatnonzero(is_full)[-1]


def describe_charge(
    run: Run, rows: Ints, top: float, edges: Floats, least_current: float, partial: bool
) -> list[float]:
    """Return a charge's features, in the order of :func:`feature_names`."""
    first, last = rows[0], rows[-1]
    voltage, current = run.voltage[rows], run.current[rows]
    start_voltage, resistance = voltage_before(run, first, least_current), np.nan
    if first > 0 and not run.after_gap[first]:
        resistance = (voltage[0] - run.voltage[first - 1]) / (
            current[0] - run.current[first - 1]
        )

    _, cc_end = find_top(voltage, current)
    before = max(first - 1, 0)
    began = run.time[first if run.after_gap[first] else before]
    taken = run.charge[rows] - run.charge[before]

    peak_so_far = np.maximum.accumulate(voltage[: cc_end + 1])
    rising = np.diff(peak_so_far, prepend=-np.inf) > 0
    curve = peak_so_far[rising], taken[: cc_end + 1][rising]
    grid = _IC_GRID * top
    slope = gaussian_filter1d(np.gradient(np.interp(grid, *curve), grid), _IC_SMOOTHING)
    peak = [slope.max(), grid[slope.argmax()] if slope.any() else np.nan]
    lowest, highest = curve[0][[0, -1]]
    if partial:
        known = (edges[:-1] >= lowest) & (edges[1:] <= highest)
        blur = 2.5 * _IC_SMOOTHING * (grid[1] - grid[0])
        peak = peak if lowest + blur < peak[1] < highest - blur else [np.nan] * 2
    else:  # from empty, a window that the current's step leaps over does hold nothing
        known = (edges[1:] > start_voltage) & (edges[:-1] < highest)
    return [
        start_voltage,
        voltage[-1],
        run.time[last] - began,
        run.time[rows[cc_end]] - began,
        run.time[last] - run.time[rows[cc_end]],
        taken[-1],
        taken[cc_end],
        taken[-1] - taken[cc_end],
        *np.where(known, np.diff(np.interp(edges, *curve)), np.nan),
        *peak,
        resistance,
        *(values[row] for values in run.extras.values() for row in (first, last)),
    ]


def feature_names(windows: list[str], extras: list[str]) -> list[str]:
    """Name the features of :func:`describe_charge`."""
    return [
        "start_voltage",
        "end_voltage",
        "charge_time",
        "cc_time",
        "cv_time",
        "charge",
        "cc_charge",
        "cv_charge",
        *windows,
        "ic_peak",
        "ic_peak_voltage",
        "resistance",
        *(f"{end}_{name}" for name in extras for end in ("start", "end")),
    ]


class ChargeHistory:
    """Describes a run's charges in turn, judging each by the earlier ones only."""

    def __init__(
        self, run: Run, edges: Floats | None, top: float | None, n_features: int
    ) -> None:
        self.run, self.edges, self.given_top = run, edges, top
        self.n_features = n_features
        moved = np.abs(np.diff(run.charge, prepend=run.charge[0])) + 1e-300
        usual_current = np.average(np.abs(run.current), weights=moved)
        self.least_charge = usual_current * _SHORTEST_CHARGE / 3600
        self.tops: deque[float] = deque(maxlen=15)
        self.charges: deque[float] = deque(maxlen=5)
        self.current = self.highest = self.last_end = 0.0
        self.lowest: float | None = None  # of the discharge since the last charge
        self.described: Ints | None = None  # the rows of the last cycle's charge

    @property
    def lacks_top(self) -> bool:
        """Whether there were charges, and none showed where a full one ends."""
        return bool(self.charges and not self.tops and self.given_top is None)

    def note_discharge(self, rows: slice | None) -> None:
        """Take in the discharge that follows the charge last described."""
        whole = rows is not None and not self.run.after_gap[rows][1:].any()
        self.lowest = self.run.voltage[rows].min() if whole else None

    def describe(self, rows: slice) -> list[float]:
        """Return the features, then the flags for missing, partial and doubled."""
        run, self.described = self.run, None
        least = LEAST_CURRENT * max(self.current, run.current[rows].max(initial=0))
        charges = find_charges(run, rows, least)
        sizes = np.array([charge_taken(run, charge) for charge in charges])
        usual = median(self.charges) if self.charges else 0.0
        if sizes.max(initial=0) <= max(0.005 * usual, self.least_charge):
            return [np.nan] * self.n_features + [True, False, False]
        chosen = np.flatnonzero(sizes >= 0.7 * sizes.max())[-1]
        charge, size = charges[chosen], sizes[chosen]
        self.described = charge

        voltage, start = run.voltage[charge], voltage_before(run, charge[0], least)
        end = max(np.median(voltage[-3:]), np.quantile(voltage, 0.9))
        if at_limit := self._ends_at_limit(charge, start, end):
            self.tops.append(end)
        self.charges.append(size)
        self.current = float(np.median(run.current[charge]))
        self.highest, self.last_end = max(self.highest, end), end
        top = self._top()
        if self.lowest is None:
            from_empty = start <= _EMPTY_AT_REST * top
        else:
            from_empty = self.lowest <= EMPTY_UNDER_LOAD * top
        to_full = end >= 0.98 * top and (at_limit or end >= 0.995 * top)
        partial = not (from_empty and to_full and size >= 0.7 * usual)
        edges = PERCENT_EDGES / 100 * top if self.edges is None else self.edges
        scale = self.highest if np.isnan(top) else top
        features = describe_charge(run, charge, scale, edges, least, partial)
        return [*features, False, partial, np.sum(sizes > 0.002 * size) > 1]

    def _ends_at_limit(self, charge: Ints, start: float, end: float) -> bool:
        """Say whether a charger's limit ended this charge, and not its user."""
        held = self.run.current[charge][self.run.voltage[charge] >= 0.995 * end]
        if len(held) > 2 and held[-3:].max() < 0.7 * held.max():
            return True
        if self.lowest is not None and self.lowest <= EMPTY_UNDER_LOAD * end:
            start = self.lowest
            if abs(end / (self.last_end or np.inf) - 1) < 0.002:
                return True
        is_short = _LITHIUM_RANGE[0] < max(end, self.highest) and (
            end < _LEAST_LITHIUM_TOP
        )
        return start <= _WIDE_CHARGE * end and not is_short

    def _top(self) -> float:
        if self.given_top is not None:
            return self.given_top
        if self.tops:
            highest = max(self.tops)
            return nominal_top(median(x for x in self.tops if x >= 0.99 * highest))
        low, high = _LITHIUM_RANGE
        return _LITHIUM_TOP if low < self.highest < high else np.nan
