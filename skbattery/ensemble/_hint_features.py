"""What the hybrid's regressor reads, and the examples that it is trained on."""

import numpy as np

from .._contract import Floats, Ints, Log, advance_clock
from .._jit import jit
from ..physics._calibration import make_readings

_TIME_CONSTANTS = np.array([5.0, 20.0, 60.0, 200.0, 600.0, 1800.0])
_N_MEANS = len(_TIME_CONSTANTS)
# Voltage, current, temperature, the means of the first two, and how full three of the
# means are, which says how long ago the run began.
N_FEATURES = 3 + 2 * _N_MEANS + 3
TEMPERATURE, FULLNESS = 2, slice(N_FEATURES - 3, None)

_N_COPIES, _N_WHOLE_COPIES = 12, 4
_MOST_EXAMPLES = 250_000
# The shares of runs that get a current offset, and a changed resistance.
_OFFSET_SHARE, _RESISTANCE_SHARE = 0.12, 0.25


def new_feature_memory() -> Floats:
    """Return room for the means' weights, their two sums, and the clock."""
    return np.zeros((4, _N_MEANS))


@jit
def compute_features(readings: Floats, period: float, memory: Floats) -> Floats:
    """Return the features of each reading; NaN where it has no voltage."""
    weight, voltage_sum, current_sum, clock = memory[0], memory[1], memory[2], memory[3]
    features = np.full((len(readings), N_FEATURES), np.nan)
    gain, last_step = np.zeros(_N_MEANS), 0.0
    for row in range(len(readings)):
        voltage, current = readings[row, 1], readings[row, 2]
        if np.isnan(readings[row, 0]):
            memory[:] = 0.0
        else:
            clock[0] += readings[row, 0]  # since the last voltage
        if np.isnan(voltage):
            continue
        step, clock[0] = clock[0], 0.0
        hole, clock[1] = advance_clock(step, clock[1])
        if hole or weight[0] == 0:
            memory[:3], step = 0.0, period
        if step != last_step:
            last_step = step
            for k in range(_N_MEANS):
                gain[k] = -np.expm1(-step / _TIME_CONSTANTS[k])
        features[row, 0], features[row, 1] = voltage, current
        features[row, TEMPERATURE] = readings[row, 3]
        for k in range(_N_MEANS):
            weight[k] += gain[k] * (1 - weight[k])
            voltage_sum[k] += gain[k] * (voltage - voltage_sum[k])
            current_sum[k] += gain[k] * (current - current_sum[k])
            features[row, 3 + k] = voltage_sum[k] / weight[k]
            features[row, 3 + _N_MEANS + k] = current_sum[k] / weight[k]
        for k in range(3):
            features[row, N_FEATURES - 3 + k] = weight[2 * k + 1]
    return features


def shift_current(features: Floats, offset: float) -> Floats:
    """Return the features as a current sensor with an offset would have given them."""
    shifted = features.copy()
    shifted[:, [1, *range(3 + _N_MEANS, 3 + 2 * _N_MEANS)]] += offset
    return shifted


def make_examples(
    log: Log, ocv: Floats, capacity: float, rng: np.random.RandomState
) -> tuple[Floats, Ints]:
    """Sample features, and their rows, from copies of a log as the field would give it.

    The copies are cut into cold starts, and have sensor noise. A few have a current
    offset, or more or less resistance.
    """
    features, rows = [], []
    per_copy = min(_MOST_EXAMPLES / _N_COPIES, len(log))
    for copy in range(_N_COPIES):
        whole, noisy = copy < _N_WHOLE_COPIES, copy % 2
        length = max(rng.choice([600, 1800, 3600]), 30 * log.period)
        part = log if whole else log.cut(length, rng.uniform(0, length))
        offsets = rng.normal(0, 0.08 * capacity, part.n_runs)
        offsets *= rng.rand(part.n_runs) < _OFFSET_SHARE
        readings = make_readings(part)
        extra = rng.normal(0, 0.15, part.n_runs) * (
            rng.rand(part.n_runs) < _RESISTANCE_SHARE
        )
        readings[:, 1] += extra[part.run] * (log["voltage"] - ocv)
        readings[:, 1] *= rng.normal(1, 7e-4 * noisy, len(log))
        readings[:, 2] += rng.normal(offsets[part.run], 0.008 * capacity * noisy)

        # The first moments are few, hard, and decide where the filter starts.
        age = part.time - part.time[part.starts[part.run]]
        odds = 1 + 5 * np.exp(-age / 60) + 30 * whole * np.exp(-age / 10)
        chosen = rng.rand(len(log)) < odds * per_copy / odds.sum()
        chosen = np.flatnonzero(
            (chosen | (per_copy == len(log))) & ~np.isnan(readings[:, 1])
        )
        features.append(
            compute_features(readings, log.period, new_feature_memory())[chosen]
        )
        rows.append(chosen)
    return np.vstack(features), np.concatenate(rows)
