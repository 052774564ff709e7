"""What the two discharge estimators read from a log.

The forecaster's regressor sees a discharge against charge, and not time.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._contract import (
    TIME_TOLERANCE,
    Floats,
    Ints,
    Log,
    as_pandas,
    has_names,
    validate_log,
)
from .._numerics.recursions import count_over_gaps
from .._utils.jit import jit

# Runs that start closer together than this, in °C, are at one temperature.
_SAME_TEMPERATURE = 8.0
_MOST_EXAMPLES = 30_000


def validate_discharges(
    estimator: Any,
    X: Any,
    signals: list[str],
    reset: bool,
    ignores_temperature: bool,
    learns: bool,
) -> Log:
    """Validate a log whose temperature may be NaN, or absent if it is not used."""
    X = as_pandas(X)
    if ignores_temperature and not reset and has_names(X) and "temperature" not in X:
        X = X.assign(temperature=np.nan)
    return validate_log(
        estimator,
        X,
        reset=reset,
        signals=signals,
        optional=["temperature"],
        allow_nan=["temperature"] if has_names(X) else False,
        learns=learns,
    )


def starting_temperatures(log: Log) -> Floats:
    """Return each run's first temperature, before the load has warmed the cell."""
    if "temperature" not in log:
        return np.full(log.n_runs, np.nan)
    return log["temperature"][log.starts[:-1]]


def temperature_matters(temperatures: Floats) -> bool:
    """Say whether the runs' temperatures are all known, and differ enough to learn."""
    return bool(np.ptp(temperatures) > _SAME_TEMPERATURE)


class Scales(NamedTuple):
    """The training data's sizes, so that features have no unit, and their grain."""

    charge: float  # Ah in the longest run
    load: float  # A
    low: float  # V
    swing: float  # V
    temperature: float  # °C, to stand in for a missing one; NaN if it is not used
    ticks: int  # in a full discharge
    least_load_share: float
    opening_span: float  # the share of a full discharge over which its start fades
    slope_spans: tuple[float, ...]  # likewise, over which slopes are taken
    rolling_step: float  # likewise, by which a forecast is rolled on
    undershoot: float  # of the swing, by which a forecast may fall below ``low``

    @property
    def least_load(self) -> float:
        """The clock runs no slower than under this load, so that it runs at rest."""
        return self.least_load_share * self.load


def measure_scales(log: Log) -> Scales:
    """Measure the training data."""
    load, starting = np.abs(log["current"]), starting_temperatures(log)
    return Scales(
        charge=float(count_over_gaps(log, load).max()) or 1.0,
        load=float(np.quantile(load, 0.99)) or 1.0,
        low=float(log["voltage"].min()),
        swing=float(np.ptp(log["voltage"])) or 1.0,
        temperature=float(starting.mean()) if temperature_matters(starting) else np.nan,
        ticks=400,
        least_load_share=0.002,
        opening_span=0.02,
        slope_spans=(0.004, 0.02, 0.06),
        rolling_step=0.01,
        undershoot=0.1,
    )


def voltage_at(log: Log, time: Floats) -> Floats:
    """Interpolate each row's own segment at another time; NaN past its end."""
    voltage, found = log["voltage"], np.empty(len(log))
    for rows in map(slice, log.segments[:-1], log.segments[1:]):
        found[rows] = np.interp(time[rows], log.time[rows], voltage[rows])
        found[rows][time[rows] > log.time[rows][-1] + TIME_TOLERANCE] = np.nan
    return found


def describe(log: Log, scales: Scales, seconds: float | Floats) -> pd.DataFrame:
    """Return the features for a forecast some seconds ahead, on the charge's clock."""
    level = (log["voltage"] - scales.low) / scales.swing
    load, progress = _clock(log, scales)
    advance = np.diff(progress, prepend=0)
    advance[log.starts[:-1]] = 0
    first = level[log.starts[log.run]]
    features = {
        "level": level,
        "load": np.sign(-log["current"]) * np.sqrt(load / scales.load),
        "drawn": count_over_gaps(log, -log["current"]) / scales.charge,
        "youth": np.exp(-progress / scales.opening_span),
        "span": np.sqrt(load * seconds / 3600 / scales.charge),
    }
    for span in scales.slope_spans:
        behind = _trail(level - first, advance / span, log.starts)
        features[f"slope_{span:g}"] = np.arcsinh((level - first - behind) / span)
    if not np.isnan(scales.temperature):
        known = pd.Series(log["temperature"]).groupby(log.run).ffill()
        features["warmth"] = known.fillna(scales.temperature).to_numpy()
    index = pd.MultiIndex.from_arrays(
        [log.run, scales.ticks * progress], names=["run", "time"]
    )
    return pd.DataFrame(features, index)


def to_change(learned: Floats, span: Floats, scales: Scales) -> Floats:
    """Turn the regressor's answer, a slope with the knee compressed, into volts."""
    return np.sinh(learned.clip(-12, 12)) * span**2 * scales.swing


def make_examples(
    log: Log, scales: Scales, horizon: float
) -> tuple[pd.DataFrame, Floats]:
    """Return about a row for each tick, in copies that look ahead by different spans.

    A slow run then teaches the long spans that a fast one covers within the horizon.
    """
    load, progress = _clock(log, scales)
    per_second = load / 3600 / scales.charge
    usual = np.add.reduceat(per_second, log.starts[:-1]) / np.diff(log.starts) * horizon
    spans = np.geomspace(
        min(usual.min(), scales.rolling_step), max(usual.max(), scales.rolling_step), 4
    )
    lookaheads = [
        horizon,
        *(span / per_second for span in (*spans, scales.rolling_step)),
    ]
    chosen = np.diff(np.floor(scales.ticks * progress), prepend=-1) != 0
    # The drop as the load comes on takes seconds at any rate, and so less than a tick.
    chosen |= np.isin(np.arange(len(log)) - log.starts[log.run], [0, 1, 2, 4, 8, 16])
    # With many runs, each joins only some of the copies.
    stride = min(
        int(chosen.sum() * len(lookaheads) / _MOST_EXAMPLES) + 1, len(lookaheads)
    )
    turn = np.random.default_rng(0).permutation(log.n_runs)[log.run]

    tables, targets = [], []
    for copy, seconds in enumerate(lookaheads):
        table = describe(log, scales, seconds)
        change = voltage_at(log, log.time + seconds) - log["voltage"]
        slope = np.arcsinh(change / scales.swing / table["span"].to_numpy() ** 2)
        rows = chosen & ~np.isnan(slope) & ((turn + copy) % stride == 0)
        run, tick = log.run[rows] + copy * log.n_runs, scales.ticks * progress[rows]
        index = pd.MultiIndex.from_arrays([run, tick], names=["run", "time"])
        tables.append(table[rows].set_axis(index))
        targets.append(slope[rows])
    return pd.concat(tables), np.concatenate(targets)


def _clock(log: Log, scales: Scales) -> tuple[Floats, Floats]:
    """Return the size of the load, and the share of a full discharge so far."""
    load = np.abs(log["current"]).clip(min=scales.least_load)
    return load, count_over_gaps(log, load) / scales.charge


@jit
def _trail(signal: Floats, rates: Floats, starts: Ints) -> Floats:
    """Lag a signal that is straight between rows, so that sampling does not matter."""
    behind = np.zeros(len(signal))
    for run in range(len(starts) - 1):
        for row in range(starts[run] + 1, starts[run + 1]):
            gain, rise = -np.expm1(-rates[row]), signal[row] - signal[row - 1]
            behind[row] = behind[row - 1] + gain * (signal[row - 1] - behind[row - 1])
            behind[row] += rise * (1 - gain / rates[row]) if rates[row] > 0 else 0.0
    return behind
