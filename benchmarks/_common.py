"""Find the real data and print tables."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

SIGNALS = ["voltage", "current", "temperature"]


def data_file(name: str) -> Path:
    """Return the path of a file of real measurements, or stop with advice."""
    path = Path(os.environ.get("SKBATTERY_DATA", ".")) / name
    if not path.exists():
        raise SystemExit(
            f"{path} is missing. Set SKBATTERY_DATA to the folder that holds it; "
            "doc/benchmarks/index.md says how to get the data."
        )
    return path


def show(title: str, table: pd.DataFrame, digits: int = 2) -> None:
    """Print a table as Markdown, ready for doc/benchmarks."""
    table = table.reset_index()
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(False)]
    print(f"\n{title}\n")
    for row in rows:
        cells = (f"{x:.{digits}f}" if isinstance(x, float) else str(x) for x in row)
        print("|", " | ".join(cells), "|", flush=True)


def load_split(name: str) -> list[tuple[pd.DataFrame, pd.Series]]:
    """Return (X, y) for the training and for the test runs of an SOC table."""
    table = pd.read_parquet(data_file(f"{name}.parquet"))
    table = table if "time" in table.index.names else table.set_index(["run", "time"])
    parts = (table[table["split"] == split] for split in ("train", "test"))
    return [(part[SIGNALS], part["soc"]) for part in parts]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start
