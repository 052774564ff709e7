"""Small battery banks on a solar charger, whose true SOC is known."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

CAPACITY = 100.0  # Ah
SOC = [0, 0.1, 0.5, 0.9, 0.98, 1]


class Bank(NamedTuple):
    """Volts are a cell's, and currents are C-rates."""

    cells: int
    ocv: list[float]
    resistance: float
    absorption: float
    floating: float  # 0 if a BMS cuts the charge instead
    crowding: float = 0.0  # a resistance to charge, over the room that is left
    period: float = 120.0


_LFP = [2.8, 3.2, 3.29, 3.33, 3.35, 3.42]
_LEAD = [1.95, 1.97, 2.04, 2.11, 2.125, 2.13]
BANKS = {
    "LFP": Bank(16, _LFP, 0.1, 3.52, 3.38, 0.008),
    "LFP, cut": Bank(4, _LFP, 0.1, 3.6, 0.0, 0.008, 60.0),
    "lead-acid": Bank(12, _LEAD, 0.4, 2.4, 2.26, 0.12, 300.0),
    "NMC": Bank(7, [3.1, 3.45, 3.72, 4.08, 4.175, 4.2], 0.15, 4.2, 4.2),
}
BRIGHT, DULL = (0.25, 0.3, 0.2, 0.3), (0.3, 0.0) + (0.062,) * 6


@cache
def _simulate(name, peaks):
    bank, rng = BANKS[name], np.random.default_rng(0)
    time = np.arange(0, len(peaks) * 86400, bank.period)
    day, spell = time / 86400, (time // 900).astype(int)
    cloud, kettle = rng.random((2, spell[-1] + 1))[:, spell]
    sun = np.take(peaks, day.astype(int)) * np.sin(2 * np.pi * (day - 0.25)).clip(0)
    offered = sun * np.where(cloud < 0.2, 0.4, 1) - 0.012 - 0.1 * (kettle < 0.05)
    soc, limit, rows = 0.8, bank.absorption, []
    for current, is_dark in zip(offered, sun == 0, strict=True):
        ocv = np.interp(soc, SOC, bank.ocv)
        resistance = bank.resistance + (current > 0) * bank.crowding / (1.004 - soc)
        most = max((limit - ocv) / resistance, 0) * (soc < 1)
        is_held = current > most
        current = min(current, most)
        soc = min(soc + current * bank.period / 3600, 1)
        rows.append((ocv + resistance * current, current, soc))
        if is_held and (current < 0.015 or not bank.floating):
            limit = bank.floating
        limit = bank.absorption if is_dark else limit
    voltage, current, soc = np.transpose(rows)
    return pd.DataFrame(
        {
            "time": time,
            "voltage": bank.cells * rng.normal(voltage, 5e-4),
            "current": CAPACITY * rng.normal(current, 3e-4),
            "soc": soc,
        }
    )


def solar_log(name, peaks=BRIGHT, offset=0.0):
    """Return X and the true SOC, for a day at each peak of sun. ``offset`` is in C."""
    X = _simulate(name, peaks).copy()
    X["current"] += offset * CAPACITY
    return X, X.pop("soc")
