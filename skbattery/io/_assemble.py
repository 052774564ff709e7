"""Turn one file's table into a log or a cycle table."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._names import CLOCKS, CURRENTS, LISTED, PLAIN, POWERS, fold, is_ours
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, NotALogError, Options, listing
from ._cells import Mask, Table, find_gaps, tidy, to_numbers, whole_if_possible
from ._clock import find_dates, find_origin, read_clock
from ._columns import Column, Roles, apply_dialect, assign_roles
from ._current import add_current
from ._header import score
from ._long import hold_readings, widen
from ._runs import Runs, find_runs, repair_clock, split_at_leaps
from ._signals import Signals, add_temperatures

_TOTAL = r"(?i)\s*(grand )?(totals?|sum|average|mean|min|max):?\s*"


@dataclass
class Part:
    """One file's share of the result."""

    columns: pd.DataFrame
    runs: Runs
    axis: str
    clock: np.ndarray


def assemble(table: Table, stem: str, options: Options, account: Account) -> Part:
    """Name the columns, convert their units and check them."""
    options = apply_dialect(table, options, account)
    roles = assign_roles(table, options)
    if _missing_roles(roles, options) and (wide := widen(table, options, account)):
        table, roles = wide, assign_roles(wide, options)

    if options.is_load and not any(roles[role] for role in POWERS):
        roles["power"] = [
            replace(x, meaning=replace(x.meaning, role="power", rank=PLAIN))
            for x in roles["other_power"]
        ]
    missing = _missing_roles(roles, options)
    if not any(cells.count() for _, cells in table.cells.items()):
        raise DataError("the table has a header but no rows. Export the records too.")
    if options.allow_cycles and _is_cycle_table(table, roles, missing):
        return _assemble_cycles(table, roles, stem, account)
    if missing == ["time"] and len(dates := find_dates(table, options)) == 1:
        roles["date"], missing = dates, []
        account.note(f"Took {dates[0].title!r} as the time, since it holds dates.")
    if missing:
        raise missing_error(table, missing)

    clock = read_clock(table, roles, options, account)
    keep = _data_rows(table, roles, np.isfinite(clock.seconds), clock.column, account)
    if not keep.all():
        table.cells = table.cells[keep]
        clock = replace(clock, seconds=clock.seconds[keep])
    runs = find_runs(table, roles, clock.seconds, stem, account)
    time = repair_clock(clock, runs, table, roles, account)
    account.use("time", clock.column.title, clock.unit)
    account.origin = find_origin(clock, time, table, options)

    hold_readings(table, roles, runs.codes, account)
    signals = Signals(table, roles, account, used={clock.column.position})
    if options.keep_clock:
        signals.used.clear()
    signals.add_voltages()
    if options.need_voltage and "voltage" not in signals.found:
        raise missing_error(table, ["voltage"])
    time = add_current(signals, clock, time, runs, options)
    add_temperatures(signals)
    signals.add_ratio("soc")
    signals.add_count("cycle")
    signals.add_count("step")
    signals.add_plain("density")
    signals.note_unused()
    split_at_leaps(time, runs, table, clock.column, account)
    return Part(_all_columns(signals, runs), runs, "time", time)


def has_current(roles: Roles, options: Options) -> bool:
    """Say whether a column names the current, or the power beside a voltage."""
    takes_power = roles["voltage"] or roles["voltage_channel"] or options.is_load
    return any(roles[role] for role in CURRENTS + (POWERS if takes_power else ()))


def _missing_roles(roles: Roles, options: Options) -> list[str]:
    present = {
        "time": any(roles[role] for role in CLOCKS),
        "voltage": roles["voltage"]
        or roles["voltage_channel"]
        or not options.need_voltage,
        "current": has_current(roles, options),
    }
    return [name for name, found in present.items() if not found]


def missing_error(table: Table, missing: list[str]) -> DataError:
    if not any(table.labels) and len(missing) > 1:
        return DataError(
            f"the table has no header. Name its {len(table.labels)} columns in order, "
            f"as in {option('columns', ['time', 'voltage', 'current'])}."
        )
    labels = listing(filter(None, table.labels), 30)
    return (NotALogError if len(missing) == 3 else DataError)(
        f"found no column for {' or '.join(missing)} among {labels}. Say which holds "
        f"it, as in {option('columns', {missing[0]: 'LABEL'})}."
    )


def _is_cycle_table(table: Table, roles: Roles, missing: list[str]) -> bool:
    """A log that lacks its clock has cycles too, but many rows to each."""
    # Its features have names such as "mean voltage", so only listed ones count.
    signals = (roles[role][:1] for role in ("voltage", "current"))
    is_plain = all(x and LISTED <= x[0].meaning.rank < PLAIN for x in signals)
    has_clock = any(x.meaning.rank < PLAIN for role in CLOCKS for x in roles[role])
    is_ageing = roles["soh"] or roles["capacity"]
    is_log = is_plain or (has_clock and not is_ageing)
    if not roles["cycle"] or (is_log and not missing):
        return False
    cycles = table.cells[roles["cycle"][0].position].dropna()
    is_measured = any(x.meaning.rank < PLAIN for x in roles["current"])
    return (bool(missing) and not is_measured) or cycles.ne(cycles.shift()).mean() > 0.5


def _assemble_cycles(table: Table, roles: Roles, stem: str, account: Account) -> Part:
    column = roles["cycle"][0]
    cycle = to_numbers(table.cells[column.position], table.decimal)
    keep = _data_rows(table, roles, np.isfinite(cycle), column, account)
    table.cells, cycle = table.cells[keep], cycle[keep]
    runs = find_runs(table, roles, cycle, stem, account)
    repeated = pd.MultiIndex.from_arrays([runs.codes, cycle]).duplicated()
    has_curves = {"voltage", "charge"} <= set(table.labels)  # many rows to a discharge
    if repeated.mean() > 0.2 and not has_curves:
        raise DataError(
            f"the table has no time and current, and {column.title!r} repeats, first "
            f"at row {table.cells.index[repeated.argmax()]}. With {option('columns')}, "
            "name the time and current of a log, or the run that tells cells apart."
        )
    account.use("cycle", column.title)
    signals = Signals(table, roles, account, used={column.position})
    signals.add_ratio("soh")
    signals.add_plain("capacity")
    for role in ("voltage", "current", "temperature", "density"):
        roles[role] = [x for x in roles[role] if x.chosen or x.title == role]
        signals.add_plain(role)
    return Part(_all_columns(signals, runs), runs, "cycle", whole_if_possible(cycle))


def _data_rows(
    table: Table, roles: Roles, timed: Mask, clock: Column, account: Account
) -> Mask:
    """Find the rows to keep, and report the others and the suspect ones."""
    cells = table.cells
    # A run may be called "mean" too, but then it has rows above the footer.
    above, *footer = (
        bool(re.fullmatch(_TOTAL, str(cell))) for cell in cells[0].iloc[-4:].tolist()
    )
    if any(footer) and not above:
        timed = timed & ~np.pad(footer, (len(cells) - len(footer), 0))
    if (foreign := _other_records(table, roles) & timed).any():
        account.warn(
            f"Left out {foreign.sum()} row(s) of another kind, with another length and "
            f"first field, first at row {cells.index[foreign.argmax()]}."
        )
    keep = timed & ~foreign
    measured = [roles[role][0] for role in ("voltage", "current") if roles[role]]
    suspect = ~timed
    if len(table.short):
        suspect |= cells.index.isin(table.short)
    if suspect.any():
        rows = cells[suspect]
        reads = np.zeros(len(cells), bool)
        for position in [x.position for x in measured] or cells.columns:
            reads[suspect] |= np.isfinite(to_numbers(rows[position], table.decimal))
        keep &= reads | ~suspect
        if (lost := reads & ~timed).any():
            account.warn(
                f"Left out {lost.sum()} row(s) that are totals or have no "
                f"{clock.title!r}, first at row {cells.index[lost.argmax()]}."
            )
        if (short := keep & suspect).any():
            account.warn(
                f"{short.sum()} row(s) have fewer fields than the others, first at row "
                f"{cells.index[short.argmax()]}; took the last ones as the missing."
            )
        others = cells[~keep & ~reads & ~foreign].dropna(how="all")
        if len(others):
            _check_later_headers(table, others, [clock, *measured])
            account.note(f"Left out {len(others)} row(s) of text, such as a header.")
    if not keep.any():
        raise DataError(
            f"no row has readings and a value in {clock.title!r}. Export the records "
            f"too, or name another column with {option('columns')}."
        )
    if len(table.overlong) and len(
        overlong := table.overlong.intersection(cells.index[keep])
    ):
        fine = ~cells.index.isin(overlong)
        for position in cells.columns[cells.columns > clock.position]:
            if position not in [x.position for x in roles["run"]]:
                cells[position] = cells[position].where(fine)
        account.warn(
            f"{len(overlong)} row(s) have more fields than the others, first at row "
            f"{overlong[0]}. Their values may have shifted, and became NaN."
        )
    return keep


def _other_records(table: Table, roles: Roles) -> Mask:
    """Find the ragged rows whose first field tags them as another kind of record."""
    cells = table.cells
    if not len(table.ragged) or any(x.position == 0 for y in roles.values() for x in y):
        return np.zeros(len(cells), bool)
    ragged = cells.index.isin(table.ragged)
    tags = cells[0][~ragged].dropna().unique()
    return ragged & ~cells[0].isin(tags).to_numpy() & (len(tags) == 1)


def _check_later_headers(
    table: Table, rows: pd.DataFrame, needed: list[Column]
) -> None:
    """Refuse exports that were pasted together with other columns or units."""
    for line, *row in rows.astype(str).drop_duplicates().head(1000).itertuples():
        labels = [str(cell) for cell in row]
        if score(labels, [], {}) >= 8 and any(
            fold(labels[x.position]) != fold(table.labels[x.position]) for x in needed
        ):
            raise DataError(
                f"another header starts at row {line}, with other columns or units. "
                "Save each table in a file of its own."
            )


def _all_columns(signals: Signals, runs: Runs) -> pd.DataFrame:
    """Put our columns first, and then the file's others under their own labels."""
    table, found = signals.table, signals.found
    first = [name for name in ("voltage", "current", "temperature") if name in found]
    columns = {name: found[name] for name in first} | found
    if runs.column and runs.column.meaning.role == "run":
        signals.used.add(runs.column.position)
    for position, cells in table.cells.items():
        label = table.labels[position]
        if position in signals.used or not (label or cells.count()):
            continue
        name = label or f"column_{position}"
        if is_ours(name) and name not in ("soh", "capacity"):
            if not cells.count():
                continue
            name = f"{name} (file)"
        if name in columns:
            name = f"{name} ({position})"
        columns[name] = cells if table.typed else _tidy(signals, label, cells)
    # Uncopied, each column is a block, and pandas warns at every change past 100.
    return pd.DataFrame(columns, index=table.cells.index, copy=len(columns) > 90)


def _tidy(signals: Signals, label: str, cells: pd.Series) -> pd.Series:
    tidied = tidy(cells, signals.table.decimal)
    if tidied.dtype.kind in "fiubmM" or not (
        gaps := find_gaps(tidied, signals.table.decimal)
    ):
        return tidied
    numbers, is_gap = gaps
    signals.account.warn(
        f"{label!r} has {listing(tidied[is_gap].unique(), 3)} in place of a number in "
        f"{is_gap.sum()} row(s), first at row {cells.index[is_gap.argmax()]}. It is "
        "NaN there."
    )
    return pd.Series(numbers, cells.index)
