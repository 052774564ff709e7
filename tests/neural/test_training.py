from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.utils import check_random_state
from skorch.callbacks import Callback, EarlyStopping

from skbattery._contract import as_log
from skbattery._numerics.folds import hold_out
from skbattery.neural import DNNRegressor, ELMRegressor
from tests.support import data, small

X = np.random.default_rng(0).normal([5, -300], [0.01, 100], (400, 2))
Y = np.c_[1e4 + np.sin(100 * X[:, 0]), -1e-3 * np.abs(X[:, 1] + 300)]
y = Y[:, 1]


def dnn(**settings):
    defaults = {"max_epochs": 30, "batch_size": 64, "random_state": 0}
    return DNNRegressor((16, 16), **defaults | settings)


class Spy(Callback):
    def __init__(self, act):
        self.act = act

    def on_epoch_end(self, net, **_):
        self.act(net)


def test_several_targets_of_any_scale_are_learned():
    assert dnn(max_epochs=60).fit(X, Y).score(X, Y) > 0.97
    assert dnn(max_epochs=1).fit(X, Y[:, :1]).predict(X).shape == (400, 1)


@pytest.mark.parametrize(
    "settings",
    [
        {
            "optimizer": "sgd",
            "schedule": "step",
            "loss": "rmse",
            "output_activation": "relu",
        },
        {"optimizer": "adam", "schedule": "cosine", "loss": "mae"},
        {"optimizer": "rmsprop", "schedule": "one_cycle", "loss": "huber"},
        {"activation": ("sigmoid", "selu"), "schedule": "constant", "max_epochs": 60},
    ],
)
def test_every_recipe_learns_a_negative_target(settings):
    assert dnn(**settings).fit(X, y).score(X, y) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_relu_output_is_never_dead_and_never_negative(seed):
    model = dnn(output_activation="relu", random_state=seed).fit(X, -y)
    assert model.score(X, -y) > 0.9
    assert model.predict(50 * X).min() >= -1e-6


def test_the_step_schedule_is_the_papers():
    rates = []
    spy = Spy(lambda net: rates.append(net.optimizer_.param_groups[0]["lr"]))
    dnn(schedule="step", decay_epochs=2, max_epochs=5, callbacks=[spy]).fit(X, y)
    assert_allclose(rates, [1e-2, 1e-2, 1e-3, 1e-3, 1e-4])


def test_early_stopping_keeps_the_best_epoch():
    noise = np.random.default_rng(1).normal(size=len(X))
    model = dnn(
        early_stopping=True, n_iter_no_change=3, max_epochs=200, schedule="constant"
    )
    model.fit(X, noise)
    held = hold_out(as_log(X), 0.1, check_random_state(model.random_state))
    loss = np.mean((model.predict(X) - noise)[held] ** 2) / noise.var()
    assert model.n_iter_ == np.argmin(model.validation_loss_curve_) + 4
    assert loss == pytest.approx(min(model.validation_loss_curve_), rel=1e-4)


def test_whole_runs_or_contiguous_blocks_are_held_out():
    log = as_log(data("")[0])
    held = hold_out(log, 0.3, np.random.RandomState(0))
    assert sorted(held[rows].mean() for rows in log.runs()) == [0, 0, 0, 0, 1, 1]
    blocks = hold_out(as_log(X), 0.1, np.random.RandomState(0))
    assert 35 < blocks.sum() < 45
    assert np.count_nonzero(np.diff(blocks)) <= 6


def test_the_best_of_several_starts_is_kept():
    last_losses = []
    spy = Spy(lambda net: last_losses.append(net.history[-1, "train_loss"]))
    model = dnn(n_starts=4, max_epochs=1, callbacks=[spy]).fit(X, y)
    assert len(set(last_losses)) == 4
    assert model.loss_curve_ == [min(last_losses)]


def test_a_warm_start_fine_tunes():
    model = dnn(warm_start=True).fit(X, y)
    before = model.predict(X)
    model.set_params(max_epochs=1, learning_rate=1e-6).fit(X[:20], y[:20])
    assert_allclose(model.predict(X), before, atol=1e-4)
    model.set_params(max_epochs=30, learning_rate=0.01).fit(X, y + 0.1)
    assert model.score(X, y + 0.1) > 0.9


def test_a_users_early_stopping_ends_training_but_ctrl_c_is_not_swallowed():
    stopper = EarlyStopping("train_loss", patience=1, threshold=0.99)
    assert dnn(callbacks=[stopper]).fit(X, y).n_iter_ == 2

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dnn(callbacks=[Spy(interrupt)]).fit(X, y)


def test_divergence_is_an_error():
    with pytest.raises(ValueError, match="Lower learning_rate"):
        dnn(optimizer="sgd", learning_rate=1e4).fit(X, y)


def test_progress_goes_to_stderr(capsys):
    dnn(verbose=1, max_epochs=3).fit(X, y)
    out, err = capsys.readouterr()
    assert (out, "3/3" in err) == ("", True)


def test_fits_with_dropout_do_not_disturb_each_other_in_threads():
    name = "CNNBiLSTMAttentionRegressor"

    def fit(_):
        return small(name).fit(*data(name)).predict(data(name)[0])

    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(fit, range(2)):
            assert_array_equal(result, fit(0))


@pytest.mark.parametrize(
    "bad",
    [
        {"optimizer": "lion"},
        {"activation": ["selu"]},
        {"max_epochs": 0},
        {"loss": None},
    ],
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        dnn(**bad).fit(X, y)


def test_the_elm_is_ridge_regression_on_its_random_layer():
    elm = ELMRegressor(30, alpha=0.1, random_state=0).fit(X, Y)
    hidden = np.tanh(
        (X - X.mean(0)) / X.std(0) @ elm.hidden_weights_ + elm.hidden_bias_
    )
    assert_allclose(
        elm.predict(X), Ridge(0.1).fit(hidden, Y).predict(hidden), atol=1e-7
    )
