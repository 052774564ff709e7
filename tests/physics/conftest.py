import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tests.support import make_log


@pytest.fixture(scope="session")
def thevenin():
    """Simulate a 2 Ah circuit with known elements, by scipy's filter."""

    def simulate(
        branches=((0.02, 10.0), (0.03, 200.0)), temperatures=(25,) * 3, leak=0.0, seed=0
    ):
        rng, logs = np.random.default_rng(seed), []
        for number, temperature in enumerate(temperatures):
            levels = rng.normal(-1.2 - 0.4 * number, 2, 2000) * (rng.random(2000) > 0.2)
            current = np.append(0, np.repeat(levels, rng.geometric(1 / 20, 2000)))[
                :12_000
            ]
            soc = 0.9 + (np.cumsum(current) - leak * np.arange(len(current))) / 7200
            drop = 0.05 * current
            for resistance, tau in branches:
                decay = np.exp(-1 / tau)
                drop += resistance * lfilter([1 - decay], [1, -decay], current)
            voltage = (
                3.2 + 0.6 * soc + 0.3 * soc**2 + drop * (1 + (25 - temperature) / 50)
            )
            log = make_log(
                np.arange(len(soc)), number, voltage=voltage, current=current,
                temperature=float(temperature), soc=soc,
            )  # fmt: skip
            logs.append(log[: np.argmax(soc < 0.05) or None])
        X = pd.concat(logs, ignore_index=True)
        return X, X.pop("soc")

    return simulate
