"""Choose among a file's temperatures, and find their unit."""

import numpy as np

from .._names import (
    PLAIN,
    SPELLINGS,
    UNSURE,
    Unit,
    is_constant_code,
    is_ours,
    name_channels,
    parse_unit,
    without_wide_codes,
)
from .._utils.options import option
from ._account import listing
from ._cells import Floats
from ._columns import Column
from ._signals import Signals, typical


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
        return values * unit.factor + unit.offset, unit
    if 65 < level < 1000 and not is_constant_code(values, "temperature"):
        signals.account.warn(
            f"Read {column.title!r} as °C, though it is about {level:.0f}. {advice}"
        )
    return values, SPELLINGS["c"]
