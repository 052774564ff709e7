"""Check a stream's units, sign and codes now and then, on its last readings."""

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
from ._datasheet import DatasheetCheck

_FEWEST_READINGS = 32  # checks come after 1, 32, 64, ... readings, and then steadily
_MOST_READINGS = 1024
_LONGEST_WAIT = 16 * _MOST_READINGS  # so that checks take little of the time


class StreamChecks:
    """The last readings of a stream. They are not saved with it."""

    def __init__(self, estimator: Any, withstands_codes: bool = False) -> None:
        self.ranges, self.throughput = dict(estimator.signal_ranges_), estimator.pace_
        # Each kind of fault is told of once, and each signal's codes.
        self.coded = [n for n in SIGNALS if n in self.ranges and not withstands_codes]
        self.checks_units = True
        celsius = self.ranges.pop("temperature", None)
        self.temperature_range = {"temperature": celsius} if celsius else {}
        self.readings: deque[tuple[float, ...]] = deque(maxlen=_MOST_READINGS)
        self.count, self.due = 0, 1
        self.largest = 2 * np.abs(self.ranges.get("current", np.inf)).max()
        datasheet = getattr(estimator, "datasheet_", None)
        self.battery = DatasheetCheck(datasheet) if datasheet else None

    def add(self, *reading: float) -> None:
        """Take a step, voltage, current and temperature."""
        self.readings.append(reading)
        self.count += 1
        if self.battery:
            self.battery.add(*reading)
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
        if told := [name for name in self.coded if warn_of_codes(log, [name])]:
            self.coded = [name for name in self.coded if name not in told]
            self.readings.clear()  # they would mislead the other checks
            return
        if self.checks_units:
            self.checks_units = not (
                warn(find_other_unit(log, self.ranges, self.throughput))
                or check_current_sign(log, log["voltage"], log["current"])
            )
        if warn(find_other_unit(log, self.temperature_range)):
            self.temperature_range = {}
