"""Turn a simulated response into a log."""

from numbers import Real

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from .._contract import Floats
from ._cell import Response


def measure(
    response: Response, capacity: float, noise: float, rng: np.random.RandomState
) -> tuple[Floats, Floats, Floats]:
    """Return voltage, current and temperature as noisy sensors read them."""
    check_scalar(noise, "noise", Real, min_val=0)
    return (
        response.voltage * rng.normal(1, 5e-4 * noise, response.voltage.shape),
        capacity * rng.normal(response.c_rate, 0.003 * noise),
        rng.normal(response.temperature, 0.05 * noise),
    )


def join_runs(runs: dict[str, pd.DataFrame], period: float) -> pd.DataFrame:
    """Stack evenly sampled runs under a (run, time) index."""
    timed = {
        name: run.set_axis(run.index * float(period)) for name, run in runs.items()
    }
    return pd.concat(timed, names=["run", "time"])
