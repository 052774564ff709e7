"""Simulated banks that fade over years. They share no code with the library.

Volts are per cell, currents are C-rates of the new bank, and charge is positive. The
voltage follows the SOC at the plates' surface, which lags the mean. So load and cold
bring the cut-off early, as in a real battery. The truth is what a slow discharge gives.
"""

from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from numpy.random import Generator

STEP, DAY, YEAR = 300.0, 86400.0, 365 * 86400.0
RATING = 200.0  # Ah
SOCS = (-0.03, 0.0, 0.03, 0.08, 0.15, 0.3, 0.45, 0.6, 0.7, 0.85, 0.96, 0.99, 1.0)


class Chemistry(NamedTuple):
    """A cell, and the settings of its charger and cut-off."""

    cells: int
    ocv: tuple[float, ...]  # at SOCS
    resistance: float  # V per C
    lag: float  # of the surface's SOC, per C
    hysteresis: float  # V
    crowding: float  # a resistance to charge, over the room that is left
    gassing: float  # what flows at the absorption voltage, and is not stored
    cut_off: float
    absorption: float
    floating: float


# fmt: off
CHEMISTRIES = {
    "nmc": Chemistry(
        14,
        (2.4, 3.0, 3.3, 3.44, 3.52, 3.62, 3.7, 3.83, 3.92, 4.06, 4.15, 4.18, 4.195),
        0.09, 0.03, 0.004, 0.0, 0.0, 3.0, 4.2, 4.19,
    ),
    "lfp": Chemistry(
        16,
        (2.0, 2.7, 3.02, 3.19, 3.22, 3.28, 3.29, 3.3, 3.33, 3.335, 3.34, 3.37, 3.45),
        0.1, 0.04, 0.015, 0.004, 0.0, 2.7, 3.52, 3.42,
    ),
    "lead": Chemistry(
        12,
        (1.5, 1.84, 1.9, 1.93, 1.96, 1.99, 2.02, 2.05, 2.07, 2.1, 2.12, 2.127, 2.13),
        0.35, 0.5, 0.005, 0.1, 0.006, 1.8, 2.4, 2.26,
    ),
    "sodium": Chemistry(
        15,
        (1.2, 1.9, 2.2, 2.42, 2.6, 2.85, 3.03, 3.25, 3.43, 3.7, 3.89, 3.935, 3.95),
        0.15, 0.04, 0.01, 0.0, 0.0, 1.9, 3.95, 3.94,
    ),
}
# fmt: on


def _home(rng: Generator, time: np.ndarray, use: float, sun: float) -> tuple:
    """Return a home's supply and load. Use and sun are in capacities a day."""
    day, hour = (time // DAY).astype(int), time % DAY / 3600
    weather = rng.beta(2, 1.2, day[-1] + 1)[day] * 1.6
    season = 1 - 0.45 * np.cos(2 * np.pi * time / YEAR)
    spell = (time // 1200).astype(int)
    cloud, gadget = rng.beta(4, 1, spell[-1] + 1), rng.lognormal(0, 0.6, spell[-1] + 1)
    light = (1 - ((hour - 12.5) / 6) ** 2).clip(0) ** 1.5 * cloud[spell]
    load = (0.6 + 2 * np.exp(-(((hour - 19) / 2) ** 2))) * gadget[spell]
    supply = sun * weather * season * light / light.mean() / 24
    return supply, use * load / load.mean() / 24


def _test(supply: np.ndarray, load: np.ndarray, when: np.ndarray) -> tuple:
    """Charge for a day before each time, and then draw C/15 for 18 hours."""
    for start in (when / STEP).astype(int):
        supply[start - 288 : start], load[start - 288 : start] = 0.15, 0.0
        supply[start : start + 216], load[start : start + 216] = 0.0, 1 / 15
        supply[start + 216 : start + 432] += 0.12
    return supply, load


def plan(duty: str, rng: Generator, time: np.ndarray) -> tuple:
    """Return the charger's supply and the load at each time."""
    if duty == "deep":
        return _home(rng, time, 0.65, 1.3)
    if duty == "standby":  # a test each half year, and now and then a power cut
        supply, load = np.full(len(time), 0.1), np.full(len(time), 0.002)
        for start in rng.integers(0, len(time), int(8 * time[-1] / YEAR)):
            cut = slice(start, start + int(rng.integers(6, 60)))
            supply[cut], load[cut] = 0.0, rng.uniform(0.03, 0.1)
        return _test(supply, load, np.arange(20 * DAY, time[-1] - 3 * DAY, YEAR / 2))
    supply, load = _home(rng, time, 0.4 if duty == "one test" else 0.22, 1.2)
    supply = np.maximum(supply, 0.06 * (np.abs(time % DAY / 3600 - 13) < 3))  # the grid
    return _test(supply, load, np.array([10 * DAY] * (duty == "one test")))


@numba.njit
def _follow(
    cell: Chemistry,
    supply: np.ndarray,
    load: np.ndarray,
    celsius: np.ndarray,
    health: np.ndarray,
) -> np.ndarray:
    """Return the voltage, the current and the SOC at each step."""
    socs, ocv, rows = np.array(SOCS), np.array(cell.ocv), np.empty((len(load), 3))
    soc, surface, polarised, side, limit, is_shed = 0.7, 0, 0, 0, cell.absorption, False
    for k in range(len(load)):
        cold, fade = np.exp(0.03 * (25 - celsius[k])), 1 - health[k]
        ohms = cell.resistance * cold * (1 + 2 * fade)
        rate = supply[k] - load[k] * (not is_shed)
        low, high = min(rate, 0.0), rate
        for attempt in range(14):  # a charger's limit is found by halving
            moved = rate * STEP / 3600 / health[k]
            lag = surface + (cell.lag * cold * rate / health[k] - surface) * 0.15
            slow = polarised + (0.6 * ohms * rate - polarised) * 0.4
            way = side + (np.sign(rate) - side) * min(abs(moved) / 0.04, 1)
            at = min(soc + moved + min(lag, 0), 1.0)
            at += (
                0.4 * fade * max(at, 0) * (1 - at) * (1 - 2 * at)
            )  # age bends the curve
            volts = (
                np.interp(at, socs, ocv) + ohms * rate + slow + cell.hysteresis * way
            )
            volts += max(rate, 0) * cell.crowding / max(1.004 - soc - moved, 1e-3)
            volts += 50 * max(soc + moved - 1, 0)
            if rate <= 0 or (attempt == 0 and volts <= limit):
                break
            low, high = (low, rate) if volts > limit else (rate, high)
            rate = (low + high) / 2
        soc, surface, polarised, side = soc + moved, lag, slow, way
        if supply[k] - load[k] > rate + 1e-6:  # the charger holds its voltage
            volts = max(min(volts, limit), limit - 0.002) if rate > 1e-4 else limit
            limit = cell.floating if rate < 0.012 else limit
        elif soc < 0.93:
            limit = cell.absorption
        volts = min(volts, cell.absorption)
        rate += cell.gassing * np.exp((volts - cell.absorption) / 0.09)
        is_shed = volts < cell.cut_off or (is_shed and soc < 0.15)
        rows[k] = volts, rate, soc
    return rows


def simulate(
    chemistry: str, duty: str, rng: Generator, health: tuple[float, float], mean: float
) -> pd.DataFrame:
    """Return two years as sound sensors read them, with the true SOC and capacity.

    ``health`` is the SOH at the start and the end, and ``mean`` the year's temperature.
    """
    time, cell = np.arange(0, 2 * YEAR, STEP), CHEMISTRIES[chemistry]
    seasons = 8 * np.cos(2 * np.pi * time / YEAR) + 2 * np.cos(2 * np.pi * time / DAY)
    soh = np.interp((time / time[-1]) ** rng.uniform(0.7, 1.4), [0, 1], health)
    supply, load = plan(duty, rng, time)
    volts, rate, soc = _follow(cell, supply, load, mean - seasons, soh).T
    return pd.DataFrame(
        {
            "time": time,
            "voltage": np.round(cell.cells * rng.normal(volts, 5e-4), 2),
            "current": np.round(RATING * rng.normal(rate, 3e-4), 2),
            "temperature": rng.normal(mean - seasons, 0.1).round(1),
            "soc": soc,
            "capacity": RATING * soh,
        }
    )
