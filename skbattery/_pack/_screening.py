"""Keep the cell voltages that can be believed, and point out cells that have none."""

from math import inf, nan
from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats, warn
from .._utils.jit import inline, jit, record_type
from ._columns import PackColumns
from ._model import Cells

# In place of a voltage: the channel is stuck, so what it read before was no reading.
RETRACTED = np.inf

_POLLING_TIME = 900.0  # s; the slowest BMS has read every cell by then
_LONGEST_STEP = 60.0  # s that count towards it, so that a gap is no time unread


class Limits:
    """What a reading must keep to. Shares are of the cells' voltage."""

    lowest: float  # V
    highest: float  # V
    furthest: float  # share by which a cell may differ from the others
    # A reading that repeats is stale once the pack has moved this far without it.
    stale_current: float  # A
    stale_share: float
    memory: float  # s, over which the channels' usual differences are averaged


class Channel:
    """One cell's voltage sensor. Each value is NaN until it is known."""

    last: float  # V
    n_changes: float
    # The pack when it last changed. The current is infinite once it is stale.
    current: float  # A
    level: float  # V, the plain mean of the cells
    pack: float  # V
    apart: float  # V, its usual difference from the mean cell


class Whole:
    """The pack's own voltage sensor."""

    ratio: float  # of the mean cell's voltage to the pack's
    mean: float  # V, the last of the mean cell


LIMITS, CHANNEL, WHOLE = map(record_type, (Limits, Channel, Whole))


class Sensors(NamedTuple):
    """What one run has shown of the sensors."""

    channels: Any
    whole: Any  # an array of one Whole

    @classmethod
    def blank(cls, n_cells: int) -> Self:
        sensors = cls(np.full(n_cells, np.nan, CHANNEL), np.full(1, np.nan, WHOLE))
        sensors.channels["n_changes"] = 0
        return sensors


@jit
def screen(
    limits: Any, sensors: Sensors, readings: Any, voltages: Floats, first: int
) -> None:
    """Put NaN for each bad reading, and the mean cell's voltage for the pack's.

    ``voltages`` has a row for each cell, whose column ``first`` is the first reading's.
    """
    for row in range(len(readings)):
        _screen_row(limits[0], sensors, readings[row], voltages[:, first + row])


@inline
def _screen_row(c: Any, sensors: Sensors, reading: Any, voltages: Floats) -> None:
    level, count = 0.0, 0
    for voltage in voltages:
        if c.lowest < voltage < c.highest:
            level, count = level + voltage, count + 1
    level = level / count if count else np.nan

    # Each cell votes for the mean, so that it does not jump when some drop out.
    votes, n_votes, n_known, usual = 0.0, 0, 0, 0.0
    for k in range(len(voltages)):
        channel = sensors.channels[k]
        voltages[k] = _judge(c, channel, reading, voltages[k], level)
        if np.isfinite(voltages[k]):
            apart = 0.0 if np.isnan(channel.apart) else channel.apart
            votes, n_votes = votes + voltages[k] - apart, n_votes + 1
        if not np.isnan(channel.apart):
            n_known, usual = n_known + 1, usual + channel.apart

    gain = 0.0 if np.isnan(reading.step) else min(reading.step / c.memory, 0.1)
    by_cells = votes / n_votes if n_votes else np.nan
    share = n_votes / max(n_known, n_votes, 1)
    mean = _blend(c, sensors.whole[0], reading.voltage, by_cells, share, gain)
    for k in range(len(voltages)):
        channel = sensors.channels[k]
        if not np.isnan(channel.apart):
            channel.apart -= usual / n_known
        if np.isfinite(voltages[k]):
            apart = voltages[k] - mean
            is_first = np.isnan(channel.apart)
            channel.apart = apart if is_first else _towards(channel.apart, apart, gain)
    reading.voltage = mean


@inline
def _judge(c: Any, channel: Any, reading: Any, voltage: float, level: float) -> float:
    """Return a cell's voltage, or NaN if it is impossible or stale."""
    if not (
        c.lowest < voltage < c.highest and abs(voltage - level) < c.furthest * level
    ):
        return np.nan
    if voltage != channel.last:
        channel.last, channel.n_changes = voltage, channel.n_changes + 1
        channel.current, channel.level = reading.current, level
        channel.pack = reading.voltage
        return voltage
    if channel.current == np.inf:
        return np.nan
    if (
        abs(reading.current - channel.current) > c.stale_current
        or abs(level - channel.level) > c.stale_share * level
        or abs(reading.voltage - channel.pack) > c.stale_share * reading.voltage
    ):
        channel.current = np.inf
        if channel.n_changes > 1:
            return np.nan
        channel.apart = np.nan
        return RETRACTED
    return voltage


@inline
def _blend(
    c: Any, whole: Any, pack: float, by_cells: float, share: float, gain: float
) -> float:
    """Let the pack's voltage stand in for the share of the cells that is not read.

    It counts only through its ratio to them, so the cells need not sum to it.
    """
    by_pack = pack * whole.ratio
    if np.isnan(by_cells):
        is_sound = abs(by_pack - whole.mean) < c.furthest * whole.mean
        whole.mean = by_pack if is_sound else whole.mean
        return by_pack if is_sound else np.nan
    if abs(by_pack - by_cells) < c.furthest / 5 * by_cells:
        whole.ratio = _towards(whole.ratio, by_cells / pack, gain)
        whole.mean = _towards(by_pack, by_cells, share)
    else:
        whole.ratio = by_cells / pack if pack > 0 else whole.ratio
        whole.mean = by_cells
    return whole.mean


@inline
def _towards(old: float, new: float, gain: float) -> float:
    return old + gain * (new - old)


def warn_of_silent_cells(
    columns: PackColumns, ends: list[Cells], limits: dict[str, float]
) -> None:
    """Warn once, of a log whose voltages have been screened."""
    if not columns.names or _warn_of_unread(columns.names, ends):
        return
    steps = np.diff(columns.log.time, prepend=-inf).clip(0, _LONGEST_STEP)
    # At rest a sound reading may repeat for long, and so pass for stale.
    loaded = np.cumsum(steps * (np.abs(columns.current) > limits["stale_current"]))
    for rows in columns.log.runs():
        is_read = np.isfinite(columns.voltages[:, rows])[:, ::-1]
        last_read = loaded[rows][::-1][is_read.argmax(axis=1)]
        if _warn_of_lost(columns.names, np.where(is_read.any(axis=1), last_read, nan)):
            return


class Silence:
    """Does the same for a stream, when each cell has had its turn."""

    def __init__(self, names: list[str], limits: dict[str, float]) -> None:
        self.names, self.least_load = names, limits["stale_current"]
        self.logged, self.loaded, self.due = 0.0, 0.0, _POLLING_TIME if names else inf
        self.last_read = np.full(len(names), nan)

    def add(self, step: float, current: float, voltages: Floats, cells: Cells) -> None:
        """Take a reading that has been screened."""
        step = min(step, _LONGEST_STEP) if step > 0 else 0.0
        self.logged += step
        self.loaded += step * (abs(current) > self.least_load)
        self.last_read[np.isfinite(voltages)] = self.loaded
        if self.logged > self.due:
            is_told = _warn_of_unread(self.names, [cells]) or _warn_of_lost(
                self.names, self.last_read
            )
            self.due = inf if is_told else self.logged + _POLLING_TIME / 10


def _warn_of_unread(names: list[str], ends: list[Cells]) -> bool:
    """Point out any cells that have had no usable reading in any run."""
    n_readings = sum(end.sums["n_readings"] for end in ends)
    unread = np.array(names)[(ends[0].sums["exists"] > 0) & (n_readings == 0)]
    if len(unread):
        warn(
            f"{len(unread)} cell(s), such as {str(unread[0])!r}, are NaN, impossible "
            "or stuck throughout, and are taken to be like the mean cell. The pack's "
            "SOC is too high if one of them is the weakest."
        )
    return len(unread) > 0


def _warn_of_lost(names: list[str], last_read: Floats) -> bool:
    """Point out any cells whose readings have stopped, while the others' go on."""
    if (is_lost := last_read < np.fmax.reduce(last_read) - _POLLING_TIME).any():
        warn(
            f"{is_lost.sum()} cell(s), such as {names[is_lost.argmax()]!r}, have been "
            f"NaN, impossible or stuck for over {_POLLING_TIME / 60:.0f} minutes under "
            "load, and keep what was known of them. Check the cell and its sense wire."
        )
    return bool(is_lost.any())
