"""Fit smooth tables over SOC and temperature.

A model of the form ``sum(table_k(soc, temperature) * term_k)`` is linear in its
tables, so one penalised least-squares solve fits them all.
"""

from itertools import product

import numpy as np
from scipy import linalg, optimize, sparse

from .._contract import Floats, Ints
from .._utils.jit import jit, plain
from ._lookup import OHMIC, locate, soc_bounds, temperature_bounds

_FINE_KNOTS = 61
_COARSE_KNOTS = 13
_TEMPERATURE_SPACING = 12.0  # °C
# Penalties on slope along SOC, curvature along SOC and slope along temperature.
_OCV_PENALTIES = (0.0, 1e-4, 1e-3)
# The true OCV hardly depends on temperature. Only with much data may the table do so.
_PHYSICAL_OCV_PENALTIES = (0.0, 1e-4, 0.03)
_OTHER_PENALTIES = (1e-4, 1e-3, 1e-4)


def fit_tables(
    soc: Floats,
    temperature: Floats,
    terms: Floats,
    target: Floats,
    weight: Floats,
    bounds: Floats,
    *,
    first_is_ocv: bool = True,
    constrained: bool = True,
    prior: tuple[float, Floats] | None = None,
) -> Floats:
    """Fit one table for each column of ``terms``.

    If ``constrained``, an OCV table rises with SOC and no other table is negative. A
    circuit's ``prior`` is a weight, and each table's usual share of R0 or else NaN.
    """
    n_terms = terms.shape[1]
    n_rows, size = _count_temperatures(bounds), _sizes(terms)
    knots = np.full(n_terms, _COARSE_KNOTS)
    knots[0] = _FINE_KNOTS if first_is_ocv else _COARSE_KNOTS
    # Measured from well below the data, the OCV is not negative either.
    base = target.min() - 5 * np.ptp(target) if first_is_ocv else 0.0
    n_entries = knots.sum() * n_rows
    gram, moment = np.zeros((n_entries, n_entries)), np.zeros(n_entries)
    _add_normal_equations(
        gram, moment, plain(soc), plain(temperature), plain(terms / size),
        target - base, weight / weight.sum(), bounds, knots, n_rows,
    )  # fmt: skip
    gram += gram.T

    penalties = [_OTHER_PENALTIES] * n_terms
    penalties[0] = _OCV_PENALTIES if first_is_ocv else _OTHER_PENALTIES
    if prior is not None:
        penalties[0] = _PHYSICAL_OCV_PENALTIES
    pairs = zip(knots, penalties, strict=True)
    gram += linalg.block_diag(*(_roughness(n_rows, *pair) for pair in pairs))
    if prior is not None:
        gram += prior[0] * _disproportion(prior[1], size, knots * n_rows)
    gram += 1e-13 * np.eye(len(gram))
    if not constrained:
        flat = linalg.cho_solve(linalg.cho_factor(gram), moment)
    else:
        rises = np.eye(len(gram))
        if first_is_ocv:  # solve for the OCV's rise from knot to knot
            block = np.kron(np.eye(n_rows), np.tri(_FINE_KNOTS))
            rises[: len(block), : len(block)] = block
        root = linalg.cholesky(gram)
        projected = linalg.solve_triangular(root, moment, trans="T")
        flat = rises @ optimize.nnls(root @ rises, projected, maxiter=30 * len(gram))[0]

    tables = np.empty((n_rows, _FINE_KNOTS, n_terms))
    for term, part in enumerate(np.split(flat, np.cumsum(knots * n_rows)[:-1])):
        fine, own = np.linspace(0, 1, _FINE_KNOTS), np.linspace(0, 1, knots[term])
        for row, values in enumerate(part.reshape(n_rows, -1)):
            tables[row, :, term] = np.interp(fine, own, values) / size[term]
    tables[..., 0] += base
    return tables


def fit_error_tables(
    soc: Floats, temperature: Floats, terms: Floats, error: Floats, bounds: Floats
) -> Floats:
    """Fit tables that give the error's spread; the first term must be all ones."""
    # The mean absolute error resists outliers, and is 0.8 of a normal spread.
    spread, ones = 1.25 * np.abs(error), np.ones(len(error))
    tables = fit_tables(
        soc, temperature, terms, spread, ones, bounds, first_is_ocv=False
    )
    # A few runs that happen to agree somewhere must not make that place look certain.
    tables *= 0.75
    tables[..., 0] += 0.25 * spread.mean()
    return tables


class TableBasis:
    """The tables of a circuit as one vector, for a fit that has other unknowns too."""

    def __init__(self, terms: Floats, temperature: Floats, bounds: Floats) -> None:
        self.terms, self.bounds = terms / _sizes(terms), bounds
        self.n_rows = _count_temperatures(bounds)
        self.heat = hat_weights(temperature, temperature_bounds(bounds), self.n_rows)
        # Few knots, so that no stretch of a log can have a part of a table to itself.
        n_others = terms.shape[1] - 1
        self.knots = [_FINE_KNOTS // 2 + 1] + [_COARSE_KNOTS // 2 + 1] * n_others
        penalties = [_PHYSICAL_OCV_PENALTIES] + [_OTHER_PENALTIES] * n_others
        pairs = zip(self.knots, penalties, strict=True)
        blocks = (_roughness(self.n_rows, *pair) for pair in pairs)
        self.roughness = linalg.block_diag(*blocks)

    def design(self, soc: Floats, n_terms: int | None = None) -> sparse.csr_array:
        """Return the matrix that takes that vector to the sum of the first terms."""
        where, entries, offset = [], [], 0
        for term, n_knots in enumerate(self.knots[:n_terms]):
            charge = hat_weights(soc, soc_bounds(self.bounds), n_knots)
            for (line, share), (knot, part) in product(self.heat, charge):
                where.append(offset + line * n_knots + knot)
                entries.append(share * part * self.terms[:, term])
            offset += n_knots * self.n_rows
        rows = np.arange(len(soc) + 1) * len(where)
        data = np.transpose(entries).ravel(), np.transpose(where).ravel(), rows
        return sparse.csr_array(data, shape=(len(soc), len(self.roughness)))


def hat_weights(
    values: Floats, span: tuple[float, float], n_knots: int
) -> list[tuple[Ints, Floats]]:
    """Return the knots around each value, and their weights."""
    if n_knots == 1:
        return [(np.zeros(len(values), dtype=int), np.ones(len(values)))]
    position = np.interp(values, span, [0, n_knots - 1])
    below = np.minimum(position.astype(int), n_knots - 2)
    return [(below, 1 + below - position), (below + 1, position - below)]


def _count_temperatures(bounds: Floats) -> int:
    coldest, hottest = temperature_bounds(bounds)
    return min(1 + round((hottest - coldest) / _TEMPERATURE_SPACING), 7)


def _sizes(terms: Floats) -> Floats:
    size = np.sqrt(np.mean(terms**2, axis=0))
    return np.where(size == 0, 1.0, size)


def _disproportion(shares: Floats, size: Floats, n_entries: Ints) -> Floats:
    """Penalise the tables that have a share for differing from that of the second."""
    starts, n = np.cumsum(n_entries) - n_entries, n_entries[OHMIC]
    penalty = np.zeros((n_entries.sum(), n_entries.sum()))
    for term in np.flatnonzero(~np.isnan(shares)):
        apart = np.eye(n, len(penalty), starts[term]) * size[OHMIC] / size[term]
        apart -= np.eye(n, len(penalty), starts[OHMIC]) * shares[term]
        penalty += apart.T @ apart / n
    return penalty


def _roughness(n_rows: int, n_knots: int, penalties: tuple[float, ...]) -> Floats:
    def squared_difference(size: int, order: int) -> Floats:
        difference = np.diff(np.eye(size), order, axis=0)
        return difference.T @ difference

    slope, curvature, across = penalties
    along = slope * squared_difference(n_knots, 1)
    along += curvature * squared_difference(n_knots, 2)
    # A change with temperature that is alike at every SOC costs a tenth as much.
    uneven = np.eye(n_knots) - 0.9 / n_knots
    between = across * np.kron(squared_difference(n_rows, 1), uneven)
    return np.kron(np.eye(n_rows), along) / n_rows + between


@jit
def _add_normal_equations(
    gram: Floats,
    moment: Floats,
    soc: Floats,
    temperature: Floats,
    terms: Floats,
    target: Floats,
    weight: Floats,
    bounds: Floats,
    knots: Ints,
    n_rows: int,
) -> None:
    """Accumulate half of A'WA, and A'Wy, without holding the design matrix A."""
    where, entry = np.empty(4 * len(knots), dtype=np.uint64), np.empty(4 * len(knots))
    for row in range(len(soc)):
        cold, hot, warmth = locate(temperature[row], temperature_bounds(bounds), n_rows)
        offset, count = 0, 0
        for term, n_knots in enumerate(knots):
            low, high, fill = locate(soc[row], soc_bounds(bounds), n_knots)
            for line, share in ((cold, 1 - warmth), (hot, warmth)):
                for knot, part in ((low, 1 - fill), (high, fill)):
                    where[count] = offset + line * n_knots + knot
                    entry[count] = share * part * terms[row, term]
                    count += 1
            offset += n_knots * n_rows
        for i in range(count):
            weighted = weight[row] * entry[i]
            moment[where[i]] += weighted * target[row]
            gram[where[i], where[i]] += weighted * entry[i] / 2
            for j in range(i):
                gram[where[i], where[j]] += weighted * entry[j]
