import pickle
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNetRegressor
from torch import nn
from torch.nn import functional

from skbattery.model_selection import RunKFold
from skbattery.neural import SequenceRegressor
from tests.support import data, fitted, make_log, rmse, small


class Dense(nn.Module):
    def __init__(self, n_inputs, n_outputs, units=8):
        super().__init__()
        self.gain = torch.rand(n_inputs) + 0.5  # no part of its state
        self.layers = nn.Sequential(
            nn.Flatten(),
            nn.LazyLinear(units),
            nn.BatchNorm1d(units),
            nn.Dropout(0.1),
            nn.Linear(units, n_outputs),
        )

    def forward(self, windows):
        return self.layers(windows * self.gain)


class Given(nn.Module):
    def __init__(self, n_inputs, n_outputs, act):
        super().__init__()
        self.idle, self.act = nn.Parameter(torch.zeros(())), act

    def forward(self, windows):
        return self.act(windows + 0 * self.idle)


def own(module=Dense, **params):
    settings = {"window": 100, "max_epochs": 2, "random_state": 0}
    return SequenceRegressor(module, **settings | params)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (1, [[0, 0, 0], [0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5]]),
        (2, [[0, 0, 0], [0, 0, 1], [0, 0, 2], [0, 1.5, 3], [0, 1.5, 4], [1.5, 3.5, 5]]),
    ],
)
def test_a_window_is_means_over_steps_and_then_the_rows_own_reading(step, expected):
    X = make_log([*range(6)] * 2, ["a"] * 6 + ["b"] * 6, x=np.r_[0:6, 10:16])
    Y = np.tile(X[["x"]], 3)  # scaled as the input is, so the answer is the window
    model = own(Given, module__act=lambda x: x[..., 0], window=3 * step, step=step)
    windows = model.fit(X, Y).predict(X)
    assert_allclose(windows, np.r_[expected, np.add(expected, 10)], atol=1e-5)


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda x: x[:, -1, 0], r"\(6, 5, 3\) to .* \(6, 1\), but it returned \(6,\)"),
        (lambda x: x[..., :1], r"\(6, 1\), but it returned \(6, 5, 1\)"),
        (lambda x: (x, x), "returned a tuple"),
        (lambda x: x @ torch.ones(7, 1), r"\(6, 5, 3\).*but it raised"),
        (lambda x: x.cumsum(dim=0)[:, -1, :1], "batch_first=True"),
    ],
)
def test_a_module_of_the_wrong_shape_is_refused(act, said):
    with pytest.raises(ValueError, match=said):
        own(Given, module__act=act).fit(*data(""))


def test_a_module_must_be_a_class():
    with pytest.raises(ValueError, match="without calling it"):
        own(Dense(3, 1)).fit(*data(""))


def test_a_module_that_draws_is_seeded_and_saved_whole():
    (X, y), state = data(""), torch.get_rng_state()
    model = own(batch_size=len(X) // 20).fit(X, y)
    assert torch.equal(state, torch.get_rng_state())
    assert model.score(X, y) > 0.9
    torch.rand(1)
    for twin in clone(model).fit(X, y), pickle.loads(pickle.dumps(model)):
        assert_array_equal(twin.predict(X), model.predict(X))


def test_a_modules_parameters_are_searched():
    search = GridSearchCV(own(), {"module__units": [3]}, cv=RunKFold(2)).fit(*data(""))
    assert search.best_estimator_.weights_["layers.1.weight"].shape == (3, 15)
    assert "module__units=3" in repr(clone(search.best_estimator_))


def dnn(weights=None, **params):
    model = small("DNNRegressor").set_params(max_epochs=1, batch_size=256)
    return model.set_params(**params).fit(*data(""), weights)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "loss", [nn.L1Loss, nn.L1Loss(), functional.l1_loss, lambda a, b: (a - b).abs()]
)
def test_torchs_losses_are_taken(loss, weighted):
    weights = data("")[1] ** 2 if weighted else None
    expected = dnn(weights, loss="mae").loss_curve_
    assert_allclose(dnn(weights, loss=loss).loss_curve_, expected, rtol=1e-5)


def test_weights_need_a_loss_for_each_row():
    with pytest.raises(ValueError, match="a loss for each row"):
        dnn(data("")[1] ** 2, loss=lambda a, b: (a - b).abs().mean())


def test_torchs_optimizers_are_taken():
    sgd = dnn(optimizer=torch.optim.SGD, optimizer__momentum=0.9)
    assert sgd.loss_curve_ == dnn(optimizer="sgd").loss_curve_
    assert sgd.loss_curve_ != dnn(optimizer=torch.optim.SGD).loss_curve_
    assert dnn(optimizer=torch.optim.LBFGS, learning_rate=0.5).score(*data("")) > 0.8
    with pytest.raises(ValueError, match="no weight_decay"):
        dnn(optimizer=torch.optim.Rprop, weight_decay=0.5)
    with pytest.raises(ValueError, match="own learning_rate"):
        dnn(optimizer=partial(torch.optim.SGD, lr=0.1))


@pytest.mark.parametrize("name", ["DNNRegressor", "RecursiveEmbedding"])
def test_partial_fit_goes_on_and_the_history_grows(name):
    model = small(name).set_params(max_epochs=1)
    for _ in range(3):
        model.partial_fit(*data(name))
    losses = model.history_[:, "train_loss"]
    assert model.history_[:, "epoch"] == [1, 2, 3]
    assert losses[0] > losses[1] and losses[2:] == model.loss_curve_
    assert model.fit(*data(name)).history_[:, "train_loss"] == losses[:1]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_a_network_from_a_gpu_moves_to_the_cpu():
    (X, y), model = data(""), pickle.loads(pickle.dumps(fitted("CNNRegressor")))
    model.device = "cuda"
    with pytest.warns(UserWarning, match="run on the CPU"):
        loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.predict(X), fitted("CNNRegressor").predict(X))
    with pytest.raises(ValueError, match="no device 'cuda'"):
        model.fit(X, y)


@pytest.mark.parametrize("last", [nn.Identity(), nn.Flatten(0)])
def test_a_bare_skorch_net_serves_the_hybrid(last):
    X, y = data("")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(nn.LazyLinear(1), last)
        net = NeuralNetRegressor(module, max_epochs=1, lr=0.03, verbose=0)
        model = small("HybridSOC").set_params(regressor=net).fit(X, y)
    assert model.regressor_.history[-1, "valid_loss"] < y.var() / 4
    assert rmse(model.predict(X), y) < 0.02
