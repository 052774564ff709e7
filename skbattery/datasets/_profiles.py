"""Random loads, as C-rates."""

import numpy as np
from scipy.signal import lfilter

from .._contract import Floats

# Mean and spread of the load while moving, its mean duration in s, share of stops.
_DRIVING = {
    "urban": (-1.0, 1.1, 9, 0.25),
    "highway": (-1.0, 0.45, 25, 0.03),
    "aggressive": (-1.3, 1.8, 6, 0.1),
}
PROFILES = (*_DRIVING, "pulse", "charge")
_DURATION = 4 * 3600


def make_demand(profile: str, period: float, rng: np.random.RandomState) -> Floats:
    """Return four hours of a profile, as means over ``period`` seconds."""
    if profile in _DRIVING:
        mean, spread, hold, stops = _DRIVING[profile]
        n_events = 2 * _DURATION // hold
        levels = rng.normal(mean, spread, n_events) * (rng.rand(n_events) > stops)
        demand = np.repeat(levels.clip(-5, 1.5), rng.geometric(1 / hold, n_events))
        demand = lfilter([0.6], [1, -0.4], demand)
    elif profile == "pulse":
        levels = np.column_stack([-rng.uniform(0.7, 2, 40), np.zeros(40)]).ravel()
        demand = np.repeat(levels, rng.randint(180, 300, 80))
    else:
        demand = np.full(_DURATION, rng.uniform(0.7, 1.0))
    charge = np.append(0, np.cumsum(demand[:_DURATION]))
    at_samples = np.interp(np.arange(0, _DURATION, period), range(len(charge)), charge)
    return np.diff(at_samples, prepend=0) / period


def rows_until_done(demand: Floats, c_rate: Floats, soc: Floats, lowest: float) -> int:
    """Count the rows until the charge is used up, or a charge has tapered off."""
    done = soc <= lowest if demand.mean() < 0 else (c_rate < 0.05) & (demand > 0)
    done[:2] = False
    return int(done.argmax()) + 1 if done.any() else len(done)
