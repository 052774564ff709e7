"""The equivalent circuit as a sum of tables times terms, and its fit.

The terms are, in order: 1 (OCV), the current (R0), its Butler-Volmer form, the current
through each branch's resistor, and the hysteresis state.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from .._contract import Floats, Log
from .._numerics.recursions import lag
from ._charge import ChargeModel
from ._loads import longest_load, measure_steadiness, quickest_period, run_weights
from ._lookup import (
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    choose_bounds,
    look_up,
    temperature_of,
)
from ._tables import fit_tables

_LONGEST_TIME_CONSTANT = 1500.0  # s; a slower branch cannot be told from the OCV
# Each further resistance is about this share of R0 in cells fitted to drive cycles. The
# weight is too slight to matter wherever the data has a word to say.
_USUAL_SHARE, _PRIOR = 0.35, 3e-4
CONSTANTS = {
    "exchange_c_rate": 0.5,  # where the Butler-Volmer term bends
    # Hysteresis gets 63 % of the way to its other side over this share of the capacity.
    "hysteresis_span": 0.05,
}
_HYSTERESIS_SPANS = (0.05, 0.01, 0.002)  # a fit takes the best; lead-acid turns at once


class Circuit(NamedTuple):
    """What an ``EquivalentCircuit`` has learned or was given, as plain data."""

    tables: Floats
    bounds: Floats
    time_constants: Floats  # s
    charge: ChargeModel
    constants: dict[str, float]  # as in CONSTANTS
    used: np.ndarray  # whether it has each term

    @property
    def capacity(self) -> float:
        """In Ah."""
        return self.charge.capacity

    def terms(self, log: Log) -> Floats:
        """Return every term for every row."""
        taus, capacity = self.time_constants, self.capacity
        return circuit_terms(log, taus, capacity=capacity, **self.constants)

    def voltage(self, log: Log, soc: Floats) -> Floats:
        """Return the terminal voltage at each row."""
        return _sum_terms(self.tables, self.bounds, log, soc, self.terms(log))


def fit_circuit(
    log: Log,
    soc: Floats,
    charge: ChargeModel,
    used: np.ndarray,
    time_constants: Floats | None,
) -> Circuit:
    """Fit the time constants unless they are given, the hysteresis, and the tables."""
    bounds, none = choose_bounds(soc, temperature_of(log)), np.empty(0)
    circuit = Circuit(none, bounds, none, charge, dict(CONSTANTS), used)
    rows, evidence = ~np.isnan(log["voltage"]), Evidence.of(log, charge.capacity)
    if len(used) > FIRST_BRANCH + 1:
        if time_constants is None:
            time_constants = _fit_time_constants(circuit, log, soc, rows, evidence)
        circuit = circuit._replace(time_constants=time_constants)

    def solve(trial: Circuit, quick: bool = False) -> Circuit:
        data = log, soc, trial.terms(log), used, bounds, rows, evidence
        return trial._replace(tables=fit_circuit_tables(*data, quick=quick))

    def misfit(trial: Circuit) -> float:
        error = solve(trial, quick=True).voltage(log, soc) - log["voltage"]
        return float(np.nanmean(np.abs(error)))

    if used[HYSTERESIS]:
        trials = (CONSTANTS | {"hysteresis_span": span} for span in _HYSTERESIS_SPANS)
        circuit = min((circuit._replace(constants=x) for x in trials), key=misfit)
    return solve(circuit)


def circuit_terms(
    log: Log,
    time_constants: Floats,
    *,
    capacity: float,
    exchange_c_rate: float,
    hysteresis_span: float,
) -> Floats:
    """Return every term for every row, for a cell that starts each segment rested."""
    current, exchange = log["current"], exchange_c_rate * capacity
    moved = np.abs(current) * log.steps / (3600 * capacity * hysteresis_span)
    return np.array(
        [
            np.ones(len(log)),
            current,
            exchange * np.arcsinh(current / exchange),
            *(lag(current, log.steps / tau, log.segments) for tau in time_constants),
            lag(np.sign(current), moved, log.segments),
        ]
    ).T


def _sum_terms(
    tables: Floats, bounds: Floats, log: Log, soc: Floats, terms: Floats
) -> Floats:
    return np.einsum(
        "ij,ij->i", look_up(tables, bounds, soc, temperature_of(log)), terms
    )


class Evidence(NamedTuple):
    """How far a log is to be believed."""

    weights: Floats  # of its rows
    prior: float  # the weight of usual proportions between the resistances

    @classmethod
    def of(cls, log: Log, capacity: float) -> Self:
        prior = _PRIOR * measure_steadiness(log, capacity)
        return cls(run_weights(log, capacity)[log.run], prior)


def fit_circuit_tables(
    log: Log,
    soc: Floats,
    terms: Floats,
    used: np.ndarray,
    bounds: Floats,
    rows: np.ndarray,
    evidence: Evidence,
    *,
    quick: bool = False,
) -> Floats:
    """Fit the tables of the ``used`` terms to some rows; the others are zero."""
    data = soc[rows], temperature_of(log)[rows], terms[rows][:, used]
    voltage = log["voltage"][rows]
    # A stretch logged once a minute counts as much as one logged every second.
    weight = np.clip(log.steps[rows] / log.period, 1, 60) * evidence.weights[rows]
    shares = np.full(len(used), _USUAL_SHARE)
    shares[[OCV, OHMIC, HYSTERESIS]] = np.nan
    prior = (evidence.prior, shares[used]) if used[OHMIC] and evidence.prior else None
    fitted = fit_tables(*data, voltage, weight, bounds, constrained=False, prior=prior)
    if not quick:
        # No circuit follows the collapse at the end of a discharge. Weigh it down, so
        # that it does not bend the tables elsewhere.
        misfit = np.abs(voltage - (look_up(fitted, bounds, *data[:2]) * data[2]).sum(1))
        weight /= np.maximum(misfit, 2 * np.median(misfit) + 1e-12)
        fitted = fit_tables(*data, voltage, weight, bounds, prior=prior)
    tables = np.zeros((*fitted.shape[:2], len(used)))
    tables[..., used] = fitted
    return tables


def _fit_time_constants(
    circuit: Circuit, log: Log, soc: Floats, rows: np.ndarray, evidence: Evidence
) -> Floats:
    """Search the time constants, refitting the tables on a sample for each trial."""
    used, bounds, capacity = circuit.used, circuit.bounds, circuit.capacity
    n_branches = len(used) - FIRST_BRANCH - 1
    sample = np.zeros_like(rows)
    sample[np.flatnonzero(rows)[:: rows.sum() // 6000 + 1]] = True
    sampled = log.subset(sample)
    noise = 0.01 * np.std(sampled["voltage"]) + 1e-12
    evidence = evidence._replace(weights=evidence.weights[sample])
    noise = noise / np.sqrt(evidence.weights / evidence.weights.max())

    def misfit(logarithms: Floats) -> Floats:
        terms = circuit._replace(time_constants=np.exp(logarithms)).terms(log)[sample]
        data = sampled, soc[sample], terms
        every = np.ones(len(sampled), dtype=bool)
        tables = fit_circuit_tables(*data, used, bounds, every, evidence, quick=True)
        return (_sum_terms(tables, bounds, *data) - sampled["voltage"]) / noise

    # Each branch keeps to a band of its own, so that no two merge.
    period = quickest_period(log, capacity)
    slowest = max(longest_load(log, capacity, _LONGEST_TIME_CONSTANT), 20 * period)
    centres = np.linspace(np.log(period), np.log(slowest), 2 * n_branches + 1)
    start, half_width = centres[1::2], 1.9 * (centres[1] - centres[0])
    limits = (
        (start - half_width).clip(min=centres[0]),
        (start + half_width).clip(max=centres[-1]),
    )
    found = optimize.least_squares(
        misfit, start, bounds=limits, loss="soft_l1", diff_step=1e-3, ftol=1e-3,
        xtol=1e-3, max_nfev=10,
    )  # fmt: skip
    return np.sort(np.exp(found.x))
