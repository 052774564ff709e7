"""Set a filter for use, when it was fitted to pulses and constant currents alone.

Held-out runs of that kind cannot show how far the circuit is off under a real load,
so a fixed doubt is added.
"""

from typing import Any

import numpy as np

from ._model import AT_REST

_LOAD_STD = 0.2  # of the drop that the load would cause if it lasted
_MOST_REST_ERROR = 0.02  # of the voltage
_LEARNED_FACTOR = 30.0  # a regressor knows nothing of a load unlike its examples


def allow_for_scarcity(model: dict[str, Any], scarcity: float) -> None:
    """Change a model in place. ``scarcity`` runs from 0 to 1."""
    settings, at_rest = model["settings"], model["noise"][..., AT_REST]
    settings["load_std"] = scarcity * _LOAD_STD
    settings["learned_scale"] *= _LEARNED_FACTOR**scarcity
    # A slow test's collapse is so hard to follow that any voltage would pass for empty.
    np.minimum(at_rest, _MOST_REST_ERROR * settings["level"], out=at_rest)
