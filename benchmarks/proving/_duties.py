"""What a simulated battery is asked to do, as plans of spells.

In a spell, the charger's ``supply`` and the ``load`` are steady C-rates. ``size`` is
the capacity as a share of that in training, and ``blocked`` opens the charge switch.
Every plan starts from a full battery, and spells that are not ``logged`` lead up to it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

HOUR = 3600
PER_DAY = 72  # spells of 20 minutes: each costs a restart of the solver


def _spells(
    seconds: ArrayLike, supply: ArrayLike, load: ArrayLike, period: float = 60
) -> pd.DataFrame:
    columns = np.broadcast_arrays(*map(np.atleast_1d, (seconds, supply, load)))
    plan = pd.DataFrame(np.column_stack(columns), columns=["seconds", "supply", "load"])
    rows = (plan["seconds"] / period).round().astype(int)
    return plan.astype(float).assign(rows=rows, size=1.0, blocked=False, logged=True)


def _join(*plans: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(plans, ignore_index=True)


def _from(soc: float) -> pd.DataFrame:
    """Discharge to about this SOC before the log starts."""
    return _spells(6 * HOUR, 0, (1 - soc) / 6).assign(logged=False)


def _days(rng: Generator, yields: Sequence[float], use: float = 0.35) -> pd.DataFrame:
    """Return a home's days from midnight. Sun and use are in capacities a day."""
    shape = len(yields), PER_DAY
    hour = (np.arange(PER_DAY) + 0.5) * 24 / PER_DAY
    sun = (1 - ((hour - 12.5) / 6) ** 2).clip(0) ** 1.5 * rng.beta(3, 1, shape)
    meals = np.exp(-(((hour - 7.5) / 1.2) ** 2)) + 2 * np.exp(-(((hour - 19) / 2) ** 2))
    load = (0.6 + meals) * rng.lognormal(0, 0.7, shape)
    sun *= np.array(yields)[:, None] / (24 * sun.mean(axis=1, keepdims=True))
    load *= use / (24 * load.mean(axis=1, keepdims=True))
    return _spells(24 * HOUR / PER_DAY, sun.ravel(), load.ravel())


def drive(rng: Generator) -> pd.DataFrame:
    """Drive from full to nearly empty, with braking and stops, then rest and charge."""
    seconds = 2 * rng.integers(4, 25, 1000)
    demand = rng.gamma(2, 0.3, 1000).clip(0, 2) * rng.choice(
        [1, 1, 1, 1, 0, -0.5], 1000
    )
    net = np.cumsum(seconds * demand) / HOUR
    plan = _spells(seconds, (-demand).clip(0), demand.clip(0), 2)[net < 0.9]
    after = _spells([1800, 3 * HOUR, 1800], [0, 0.5, 0], 0, 2)
    return _join(_spells(60, 0, 0, 2), plan, after)


def constant_current(rng: Generator) -> pd.DataFrame:
    """Discharge to the cut-off at three rates, with rests and full charges between."""
    plans = [_spells(HOUR, 0, 0)]
    for rate in np.array([0.05, 0.1, 0.25]) * rng.uniform(0.9, 1.1, 3):
        plans.append(_spells(np.full(int(3.2 / rate), 1200), 0, rate))
        plans.append(_spells(HOUR, np.repeat([0, 0.1 + rate / 2, 0], [2, 14, 2]), 0))
    return _join(*plans)


def solar(rng: Generator) -> pd.DataFrame:
    """A week of mixed weather, which both fills the battery and nearly drains it."""
    yields = np.array([1.2, 0.9, 0.15, 0.1, 0.45, 1.3, 0.8]) * rng.uniform(0.8, 1.2, 7)
    return _join(_from(rng.uniform(0.5, 0.8)), _days(rng, list(yields)))


def dull_weeks(rng: Generator) -> pd.DataFrame:
    """One full charge, then 16 days whose sun only just meets their load."""
    yields = [1.2, 0.0, *(0.25 + 0.04 * (-1) ** np.arange(15))]
    return _join(_from(0.8), _days(rng, yields, use=0.25))


def standby(rng: Generator) -> pd.DataFrame:
    """After a sunny day: four days of rest, ten of a tiny load, and five of trickle."""
    days = [4, 10, 5]
    supply, load = np.repeat([0, 0, 0.003], days), np.repeat([0, 0.003, 0], days)
    return _join(_from(0.8), _days(rng, [1.2]), _spells(24 * HOUR, supply, load))


def backup(rng: Generator) -> pd.DataFrame:
    """Float for a week, carry a load through a power cut, and do both again."""
    plans = []
    for depth in 0.7, 0.4:
        plans.append(_spells(np.repeat([HOUR, 24 * HOUR], [24, 6]), 0.15, 0.01))
        plans.append(_spells(HOUR, 0, depth / 10 * rng.uniform(0.7, 1.3, 10)))
    return _join(*plans, _spells(np.full(24, HOUR), 0.15, 0.01))


def open_switch(rng: Generator) -> pd.DataFrame:
    """The BMS blocks charging on the third day, and the charger's voltage is read."""
    plan = _days(rng, [1.2, 0.2, 1.0, 1.0])
    return _join(_from(0.8), plan.assign(blocked=plan.index // PER_DAY == 2))


def faded(rng: Generator) -> pd.DataFrame:
    """Solar days, after a quarter of the capacity has been lost."""
    return solar(rng).assign(size=0.75)


def second_pack(rng: Generator) -> pd.DataFrame:
    """A like pack is added in parallel on the first afternoon, when both are full."""
    plan = _days(rng, [2.0, 0.2, 0.1, 2.2, 0.2, 0.2], use=0.5)
    size = np.where(plan.index < PER_DAY * 16 / 24, 1.0, 2.0)
    return _join(_from(0.95), plan.assign(size=size))
