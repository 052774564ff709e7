"""The recursive network of Zhao et al., and the multi-channel CNN that reads it."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ._modules import SequenceModule, make_head
from ._torch_state import Dropout

POOLINGS = {"average": nn.AvgPool1d, "max": nn.MaxPool1d}


class Tree(nn.Module):
    """A balanced binary tree over a window, with the same weights at every node.

    parent = tanh(W1 left + W2 right + b). A window of n leaves splits into the older
    n // 2 and the rest.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.leaf = nn.Linear(1, size)
        self.left = nn.Linear(size, size, bias=False)
        self.right = nn.Linear(size, size)
        self.to_left, self.to_right = nn.Linear(size, size), nn.Linear(size, size)
        self.to_value = nn.Linear(size, 1)
        # Start with each parent near the mean of its children, so that a deep tree
        # neither fades nor saturates.
        with torch.no_grad():
            shares = {
                self.left: 0.5,
                self.right: 0.5,
                self.to_left: 1,
                self.to_right: 1,
            }
            for layer, share in shares.items():
                layer.weight.mul_(0.5).add_(share * torch.eye(size))
                if layer.bias is not None:
                    layer.bias.zero_()
            self.leaf.weight.mul_(0.3)
            self.leaf.bias.mul_(0.1)

    def leaves(self, signal: Tensor) -> Tensor:
        return self.leaf(signal[..., None]).tanh()

    def parent(self, left: Tensor, right: Tensor) -> Tensor:
        return (self.left(left) + self.right(right)).tanh()

    def slide(self, signal: Tensor, n_leaves: int) -> Tensor:
        """Map (..., length) to the root of each window, (..., windows, size).

        Overlapping windows share their subtrees, and each level has subtrees of at
        most two lengths, so this takes some 2 log2(n) passes and not n.
        """
        roots = {1: self.leaves(signal)}
        for length in _subtree_lengths(n_leaves):
            older, newer = length // 2, length - length // 2
            roots[length] = self.parent(
                roots[older][..., :-newer, :], roots[newer][..., older:, :]
            )
        return roots[n_leaves]

    def encode(self, windows: Tensor) -> Tensor:
        """Map separate windows, (..., n), to their roots, (..., size)."""
        nodes = self.leaves(windows)
        for splits, _ in reversed(_levels(windows.shape[-1])):
            if all(splits):
                nodes = self.parent(nodes[..., ::2, :], nodes[..., 1::2, :])
            else:  # some leaves join a level higher up
                split = torch.tensor(splits, device=nodes.device)
                last = (split + 1).cumsum(0) - 1
                joined = self.parent(
                    nodes[..., last - split.long(), :], nodes[..., last, :]
                )
                nodes = torch.where(split[:, None], joined, nodes[..., last, :])
        return nodes[..., 0, :]

    def unfold(self, roots: Tensor, n_leaves: int) -> Tensor:
        """Rebuild whole windows, (..., n), from their roots alone."""
        nodes = roots[..., None, :]
        for splits, keep in _levels(n_leaves):
            left, right = self.to_left(nodes).tanh(), self.to_right(nodes).tanh()
            if all(splits):
                nodes = torch.stack([left, right], dim=-2).flatten(-3, -2)
            else:
                split = torch.tensor(splits, device=nodes.device)[:, None]
                pairs = torch.stack([left, torch.where(split, right, nodes)], dim=-2)
                nodes = pairs.flatten(-3, -2)[..., keep, :]
        return self.to_value(nodes)[..., 0]


@cache
def _levels(n_leaves: int) -> list[tuple[list[bool], list[int]]]:
    """From the root down: which nodes split, and which child slots are used."""
    levels, lengths = [], [n_leaves]
    while max(lengths) > 1:
        halves = [half for n in lengths for half in (n // 2, n - n // 2)]
        used = [slot for slot, half in enumerate(halves) if half]
        levels.append(([n > 1 for n in lengths], used))
        lengths = [halves[slot] for slot in used]
    return levels


def _subtree_lengths(n_leaves: int) -> list[int]:
    lengths, level = set(), {n_leaves}
    while level := level - {1}:
        lengths |= level
        level = {half for n in level for half in (n // 2, n - n // 2)}
    return sorted(lengths)


class TreeAutoencoder(nn.Module):
    """One tree for each kind of signal."""

    def __init__(self, kinds: Sequence[int], size: int, n_leaves: int) -> None:
        super().__init__()
        self.kinds, self.n_leaves = list(kinds), n_leaves
        self.trees: Any = nn.ModuleList(Tree(size) for _ in range(max(kinds) + 1))

    def forward(self, windows: Tensor) -> Tensor:
        """Rebuild one window of each kind; (batch, kinds * n) in and out."""
        pairs = zip(self.trees, windows.split(self.n_leaves, dim=1), strict=True)
        rebuilt = [
            tree.unfold(tree.encode(part), self.n_leaves) for tree, part in pairs
        ]
        return torch.cat(rebuilt, dim=1)

    def embed(self, windows: Tensor) -> Tensor:
        """Map (batch, context + span, signals) to (batch, span, signals * size)."""
        signals = zip(self.kinds, windows.unbind(dim=-1), strict=True)
        roots = [
            self.trees[kind].slide(signal, self.n_leaves) for kind, signal in signals
        ]
        return torch.cat(roots, dim=-1)


class MultiChannelCNN(SequenceModule):
    """Seven hidden layers: three convolutions, two poolings and two dense layers."""

    def __init__(
        self,
        n_signals: int,
        length: int,
        n_outputs: int,
        n_filters: int,
        pooling: str,
        dropout: float,
    ) -> None:
        super().__init__()
        self.n_signals = n_signals
        self.layers = nn.Sequential(
            nn.Conv1d(n_signals, n_filters, 3, padding=1),
            nn.ReLU(),
            POOLINGS[pooling](2, ceil_mode=True),
            nn.Conv1d(n_filters, n_filters, 3, padding=1),
            nn.ReLU(),
            POOLINGS[pooling](2, ceil_mode=True),
            nn.Conv1d(n_filters, n_filters, 3, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            Dropout(dropout),
            nn.Linear(n_filters * -(-length // 4), 64),
            nn.ReLU(),
        )
        self.head = make_head(64, n_signals, n_outputs)

    def encode(self, windows: Tensor) -> Tensor:
        """Read either a raw window, or one step that holds each signal's vector."""
        channels = windows.transpose(1, 2).reshape(len(windows), self.n_signals, -1)
        return self.layers(channels)[:, None]
