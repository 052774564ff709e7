"""The skorch training loop that every network shares."""

import inspect
import math
import traceback
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_scalar
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping, LRScheduler, PrintLog, ProgressBar
from skorch.utils import noop
from torch import Tensor, nn
from torch.nn import functional

from .._contract import Floats
from .._utils.params import check_choice, check_fraction, check_positive
from .._utils.progress import make_bar
from ._callbacks import Monitor, Schedule, adapt, by_name, needs_schedule
from ._soap import SOAP
from ._torch_state import Dropout, has_device

Batch = tuple[Tensor | dict[str, Tensor], Tensor]

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "soap": SOAP,
    "adamw": partial(torch.optim.AdamW, fused=True),
    "adam": partial(torch.optim.Adam, fused=True),
    "sgd": partial(torch.optim.SGD, momentum=0.9),
    "rmsprop": torch.optim.RMSprop,
}
LOSSES: dict[str, Callable[..., Tensor]] = {
    "mse": functional.mse_loss,
    "rmse": functional.mse_loss,
    "mae": functional.l1_loss,
    "huber": partial(functional.smooth_l1_loss, beta=0.1),
}
SCHEDULES = ("one_cycle", "cosine", "step", "constant")


@dataclass(kw_only=True, repr=False, eq=False)
class TrainingParameters:
    """The parameters that every network has."""

    optimizer: Any = "adamw"
    learning_rate: float = 0.01
    schedule: str = "one_cycle"
    decay_epochs: int = 500
    loss: Any = "mse"
    weight_decay: float = 0.01
    max_epochs: int | None = None
    batch_size: int = 256
    early_stopping: bool = False
    validation_fraction: float = 0.1
    n_iter_no_change: int = 10
    n_starts: int = 1
    warm_start: bool = False
    device: str = "cpu"
    callbacks: Sequence[Any] | None = None
    verbose: int = 0
    random_state: Any = None

    @property
    def _speedup(self) -> int:
        """About how many of AdamW's steps one of this optimizer's is worth."""
        return 1

    def _check_training_parameters(self) -> None:
        if isinstance(self.optimizer, torch.optim.Optimizer):
            raise ValueError("optimizer must be a class. Pass it without calling it.")
        if not callable(self.optimizer):
            check_choice(self.optimizer, "optimizer", OPTIMIZERS)
        if not callable(self.loss):
            check_choice(self.loss, "loss", LOSSES)
        if not has_device(self.device):
            raise ValueError(f'There is no device {self.device!r} here. Pass "cpu".')
        check_choice(self.schedule, "schedule", SCHEDULES)
        check_positive(self.learning_rate, "learning_rate")
        check_fraction(self.validation_fraction, "validation_fraction")
        check_scalar(self.weight_decay, "weight_decay", Real, min_val=0)
        for name in ("batch_size", "decay_epochs", "n_iter_no_change", "n_starts"):
            check_scalar(getattr(self, name), name, Integral, min_val=1)
        if self.max_epochs is not None:
            check_scalar(self.max_epochs, "max_epochs", Integral, min_val=1)


class Examples(torch.utils.data.Dataset, metaclass=ABCMeta):
    """Training data that slices its own batches, with no work per row."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of examples in an epoch."""

    @abstractmethod
    def batches(self, size: int, rng: np.random.Generator | None) -> Iterator[Batch]:
        """Yield an epoch of inputs and targets: the same each time, without ``rng``."""


@dataclass
class _Loader:
    """Stands in for torch's DataLoader, which fetches a row at a time."""

    examples: Examples
    batch_size: int
    rng: np.random.Generator | None = None

    def __iter__(self) -> Iterator[Batch]:
        return self.examples.batches(self.batch_size, self.rng)

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.batch_size)


@dataclass(frozen=True)
class Target:
    """How the user's ``y`` was scaled. If weighted, its last column is the weight."""

    offset: Any = 0.0
    scale: Any = 1.0
    weighted: bool = False

    def split(self, y: Any, output: Any) -> tuple[Any, Any, Any]:
        """Return the labelled targets, their outputs, and their weights or None."""
        if y.ndim == 3:  # a sequence, with NaN at the steps that have no label
            labelled = y[..., 0] == y[..., 0]
            y, output = y[labelled], output[labelled]
        return (y[:, :-1], output, y[:, -1:]) if self.weighted else (y, output, None)

    def unscale(self, y: Any, output: Any) -> tuple[Floats, Floats]:
        """Return the labelled targets and their outputs, in the user's unit."""
        y, output, _ = self.split(y, output)
        y, output = (part * self.scale + self.offset for part in (y, output))
        return (y[:, 0], output[:, 0]) if y.shape[1] == 1 else (y, output)


class _Loss(nn.Module):
    def __init__(self, loss: Any, target: Target) -> None:
        super().__init__()
        self.is_root, self.target = loss == "rmse", target
        loss = LOSSES[loss] if isinstance(loss, str) else deepcopy(loss)
        loss = loss() if isinstance(getattr(loss, "func", loss), type) else loss
        if target.weighted and hasattr(loss, "reduction"):
            loss.reduction = "none"
        elif target.weighted and _takes(loss, "reduction"):
            loss = partial(loss, reduction="none")
        self.measure = loss

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        y, output, weights = self.target.split(y, output)
        loss = self.measure(output, y)
        if weights is not None:
            if loss.shape[:1] != y.shape[:1]:
                raise ValueError(
                    "sample_weight needs a loss for each row, and this loss gives one "
                    "for the batch. Have it return them without taking their mean."
                )
            loss = weights * loss.reshape(len(y), -1)
        loss = loss.mean() if loss.ndim else loss
        return (loss + 1e-12).sqrt() if self.is_root else loss  # no slope at zero


def _takes(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or "kwargs" in parameters


def _optimizer(settings: TrainingParameters) -> Callable[..., torch.optim.Optimizer]:
    given = settings.optimizer
    kind = OPTIMIZERS[given] if isinstance(given, str) else given
    if {"lr", "weight_decay"} & set(getattr(kind, "keywords", ())):
        raise ValueError(
            "The optimizer's lr and weight_decay are set by the network's own "
            "learning_rate and weight_decay. Pass those in their place."
        )
    if _takes(kind, "weight_decay"):
        return partial(kind, weight_decay=settings.weight_decay * settings._speedup)
    if settings.weight_decay not in (0, type(settings).weight_decay):
        raise ValueError(f"{given!r} has no weight_decay. Leave that out.")
    return kind


class _Net(NeuralNet):
    def get_default_callbacks(self) -> list[Any]:
        return [
            pair for pair in super().get_default_callbacks() if pair[0] != "print_log"
        ]

    def load_params(self, *arguments: Any, **keywords: Any) -> None:
        """Load a checkpoint, but keep this fit's rate and other optimizer settings."""
        optimizer = self.optimizer_
        own = [dict(group) for group in optimizer.param_groups]
        super().load_params(*arguments, **keywords)
        is_scheduled = any(isinstance(c, LRScheduler) for _, c in self.callbacks_)
        for group, settings in zip(optimizer.param_groups, own, strict=True):
            if (set(group) ^ set(settings)) - {"initial_lr"}:  # another kind's moments
                optimizer.state.clear()
            if is_scheduled:  # a scheduler goes on from the share that it had reached
                share = group["lr"] / group.get("initial_lr", group["lr"])
                settings |= {"lr": share * self.lr, "initial_lr": self.lr}
            group.clear()
            group.update(settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # skorch reads a pickle's tensors with weights_only, which torch 2.16 refuses.
        # It guards nothing inside a pickle, but does guard files that are loaded later.
        super().__setstate__(state | {"torch_load_kwargs": {"weights_only": False}})
        self.torch_load_kwargs = state.get("torch_load_kwargs")


def train(
    settings: TrainingParameters,
    module: nn.Module,
    examples: Examples,
    held_out: Examples | None,
    target: Target,
    n_epochs: int,
    seed: int,
) -> list[dict[str, Any]]:
    """Train a module in place, and return what skorch recorded of each epoch."""
    rng = np.random.default_rng(seed)
    generator = torch.Generator(settings.device).manual_seed(seed)
    for layer in module.modules():
        if isinstance(layer, Dropout):
            layer.generator = generator

    given = by_name(settings.callbacks or ())
    prints = any(isinstance(each, PrintLog | ProgressBar) for each in given.values())
    title, verbose = type(settings).__name__, 0 if prints else settings.verbose
    callbacks: list[Any] = [
        (name, adapt(each, held_out is not None, target.unscale))
        for name, each in given.items()
    ]
    if needs_schedule(settings.schedule, list(given.values())):
        n_batches = len(_Loader(examples, settings.batch_size))
        schedule = Schedule(settings.schedule, n_batches, settings.decay_epochs)
        callbacks.insert(0, ("_schedule", schedule))
    if held_out is not None:
        stopper = EarlyStopping(
            patience=settings.n_iter_no_change, threshold=0, load_best=True, sink=noop
        )
        callbacks.append(("_early_stopping", stopper))
    criterion, optimizer = _Loss(settings.loss, target), _optimizer(settings)
    bar = make_bar(title, verbose, total=n_epochs, unit="epoch")
    net = _Net(
        module,
        criterion=criterion,
        optimizer=optimizer,
        lr=settings.learning_rate,
        max_epochs=n_epochs,
        batch_size=settings.batch_size,
        iterator_train=partial(_Loader, rng=rng),
        iterator_valid=_Loader,
        train_split=partial(_split, held_out),
        callbacks=[("_monitor", Monitor(bar)), *callbacks],
        device=settings.device,
        verbose=settings.verbose,
    )
    try:
        with torch.enable_grad():
            _fit(net.initialize(), examples)
    finally:
        if bar is not None:
            bar.close()
    return [
        {key: _plain(value) for key, value in epoch.items() if key != "batches"}
        for epoch in net.history
    ]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _split(held_out: Examples | None, examples: Examples) -> tuple[Any, Any]:
    return examples, held_out


def _fit(net: NeuralNet, examples: Examples) -> None:
    """Do as ``net.fit``, which would swallow Ctrl-C and return a half-trained net."""
    net.notify("on_train_begin", X=examples, y=None)
    try:
        net.fit_loop(examples)
    except KeyboardInterrupt as interrupt:
        *_, (frame, _) = traceback.walk_tb(interrupt.__traceback__)
        if not isinstance(frame.f_locals.get("self"), EarlyStopping):
            raise
    net.notify("on_train_end", X=examples, y=None)
