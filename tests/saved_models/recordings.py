"""Record all that a model answers on faulty tables, and read it back."""

import warnings

import joblib
import numpy as np
import pandas as pd

STREAMED_RUNS = ("holes", "missing voltage", "large jump", "high offset")
_MOST_VALUES = 2500


def save(content, path):
    # Each stream holds a copy of its model, and lzma sees far enough back to share it.
    joblib.dump(content, path, compress=("lzma", 9))


def pack(table):
    """Return a table as plain data, which any release of pandas can rebuild."""
    flat = table.reset_index()
    return {
        name: column.tolist() if name == "run" else column.to_numpy()
        for name, column in flat.items()
    }


def unpack(columns):
    return pd.DataFrame(columns).set_index(list(columns)[:2])


def readings(run):
    return run.reset_index().drop(columns="run", errors="ignore").to_dict("records")


def calls(model, X):
    """Map a name to each way of asking a model something."""
    asked = {
        "predict": lambda: model.predict(X),
        "transform": lambda: model.transform(X),
        "predict_interval": lambda: model.predict_interval(X),
        "predict_interval 0.5": lambda: model.predict_interval(X, confidence=0.5),
        "predict_states": lambda: model.predict_states(X),
        "predict_cells": lambda: model.predict_cells(X),
        "summarize_cells": lambda: model.summarize_cells(X).drop(columns="flag"),
        "attention_weights": lambda: model.attention_weights(X),
        "parameters": lambda: model.parameters(),
        "forecast": lambda: model.forecast(X.loc[["fast"]].iloc[:15]),
        "time_to_cutoff": lambda: [
            model.time_to_cutoff([-1.0, -3.3, -6.0], cutoff, 20)
            for cutoff in (None, 3.4, 2.0)
        ],
    }
    return {
        name: call for name, call in asked.items() if hasattr(model, name.split()[0])
    }


def ask(call):
    """Return an answer as an array, with rows left out of a large one."""
    with warnings.catch_warnings(action="ignore"):
        answer = np.asarray(call(), dtype=float)
    return answer[:: answer.size // _MOST_VALUES + 1]


def feed(stream, rows):
    with warnings.catch_warnings(action="ignore"):
        return np.array([stream.update(**row) for row in rows])


def record(model, X):
    """Return a model's answers, and streams stopped halfway with their sequels."""
    answers = {name: ask(call).astype("f") for name, call in calls(model, X).items()}
    streams = {}
    for run in STREAMED_RUNS if hasattr(model, "stream") else ():
        rows, stream, twin = readings(X.loc[run]), model.stream(), model.stream()
        half = len(rows) // 2 + 2  # in a stretch with no voltage, or with an alarm on
        feed(stream, rows[:half])
        streams[run] = stream, feed(twin, rows)[half:]
    return {"answers": answers, "streams": streams}
