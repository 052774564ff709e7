"""Tables of the open-circuit voltage and the ohmic resistance alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._contract import Floats, Log, warn
from .._numerics.recursions import lag
from ._lookup import OCV, OHMIC, choose_bounds, temperature_of
from ._parameters import as_curve, tabulate
from ._tables import fit_tables


def learn_ocv(
    log: Log,
    soc: Floats,
    rows: Any = slice(None),
    resistance: float | None = None,
    time_constants: Sequence[float] = (),
) -> tuple[Floats, Floats]:
    """Fit tables of OCV and resistance to some rows; return them and their bounds.

    Polarisation with the given time constants is fitted too, and then left out, so
    that the OCV is that of a rested cell.
    """
    ones = np.ones(len(log))
    current = log["current"] if "current" in log else np.zeros(len(log))
    lags = [lag(current, log.steps / tau, log.segments) for tau in time_constants]
    terms = np.column_stack([ones, current * (resistance is None), *lags])[rows]
    voltage = (log["voltage"] - (resistance or 0) * current)[rows]
    soc, temperature = soc[rows], temperature_of(log)[rows]
    bounds = choose_bounds(soc, temperature)
    tables = fit_tables(soc, temperature, terms, voltage, ones[rows], bounds)
    if resistance is not None:
        tables[..., OHMIC] = resistance
    return tables[..., [OCV, OHMIC]].copy(), bounds


def tabulate_ocv(ocv: Any, resistance: float) -> tuple[Floats, Floats]:
    """Put a user's curve on even knots; return the tables and their bounds."""
    return tabulate(as_curve(ocv).assign(r0=resistance), ["ocv", "r0"])


def check_curve(log: Log, voltage: Floats, tables: Floats) -> None:
    """Warn of a voltage far from an OCV curve, as with other units or cells."""
    low, high = tables[..., OCV].min(), tables[..., OCV].max()
    if log.named and np.mean((voltage < low / 2) | (voltage > 2 * high)) > 0.5:
        warn(
            f"voltage is far from the curve's {low:.4g} to {high:.4g} V. Check that "
            "both are in V, and for as many cells in series."
        )
