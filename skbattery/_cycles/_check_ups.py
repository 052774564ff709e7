"""Take check-ups out of a history of SOH, from earlier cycles only.

A check-up at another current or temperature, or a rest, makes the measured capacity
jump, and soon come back. Fade does neither. So from a jump until the return, the trend
of the cycles before stands in for the readings. A jump with no return is believed.
"""

from typing import TypedDict

import numpy as np
import pandas as pd

from .._contract import Floats, Log

_MAD_TO_STD = 1.4826


class CheckUps(TypedDict):
    """What counts as a check-up."""

    longest: float  # in the unit of the log's time; a shift that outlasts this is real
    sigmas: float  # of the cell's steps; a jump is this many standard deviations
    least_jump: float  # of SOH
    noise_rows: int  # it takes this many to know those steps; till then none is removed
    trend_rows: int


def describe_check_ups(longest: float) -> CheckUps:
    """Return the rules that a model saves."""
    return CheckUps(
        longest=longest, sigmas=3.0, least_jump=0.003, noise_rows=30, trend_rows=20
    )


def remove_check_ups(log: Log, soh: Floats, c: CheckUps) -> tuple[Floats, np.ndarray]:
    """Return the SOH without them, and which rows may be told of it.

    A run's first rows are judged together, so their own estimates must not use this.
    """
    steady = np.concatenate([_steady(log.time[r], soh[r], c) for r in log.runs()])
    return steady, np.arange(len(log)) - log.starts[log.run] >= c["noise_rows"]


def _steady(time: Floats, soh: Floats, c: CheckUps) -> Floats:
    steady, resume = soh.copy(), 0
    if len(soh) <= c["noise_rows"]:
        return steady
    steps = pd.Series(np.diff(soh, prepend=np.nan))
    steps -= steps.rolling(c["noise_rows"]).median().bfill()
    sizes = steps.abs().rolling(3 * c["noise_rows"], c["noise_rows"])
    noise = _MAD_TO_STD * sizes.median().bfill()
    least = np.maximum(c["sigmas"] * noise.to_numpy(), c["least_jump"])
    for start in np.flatnonzero(steps.abs() > least).tolist():
        if start < resume:
            continue
        # What lasts longer than all before it is the rule, and not the exception.
        is_opening = 2 * start <= c["noise_rows"]
        latest = np.searchsorted(time, time[start - 1] + c["longest"], "right")
        stop = min(latest, 2 * start if is_opening else len(soh))
        before = slice(max(start - c["trend_rows"], 0), start)
        trend = _extend(time[before], steady[before], time[start : stop + 1])
        excess = (soh[start : stop + 1] - trend) * np.sign(steps[start])
        if stop <= start or excess[0] < 0.75 * least[start]:
            continue
        # It ends by dying away, or by a jump most of the way back.
        jumps_back = np.diff(excess, prepend=0) < -excess[0] / 2
        is_back = (excess < least[start] / 4) | (jumps_back & (excess < excess[0] / 2))
        if steps[start] < 0:  # a dip that goes on deepening is a knee
            is_back |= excess > 2 * excess[0]
        if is_opening and not is_back.any():
            steady[:start] += steps[start]
            resume = start + 1
            continue
        length = int(is_back.argmax()) if is_back.any() else stop - start
        steady[start : start + length], resume = trend[:length], start + length + 1
    return steady


def _extend(time: Floats, soh: Floats, later: Floats) -> Floats:
    """Extend a Theil-Sen line, which a check-up that went unnoticed does not tilt."""
    run, rise = time[:, None] - time, soh[:, None] - soh
    slope = np.median(rise[run > 0] / run[run > 0]) if np.ptp(time) else 0.0
    return np.median(soh - slope * (time - time[-1])) + slope * (later - time[-1])
