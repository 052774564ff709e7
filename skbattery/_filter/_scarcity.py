"""Set a filter for use, when it was fitted to pulses and constant currents alone.

Held-out runs of that kind cannot show how far the circuit is off under a real load,
so a fixed doubt is added. The values were chosen on the LG cell: fitted to its
constant-current tests, and scored on its training runs.
"""

import numpy as np

from .._circuit import HYSTERESIS, OHMIC
from ._model import AT_REST, PER_RECENT_LOAD, Model

_RESISTANCE_ERROR = 0.1  # relative, under a lasting load
_MOST_REST_ERROR = 0.02  # of the voltage
_FACTORS = {
    # A slow test's errors are of the lasting kind, and every load is an overload.
    "white_scale": 0.5,
    "overload_error": 0.3,
    # A regressor knows nothing of a load that is unlike its examples.
    "learned_scale": 30.0,
}


def allow_for_scarcity(model: Model, level: float, scarcity: float) -> None:
    """Change a model in place; ``level`` is the usual voltage."""
    resistance = model.tables[..., OHMIC:HYSTERESIS].sum(axis=-1)
    if resistance.shape != model.noise.shape[:2]:  # a given circuit has its own knots
        resistance = np.median(resistance)
    model.noise[..., PER_RECENT_LOAD] += scarcity * _RESISTANCE_ERROR * resistance
    # A slow test's collapse is so hard to follow that any voltage would pass for empty.
    at_rest = model.noise[..., AT_REST]
    np.minimum(at_rest, _MOST_REST_ERROR * level, out=at_rest)
    for name, factor in _FACTORS.items():
        model.settings[name] *= factor**scarcity
    # Such tests load a cell one way, but its resistances are much the same both ways.
    c = model.settings[0]
    c.highest_current = max(c.highest_current, -scarcity * c.lowest_current)
