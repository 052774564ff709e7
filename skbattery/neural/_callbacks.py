"""The callbacks that every fit has, and what a user's own need to work with ours."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.metrics import get_scorer
from skorch import NeuralNet
from skorch.callbacks import Callback, LoadInitState, LRScheduler
from skorch.callbacks.scoring import ScoringBase
from torch import nn
from tqdm import tqdm

from .._base.targets import Answered
from .._contract import Floats, warn

# Takes scaled targets and outputs, and returns the labelled ones in the user's unit.
Unscale = Callable[[Any, Any], tuple[Floats, Floats]]


@dataclass(eq=False)
class Schedule(Callback):
    """Set the learning rate before each batch."""

    kind: str
    n_batches: int
    decay_epochs: int

    def on_train_begin(self, net: NeuralNet, **_: Any) -> None:
        self.epoch_ = -1  # a checkpoint brings its own history
        self.rate_: float | None = None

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
    has_scheduler = any(isinstance(each, LRScheduler) for each in callbacks)
    if has_scheduler and kind not in ("one_cycle", "constant"):
        raise ValueError(
            f"An LRScheduler and schedule={kind!r} would both set the learning rate. "
            "Leave schedule out."
        )
    return not has_scheduler and kind != "constant"


def adapt(callback: Any, holds_out: bool, unscale: Unscale) -> Any:
    """Return a user's callback as the net can use it."""
    if isinstance(callback, LoadInitState):
        callback.checkpoint.initialize()  # a clone's has never been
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
        return callback
    adapted = copy(callback).initialize()
    scoring = _InOwnUnit(get_scorer(adapted.scoring_ or "r2"), unscale)
    # The cached outputs are the only ones that match the batches, which are drawn anew.
    adapted.set_params(name=adapted.name_, scoring=scoring, use_caching=True)
    return adapted


def _bare(entry: Any) -> Any:
    callback = entry[1] if isinstance(entry, tuple) else entry
    return callback() if isinstance(callback, type) else callback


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


def mark_checkpoints(module: nn.Module, scaling: list[float]) -> None:
    """Have a module's saved state note its scaling, and warn on loading another's."""
    module.register_state_dict_post_hook(partial(_note_scaling, scaling))
    module.register_load_state_dict_pre_hook(partial(_check_scaling, scaling))


def _note_scaling(scaling: list[float], *hook_arguments: Any) -> None:
    hook_arguments[3]["scaling"] = scaling  # torch's metadata, which adds no key


def _check_scaling(scaling: list[float], *hook_arguments: Any) -> None:
    saved = hook_arguments[3].get("scaling", scaling)
    if len(saved) != len(scaling) or not np.allclose(saved, scaling):
        warn(
            "The checkpoint was trained on data of another scaling, or with another "
            "window, so training does not start from its answers. To carry a network "
            "over to other data, pass the fitted estimator to FineTuner."
        )


def by_name(callbacks: Sequence[Any]) -> dict[str, Any]:
    """Name callbacks as skorch does: by their class, and numbered if it repeats."""
    names = [
        entry[0] if isinstance(entry, tuple) else type(_bare(entry)).__name__
        for entry in callbacks
    ]
    named, seen = {}, Counter[str]()
    for name, entry in zip(names, callbacks, strict=True):
        seen[name] += 1
        named[f"{name}_{seen[name]}" if names.count(name) > 1 else name] = _bare(entry)
    return named


def with_parameter(callbacks: Sequence[Any], key: str, value: Any) -> list[Any]:
    """Return the callbacks with ``name__parameter`` set, or with ``name`` replaced."""
    named, (name, _, parameter) = by_name(callbacks), key.partition("__")
    if name not in named:
        raise ValueError(
            f"There is no callback named {name!r}; there are {list(named)}. Pass it "
            f"in callbacks= first, as ({name!r}, callback)."
        )
    if parameter:  # on a copy, since other models may have the same callback
        changed = deepcopy(named[name])
        changed.set_params(**{parameter: value})
        value = changed
    return list((named | {name: value}).items())
