"""Find the current, and settle its direction and size by the file's other columns."""

import re

import numpy as np
import pandas as pd

from .._names import SPELLINGS, UNSURE, VOCABULARY, Unit, is_load
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, Options, listing
from ._cells import Floats
from ._clock import Clock
from ._columns import Column
from ._overflow import unwrap
from ._runs import Ints, Runs
from ._sign import check_sign
from ._signals import Signals, typical

# The checks look at this many rows, so that their cost does not grow with the file.
CHECKED_ROWS = 100_000
_SLOW_STEPS = (300, 600, 900, 1200, 1800, 3600)  # s; any other is more likely in ms
_QUICK_STEPS = (50, 100, 125, 200, 250)  # usual in ms or µs, and rare in s


def add_current(
    signals: Signals, clock: Clock, time: Floats, runs: Runs, options: Options
) -> Floats:
    """Add the current. Return the time, whose unit an Ah counter may correct."""
    account = signals.account
    column, current, unit = _find_current(signals, time)
    voltage = np.asarray(signals.found.get("voltage", np.full(len(time), np.nan)))
    if column.meaning.role == "current":
        if wrapped := unwrap(current, voltage):
            account.warn(
                f"{column.title!r} is a signed {wrapped[1]}-bit number written as "
                f"unsigned, so {np.nanmax(current):.10g} and its like became negative."
            )
            current = wrapped[0]
        # With no unit yet, a current of a million may still be one in µA.
        if (unit or typical(current) < 1e4) and not is_load(current, voltage):
            current = signals.plausible(column, current, "current")
    current = _direct(current, signals, options.current_sign)
    rows, steps = _rows_to_check(time, runs)
    if witness := _counter_ratio(current, steps, rows, signals):
        found, seconds = _follow_counter(*witness, column, unit, clock, account)
    else:
        seconds = _guess_time_unit(steps, clock, account) if clock.assumed else None
        found = None if unit else _guess_unit(current, voltage, column, account)
    if found:
        current, unit = (
            signals.plausible(column, current * found.factor, "current"),
            found,
        )
    if seconds:
        time = time * seconds.factor
        account.use("time", clock.column.title, seconds.symbol)
    if not _has_offset(current, voltage, column, account):
        check_sign(
            voltage[rows].astype(np.float64),
            current[rows],
            steps,
            settled=options.current_sign is not None,
            account=account,
        )
    signals.add("current", column, current, unit.symbol if unit else "A")
    return time


def _has_offset(
    current: Floats, voltage: Floats, column: Column, account: Account
) -> bool:
    """Warn of a pack's current that still has GB/T 32960's or J1939's offset."""
    if column.unit_given or typical(voltage) < 6 or typical(current) < 700:
        return False
    if (least := np.fmin.reduce(np.abs(current))) > 500:
        account.warn(
            f"{column.title!r} is never below {least:.0f} A. If it has an offset, such "
            "as 1000 A, subtract that in the file; if not, pass "
            f"{option('units', current='A')}."
        )
    return bool(least > 500)


def _follow_counter(
    counter: Column,
    ratio: float,
    column: Column,
    unit: Unit | None,
    clock: Clock,
    account: Account,
) -> tuple[Unit | None, Unit | None]:
    """Return the unit that the counter shows for the current, or that for the time."""
    finding = f"{counter.title!r} counts {ratio:.3g} times the current's integral"
    fits = [x for x in SPELLINGS.values() if 0.7 < ratio / x.factor < 1.4]
    amperes = next((x for x in fits if x.quantity == "current"), None)
    seconds = next((x for x in fits if x.quantity == "time"), None)
    if 0.5 < ratio < 2:
        account.note(f"{finding}, which confirms the units.")
    elif unit is None and amperes:
        account.warn(f"{finding}, so {column.title!r} was read in {amperes.symbol}.")
        return amperes, None
    elif clock.assumed and seconds:
        account.warn(f"{finding}, so the time was read in {seconds.symbol}.")
        return None, seconds
    else:
        account.warn(
            f"{finding}, so one of their units, or the time's, is wrong. Give the "
            f"right one with {option('units')}."
        )
    return None, None


def _guess_time_unit(steps: Floats, clock: Clock, account: Account) -> Unit | None:
    """Return a finer unit, if in seconds the rows would be days apart."""
    title, step = clock.column.title, typical(steps)
    if len(steps) > 2 and step > 9e4:
        unit = SPELLINGS["us" if step < 1e8 else "ns"]
        account.warn(
            f"{title!r} has no unit, and in seconds its rows would be days apart. Read "
            f"it in {unit.symbol}; if that is wrong, pass {option('units', time='s')}."
        )
        return unit
    is_slow = step > 250 and not any(abs(step / x - 1) < 0.02 for x in _SLOW_STEPS)
    if not np.any(steps % 1 > 0) and (title != "time" or step > 150):
        is_slow |= any(abs(step / x - 1) < 0.03 for x in _QUICK_STEPS)
    looks_odd = len(steps) > 20 and (is_slow or (0 < step < 0.005 and title != "time"))
    if looks_odd or title != "time":
        (account.warn if looks_odd else account.note)(
            f"{title!r} has no unit and was read in {clock.unit}, so rows are "
            f"{step:.4g} s apart. If that is wrong, give its unit, as in "
            f"{option('units', time='ms')} or "
            '"us".'
        )
    return None


def _guess_unit(
    current: Floats, voltage: Floats, column: Column, account: Account
) -> Unit | None:
    """Return a finer unit, if in amperes the current would be absurd."""
    level, is_cell = typical(current), typical(voltage) < 6
    is_large = level > (150 if is_cell else 1000)
    beside_millivolts = account.columns.get("voltage", {}).get("unit") == "mV"
    unit = None
    if (is_large and beside_millivolts) or level > (600 if is_cell else 3000):
        unit = SPELLINGS["ua" if level > 1e5 else "ma"]
    if is_large or beside_millivolts:
        account.warn(
            f"{column.title!r} has no unit and was read in "
            f"{unit.symbol if unit else 'A'}, at about {level:.4g}. Pass "
            f"{option('units', current='mA')} or "
            '"A".'
        )
    return unit


def _find_current(signals: Signals, time: Floats) -> tuple[Column, Floats, Unit | None]:
    """Take the current's own column, or else make it of those that there are."""
    roles, account = signals.roles, signals.account
    ways = [signals.first_filled(f"{way}_current") for way in ("charge", "discharge")]
    parts = [(part, sign) for part, sign in zip(ways, (1, -1), strict=True) if part]
    sure = any(x.meaning.rank < UNSURE for x in roles["current"])
    if len(parts) == 1 and not re.search(
        "(?i)ch[ag]|dsg|bat|pack", parts[0][0][0].title
    ):
        parts = [(parts[0][0], 1)]  # what a charger puts out goes into the battery
    if any(part[0].chosen for part, _ in parts) or (parts and not sure):
        total = np.zeros(len(time))
        for (column, values, _), sign in parts:
            values = signals.plausible(column, values, "current")
            # A lone column that has both signs is the whole current.
            is_signed = len(parts) == 1 and np.any(values < 0) and np.any(values > 0)
            total += sign * np.nan_to_num(values if is_signed else np.abs(values))
            signals.used.add(column.position)
        total[np.all([np.isnan(part[1]) for part, _ in parts], axis=0)] = np.nan
        terms = (f"{'+' if sign > 0 else '-'}{part[0].title!r}" for part, sign in parts)
        (account.note if len(parts) == 2 else account.warn)(
            f"Took the current as {' '.join(terms)}."
        )
        return parts[0][0][0], total, parts[0][0][2]
    if not sure and (found := signals.first_filled("increment")) and found[2]:
        hours = np.diff(time, prepend=np.nan) / 3600
        current = pd.Series(np.where(hours > 0, found[1] / hours, np.nan))
        account.note(f"Took the current from {found[0].title!r} over each step.")
        return found[0], current.ffill().bfill().to_numpy(), SPELLINGS["a"]
    if not roles["current"]:
        raise DataError(
            f"no column has a number for the current. Name it with {option('columns')}."
        )
    return signals.required("current")


def _direct(current: Floats, signals: Signals, current_sign: str | None) -> Floats:
    """Make charging positive, by the caller's word or by a column of states."""
    account = signals.account
    column, state = _read_state(signals)
    if column is None and current_sign is None:
        column, state = _decode_state(signals, current)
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
            f"positive. Pass {option('current_sign', 'discharge')} to confirm."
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


def _decode_state(signals: Signals, current: Floats) -> tuple[Column | None, Ints]:
    """Let the voltage say what a state's numbers mean, if the current has no sign."""
    found, nothing = signals.found, np.zeros(len(current), np.int64)
    if not signals.roles["state"] or "voltage" not in found or np.any(current < 0):
        return None, nothing
    rise, jump = np.diff(np.asarray(found["voltage"], float)), np.diff(current)
    is_loaded = current[1:] > 0.1 * typical(current)
    is_steady = is_loaded & (np.abs(jump) < 0.1 * current[1:])
    # Under a steady load the voltage drifts its way, and it jumps so as a load grows.
    votes = np.nan_to_num(rise * np.where(is_steady, 1, np.sign(jump) * is_loaded))
    for column in signals.roles["state"]:
        codes, states = pd.factorize(signals.table.cells[column.position])
        if not 1 < len(states) <= 8:
            continue
        own = votes * ((codes[1:] == codes[:-1]) | (current[:-1] <= 0.1 * current[1:]))
        totals, sizes = (
            np.bincount(codes[1:] + 1, x, len(states) + 1)[1:] for x in (own, abs(own))
        )
        is_clear = np.abs(totals) > np.maximum(
            0.1 * sizes, 0.003 * typical(found["voltage"])
        )
        ways = (np.sign(totals) * is_clear).astype(np.int64)
        if {1, -1} <= set(ways):
            signals.account.warn(
                f"By the voltage, {listing(states[ways < 0])} in {column.title!r} "
                f"means discharge. If not, pass {option('current_sign', 'charge')}."
            )
            return column, np.append(ways, 0)[codes]
    return None, nothing


def _counter_ratio(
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


def _rows_to_check(time: Floats, runs: Runs) -> tuple[Ints, Floats]:
    """Pick rows in order of run and time; return them and the seconds between them."""
    order = runs.order()
    rows = np.arange(min(len(time), CHECKED_ROWS))
    rows = rows if isinstance(order, slice) else order[rows]
    rows = rows[np.lexsort((time[rows], runs.codes[rows]))]
    return rows, np.where(np.diff(runs.codes[rows]) == 0, np.diff(time[rows]), np.nan)
