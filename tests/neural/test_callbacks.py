import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from skorch.callbacks import (
    Callback,
    Checkpoint,
    EarlyStopping,
    EpochScoring,
    Freezer,
    GradientNormClipping,
    LoadInitState,
    LRScheduler,
    PrintLog,
    ProgressBar,
    TrainEndCheckpoint,
)

from tests.support import data, fitted, rmse, small


class Watcher(Callback):
    def on_epoch_begin(self, net, **_):
        self.rates = [*getattr(self, "rates", []), net.optimizer_.param_groups[0]["lr"]]

    def on_train_end(self, net, **_):
        self.history = net.history


def fit(*callbacks, name="DNNRegressor", **params):
    X, y = data(name)
    return small(name).set_params(callbacks=callbacks, **params).fit(X, 100 * y)


def test_a_scheduler_sets_the_rate():
    fit(LRScheduler("StepLR", step_size=1, gamma=0.5), watcher := Watcher())
    assert_allclose(watcher.rates, 0.03 * 0.5 ** np.arange(4))


def test_two_that_would_set_the_rate_are_refused():
    class Halver(Callback):
        def on_epoch_end(self, net, **_):
            net.optimizer_.param_groups[0]["lr"] /= 2

    with pytest.raises(ValueError, match="Leave schedule out"):
        fit(LRScheduler("StepLR", step_size=1), schedule="cosine")
    with pytest.raises(ValueError, match='schedule="constant"'):
        fit(Halver())
    fit(Halver(), watcher := Watcher(), schedule="constant")
    assert watcher.rates[-1] == 0.03 / 8


@pytest.mark.parametrize(
    "callback", [EarlyStopping(), Checkpoint(), EpochScoring("r2")]
)
def test_watching_held_out_data_needs_some(callback):
    with pytest.raises(ValueError, match="early_stopping=True"):
        fit(callback)


@pytest.mark.parametrize("name", ["DNNRegressor", "CNNRegressor"])
def test_scores_are_in_the_targets_unit(name):
    scoring = EpochScoring("neg_root_mean_squared_error", on_train=True, name="score")
    frozen = {"learning_rate": 1e-12, "max_epochs": 1}
    model = fit(scoring, watcher := Watcher(), name=name, **frozen)
    X, y = data(name)
    expected = rmse(model.predict(X), 100 * y)
    assert -watcher.history[-1, "score"] == pytest.approx(expected, rel=0.02)


def test_a_score_can_stop_training():
    scoring = EpochScoring(
        lambda net, X, y: np.abs(net.predict(X) - y).mean(), name="mae"
    )
    stopper = EarlyStopping("mae", patience=1, threshold=0.99)
    assert fit(scoring, stopper, early_stopping=True).n_iter_ == 2


def test_a_checkpoint_pickles_the_net(tmp_path):
    saver = Checkpoint(f_pickle="net.pkl", dirname=tmp_path, load_best=True)
    model = fit(saver, early_stopping=True, verbose=1)
    net = pickle.loads((tmp_path / "net.pkl").read_bytes())
    for name, weights in model.weights_.items():
        assert_allclose(net.module_.state_dict()[name], weights)
    assert net.torch_load_kwargs is None


def test_the_attention_gain_is_the_sigmoids():
    name = "CNNBiLSTMAttentionRegressor"
    frozen = {"learning_rate": 1e-12, "max_epochs": 1, "hidden_size": 1}
    logits = []
    for gain in 1, 10:
        model = fit(name=name, attention_gain=gain, bidirectional=False, **frozen)
        weights = model.attention_weights(data(name)[0]).to_numpy()
        logits.append(np.log(weights / (1 - weights)))
    assert_allclose(logits[1], 10 * logits[0], rtol=0.01, atol=1e-3)


def test_a_freezer_may_act_during_training():
    frozen = small("DNNRegressor").set_params(callbacks=[Freezer("*.bias", at=2)])
    losses, usual = (
        frozen.fit(*data("")).loss_curve_,
        fitted("DNNRegressor").loss_curve_,
    )
    assert losses[0] == usual[0] and losses[1] != usual[1]


def test_training_goes_on_from_a_checkpoint(tmp_path):
    saved = Checkpoint("train_loss_best", dirname=tmp_path)
    small("DNNRegressor").set_params(max_epochs=10, callbacks=[saved]).fit(*data(""))
    resumed, fresh = (
        small("DNNRegressor").set_params(max_epochs=1, callbacks=each).fit(*data(""))
        for each in ([LoadInitState(saved)], None)
    )
    assert resumed.loss_curve_[-1] < fresh.loss_curve_[-1] / 3


def test_soap_does_not_shrink_a_sequence_network_away():
    name = "CNNBiLSTMAttentionRegressor"
    model = small(name).set_params(
        optimizer="soap", weight_decay=2.0, learning_rate=0.003, max_epochs=15
    )
    assert model.fit(*data(name)).score(*data(name)) > 0.8


def test_a_callbacks_parameters_are_set_by_its_name():
    scheduler = LRScheduler("StepLR", step_size=1, gamma=0.5)
    model = small("DNNRegressor").set_params(callbacks=[("rate", scheduler), Watcher])
    model = clone(model.set_params(callbacks__rate__gamma=0.1)).fit(*data(""))
    rates = model.get_params()["callbacks__Watcher"].rates
    assert_allclose(rates, 0.03 * 0.1 ** np.arange(4))
    assert scheduler.gamma == 0.5
    with pytest.raises(ValueError, match="there are .'rate', 'Watcher'"):
        model.set_params(callbacks__speed__gamma=0.1)


def test_what_callbacks_record_is_printed_and_kept(capsys):
    scoring = EpochScoring("r2", on_train=True, lower_is_better=False)
    model = fit(scoring, ("print_log", PrintLog()), verbose=1, max_epochs=2)
    assert f"{model.history_[-1, 'r2']:.4f}" in capsys.readouterr().out


def test_skorchs_other_callbacks_run(tmp_path):
    saver = TrainEndCheckpoint(dirname=tmp_path)
    clipped = fit(GradientNormClipping(1e-12), ProgressBar(), saver, optimizer="sgd")
    assert clipped.score(data("")[0], 100 * data("")[1]) < 0.5
    loader = clone(LoadInitState(saver))
    assert len(fit(loader, optimizer="sgd", max_epochs=1).history_) == 5
