"""Any torch module, on the windows and the training of our own networks."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import wraps
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._contract import Floats, Ints, Log
from ._base import _NetworkRegressor, in_blocks
from ._sequence import COLD_START_SHARE, Grid, _WindowNetwork
from ._torch_state import seeded
from ._training import Batch, Examples

_PREFIX = "module__"
_BLOCK_ROWS = 256


class _LSTM(nn.Module):
    def __init__(self, n_inputs: int, n_outputs: int, hidden_size: int = 32) -> None:
        super().__init__()
        self.lstm = nn.LSTM(n_inputs, hidden_size, batch_first=True)
        self.head = nn.Linear(hidden_size, n_outputs)

    def forward(self, windows: Tensor) -> Tensor:
        return self.head(self.lstm(windows)[0][:, -1])


def _make_module(kind: Any, n_steps: int, arguments: dict[str, Any]) -> nn.Module:
    """Build a user's module and try it, which also gives lazy layers their size."""
    module = (kind or _LSTM)(**arguments).float().eval()
    # With more windows than steps, the two cannot be taken for each other.
    windows = torch.randn(n_steps + 1, n_steps, arguments["n_inputs"])
    name, expected = type(module).__name__, (len(windows), arguments["n_outputs"])
    task = (
        f"{name} must map windows of shape (batch, steps, n_inputs) = "
        f"{tuple(windows.shape)} to (batch, n_outputs) = {expected}"
    )

    def answer(windows: Tensor) -> Any:
        with seeded(0), torch.no_grad():
            return module(windows)

    try:
        output = answer(windows)
    except (IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"{task}, but it raised: {error}") from error
    if not isinstance(output, Tensor):
        raise ValueError(f"{task}, but it returned a {type(output).__name__}.")
    if output.shape != expected:
        raise ValueError(f"{task}, but it returned {tuple(output.shape)}.")
    windows[1::2] += 1
    if not torch.allclose(answer(windows)[::2], output[::2], atol=1e-5, equal_nan=True):
        raise ValueError(
            f"{name}'s answer for one window depends on the others in its batch. Give "
            "its recurrent and attention layers batch_first=True."
        )
    return module


def _taking_module_parameters(init: Callable[..., None]) -> Callable[..., None]:
    @wraps(init)
    def __init__(self: Any, *arguments: Any, **params: Any) -> None:
        self.__dict__.update(own := _of_module(params))
        init(self, *arguments, **{k: v for k, v in params.items() if k not in own})

    return __init__


def _of_module(params: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in params.items() if key.startswith(_PREFIX)}


@dataclass(repr=False, eq=False)
class SequenceRegressor(_NetworkRegressor, _WindowNetwork):
    """Train a torch module of your own on a trailing window of the log.

    It gets the windows, scaling and training of
    :class:`~skbattery.neural.RecurrentRegressor`, so the two can be compared. An
    example is one row's window, and windows are built a batch at a time.

    Parameters
    ----------
    module : class, optional
        A ``torch.nn.Module`` that is built with ``n_inputs``, ``n_outputs`` and each
        ``module__<name>`` that you pass here or to ``set_params``. It maps scaled
        float32 windows of shape (batch, steps, n_inputs), oldest step first, to
        (batch, n_outputs). The newest step is the row's own reading. By default, one
        LSTM layer of ``module__hidden_size=32`` units and a linear output.
    {window_parameters}
    {training_parameters}

    Attributes
    ----------
    step_, n_steps_ : float, int
        The step in use, and the steps in a window.
    {training_attributes}

    Notes
    -----
    A saved model holds the weights and the import path of ``module``, but not its code.

    Examples
    --------
    >>> from torch import nn
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.neural import SequenceRegressor
    >>> class MyGRU(nn.Module):
    ...     def __init__(self, n_inputs, n_outputs, units=32):
    ...         super().__init__()
    ...         self.gru = nn.GRU(n_inputs, units, batch_first=True)
    ...         self.head = nn.Linear(units, n_outputs)
    ...     def forward(self, windows):
    ...         return self.head(self.gru(windows)[0][:, -1])
    >>> X, y = make_drive_cycles(n_runs=4, sample_period=30, random_state=0)
    >>> model = SequenceRegressor(MyGRU, module__units=8, window=120, max_epochs=10)
    >>> model.set_params(random_state=0).fit(X, y).score(X, y) > 0.9
    True
    """

    _module_class = _make_module
    _default_updates = 8_000
    _uses_global_generator = True

    module: Any = None
    _: KW_ONLY
    batch_size: int = 64

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters of this estimator, and those given for its module.

        Parameters
        ----------
        deep : bool, default=True
            Also those of the callbacks.

        Returns
        -------
        dict
            The values by name.
        """
        return super().get_params(deep) | _of_module(self.__dict__)

    def set_params(self, **params: Any) -> Self:
        """Set the parameters of this estimator.

        Parameters
        ----------
        **params : dict
            By name, or in skorch's way: ``module__<parameter>``,
            ``optimizer__<parameter>`` and ``callbacks__<name>__<parameter>``.

        Returns
        -------
        self : object
            The estimator.
        """
        self.__dict__.update(own := _of_module(params))
        return super().set_params(**{k: v for k, v in params.items() if k not in own})

    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        is_class = callable(self.module) and not isinstance(self.module, nn.Module)
        if not (is_class or self.module is None):
            raise ValueError(
                f"module must be a class; got a {type(self.module).__name__}. Pass it "
                "without calling it, and its arguments as module__<name>=."
            )
        given = {
            k.removeprefix(_PREFIX): v for k, v in _of_module(self.__dict__).items()
        }
        sizes = {"n_inputs": len(log.columns), "n_outputs": y.shape[1]}
        return {
            "kind": self.module,
            "n_steps": self.n_steps_,
            "arguments": sizes | given,
        }

    def _windows(self, log: Log) -> "_RowWindows":
        inputs = self._inputs(log)
        return _RowWindows(self._grid(log, inputs), inputs, self.n_steps_)

    def _examples(self, log: Log, y: Tensor, rows: NDArray[np.bool_]) -> Examples:
        cold_starts = log.axis != "cycle"
        return _Labelled(self._windows(log), y, np.flatnonzero(rows), cold_starts)

    def _answer(self, module: Any, log: Log) -> Tensor:
        windows = self._windows(log)

        def answer(rows: Tensor) -> Tensor:
            return module(windows.of(rows.numpy()).to(self.device))

        with seeded(self.seed_, self.device):  # a module may draw even now
            return in_blocks(answer, [torch.arange(len(log))], _BLOCK_ROWS, "cpu")


# A dataclass cannot take keywords that it does not list.
SequenceRegressor.__init__ = _taking_module_parameters(SequenceRegressor.__init__)  # type: ignore[method-assign]


class _RowWindows:
    """Each row's reading, after the whole steps that come before it."""

    def __init__(self, grid: Grid, inputs: Tensor, n_steps: int) -> None:
        self.grid, self.inputs, self.n_steps = grid, inputs, n_steps
        # The reading takes the place of the step that it completes, or is part of.
        self.newest = grid.node_of_row + (np.diff(grid.node_of_row, prepend=-1) == 0)

    def of(self, rows: Ints, lengths: Ints | None = None) -> Tensor:
        """Gather windows. Before a run's start, or ``lengths``, a step is repeated."""
        grid, newest = self.grid, self.newest[rows]
        segment = np.searchsorted(grid.segments, grid.node_of_row[rows], side="right")
        first, stop = grid.segments[segment - 1], grid.segments[segment]
        if lengths is not None:
            first = np.maximum(first, newest - lengths)
        windows = grid.windows(newest, first, stop, self.n_steps - 1, 1)
        windows[:, -1] = self.inputs[torch.from_numpy(rows)]
        return windows


@dataclass(eq=False)
class _Labelled(Examples):
    windows: _RowWindows
    y: Tensor
    rows: Ints
    cold_starts: bool

    def __len__(self) -> int:
        return len(self.rows)

    def batches(self, size: int, rng: np.random.Generator | None) -> Iterator[Batch]:
        epoch = self.rows if rng is None else rng.permutation(self.rows)
        n_steps, lengths = self.windows.n_steps, None
        # Batches are of even size, since batch normalisation fails on a last lone row.
        for rows in np.array_split(epoch, -(-len(epoch) // size)):
            if rng is not None and self.cold_starts:
                is_cut = rng.random(len(rows)) < COLD_START_SHARE
                lengths = np.where(
                    is_cut, rng.integers(n_steps, size=len(rows)), n_steps
                )
            yield self.windows.of(rows, lengths), self.y[torch.from_numpy(rows)]
