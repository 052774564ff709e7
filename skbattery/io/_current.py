"""Find the current, and settle its direction and size by the other columns."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._names import POWERS, QUANTITIES, SPELLINGS, UNSURE, VOCABULARY, Unit, is_load
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, Options, listing
from ._cells import Floats, typical
from ._clock import Clock
from ._columns import Column
from ._runs import Ints, Runs
from ._sign import check_sign
from ._signals import Signals

# The checks look at this many rows, so that their cost does not grow with the file.
CHECKED_ROWS = 100_000
_SLOW_STEPS = (300, 600, 900, 1200, 1800, 3600)  # s; any other is more likely in ms
_QUICK_STEPS = (50, 100, 125, 200, 250)  # usual in ms or µs, and rare in s


class Term(NamedTuple):
    """A column of current or of power, and its part in the whole."""

    column: Column
    unit: Unit | None
    way: int = 0  # 1 if it is only the charge, -1 only the discharge; 0 if it is all


def add_current(
    signals: Signals, clock: Clock, time: Floats, runs: Runs, options: Options
) -> Floats:
    """Add the current. Return the time, whose unit an Ah counter may correct."""
    account = signals.account
    terms, current = find_current(signals, time)
    column, unit, _ = terms[0]
    symbol = unit and unit.symbol
    voltage = np.asarray(signals.found.get("voltage", np.full(len(time), np.nan)))
    if QUANTITIES[column.meaning.role] == "power":
        if options.is_load:
            signals.add("power", column, _apply_sign(current, signals, options), "W")
            return time
        current, unit = over_voltage(current, voltage), SPELLINGS["a"]
        symbol = symbol or "W"
        account.note(f"Took the current as the power over the voltage, from {symbol}.")
    if column.meaning.role == "current":
        if wrapped := _undo_overflow(current, voltage):
            account.warn(
                f"{column.title!r} is a signed {wrapped[1]}-bit number written as "
                f"unsigned, so {np.nanmax(current):.10g} and its like became negative."
            )
            current = wrapped[0]
        # With no unit yet, a current of a million may still be one in µA.
        if (unit or typical(current) < 1e4) and not is_load(current, voltage):
            current = signals.plausible(column, current, "current")
    current = _apply_sign(current, signals, options)
    rows, steps = _rows_to_check(time, runs)
    if counted := _counter_ratio(current, steps, rows, signals):
        found, seconds = _follow_counter(*counted, column, unit, clock, account)
    else:
        seconds = _guess_time_unit(steps, clock, account) if clock.assumed else None
        found = None if unit else guess_current_unit(current, voltage, column, account)
    if found:
        current = signals.plausible(column, found.convert(current), "current")
        symbol = found.symbol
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
    signals.add("current", column, current, symbol or "A")
    if column.meaning.role in POWERS:  # it is a reading of its own, and so is kept
        signals.used -= {term.column.position for term in terms}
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


def guess_current_unit(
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


def find_current(signals: Signals, time: Floats) -> tuple[list[Term], Floats]:
    """Take the current's own column, or those that make it, or else the power."""
    roles = signals.roles
    is_asked = any(x.chosen for role in POWERS for x in roles[role])
    is_sure = any(x.meaning.rank < UNSURE for x in roles["current"])
    if not is_asked and (found := _add_ways(signals, "current")):
        return found
    step = None if is_sure or is_asked else signals.first_filled("increment")
    if step and step[2]:
        hours = np.diff(time, prepend=np.nan) / 3600
        current = pd.Series(np.where(hours > 0, step[1] / hours, np.nan))
        signals.account.note(f"Took the current from {step[0].title!r} over each step.")
        return [Term(step[0], SPELLINGS["a"])], current.ffill().bfill().to_numpy()
    role = "current" if roles["current"] and not is_asked else "power"
    if role == "power" and (found := _add_ways(signals, role)):
        return found
    if not roles[role]:
        raise DataError(
            f"no column has a number for the current. Name it with {option('columns')}."
        )
    column, values, unit = signals.required(role)
    return [Term(column, unit)], values


def _add_ways(signals: Signals, quantity: str) -> tuple[list[Term], Floats] | None:
    """Make a current or a power of a column for each way, if none has the whole."""
    terms, parts = [], []
    for name, way in ("charge", 1), ("discharge", -1):
        if found := signals.first_filled(f"{name}_{quantity}"):
            terms.append(Term(found[0], found[2], way))
            parts.append(found[1])
    is_sure = any(x.meaning.rank < UNSURE for x in signals.roles[quantity])
    if not terms or (is_sure and not any(term.column.chosen for term in terms)):
        return None
    if len(terms) == 1 and not re.search("(?i)ch[ag]|dsg|bat|pack", terms[0][0].title):
        terms = [terms[0]._replace(way=1)]  # what a charger puts out goes in
    for at, (column, _, _) in enumerate(terms):
        if quantity == "current":
            parts[at] = signals.plausible(column, parts[at], quantity)
        signals.used.add(column.position)
    formula = " ".join(f"{'+' if x.way > 0 else '-'}{x.column.title!r}" for x in terms)
    say = signals.account.note if len(terms) == 2 else signals.account.warn
    say(f"Took the {quantity} as {formula}.")
    has_both_signs = bool(np.any(parts[0] < 0) and np.any(parts[0] > 0))
    return terms, add_terms(terms, parts, has_both_signs)


def add_terms(terms: list[Term], parts: list[Any], has_both_signs: bool) -> Any:
    """Add up the ways' numbers or arrays. A lone one with both signs is the whole."""
    if len(terms) == 1:
        way, part = terms[0].way, parts[0]
        return way * (part if has_both_signs else abs(part)) + 0.0 if way else part
    taken, given = np.fmax(np.abs(parts), 0)  # a blank one has no flow
    return np.where(np.isnan(parts).all(axis=0), np.nan, taken - given)


def over_voltage(power: Any, voltage: Any) -> Any:
    """Return the current in A of a power in W; NaN where there is no voltage."""
    return power / np.where(voltage > 0, voltage, np.nan)


def state_way(word: object) -> int:
    """Return 1 for a state that says charge, -1 for discharge, and otherwise 0."""
    word, patterns = str(word).strip().lower(), VOCABULARY["states"]
    if re.search(patterns["discharge"], word):
        return -1
    return int(bool(re.search(patterns["charge"], word)))


def sign_convention(
    votes: dict[tuple[int, bool], float], title: str, options: Options, account: Account
) -> str:
    """Say what the source counts as positive: "charge", "discharge" or "both".

    ``votes`` weighs each pair of a state's way and whether the current was positive.
    """
    n_in, n_out = (votes[way, True] + votes[way, False] for way in (1, -1))
    plus_out, minus_in = votes[-1, True] > 0.8 * n_out, votes[1, False] > 0.8 * n_in
    is_unsigned = plus_out and not minus_in and votes[-1, False] < 0.01 * n_out
    if is_unsigned and (n_in or options.current_sign is None):
        account.note(f"The current has no sign; took it from {title!r}.")
        return "both"
    if options.current_sign == "discharge":
        account.note(
            "Negated the current, since the file counts discharge as positive."
        )
    is_opposite = (plus_out or not n_out) and (minus_in or not n_in) and n_in + n_out
    if is_opposite and options.current_sign is None:
        account.warn(
            f"Negated the current: by {title!r}, discharge counts as positive. Pass "
            f"{option('current_sign', 'discharge')} to confirm."
        )
        return "discharge"
    return options.current_sign or "charge"


def _apply_sign(current: Floats, signals: Signals, options: Options) -> Floats:
    """Make charging positive, by the caller's word or by a column of states."""
    column, state = _read_state(signals)
    if column is None and options.current_sign is None:
        column, state = _decode_state(signals, current)
    active = np.abs(current) > 0.02 * typical(current)
    votes: dict[tuple[int, bool], float] = defaultdict(float)
    for way in (1, -1) if column else ():
        is_plus = current[active & (state == way)] > 0
        votes[way, True], votes[way, False] = is_plus.sum(), (~is_plus).sum()
    title = column.title if column else ""
    positive = sign_convention(votes, title, options, signals.account)
    if positive != "both":
        return current if positive == "charge" else 0.0 - current
    # Maccor marks a step's last row "O", though the current still flows.
    closes = (state == 0) & active & np.append(False, state[:-1] == -1)
    return np.where((state == -1) | closes, -np.abs(current), current) + 0.0


def _read_state(signals: Signals) -> tuple[Column | None, Ints]:
    """Return 1 in the rows that are said to charge, and -1 where they discharge."""
    for column in [*signals.roles["state"], *signals.roles["step"]]:
        cells = signals.table.cells[column.position]
        if cells.dtype.kind not in "fiub":
            codes, words = pd.factorize(cells)
            if any(ways := [state_way(word) for word in words]):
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


def _undo_overflow(current: Floats, voltage: Floats) -> tuple[Floats, int] | None:
    """Undo a signed integer's being read as unsigned. Return that, and its bits."""
    low, high = np.fmin.reduce(current), np.fmax.reduce(current)
    for bits in (16, 32) if low >= 0 and high > 0 else ():
        tick = 10 ** np.ceil(np.log10(high / 2**bits))
        span, sample = tick * 2**bits, current[:CHECKED_ROWS]
        if high < 0.9 * span or np.any(np.abs(current / span - 0.5) < 0.1):
            continue
        if np.nanmax(np.abs(sample / tick - np.round(sample / tick))) > 0.05:
            continue
        signed = np.where(current > span / 2, current - span, current)
        signed = np.round(signed / tick) * tick
        rise = np.diff(voltage[:CHECKED_ROWS])
        before, after = (_agreement(rise, x[:CHECKED_ROWS]) for x in (current, signed))
        # With one level of load both agree alike, and only its size tells.
        is_huge = span > 600 and high > 0.95 * span and not before > 0.3
        fits = abs(after) > abs(before) + (-0.02 if is_huge else 0.02)
        # The top of the range alone is a code, and not a current of -1 tick.
        if fits and np.any(signed < -2.5 * tick):
            return signed, bits
    return None


def _agreement(rise: Floats, current: Floats) -> float:
    jump = np.diff(current)
    known = np.isfinite(rise + jump)
    rise, jump = rise[known], jump[known]
    return float(rise @ jump / (np.sqrt((rise @ rise) * (jump @ jump)) or 1.0))
