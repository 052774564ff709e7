"""Turn a table with one row for each sensor's reading into one with a column each."""

from collections import defaultdict

import numpy as np
import pandas as pd

from .._names import CLOCKS, CURRENTS, POWERS, has_role, meanings
from ..exceptions import DataError
from ._account import Account, Options, listing
from ._cells import MAX_SHEET_CELLS, Floats, Table, check_width, to_numbers
from ._columns import Column, Roles, requested_columns
from ._times import read_times

_SAME_MOMENT = 0.1  # of the usual step: sensors that are polled together differ by less
_HELD = (
    *("voltage", "voltage_channel", "current", "soc"),
    *("temperature", "temperature_channel", "ambient"),
)


def widen(table: Table, options: Options, account: Account) -> Table | None:
    """Give each sensor a column that holds its last reading; None for another shape."""
    cells, roles = table.cells, defaultdict(list)
    for position, label in enumerate(table.labels):
        for meaning in meanings(label, table.units[position]):
            roles[meaning.role].append(Column(position, label, meaning))
    clocks = [column for role in CLOCKS for column in roles[role]]
    wanted = set(requested_columns(options).values())
    if not (clocks and roles["value"]) or (names := _find_names(table, wanted)) is None:
        return None
    clock, value = clocks[0], roles["value"][0]
    time = read_times(cells[clock.position], table.decimal, options.dayfirst).values
    long = pd.DataFrame(
        {
            "time": time,
            "sensor": cells[names].astype(str).str.strip(),
            "value": to_numbers(cells[value.position], table.decimal),
            "unit": cells[roles["unit"][0].position] if roles["unit"] else "",
        }
    )
    long = long[np.isfinite(time)].sort_values("time", kind="stable")
    units = long.groupby("sensor", sort=False)["unit"].first().fillna("").astype(str)
    check_width(len(units))
    found = {
        name: {x.role for x in meanings(name, units[name])} for name in units.index
    }
    # A power is needed only where there is no current.
    has_current = any(each.intersection(CURRENTS) for each in found.values())
    spare = {"other_power", *(POWERS if has_current else ())}
    kept = [name for name in units.index if name in wanted or found[name] - spare]
    if others := units.index.difference(kept).tolist():
        account.note(f"Left out the sensor(s) {listing(others)}.")
    long = long[long["sensor"].isin(kept)]
    _check_one_battery(long, clock)

    moment = _number_moments(long)
    if (moment[-1] + 1) * len(kept) > MAX_SHEET_CELLS:
        raise DataError(
            f"{len(kept)} sensors at {moment[-1] + 1:,} times are over the limit of "
            f"{MAX_SHEET_CELLS:,} cells. Export fewer sensors, or a shorter time."
        )
    ends = np.flatnonzero(np.diff(moment, append=moment[-1] + 1))
    held = {name: _hold(long, name, ends) for name in kept}
    wide = pd.DataFrame(held, long.index[ends])
    # Until they have first been read, the signals are not known.
    needed = [name for name in kept if _is_signal(name, wanted)]
    first = max((wide[name].notna().to_numpy().argmax() for name in needed), default=0)
    wide.insert(0, "", cells[clock.position].loc[wide.index])
    wide = wide.iloc[first if first < len(wide) / 2 else 0 :]
    account.note("The file has a row for each reading; each stands until the next.")
    return Table(
        wide.set_axis(range(wide.shape[1]), axis=1),
        [clock.title, *kept],
        [table.units[clock.position], *units[kept]],
        table.decimal,
    )


def hold_readings(
    table: Table, roles: Roles, runs: np.ndarray, account: Account
) -> None:
    """Fill the gaps of a table whose columns are polled in turn, one to a row."""
    cells = table.cells
    if not (roles["voltage"] and roles["current"]):
        return
    if not cells[roles["voltage"][0].position].iloc[:1000].hasnans:
        return
    has = [
        cells[roles[x][0].position].notna().to_numpy() for x in ("voltage", "current")
    ]
    fewer = min(np.count_nonzero(x) for x in has)
    if fewer < 10 or np.count_nonzero(has[0] & has[1]) > 0.1 * fewer:
        return
    # A column that is read only in a part of the log does not take turns.
    is_voltage = has[0][has[0] | has[1]]
    if np.count_nonzero(np.diff(is_voltage)) < fewer:
        return
    table.cells = cells = cells.copy()
    for position in {x.position for role in _HELD for x in roles[role]}:
        held = cells[position].groupby(runs).ffill()
        # The rows of the first round wait for their sensor's turn.
        cells[position] = held.groupby(runs).bfill(limit=len(cells) // fewer)
    account.note("The columns are read in turn; each reading stands until the next.")


def _is_signal(name: str, wanted: set[str | int]) -> bool:
    return name in wanted or has_role(name, "voltage", *CURRENTS, *POWERS)


def _find_names(table: Table, wanted: set[str | int]) -> int | None:
    """Find the column whose cells name a current or a voltage."""
    for position, cells in table.cells.select_dtypes(exclude="number").items():
        names = (
            cells.iloc[:: max(1, len(cells) // 5000) | 1].dropna().astype(str).unique()
        )
        if len(names) <= len(cells) / 2 and any(
            _is_signal(name.strip(), wanted) for name in names
        ):
            return int(position)
    return None


def _check_one_battery(long: pd.DataFrame, clock: Column) -> None:
    distinct = long.drop_duplicates(["time", "sensor", "value"])
    if distinct.duplicated(["time", "sensor"]).mean() > 0.3:
        raise DataError(
            f"sensors have several values at one {clock.title!r}, so the file seems to "
            "hold several batteries. Export each on its own."
        )


def _number_moments(long: pd.DataFrame) -> np.ndarray:
    steps = long.groupby("sensor")["time"].diff()
    usual = steps[steps > 0].groupby(long["sensor"]).median().min()
    apart = np.diff(long["time"], prepend=-np.inf)
    return np.cumsum(apart > _SAME_MOMENT * np.nan_to_num(usual)) - 1


def _hold(long: pd.DataFrame, name: str, ends: np.ndarray) -> Floats:
    """Return a sensor's last word by each row. "unavailable" is held too, as NaN."""
    own = np.flatnonzero(long["sensor"].to_numpy() == name)
    values = np.append(np.nan, long["value"].to_numpy()[own])
    return values[np.searchsorted(own, ends, "right")]
