"""Turn a regressor's estimate into a measurement that the filter can weigh."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .._circuit import (
    fit_error_tables,
    fit_tables,
    interpolate,
    locate_soc,
    locate_temperature,
)
from .._contract import Floats
from .._filter import Readings
from .._numerics.scaling import fit_whitening, mahalanobis, mean_and_scale
from .._utils.jit import jit_in_place
from ._features import (
    TEMPERATURE,
    TIME_CONSTANTS,
    Means,
    compute_features,
    current_columns,
    fullness_columns,
)

Regress = Callable[[Floats], Floats]

# The rarest of the examples are too few to teach a regressor much.
_USUAL_SHARE, _USUAL_DISTANCE = 0.85, 2.0
_LEAST_VARIANCE = 1e-4  # of a mix of standardised features


class LearnedMeasurement(NamedTuple):
    """The way from readings to a regressor's inputs, and from its answer onwards."""

    period: float  # s, of the training data
    time_constants: Floats  # s, of the means
    low: Floats  # of each feature in training
    high: Floats
    mean: Floats
    scale: Floats
    # A steady temperature has no spread to measure a change by.
    least_temperature_scale: float  # °C
    # Features may each be in range and yet never have been seen together, as at rest
    # after a heavy load. This lower triangle turns inputs into a Mahalanobis distance.
    whitening: Floats
    usual_distance: float  # which most of the examples are within
    distrust: float  # the error's growth for each unit past a range or that distance
    std_tables: Floats  # the error with full means, and what each empty one adds
    slope_tables: Floats  # the estimate's slope against the current's offset

    @classmethod
    def of_examples(cls, features: Floats, period: float) -> Self:
        """Learn the features' ranges. The tables wait for :meth:`with_errors`."""
        mean, scale = mean_and_scale(features)
        low, high = features.min(axis=0), features.max(axis=0)
        if scale[TEMPERATURE] < 0.25:  # a chamber's hundredths of a degree say nothing
            low[TEMPERATURE] = high[TEMPERATURE] = mean[TEMPERATURE]
        learned = cls(
            period=period,
            time_constants=TIME_CONSTANTS.copy(),
            low=low,
            high=high,
            mean=mean,
            scale=scale,
            least_temperature_scale=10.0,
            whitening=np.zeros((len(mean), len(mean))),
            usual_distance=_USUAL_DISTANCE,
            distrust=5.0,
            std_tables=np.empty(0),
            slope_tables=np.empty(0),
        )
        inputs = learned.inputs(features)
        # A cold start is rare too, but the error tables allow for that.
        signals = slice(fullness_columns(len(TIME_CONSTANTS)).start)
        whitening = learned.whitening.copy()
        whitening[signals, signals] = fit_whitening(inputs[:, signals], _LEAST_VARIANCE)
        usual = max(np.quantile(mahalanobis(inputs, whitening), _USUAL_SHARE), 1.0)
        return learned._replace(whitening=whitening * _USUAL_DISTANCE / usual)

    def with_errors(
        self,
        features: Floats,
        soc: Floats,
        held_out: Floats,
        regress: Regress,
        bounds: Floats,
        offset: float,
    ) -> Self:
        """Tabulate the held-out estimates' error, and the answer to an offset in A."""
        n_means, ones = len(self.time_constants), np.ones(len(soc))
        temperature = features[:, TEMPERATURE].copy()
        drivers = np.column_stack([ones, 1 - features[:, fullness_columns(n_means)]])
        std = fit_error_tables(held_out, temperature, drivers, held_out - soc, bounds)

        shift = np.zeros(features.shape[1])
        shift[current_columns(n_means)] = offset
        rise = regress(self.inputs(features + shift))
        rise = rise - regress(self.inputs(features - shift))
        slope = fit_tables(
            soc, temperature, ones[:, None], rise / (2 * offset), ones, bounds,
            first_is_ocv=False, constrained=False,
        )  # fmt: skip
        return self._replace(std_tables=std, slope_tables=slope)

    def at_worst_temperature(self) -> Self:
        """Take the error at every temperature to be that where it is largest."""
        worst = self.std_tables[..., 0].mean(axis=1).argmax()
        return self._replace(std_tables=self.std_tables[[worst] * len(self.std_tables)])

    def scaled(self, settled: float, starting: float) -> Self:
        """Scale the error with full means, and what a cold start adds to it."""
        factors = np.full(self.std_tables.shape[2], float(starting))
        factors[0] = settled
        return self._replace(std_tables=self.std_tables * factors)

    def inputs(self, features: Floats) -> Floats:
        """Return what the regressor reads."""
        return self._standardize(features)[0]

    def fill(
        self, readings: Readings, means: Means, regress: Regress, bounds: Floats
    ) -> None:
        """Write an estimate, its spread and its slope into each reading."""
        features = compute_features(readings, self.period, self.time_constants, means)
        inputs, excess = self._standardize(features)
        distance = mahalanobis(inputs, self.whitening)
        excess = np.maximum(excess, distance - self.usual_distance)
        fullness = features[:, fullness_columns(len(self.time_constants))]
        _describe(
            readings, regress(inputs), fullness, excess, self.distrust,
            self.std_tables, self.slope_tables, bounds,
        )  # fmt: skip

    def _standardize(self, features: Floats) -> tuple[Floats, Floats]:
        inputs, excess = np.zeros(features.shape), np.zeros(len(features))
        _standardize(
            features, self.low, self.high, self.mean, self.scale,
            self.least_temperature_scale, inputs, excess,
        )  # fmt: skip
        return inputs, excess


@jit_in_place
def _standardize(
    features: Floats,
    low: Floats,
    high: Floats,
    mean: Floats,
    scale: Floats,
    least_temperature_scale: float,
    inputs: Floats,
    excess: Floats,
) -> None:
    """Clip and scale features, and say by how many scales each row was out of range."""
    for row in range(len(features)):
        if np.isnan(features[row, TEMPERATURE]):
            excess[row] = np.nan
            continue
        for k in range(features.shape[1]):
            inside = min(max(features[row, k], low[k]), high[k])
            inputs[row, k] = (inside - mean[k]) / scale[k]
            if inside != features[row, k]:
                least = least_temperature_scale if k == TEMPERATURE else 0.0
                beyond = abs(features[row, k] - inside) / max(scale[k], least)
                excess[row] = max(excess[row], beyond)


@jit_in_place
def _describe(
    readings: Readings,
    estimate: Floats,
    fullness: Floats,
    excess: Floats,
    distrust: float,
    std_tables: Floats,
    slope_tables: Floats,
    bounds: Floats,
) -> None:
    for row in range(len(readings)):
        reading = readings[row]
        if not np.isfinite(estimate[row] + excess[row]):
            reading.learned_soc = np.nan
            continue
        heat = locate_temperature(std_tables, bounds, reading.temperature)
        charge = locate_soc(std_tables, bounds, estimate[row])
        std = interpolate(std_tables, heat, charge, 0) + 1e-6  # never quite certain
        for k in range(fullness.shape[1]):
            std += interpolate(std_tables, heat, charge, 1 + k) * (1 - fullness[row, k])
        reading.learned_soc = estimate[row]
        reading.learned_std = std * (1 + distrust * excess[row])
        reading.learned_slope = interpolate(slope_tables, heat, charge, 0)
