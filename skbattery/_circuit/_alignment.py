"""Solve for a log's SOC and its circuit together.

A count of charge gives the SOC up to a shift, which wanders a little and may jump at a
gap. Stretches that pass the same SOC must show the same voltage, and that ties their
shifts together. So one Gauss-Newton search finds the shifts and a small circuit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._contract import Floats, Ints, Log, step_resistance
from .._numerics.recursions import lag
from .._utils.progress import tracked
from ._lookup import (
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    choose_bounds,
    invert_rows,
    look_up,
    soc_bounds,
    temperature_of,
)
from ._model import CONSTANTS, Circuit, circuit_terms
from ._tables import TableBasis

_KNOT_VARIANCE = 0.004**2  # the shift has a knot each time it may have moved this far
_DAMPING = 0.01  # keeps a shift where it is, if nothing at all tells of it

_TIME_CONSTANTS = np.array([15.0, 100.0, 700.0])  # s
_MOST_ROWS = 8000
_MOST_STEPS = 25
# A circuit's error is much the same over this much SOC, or time. So many rows in there
# count as one.
_ERROR_SPAN, _ERROR_TIME = 0.1, 3600.0
_LEAST_ERROR = 1e-3  # of the voltage
_DROP_ERROR = 0.1  # of the voltage's distance from the OCV
_SLEEP_ERROR = 0.3  # in a seeming rest, of the SOC that the voltage leaves open
_SECANT = 0.03
_ROUGH_STD = 0.03  # of an SOC that is read straight from the voltage


class Count(NamedTuple):
    """What is known of each row's SOC without a circuit. Spreads are in SOC."""

    soc: Floats  # right but for the shift
    wander: Floats  # the variance that the shift gains in each step
    gaps: Ints  # rows after a gap that is presumed to have been a rest
    known: Floats  # the SOC where it is known, and elsewhere NaN
    known_std: float
    faults: sparse.csr_array  # a column for each other error, at its usual size


class Equations(NamedTuple):
    """Rows that say: ``design @ tables + slope * (the SOC's move) = target``."""

    design: sparse.csr_array
    slope: Floats
    target: Floats
    weight: Floats


class Shifts:
    """A count, and the corrections to it so far. ``rows`` are those with readings.

    The shift is a random walk with a value at each of some knots. Only neighbours are
    linked, so eliminating them takes time in proportion to the log.
    """

    def __init__(self, count: Count, rows: Ints) -> None:
        self.count, self.rows, self.knots = count, rows, _place_knots(count)
        self.spread = _spread_shifts(count.wander, self.knots)
        self.anchors = np.flatnonzero(~np.isnan(count.known))
        self.shifts = np.zeros(len(self.knots))
        self.faults = np.zeros(count.faults.shape[1])

    def soc(self, rows: Ints | slice = slice(None)) -> Floats:
        """Return the corrected count."""
        moved = self.spread[rows] @ self.shifts + self.count.faults[rows] @ self.faults
        return self.count.soc[rows] + moved

    def sampled(self) -> Floats:
        """Return it at the rows with readings."""
        return self.soc(self.rows)

    def across_gaps(self, values: Floats) -> Floats:
        """Return the change across each gap of something known at those rows."""
        after = np.searchsorted(self.rows, self.count.gaps)
        return values[after.clip(max=len(values) - 1)] - values[(after - 1).clip(0)]

    def step(
        self,
        equations: Equations,
        prior: Floats,
        leeway: Floats,
        is_robust: bool = True,
    ) -> Floats:
        """Move to the best fit, and return its tables.

        ``prior`` is their precision, and ``leeway`` adds to each gap's spread. If it
        ``is_robust``, a gap or a known point that does not fit loses its weight.
        """
        count, anchors, n_tables = self.count, self.anchors, len(prior)
        missed = count.known[anchors] - self.soc(anchors)
        trust = 1 / (count.known_std**2 + is_robust * missed**2 / 4)
        weight = np.append(equations.weight, trust)
        target = np.append(equations.target, missed)
        rows = np.append(self.rows, anchors)
        slope = np.append(equations.slope, np.ones(len(anchors)))[:, None]
        tables = sparse.vstack(
            [equations.design, sparse.csr_array((len(anchors), n_tables))]
        )
        dense = sparse.hstack([tables, count.faults[rows] * slope], format="csr")
        banded = sparse.csr_array(self.spread[rows] * slope)

        weighted, links = banded * weight[:, None], self._links(leeway, is_robust)
        own, before, after = (
            weighted.T @ banded,
            np.append(0, links),
            np.append(links, 0),
        )
        self.bands = np.array(
            [
                np.append(0, own.diagonal(1)) - before,
                own.diagonal() + before + after + _DAMPING,
            ]
        )
        pull = weighted.T @ target + np.diff(np.pad(links * np.diff(self.shifts), 1))
        cross = (weighted.T @ dense).toarray()
        solved = linalg.solveh_banded(self.bands, np.column_stack([cross, pull]))
        self.follows, alone = solved[:, :-1], solved[:, -1]

        self.gram = (
            dense.T @ (dense * weight[:, None])
        ).toarray() - cross.T @ self.follows
        self.gram[:n_tables, :n_tables] += prior
        self.gram[n_tables:, n_tables:] += np.eye(len(self.faults))
        moment = dense.T @ (weight * target) - cross.T @ alone
        moment[n_tables:] -= self.faults
        found = np.linalg.solve(self.gram, moment)
        self.shifts += alone - self.follows @ found
        self.faults += found[n_tables:]
        return found[:n_tables]

    def std(self) -> Floats:
        """Return the standard deviation of each row's SOC, as of the last step."""
        slopes = -self.follows
        first_fault = slopes.shape[1] - len(self.faults)
        slopes[:, first_fault:] += self.count.faults[self.knots].toarray()
        shared = np.einsum("ij,ji->i", slopes, np.linalg.solve(self.gram, slopes.T))
        return np.sqrt(self.spread @ (_inverse_diagonal(self.bands) + np.abs(shared)))

    def _links(self, leeway: Floats, is_robust: bool) -> Floats:
        """Return the precision of the shift's move from each knot to the next."""
        variance = np.diff(self.count.wander.cumsum()[self.knots]) + 1e-9
        gaps = np.searchsorted(self.knots, self.count.gaps) - 1
        variance[gaps] += leeway**2
        if is_robust:
            sigmas = np.diff(self.shifts)[gaps] / np.sqrt(variance[gaps])
            variance[gaps] *= (1 + sigmas**2 / 4) ** 2
        return 1 / variance


def _inverse_diagonal(bands: Floats) -> Floats:
    """Return the diagonal of a tridiagonal matrix's inverse, from its two factors."""
    down = linalg.cholesky_banded(bands)[1] ** 2
    up = linalg.cholesky_banded([np.roll(bands[0, ::-1], 1), bands[1, ::-1]])[1] ** 2
    return 1 / (down + up[::-1] - bands[1])


def _place_knots(count: Count) -> Ints:
    """Choose the rows between which the shift is taken to move evenly."""
    level = count.wander.cumsum() // _KNOT_VARIANCE
    jumps = np.union1d(np.flatnonzero(count.wander > _KNOT_VARIANCE), count.gaps)
    # A fault grows along a run, so its spread needs knots too.
    even = np.linspace(0, len(level) - 1, 200).astype(int)
    rows = even, np.flatnonzero(np.diff(level)) + 1, jumps, jumps - 1
    return np.unique(np.concatenate(rows).clip(min=0))


def _spread_shifts(wander: Floats, knots: Ints) -> sparse.csr_array:
    """Return the matrix that takes the shifts at the knots to those at every row."""
    rows, total = np.arange(len(wander)), wander.cumsum()
    below = np.minimum(np.searchsorted(knots, rows, "right") - 1, len(knots) - 2)
    low, high = total[knots[below]], total[knots[below + 1]]
    share = (total - low) / np.maximum(high - low, 1e-300)
    data = np.column_stack([1 - share, share]), np.column_stack([below, below + 1])
    return sparse.csr_array(
        (data[0].ravel(), data[1].ravel(), 2 * np.arange(len(rows) + 1)),
        shape=(len(rows), len(knots)),
    )


def align(
    log: Log,
    count: Count,
    capacity: float,
    *,
    is_close: bool,
    circuit: Circuit | None = None,
) -> tuple[Floats, Floats]:
    """Return each row's SOC and its spread, by the voltage, count and known points.

    Unless the count ``is_close``, the search starts from a reading of the voltage. A
    fitted ``circuit`` is taken as it is.
    """
    rows, worth = _sample(log, capacity)
    terms = circuit.terms(log) if circuit else _terms_across_gaps(log, capacity)
    sample = _Sample(
        worth, log["voltage"][rows], temperature_of(log)[rows], terms[rows]
    )
    shifts = Shifts(count, rows)
    if circuit:
        _follow_circuit(shifts, sample, circuit.tables, circuit.bounds)
    else:
        if not is_close:
            ohms = step_resistance(log["voltage"], log["current"], ~log.openings[1:])
            _read_voltage(shifts, sample, ohms)
        _fit_circuit(shifts, sample)
    return shifts.soc(), shifts.std()


class _Sample(NamedTuple):
    """Some rows of a log."""

    worth: Floats  # the number of independent readings that each stands for
    voltage: Floats
    temperature: Floats
    terms: Floats

    @property
    def least_error(self) -> float:
        return _LEAST_ERROR * np.median(np.abs(self.voltage))

    def weigh(self, misfit: Floats, drop: Floats) -> tuple[Floats, float]:
        """Return each row's weight, less for an outlier, and the usual error."""
        usual = max(1.5 * np.median(np.abs(misfit)), self.least_error)
        variance = usual**2 + (_DROP_ERROR * drop) ** 2
        return self.worth / (variance + misfit**2 / 4), usual

    def is_still(self, move: Floats) -> bool:
        return bool(np.average(np.abs(move), weights=self.worth) < 2e-4)


def _terms_across_gaps(log: Log, capacity: float) -> Floats:
    """Let the lags rest in a gap. Reset there, they would mimic the OCV's slope."""
    terms = circuit_terms(log, _TIME_CONSTANTS, capacity=capacity, **CONSTANTS)
    current, gaps = log["current"] * ~log.openings, np.diff(log.time, prepend=0).clip(0)
    for branch, tau in enumerate(_TIME_CONSTANTS):
        terms[:, FIRST_BRANCH + branch] = lag(current, gaps / tau, log.starts)
    moved = (
        np.abs(current) * log.steps / (3600 * capacity * CONSTANTS["hysteresis_span"])
    )
    terms[:, HYSTERESIS] = lag(np.sign(current), moved, log.starts)
    return terms


def _read_voltage(shifts: Shifts, sample: _Sample, resistance: float) -> None:
    """Start from the best curve of SOC against voltage, which is a linear fit."""
    lags = sample.terms[:, FIRST_BRANCH:HYSTERESIS].mean(axis=1)
    unloaded = sample.voltage - resistance * (sample.terms[:, OHMIC] + lags)
    levels = np.unique(np.quantile(unloaded, np.linspace(0, 1, 12)))
    hats = np.array([np.interp(unloaded, levels, x) for x in np.eye(len(levels))])
    design, slope = sparse.csr_array(hats.T), -np.ones(len(unloaded))
    # A gap across which the voltage moves was no rest.
    leeway = 0.01 + np.abs(shifts.across_gaps(unloaded)) / (np.ptp(levels) + 1e-12)
    weight, prior = sample.worth / _ROUGH_STD**2, 1e-6 * np.eye(len(levels))
    for step in range(4):
        equations = Equations(design, slope, shifts.sampled(), weight)
        curve = shifts.step(equations, prior, leeway, is_robust=step > 0)
        misfit = shifts.sampled() - design @ curve
        weight = sample.worth / (_ROUGH_STD**2 + misfit**2)


def _fit_circuit(shifts: Shifts, sample: _Sample) -> None:
    """Take Gauss-Newton steps in the tables and the shifts, until the SOC is still."""
    soc, voltage = shifts.sampled(), sample.voltage - sample.voltage.mean()
    bounds = choose_bounds(soc, sample.temperature)
    basis = TableBasis(sample.terms, sample.temperature, bounds)
    design, ridge = basis.design(soc), 1e-12 * np.eye(len(basis.roughness))
    weight = sample.worth / sample.worth.sum()
    gram = (design.T @ (design * weight[:, None])).toarray() + basis.roughness + ridge
    tables = np.linalg.solve(gram, design.T @ (weight * voltage))

    def ocv(soc: Floats) -> Floats:
        return basis.design(soc, n_terms=1) @ tables

    for _ in tracked(range(_MOST_STEPS), "Finding the SOC"):
        expected = design @ tables
        weight, usual = sample.weigh(voltage - expected, expected - ocv(soc))
        slope = _slope(ocv, soc, bounds, sample.least_error)
        equations = Equations(design, slope, voltage, weight)
        prior = (basis.roughness + ridge) * weight.sum()
        tables = shifts.step(equations, prior, _leeway(shifts, usual / slope))
        soc, previous = shifts.sampled(), soc
        design = basis.design(soc)
        if sample.is_still(soc - previous):
            break


def _follow_circuit(
    shifts: Shifts, sample: _Sample, tables: Floats, bounds: Floats
) -> None:
    """Do likewise for the shifts alone."""

    def ocv(soc: Floats) -> Floats:
        return look_up(tables, bounds, soc, sample.temperature)[:, OCV]

    none, no_prior = sparse.csr_array((len(sample.worth), 0)), np.empty((0, 0))
    signals = sample.voltage, sample.terms[:, OHMIC].copy(), sample.temperature
    read, soc = invert_rows(tables, bounds, *signals), shifts.sampled()
    rough = Equations(none, np.ones(len(soc)), read - soc, sample.worth / _ROUGH_STD**2)
    leeway = 0.01 + np.abs(shifts.across_gaps(read))
    shifts.step(rough, no_prior, leeway, is_robust=False)
    for _ in tracked(range(_MOST_STEPS), "Finding the SOC"):
        soc = shifts.sampled()
        parts = look_up(tables, bounds, soc, sample.temperature) * sample.terms
        misfit = sample.voltage - parts.sum(axis=1)
        weight, usual = sample.weigh(misfit, parts[:, OHMIC:].sum(axis=1))
        slope = _slope(ocv, soc, bounds, sample.least_error)
        equations = Equations(none, slope, misfit, weight)
        shifts.step(equations, no_prior, _leeway(shifts, usual / slope))
        if sample.is_still(shifts.sampled() - soc):
            break


def _slope(
    ocv: Callable[[Floats], Floats], soc: Floats, bounds: Floats, least: float
) -> Floats:
    """Return the OCV's secant. A tangent would find a bump on any plateau."""
    low, high = np.clip([soc - _SECANT, soc + _SECANT], *soc_bounds(bounds))
    return np.maximum((ocv(high) - ocv(low)) / (high - low + 1e-9), least)


def _leeway(shifts: Shifts, resolution: Floats) -> Floats:
    """Trust a gap to be a rest only as far as the voltage could show otherwise."""
    at_gaps = np.interp(shifts.count.gaps, shifts.rows, resolution)
    return _SLEEP_ERROR * np.minimum(at_gaps, 1.0)


def _sample(log: Log, capacity: float) -> tuple[Ints, Floats]:
    """Pick rows, and say how many independent readings each is worth."""
    worth = np.abs(log["current"]) * log.steps / (3600 * capacity * _ERROR_SPAN)
    worth += np.minimum(log.steps, _ERROR_TIME) / _ERROR_TIME + 1e-9
    # However short, a stretch shows its voltage once.
    totals = np.add.reduceat(worth, log.segments[:-1])
    worth *= np.repeat(1 + 0.5 / totals, np.diff(log.segments))
    worth[np.isnan(log["voltage"])] = 0.0
    share = worth.sum() / max(_MOST_ROWS, 8 * len(totals))
    picks = np.diff(worth.cumsum() // share, prepend=0)
    rows = np.flatnonzero(picks)
    return rows, picks[rows] * share
