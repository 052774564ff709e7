"""Extend the recent fade to the date at which it meets a threshold."""

import numpy as np
import pandas as pd

from .._contract import Floats
from ._capacity import GAIN_STD, SIGMAS, YEAR

_FEWEST_PERIODS = 4
# The errors of neighbouring periods are alike, so many are worth no more than these.
_MOST_INDEPENDENT = 8
_FURTHEST = 5.0  # times the history that the trend is fitted to
_RATE_STD = 0.35  # in the logarithm; a fade slows down, or meets a knee
_COLUMNS = ["fade_rate", "end_of_life", "end_of_life_lower", "end_of_life_upper"]


def follow_trend(table: pd.DataFrame, times: Floats, threshold: float) -> pd.DataFrame:
    """Return the trend of ``soh`` as of each period, whose middles are given."""
    measured = table[table["soh"].notna() & (table["source"] != "interpolated")]
    time, soh = times[measured.index], measured["soh"].to_numpy()
    # The sensor's gain is the same throughout, and so makes no trend.
    std = (measured["soh_upper"] - measured["soh_lower"]).to_numpy() / (2 * SIGMAS)
    own = np.sqrt(np.maximum(std**2 - (GAIN_STD * soh) ** 2, (std / 4) ** 2))
    rows = {}
    for last in range(_FEWEST_PERIODS - 1, len(soh)):
        half = np.searchsorted(time, (time[0] + time[last]) / 2)
        # The later half of the history serves if it shows a fade, and else all of it.
        for first in min(half, last + 1 - _FEWEST_PERIODS), 0:
            recent = slice(first, last + 1)
            if found := _extend(time[recent], soh[recent], own[recent], threshold):
                rows[measured.index[last]] = found
                break
    trend = pd.DataFrame(list(rows.values()), list(rows), _COLUMNS, float)
    return trend.reindex(measured.index).reindex(table.index, method="ffill")


def _extend(time: Floats, soh: Floats, std: Floats, threshold: float) -> list[float]:
    """Return a row of the trend; empty unless the fade stands out from the errors."""
    weights = std**-2.0 * min(_MOST_INDEPENDENT / len(std), 1)
    design = np.column_stack([np.ones(len(time)), (time[-1] - time) / YEAR])
    covariance = np.linalg.inv(design.T * weights @ design)
    level, rate = found = covariance @ (design.T * weights @ soh)
    covariance *= max(np.mean(((soh - design @ found) / std) ** 2), 1)
    level_std, rate_std = np.sqrt(np.diag(covariance))
    if not rate > SIGMAS * rate_std:
        return []
    left, history = level - threshold, design[0, 1]
    if not -history < left / rate < _FURTHEST * history:
        return [rate, np.nan, np.nan, np.nan]
    level_std = np.hypot(level_std, GAIN_STD * level) / rate
    stretch = SIGMAS * np.hypot(rate_std / rate, _RATE_STD * (left > 0))
    years = left / rate
    sooner, later = np.hypot(SIGMAS * level_std, years * np.expm1([-stretch, stretch]))
    return [rate, *(time[-1] + YEAR * np.array([years, years - sooner, years + later]))]
