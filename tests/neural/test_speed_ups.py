"""The optimizer and the GRU layer that are our own, against independent truth."""

import numpy as np
import pytest
import torch

from skbattery.neural import DNNRegressor
from skbattery.neural._gru import GRU
from skbattery.neural._soap import SOAP


@pytest.mark.parametrize(("steps", "batch"), [(1, 1), (9, 5)])
def test_the_gru_has_the_answers_and_gradients_of_torchs(steps, batch):
    generator = torch.Generator().manual_seed(0)
    ours, theirs = GRU(3, 4).double(), torch.nn.GRU(3, 4).double()
    theirs.load_state_dict(ours.state_dict())
    x, weights = (
        torch.randn(steps, batch, n, generator=generator, dtype=torch.float64)
        for n in (3, 4)
    )
    results = []
    for layer in ours, theirs:
        states, last = layer(x.requires_grad_())
        loss = (weights * states).sum() + last.square().sum()
        results.append([states, *torch.autograd.grad(loss, [x, *layer.parameters()])])
    torch.testing.assert_close(*results)


def descend(make_optimizer, X, y, n_steps):
    layer = torch.nn.Linear(X.shape[1], y.shape[1]).double()
    torch.nn.init.constant_(layer.weight, 0.1)
    torch.nn.init.zeros_(layer.bias)
    optimizer = make_optimizer(layer.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    for _ in range(n_steps):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(layer(torch.tensor(X)), torch.tensor(y)).backward()
        optimizer.step()
        schedule.step()
    return torch.column_stack([layer.weight, layer.bias]).detach().numpy().T


def correlated(n_outputs):
    rng = np.random.default_rng(0)
    X = 1 + rng.normal(size=(200, 1)) + 0.03 * rng.normal(size=(200, 4))
    return X, X @ rng.normal(size=(4, n_outputs)) + 0.5


def test_soap_is_adamw_until_its_first_rotation():
    settings = {"lr": 0.05, "weight_decay": 0.3, "betas": (0.95, 0.95)}
    ours, theirs = (
        descend(lambda p, kind=kind: kind(p, **settings), *correlated(2), 19)
        for kind in (SOAP, torch.optim.AdamW)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("n_outputs", [3, 300])  # the second is too wide to rotate
def test_soap_finds_the_least_squares_line_where_adam_is_still_far(n_outputs):
    X, y = correlated(n_outputs)
    exact = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0]
    ours, adam = (
        np.abs(descend(lambda p, kind=kind: kind(p, lr=0.1), X, y, 1000) - exact).mean()
        for kind in (SOAP, torch.optim.Adam)
    )
    assert ours < 0.01 and ours < adam / 10


def test_other_optimizers_keep_the_longer_budget(monkeypatch):
    monkeypatch.setattr(DNNRegressor, "_default_updates", 150)
    X, y = correlated(1)
    epochs = [
        DNNRegressor(optimizer=name, batch_size=100).fit(X, y).n_iter_
        for name in ("soap", "adam")
    ]
    assert epochs == [5, 75]
