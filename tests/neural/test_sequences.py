import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skbattery._contract import as_log
from skbattery.datasets import make_ageing, make_drive_cycles, make_pack
from skbattery.neural import (
    CNNBiLSTMAttentionRegressor,
    CNNRegressor,
    RecurrentRegressor,
    RecursiveCNNRegressor,
    RecursiveEmbedding,
)
from skbattery.neural._sequence import Grid
from skbattery.neural._torch_state import seeded
from skbattery.neural._tree import Tree
from tests.support import data, fitted, make_log, rmse

QUICK = {"max_epochs": 25, "batch_size": 16, "random_state": 0}


def slow_root(weights, window, prefix=""):
    """parent = tanh(W1 left + W2 right + b), by recursion."""

    def weight(name):
        return np.asarray(weights[prefix + name], dtype=float)

    if len(window) == 1:
        return np.tanh(weight("leaf.weight")[:, 0] * window[0] + weight("leaf.bias"))
    half = len(window) // 2
    left, right = (
        slow_root(weights, part, prefix) for part in (window[:half], window[half:])
    )
    return np.tanh(
        weight("left.weight") @ left
        + weight("right.weight") @ right
        + weight("right.bias")
    )


@settings(max_examples=15)
@given(st.integers(1, 45))
def test_the_tree_equals_the_direct_recursion(n_leaves):
    with seeded(n_leaves):
        tree = Tree(size=5).requires_grad_(False)
    tree.right.bias += 0.1
    signal = torch.tensor(
        np.random.default_rng(0).normal(size=n_leaves + 6), dtype=torch.float32
    )
    windows = signal.unfold(0, n_leaves, 1)
    expected = [slow_root(tree.state_dict(), window.numpy()) for window in windows]
    assert_allclose(tree.slide(signal, n_leaves), expected, atol=1e-5)
    assert_allclose(tree.encode(windows), expected, atol=1e-5)
    assert tree.unfold(tree.encode(windows), n_leaves).shape == windows.shape


def test_the_embedding_of_a_row_is_the_root_of_its_trailing_window():
    embedding, X = fitted("RecursiveEmbedding"), data("")[0].loc["00_urban_25C"]
    scaled = ((X - embedding.input_offset_) / embedding.input_scale_)[
        "current"
    ].to_numpy()
    padded = np.append(np.full(9, scaled[0]), scaled)
    expected = [
        slow_root(embedding.weights_, padded[i : i + 10], "trees.1.")
        for i in range(len(X))
    ]
    assert_allclose(embedding.transform(X).filter(like="current"), expected, atol=1e-5)


def test_training_lowers_the_held_out_reconstruction_error():
    X = data("")[0][["voltage"]]
    trained, untrained = (
        RecursiveEmbedding(
            window=120, max_epochs=n, learning_rate=rate, random_state=0
        ).fit(X)
        for n, rate in ((20, 0.005), (1, 1e-9))
    )
    assert trained.reconstruction_error_ < min(
        0.03, untrained.reconstruction_error_ / 4
    )
    assert trained.transform(X).shape == (len(X), 40)


def test_the_grid_holds_means_over_whole_steps():
    X = make_log([0, 1, 2, 3, 7, 500, 502], x=[9.0, 1, 3, 5, 7, 2, 4])
    grid = Grid.of(as_log(X), torch.tensor(X[["x"]].to_numpy(np.float32)), 2.0, 8)
    assert grid.nodes[:, 0].tolist() == [9, 2, 6, 7, 2, 4]
    assert grid.node_of_row.tolist() == [0, 0, 1, 1, 3, 4, 5]


@pytest.mark.parametrize(
    "model",
    [
        *(
            RecurrentRegressor(cell, hidden_layer_sizes=(12, 12))
            for cell in ("lstm", "gru", "rnn")
        ),
        CNNRegressor(12),
        RecursiveCNNRegressor(embedding=False, n_filters=8, dropout=0),
    ],
    ids=repr,
)
def test_the_past_is_learned_on_a_cycle_table(model):
    x = np.random.default_rng(0).normal(size=900)
    X = pd.DataFrame(
        {"run": np.arange(900) // 90, "cycle": np.arange(900) % 90, "x": x}
    )
    Y = np.c_[X.groupby("run")["x"].shift(2).fillna(0), x]
    assert model.set_params(window=4, **QUICK).fit(X, Y).score(X, Y) > 0.9


@pytest.mark.parametrize(
    "kind", [RecurrentRegressor, CNNRegressor, RecursiveCNNRegressor]
)
def test_another_sampling_rate_gives_a_right_answer(kind):
    def simulate(period, seed):
        return make_drive_cycles(
            4, sample_period=period, temperatures=[25], random_state=seed
        )

    epochs = 5 if kind is RecursiveCNNRegressor else 25
    model = kind(window=160, step=20, **QUICK | {"max_epochs": epochs}).fit(
        *simulate(10, 0)
    )
    for period in (2, 10, 30):
        X, y = simulate(period, 1)
        assert rmse(model.predict(X), y) < 0.035


def test_shared_work_equals_separate_windows():
    model, X = fitted("CNNRegressor"), data("")[0].loc["00_urban_25C"]
    scaled = torch.tensor(
        ((X - model.input_offset_) / model.input_scale_).to_numpy(np.float32)
    )
    windows = scaled.unfold(0, 10, 1).transpose(1, 2)
    direct = model.module_(windows, windows[:, -1:]).detach().numpy().ravel()
    assert_allclose(
        model.predict(X)[9:],
        direct * model.target_scale_ + model.target_offset_,
        atol=1e-5,
    )


@pytest.mark.parametrize("n_cells", [20, 96])
def test_a_packs_cells_share_their_trees(n_cells):
    X, y = make_pack(4, n_cells=n_cells, sample_period=40, random_state=0)
    model = RecursiveCNNRegressor(
        window=160, batch_size=32, max_epochs=8, random_state=0
    )
    assert model.fit(X, y).score(X, y) > 0.9
    embedding = model.embedding_
    assert len(embedding.module_.trees) == 5
    vectors = embedding.transform(X[:20].assign(voltage_2=X["voltage_1"]))
    assert_allclose(
        vectors.filter(like="voltage_1_"), vectors.filter(like="voltage_2_")
    )
    for kind in (RecurrentRegressor, CNNRegressor):
        assert kind(window=160, **QUICK).fit(X, y).score(X, y) > 0.9


@pytest.mark.parametrize(("signals", "uses_current"), [("TV", False), ("TVC", True)])
def test_tv_leaves_current_out(signals, uses_current):
    X, y = data("")
    model = RecursiveCNNRegressor(signals, pooling="max", window=60, max_epochs=1).fit(
        X, y
    )
    changed = model.predict(X.assign(current=X["current"] / 2)) != model.predict(X)
    assert changed.any() == uses_current


@pytest.mark.parametrize("n_off", range(4))
def test_the_attention_network_and_its_ablations(n_off):
    switches = dict.fromkeys(
        ["attention", "bidirectional", "convolution"][:n_off], False
    )
    (X, y), test = (make_ageing(4, life=80, random_state=seed) for seed in (0, 1))
    model = CNNBiLSTMAttentionRegressor(**QUICK | {"max_epochs": 12}, **switches).fit(
        X, y
    )
    assert model.score(*test) > 0.9
    shapes = {name: array.shape for name, array in model.weights_.items()}
    assert ("gate.weight" in shapes) == (n_off < 1)
    assert ("lstm.weight_ih_l0_reverse" in shapes) == (n_off < 2)
    assert shapes["lstm.weight_ih_l0"] == (4 * 32, 128 if n_off < 3 else 7)


def test_attention_is_readable_and_the_output_has_room_below_its_training():
    X, y = make_ageing(4, life=80, random_state=0)
    model = CNNBiLSTMAttentionRegressor(**QUICK).fit(X[y > 0.88], y[y > 0.88])
    weights = model.attention_weights(X)
    assert list(weights) == ["lag_2", "lag_1", "lag_0"]
    assert weights.index.equals(X.index)
    assert ((weights > 0) & (weights < 1)).all(axis=None)
    assert model.predict(X).min() < 0.86
    strided = model.set_params(pool_stride=3, max_epochs=1).fit(X, y)
    assert list(strided.attention_weights(X)) == ["lag_0"]
