"""What the hybrid's regressor reads: each reading, and means over its past."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats, advance_clock
from .._filter import Readings
from .._utils.jit import from_records, jit, record_type, to_records

TIME_CONSTANTS = np.array([5.0, 20.0, 60.0, 200.0, 600.0, 1800.0])  # s, for a new fit

# The reading comes first, then the means of its voltage and of its current, and then
# how full every second mean is, which says how long ago the run began.
VOLTAGE, CURRENT, TEMPERATURE, FIRST_MEAN = range(4)


class _Clock:
    since_voltage: float  # s
    usual_step: float  # s


_CLOCK = record_type(_Clock)


class Means(NamedTuple):
    """Exponential means that are under way. Each is its sum over its weight."""

    weights: Floats
    voltage_sums: Floats
    current_sums: Floats
    clock: Any  # an array of one _Clock

    @classmethod
    def blank(cls, n_means: int) -> Self:
        """Return room for a run."""
        weights, voltage_sums, current_sums = np.zeros((3, n_means))
        return cls(weights, voltage_sums, current_sums, np.zeros(1, _CLOCK))

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Undo :meth:`save`."""
        arrays = {name: np.array(saved[name]) for name in saved.keys() - {"clock"}}
        return cls(clock=to_records([saved["clock"]], _CLOCK), **arrays)

    def save(self) -> dict[str, Any]:
        """Return plain data, in which everything has a name."""
        return self._asdict() | {"clock": from_records(self.clock)[0]}


def current_columns(n_means: int) -> list[int]:
    """Return the positions of the current and its means."""
    return [CURRENT, *range(FIRST_MEAN + n_means, FIRST_MEAN + 2 * n_means)]


def fullness_columns(n_means: int) -> slice:
    """Return the positions of the means' weights."""
    return slice(FIRST_MEAN + 2 * n_means, None)


@jit
def compute_features(
    readings: Readings, period: float, time_constants: Floats, means: Means
) -> Floats:
    """Return the features of each reading; NaN where it has no voltage."""
    weights, voltage_sums, current_sums, _ = means
    clock, n_means = means.clock[0], len(time_constants)
    first_current, first_fullness = FIRST_MEAN + n_means, FIRST_MEAN + 2 * n_means
    features = np.empty((len(readings), first_fullness + n_means // 2))
    gains, last_step = np.empty(n_means), np.nan
    for row in range(len(readings)):
        reading = readings[row]
        if np.isnan(reading.step):
            weights[:] = clock.since_voltage = clock.usual_step = 0.0
        else:
            clock.since_voltage += reading.step
        if np.isnan(reading.voltage):
            features[row] = np.nan
            continue
        step, clock.since_voltage = clock.since_voltage, 0.0
        is_gap, clock.usual_step = advance_clock(step, clock.usual_step)
        if is_gap or weights[0] == 0:
            weights[:] = voltage_sums[:] = current_sums[:] = 0.0
            step = period
        if step != last_step:
            last_step = step
            for k in range(n_means):
                gains[k] = -np.expm1(-step / time_constants[k])
        features[row, VOLTAGE] = reading.voltage
        features[row, CURRENT] = reading.current
        features[row, TEMPERATURE] = reading.temperature
        for k in range(n_means):
            weights[k] += gains[k] * (1 - weights[k])
            voltage_sums[k] += gains[k] * (reading.voltage - voltage_sums[k])
            current_sums[k] += gains[k] * (reading.current - current_sums[k])
            features[row, FIRST_MEAN + k] = voltage_sums[k] / weights[k]
            features[row, first_current + k] = current_sums[k] / weights[k]
        for k in range(n_means // 2):
            features[row, first_fullness + k] = weights[2 * k + 1]
    return features
