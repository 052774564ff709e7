"""The base classes of every network.

A new network is one ``nn.Module`` and one estimator that names its parameters. The
estimators are dataclasses so that ``__init__`` lists the shared training parameters,
as scikit-learn requires, without each writing them out again.
"""

import math
import re
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from skorch.history import History
from torch import Tensor, nn

from .._base import BatteryEstimator
from .._contract import (
    Floats,
    Log,
    find_other_unit,
    guess_names,
    own_data,
    validate_log,
    warn,
)
from .._numerics.folds import hold_out
from .._numerics.scaling import mean_and_scale, mute_idle
from .._utils.params import check_random_state
from ._callbacks import by_name, mark_checkpoints, with_parameter
from ._torch_state import has_device, one_thread, seeded
from ._training import Examples, Target, TrainingParameters, train

_PARAMETERS_DOC = """\
optimizer : str or class, default={optimizer!r}
        "soap", "adamw", "adam", "sgd", "rmsprop", a torch optimizer's class, or a
        ``functools.partial`` of one. SOAP is AdamW in the eigenbasis of each layer's
        gradients. On a dense network it needs a fifteenth of the steps. "sgd" has a
        momentum of 0.9.
    learning_rate : float, default={learning_rate}
        The highest rate of the schedule.
    schedule : {{"one_cycle", "cosine", "step", "constant"}}, default={schedule!r}
        How the rate changes. "one_cycle" is a short rise and then "cosine".
    decay_epochs : int, default=500
        The "step" schedule divides the rate by 10 after each this many epochs.
    loss : {{"mse", "rmse", "mae", "huber"}} or callable, default={loss!r}
        Measured on the scaled target. A torch loss, its class, or any function of the
        output and the target will do.
    weight_decay : float, default={weight_decay}
        Passed to the optimizer; to a dense network's SOAP, 15 times this.
    max_epochs : int, optional
        By default, enough for {updates:,} batches, and at least 3; for a dense network
        with SOAP, a fifteenth of that. Never over {most_epochs}.
    batch_size : int, default={batch_size}
        Examples in a batch.
    early_stopping : bool, default=False
        Hold out whole runs (contiguous blocks, if there are too few runs), stop when
        their loss stalls, and keep the best epoch.
    validation_fraction : float, default=0.1
        The share of the data to hold out.
    n_iter_no_change : int, default=10
        Epochs that early stopping waits for a better loss.
    n_starts : int, default=1
        Train this often from different weights, and keep the lowest loss.
    warm_start : bool, default=False
        Make ``fit`` go on from the present weights, scaling and layers. For another
        cell, or in cross-validation, use :class:`~skbattery.neural.FineTuner`.
    device : str, default="cpu"
        The torch device. A fitted model that is loaded where there is no such device
        moves to the CPU, with a warning.
    callbacks : list of skorch callbacks, optional
        An ``LRScheduler`` takes the place of ``schedule``. Scores are in the unit of
        ``y``. One that watches held-out data needs ``early_stopping=True``, and only
        an ``EarlyStopping`` may end training. Set or search their parameters as
        ``callbacks__<name>__<parameter>``.
    verbose : int, default=0
        Show a progress bar on stderr, and let callbacks such as ``PrintLog`` print.
    random_state : int or RandomState, optional
        Seeds the weights, batches and dropout. Global generators are left alone."""

# Cells are tested between these, in °C, so a new chamber is no sign of a wrong unit.
_TEST_TEMPERATURES = (-40.0, 70.0)
Ranges = dict[str, tuple[float, float]]

_ATTRIBUTES_DOC = """loss_curve_, validation_loss_curve_ : list of float
        The loss in each epoch. The second is empty if nothing was held out.
    history_ : skorch.history.History
        A row for each epoch, also of the fits that this one went on from, with what
        the callbacks recorded: ``history_[:, "train_loss"]``. Batches are not kept.
    n_iter_ : int
        Epochs trained.
    weights_ : dict of ndarray
        The module's state.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and time.
    feature_names_in_ : ndarray of str
        Their names, if they had any."""


@dataclass(kw_only=True, repr=False, eq=False)
class _Network(TrainingParameters, BatteryEstimator, metaclass=ABCMeta):
    """Scaling, seeding, training and saving. Subclasses describe a module."""

    _module_class: ClassVar[Callable[..., nn.Module]]
    _default_updates: ClassVar[int]
    _most_default_epochs: ClassVar[int] = 200
    _always_holds_out: ClassVar[bool] = False
    _uses_global_generator: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__ and "{training_parameters}" in cls.__doc__:
            defaults = {
                field.name: getattr(cls, field.name) for field in fields(_Network)
            }
            parameters = _PARAMETERS_DOC.format(
                updates=cls._default_updates,
                most_epochs=cls._most_default_epochs,
                **defaults,
            )
            cls.__doc__ = fill_docstring(
                cls.__doc__,
                training_parameters=parameters,
                training_attributes=_ATTRIBUTES_DOC,
            )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters of this estimator.

        Parameters
        ----------
        deep : bool, default=True
            Also those of the callbacks, and of an estimator inside this one.

        Returns
        -------
        dict
            The values by name.
        """
        params = super().get_params(deep)
        if deep and isinstance(self.callbacks, list | tuple):
            for name, callback in by_name(self.callbacks).items():
                params[prefix := f"callbacks__{name}"] = callback
                inner = callback.get_params() if hasattr(callback, "get_params") else {}
                params |= {f"{prefix}__{key}": value for key, value in inner.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the parameters of this estimator.

        Parameters
        ----------
        **params : dict
            By name, or in skorch's way: ``callbacks__<name>__<parameter>``, and for a
            torch optimizer ``optimizer__<parameter>``.

        Returns
        -------
        self : object
            The estimator.
        """
        return super().set_params(**fold_nested(self, params))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "weights_") and not has_device(self.device):
            warn(
                f"This network was fitted on {self.device!r}, which this machine "
                "lacks. It will run on the CPU.",
                UserWarning,
            )
            self.device = "cpu"

    @abstractmethod
    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        """Check the parameters, and return the module's arguments as plain data."""

    @abstractmethod
    def _examples(self, log: Log, y: Tensor, rows: NDArray[np.bool_]) -> Examples:
        """Return the examples whose labels are those of the chosen rows."""

    def _set_up(self, log: Log, y: Floats) -> None:
        """Learn all that a warm start keeps, but the weights."""
        self.input_offset_, scale = self._input_scaling(log)
        self.input_scale_ = mute_idle(log, scale)
        self.is_muted_ = self.input_scale_ != scale
        self.architecture_ = self._architecture(log, y)
        self.built_with_ = self._design()

    def _design(self) -> list[str]:
        """List the parameters that a warm start cannot change, as ``name=value``."""
        free = {field.name for field in fields(TrainingParameters)}
        return [
            re.sub(" at 0x[0-9a-fA-F]+", "", f"{name}={value!r}")
            for name, value in self.get_params(deep=False).items()
            if name not in {*free, "dropout", "sample_period"}
        ]

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        return validate_log(self, X, reset=reset)

    def _resume(self, X: Any) -> Log:
        """Check the data of a warm start, and take in what is new in it."""
        with own_data():  # it may go beyond the old ranges
            log = self._validate(X)
        (fresh := copy(self))._validate(X, reset=True)
        known: Ranges = dict(self.signal_ranges_)
        self.signal_ranges_: Ranges = join_ranges(known, fresh.signal_ranges_)
        low, high = fresh.signal_ranges_.get("temperature", (0, 0))
        if _TEST_TEMPERATURES[0] <= low and high <= _TEST_TEMPERATURES[1]:
            known.pop("temperature", None)
        named = log if log.named else replace(log, columns=guess_names(log))
        warn(find_other_unit(named, known, self.pace_))

        if changed := [each for each in self._design() if each not in self.built_with_]:
            warn(
                f"{', '.join(changed)} cannot take effect: a warm start goes on with "
                "the network as it was built. Fit a clone to build a new one.",
                UserWarning,
            )
        if "dropout" in self.architecture_:
            self.architecture_ = self.architecture_ | {"dropout": vars(self)["dropout"]}
        self._unmute(named)
        return log

    def _unmute(self, log: Log) -> None:
        """Give a usual scale to each input that was steady, and now has moved."""
        offset = self.input_offset_
        spread = np.sqrt(np.mean((log.values - offset) ** 2, axis=0))
        spread = np.where(spread > 1e-6 * np.abs(offset), spread, np.nan)
        both = replace(log, values=np.vstack([log.values, offset]))
        moved = self.is_muted_ & (mute_idle(both, spread) == spread)
        self.input_scale_ = np.where(moved, spread, self.input_scale_)
        self.is_muted_ = self.is_muted_ & ~moved

    def _input_scaling(self, log: Log) -> tuple[Floats, Floats]:
        return mean_and_scale(log.values)

    def _inputs(self, log: Log) -> Tensor:
        scaled = np.empty(log.values.shape, dtype=np.float32)
        for k, column in enumerate(log.values.T):
            scaled[:, k] = (column - self.input_offset_[k]) / self.input_scale_[k]
        return torch.from_numpy(scaled)

    @contextmanager
    def _warm(self) -> Iterator[None]:
        """Have ``fit`` go on from the present weights."""
        warm_start, self.warm_start = self.warm_start, True
        try:
            yield
        finally:
            self.warm_start = warm_start

    def _resumes(self) -> bool:
        return self.warm_start and hasattr(self, "weights_")

    def _train(
        self, log: Log, y: Floats, target: Target, *, resume: bool
    ) -> NDArray[np.bool_]:
        """Fit the weights to a scaled target, and return the rows held out."""
        self._check_training_parameters()
        rng = check_random_state(self.random_state)
        counts = y[:, -1] > 0 if target.weighted else np.ones(len(log), dtype=bool)
        held = np.zeros(len(log), dtype=bool)
        if self.early_stopping or self._always_holds_out:
            held[counts] = hold_out(log.subset(counts), self.validation_fraction, rng)

        with one_thread():
            labels = torch.from_numpy(y.astype(np.float32))
            examples = self._examples(log, labels, counts & ~held)
            held_out = (
                self._examples(log, labels, held) if self.early_stopping else None
            )
            n_epochs = self.max_epochs or self._default_epochs(len(examples))
            starts = []
            for seed in rng.randint(2**31 - 1, size=self.n_starts).tolist():
                # A module may draw values that its state leaves out, so keep its seed.
                start = (self.seed_, self.weights_) if resume else (seed, None)
                module, lent = self._build(*start), self._uses_global_generator
                mark_checkpoints(module, self._scaling(target))
                with seeded(seed, self.device) if lent else nullcontext():
                    epochs = train(
                        self, module, examples, held_out, target, n_epochs, seed
                    )
                losses = _curve(epochs, "valid_loss") or [epochs[-1]["train_loss"]]
                starts.append((min(losses), start[0], epochs, module))
        _, seed, epochs, module = min(starts, key=lambda start: start[0])
        ends = [log.values.min(axis=0), log.values.max(axis=0)]
        ends += list(self.input_range_) if resume else []
        self.input_range_: Floats = np.array([np.min(ends, 0), np.max(ends, 0)])
        self.seed_: int = seed
        self.epochs_: list[dict[str, Any]] = (self.epochs_ if resume else []) + epochs
        self.loss_curve_ = _curve(epochs, "train_loss")
        self.validation_loss_curve_ = _curve(epochs, "valid_loss")
        self.n_iter_ = len(self.loss_curve_)
        self.weights_: dict[str, Any] = {
            k: v.cpu().numpy() for k, v in module.state_dict().items()
        }
        return held

    def _scaling(self, target: Target) -> list[float]:
        """List the numbers without which the weights mean nothing."""
        parts = self.input_offset_, self.input_scale_, target.offset, target.scale
        return np.hstack(parts).tolist()

    def _count_batches(self, X: Any) -> int:
        """Return the batches in an epoch of this table."""
        log = self._validate(X)
        rows = np.ones(len(log), dtype=bool)
        examples = self._examples(log, torch.empty(len(log), 1), rows)
        return math.ceil(len(examples) / self.batch_size)

    def _default_epochs(self, n_examples: int) -> int:
        n_batches = math.ceil(n_examples / self.batch_size)
        n_epochs = math.ceil(max(self._default_updates / n_batches, 3) / self._speedup)
        return min(n_epochs, self._most_default_epochs)

    def _build(self, seed: int, weights: dict[str, NDArray[Any]] | None) -> Any:
        with seeded(seed):
            module = type(self)._module_class(**self.architecture_).float()
        if weights is not None:
            module.load_state_dict({k: torch.tensor(v) for k, v in weights.items()})
        return module.to(self.device)

    @property
    def module_(self) -> Any:
        """A copy of the fitted ``torch.nn.Module``, which works on scaled values."""
        check_is_fitted(self)
        return self._build(self.seed_, self.weights_).eval()

    @property
    def history_(self) -> History:
        """What skorch recorded of each epoch."""
        check_is_fitted(self)
        return History(
            epoch | {"epoch": number} for number, epoch in enumerate(self.epochs_, 1)
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")


class _NetworkRegressor(RegressorMixin, _Network):
    """A network that gives one answer per row, for one target or several."""

    @abstractmethod
    def _answer(self, module: Any, log: Log) -> Tensor:
        """Return the module's output for every row."""

    def _target_scaling(self, y: Floats) -> tuple[Floats, Floats]:
        return mean_and_scale(y)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train the network.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table. Every column but run and time is an input.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The target, in any unit.
        sample_weight : array-like of shape (n_rows,), optional
            Each row's share of the loss. A row of weight 0 still serves as history.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        resume = self._resumes()
        log = self._resume(X) if resume else self._validate(X, reset=True)
        y = log.target(y, multi_output=True)
        shape, y = y.shape[1:], y.reshape(len(y), -1)
        weights = log.weights(sample_weight)
        counted = y if weights is None else y[weights > 0]
        if not resume:
            self.__dict__.pop("weights_", None)
            self.output_shape_ = shape
            self.target_offset_, self.target_scale_ = self._target_scaling(counted)
            self._set_up(log, counted)
        elif y.shape[1] != len(self.target_scale_):
            raise ValueError(
                f"y has {y.shape[1]} output(s), and the network "
                f"{len(self.target_scale_)}. Set warm_start=False to train a new one."
            )
        target = Target(self.target_offset_, self.target_scale_, weights is not None)
        y = (y - target.offset) / target.scale
        if weights is not None:
            y = np.column_stack([y, weights / weights[weights > 0].mean()])
        self._train(log, y, target, resume=resume)
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train for ``max_epochs`` more, as :meth:`fit` does with ``warm_start``.

        The first call settles the scaling. Each has a new optimizer and schedule.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            More rows of the same kind of battery.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The target, in the same unit.
        sample_weight : array-like of shape (n_rows,), optional
            Each row's share of the loss.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with self._warm():
            if sample_weight is None:  # a subclass's fit may take none
                return self.fit(X, y)
            return self.fit(X, y, sample_weight)

    def predict(self, X: Any) -> Floats:
        """Estimate the target from each row and earlier rows of its run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table with the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_outputs)
            In the unit of ``y``, and the order of ``X``.
        """
        log = self._validate(X)
        with one_thread(), torch.inference_mode():
            scaled = self._answer(self.module_, log).numpy()
        y = scaled * self.target_scale_
        y += self.target_offset_
        return log.restore(y).reshape(len(y), *self.output_shape_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def fold_nested(model: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Turn the parameters of callbacks and an optimizer into new ones of those."""
    for key in sorted(key for key in params if "__" in key):
        name, _, inner = key.partition("__")
        outer: Any = params.get(name, getattr(model, name, None))
        if name == "callbacks" and outer:
            params[name] = with_parameter(outer, inner, params.pop(key))
        elif name == "optimizer" and callable(outer):
            params[name] = partial(outer, **{inner: params.pop(key)})
    return params


def join_ranges(old: Ranges, new: Ranges) -> Ranges:
    """Widen the signals' ranges to those of a second fit."""
    return old | {
        name: (min(low, old[name][0]), max(high, old[name][1]))
        for name, (low, high) in new.items()
        if name in old and name != "time"
    }


def _curve(epochs: list[dict[str, Any]], name: str) -> list[float]:
    return [epoch[name] for epoch in epochs if name in epoch]


def fill_docstring(docstring: str, **parts: str) -> str:
    """Replace each ``{name}`` by its part."""
    # From Python 3.13 on, the compiler strips a docstring's indentation.
    indent = "\n    " if "\n    Parameters\n" in docstring else "\n"
    for name, part in parts.items():
        docstring = docstring.replace(f"{{{name}}}", part.replace("\n    ", indent))
    return docstring


def in_blocks(
    function: Any, inputs: Sequence[Tensor], size: int, device: str
) -> Tensor:
    """Apply a function to blocks of rows that fit the cache, and join the results.

    The last block is padded to a round size: otherwise torch would switch kernels,
    and a row's last digits would depend on how many rows came with it.
    """
    n_rows, result = len(inputs[0]), None
    for start in range(0, n_rows, size):
        blocks = [tensor[start : start + size] for tensor in inputs]
        n_real = len(blocks[0])
        if n_spare := -n_real % min(size, 64):
            blocks = [
                torch.cat([b, b.new_zeros(n_spare, *b.shape[1:])]) for b in blocks
            ]
        output = function(*(block.to(device) for block in blocks))[:n_real]
        if result is None:
            result = torch.empty(n_rows, *output.shape[1:], dtype=output.dtype)
        result[start : start + n_real] = output
    assert result is not None
    return result
