"""Find whether a load repeats, as a duty cycle or a route does, and how often.

This is YIN: de Cheveigné and Kawahara 2002, doi:10.1121/1.1458024.
"""

import numpy as np

from .._circuit import OCV
from .._utils.jit import inline, shared
from ._circuit import read_tables
from ._model import N_SAMPLES, GaugeMemory, Model

_FEWEST_COMPARED = 16  # samples; fewer may match by chance
_MOST_COMPARED = 64


@inline
def sample_current(
    model: Model, memory: GaugeMemory, step: float, current: float
) -> None:
    """Take a step of the load. The samples are even in time, and the newest first."""
    history, samples = memory.history[0], memory.samples
    left = min(step / model.settings[0].sample_time, N_SAMPLES)
    while history.filled + left >= 1:
        history.sample -= current * (1 - history.filled)
        left -= 1 - history.filled
        for k in range(N_SAMPLES - 1, 0, -1):
            samples[k] = samples[k - 1]
        # Smoothed, they match even if the period is no whole number of them.
        last = samples[1] if history.n_samples else history.sample
        samples[0] = (history.sample + last) / 2
        history.n_samples = min(history.n_samples + 1, N_SAMPLES)
        history.sample = history.filled = 0.0
    history.sample -= current * left
    history.filled += left


@shared
def find_period(
    model: Model, memory: GaugeMemory, longest: float
) -> tuple[float, float]:
    """Return the period in s, and the mean current drawn in it; or 0 and 0."""
    c, samples, n = model.settings[0], memory.samples, int(memory.history[0].n_samples)
    best, period = c.period_mismatch, 0.0
    total = before = here = 0.0
    noise = (c.steady_spread * c.usual_load) ** 2  # a steady load has no period
    for lag in range(1, min(n - _FEWEST_COMPARED, int(longest / c.sample_time)) + 1):
        after, n_compared = 0.0, min(n - lag, _MOST_COMPARED)
        for k in range(n_compared):
            after += (samples[k] - samples[k + lag]) ** 2
        after = after / n_compared + noise
        total += after
        if before > here <= after:  # a dip; a parabola finds its bottom
            shift = (before - after) / (2 * (before - 2 * here + after))
            mismatch = max(here - (before - after) * shift / 4, 0.0) * lag / total
            if mismatch < best:  # a multiple of the period must match far better
                best, period = mismatch / 4, lag - 1 + shift
        before, here = here, after
    mean = _mean_current(memory, 0.0, period)
    return (period * c.sample_time, mean) if mean > 0 else (0.0, 0.0)


@inline
def periodic_power_share(model: Model, memory: GaugeMemory, load: GaugeMemory) -> float:
    """Return how far the current has risen as the voltage fell: 1 at a set power.

    The newest period is compared with the oldest, and training counts until they
    differ.
    """
    c, cell, outlook = model.settings[0], memory.then[0], memory.outlook[0]
    period = outlook.period / c.sample_time
    n_between = max(np.floor(load.history[0].n_samples / period) - 1, 0.0)
    more = 1 - _mean_current(load, n_between * period, period) / outlook.current
    drawn = outlook.period * outlook.current / (3600 * cell.capacity)
    read_tables(model, cell, cell.soc + (n_between + 0.5) * drawn, memory.values)
    before = memory.values[OCV]
    read_tables(model, cell, cell.soc + 0.5 * drawn, memory.values)
    lower = (before - memory.values[OCV]) / outlook.level
    # A change that the voltage cannot explain is one of the load itself.
    unexplained = more - min(max(more, 0.0), lower)
    prior = (c.period_std**2 + unexplained**2) / c.power_prior
    share = (more * lower + prior * c.power_share) / (lower**2 + prior)
    return min(max(share, 0.0), 1.0)


@shared
def _mean_current(memory: GaugeMemory, start: float, length: float) -> float:
    """Return the mean of some samples, of which the first and last count in part."""
    mean = 0.0
    for k in range(int(start), min(int(np.ceil(start + length)), N_SAMPLES)):
        mean += (
            memory.samples[k] * (min(k + 1, start + length) - max(k, start)) / length
        )
    return mean
