"""Zhao's comparison and sweep of input length, on a reduced budget."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from skbattery.datasets import make_pack
from skbattery.neural import (
    CNNRegressor,
    RecurrentRegressor,
    RecursiveCNNRegressor,
    RecursiveEmbedding,
)
from skbattery.physics import CoulombCounter, OCVLookup

from ._common import load_split, show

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


PARTS = {"comparison": comparison, "lengths": lengths}
