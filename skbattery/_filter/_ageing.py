"""Learn how a kind of cell ages, from training runs that differ in age.

``PackSOC`` tells its cells' fades apart by this. The filter itself does without.
"""

from typing import NamedTuple

import numpy as np

from .._contract import Floats, Ints

_N_KNOTS = 21
_LEAST_SPREAD = 0.0015  # of the fade; any less is the labels' own error
_MOST_ROWS = 100_000


class Ageing(NamedTuple):
    """The change in voltage that goes with a unit of fade."""

    drift: Floats  # V, at even knots over SOC
    growth_per_fade: float  # relative, of the resistances


NO_AGEING = Ageing(np.zeros(2), 0.0)


def fit_ageing(
    position: Floats, drop: Floats, fade: Floats, error: Floats, folds: Ints
) -> Ageing:
    """Regress the circuit's error on the fade, as far as held-out runs bear it out.

    Runs differ in their capacity for other reasons too, such as their temperature or a
    miscount, and nothing is to be learned from that.
    """
    rows = np.flatnonzero(np.isfinite(fade + error))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    if len(rows) < 10 * _N_KNOTS or fade[rows].std() < _LEAST_SPREAD:
        return NO_AGEING
    position, drop, error, folds = position[rows], drop[rows], error[rows], folds[rows]
    fade = fade[rows] - fade[rows].mean()
    knots = np.arange(_N_KNOTS)
    hats = (1 - np.abs(position[:, None] * knots[-1] - knots)).clip(min=0)
    size = np.sqrt(np.mean(drop**2)) or 1.0
    design = fade[:, None] * np.column_stack([hats, drop / size])
    slopes = np.diff(np.eye(_N_KNOTS, _N_KNOTS + 1), axis=0)
    penalty = fade.var() * (3e-3 * slopes.T @ slopes + 1e-4 * np.eye(_N_KNOTS + 1))
    # No circuit follows the collapse at the end of a discharge.
    weights = 1 / np.maximum(np.abs(error), 2 * np.median(np.abs(error)) + 1e-12)
    weights /= weights.mean()

    def solve(chosen: np.ndarray) -> Floats:
        weighted = design[chosen].T * weights[chosen] / max(chosen.sum(), 1)
        return np.linalg.solve(
            weighted @ design[chosen] + penalty, weighted @ error[chosen]
        )

    held_out = np.empty(len(rows))
    for fold in np.unique(folds):
        held_out[folds == fold] = design[folds == fold] @ solve(folds != fold)
    agreements = np.bincount(folds, weights * error * held_out)[np.unique(folds)]
    if len(agreements) < 2 or agreements.min() <= 0:
        return NO_AGEING
    agreement, own = agreements.sum(), weights @ held_out**2
    *drift, growth = min(agreement / own, 1.0) * solve(np.ones(len(rows), dtype=bool))
    return Ageing(np.array(drift), float(growth / size))
