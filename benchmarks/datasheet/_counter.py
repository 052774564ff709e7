"""The baseline: a counter that knows the same datasheet."""

import numpy as np
import pandas as pd

from skbattery._filter import Datasheet


def counted(sheet: Datasheet, X: pd.DataFrame) -> np.ndarray:
    """Count from the same curve, less the same drop, with the same reset at full."""
    grid, soc = np.linspace(0, 1, 201), np.empty(len(X))
    least = sheet.cells * sheet.table["least_full_voltage"]
    least = least if sheet.has_knee else 0.993 * sheet.charger
    tail = sheet.table["tail_rate"] * sheet.capacity
    rows = X.reset_index()[["run", "time", "voltage", "current"]].to_numpy()
    last, then, level = None, 0.0, 0.0
    for row, (run, time, voltage, current) in enumerate(rows):
        if run != last:
            rested = voltage - current * sheet.ohms(0.5)
            level = float(np.interp(rested, sheet.ocv(grid), grid))
        else:
            stored = sheet.table["efficiency"] if current > 0 else 1
            level += stored * current * (time - then) / 3600 / sheet.capacity
        if voltage >= least and 0 <= current < tail:
            level = 1.0
        soc[row] = level = min(max(level, 0), 1)
        last, then = run, time
    return soc
