"""Examples for the hybrid's regressor: training runs, as the field would log them."""

import numpy as np

from .._contract import Floats, Ints, Log
from .._filter import Readings, make_readings
from ._features import TIME_CONSTANTS, Means, compute_features

_COPIES = ("whole",) * 2 + ("continued",) * 4 + ("cut",) * 8
_N_OPENINGS, _OPENING_SECONDS = 40, 900
_MOST_EXAMPLES = 100_000
_OFFSET_STD, _OFFSET_SHARE = 0.08, 0.4  # C, in this share of the openings


def make_examples(
    log: Log, soc: Floats, capacity: float, rng: np.random.RandomState
) -> tuple[Floats, Ints]:
    """Sample features, and their rows, from copies of a log as the field would give it.

    Lab runs each start a recording of their own. In the field a recording may start
    anywhere, or long before. So some copies are cut into cold starts, and others are
    given a past.

    Only the first minutes of a run get a sensor's offset, and no copy gets another
    resistance. Either would hide the few millivolts that tell the SOC on a flat curve,
    and the filter allows for both.
    """
    features, rows = [], []
    per_copy = min(_MOST_EXAMPLES / len(_COPIES), len(log))
    for number, kind in enumerate(_COPIES):
        length = max(rng.choice([600, 1800, 3600]), 30 * log.period)
        part = log.cut(length, rng.uniform(0, length)) if kind == "cut" else log
        readings = _misread(part, capacity, number % 2, rng)
        if kind == "continued":
            computed = _with_a_past(log, readings, soc, capacity, rng)
        else:
            computed = _features(readings, log.period)

        # The first moments are few, hard, and decide where the filter starts.
        age = part.time - part.time[part.starts[part.run]]
        odds = 1 + 5 * np.exp(-age / (600 if kind == "continued" else 60))
        odds += 50 * (kind == "whole") * np.exp(-age / 10)
        chosen = rng.rand(len(log)) < odds * per_copy / odds.sum()
        chosen = (chosen | (per_copy == len(log))) & ~np.isnan(readings["voltage"])
        features.append(computed[chosen])
        rows.append(np.flatnonzero(chosen))

    # Each run has one true start, too few to show what a sensor's offset does there.
    age = log.time - log.time[log.starts[log.run]]
    is_early = (age < _OPENING_SECONDS) & ~np.isnan(log["voltage"])
    early, odds = log.subset(is_early), np.exp(-age[is_early] / 200)
    for number in range(_N_OPENINGS * is_early.any()):
        readings = _misread(early, capacity, number % 2, rng)
        offsets = rng.normal(0, _OFFSET_STD * capacity, early.n_runs)
        offsets *= rng.rand(early.n_runs) < _OFFSET_SHARE
        readings["current"] += offsets[early.run]
        chosen = rng.rand(len(early)) < odds * per_copy / _N_OPENINGS / odds.sum()
        features.append(_features(readings, log.period)[chosen])
        rows.append(np.flatnonzero(is_early)[chosen])
    return np.vstack(features), np.concatenate(rows)


def _misread(
    log: Log, capacity: float, noise: float, rng: np.random.RandomState
) -> Readings:
    readings = make_readings(log)
    readings["voltage"] *= rng.normal(1, 7e-4 * noise, len(log))
    readings["current"] += rng.normal(0, 0.008 * capacity * noise, len(log))
    return readings


def _with_a_past(
    log: Log,
    readings: Readings,
    soc: Floats,
    capacity: float,
    rng: np.random.RandomState,
) -> Floats:
    """Compute features as if runs followed a rest, or a run that ended at their SOC."""
    runs, resting = list(log.runs()), np.abs(log["current"]) < 0.1 * capacity
    ends, features = log.starts[1:] - 1, []
    for rows in runs:
        fitting = resting[ends] & (np.abs(soc[ends] - soc[rows.start]) < 0.03)
        own, means = readings[rows].copy(), Means.blank(len(TIME_CONSTANTS))
        if fitting.any() and rng.rand() < 0.7:
            past = readings[runs[rng.choice(np.flatnonzero(fitting))]]
        elif resting[rows.start]:
            past = np.repeat(own[:1], rng.randint(1, 90))
            past["step"] = 60.0
        else:
            past = own[:0]
        _features(past, log.period, means)
        own["step"][0] = log.period
        features.append(_features(own, log.period, means))
    return np.vstack(features)


def _features(readings: Readings, period: float, means: Means | None = None) -> Floats:
    means = means or Means.blank(len(TIME_CONSTANTS))
    return compute_features(readings, period, TIME_CONSTANTS, means)
