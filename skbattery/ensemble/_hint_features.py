"""What the hybrid's regressor reads, and the examples that it is trained on."""

import numpy as np

from .._contract import Floats, Ints, Log, advance_clock
from .._jit import jit
from ..physics._calibration import make_readings
from ..physics._circuit import EquivalentCircuit
from ..physics._tables import look_up, temperature_of

_TIME_CONSTANTS = np.array([5.0, 20.0, 60.0, 200.0, 600.0, 1800.0])
_N_MEANS = len(_TIME_CONSTANTS)
# Voltage, current, temperature, the means of the first two, and how full three of the
# means are, which says how long ago the run began.
N_FEATURES = 3 + 2 * _N_MEANS + 3
TEMPERATURE, FULLNESS = 2, slice(N_FEATURES - 3, None)

_COPIES = ("whole",) * 2 + ("continued",) * 4 + ("cut",) * 8
_N_OPENINGS, _OPENING_SECONDS = 40, 900
_MOST_EXAMPLES = 250_000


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
    log: Log, soc: Floats, circuit: EquivalentCircuit, rng: np.random.RandomState
) -> tuple[Floats, Ints]:
    """Sample features, and their rows, from copies of a log as the field would give it.

    Lab runs each start a recording of their own. In the field a recording may start
    anywhere, or long before. So some copies are cut into cold starts, and others are
    given a past.
    """
    features, rows, capacity = [], [], circuit.capacity_
    ocv = look_up(circuit.tables_, circuit.bounds_, soc, temperature_of(log))[:, 0]
    per_copy = min(_MOST_EXAMPLES / len(_COPIES), len(log))
    for number, kind in enumerate(_COPIES):
        length = max(rng.choice([600, 1800, 3600]), 30 * log.period)
        part = log.cut(length, rng.uniform(0, length)) if kind == "cut" else log
        readings = _misread(part, ocv, capacity, number % 2, rng, 0.12)
        if kind == "continued":
            computed = _with_a_past(log, readings, soc, capacity, rng)
        else:
            computed = compute_features(readings, log.period, new_feature_memory())

        # The first moments are few, hard, and decide where the filter starts.
        age = part.time - part.time[part.starts[part.run]]
        odds = 1 + 5 * np.exp(-age / (600 if kind == "continued" else 60))
        odds += 50 * (kind == "whole") * np.exp(-age / 10)
        chosen = rng.rand(len(log)) < odds * per_copy / odds.sum()
        chosen = (chosen | (per_copy == len(log))) & ~np.isnan(readings[:, 1])
        features.append(computed[chosen])
        rows.append(np.flatnonzero(chosen))

    # Each run has one true start, too few to show what a sensor's offset does there.
    age = log.time - log.time[log.starts[log.run]]
    is_early = (age < _OPENING_SECONDS) & ~np.isnan(log["voltage"])
    early, odds = log.subset(is_early), np.exp(-age[is_early] / 200)
    for number in range(_N_OPENINGS * is_early.any()):
        readings = _misread(early, ocv[is_early], capacity, number % 2, rng, 0.4)
        chosen = rng.rand(len(early)) < odds * per_copy / _N_OPENINGS / odds.sum()
        features.append(
            compute_features(readings, log.period, new_feature_memory())[chosen]
        )
        rows.append(np.flatnonzero(is_early)[chosen])
    return np.vstack(features), np.concatenate(rows)


def _misread(
    log: Log,
    ocv: Floats,
    capacity: float,
    noise: float,
    rng: np.random.RandomState,
    offset_share: float,
) -> Floats:
    """Add sensor noise, and give a few runs a current offset or another resistance."""

    def in_some_runs(spread: float, share: float) -> Floats:
        sizes = rng.normal(0, spread, log.n_runs) * (rng.rand(log.n_runs) < share)
        return sizes[log.run]

    readings = make_readings(log)
    readings[:, 1] += in_some_runs(0.15, share=0.08) * (log["voltage"] - ocv)
    readings[:, 1] *= rng.normal(1, 7e-4 * noise, len(log))
    offset = in_some_runs(0.08 * capacity, offset_share)
    readings[:, 2] += rng.normal(offset, 0.008 * capacity * noise)
    return readings


def _with_a_past(
    log: Log, readings: Floats, soc: Floats, capacity: float, rng: np.random.RandomState
) -> Floats:
    """Compute features as if runs followed a rest, or a run that ended at their SOC."""
    runs, resting = list(log.runs()), np.abs(log["current"]) < 0.1 * capacity
    ends, features = log.starts[1:] - 1, []
    for rows in runs:
        fitting = resting[ends] & (np.abs(soc[ends] - soc[rows.start]) < 0.03)
        own, memory = readings[rows].copy(), new_feature_memory()
        if fitting.any() and rng.rand() < 0.7:
            past = readings[runs[rng.choice(np.flatnonzero(fitting))]]
        elif resting[rows.start]:
            past = np.tile([60.0, *own[0, 1:]], (rng.randint(1, 90), 1))
        else:
            past = own[:0]
        compute_features(past, log.period, memory)
        own[0, 0] = log.period
        features.append(compute_features(own, log.period, memory))
    return np.vstack(features)
