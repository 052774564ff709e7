"""The feed-forward, recurrent, convolutional and attention architectures."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from ._gru import GRU
from ._torch_state import Dropout

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "selu": partial(nn.SELU, inplace=True),
    "sigmoid": nn.Sigmoid,
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "silu": nn.SiLU,
}
CELLS = {"lstm": nn.LSTM, "gru": GRU, "rnn": nn.RNN}


class Perceptron(nn.Module):
    """Dense layers, whose output may be cut off at a floor."""

    def __init__(
        self,
        sizes: Sequence[int],
        activations: Sequence[str],
        floor: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for shape, activation in zip(pairwise(sizes[:-1]), activations, strict=True):
            self.layers.extend([nn.Linear(*shape), ACTIVATIONS[activation]()])
        output = nn.Linear(sizes[-2], sizes[-1])
        self.layers.append(output)
        self.floor: Tensor | None
        self.register_buffer("floor", None if floor is None else torch.tensor(floor))
        if floor is not None:  # start at the target's mean, which is above the floor
            nn.init.zeros_(output.weight)
            nn.init.zeros_(output.bias)

    def forward(self, x: Tensor) -> Tensor:
        output = self.layers(x)
        return output if self.floor is None else torch.maximum(output, self.floor)


class SequenceModule(nn.Module):
    """An encoder of the past, and a head that reads it beside a row's own inputs."""

    head: nn.Module

    def encode(self, windows: Tensor) -> Tensor:
        """Map (batch, context + span, inputs) to (batch, span, states), causally."""
        raise NotImplementedError

    def answer(self, states: Tensor, rows: Tensor) -> Tensor:
        """Map (..., states) and (..., inputs) to (..., outputs)."""
        return self.head(torch.cat([states, rows], dim=-1))

    def forward(self, windows: Tensor, rows: Tensor) -> Tensor:
        return self.answer(self.encode(windows), rows)


def make_head(n_states: int, n_inputs: int, n_outputs: int) -> nn.Module:
    """Return the head that the sequence networks share."""
    return Perceptron([n_states + n_inputs, 32, n_outputs], ["silu"])


class RecurrentModule(SequenceModule):
    """Stacked recurrent layers, which warm up on the context."""

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        context: int,
        cell: str,
        sizes: Sequence[int],
        dropout: float,
    ) -> None:
        super().__init__()
        self.context = context
        shapes = pairwise([n_inputs, *sizes])
        self.layers = nn.ModuleList(CELLS[cell](*shape) for shape in shapes)
        self.dropout = Dropout(dropout)
        self.head = make_head(sizes[-1], n_inputs, n_outputs)

    def encode(self, windows: Tensor) -> Tensor:
        states = windows.transpose(0, 1).contiguous()
        for layer in self.layers:
            states = self.dropout(layer(states)[0])
        return states[self.context :].transpose(0, 1)


class CausalConvModule(SequenceModule):
    """Residual convolutions whose dilation doubles until they span the context."""

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        context: int,
        n_filters: int,
        dropout: float,
    ) -> None:
        super().__init__()
        self.dilations: list[int] = []
        while (left := context - sum(self.dilations)) > 0:
            self.dilations.append(min(2 ** len(self.dilations), left))
        self.entry = nn.Linear(n_inputs, n_filters)
        # With channels last, a two-tap convolution is one matrix product.
        self.kernels = nn.ModuleList(
            nn.Linear(2 * n_filters, n_filters) for _ in self.dilations
        )
        self.dropout = Dropout(dropout)
        self.head = make_head(n_filters, n_inputs, n_outputs)

    def encode(self, windows: Tensor) -> Tensor:
        states = self.entry(windows)
        for dilation, kernel in zip(self.dilations, self.kernels, strict=True):
            earlier, later = states[:, :-dilation], states[:, dilation:]
            change = kernel(torch.cat([earlier, later], dim=-1)).relu()
            states = (earlier + later) / 2 + self.dropout(change)
        return states


class AttentionModule(SequenceModule):
    """Convolution and pooling (unless there are no filters), LSTM and attention."""

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_steps: int,
        n_filters: int,
        pool_size: int,
        pool_stride: int,
        hidden_size: int,
        bidirectional: bool,
        attention: bool,
        gain: float,
        dropout: float,
    ) -> None:
        super().__init__()
        self.gain = gain
        self.front = nn.Sequential()
        if n_filters:
            # Padding at the old end makes the last pool end on the latest step.
            padding = pool_size - 1 - (n_steps - 1) % pool_stride
            self.front.extend(
                [
                    nn.Conv1d(n_inputs, n_filters, 1),
                    nn.Tanh(),
                    nn.ConstantPad1d((padding, 0), -1.0),
                    nn.MaxPool1d(pool_size, pool_stride),
                    Dropout(dropout),
                ]
            )
        self.lstm = nn.LSTM(
            n_filters or n_inputs,
            hidden_size,
            batch_first=True,
            bidirectional=bidirectional,
        )
        width = hidden_size * (1 + bidirectional)
        self.gate = nn.Linear(width, width) if attention else None
        n_pooled = (n_steps - 1) // pool_stride + 1
        self.head = nn.Sequential(nn.Linear(width * n_pooled, n_outputs), nn.Tanh())

    def _states(self, windows: Tensor) -> Tensor:
        return self.lstm(self.front(windows.transpose(1, 2)).transpose(1, 2))[0]

    def _attention(self, states: Tensor) -> Tensor:
        assert self.gate is not None
        return (self.gain * self.gate(states)).sigmoid()

    def attend(self, windows: Tensor) -> Tensor:
        """Return the mean attention on each step, (batch, 1, steps)."""
        return self._attention(self._states(windows)).mean(dim=-1)[:, None]

    def encode(self, windows: Tensor) -> Tensor:
        states = self._states(windows)
        if self.gate is not None:
            states = states * self._attention(states)
        return states.flatten(1)[:, None]

    def answer(self, states: Tensor, rows: Tensor) -> Tensor:
        return self.head(states)
