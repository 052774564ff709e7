"""Networks that read a trailing window, and the even grid that it is cut from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._contract import Floats, Ints, Log
from .._utils.jit import jit
from .._utils.params import check_positive
from ._base import _Network, _NetworkRegressor, fill_docstring, in_blocks
from ._training import Batch, Examples, Target

# Lab runs mostly start full and rested. Cutting the history of some windows keeps a
# network from learning that every run does.
COLD_START_SHARE = 0.1
_WINDOW_DOC = """window : float, optional
        The history to read, in s (cycles in a cycle table). By default {0:g} s or
        {1:g} cycles. It is cut to the length of the longest training run.
    step : float, optional
        The network reads means over steps of this length, so it works at any sampling
        rate. By default the training data's period, or as many periods as keep the
        window to about {2} steps.
    sample_period : float, optional
        Seconds between rows, for input that has no time."""

# Prediction encodes about this many input values at a time.
_BLOCK_VALUES = 2**11
Blocks = Iterator[tuple[slice, Tensor]]


@dataclass(frozen=True)
class Grid:
    """A log's inputs as means over equal steps, called nodes.

    Attributes
    ----------
    nodes : Tensor of shape (n_nodes, n_inputs)
        A segment's first node is its first row.
    segments : ndarray of shape (n_segments + 1,)
        The first node of each unbroken stretch, and then ``n_nodes``.
    node_of_row : ndarray of shape (n_rows,)
        The last node that is complete when each row arrives.
    """

    nodes: Tensor
    segments: Ints
    node_of_row: Ints

    @classmethod
    def of(cls, log: Log, inputs: Tensor, step: float, n_steps: int) -> Self:
        """Resample the inputs of a log, for windows of ``n_steps`` steps."""
        # A reading that lasts longer than any window adds nothing by lasting.
        nodes, segments, node_of_row = _resample(
            inputs.numpy(), log.steps, log.segments, float(step), 2.0 * n_steps
        )
        return cls(torch.from_numpy(nodes), segments, node_of_row)

    def tiles(
        self, span: int, rng: np.random.Generator | None = None
    ) -> tuple[Ints, Ints, Ints]:
        """Cover each segment with spans; return their starts and segment bounds."""
        lengths = np.diff(self.segments)
        shift = np.zeros_like(lengths)
        if rng is not None:
            shift = rng.integers(span, size=len(lengths)) * (lengths > span)
        counts = -(-(lengths + shift) // span)
        segment = np.repeat(np.arange(len(lengths)), counts)
        number = np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]
        first, stop = self.segments[segment], self.segments[segment + 1]
        return first - shift[segment] + number * span, first, stop

    def windows(
        self, start: Ints, first: Ints, stop: Ints, context: int, span: int
    ) -> Tensor:
        """Gather spans with their context, repeating a segment's end nodes past it."""
        nodes = start[:, None] + np.arange(-context, span)
        return self.nodes[
            torch.from_numpy(nodes.clip(first[:, None], stop[:, None] - 1))
        ]


class Windows(Examples):
    """Spans of nodes with their context. Each node is labelled by one of its rows."""

    def __init__(
        self,
        grid: Grid,
        inputs: Tensor,
        y: Tensor,
        rows: NDArray[np.bool_],
        *,
        context: int,
        span: int,
        cold_starts: bool,
    ) -> None:
        self.grid, self.inputs, self.y = grid, inputs, y
        self.context, self.span, self.cold_starts = context, span, cold_starts
        self.rows = np.flatnonzero(rows)
        self.n_rows = np.bincount(grid.node_of_row[rows], minlength=len(grid.nodes))
        self.rows_before = np.append(0, np.cumsum(self.n_rows))

    def __len__(self) -> int:
        return len(self._labelled(*self.grid.tiles(self.span))[0])

    def _labelled(self, start: Ints, first: Ints, stop: Ints) -> tuple[Ints, ...]:
        low, high = np.maximum(start, first), np.minimum(start + self.span, stop)
        keep = self.rows_before[high] > self.rows_before[np.minimum(low, high)]
        return start[keep], first[keep], stop[keep]

    def _epoch(self, rng: np.random.Generator | None) -> tuple[Ints, ...]:
        start, first, stop = self._labelled(*self.grid.tiles(self.span, rng))
        if rng is None:
            return start, first, stop
        if self.cold_starts and len(start) > 1:
            cut = start + rng.integers(-self.context, self.span, size=len(start))
            chosen = rng.permutation(len(start)) < COLD_START_SHARE * len(start)
            first = np.where(chosen, np.maximum(first, cut), first)
        order = rng.permutation(len(start))
        return self._labelled(start[order], first[order], stop[order])

    def batches(self, size: int, rng: np.random.Generator | None) -> Iterator[Batch]:
        epoch = self._epoch(rng)
        for offset in range(0, len(epoch[0]), size):
            start, first, stop = (part[offset : offset + size] for part in epoch)
            wanted = start[:, None] + np.arange(self.span)
            nodes = wanted.clip(first[:, None], stop[:, None] - 1)
            draw = 0.5 if rng is None else rng.random(nodes.shape)
            picks = self.rows_before[nodes] + (draw * self.n_rows[nodes]).astype(int)
            rows = torch.from_numpy(self.rows.take(picks, mode="clip"))
            y = self.y[rows]
            y[torch.from_numpy((nodes != wanted) | (self.n_rows[nodes] == 0))] = np.nan
            windows = self.grid.windows(start, first, stop, self.context, self.span)
            yield {"windows": windows, "rows": self.inputs[rows]}, y


@jit
def _resample(
    values: NDArray[np.float32],
    lasts: Floats,
    segments: Ints,
    step: float,
    longest: float,
) -> tuple[NDArray[np.float32], Ints, Ints]:
    """Average readings over whole steps, counting each for at most ``longest``."""
    slack = 1e-6
    total = 0.0
    for seconds in lasts:
        total += min(seconds / step, longest)
    most = int(total * (1 + 2 * slack)) + 2 * len(segments)
    nodes = np.zeros((most, values.shape[1]), dtype=np.float32)
    node_segments = np.zeros(len(segments), dtype=np.int64)
    node_of_row = np.empty(len(values), dtype=np.int64)
    for segment in range(len(segments) - 1):
        node = node_segments[segment]
        nodes[node] = values[segments[segment]]
        filled = 0.0
        for row in range(segments[segment], segments[segment + 1]):
            left = min(lasts[row] / step, longest)
            while left > 0:
                part = min(left, 1 - filled)
                for column in range(values.shape[1]):
                    nodes[node + 1, column] += part * values[row, column]
                left, filled = left - part, filled + part
                if filled >= 1 - slack:
                    node, filled = node + 1, 0.0
            node_of_row[row] = node
        node_segments[segment + 1] = node + 1
    return nodes[: node_segments[-1]], node_segments, node_of_row


@dataclass(kw_only=True, repr=False, eq=False)
class _WindowNetwork(_Network):
    """A network that reads the log on an even grid of ``step_``."""

    _default_window: ClassVar[tuple[float, float]] = (640, 8)  # seconds, cycles
    _most_default_steps: ClassVar[int] = 64

    window: float | None = None
    step: float | None = None
    sample_period: float | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        part = _WINDOW_DOC.format(*cls._default_window, cls._most_default_steps)
        cls.__doc__ = fill_docstring(cls.__doc__ or "", window_parameters=part)

    def _set_up(self, log: Log, y: Floats) -> None:
        window = self._default_window[log.axis == "cycle"]
        if self.window is not None:
            window = check_positive(self.window, "window")
        first, last = log.segments[:-1], log.segments[1:] - 1
        window = min(window, np.max(log.time[last] - log.time[first]) + log.period)
        if self.step is None:
            periods = round(window / log.period / self._most_default_steps)
            self.step_ = log.period * max(periods, 1)
        else:
            self.step_ = check_positive(self.step, "step")
        self.n_steps_ = max(round(window / self.step_), 1)
        super()._set_up(log, y)

    def _scaling(self, target: Target) -> list[float]:
        return [*super()._scaling(target), float(self.step_), float(self.n_steps_)]

    @property
    def _context(self) -> int:
        """The steps that come before the one being answered."""
        return self.n_steps_ - 1

    @property
    def _span(self) -> int:
        """The steps answered together, which share their context."""
        return self.n_steps_

    def _grid(self, log: Log, inputs: Tensor) -> Grid:
        return Grid.of(log, inputs, self.step_, self.n_steps_)

    def _encode(self, encode: Any, grid: Grid, context: int, span: int) -> Blocks:
        """Yield consecutive ranges of nodes with their states, a block at a time."""
        tiles = grid.tiles(span)
        size = _BLOCK_VALUES // ((context + span) * grid.nodes.shape[1])
        size = 2 ** int(np.log2(np.clip(size, 2, 256)))
        for offset in range(0, len(tiles[0]), size):
            start, first, stop = (part[offset : offset + size] for part in tiles)
            windows = grid.windows(start, first, stop, context, span)
            states = in_blocks(encode, [windows], size, self.device)
            inside = torch.from_numpy(start[:, None] + np.arange(span) < stop[:, None])
            yield slice(start[0], min(start[-1] + span, stop[-1])), states[inside]


class _SequenceRegressor(_NetworkRegressor, _WindowNetwork):
    """A regressor whose module is a ``SequenceModule``."""

    def _examples(self, log: Log, y: Tensor, rows: NDArray[np.bool_]) -> Examples:
        inputs = self._inputs(log)
        return Windows(
            self._grid(log, inputs),
            inputs,
            y,
            rows,
            context=self._context,
            span=self._span,
            cold_starts=log.axis != "cycle",
        )

    def _encoder(self, module: Any, log: Log, inputs: Tensor) -> tuple[Grid, Blocks]:
        """Return a log's grid, and the states of its nodes."""
        grid = self._grid(log, inputs)
        return grid, self._encode(module.encode, grid, self._context, self._span)

    def _answer(self, module: Any, log: Log) -> Tensor:
        inputs = self._inputs(log)
        grid, blocks = self._encoder(module, log, inputs)
        answers = torch.empty(len(log), len(self.target_scale_))
        for nodes, states in blocks:
            rows = slice(*np.searchsorted(grid.node_of_row, [nodes.start, nodes.stop]))
            if rows.stop > rows.start:
                own = states[torch.from_numpy(grid.node_of_row[rows] - nodes.start)]
                pair = [own, inputs[rows]]
                answers[rows] = in_blocks(module.answer, pair, 2048, self.device)
        return answers
