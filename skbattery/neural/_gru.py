"""A GRU layer that trains on a CPU nearly as fast as an LSTM.

torch has a fused LSTM there, but records a GRU's every gate at every step. Here the
whole recurrence is one node of the graph. Arrays are (steps, units, batch), so that
each gate of a step is contiguous.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class GRU(nn.GRU):
    """One layer of ``nn.GRU``, with the same weights and answers."""

    def forward(self, input: Any, hx: Tensor | None = None) -> Any:
        if not (self.training and input.is_cpu and hx is None):
            return super().forward(input, hx)
        weight, state_weight, bias, state_bias = self.parameters()
        drive = torch.baddbmm(
            bias[:, None], weight.expand(len(input), -1, -1), input.mT
        )
        states = _Recurrence.apply(drive, state_weight, state_bias).mT
        return states, states[-1:]


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, drive: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        n_steps, size, batch = len(drive), weight.shape[1], drive.shape[2]
        drives, matrix = drive.numpy(), weight.numpy()
        offset = bias.numpy()[:, None].repeat(batch, axis=1)
        states = np.zeros((n_steps + 1, size, batch), drives.dtype)
        # Each step leaves its reset and update gates here, and what the first scales.
        gates, candidates = np.empty_like(drives), np.empty_like(states[1:])
        for own, step, new, old, state in zip(
            drives, gates, candidates, states[:-1], states[1:], strict=True
        ):
            np.dot(matrix, old, out=step)
            step += offset
            both = step[: 2 * size]
            both += own[: 2 * size]
            _sigmoid(both)
            np.multiply(step[:size], step[2 * size :], out=new)
            new += own[2 * size :]
            np.tanh(new, out=new)
            np.subtract(old, new, out=state)
            state *= both[size:]
            state += new
        ctx.arrays = matrix, gates, candidates, states[:-1]
        return torch.from_numpy(states[1:].copy())

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> tuple[Tensor, Tensor, Tensor]:
        matrix, gates, new, old = ctx.arrays
        reset, update, echo = np.split(gates, 3, axis=1)
        through_new = (1 - update) * (1 - new * new)
        # How a state moves with its gates' inputs; then, in place, how the loss does.
        slopes = np.empty((len(new), 3, *new.shape[1:]), new.dtype)
        np.multiply(through_new, reset, out=slopes[:, 2])
        np.multiply(slopes[:, 2] * echo, 1 - reset, out=slopes[:, 0])
        np.multiply((old - new) * update, 1 - update, out=slopes[:, 1])
        totals, flat = gradient.numpy().copy(), slopes.reshape(gates.shape)
        for step in range(len(new) - 1, -1, -1):
            slopes[step] *= totals[step]
            if step:
                totals[step - 1] += matrix.T @ flat[step] + update[step] * totals[step]
        of_drive = torch.from_numpy(flat)
        of_weight = torch.bmm(of_drive, torch.from_numpy(old).mT).sum(dim=0)
        of_bias = of_drive.sum(dim=0).sum(dim=1)
        np.multiply(through_new, totals, out=slopes[:, 2])
        return of_drive, of_weight, of_bias


def _sigmoid(x: Any) -> None:
    """In place, by way of tanh, which numpy vectorises and which cannot overflow."""
    x *= 0.5
    np.tanh(x, out=x)
    x *= 0.5
    x += 0.5
