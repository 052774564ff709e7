"""Smooth tables over SOC and temperature.

A model of the form ``sum(table_k(soc, temperature) * term_k)`` is linear in its
tables, so one penalised least-squares solve fits them all. Tables have the shape
(temperatures, SOCs, terms), on even knots, and are bilinear in between.
"""

import numpy as np
from scipy import linalg, optimize

from .._contract import Floats, Ints, Log
from .._jit import jit

_FINE_KNOTS = 61
_COARSE_KNOTS = 13
_TEMPERATURE_SPACING = 12.0  # °C
# Penalties on slope along SOC, curvature along SOC and slope along temperature.
_OCV_PENALTIES = (0.0, 1e-4, 1e-3)
_OTHER_PENALTIES = (1e-4, 1e-3, 1e-4)


def temperature_of(log: Log) -> Floats:
    """Return a log's temperature, or any constant if it has none."""
    return log["temperature"] if "temperature" in log else np.zeros(len(log))


def choose_bounds(soc: Floats, temperature: Floats) -> Floats:
    """Return the lowest and highest SOC, and temperature, that tables will span."""
    coldest, hottest = np.quantile(temperature, [0.001, 0.999])
    return np.array([soc.min(initial=0), soc.max(initial=1), coldest, hottest])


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
    n_rows = min(1 + round((bounds[3] - bounds[2]) / _TEMPERATURE_SPACING), 7)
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
def locate(
    value: float, low: float, high: float, n_knots: int
) -> tuple[int, int, float]:
    """Return the knots around a value, and the weight of the upper; clip outside."""
    if n_knots == 1:
        return 0, 0, 0.0
    position = min(max((value - low) / (high - low), 0.0), 1.0) * (n_knots - 1)
    below = min(int(position), n_knots - 2)
    return below, below + 1, position - below


@jit
def look_up(tables: Floats, bounds: Floats, soc: Floats, temperature: Floats) -> Floats:
    """Return every table's value at each row, with the shape (rows, terms)."""
    values = np.empty((len(soc), tables.shape[2]))
    for row in range(len(soc)):
        cold, hot, warmth = locate(temperature[row], bounds[2], bounds[3], len(tables))
        low, high, fill = locate(soc[row], bounds[0], bounds[1], tables.shape[1])
        for k in range(tables.shape[2]):
            at_cold = (1 - fill) * tables[cold, low, k] + fill * tables[cold, high, k]
            at_hot = (1 - fill) * tables[hot, low, k] + fill * tables[hot, high, k]
            values[row, k] = (1 - warmth) * at_cold + warmth * at_hot
    return values


@jit
def invert(
    tables: Floats, bounds: Floats, voltage: float, current: float, temperature: float
) -> float:
    """Find the SOC at which OCV (table 0) plus IR drop (table 1) gives a voltage."""
    cold, hot, warmth = locate(temperature, bounds[2], bounds[3], len(tables))

    def excess(knot: int) -> float:
        at_cold = tables[cold, knot, 0] + tables[cold, knot, 1] * current
        at_hot = tables[hot, knot, 0] + tables[hot, knot, 1] * current
        return (1 - warmth) * at_cold + warmth * at_hot - voltage

    low, high = 0, tables.shape[1] - 1
    if excess(low) >= 0:
        return bounds[0]
    if excess(high) <= 0:
        return bounds[1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    position = low + excess(low) / (excess(low) - excess(high))
    return bounds[0] + (bounds[1] - bounds[0]) * position / (tables.shape[1] - 1)


@jit
def invert_rows(
    tables: Floats,
    bounds: Floats,
    voltage: Floats,
    current: Floats,
    temperature: Floats,
) -> Floats:
    """Apply :func:`invert` to each row."""
    soc = np.empty(len(voltage))
    for row in range(len(soc)):
        soc[row] = invert(tables, bounds, voltage[row], current[row], temperature[row])
    return soc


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
        cold, hot, warmth = locate(temperature[row], bounds[2], bounds[3], n_rows)
        offset, count = 0, 0
        for term, n_knots in enumerate(knots):
            low, high, fill = locate(soc[row], bounds[0], bounds[1], n_knots)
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
