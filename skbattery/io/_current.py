"""Settle the current's sign and size, against physics and the file's other columns."""

import re
import warnings

import numpy as np
import pandas as pd

from ..exceptions import DataError, DataWarning
from ._account import Account
from ._cells import Floats
from ._columns import Column
from ._names import VOCABULARY
from ._runs import Ints
from ._signals import Signals, typical

# The checks look at this many rows, so that their cost does not grow with the file.
CHECKED_ROWS = 100_000


def direct(current: Floats, signals: Signals, current_sign: str | None) -> Floats:
    """Make charging positive, by the caller's word or by a column of states."""
    account = signals.account
    column, state = _read_state(signals)
    active = np.abs(current) > 0.02 * typical(current)
    charging, discharging = (current[active & (state == way)] for way in (1, -1))
    plus_out = len(discharging) > 0 and np.mean(discharging > 0) > 0.8
    minus_in = len(charging) > 0 and np.mean(charging < 0) > 0.8
    unsigned = plus_out and not minus_in and np.mean(discharging < 0) < 0.01
    if column and unsigned and (len(charging) or current_sign is None):
        # Maccor marks a step's last row "O", though the current still flows.
        last_known = np.maximum.accumulate(np.arange(len(state)) * (state != 0))
        closes = (state == 0) & active & (np.roll(state, 1) == -1)
        out = (state == -1) | (closes & (state[last_known] == -1))
        account.note(f"The current has no sign; took it from {column.title!r}.")
        return np.where(out, -np.abs(current), current) + 0.0
    if current_sign == "discharge":
        account.note(
            "Negated the current, since the file counts discharge as positive."
        )
        return 0.0 - current
    opposite = (plus_out or not len(discharging)) and (minus_in or not len(charging))
    if column and current_sign is None and opposite and (plus_out or minus_in):
        account.warn(
            f"Negated the current: by {column.title!r}, the file counts discharge as "
            'positive. Pass current_sign="discharge" to confirm.'
        )
        return 0.0 - current
    return current


def _read_state(signals: Signals) -> tuple[Column | None, Ints]:
    """Return 1 in the rows that are said to charge, and -1 where they discharge."""
    patterns = VOCABULARY["states"]
    for column in [*signals.roles["state"], *signals.roles["step"]]:
        cells = signals.table.cells[column.position]
        if cells.dtype.kind in "fiub":
            continue
        codes, words = pd.factorize(cells)
        ways = [
            -1
            if re.search(patterns["discharge"], word)
            else int(bool(re.search(patterns["charge"], word)))
            for word in (str(word).strip().lower() for word in words)
        ]
        if any(ways):
            return column, np.array([*ways, 0])[codes]
    return None, np.zeros(len(signals.table.cells), np.int64)


def counter_ratio(
    current: Floats, steps: Floats, rows: Ints, signals: Signals
) -> tuple[Column, float] | None:
    """Return the Ah counter that agrees best, and its ratio to the current's integral.

    ``steps`` holds the seconds between the given rows, and NaN between runs.
    """
    flow = current[rows]
    usable = (steps > 0) & (np.abs(np.diff(flow)) < 0.2 * np.abs(flow[1:]))
    if not usable.any():
        return None
    usable &= steps <= np.quantile(steps[usable], 0.95)
    passed = np.abs(flow[1:]) * steps / 3600
    ratios = []
    for column in signals.roles["counter"]:
        if column.unit is None:
            continue
        counted = np.diff(signals.convert(column)[0][rows])
        for way in (1, -1):
            chosen = usable & (np.sign(flow[1:]) == way) & np.isfinite(counted)
            # A counter that is reset makes a few large moves the other way.
            rises, falls = (counted[chosen & (counted * x > 0)] for x in (1, -1))
            ticks = max(rises, falls, key=len)
            if len(ticks) >= 5:
                ratios.append((column, abs(ticks.sum()) / passed[chosen].sum()))
    return min(ratios, key=lambda pair: abs(np.log(pair[1])), default=None)


def check_sign(
    voltage: Floats,
    current: Floats,
    steps: Floats,
    *,
    settled: bool,
    account: Account,
) -> None:
    """Refuse a current that the voltage contradicts; warn if the caller insisted."""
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
    fault = ""
    if wrong > 0.08 and right < 0.04:
        fault = (
            "current looks discharge-positive: voltage falls while it is positive, or "
            "rises while it is negative. skbattery counts charging as positive; pass "
            'current_sign="discharge".'
        )
    elif wrong > 0.08 and not np.any(current < -0.02 * typical(current)):
        fault = (
            "current seems to have no sign: it is never negative, yet the voltage "
            "rises and falls under it. Name the column that tells the direction "
            'with columns={"state": ...}, or pass current_sign= if it has a sign.'
        )
    elif _jumps_may_disagree(rise[known], jump[known], drift):
        fault = _ask_contract(voltage, current, steps, account, settled)
    if fault and not settled:
        raise DataError(fault)
    if fault:
        account.warn(
            "The voltage moves against the current's sign. Check current_sign=, which "
            "names what the file counts as positive."
        )


def _longest_climb(moves: Floats, steady: np.ndarray) -> float:
    """Return the largest net climb within one stretch of steady current."""
    if np.sum(moves[moves > 0]) < 0.04:
        return 0.0
    # A drop at each break, deeper than any climb, keeps the stretches apart.
    height = np.cumsum(np.where(steady, moves, -10.0))
    return float(np.max(height - np.minimum.accumulate(height)))


def _jumps_may_disagree(rise: Floats, jump: Floats, drift: Floats) -> bool:
    """Screen cheaply: the full check has to load numba and scikit-learn."""
    agreement, size = rise @ jump, np.sqrt((rise @ rise) * (jump @ jump))
    return bool(agreement < -0.2 * size or (agreement <= 0 and drift.sum() < -0.02))


def _ask_contract(
    voltage: Floats, current: Floats, steps: Floats, account: Account, settled: bool
) -> str:
    from .._contract import as_log, check_current_sign

    run = np.cumsum(np.append(False, np.isnan(steps)))
    labels = np.full(len(run), account.name) if run[-1] == 0 else run
    log = as_log(pd.DataFrame({"run": labels, "current": current}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            check_current_sign(log, voltage.copy(), current.copy(), strict=True)
        except DataError as error:
            return str(error)
    doubts = [str(x.message) for x in caught if x.category is DataWarning]
    if doubts and not settled:
        account.warn(doubts[0])
    return doubts[0] if doubts and settled else ""
