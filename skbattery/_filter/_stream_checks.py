"""Check a stream's units, sign and codes now and then, as a table's are."""

from collections import deque
from typing import Any

import numpy as np
import pandas as pd

from .._contract import (
    SIGNALS,
    as_log,
    check_current_sign,
    find_other_unit,
    warn,
    warn_of_codes,
)

_FEWEST_READINGS = 32  # checks come after 1, 32, 64, ... readings, and then steadily
_MOST_READINGS = 1024
_LONGEST_WAIT = 16 * _MOST_READINGS  # so that checks take little of the time


class StreamChecks:
    """The last readings of a stream. They are not saved with it."""

    def __init__(self, estimator: Any, withstands_codes: bool = False) -> None:
        self.ranges, self.pace = dict(estimator.signal_ranges_), estimator.pace_
        heat = self.ranges.pop("temperature", None)
        self.heat = {"temperature": heat} if heat else {}
        self.readings: deque[tuple[float, ...]] = deque(maxlen=_MOST_READINGS)
        self.count, self.due = 0, 1
        self.pending = {"units", "temperature"}  # each kind of fault is told of once
        if not withstands_codes:
            self.pending.add("codes")
        self.signals = [name for name in SIGNALS if name in self.ranges]
        self.largest = 2 * np.abs(self.ranges.get("current", np.inf)).max()

    def add(self, *reading: float) -> None:
        """Take a step, voltage, current and temperature."""
        self.readings.append(reading)
        self.count += 1
        if self.count == self.due:
            self.due = max(
                self.count + min(self.count, _LONGEST_WAIT), _FEWEST_READINGS
            )
            self._check()
        elif abs(reading[2]) > self.largest:  # one such reading would spoil a count
            self.largest = abs(reading[2])
            self._check()

    def _check(self) -> None:
        table = pd.DataFrame(self.readings, columns=["time", *SIGNALS])
        # Equal times would pass for two recordings.
        table = table[table["time"] != 0].assign(time=table["time"].fillna(0).cumsum())
        if table.empty:
            return
        log = as_log(table)
        if "codes" in self.pending and warn_of_codes(as_log(table, self.signals)):
            self.pending.remove("codes")
            self.readings.clear()  # they would mislead the other checks
        elif "units" in self.pending and (
            _tell(find_other_unit(log, self.ranges, self.pace))
            or check_current_sign(log, log["voltage"], log["current"])
        ):
            self.pending.remove("units")
        if "temperature" in self.pending and _tell(
            find_other_unit(log, self.heat, None)
        ):
            self.pending.remove("temperature")


def _tell(finding: str | None) -> bool:
    if finding:
        warn(finding)
    return bool(finding)
