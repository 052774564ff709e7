"""A stream's past readings, thinned and bounded, to be fitted to or played again."""

from math import isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from .._contract import SIGNALS, advance_clock

MOST_ROWS = 40_000  # four weeks of a home battery

# A row is the mean of the readings until either has passed. Two make no gap.
_ROW_SECONDS = 55.0
_ROW_CHARGE = 0.005  # of the capacity
_SPARE_ROWS = 1_000  # the oldest are dropped this many at a time
_ROW_BYTES = 16


class StreamHistory:
    """Rows of the step in s and the mean signals, in single precision."""

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        saved = saved or {
            "rows": b"",
            "sums": [0.0] * 7,
            "usual_step": 0.0,
            "n_ever": 0,
        }
        self.rows, self.usual_step = bytearray(saved["rows"]), saved["usual_step"]
        # Each signal's integral, the seconds for which it was read, and the A·s passed.
        self.sums: list[float] = list(saved["sums"])
        self.n_ever: int = saved["n_ever"]  # with the rows that have been dropped

    def __len__(self) -> int:
        return len(self.rows) // _ROW_BYTES

    def add(self, step: float, signals: tuple[float, ...], capacity: float) -> None:
        """Take a reading's voltage, current and temperature. ``capacity`` is in Ah."""
        is_gap = isnan(step)
        if not is_gap:
            is_gap, self.usual_step = advance_clock(step, self.usual_step)
        if is_gap or step >= _ROW_SECONDS:
            self._end_row()
            self._append([0.0 if isnan(step) else step, *signals])
            return
        sums = self.sums
        for at, value in enumerate(signals):
            if not isnan(value):
                sums[at] += step * value
                sums[3 + at] += step
        sums[6] += step * abs(signals[1])
        if sums[4] >= _ROW_SECONDS or sums[6] >= 3600 * _ROW_CHARGE * capacity:
            self._end_row()

    def table(self) -> pd.DataFrame:
        """Return a copy of the rows as a log."""
        rows = np.frombuffer(bytes(self.rows), "<f4").reshape(-1, 4).astype(float)
        table = pd.DataFrame(rows, columns=["time", *SIGNALS])
        return table.assign(time=table["time"].cumsum())

    def save(self) -> dict[str, Any]:
        """Return a copy as plain data."""
        return vars(self) | {"rows": bytes(self.rows), "sums": list(self.sums)}

    def _end_row(self) -> None:
        sums, self.sums = self.sums, [0.0] * 7
        if sums[4]:
            means = (
                sums[at] / sums[3 + at] if sums[3 + at] else nan for at in range(3)
            )
            self._append([sums[4], *means])

    def _append(self, row: list[float]) -> None:
        if len(self) >= MOST_ROWS:
            del self.rows[: _SPARE_ROWS * _ROW_BYTES]
        self.rows += np.array(row, "<f4").tobytes()
        self.n_ever += 1
