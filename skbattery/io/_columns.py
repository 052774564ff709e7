"""Decide which of a table's columns is which, and what is said of its unit."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._names import (
    CHANNEL,
    LISTED,
    NAMES,
    PLAIN,
    POWERS,
    QUANTITIES,
    UNSURE,
    Meaning,
    Unit,
    bare_name,
    find_dialect,
    fold,
    is_ours,
    meanings,
    parse_unit,
    stated_unit,
    symbols,
    unit_owner,
    vendor,
)
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, Options, listing
from ._cells import Floats, Table, to_numbers, typical

# These help to read the others, and keep the file's own label.
_HELPERS = ["date", "state", "charge_current", "discharge_current", *POWERS]
_LOWEST_VOLTS, _HIGHEST_VOLTS = 3.0, 1000.0  # of the batteries that dialects log


@dataclass(frozen=True)
class Column:
    """One of the file's columns, in one role."""

    position: int
    title: str
    meaning: Meaning
    chosen: bool = False  # by columns=
    unit_given: bool = False  # by units=
    units_at: int | None = None  # the column that has each row's unit
    unknown: float = np.nan  # the logger's code for no reading
    period: float = 0.0  # s, after which this clock shows 0 again

    @property
    def unit(self) -> Unit | None:
        return self.meaning.unit


Roles = defaultdict[str, list[Column]]


def check_options(options: Options) -> None:
    """Refuse a mistake that is no file's or line's fault."""
    if options.current_sign not in (None, "charge", "discharge"):
        raise DataError(
            f"{option('current_sign')} is {options.current_sign!r}; expected "
            '"charge" or "discharge", whichever the file counts as positive.'
        )
    requested_columns(options)
    units = {name: x for name, x in options.units.items() if name in QUANTITIES}
    _apply_units(defaultdict(list), units)


def requested_columns(options: Options) -> dict[str, str | int]:
    """Return ``columns=`` as a map from our names to labels or positions."""
    columns = options.columns or {}
    if isinstance(columns, str):
        raise DataError(
            f"{option('columns')} is the text {columns!r}; expected a dict such as "
            '{"voltage": "U_batt"}, or a list of names.'
        )
    if not isinstance(columns, Mapping):
        return {name: at for at, name in enumerate(columns) if name and is_ours(name)}
    requested = {}
    for key, value in columns.items():
        if not (is_ours(key) or key in _HELPERS):
            key, value = value, key
        if not (is_ours(key) or key in _HELPERS) or key in requested:
            raise DataError(
                f"{option('columns')} pairs {value!r} with {key!r}; expected each of "
                f"{', '.join(NAMES + _HELPERS)}, voltage_1... and temperature_1... "
                "once at most."
            )
        requested[key] = value
    return requested


def label_positions(labels: list[str], options: Options) -> list[int]:
    """Find the columns whose text labels a run, and so is not to be read as numbers."""
    wanted = requested_columns(options).get("run", "run")
    name = fold(str(wanted))
    return [at for at, label in enumerate(labels) if name in (fold(label), str(at))]


def assign_roles(table: Table, options: Options) -> Roles:
    """List the candidates for each role, the surest first."""
    if options.columns and not isinstance(options.columns, Mapping | str):
        _relabel(table, [name or "" for name in options.columns])
    roles: Roles = defaultdict(list)
    units, units_at = _units_beside(table)
    for name, wanted in requested_columns(options).items():
        position = locate(table, name, wanted)
        channel = CHANNEL.fullmatch(name)
        role = f"{channel[1]}_channel" if channel else name
        label, below = table.labels[position], units[position]
        if QUANTITIES.get(role) == "current" and _is_power(label, below, options):
            role = role.replace("current", "power")
        meaning = next(
            (each for each in meanings(label, below) if each.role == role),
            Meaning(role, unit=stated_unit(label, below, QUANTITIES.get(role, ""))),
        )
        meaning = replace(meaning, rank=-1, channel=int(channel[2]) if channel else 0)
        roles[role].append(Column(position, table.title(position), meaning, True))

    settled = set(roles)
    taken = [column.position for columns in roles.values() for column in columns]
    if len(set(taken)) < len(taken):
        raise DataError(
            f"{option('columns')} gives one column two names. Give each its own."
        )
    for position, label in enumerate(table.labels):
        if position not in taken:
            for meaning in meanings(label, units[position]):
                if meaning.role not in settled:
                    roles[meaning.role].append(Column(position, label, meaning))
    dialect = find_dialect(tuple(table.labels))[1]
    codes = {fold(label): code for label, code in dialect.get("unknown", {}).items()}
    for columns in roles.values():
        columns[:] = (
            replace(
                column,
                units_at=units_at.get(column.position),
                unknown=codes.get(bare_name(column.title), np.nan),
                period=dialect.get("period", 0.0) * (column.meaning.role == "time"),
            )
            for column in sorted(columns, key=_rank)
        )
    for role in ("voltage_channel", "temperature_channel"):
        roles[role] = _one_of_each(roles[role])
    _apply_units(roles, options.units)
    return roles


def _is_power(label: str, unit_below: str, options: Options) -> bool:
    """Say whether a column that is named as the current holds watts."""
    if stated_unit(label, unit_below, "power"):
        return True
    is_named = any("power" in each.role for each in meanings(label, unit_below))
    return is_named and not {"current", label} & set(options.units)


def _one_of_each(channels: list[Column]) -> list[Column]:
    """Drop guesses beside sure channels, and a sensor's copy in another unit."""
    sure = [column for column in channels if column.meaning.rank < UNSURE] or channels
    celsius = {x.meaning.channel for x in sure if x.unit and x.unit.symbol == "°C"}
    copies = [
        x for x in sure if x.unit and x.unit.offset and x.meaning.channel in celsius
    ]
    return sorted(set(sure) - set(copies), key=lambda column: column.position)


def _rank(column: Column) -> tuple[bool, bool, int]:
    """Rank candidates. A column that has our very name is taken at its word."""
    meaning = column.meaning
    return bool(meaning.odd_unit), column.title != meaning.role, meaning.rank


def _relabel(table: Table, names: list[str]) -> None:
    if len(names) > len(table.labels):
        raise DataError(
            f"{option('columns')} lists {len(names)} names, but the table has "
            f"{len(table.labels)} columns. List one name for each, from the left."
        )
    for position, name in enumerate(names):
        if name and not (is_ours(name) and table.labels[position]):
            table.labels[position] = name


def locate(table: Table, name: str, wanted: str | int) -> int:
    """Return the position of the column that ``columns=`` gives for ``name``."""
    labels, text = table.labels, str(wanted)
    if isinstance(wanted, str):
        if wanted in labels:
            return labels.index(wanted)
        # The label may be given without its unit.
        bare = [re.split(r"[(\[/]", label)[0] for label in labels]
        exact, alike = (
            [at for at, x in enumerate(y) if fold(x) == fold(text)]
            for y in (labels, bare)
        )
        alike = exact or alike
        if len(alike) == 1:
            return alike[0]
    if text.isdecimal() and int(text) < len(labels):
        return int(text)
    raise DataError(
        f"{option('columns')} takes {name} from {wanted!r}, but there is no such "
        f"column. Choose among {listing(map(table.title, range(len(labels))))}."
    )


def _units_beside(table: Table) -> tuple[list[str], dict[int, int]]:
    """Return the unit that is sent with each column, and the column that sends it.

    That is the row of units, Maccor's next column "Units", "V.unit" beside "V.value",
    or a "TempUnit" for every temperature.
    """
    labels, units, units_at = table.labels, list(table.units), {}
    owners = {at: x for at, label in enumerate(labels) if (x := unit_owner(label))}
    by_name = {fold(owner): at for at, owner in owners.items()}
    by_quantity = {
        QUANTITIES.get(each.role): at
        for at, owner in owners.items()
        for each in meanings(owner)
        if each.role in QUANTITIES and LISTED <= each.rank < PLAIN
    }
    for at, label in enumerate(labels):
        source = by_name.get(fold(label).removesuffix("value"))
        if is_next := fold("".join(labels[at + 1 : at + 2])) in ("unit", "units"):
            source = at + 1
        elif source is None and by_quantity and not units[at]:
            bare = (x.role for x in meanings(label) if not x.unit)
            source = by_quantity.get(QUANTITIES.get(next(bare, "")))
        if source is None or not len(sent := table.cells[source].dropna()):
            continue
        if parse_unit(first := str(sent.iloc[0]).strip()) or is_next:
            units[at], units_at[at] = first, source
    return units, units_at


def _apply_units(roles: Roles, units: Mapping[str, str]) -> None:
    titles = {column.title for columns in roles.values() for column in columns}
    for name, text in units.items():
        kind = channel[1] if (channel := CHANNEL.fullmatch(str(name))) else name
        if kind not in QUANTITIES and name not in titles:
            raise DataError(
                f"{option('units')} names {name!r}; expected time, voltage, current, "
                "power, temperature, soc, soh, capacity, or a channel such as "
                "voltage_1."
            )
        unit = parse_unit(str(text))
        if unit is None or unit.quantity != QUANTITIES.get(kind, unit.quantity):
            known = symbols(QUANTITIES[kind]) if kind in QUANTITIES else "a known unit"
            raise DataError(
                f"{option('units')} gives {name} in {text!r}; expected {known}."
            )
        for columns in (roles[x] for x in roles if QUANTITIES.get(x) == unit.quantity):
            for at, column in enumerate(columns):
                if _covers(name, column, roles):
                    meaning = replace(column.meaning, unit=unit, odd_unit="")
                    columns[at] = replace(column, meaning=meaning, unit_given=True)


def _covers(name: str, column: Column, roles: Roles) -> bool:
    """Say whether the unit given for ``name`` is that of this column."""
    role = column.meaning.role
    if name in (role, column.title):
        return True
    if channel := CHANNEL.fullmatch(name):  # a pack's cells share one unit
        return role == f"{channel[1]}_channel"
    if name == "time":
        return not roles.get("time") and (role == "date" or not roles.get("date"))
    if name == "voltage":
        return not roles.get("voltage")
    return name in ("temperature", "current", "power")


def apply_dialect(table: Table, options: Options, account: Account) -> Options:
    """Write the logger's units into ``table``, and return the options that it needs."""
    if maker := vendor(table.labels):
        account.format = f"{maker}, {account.format}"
    name, dialect = find_dialect(tuple(table.labels))
    if not name:
        return options
    account.format = f"{name}, {account.format}"
    _write_raw_units(table, dialect.get("units", {}), options, account)
    columns = options.columns
    if isinstance(columns or {}, Mapping):
        spelled = {bare_name(label): label for label in table.labels}
        own = dialect.get("columns", {}) | _total_current(table, dialect)
        columns = {name: spelled[fold(label)] for name, label in own.items()}
        asked = requested_columns(options)
        if not asked.keys().isdisjoint(POWERS):
            columns.pop("current", None)
        columns |= asked
    sign = options.current_sign or dialect.get("current_sign")
    return replace(options, columns=columns, current_sign=sign)


def _head(table: Table, label: str) -> Floats:
    """Return the first numbers under a label; none if the table lacks it."""
    for at, each in enumerate(table.labels):
        if fold(each) == fold(label):
            return to_numbers(table.cells[at].iloc[:1000], table.decimal)
    return np.empty(0)


def _total_current(table: Table, dialect: dict[str, Any]) -> dict[str, str]:
    """Choose the sum over the devices, if several share the battery."""
    if not (total := dialect.get("total")):
        return {}
    labels = total["current"], total["count"], dialect["columns"]["current"]
    whole, count, own = (
        np.fmax.reduce(abs(_head(table, x)), initial=0) for x in labels
    )
    is_shared = whole > 1.2 * own or (count > 1 and len(_head(table, labels[0])))
    return {"current": labels[0]} if is_shared else {}


def _write_raw_units(
    table: Table, known: dict[str, Any], options: Options, account: Account
) -> None:
    """Give columns the logger's own units, unless the table was scaled since."""
    heads = {x: head for x in known if len(head := _head(table, x))}
    units = {x: [*filter(None, map(parse_unit, np.ravel(known[x])))] for x in heads}
    raw = {x: units[x][0] for x in heads if not np.any(heads[x] % 1 > 0)}
    is_scaled = len(raw) < len(heads)
    for label in (x for x in heads if units[x][0].quantity == "voltage"):
        if not (level := typical(heads[label])):
            continue
        fits = [x for x in units[label] if x.convert(level) >= _LOWEST_VOLTS]
        is_scaled = label not in raw or not (fits or level > _HIGHEST_VOLTS)
        if not is_scaled and fits and fits[0] != raw[label]:
            raw[label] = fits[0]
            (account.note if "voltage" in options.units else account.warn)(
                f"{label!r} seems to be in {fits[0].symbol}, as older firmware writes "
                f"it. Pass {option('units', voltage=fits[0].symbol)} to confirm."
            )
    soc = max((typical(heads[x]) for x in raw if raw[x].quantity == "ratio"), default=0)
    if is_scaled and soc > 100 and not options.units:
        account.warn(
            "The logger's numbers seem to have been scaled, but not its SOC. Check the "
            f"current, and give its unit as in {option('units', current='mA')}."
        )
    kept = {
        fold(x): y.symbol
        for x, y in raw.items()
        if not is_scaled or y.quantity == "time"
    }
    for at, label in enumerate(table.labels):
        if fold(label) in kept and not table.units[at].strip(" []()-"):
            table.units[at] = kept[fold(label)]
