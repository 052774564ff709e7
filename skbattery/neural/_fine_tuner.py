"""Carry a fitted network over to another cell."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from sklearn.base import RegressorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from skorch.callbacks import Freezer

from .._base import BatteryEstimator
from .._contract import (
    SIGNALS,
    Floats,
    Log,
    as_pandas,
    bears_scaler_mark,
    check_ranges,
    find_axis,
    fitted_names,
    guess_names,
    has_names,
    own_data,
    take_names,
    validate_log,
)
from ..exceptions import DataError
from ._base import Ranges, _NetworkRegressor, fold_nested, join_ranges

# Chosen on training runs of three cells. More fits the new runs better, but forgets
# the temperatures that they leave out.
_EPOCHS, _FEWEST_UPDATES, _RATE = 12, 300, 3e-4
_KELVIN = 273.15
_WARM = 20.0  # °C; above it a cell changes little, and less than a network extrapolates
_UNIT_GAINS = (1.0, 1e-3, 1e3)
# How far a gain may be from the ratio of two peaks: a pack's run need not start full,
# and its load may be far gentler or harder.
_SEARCHED = {"voltage": 1.25, "current": 30.0}


class FineTuner(RegressorMixin, BatteryEstimator):
    """Fine-tune a copy of a fitted network on another cell.

    ``fit`` first puts the new cell into the terms of the old. It converts units and
    cells in series, and scales the current so that the network's answers follow ``y``
    best, which allows for another capacity and resistance. Temperature keeps its
    meaning. Then it trains gently, so that what the network knew of other conditions
    is kept. The features that a Pipeline adds to a log, such as the mean current, are
    held within the range of both fits, with a warning if they go well beyond it.

    Unlike ``warm_start``, it keeps the weights through ``clone``, and so works in
    cross-validation, searches and :func:`~skbattery.model_selection.compare`.

    Parameters
    ----------
    estimator : estimator
        A fitted network, or a fitted Pipeline that ends in one. It is never changed,
        and the steps before the network are not fitted again. Its loss, schedule and
        batch size are used.
    freeze : int or sequence of str, default=0
        The layers to leave as they are: so many from the input on, or by their names
        in the network's ``weights_``, such as ``"layers.0"`` or ``"*.bias"``.
    optimizer : str or class, default="adamw"
        As for the networks.
    learning_rate : float, optional
        The highest rate. By default 0.0003, or ten times that if the network has yet
        to learn an input, as after training at one temperature.
    weight_decay : float, default=0
        It pulls towards zero, and not towards the pretrained weights.
    max_epochs : int, optional
        By default 12, or enough for 300 batches if that is more.
    callbacks : list of skorch callbacks, optional
        They take the place of the network's own.
    random_state : int or RandomState, optional
        Seeds the batches and dropout.

    Attributes
    ----------
    estimator_ : estimator
        The tuned copy. It reads and answers in the old cell's terms.
    input_gain_, input_shift_ : ndarray of shape (n_features,)
        ``estimator_`` is given ``X * input_gain_ + input_shift_``.
    target_gain_ : float
        And it learns ``y * target_gain_``.
    highest_temperature_ : float
        A warmer reading is taken as this one: the warmest of both fits, if that is over
        20 °C. Otherwise it is infinite.
    frozen_ : list of str
        The weights that were left as they were.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and time.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.neural import DNNRegressor, FineTuner
    >>> old = make_drive_cycles(n_runs=6, sample_period=30, random_state=0)
    >>> pretrained = DNNRegressor(max_epochs=30, random_state=0).fit(*old)
    >>> X, y = make_drive_cycles(1, capacity=50, sample_period=30, random_state=1)
    >>> FineTuner(pretrained, random_state=0).fit(X, y).score(X, y) > 0.95
    True
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        freeze: int | Sequence[str] = 0,
        optimizer: Any = "adamw",
        learning_rate: float | None = None,
        weight_decay: float = 0.0,
        max_epochs: int | None = None,
        callbacks: Sequence[Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.freeze = freeze
        self.optimizer = optimizer
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.max_epochs = max_epochs
        self.callbacks = callbacks
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train a copy of the network on the new cell.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            The new cell's runs, with the columns that the network was fitted on.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The same quantity as before, in any unit.
        sample_weight : array-like of shape (n_rows,), optional
            Each row's share of the loss.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        *_, network = None, *_steps(self.estimator)
        if not (
            isinstance(network, _NetworkRegressor) and hasattr(network, "weights_")
        ):
            raise ValueError(
                "estimator must be a fitted network of skbattery.neural, or a Pipeline "
                f"that ends in one; got {self.estimator!r}. Fit it on the old cell."
            )
        self.estimator_ = deepcopy(self.estimator)
        network = _steps(self.estimator_)[-1]
        log = self._validate(X, reset=True)
        y = log.restore(log.target(y, multi_output=True))
        self.frozen_ = _choose_weights(self.freeze, network)
        weights = log.weights(sample_weight)
        counts = np.ones(len(y), bool) if weights is None else log.restore(weights) > 0
        self._match(log, y, counts)

        with own_data():  # it has been checked, in the user's units
            inputs = self._network_inputs(log)
            n_batches = network._count_batches(inputs)
        own = ("optimizer", "weight_decay", "random_state")
        rate = _RATE * (10 if network.is_muted_.any() else 1)
        epochs = max(_EPOCHS, math.ceil(_FEWEST_UPDATES / n_batches))
        freezer = [Freezer(self.frozen_)] if self.frozen_ else []
        network.set_params(
            **{name: getattr(self, name) for name in own},
            learning_rate=rate if self.learning_rate is None else self.learning_rate,
            max_epochs=epochs if self.max_epochs is None else self.max_epochs,
            callbacks=[*freezer, *(self.callbacks or ())],
        )
        network.partial_fit(inputs, y * self.target_gain_, sample_weight)
        network.callbacks = None  # or a saved model would hold skorch's classes
        self.output_shape_ = y.shape[1:]
        self.highest_temperature_ = self._find_highest_temperature(log)
        return self

    def predict(self, X: Any) -> Floats:
        """Estimate the target for the new cell.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table with the columns and units seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_outputs)
            In the unit of ``y``, and the order of ``X``.
        """
        log = self._validate(X)
        if "temperature" in log:
            held = np.minimum(log["temperature"], self.highest_temperature_)
            log = log.assign("temperature", held)
        with own_data():
            inputs = self._network_inputs(log)
        inputs = self._hold_features(inputs, log)
        with own_data():
            answers = _steps(self.estimator_)[-1].predict(inputs)
        return answers.reshape(len(log), *self.output_shape_) / self.target_gain_

    @property
    def sample_period(self) -> float | None:
        """That of the pretrained estimator, if it reads time."""
        for step in _steps(self.estimator):
            if hasattr(step, "sample_period"):
                return step.sample_period
        raise AttributeError("sample_period")

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        """Check the input, and leave its gaps to the steps that may fill them."""
        if not has_names(X := as_pandas(X)):
            return validate_log(self, X, reset=reset, allow_nan=True)
        if reset:
            X = take_names(X, fitted_names(_steps(self.estimator)[0]) or ())
        gaps = [name for name in X if name != "temperature"]
        allow_nan = find_axis(X) == "cycle" or gaps
        return validate_log(self, X, reset=reset, allow_nan=allow_nan)

    def _converted(self, log: Log) -> Any:
        table = log.output(
            log.values * self.input_gain_ + self.input_shift_, log.columns
        )
        wanted = fitted_names(_steps(self.estimator_)[0]) or ()
        keys = [key for key in ("run", "time", "cycle") if key in wanted]
        if log.named and keys:  # a step of scikit-learn's was given them as columns
            return table.reset_index(keys)[wanted]
        return table

    def _network_inputs(self, log: Log) -> Any:
        inputs = self._converted(log)
        for step in _steps(self.estimator_)[:-1]:
            inputs = step.transform(inputs)
        return inputs

    def _hold_features(self, inputs: Any, signals: Log) -> Any:
        """Keep what the Pipeline adds to a log within the range of both fits.

        Each reading of a long charge is like one of a braking pulse, but their mean is
        like nothing in a drive, and a network's answer to it is arbitrary.
        """
        network = _steps(self.estimator_)[-1]
        n_added = network.n_features_in_ - len(signals.columns)
        if signals.axis == "cycle" or n_added <= 0:  # an ageing cell must extrapolate
            return inputs
        with own_data():
            log = network._validate(inputs)
        is_added = np.arange(len(log.columns)) >= len(signals.columns)
        if log.named and set(signals.columns) <= set(log.columns):
            is_added = ~np.isin(log.columns, signals.columns)
        low, high = np.where(is_added, network.input_range_, [[-np.inf], [np.inf]])
        names = tuple(f"{name}, in the old cell's terms," for name in log.columns)
        ranges = {names[k]: (low[k], high[k]) for k in np.flatnonzero(is_added)}
        check_ranges(replace(log, columns=names), ranges, learned=names)
        return log.output(log.values.clip(low, high), log.columns)

    def _match(self, log: Log, y: Floats, counts: NDArray[np.bool_]) -> None:
        """Find what takes the new cell's readings into the old cell's terms."""
        names = log.columns if log.named else guess_names(log)
        # A cell's voltage, or a mean of the current, goes with its signal.
        is_log = log.axis != "cycle"
        kinds = np.array([str(n).split("_")[0] if is_log else n for n in names])
        old, new = _old_ranges(self.estimator_), self.signal_ranges_
        shared = [name for name in names if name in old and name in new]
        if "voltage" in shared and new["voltage"][0] <= 0 < old["voltage"][0]:
            voltage = log.values[:, names.index("voltage")]
            if bears_scaler_mark(voltage):
                raise DataError(
                    "voltage has been scaled, but the network was fitted on volts. "
                    "Remove the scaler before FineTuner."
                )
        gain, shift = np.ones(len(names)), np.zeros(len(names))
        self.input_gain_, self.input_shift_ = gain, shift
        for name in shared:
            columns = kinds == name
            gain[columns], shift[columns] = _conversion(name, old[name], new[name])

        def answers() -> Floats:
            with own_data():
                return self.estimator_.predict(self._converted(log))[counts]

        def misfit(kind: str, factor: float) -> float:
            gain[kinds == kind] = factor
            measure = _unexplained if kind == "current" else _squared_error
            return measure(answers(), y[counts])

        # Cells in series are sought with the current, since each affects the other.
        is_pack = not np.isin(gain[kinds == "voltage"], _UNIT_GAINS).all()
        for kind in ("voltage", "current") * 2 if is_pack else ("current",):
            if is_log and len(start := gain[kinds == kind]):
                best = _minimize(partial(misfit, kind), start[0], _SEARCHED[kind])
                gain[kinds == kind] = best
        self.target_gain_ = _target_gain(answers(), y[counts])

        for name in shared:
            k = names.index(name)
            low, high = ((np.array(old[name]) - shift[k]) / gain[k]).tolist()
            new = join_ranges(new, {name: (low, high)})
        self.signal_ranges_: Ranges = new

    def _find_highest_temperature(self, log: Log) -> float:
        is_known = hasattr(_steps(self.estimator_)[0], "signal_ranges_")
        if not (is_known and log.axis == "time" and "temperature" in log):
            return math.inf
        highest = self.signal_ranges_["temperature"][1]
        shift = self.input_shift_[log.columns.index("temperature")]
        return highest if highest + shift > _WARM else math.inf

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters. Those of ``estimator`` are settled, and are left out.

        Parameters
        ----------
        deep : bool, default=True
            Ignored.

        Returns
        -------
        dict
            The values by name.
        """
        return super().get_params(deep=False)

    def set_params(self, **params: Any) -> Self:
        """Set the parameters, but none inside ``estimator``.

        Parameters
        ----------
        **params : dict
            By name, or as ``callbacks__<name>__<parameter>`` or
            ``optimizer__<parameter>``.

        Returns
        -------
        self : object
            The estimator.
        """
        if inner := [key for key in params if key.startswith("estimator__")]:
            raise ValueError(
                f"{inner[0]} cannot be set, since the estimator is fitted already. Set "
                "FineTuner's own parameters, or pass another estimator."
            )
        return super().set_params(**fold_nested(self, params))

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        twin.estimator = self.estimator
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _steps(model: Any) -> list[Any]:
    if isinstance(model, FrozenEstimator):
        return _steps(model.estimator)
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in _steps(step)]
    return [] if model is None or model == "passthrough" else [model]


def _old_ranges(model: Any) -> Ranges:
    """Return the ranges of the old cell's signals, from the first step that knows."""
    for step in _steps(model):
        if hasattr(step, "signal_ranges_"):
            return step.signal_ranges_
        if hasattr(step, "scale_"):  # a scaler; an even spread ends at 1.7 sigmas
            ends = [0.0, 1.0] if hasattr(step, "data_min_") else [-1.7, 1.7]
            box = step.inverse_transform(np.outer(ends, np.ones(step.n_features_in_)))
            names = fitted_names(step) or SIGNALS
            return dict(zip(names, map(tuple, box.T.tolist()), strict=False))
    return {}


def _conversion(
    name: str, old: tuple[float, float], new: tuple[float, float]
) -> tuple[float, float]:
    """Return the gain and shift that take a column near its old range."""
    if "temperature" in name:
        return 1.0, _KELVIN * round((old[0] - new[0]) / _KELVIN)
    ratio = np.abs(old).max() / (np.abs(new).max() or np.inf) or 1.0
    if name == "current":
        return ratio, 0.0
    for gain in _UNIT_GAINS:
        if gain * new[0] <= old[1] and gain * new[1] >= old[0]:
            return gain, 0.0
    return ratio, 0.0  # more cells in series, or a feature that grows with the cell


def _minimize(misfit: Callable[[float], float], start: float, factor: float) -> float:
    """Search within a factor of the start: coarsely, and then around the best."""
    span = math.log(factor)
    grid, step = np.linspace(-span, span, 11, retstep=True)
    best = min(grid, key=lambda power: misfit(start * math.exp(power)))
    found = minimize_scalar(
        lambda power: misfit(start * math.exp(power)),
        bounds=(best - step, best + step),
        options={"xatol": step / 20},
    )
    return start * math.exp(found.x)


def _unexplained(answers: Floats, y: Floats) -> float:
    """Return the squares that a line through the answers leaves of ``y``."""
    design = np.column_stack([answers, np.ones(len(y))])
    return float(np.sum((design @ np.linalg.lstsq(design, y)[0] - y) ** 2))


def _squared_error(answers: Floats, y: Floats) -> float:
    return float(np.sum((answers.reshape(y.shape) / _target_gain(answers, y) - y) ** 2))


def _target_gain(answers: Floats, y: Floats) -> float:
    """Return 1, or the ratio of sizes if the new target must be in another unit."""
    ratio = float(np.abs(answers).mean() / (np.abs(y).mean() or np.inf)) or 1.0
    for gain in 1.0, 0.01, 100.0:
        if 0.5 < ratio / gain < 2:
            return gain
    return ratio


def _choose_weights(freeze: Any, network: _NetworkRegressor) -> list[str]:
    """List the names of the weights to freeze."""
    names = [name for name, _ in network.module_.named_parameters()]
    layers = list(dict.fromkeys(name.rpartition(".")[0] or name for name in names))
    if isinstance(freeze, Integral) and int(freeze) >= 0:
        freeze = layers[: int(freeze)]
    frozen = set()
    for pattern in map(str, np.atleast_1d(freeze)):
        found = {n for n in names if fnmatch(n, pattern) or fnmatch(n, f"{pattern}.*")}
        if not found:
            raise ValueError(f"freeze names {pattern!r}, but the layers are {layers}.")
        frozen |= found
    if len(frozen) == len(names):
        raise ValueError(f"freeze leaves none of the {len(layers)} layers to train.")
    return [name for name in names if name in frozen]
