"""Point out cells that are never read, or whose readings have stopped."""

from math import inf, nan

import numpy as np

from .._contract import Floats, warn
from ._columns import PackColumns
from ._state import Cells

_POLLING_TIME = 900.0  # s; the slowest BMS has read every cell by then
_LONGEST_STEP = 60.0  # s that count towards it, so that a gap is no time unread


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
