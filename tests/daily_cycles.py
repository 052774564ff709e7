"""A bank that is cycled once a day, and whose capacity and resistance are given."""

import numpy as np
import pandas as pd

SOC = [0, 0.03, 0.1, 0.3, 0.6, 0.9, 1]
OCV = {
    "NMC": 14 * np.array([3.0, 3.3, 3.47, 3.62, 3.83, 4.08, 4.19]),
    "LFP": 16 * np.array([2.6, 3.0, 3.2, 3.27, 3.3, 3.33, 3.5]),
    "lead-acid": 12 * np.array([1.75, 1.9, 1.94, 1.99, 2.06, 2.12, 2.35]),
    "sodium": 15 * np.array([1.9, 2.25, 2.55, 2.9, 3.3, 3.8, 3.95]),
}
STEP, ROWS, OHMS, LOAD = 300.0, 288, 0.02, 10.0  # s, in a day, Ω at 25 °C, A
WEEK = 7 * 86400


def daily_cycles(depths, capacity=100.0, chemistry="NMC", celsius=25.0, ohms=OHMS):
    """Each day draws LOAD down to a depth, and then charges at CC-CV.

    The resistance falls by 3 % a kelvin. Return the log, with the true ``soc``.
    """
    ocv, rows, rng = OCV[chemistry], [], np.random.default_rng(0)
    days = np.broadcast_arrays(depths, capacity, celsius, ohms)
    for depth, size, heat, resistance in zip(*days, strict=True):
        soc, is_drawn = 1.0, False
        for row in range(ROWS):
            warmth = heat + 3 * np.sin(row / 20)
            now = resistance * np.exp(-0.03 * (warmth - 25))
            room = (soc - 1 + depth) * size * 3600 / STEP
            is_drawn |= room < 1e-6
            if is_drawn:  # it tapers so as to be full within the day
                current = min(20.0, (1 - soc) * size * 2) * (row > 135)
            else:
                current = -min(LOAD * (1 if row % 24 < 22 else 0.5), room) * (row > 2)
            soc += current * STEP / 3600 / size
            volts = np.interp(soc, SOC, ocv) + now * current
            rows.append(
                (
                    ocv[-1] if 0 < current < 20 else min(volts, ocv[-1]),
                    current,
                    warmth,
                    soc,
                )
            )
    log = pd.DataFrame(rows, columns=["voltage", "current", "temperature", "soc"])
    log["voltage"] += rng.normal(0, 0.002, len(log))
    return log.assign(time=STEP * np.arange(len(log)))


def dated(log, start="2024-01-01"):
    return log.assign(time=pd.Timestamp(start) + pd.to_timedelta(log["time"], "s"))
