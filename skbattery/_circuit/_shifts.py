"""The shift between a count of charge and the SOC, as unknowns of a linear fit.

The shift is a random walk along the rows, with a value at each of some knots. Only
neighbouring knots are linked, so eliminating them takes time in proportion to the log.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._contract import Floats, Ints

_KNOT_VARIANCE = 0.004**2  # the shift has a knot each time it may have moved this far
_DAMPING = 0.01  # keeps a shift where it is, if nothing at all tells of it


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
    """A count, and the corrections to it so far. ``rows`` are those with readings."""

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
