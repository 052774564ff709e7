"""Cycling logs of a cell whose health is known exactly."""

import numpy as np
import pandas as pd

from skbattery.preprocessing import summarize_cycles

N_CYCLES, STEP = 50, 20.0


def ocv(soc, top):
    return top - 0.75 + 0.6 * soc + 0.15 * soc**6 - 0.35 * np.exp(-12 * soc)


def charge(ah, ohms, start, top, amps):
    """Rest, then charge to the top and hold it. A slow branch doubles the ohms."""
    soc, branch, rows = start, 0.0, [(ocv(start, top), 0.0)] * 3
    while (current := min(amps, (top - ocv(soc, top) - branch) / ohms)) > 0.3:
        rows.append((ocv(soc, top) + branch + ohms * current, current))
        soc += current * STEP / 3600 / ah
        branch += (ohms * current - branch) * STEP / 150
    return rows


def cell(fade, ohms=0.04, *, start=0.0, top=4.2, amps=1.0):
    """Return a log of a 2 Ah cell that loses ``fade`` in all, and its true SOH."""
    soh = pd.Series(np.linspace(1, 1 - fade, N_CYCLES), range(1, N_CYCLES + 1))
    cycles = []
    for number, health in soh.items():
        rows = charge(2 * health, ohms * (2 - health), start, top, amps)
        levels = np.linspace(1, start, round(180 * health * (1 - start)))
        rows += [(ocv(soc, top) - 0.16, -2.0) for soc in levels]
        cycles.append(pd.DataFrame(rows, columns=["voltage", "current"]))
        cycles[-1]["cycle"] = number
    log = pd.concat(cycles, ignore_index=True)
    return log.assign(time=STEP * log.index), soh


def stretches(log, width=0.2, lowest=3.75, highest=3.98, amps=1.0):
    low = np.random.default_rng(0).uniform(lowest, highest, log["cycle"].max() + 1)
    low = low[log["cycle"]]
    return log[(log["current"] >= amps) & log["voltage"].between(low, low + width)]


def summarize(log, top=4.2):
    return summarize_cycles(log, top_voltage=top)


def lab(top=4.2, n_cells=3):
    kinds = (0.2, 0.035), (0.3, 0.045), (0.25, 0.04), (0.32, 0.038), (0.22, 0.047)
    cells = [cell(fade, ohms, top=top) for fade, ohms in kinds[:n_cells]]
    X = summarize_cycles(
        pd.concat([c[0] for c in cells], keys=list("abcde")[:n_cells], names=["run"])
    )
    return X.drop(columns="capacity"), np.concatenate([c[1] for c in cells])
