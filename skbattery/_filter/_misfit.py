"""Notice where a fit does not explain a log.

The filter then misses the voltage, needs a capacity beyond belief to meet it, or ends
up contradicting its own interval.
"""

from collections.abc import Callable

import numpy as np

from .._contract import Floats, Ints, Log, is_held_out, warn
from ._state import CHARGER, FULL, REJECTED, START, Estimates

_NOTABLE_ROWS = 0.03
# Of the voltage, in this share of the rows. Any circuit misses the end of a discharge.
_NOTABLE_MISS, _MISSED_ROWS = 0.05, 0.1
# A current sensor's offset passes for a larger capacity too, but only for a while.
_NOTABLE_GAIN = 0.25
# In SOC. The leap is over the span, so charge that is not stored cannot pass for one.
_NOTABLE_LEAP, _SPAN, _CHECKS_PER_SPAN = 0.07, 0.05, 5

# Returns the bounds of some estimates, as fractions.
Interval = Callable[[Estimates], Floats]


def warn_of_misfit(
    log: Log, estimates: Estimates, unexplained: Floats, interval: Interval
) -> None:
    """Warn of the first sign of a misfit that a log shows.

    ``unexplained`` is the share of the fitted capacity that is beyond belief.
    """
    if is_held_out():
        return
    events = estimates["events"].astype(int)
    if sign := (
        _describe_gain(estimates, unexplained)
        or _describe_miss(log, estimates, events)
        or _describe_leap(log, estimates, events, interval)
    ):
        warn(
            f"The fit does not explain this log: {sign} The SOC may be far off, even "
            "outside its interval. Check the sensors and the clock. If they are sound, "
            "the battery or its use is unlike that of training, so fit again with a "
            "log like this one."
        )


def _describe_gain(estimates: Estimates, unexplained: Floats) -> str | None:
    if (share := np.mean(unexplained > _NOTABLE_GAIN)) <= _NOTABLE_ROWS:
        return None
    return (
        f"in {share:.0%} of the rows the battery seems far larger than in training, "
        f"with up to {estimates['capacity'].max():.3g} Ah."
    )


def _describe_miss(log: Log, estimates: Estimates, events: Ints) -> str | None:
    misses = np.abs(estimates["innovation"]) > _NOTABLE_MISS * np.abs(log["voltage"])
    misses &= events & (REJECTED | CHARGER | FULL) == 0
    if misses.mean() <= _MISSED_ROWS:
        return None
    return (
        f"in {misses.mean():.0%} of the rows the voltage is over {_NOTABLE_MISS:.0%} "
        "from the circuit's."
    )


def _describe_leap(
    log: Log, estimates: Estimates, events: Ints, interval: Interval
) -> str | None:
    starts = np.flatnonzero(events & START)
    rows, leaps = _find_leaps(log, estimates, starts, interval)
    # Among hundreds of starts, a few are bound to be wrong.
    stretches = np.unique(np.searchsorted(starts, rows, "right"))
    sizes = np.diff(starts, prepend=0, append=len(log))
    if sizes[stretches].sum() <= _NOTABLE_ROWS * len(log):
        return None
    return (
        f"by {log.time[rows[leaps.argmax()]]:.0f} s the SOC has leapt "
        f"{100 * leaps.max():.0f} points clear of its interval."
    )


def _find_leaps(
    log: Log, estimates: Estimates, starts: Ints, interval: Interval
) -> tuple[Ints, Floats]:
    """Return the rows whose interval is far from a recent one, and by how far.

    The recent one is first moved on by the charge that was counted since.
    """
    charge = (log["current"] - estimates["current_offset"]) * log.steps
    charge /= 3600 * estimates["capacity"]
    charge[starts] = 0.0
    passed = np.cumsum(np.abs(charge)) * (_CHECKS_PER_SPAN / _SPAN)
    before = np.flatnonzero(np.diff(np.floor(passed), prepend=-1))
    ends = np.append(starts, len(log))[np.searchsorted(starts, before, "right")]
    after = np.searchsorted(passed, passed[before] + _CHECKS_PER_SPAN, "right")
    after = np.minimum(after, ends) - 1
    counted = np.cumsum(charge)
    expected = interval(estimates[before]) + (counted[after] - counted[before])[:, None]
    found = interval(estimates[after])
    leaps = np.maximum(found[:, 0] - expected[:, 1], expected[:, 0] - found[:, 1])
    return after[leaps > _NOTABLE_LEAP], leaps[leaps > _NOTABLE_LEAP]
