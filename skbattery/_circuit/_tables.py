"""Fit smooth tables over SOC and temperature.

A model of the form ``sum(table_k(soc, temperature) * term_k)`` is linear in its
tables, so one penalised least-squares solve fits them all.
"""

import numpy as np
from scipy import linalg, optimize

from .._contract import Floats, Ints
from .._jit import jit
from ._lookup import locate, soc_bounds, temperature_bounds

_FINE_KNOTS = 61
_COARSE_KNOTS = 13
_TEMPERATURE_SPACING = 12.0  # °C
# Penalties on slope along SOC, curvature along SOC and slope along temperature.
_OCV_PENALTIES = (0.0, 1e-4, 1e-3)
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
) -> Floats:
    """Fit one table for each column of ``terms``.

    If ``constrained``, an OCV table rises with SOC and no other table is negative.
    """
    n_terms = terms.shape[1]
    coldest, hottest = temperature_bounds(bounds)
    n_rows = min(1 + round((hottest - coldest) / _TEMPERATURE_SPACING), 7)
    knots = np.full(n_terms, _COARSE_KNOTS)
    knots[0] = _FINE_KNOTS if first_is_ocv else _COARSE_KNOTS
    size = np.sqrt(np.mean(terms**2, axis=0))
    size[size == 0] = 1.0
    # Measured from well below the data, the OCV is not negative either.
    base = target.min() - 5 * np.ptp(target) if first_is_ocv else 0.0
    gram, moment = _normal_equations(
        soc, temperature, terms / size, target - base, weight / weight.sum(),
        bounds, knots, n_rows,
    )  # fmt: skip

    penalties = [_OTHER_PENALTIES] * n_terms
    penalties[0] = _OCV_PENALTIES if first_is_ocv else _OTHER_PENALTIES
    pairs = zip(knots, penalties, strict=True)
    gram += linalg.block_diag(*(_roughness(n_rows, *pair) for pair in pairs))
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
def _normal_equations(
    soc: Floats,
    temperature: Floats,
    terms: Floats,
    target: Floats,
    weight: Floats,
    bounds: Floats,
    knots: Ints,
    n_rows: int,
) -> tuple[Floats, Floats]:
    """Accumulate A'WA and A'Wy without ever holding the design matrix A."""
    size = knots.sum() * n_rows
    gram, moment = np.zeros((size, size)), np.zeros(size)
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
            for j in range(count):
                gram[where[i], where[j]] += weighted * entry[j]
    return gram, moment
