"""One battery's log, with its charge counted and its resistance measured.

The rating plays no part here, so it cannot move a figure.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from .._contract import Floats, Ints, Log
from .._counting import Trace, find_full_rows, make_trace
from .._numerics.recursions import lag

_SIZING_TIME = 2 * 86400.0  # s; a sensor's offset adds little in this time
# Standard deviations. The first three explain why a count from full to full misses.
_OFFSET_STD = 0.004  # C, of the current sensor
_LOSS_STD = 0.02  # of the charge put in
_TOP_LOSS_STD = 0.2  # of the last tenth of that, in which lead-acid gasses
_DRIFT_STD = 0.0003  # C; the offset moves by this much
_FULL_STD = 0.01  # of the largest swing; full charges differ by this
_MISCOUNT = 0.003  # of the charge passed
_SAMPLING_ERROR = 1 / 12  # variance share of a step in current that is miscounted

_LEAST_STEP = 0.1  # of the working current; a smaller step in it shows too little
_FEWEST_STEPS = 3  # for a period's resistance
_PER_DEGREE, _PER_DEGREE_STD = -0.02, 0.01  # relative; as in most batteries
_SLOW_TIME_CONSTANTS = (30.0, 300.0)  # s
_MOST_ROWS = 50_000


class Resistance(NamedTuple):
    """How the voltage answers a step in current, within one reading."""

    by_period: Floats  # Ω, at the common temperature and SOC; NaN with too few steps
    by_row: Floats  # Ω, at each row's own temperature
    celsius: float  # the common temperature; NaN if none is logged


@dataclass(frozen=True)
class History:
    """A battery's readings in order. Charges are in Ah."""

    trace: Trace
    period: Ints  # the number of each row's period, among those that have rows
    size: float  # about the largest swing of the count
    full: np.ndarray
    full_voltage: float  # V; NaN if the battery is never full
    is_full_guessed: bool
    moved: Floats  # in the step that ends at each row, less the sensor's offset
    charge: Floats  # their running sum, less the losses in charging
    # The count's error has a part that adds up in step, and one that is random.
    bias: Floats  # the running sum of the first's standard deviation
    variance: Floats  # and of the second's variance
    resistance: Resistance
    drop: Floats  # V, across the resistance and the slower polarisation

    @property
    def log(self) -> Log:
        return self.trace.log

    @property
    def n_periods(self) -> int:
        return int(self.period[-1]) + 1

    @cached_property
    def rested(self) -> Floats:
        """The voltage less the drop; of a pack, as its weakest cell has it."""
        return self.trace.weakest - self.drop

    @cached_property
    def celsius(self) -> Floats:
        """The temperature; NaN if it is not logged."""
        return _temperature(self.log)

    @cached_property
    def middles(self) -> Floats:
        """The mean time of each period's readings."""
        return self.sum(self.log.time) / np.bincount(self.period)

    @cached_property
    def depth(self) -> tuple[Floats, Floats]:
        """Each row's charge below the last full point, and its standard deviation."""
        last, _ = self.nearest_full
        depth = np.where(last >= 0, self.charge[last] - self.charge, np.nan)
        return depth, self.std(last, np.arange(len(last)))

    def sum(self, values: Floats) -> Floats:
        """Add up some values over each period."""
        return np.bincount(self.period, values, self.n_periods).astype(float)

    def std(self, start: Ints, end: Ints) -> Floats:
        """Return the standard deviation of the count between two rows."""
        bias, variance = (x[end] - x[start] for x in (self.bias, self.variance))
        return np.sqrt(bias**2 + np.abs(variance))

    @cached_property
    def nearest_full(self) -> tuple[Ints, Ints]:
        """Each row's last full row, and its next; -1 if a gap comes first."""
        rows, bounds = np.arange(len(self.full)), self.trace.bounds
        first, stop = (np.repeat(x, np.diff(bounds)) for x in (bounds[:-1], bounds[1:]))
        last = np.maximum.accumulate(np.where(self.full, rows, -1))
        after = np.minimum.accumulate(np.where(self.full, rows, len(rows))[::-1])[::-1]
        return np.where(last >= first, last, -1), np.where(after < stop, after, -1)


def read_history(log: Log, period: Ints, full_voltage: float | None) -> History:
    """Count the charge of one run, and find where it is full."""
    trace = make_trace(log)
    size = _largest_swing(trace)
    full, top, warnings = find_full_rows(trace, size, full_voltage)
    # A reading of exactly zero has no offset, and nor has a cycler's own counter.
    hours = log.steps / 3600 * (trace.current != 0) * ~trace.is_counted
    offset, loss, offset_std, unexplained = _fit_sensor(trace, full, hours, size)
    moved = trace.moved - offset * hours
    stored = (moved - loss * moved.clip(min=0)) * ~(full & np.roll(full, 1))
    bias = offset_std * hours + unexplained + _MISCOUNT * np.abs(moved)
    jumps = np.diff(trace.current, prepend=0) * log.steps / 3600 * ~trace.is_counted
    resistance = _measure_resistance(trace, period)
    return History(
        trace, period, size, full, top, bool(warnings), moved, stored.cumsum(),
        bias.cumsum(), _SAMPLING_ERROR * np.cumsum(jumps**2), resistance,
        _measure_drop(trace, resistance.by_row),
    )  # fmt: skip


def _fit_sensor(
    trace: Trace, full: np.ndarray, hours: Floats, size: float
) -> tuple[float, float, float, Floats]:
    """Regress the misses of the count between full points on their time and charge.

    Return the offset in A, the share of a charge that is lost, and the offset's
    standard deviation; and each row's share of the misses that those leave.
    """
    start, end = full_spans(trace, full)
    sums = np.cumsum(
        [trace.moved, hours, trace.moved.clip(min=0), np.abs(trace.moved)], 1
    )
    miss, time, put_in, passed = sums[:, end] - sums[:, start]
    design = np.column_stack([time, put_in, np.minimum(put_in, size / 10)])
    prior = np.diag(np.array([_OFFSET_STD * size, _LOSS_STD, _TOP_LOSS_STD]) ** -2.0)
    variance = size**2 * (_FULL_STD**2 + (_DRIFT_STD * time) ** 2)
    rest = np.zeros(len(miss))
    for _ in range(5):  # a span that begins or ends short of full loses its weight
        weighted = design.T / (variance + rest**2)
        covariance = np.linalg.inv(weighted @ design + prior)
        found = covariance @ weighted @ miss
        rest = miss - design @ found
    rates = np.zeros(len(full) + 1)
    rates[start + 1] += np.abs(rest) / (passed + 1e-30)
    rates[end + 1] -= np.abs(rest) / (passed + 1e-30)
    offset_std = np.hypot(np.sqrt(covariance[0, 0]), _DRIFT_STD * size / 2)
    return found[0], found[1], offset_std, rates.cumsum()[:-1] * np.abs(trace.moved)


def full_spans(trace: Trace, full: np.ndarray) -> tuple[Ints, Ints]:
    """Return the rows that leave full, and the next full ones with no gap between."""
    rows = np.flatnonzero(full)
    stretch = np.searchsorted(trace.bounds, rows, "right")
    is_span = (np.diff(rows) > 1) & (np.diff(stretch) == 0)
    return rows[:-1][is_span], rows[1:][is_span]


def _temperature(log: Log) -> Floats:
    celsius = log["temperature"] if "temperature" in log else np.full(len(log), np.nan)
    return pd.Series(celsius).ffill().bfill().to_numpy()


def _largest_swing(trace: Trace) -> float:
    stretch = np.searchsorted(trace.bounds, np.arange(len(trace.log)), "right")
    piece = stretch + trace.log.time // _SIZING_TIME
    first = np.flatnonzero(np.diff(piece, prepend=np.nan) != 0)
    high, low = (f.reduceat(trace.charge, first) for f in (np.maximum, np.minimum))
    return float(np.max(high - low)) or 1.0


def _measure_resistance(trace: Trace, period: Ints) -> Resistance:
    """Part each step's resistance into effects of its period and of its conditions."""
    log, celsius = trace.log, _temperature(trace.log)
    common = float(np.clip(25, *np.quantile(celsius, [0.05, 0.95])).round())
    warmer, (rows, ohms) = np.nan_to_num(celsius - common), _find_steps(trace)
    if len(rows) < _FEWEST_STEPS:
        return Resistance(np.full(period[-1] + 1, np.nan), np.zeros(len(log)), common)

    rested = trace.voltage[rows] - np.median(ohms) * trace.current[rows]
    soc = np.searchsorted(np.quantile(rested, [0.1, 0.3, 0.7, 0.9]), rested)
    kinds = pd.Series(soc), pd.Series(np.log(log.steps[rows]).round())
    # Age is taken to act steadily, so the days and the seasons both show warmth's part.
    time, degrees = (x[rows] - x[rows].mean() for x in (log.time, warmer))
    degrees -= time * (time @ degrees) / (time @ time or 1)
    slope, periods = _PER_DEGREE, pd.Series(period[rows])
    plain = pd.Series(np.log(ohms) - slope * warmer[rows])
    for _ in range(5):  # Tukey's median polish, towards the commonest of each kind
        for kind in kinds:
            rest = plain - plain.groupby(periods).transform("median")
            effects = rest.groupby(kind).median()
            plain -= kind.map(effects - effects[kind.mode()[0]])
        scatter = (plain - plain.median()).abs().median() + 1e-3
        shown = degrees @ (plain - plain.median()).clip(-3 * scatter, 3 * scatter)
        # Neighbouring steps share their errors, so n of them are worth about √n.
        prior = (1.5 * scatter / _PER_DEGREE_STD) ** 2 * np.sqrt(len(rows))
        more = (shown + prior * (_PER_DEGREE - slope)) / (degrees @ degrees + prior)
        slope, plain = slope + more, plain - more * warmer[rows]

    levels = plain.groupby(periods).agg(["median", "size"])
    by_row = np.interp(period, levels.index, levels["median"]) + slope * warmer
    by_period = levels["median"].where(levels["size"] >= _FEWEST_STEPS)
    by_period = by_period.reindex(range(period[-1] + 1)).to_numpy()
    return Resistance(np.exp(by_period), np.exp(by_row), common)


def _find_steps(trace: Trace) -> tuple[Ints, Floats]:
    """Return the rows after a step in load, and the resistance that each shows."""
    current, rise = trace.current, np.diff(trace.log["voltage"], prepend=np.nan)
    jump = np.diff(current, prepend=0)
    working = current @ current / (np.abs(current).sum() + 1e-30)
    is_step = (np.abs(jump) > _LEAST_STEP * working) & (trace.log.steps > 0)
    # A charger that holds the voltage hides the resistance.
    is_drawn = np.minimum(current, current - jump) < -0.02 * working
    is_step &= is_drawn & np.isfinite(rise)
    if is_step.any():  # the larger steps stand clear of a coarse voltage
        is_step &= np.abs(jump) >= np.median(np.abs(jump[is_step]))
    rows = np.flatnonzero(is_step & (rise * jump > 0))
    rows = rows if len(rows) > is_step.sum() / 2 else rows[:0]
    return rows, rise[rows] / jump[rows]


def _measure_drop(trace: Trace, ohms: Floats) -> Floats:
    """Add the slow polarisation to the ohmic drop, in the proportions that fit best."""
    log, current = trace.log, trace.current
    lags = (lag(current, log.steps / tau, log.segments) for tau in _SLOW_TIME_CONSTANTS)
    terms = ohms[:, None] * np.column_stack([current, *lags])
    # The curve is nearly straight between its knees, so changes from row to row fit.
    rested = trace.voltage - terms[:, 0]
    low, high = np.quantile(rested[current <= max(current.min(), 0)], [0.1, 0.8])
    rows = np.flatnonzero((rested > low) & (rested < high) & (log.steps > 0))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    if len(rows) < 100 or not ohms.any():
        return terms[:, 0]
    design = np.column_stack([terms[rows] - terms[rows - 1], trace.moved[rows]])
    rise, weights = trace.voltage[rows] - trace.voltage[rows - 1], np.ones(len(rows))
    for _ in range(3):
        found = nnls(design * weights[:, None], rise * weights)[0]
        misfit = np.abs(rise - design @ found)
        weights = np.maximum(misfit, np.quantile(misfit, 0.8) + 1e-12) ** -0.5
    return terms @ found[:-1]
