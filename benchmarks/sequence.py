"""Zhao's comparison and sweep of input length, and a module of the user's own."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from skorch import NeuralNetRegressor
from torch import nn

from skbattery.datasets import make_pack
from skbattery.neural import (
    CNNRegressor,
    RecurrentRegressor,
    RecursiveCNNRegressor,
    RecursiveEmbedding,
    SequenceRegressor,
)
from skbattery.physics import CoulombCounter, OCVLookup

from ._common import load_split, show
from ._memory import seconds_and_mebibytes

STEP = 10.0  # s; the logs are thinned to it
EPOCHS = {"recurrent": 60, "CNN": 60, "the paper's": 12, "embedding": 5}


def _data() -> Iterator[tuple[str, Any, Any]]:
    train, test = ((X[::10], y[::10]) for X, y in load_split("lg_hg2"))
    yield "LG cell", train, test
    X, y = make_pack(n_runs=30, sample_period=STEP, random_state=0)
    held = X.index.get_level_values("run") >= "24"
    yield "simulated pack of 20", (X[~held], y[~held]), (X[held], y[held])


def _mae(model: Any, train: Any, test: Any) -> float:
    return 100 * (model.fit(*train).predict(test[0]) - test[1]).abs().mean()


def _embedding(n_steps: int) -> RecursiveEmbedding:
    epochs = EPOCHS["embedding"]
    return RecursiveEmbedding(
        window=n_steps * STEP, step=STEP, max_epochs=epochs, random_state=0
    )


def _papers(signals: str, embedded: bool, n_steps: int) -> RecursiveCNNRegressor:
    return RecursiveCNNRegressor(
        signals,
        embedding=_embedding(n_steps) if embedded else False,
        window=n_steps * STEP,
        step=STEP,
        max_epochs=EPOCHS["the paper's"],
        random_state=0,
    )


def comparison() -> None:
    """Three networks on four kinds of input, beside Ah counting and OCV."""
    for name, train, test in _data():
        table: dict[str, dict[str, float]] = {}
        for signals in ("TV", "TVC"):
            unused = ["current"] * (signals == "TV")
            raw = [(X.drop(columns=unused), y) for X, y in (train, test)]
            embedding = _embedding(64).fit(raw[0][0])
            vectors = [(embedding.transform(X), y) for X, y in raw]
            for embedded, data in enumerate((raw, vectors)):
                table[signals + "-Vec" * embedded] = {
                    "recurrent": _mae(
                        RecurrentRegressor(
                            max_epochs=EPOCHS["recurrent"], random_state=0
                        ),
                        *data,
                    ),
                    "CNN": _mae(
                        CNNRegressor(max_epochs=EPOCHS["CNN"], random_state=0), *data
                    ),
                    "the paper's": _mae(
                        _papers(signals, bool(embedded), 64), train, test
                    ),
                }
        counted, looked_up = (
            _mae(m, train, test) for m in (CoulombCounter(), OCVLookup())
        )
        title = f"{name}: MAE, % SOC. Ah counting {counted:.2f}, OCV {looked_up:.2f}"
        show(title, pd.DataFrame(table).rename_axis("network"))


def lengths() -> None:
    """The paper's network at input lengths from 80 to 280 steps."""
    for name, train, test in _data():
        table = {
            signals + "-Vec" * embedded: {
                n_steps: _mae(_papers(signals, embedded, n_steps), train, test)
                for n_steps in (80, 180, 280)
            }
            for signals in ("TV", "TVC")
            for embedded in (False, True)
        }
        show(f"{name}: MAE, % SOC", pd.DataFrame(table).rename_axis("N"))


class _LSTM(nn.Module):
    def __init__(self, n_inputs: int, n_outputs: int, units: int = 32) -> None:
        super().__init__()
        self.lstm = nn.LSTM(n_inputs, units, batch_first=True)
        self.head = nn.Linear(units, n_outputs)

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        return self.head(self.lstm(windows)[0][:, -1])


def own() -> None:
    """A user's LSTM beside ours, with every default."""
    train, (X, y) = load_split("samsung_30t")
    models = {
        "LSTM of 8 units": SequenceRegressor(_LSTM, module__units=8),
        "LSTM of 32 units": SequenceRegressor(_LSTM, module__units=32),
        "RecurrentRegressor": RecurrentRegressor(),
    }
    errors = {
        name: model.set_params(random_state=0).fit(*train).predict(X) - y
        for name, model in models.items()
    }
    table = 100 * (pd.DataFrame(errors) ** 2).mean() ** 0.5
    show("Samsung cell: RMSE, % SOC", table.rename_axis("model").to_frame("RMSE"))


def _fit_ours(X: pd.DataFrame, y: pd.Series) -> None:
    SequenceRegressor(_LSTM, window=64, step=1, max_epochs=1).fit(X, y)


def _fit_skorch(X: pd.DataFrame, y: pd.Series) -> None:
    windows = []
    for _, run in ((X - X.mean()) / X.std()).astype("float32").groupby("run"):
        rows = np.arange(len(run))[:, None] + np.arange(-63, 1)
        windows.append(run.to_numpy()[rows.clip(0)])
    NeuralNetRegressor(
        _LSTM(3, 1),
        optimizer=torch.optim.AdamW,
        max_epochs=1,
        batch_size=64,
        iterator_train__shuffle=True,
        train_split=None,
        verbose=0,
    ).fit(np.concatenate(windows), y.to_numpy("float32")[:, None])


def cost() -> None:
    """One epoch on the same windows of 64 steps: ours, and stock skorch."""
    torch.set_num_threads(1)
    (X, y), _ = load_split("lg_hg2")
    table = {}
    for name, fit in {"SequenceRegressor": _fit_ours, "skorch": _fit_skorch}.items():
        fit(X[:1000], y[:1000])
        start = time.process_time()
        _, mebibytes = seconds_and_mebibytes(fit, X, y)
        table[name] = {"CPU s": time.process_time() - start, "MiB": mebibytes}
    show(f"{len(X):,} rows", pd.DataFrame(table).T.rename_axis("model"), 1)


PARTS = {"comparison": comparison, "lengths": lengths, "own": own, "cost": cost}
