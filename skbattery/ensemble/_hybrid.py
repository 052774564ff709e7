"""The Kalman filter, started and steadied by a learned estimate."""

import math
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone

from .._contract import Floats, Ints, Log
from .._jit import jit
from .._params import check_random_state, seed_estimator
from .._scaling import mean_and_scale
from ..neural._dnn import DNNRegressor
from ..physics._calibration import HeldOutHints, make_readings
from ..physics._filtered import _FilteredSOC
from ..physics._tables import fit_error_tables, fit_tables, look_up
from ._hint_features import (
    FULLNESS,
    TEMPERATURE,
    compute_features,
    make_examples,
    new_feature_memory,
    shift_current,
)

_BATCH_SIZE = 512
_UPDATES, _FOLD_UPDATES = 30_000, 6_000


class HybridSOC(_FilteredSOC):
    """The recommended SOC estimator: a Kalman filter fused with a learned estimate.

    The filter of :class:`~skbattery.physics.KalmanSOC` counts charge and tracks the
    current sensor's offset, but cannot know a cell's past at a cold start. A regressor
    on the recent voltage and current can guess it, but is noisy. Here the regressor's
    estimate is a second measurement for the filter, weighted by its error on held-out
    runs. Nothing in it is an absolute number of amperes or volts, so it needs no tuning
    from a coin cell to a pack.

    Parameters
    ----------
    regressor : estimator, optional
        Any regressor that reads one row at a time. It gets standardised voltage,
        current and temperature, and exponential means from 5 to 1,800 s, from copies of
        the training runs with cold starts and sensor faults. It is fitted four times.
        By default a :class:`~skbattery.neural.DNNRegressor` of 3 × 48 units.
    circuit : EquivalentCircuit, optional
        As for :class:`~skbattery.physics.KalmanSOC`.
    initial_soc : float, optional
        The SOC at the start of every run that is predicted, as a fraction.
    sample_period : float, optional
        Seconds between rows, for input that has no time.
    random_state : int or RandomState, optional
        Seeds the copies, and the regressor unless it has a seed of its own.

    Attributes
    ----------
    regressor_ : estimator
        The fitted regressor.
    circuit_ : EquivalentCircuit
        The fitted circuit.
    capacity_ : float
        In Ah.
    n_features_in_ : int
        Number of columns used.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.ensemble import HybridSOC
    >>> X, y = make_drive_cycles(n_runs=6, sample_period=30, random_state=0)
    >>> model = HybridSOC(random_state=0).fit(X, y)
    >>> stream = model.stream()
    >>> soc = stream.update(time=0, voltage=3.87, current=0.0, temperature=25.0)
    >>> 0.6 < soc < 0.75
    True
    """

    def __init__(
        self,
        regressor: Any = None,
        *,
        circuit: Any = None,
        initial_soc: float | None = None,
        sample_period: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.regressor = regressor
        self.circuit = circuit
        self.initial_soc = initial_soc
        self.sample_period = sample_period
        self.random_state = random_state

    def _new_memory(self) -> list[Floats]:
        return [*super()._new_memory(), new_feature_memory()]

    def _fit_hints(self, log: Log, soc: Floats, folds: Ints) -> HeldOutHints:
        rng = check_random_state(self.random_state)
        features, rows = make_examples(log, soc, self.circuit_, rng)
        self.period_, self.feature_scaling_ = (
            log.period,
            np.array(mean_and_scale(features)),
        )
        self.feature_range_ = np.array([features.min(axis=0), features.max(axis=0)])
        inputs, soc, folds = self._scale(features), soc[rows], folds[rows]

        self.regressor_ = self._new_regressor(len(soc), _UPDATES, rng).fit(inputs, soc)
        self.layers_ = _layers(self.regressor_) if self.regressor is None else None
        held_out, estimate = [], np.empty(len(soc))
        for fold in range(folds.max() + 1):
            train = folds != fold
            regressor = self._new_regressor(train.sum(), _FOLD_UPDATES, rng)
            held_out.append(regressor.fit(inputs[train], soc[train]))
            estimate[~train] = np.ravel(regressor.predict(inputs[~train]))
        self.hint_tables_ = self._describe_errors(features, soc, estimate)

        def hints(fold: int, log: Log) -> Floats:
            memory = new_feature_memory()
            return self._hint_rows(make_readings(log), memory, held_out[fold].predict)

        return hints

    def _new_regressor(
        self, n_rows: int, n_updates: int, rng: np.random.RandomState
    ) -> Any:
        if self.regressor is None:
            n_epochs = min(
                math.ceil(n_updates * _BATCH_SIZE / n_rows), n_updates // 200
            )
            regressor = DNNRegressor(
                (48, 48, 48),
                activation="silu",
                loss="huber",
                batch_size=_BATCH_SIZE,
                max_epochs=n_epochs,
            )
        else:
            regressor = clone(self.regressor)
        if any(name.endswith("sample_period") for name in regressor.get_params()):
            raise ValueError(
                "regressor must read one row at a time, since HybridSOC makes the "
                f"history features itself; got {regressor!r}. Pass, say, "
                "DNNRegressor() alone."
            )
        return seed_estimator(regressor, rng)

    def _describe_errors(
        self, features: Floats, soc: Floats, estimate: Floats
    ) -> Floats:
        """Tabulate the estimate's spread, and last its slope against an offset."""
        bounds, ones = self.circuit_.bounds_, np.ones(len(soc))
        temperature = features[:, TEMPERATURE].copy()
        youth = np.column_stack([ones, 1 - features[:, FULLNESS]])
        spread = fit_error_tables(estimate, temperature, youth, estimate - soc, bounds)
        offset = 0.08 * self.capacity_
        above, below = (
            self._regress(self._scale(shift_current(features, shift)))
            for shift in (offset, -offset)
        )
        slope = fit_tables(
            soc, temperature, ones[:, None], (above - below) / (2 * offset), ones,
            bounds, first_is_ocv=False, constrained=False,
        )  # fmt: skip
        return np.dstack([spread, slope])

    def _hints(self, readings: Floats, memory: list[Floats]) -> Floats:
        hints = self._hint_rows(readings, memory[1], self._regress)
        return np.concatenate([readings, hints], axis=1)

    def _hint_rows(self, readings: Floats, memory: Floats, regress: Any) -> Floats:
        features = compute_features(readings, self.period_, memory)
        inputs, doubt = _prepare(features, self.feature_range_, self.feature_scaling_)
        estimate = np.ravel(regress(inputs)).astype(np.float64, copy=False)
        return _weigh(
            estimate, doubt, features, self.hint_tables_, self.circuit_.bounds_
        )

    def _scale(self, features: Floats) -> Floats:
        return _prepare(features, self.feature_range_, self.feature_scaling_)[0]

    def _regress(self, inputs: Floats) -> Floats:
        if self.layers_ is None:
            return np.ravel(self.regressor_.predict(inputs))
        # torch takes a millisecond to start on one row, and a stream has only one.
        for weight, bias in self.layers_[:-1]:
            inputs = inputs @ weight + bias
            inputs *= expit(inputs)
        weight, bias = self.layers_[-1]
        return (inputs @ weight + bias)[:, 0]


def _layers(network: DNNRegressor) -> list[tuple[Floats, Floats]]:
    """Return the default network's weights, with the target's scaling folded in."""
    arrays = [
        array.T.astype(np.float64, order="C") for array in network.weights_.values()
    ]
    *hidden, (weight, bias) = zip(arrays[::2], arrays[1::2], strict=True)
    scale, offset = network.target_scale_, network.target_offset_
    return [*hidden, (weight * scale, bias * scale + offset)]


@jit
def _prepare(
    features: Floats, limits: Floats, scaling: Floats
) -> tuple[Floats, Floats]:
    """Standardise features, and say how far to distrust unfamiliar ones."""
    inputs, doubt = np.zeros(features.shape), np.full(len(features), np.nan)
    for row in range(len(features)):
        if np.isnan(features[row, 0]):
            continue
        excess = 0.0
        for k in range(features.shape[1]):
            inside = min(max(features[row, k], limits[0, k]), limits[1, k])
            # A chamber's steady temperature has no spread to measure a change by.
            unit = max(scaling[1, k], 10.0) if k == TEMPERATURE else scaling[1, k]
            excess = max(excess, abs(features[row, k] - inside) / unit)
            inputs[row, k] = (inside - scaling[0, k]) / scaling[1, k]
        doubt[row] = 1 + 5 * excess
    return inputs, doubt


@jit
def _weigh(
    estimate: Floats, doubt: Floats, features: Floats, tables: Floats, bounds: Floats
) -> Floats:
    """Return hints as the filter takes them: estimate, spread and offset slope."""
    hints = np.full((len(estimate), 3), np.nan)
    known = np.flatnonzero(np.isfinite(doubt + estimate))
    values = look_up(tables, bounds, estimate[known], features[:, TEMPERATURE][known])
    for position, row in enumerate(known):
        spread = values[position, 0] + 1e-6
        for k in range(3):
            spread += values[position, 1 + k] * (1 - features[row, k - 3])
        hints[row, 0], hints[row, 1] = estimate[row], spread * doubt[row]
        hints[row, 2] = values[position, 4]
    return hints
