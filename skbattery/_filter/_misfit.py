"""Notice where a fit does not explain a log.

The filter then misses the voltage, needs a capacity beyond belief to meet it, or ends
up contradicting its own interval.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._circuit import look_up, temperature_of
from .._contract import Floats, Ints, Log, is_held_out, warn
from ._model import AT_REST, PER_CURRENT, PER_LOAD
from ._state import CHARGER, FULL, OVERLOAD, REJECTED, START, Estimates

# Shares of the rows. Any circuit misses some, such as the end of a discharge.
_SOME, _MANY, _MOST = 0.03, 0.1, 0.5
_NOTABLE_MISS, _SIGMAS = 0.05, 3.0  # of the voltage, and of its held-out error
# A current sensor's offset passes for a larger capacity too, but only for a while.
_NOTABLE_GAIN = 0.25
# In SOC, and within this share of the capacity passed.
_NOTABLE_LEAP, _SPAN, _CHECKS_PER_SPAN = 0.07, 0.1, 10

# Returns the bounds of some estimates, as fractions.
Interval = Callable[[Estimates], Floats]


def warn_of_misfit(
    model: dict[str, Any],
    log: Log,
    estimates: Estimates,
    unexplained: Floats,
    interval: Interval,
) -> None:
    """Warn of the first sign of a misfit that a log shows.

    ``unexplained`` is the share of the fitted capacity that is beyond belief.
    """
    events, c = estimates["events"].astype(int), model["settings"]
    if is_held_out() or np.mean(events & OVERLOAD > 0) > _MOST:
        return  # a score, or the check of the training ranges, has said it
    # A leap is how a sound fit recovers from a fault. But where steady loads have left
    # the OCV uncertain, the circuit is the likelier cause.
    rest_error = np.median(model["noise"][..., AT_REST]) / c["level"]
    is_untried = c["load_std"] > 0 and rest_error > c["bend_jump"]
    if sign := (
        _describe_gain(estimates, unexplained)
        or _describe_miss(model, log, estimates, events)
        or (is_untried and _describe_leap(log, estimates, events, interval))
    ):
        warn(
            f"The fit does not explain this log: {sign} The SOC may be far off, even "
            "outside its interval. Check the sensors and the clock. If they are sound, "
            "the battery or its use is unlike that of training, so fit again with a "
            "log like this one."
        )


def _describe_gain(estimates: Estimates, unexplained: Floats) -> str | None:
    if (share := np.mean(unexplained > _NOTABLE_GAIN)) <= _SOME:
        return None
    return (
        f"in {share:.0%} of the rows the battery seems far larger than in training, "
        f"with up to {estimates['capacity'].max():.3g} Ah."
    )


def _describe_miss(
    model: dict[str, Any], log: Log, estimates: Estimates, events: Ints
) -> str | None:
    miss = np.abs(estimates["innovation"])
    is_usable = events & (REJECTED | CHARGER | FULL | OVERLOAD) == 0
    rows = np.flatnonzero(is_usable & (miss > _NOTABLE_MISS * np.abs(log["voltage"])))
    if len(rows) <= _MANY * len(log) or model["settings"]["voltage_trust"] < 1:
        return None
    # In the cold, held-out runs may have missed by as much, and the filter knows it.
    at = estimates["soc"][rows], temperature_of(log)[rows]
    noise = look_up(model["noise"], model["bounds"], *at)
    per_ampere = noise[:, PER_LOAD] + noise[:, PER_CURRENT]
    typical = noise[:, AT_REST] + per_ampere * np.abs(log["current"][rows])
    if (share := np.sum(miss[rows] > _SIGMAS * typical) / len(log)) <= _MANY:
        return None
    return (
        f"in {share:.0%} of the rows the voltage is over {_NOTABLE_MISS:.0%} from the "
        "circuit's."
    )


def _describe_leap(
    log: Log, estimates: Estimates, events: Ints, interval: Interval
) -> str | None:
    starts = np.flatnonzero(events & START)
    rows, leaps = _find_leaps(log, estimates, starts, interval)
    # Among many starts, a few are bound to be wrong.
    stretches = np.unique(np.searchsorted(starts, rows, "right"))
    sizes = np.diff(starts, prepend=0, append=len(log))
    if sizes[stretches].sum() <= _MANY * len(log):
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
    moved = counted[after] - counted[before]
    # Near full, a charge may not be stored at all.
    expected = interval(estimates[before]) + np.column_stack([moved.clip(max=0), moved])
    found = interval(estimates[after])
    leaps = np.maximum(found[:, 0] - expected[:, 1], expected[:, 0] - found[:, 1])
    return after[leaps > _NOTABLE_LEAP], leaps[leaps > _NOTABLE_LEAP]
