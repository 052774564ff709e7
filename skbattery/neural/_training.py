"""The skorch training loop that every network shares, and its callbacks."""

import math
import traceback
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.dummy import DummyRegressor
from sklearn.metrics import get_scorer
from sklearn.utils import check_scalar
from skorch import NeuralNet
from skorch.callbacks import Callback, EarlyStopping, LRScheduler
from skorch.callbacks.scoring import ScoringBase
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from .._base.targets import Answered
from .._contract import Floats
from .._utils.params import check_choice, check_fraction, check_positive
from .._utils.progress import make_bar
from ._soap import SOAP
from ._torch_state import Dropout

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
# Takes scaled targets and outputs, and returns the labelled ones in the user's unit.
Unscale = Callable[[Any, Any], tuple[Floats, Floats]]


@dataclass(kw_only=True, repr=False, eq=False)
class TrainingParameters:
    """The parameters that every network has."""

    optimizer: str = "adamw"
    learning_rate: float = 0.01
    schedule: str = "one_cycle"
    decay_epochs: int = 500
    loss: str = "mse"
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
        check_choice(self.optimizer, "optimizer", OPTIMIZERS)
        check_choice(self.schedule, "schedule", SCHEDULES)
        check_choice(self.loss, "loss", LOSSES)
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
    def __init__(self, kind: str, target: Target) -> None:
        super().__init__()
        self.kind, self.target = kind, target

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        y, output, weights = self.target.split(y, output)
        if weights is None:
            loss = LOSSES[self.kind](output, y)
        else:
            loss = (weights * LOSSES[self.kind](output, y, reduction="none")).mean()
        # The root has no slope at zero.
        return (loss + 1e-12).sqrt() if self.kind == "rmse" else loss


class _Net(NeuralNet):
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
) -> tuple[list[float], list[float]]:
    """Train a module in place, and return each epoch's training and held-out loss."""
    rng = np.random.default_rng(seed)
    generator = torch.Generator(settings.device).manual_seed(seed)
    for layer in module.modules():
        if isinstance(layer, Dropout):
            layer.generator = generator

    given = settings.callbacks or ()
    callbacks = [adapt(each, held_out is not None, target.unscale) for each in given]
    if needs_schedule(settings.schedule, given):
        n_batches = len(_Loader(examples, settings.batch_size))
        callbacks.insert(
            0, Schedule(settings.schedule, n_batches, settings.decay_epochs)
        )
    title = type(settings).__name__
    bar = make_bar(title, settings.verbose, total=n_epochs, unit="epoch")
    callbacks.insert(0, Monitor(bar))
    if held_out is not None:
        patience = settings.n_iter_no_change
        stopper = EarlyStopping(patience=patience, threshold=0, load_best=True)
        callbacks.append(("early_stopping", stopper))
    net = _Net(
        module,
        criterion=_Loss(settings.loss, target),
        optimizer=OPTIMIZERS[settings.optimizer],
        optimizer__weight_decay=settings.weight_decay * settings._speedup,
        lr=settings.learning_rate,
        max_epochs=n_epochs,
        batch_size=settings.batch_size,
        iterator_train=partial(_Loader, rng=rng),
        iterator_valid=_Loader,
        train_split=partial(_split, held_out),
        callbacks=callbacks,
        callbacks__print_log=None,
        device=settings.device,
        verbose=0,
    )
    try:
        with torch.enable_grad():
            _fit(net.initialize(), examples)
    finally:
        if bar is not None:
            bar.close()
    valid = [] if held_out is None else net.history[:, "valid_loss"]
    return net.history[:, "train_loss"], valid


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


@dataclass(eq=False)
class Schedule(Callback):
    """Set the learning rate before each batch."""

    kind: str
    n_batches: int
    decay_epochs: int

    def on_train_begin(self, net: NeuralNet, **_: Any) -> None:
        self.epoch_, self.rate_ = (
            -1,
            None,
        )  # a checkpoint brings its own history and rate

    def on_epoch_begin(self, net: NeuralNet, **_: Any) -> None:
        self.epoch_, self.batch_ = self.epoch_ + 1, 0

    def on_batch_begin(self, net: NeuralNet, training: bool = False, **_: Any) -> None:
        if not training:
            return
        group = net.optimizer_.param_groups[0]
        if self.rate_ is not None and group["lr"] not in (self.rate_, net.lr):
            raise ValueError(
                f"A callback sets the learning rate, and so does schedule="
                f'{self.kind!r}. Pass schedule="constant" to leave it to the callback.'
            )
        part = min((self.batch_ + 0.5) / self.n_batches, 1)
        progress = (self.epoch_ + part) / net.max_epochs
        group["lr"] = self.rate_ = net.lr * self._factor(progress)
        self.batch_ += 1

    def _factor(self, progress: float) -> float:
        if self.kind == "step":
            return 0.1 ** (self.epoch_ // self.decay_epochs)
        warm_up = 0.15 if self.kind == "one_cycle" else 0.0
        if progress < warm_up:
            return progress / warm_up
        return math.cos(math.pi / 2 * (progress - warm_up) / (1 - warm_up)) ** 2


@dataclass(eq=False)
class Monitor(Callback):
    """Show progress, and refuse to go on from a loss that is not a number."""

    bar: tqdm | None

    def on_epoch_end(self, net: NeuralNet, **_: Any) -> None:
        loss = net.history[-1]["train_loss"]
        if not math.isfinite(loss):
            raise ValueError(
                f"Training diverged in epoch {len(net.history)}: the loss is {loss}. "
                f"Lower learning_rate from {net.lr}."
            )
        if self.bar is not None:
            self.bar.set_postfix(loss=f"{loss:.3g}", refresh=False)
            self.bar.update()

    def __getstate__(self) -> dict[str, Any]:
        return {"bar": None}  # a Checkpoint may pickle the whole net


def needs_schedule(kind: str, callbacks: Sequence[Any]) -> bool:
    """Say whether the rate is ours to set, or is left to a user's ``LRScheduler``."""
    has_scheduler = any(isinstance(_bare(each), LRScheduler) for each in callbacks)
    if has_scheduler and kind not in ("one_cycle", "constant"):
        raise ValueError(
            f"An LRScheduler and schedule={kind!r} would both set the learning rate. "
            "Leave schedule out."
        )
    return not has_scheduler and kind != "constant"


def adapt(entry: Any, holds_out: bool, unscale: Unscale) -> Any:
    """Return a user's callback, or its (name, callback) pair, as the net can use it."""
    callback = _bare(entry)
    is_scoring = isinstance(callback, ScoringBase)
    watches_held_out = str(getattr(callback, "monitor", "")).startswith("valid")
    if isinstance(callback, LRScheduler):  # most policies ignore their monitor
        watches_held_out &= "Plateau" in str(callback.policy)
    if not holds_out and (watches_held_out or (is_scoring and not callback.on_train)):
        other = "on_train=True" if is_scoring else 'a monitor of "train_loss"'
        raise ValueError(
            f"{type(callback).__name__} watches held-out data, and none is held out. "
            f"Pass early_stopping=True, or give it {other}."
        )
    if not is_scoring:
        return entry
    adapted = copy(callback).initialize()
    scoring = _InOwnUnit(get_scorer(adapted.scoring_ or "r2"), unscale)
    # The cached outputs are the only ones that match the batches, which are drawn anew.
    adapted.set_params(name=adapted.name_, scoring=scoring, use_caching=True)
    return (entry[0], adapted) if isinstance(entry, tuple) else adapted


def _bare(entry: Any) -> Any:
    return entry[1] if isinstance(entry, tuple) else entry


@dataclass
class _InOwnUnit:
    """Scores in the unit of the user's target, and not in the network's."""

    scorer: Any
    unscale: Unscale

    def __call__(self, net: NeuralNet, X: Any, y: Any) -> float:
        truth, answers = self.unscale(np.asarray(y), net.predict(X))
        is_sklearns = isinstance(self.scorer, type(get_scorer("r2")))
        model = Answered(DummyRegressor() if is_sklearns else net, answers)
        return self.scorer(model, X, truth)
