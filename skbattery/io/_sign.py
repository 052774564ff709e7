"""Check that a file's current has a sign, and the right one.

The estimators' ``find_sign_fault`` judges the sign. It is asked only about a file that
looks wrong, since it loads numba and scikit-learn. What is left here concerns files
alone: a current with no sign, signals polled in turn, and a drift too plain to allow.
"""

import numpy as np

from .._utils.options import option
from ..exceptions import DataError
from ._account import Account
from ._cells import Floats
from ._signals import typical


def check_sign(
    voltage: Floats,
    current: Floats,
    steps: Floats,
    *,
    settled: bool,
    account: Account,
) -> None:
    """Refuse a current that the voltage contradicts; warn if the caller insisted."""
    voltage, current, steps = _pair_up(voltage, current, steps)
    rise, jump = np.diff(voltage), np.diff(current)
    known = np.isfinite(rise + jump + steps)
    level = max(typical(voltage), 2.0)  # a half cell's millivolts prove nothing
    steady = (
        known
        & (np.abs(current[1:]) > 0.1 * typical(current))
        & (np.abs(jump) < 0.1 * np.abs(current[1:]))
        & (np.abs(rise) < 0.05 * level)
    )
    drift = np.where(steady, rise * np.sign(current[1:]), 0) / level
    wrong, right = (_longest_climb(way * drift, steady) for way in (-1, 1))
    fault: str | None = None
    if wrong > 0.08 and right < 0.04:
        fault = (
            "current looks discharge-positive: voltage falls while it is positive, or "
            "rises while it is negative. skbattery counts charging as positive; pass "
            f"{option('current_sign', 'discharge')}."
        )
    elif wrong > 0.08 and not np.any(current < -0.02 * typical(current)):
        fault = (
            "current seems to have no sign: it is never negative, yet the voltage "
            "rises and falls under it. Name the column that tells the direction with "
            f"{option('columns', state='LABEL')}, or pass {option('current_sign')} if "
            "it has a sign."
        )
    elif (
        not settled
        and _has_one_sign(current)
        and (
            _drifts_both_ways(drift, current, steady)
            or _jumps_both_ways(rise[known] / level, jump[known], typical(current))
        )
    ):
        account.warn(
            "The current never changes its sign, yet the voltage both rises and falls "
            "under it. If a column tells its direction, name it with "
            f"{option('columns', state='LABEL')}."
        )
    elif _jumps_may_disagree(rise[known], jump[known], drift):
        from .._contract import find_sign_fault

        starts = np.r_[0, np.flatnonzero(np.isnan(steps)) + 1, len(current)]
        runs = range(len(starts) - 1)
        fault, is_sure = find_sign_fault(voltage.copy(), current.copy(), starts, runs)
        if fault and not (is_sure or settled):
            account.warn(fault)
            return
    if fault and not settled:
        raise DataError(fault)
    if fault:
        account.warn(
            "The voltage moves against the current's sign. Check "
            f"{option('current_sign')}, which names what the file counts as positive."
        )


def _pair_up(
    voltage: Floats, current: Floats, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """If the two are polled in turn, give each new current the nearest new voltage."""
    new_voltage, new_current = (np.abs(np.diff(x)) > 0 for x in (voltage, current))
    fewer, more = sorted([new_voltage.sum(), new_current.sum()])
    if fewer < max(20, more / 5) or np.sum(new_voltage & new_current) > 0.05 * fewer:
        return voltage, current, steps
    time = np.append(0, np.nan_to_num(steps).cumsum())
    run = np.append(0, np.isnan(steps).cumsum())
    read, rows = np.flatnonzero(new_voltage) + 1, np.flatnonzero(new_current) + 1
    nearest = read[np.searchsorted((time[read][1:] + time[read][:-1]) / 2, time[rows])]
    steps = np.where(np.diff(run[rows]) == 0, np.diff(time[rows]), np.nan)
    return voltage[nearest], current[rows], steps


def _has_one_sign(current: Floats) -> bool:
    least = 0.02 * typical(current)
    return not (np.any(current < -least) and np.any(current > least))


def _drifts_both_ways(drift: Floats, current: Floats, steady: np.ndarray) -> bool:
    stretch, load = np.cumsum(~steady), np.nan_to_num(np.abs(current[1:]))
    moves = np.bincount(stretch, drift)
    loads = np.bincount(stretch, load) / np.bincount(stretch).clip(min=1)
    # After a heavier load the voltage recovers, even under a lighter one.
    moves = moves[(loads >= 0.9 * np.append(0, loads[:-1])) & (np.abs(moves) > 0.005)]
    lesser = min(moves[moves > 0].sum(), -moves[moves < 0].sum())
    return bool(lesser > max(0.03, 0.2 * np.abs(moves).sum()))


def _jumps_both_ways(rise: Floats, jump: Floats, size: float) -> bool:
    """Say whether the steps of load show one resistance, but with both signs."""
    is_step = (np.abs(jump) > 0.4 * size) & (np.abs(rise) > 0.002)
    resistances = rise[is_step] / jump[is_step]
    if len(resistances) < 4:
        return False
    ratios = resistances / np.median(np.abs(resistances))
    ratios = ratios[np.abs(np.abs(ratios) - 1) < 0.3]
    lesser = min(np.sum(ratios > 0), np.sum(ratios < 0))
    return bool(
        len(ratios) > 0.4 * len(resistances) and lesser >= max(2, len(ratios) / 6)
    )


def _longest_climb(moves: Floats, steady: np.ndarray) -> float:
    """Return the largest net climb within one stretch of steady current."""
    if np.sum(moves[moves > 0]) < 0.04:
        return 0.0
    # A drop at each break, deeper than any climb, keeps the stretches apart.
    height = np.cumsum(np.where(steady, moves, -10.0))
    return float(np.max(height - np.minimum.accumulate(height)))


def _jumps_may_disagree(rise: Floats, jump: Floats, drift: Floats) -> bool:
    """Say whether the sign is worth a closer look."""
    agreement, size = rise @ jump, np.sqrt((rise @ rise) * (jump @ jump))
    return bool(agreement < -0.2 * size or (agreement <= 0 and drift.sum() < -0.02))
