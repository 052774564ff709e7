"""Convert the measured columns to the library's units, and leave out dead ones."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ..exceptions import DataError
from ._account import Account, listing
from ._cells import Floats, as_text, parse_numbers, tidy, to_numbers, whole_if_possible
from ._columns import Column, Roles, is_ours
from ._names import QUANTITIES
from ._table import Table
from ._units import SPELLINGS, Unit, parse_unit, symbols

# Beyond these no battery is tested: an open thermocouple reads so.
_COLDEST, _HOTTEST = -100.0, 1000.0
_MOST_VOLTS = 1500.0
_NUMBER_AND_UNIT = r"^(?P<number>.*\d)\s*(?P<unit>[^\d\s.,][^\d]*)$"


@dataclass
class Signals:
    """Collects a table's columns under our names."""

    table: Table
    roles: Roles
    account: Account
    found: dict[str, np.ndarray | pd.Series] = field(default_factory=dict)
    used: set[int] = field(default_factory=set)  # positions not to keep as they are

    def add(
        self, name: str, column: Column, values: np.ndarray, unit: str = ""
    ) -> None:
        """Give a column its place in the log."""
        original = self.table.cells[column.position]
        if original.dtype == np.float32 and np.array_equal(original, values, True):
            values = original.to_numpy()
        self.found[name] = values
        self.used.add(column.position)
        self.account.use(name, column.title, unit)

    def convert(self, column: Column) -> tuple[Floats, Unit | None]:
        """Return a column in our unit, and the unit that the file states for it."""
        cells, unit = self.table.cells[column.position], column.unit
        numbers = to_numbers(cells, self.table.decimal)
        is_text = cells.dtype.kind not in "fiub" and np.isnan(numbers).mean() > 0.5
        if is_text and (found := _with_units(cells, self.table.decimal, column)):
            return found
        if unit and (unit.factor, unit.offset) != (1, 0):
            numbers = numbers * unit.factor + unit.offset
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
                f"numbers. Name the column that holds the {role} with columns=."
            )
        column, values, _ = found
        if column.meaning.odd_unit:
            raise DataError(
                f"the unit {column.meaning.odd_unit!r} of {column.title!r} is not one "
                f"of {symbols(role)}. Give it with units=, or name another column "
                "with columns=."
            )
        for rival in self.roles[role]:
            tied = rival.meaning.rank == column.meaning.rank
            if tied and rival != column and not rival.meaning.odd_unit:
                other, _ = self.convert(rival)
                if np.any(np.abs(other - values) > 0.02 * np.nanmax(np.abs(values))):
                    raise DataError(
                        f"columns {column.position} and {rival.position} "
                        f"({listing([column.title, rival.title])}) may both be the "
                        f"{role}, and they differ. Choose one with columns=."
                    )
        if (missing := np.isnan(values)).any():
            self.account.warn(
                f"{column.title!r} has no number in {missing.sum()} row(s), first at "
                f"row {self.table.cells.index[missing.argmax()]}; {role} is NaN there."
            )
        return found

    def add_voltages(self) -> None:
        """Add the voltage, and those of a pack's cells."""
        cells = []
        for column in self.roles["voltage_channel"]:
            values, unit = self.convert(column)
            if not np.any(values > 0):
                self._drop(column)
            else:
                cells.append((column, *self._in_volts(column, values, unit, 100.0)))
        if self.roles["voltage"]:
            column, values, unit = self.required("voltage")
            self.add(
                "voltage", column, *self._in_volts(column, values, unit, _MOST_VOLTS)
            )
        # One numbered voltage beside the main one is an auxiliary probe.
        if len(cells) == 1 and self.found and not is_ours(cells[0][0].title):
            cells = cells if cells[0][0].chosen else []
        names = _number("voltage", [column for column, _, _ in cells])
        zeros = sum(np.sum(values == 0) for _, values, _ in cells)
        for name, (column, values, symbol) in zip(names, cells, strict=True):
            self.add(name, column, np.where(values == 0, np.nan, values), symbol)
        if zeros:
            self.account.warn(f"{zeros} cell voltage(s) are exactly 0, and became NaN.")
        if cells and "voltage" not in self.found:
            total = np.sum([self.found[name] for name in names], axis=0)
            self.found = {"voltage": total, **self.found}
            self.account.use("voltage", "sum of the cells", "V")
            self.account.warn(
                f"No column holds the whole voltage, so it is the sum of "
                f"{listing(x.title for x, _, _ in cells)}, as for cells in series. "
                "Name another with columns=."
            )

    def _in_volts(
        self, column: Column, values: Floats, unit: Unit | None, most: float
    ) -> tuple[Floats, str]:
        level = typical(values)
        if 0 < level < 0.02 and not column.unit_given:
            self.account.warn(
                f"{column.title!r} is only about {level:.2g} V. If its unit or its "
                "thousands mark misleads, give the unit with units=."
            )
        if column.unit_given or level <= most:
            return values, unit.symbol if unit else "V"
        if unit or level > 1000 * most:
            raise DataError(
                f"{column.title!r} would be about {level:,.0f} V, which no battery "
                'has. Give its unit, as in units={"voltage": "mV"}.'
            )
        self.account.warn(
            "Read voltages that have no unit, and are in the thousands, as mV. Pass "
            "units= to confirm or change that."
        )
        return values / 1000, "mV"

    def add_temperatures(self) -> None:
        """Add the cell's temperature, or else a channel's, or else the chamber's."""
        main = self._live_temperatures("temperature", 1)
        channels = self._live_temperatures("temperature_channel")
        best = main or channels or self._live_temperatures("ambient", 1)
        if best:
            self.add("temperature", *best[0])
        if len(channels) > 1 or (channels and (main or is_ours(channels[0][0].title))):
            names = _number("temperature", [column for column, _, _ in channels])
            for name, channel in zip(names, channels, strict=True):
                self.add(name, *channel)
        zeros = [
            column.title
            for role in ("temperature", "temperature_channel")
            for column in self.roles[role]
            if not best and np.any(self.convert(column)[0] == 0)
        ]
        if zeros:
            self.account.warn(
                f"The log has no temperature: {listing(zeros)} never leave(s) 0, as "
                "with no sensor. If it was really 0 °C, name the column with columns=."
            )

    def _live_temperatures(
        self, role: str, most: int | None = None
    ) -> list[tuple[Column, Floats, str]]:
        live: list[tuple[Column, Floats, str]] = []
        for column in sorted(self.roles[role], key=lambda x: x.meaning.channel):
            if len(live) == most:
                break
            values, unit = self.convert(column)
            if unit is None:
                values, unit = self._in_celsius(column, values)
            possible = (values > _COLDEST) & (values < _HOTTEST)
            impossible = ~possible & ~np.isnan(values)
            reads = possible & (column.chosen or values != unit.offset)
            if not reads.any() or impossible.sum() > 9 * possible.sum():
                self._drop(column)
                continue
            if impossible.any():
                values = np.where(possible, values, np.nan)
                self.account.warn(
                    f"{column.title!r} has {impossible.sum()} impossible reading(s), "
                    "which became NaN."
                )
            live.append((column, values, unit.symbol))
        return live

    def _in_celsius(self, column: Column, values: Floats) -> tuple[Floats, Unit]:
        level = typical(values[values > 0])
        advice = 'Give its unit, as in units={"temperature": "K"}, "F" or "0.1 C".'
        if 230 < level < 370 and np.any(values % 1 > 0):
            self.account.warn(f"Read {column.title!r} as kelvin. {advice}")
            return values + SPELLINGS["k"].offset, SPELLINGS["k"]
        if 65 < level < _HOTTEST:
            self.account.warn(
                f"Read {column.title!r} as °C, though it is about {level:.0f}. {advice}"
            )
        return values, SPELLINGS["c"]

    def add_ratio(self, name: str) -> None:
        """Add SOC or SOH as a fraction."""
        if not (found := self.first_filled(name)):
            return
        column, values, unit = found
        known = values[~np.isnan(values)] if np.isnan(values).any() else values
        level = np.quantile(known[:: 1 + len(known) // 10_000], 0.99)
        if not column.chosen and not known.any():
            self._drop(column)
            self.account.warn(
                f"{column.title!r} is always 0, so the log has no {name}."
            )
            return
        if unit is None and level > 1.5:
            values, unit, level = values / 100, SPELLINGS["%"], level / 100
            self.account.note(f"Read {column.title!r} as a percentage.")
        too_small = unit == SPELLINGS["%"] and level <= 0.0101
        if (level > 1.5 or too_small) and not column.unit_given:
            self.account.warn(
                f"{column.title!r} gives a {name} of up to {level:.3g}, where 1 is "
                f'full. Give its unit, as in units={{"{name}": "fraction"}}.'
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

    def _drop(self, column: Column) -> None:
        self.used.add(column.position)
        self.account.note(f"Left out {column.title!r}, which has no real reading.")


def typical(values: Floats) -> float:
    """Return the median size of the readings that are not 0, from a sample."""
    sample = np.abs(values[:: max(1, len(values) // 1000)])
    sample = sample[sample > 0]
    return float(np.median(sample)) if len(sample) else 0.0


def _number(kind: str, columns: list[Column]) -> list[str]:
    """Name channels by their own numbers, unless those collide."""
    numbers = [column.meaning.channel for column in columns]
    if len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(numbers) + 1))
    return [f"{kind}_{number + (0 in numbers)}" for number in numbers]


def _with_units(
    cells: pd.Series, decimal: str, column: Column
) -> tuple[Floats, Unit] | None:
    """Read cells such as ``3.7 V`` and ``850 mA``, each by its own unit."""
    quantity = QUANTITIES.get(column.meaning.role)
    number, spelling = pc.extract_regex(as_text(cells), _NUMBER_AND_UNIT).flatten()
    codes, spellings = pd.factorize(spelling.to_pandas())
    units = [parse_unit(text) for text in spellings]
    units = [unit if unit and unit.quantity == quantity else None for unit in units]
    if not any(units):
        return None
    scales = [(x.factor, x.offset) if x else (np.nan, 0) for x in [*units, None]]
    factor, offset = np.array(scales)[codes].T
    return parse_numbers(number, decimal) * factor + offset, next(filter(None, units))
