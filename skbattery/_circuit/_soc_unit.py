"""Tell whether an ``soc`` column is in fractions or in percent."""

import numpy as np

from .._contract import SOC_LIMITS, Floats, Log, check_soc, warn
from ._charge import ChargeModel, soc_increments


def find_soc_scale(
    log: Log, soc: Floats, capacity: float, fitted: float | None
) -> float:
    """Return 100 if an ``soc`` column is in percent, and 1 if it is in fractions.

    It is in the ``fitted`` unit, unless it cannot be: its size alone would take a
    nearly empty cell's percent for a fraction.
    """
    moved = np.diff(soc, prepend=0) * (log.steps > 0)
    counted, evident = soc_increments(log, ChargeModel(capacity)), None
    if moved @ counted < -0.9 * np.abs(moved * counted).sum() and np.ptp(soc) > 0.05:
        warn(
            "The column 'soc' rises in a discharge. If it is the depth of discharge, "
            "pass 1 minus it; or else make the charging current positive."
        )
    if soc.max() > SOC_LIMITS[1]:
        in_fractions = np.mean(soc > SOC_LIMITS[1]) < 0.1 and fitted != 100
        evident = 1.0 if in_fractions else 100.0
    elif fitted != 1:
        ratio = moved @ counted / (counted @ counted or np.inf)
        evident = 1.0 if 0.3 < ratio < 3 else 100.0 if 30 < ratio < 300 else None
    scale = evident or fitted or 1.0
    if fitted and scale != fitted:
        now, then = ("percent", "fractions") if scale > 1 else ("fractions", "percent")
        warn(
            f"The column 'soc' is in {now}, and is taken so, but fit had {then}. "
            "Use one unit, since a few rows alone may not show it."
        )
    check_soc(soc, scale, log)
    return scale
