"""Convert the measured columns to the library's units, and leave out dead ones."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from .._names import (
    PLAIN,
    QUANTITIES,
    SPELLINGS,
    UNSURE,
    Unit,
    find_codes,
    is_constant_code,
    is_ours,
    meanings,
    name_channels,
    parse_unit,
    symbols,
    without_wide_codes,
)
from .._utils.options import option
from ..exceptions import DataError
from ._account import Account, listing
from ._cells import (
    NUMBER_AND_UNIT,
    Floats,
    Table,
    as_text,
    parse_numbers,
    tidy,
    to_numbers,
    typical,
    unit_of,
    whole_if_possible,
)
from ._columns import Column, Roles

_MOSTLY = 0.9  # a channel with more codes is absent
_MOST_VOLTS = 1500.0


@dataclass
class Signals:
    """Collects a table's columns under our names."""

    table: Table
    roles: Roles
    account: Account
    found: dict[str, np.ndarray | pd.Series] = field(default_factory=dict)
    used: set[int] = field(default_factory=set)  # positions not to keep as they are
    is_live: bool = False  # the table is one row, made of a stream's first readings
    sources: dict[str, tuple[Column, Unit | None]] = field(default_factory=dict)

    def add(
        self, name: str, column: Column, values: np.ndarray, unit: str = ""
    ) -> None:
        """Give a column its place in the log."""
        original = self.table.cells[column.position]
        if original.dtype == np.float32 and np.array_equal(original, values, True):
            values = original.to_numpy()
        self.found[name], self.sources[name] = values, (column, parse_unit(unit))
        self.used.add(column.position)
        self.account.use(name, column.title, unit)

    def convert(self, column: Column) -> tuple[Floats, Unit | None]:
        """Return a column in our unit, and the unit that the file states for it."""
        table, unit, found = self.table, column.unit, None
        numbers = to_numbers(cells := table.cells[column.position], table.decimal)
        if not np.isnan(column.unknown):
            numbers = np.where(numbers == column.unknown, np.nan, numbers)
        if cells.dtype.kind not in "fiub" and np.isnan(numbers).mean() > 0.5:
            number, spelling = pc.extract_regex(
                as_text(cells), NUMBER_AND_UNIT
            ).flatten()
            parsed = parse_numbers(number, table.decimal)
            found = _in_own_units(parsed, spelling.to_pandas(), column)
        if not found and column.units_at is not None and not column.unit_given:
            found = _in_own_units(numbers, table.cells[column.units_at], column)
        numbers, unit = found or (unit.convert(numbers) if unit else numbers, unit)
        if (infinite := np.isinf(numbers)).any():
            numbers = np.where(infinite, np.nan, numbers)
        return numbers, unit

    def first_filled(self, role: str) -> tuple[Column, Floats, Unit | None] | None:
        """Return the best of a role's candidates that holds any number."""
        for column in self.roles[role]:
            values, unit = self.convert(column)
            if not np.isnan(values).all():
                return column, values, unit
        return None

    def required(self, role: str) -> tuple[Column, Floats, Unit | None]:
        """Return the voltage or the current, or say why that cannot be done."""
        if not (found := self.first_filled(role)):
            column = self.roles[role][0]
            examples = listing(self.table.cells[column.position].dropna().head(2))
            raise DataError(
                f"the column {column.title!r} holds {examples or 'nothing'}; expected "
                f"numbers. Name the column that holds the {role} with "
                f"{option('columns')}."
            )
        column, values, _ = found
        if column.meaning.odd_unit:
            raise DataError(
                f"the unit {column.meaning.odd_unit!r} of {column.title!r} is not one "
                f"of {symbols(role)}. Give it with {option('units')}, or name another "
                f"column with {option('columns')}."
            )
        for rival in self.roles[role]:
            tied = rival.meaning.rank == column.meaning.rank
            if tied and rival != column and not rival.meaning.odd_unit:
                other, _ = self.convert(rival)
                if np.any(np.abs(other - values) > 0.02 * np.nanmax(np.abs(values))):
                    tie = (
                        f"columns {column.position} and {rival.position} "
                        f"({listing([column.title, rival.title])}) may both be the "
                        f"{role}, and they differ. Choose one with {option('columns')}."
                    )
                    if not self.is_live:
                        raise DataError(tie)
                    self.account.warn(f"Took {column.title!r}, but {tie}")
        self.say_choice(role, column)
        if not column.chosen:
            self._check_rivals(role, column, values)
        if (missing := np.isnan(values)).any():
            self.account.warn(
                f"{column.title!r} has no number in {missing.sum()} row(s), first at "
                f"row {self.table.cells.index[missing.argmax()]}; {role} is NaN there."
            )
        return found

    def _check_rivals(self, role: str, column: Column, values: Floats) -> None:
        """Warn if the best name may be a 12 V battery's, or a dead sensor's."""
        rivals = [x for x in self.roles[role] if x.meaning.rank < UNSURE]
        if role == "current":
            rivals += self.roles["charge_current"] + self.roles["discharge_current"]
        for rival in rivals:
            if rival.position == column.position or rival.meaning.odd_unit:
                continue
            other, _ = self.convert(rival)
            if role == "voltage":
                is_better = 1.8 * typical(values) < typical(other) < _MOST_VOLTS
            else:
                is_live = np.fmax.reduce(other) > np.fmin.reduce(other)
                is_better = is_live and not np.any(np.abs(values) > 0)
            if is_better:
                self.account.warn(
                    f"Took {column.title!r} as the {role}, though {rival.title!r} is "
                    "far larger. Settle it with "
                    f"{option('columns', {rival.meaning.role: 'LABEL'})}."
                )
                return

    def plausible(self, column: Column, values: Floats, quantity: str) -> Floats:
        """Put NaN for codes and impossible readings, and say how many there were."""
        if (codes := find_codes(values, quantity)) is None:
            return values
        if quantity == "temperature" and codes.sum() > _MOSTLY * np.sum(
            ~np.isnan(values)
        ):
            return np.full(len(values), np.nan)
        self.account.warn(
            f"{column.title!r} has {codes.sum()} impossible reading(s), such as "
            f"{values[codes.argmax()]:.10g} at row "
            f"{self.table.cells.index[codes.argmax()]}, which became NaN."
        )
        return np.where(codes, np.nan, values)

    def say_choice(self, role: str, column: Column) -> None:
        """Say which column was taken, if it is a guess or another could serve."""
        others = [x.title for x in self.roles[role] if x.position != column.position]
        if column.meaning.rank >= UNSURE or others:
            (self.account.warn if column.meaning.rank >= UNSURE else self.account.note)(
                f"Took {column.title!r} as the {role}"
                f"{f', and not {listing(others, 4)}' if others else ''}. Name another "
                f"with {option('columns', {role: 'LABEL'})}."
            )

    def note_unused(self) -> None:
        """Name the columns that look like signals, and were not taken for any."""
        table = self.table
        kinds = "voltage|current|temperature|ambient|lookalike"
        unused = [
            label
            for at, label in enumerate(table.labels)
            if at not in self.used
            and any(re.search(kinds, x.role) for x in meanings(label, table.units[at]))
        ]
        if unused:
            self.account.note(
                f"Kept {listing(unused)} as in the file, and did not use it."
            )

    def add_voltages(self) -> None:
        """Add the voltage, and those of a pack's cells."""
        columns, cells = self.roles["voltage_channel"], {}
        names = name_channels("voltage", [x.meaning.channel for x in columns])
        for name, column in zip(names, columns, strict=True):
            values, unit = self.convert(column)
            if np.any(values > 0) and not is_constant_code(values, "voltage"):
                values, symbol = self._in_volts(column, values, unit, 100.0)
                cells[name] = column, self._without_flags(values), symbol
        if cells and all(x.meaning.rank >= UNSURE for x in self.roles["voltage"]):
            self.roles["voltage"] = []
        if self.roles["voltage"]:
            column, values, unit = self.required("voltage")
            self.add(
                "voltage", column, *self._in_volts(column, values, unit, _MOST_VOLTS)
            )
        # A BMS's spare channels come last.
        n_cells = max(map(names.index, cells)) + 1 if len(cells) > 1 else 0
        if n_cells and "voltage" in self.found:
            level = np.mean([typical(values) for _, values, _ in cells.values()])
            in_series = round(typical(np.asarray(self.found["voltage"])) / (level or 1))
            if 0 < in_series <= len(cells):  # the live cells add up to the pack
                n_cells = 0
            elif n_cells < in_series <= len(names):
                self.account.warn(
                    f"The voltage is that of {in_series} cells, but "
                    f"{listing(x.title for x in columns[n_cells:in_series])} have no "
                    "reading, and were left out. Check those cells and their wires."
                )
        # One numbered voltage beside the main one is an auxiliary probe.
        is_probe = len(cells) == 1 and self.roles["voltage"]
        for at, (name, column) in enumerate(zip(names, columns, strict=True)):
            if name not in cells and at >= n_cells and not column.chosen:
                self.drop(column)
            elif name not in cells:
                self.add(name, column, np.full(len(self.table.cells), np.nan))
                self.account.warn(
                    f"{column.title!r} has no reading, so {name} is NaN. Check that "
                    "cell and its sense wire."
                )
            elif not is_probe or column.chosen or is_ours(column.title):
                _, values, symbol = cells[name]
                self.add(name, column, np.where(values == 0, np.nan, values), symbol)
        live = [name for name in cells if name in self.found]
        if zeros := sum(np.sum(cells[name][1] == 0) for name in live):
            self.account.warn(f"{zeros} cell voltage(s) are exactly 0, and became NaN.")
        if live and "voltage" not in self.found:
            total = np.sum([self.found[name] for name in live], axis=0)
            total *= max(n_cells / len(live), 1)
            self.found = {"voltage": total, **self.found}
            self.account.use("voltage", "sum of the cells", "V")
            self.account.warn(
                "No column holds the whole voltage, so it is the sum of "
                f"{listing(cells[name][0].title for name in live)}, as for cells in "
                f"series. Name another with {option('columns')}."
            )

    def _without_flags(self, values: Floats) -> Floats:
        """Drop the minus that marks a cell being balanced."""
        if not np.any(flagged := is_flagged(values, typical(values))):
            return values
        self.account.warn(
            "Some cell voltages have the usual size but a minus, as loggers mark "
            "balancing. The minus was dropped."
        )
        return np.where(flagged, -values, values)

    def _in_volts(
        self, column: Column, values: Floats, unit: Unit | None, most: float
    ) -> tuple[Floats, str]:
        level = typical(without_wide_codes(values))
        if 0 < level < 0.02 and not column.unit_given:
            self.account.warn(
                f"{column.title!r} is only about {level:.2g} V. If its unit or its "
                f"thousands mark misleads, give the unit with {option('units')}."
            )
        if column.unit_given or level <= most:
            symbol = unit.symbol if unit else "V"
            return self.plausible(column, values, "voltage"), symbol
        if unit or level > 1000 * most:
            raise DataError(
                f"{column.title!r} would be about {level:,.0f} V, which no battery "
                f"has. Give its unit, as in {option('units', voltage='mV')}."
            )
        # Beside a pack's volts, its cells' thousands can be nothing else.
        is_sure = most < _MOST_VOLTS and 1500 < level < 5000 and self.roles["voltage"]
        (self.account.note if is_sure else self.account.warn)(
            "Read voltages that have no unit, and are in the thousands, as mV. Pass "
            f"{option('units', voltage='mV')} to confirm that, or "
            '"0.01 V" or "0.1 V".'
        )
        return self.plausible(column, values / 1000, "voltage"), "mV"

    def add_ratio(self, name: str) -> None:
        """Add SOC or SOH as a fraction."""
        found = self.first_filled(name)
        if name == "soc" and not found and (found := self.first_filled("fraction")):
            found = found if np.nanmax(np.abs(found[1])) <= 1 else None
        if not found:
            return
        column, values, unit = found
        self.say_choice(name, column)
        whole = 100 if unit is None and typical(values) > 1.5 else 1
        codes = (values >= 2 * whole) & (typical(values) <= 1.5 * whole)
        # -1 stands for "unknown", unless the count really passes below 0.
        is_unknown = values == -(unit.factor if unit else 1)
        codes |= is_unknown & (is_unknown.sum() == np.sum(values < 0))
        if codes.any():
            values = np.where(codes, np.nan, values)
            self.account.warn(
                f"{column.title!r} has {codes.sum()} impossible reading(s), which "
                "became NaN."
            )
        known = values[~np.isnan(values)] if np.isnan(values).any() else values
        if not len(known):
            self.drop(column)
            return
        level = np.quantile(known[:: 1 + len(known) // 10_000], 0.99)
        if not column.chosen and not known.any():
            self.drop(column)
            self.account.warn(
                f"{column.title!r} is always 0, so the log has no {name}."
            )
            return
        if unit is None and level > 150 and not is_constant_code(values, "voltage"):
            # BMSs count in tenths of a percent, or finer.
            digits = int(np.ceil(np.log10(level / 105)))
            unit = parse_unit(f"{10.0**-digits:.{digits}f} %") or SPELLINGS["%"]
            self.account.warn(
                f"{column.title!r} reaches {level:.0f}, so it was read in "
                f"{unit.symbol}. If that is wrong, give its unit, as in "
                f"{option('units', {name: unit.symbol})}."
            )
            values, level = values * unit.factor, level * unit.factor
        elif unit is None and level > 1.5:
            values, unit, level = values / 100, SPELLINGS["%"], level / 100
            self.account.note(f"Read {column.title!r} as a percentage.")
        too_small = unit == SPELLINGS["%"] and level <= 0.0101
        if (level > 1.5 or too_small) and not column.unit_given:
            self.account.warn(
                f"{column.title!r} gives a {name} of up to {level:.3g}, where 1 is "
                f"full. Give its unit, as in {option('units', {name: 'fraction'})}, "
                '"%" or "0.1 %".'
            )
        self.add(name, column, values, unit.symbol if unit else "fraction")

    def add_plain(self, name: str) -> None:
        """Add the density, or a cycle's capacity."""
        if found := self.first_filled(name):
            column, values, unit = found
            self.add(name, column, values, unit.symbol if unit else "")

    def add_count(self, name: str) -> None:
        """Add the cycle or the step, which may be a word."""
        for column in self.roles[name]:
            cells = self.table.cells[column.position]
            if not cells.count():
                continue
            if not self.table.typed:
                cells = tidy(cells, self.table.decimal)
            if cells.dtype == np.float64:
                cells = pd.Series(whole_if_possible(cells.to_numpy()), cells.index)
            self.add(name, column, np.empty(0))
            self.found[name] = cells
            return

    def drop(self, column: Column) -> None:
        """Leave out a column that has no real reading."""
        self.used.add(column.position)
        self.account.note(f"Left out {column.title!r}, which has no real reading.")


def is_flagged(volts: Any, level: float) -> Any:
    """Say where a cell has its usual voltage with a minus. None reverses so far."""
    return (level >= 2) & (abs(volts + level) < 0.25 * level)


def _in_own_units(
    numbers: Floats, spellings: pd.Series, column: Column
) -> tuple[Floats, Unit] | None:
    """Convert each row by the unit that stands beside its number, or by the last."""
    codes, distinct = pd.factorize(spellings.ffill().bfill())
    units = [unit_of(text, QUANTITIES.get(column.meaning.role)) for text in distinct]
    if not any(units):
        return None
    scales = [(x.factor, x.offset) if x else (np.nan, 0) for x in [*units, None]]
    factor, offset = np.array(scales)[codes].T
    return numbers * factor + offset, next(filter(None, units))


def add_temperatures(signals: Signals) -> None:
    """Add the cell's temperature, or else a channel's, or else the chamber's."""
    main = _live_temperatures(signals, "temperature", 1)
    channels = _live_temperatures(signals, "temperature_channel")
    if channels and main and main[0][0].meaning.rank >= PLAIN:
        main = []
    best = main or channels
    if not best or best[0][0].meaning.rank >= UNSURE:
        best = _live_temperatures(signals, "ambient", 1) or best
    if best:
        signals.add("temperature", *best[0])
        signals.say_choice("temperature", best[0][0])
    if len(channels) > 1 or (channels and (main or is_ours(channels[0][0].title))):
        names = name_channels(
            "temperature", [x.meaning.channel for x, _, _ in channels]
        )
        for name, channel in zip(names, channels, strict=True):
            signals.add(name, *channel)
    zeros = [
        column.title
        for role in ("temperature", "temperature_channel")
        for column in signals.roles[role]
        if not best and np.isin(signals.convert(column)[0], (0, -40, -50, 85)).any()
    ]
    if zeros:
        signals.account.warn(
            f"The log has no temperature: {listing(zeros)} never leave(s) 0, or a "
            "code, as with no sensor. If that is real, name it with "
            f"{option('columns')}."
        )


def _live_temperatures(
    signals: Signals, role: str, most: int | None = None
) -> list[tuple[Column, Floats, str]]:
    live: list[tuple[Column, Floats, str]] = []
    for column in sorted(signals.roles[role], key=lambda x: x.meaning.channel):
        if len(live) == most:
            break
        values, unit = signals.convert(column)
        if unit is None:
            values, unit = _in_celsius(signals, column, values)
        if not (column.chosen and np.ptp(values) == 0 and abs(values[0]) < 100):
            values = signals.plausible(column, values, "temperature")
        if not np.any(~np.isnan(values) & (column.chosen or values != unit.offset)):
            signals.drop(column)
            continue
        live.append((column, values, unit.symbol))
    return live


def _in_celsius(
    signals: Signals, column: Column, values: Floats
) -> tuple[Floats, Unit]:
    sample = without_wide_codes(values)
    sample = sample[(sample > 0) & ~np.isin(sample, (127, 215, 255))]
    level, is_whole = typical(sample), not np.any(sample % 1)
    advice = f'Give its unit, as in {option("units", temperature="K")}, "F" or "0.1 C".'
    guesses = {
        "K": 230 < level < 370 and not is_whole,
        "0.1 C": 120 < level < 700 and is_whole,
        "0.1 K": 2731 < sample.min(initial=np.inf) <= level < 3331,
        "0.01 C": 700 <= level < 7000,
        "0.001 C": 7000 <= level < 70_000,
    }
    if unit := parse_unit(next((x for x, fits in guesses.items() if fits), "")):
        name = "kelvin" if unit.symbol == "K" else unit.symbol
        signals.account.warn(f"Read {column.title!r} as {name}. {advice}")
        return unit.convert(values), unit
    if 65 < level < 1000 and not is_constant_code(values, "temperature"):
        signals.account.warn(
            f"Read {column.title!r} as °C, though it is about {level:.0f}. {advice}"
        )
    return values, SPELLINGS["c"]
