"""Use torch without depending on, or disturbing, its global state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import torch
from torch import nn

_LOCK, _GENERATOR_LOCK = threading.Lock(), threading.RLock()


@contextmanager
def seeded(seed: int, device: str = "cpu") -> Iterator[None]:
    """Lend a block torch's global generator, which its own layers insist on."""
    gpus = [torch.device(device)] if torch.device(device).type == "cuda" else []
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


def has_device(device: str) -> bool:
    """Say whether this machine can compute on a device."""
    try:
        torch.empty(1, device=device)
    except (AssertionError, ImportError, RuntimeError):  # each backend has its own
        return False
    return True


class _Threads:
    """The caller's thread count, shared so that overlapping fits restore it."""

    users: ClassVar[int] = 0
    original: ClassVar[int] = 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread.

    These networks are too small to gain from more, a second thread on a busy core
    is several times slower, and sums would otherwise change with ``n_jobs``.
    """
    with _LOCK:
        if _Threads.users == 0:
            _Threads.original = torch.get_num_threads()
        _Threads.users += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            _Threads.users -= 1
            torch.set_num_threads(_Threads.original)


class Dropout(nn.Module):
    """Dropout that draws from the generator of the fit that it is part of."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        if not 0 <= rate < 1:
            raise ValueError(f"dropout must be at least 0 and below 1; got {rate!r}.")
        self.rate = rate
        self.generator: torch.Generator | None = None

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if not self.training or self.rate == 0:
            return x
        draws = torch.rand(x.shape, generator=self.generator, device=x.device)
        return x * (draws >= self.rate) / (1 - self.rate)
