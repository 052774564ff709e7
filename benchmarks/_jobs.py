"""Time one job with whichever skbattery is on the path, and print the figures.

It also runs against the first release, so it uses nothing that came later.
"""

import json
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import redirect_stdout, suppress
from typing import Any

import pandas as pd
from numba.core import event


def _table(path: str, axis: str) -> pd.DataFrame:
    table = pd.read_parquet(path).set_index(["run", axis])
    return table[table["split"] == "train"]


def hybrid(path: str) -> dict[str, float]:
    """Fit on 1,000 rows and on all, once everything is compiled and imported."""
    from skbattery.ensemble import HybridSOC
    from skbattery.neural import DNNRegressor

    table = _table(path, "time")
    X, y, seconds = table[["voltage", "current", "temperature"]], table["soc"], {}
    HybridSOC(DNNRegressor(max_epochs=1)).fit(X[:1000], y[:1000])
    for name, rows in {"1,000 rows": slice(1000), "all rows": slice(None)}.items():
        start = time.perf_counter()
        HybridSOC(random_state=0).fit(X[rows], y[rows])
        seconds[f"HybridSOC.fit on {name}, s"] = time.perf_counter() - start
    return seconds


def compiling() -> dict[str, float]:
    """Run the first ``skbattery compare``, with nothing in numba's cache."""
    from numba import config

    from skbattery.cli import main

    timer = event.TimingListener()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        vars(config)["CACHE_DIR"], start = folder, time.perf_counter()
        with event.install_listener("numba:compile", timer), suppress(SystemExit):
            main(["compare"])
    return {
        "compiling, in the first compare, s": timer.duration,
        "the whole first compare, s": time.perf_counter() - start,
    }


def health(path: str) -> dict[str, float]:
    """Predict the training cells of one batch."""
    from skbattery.ensemble import SOHRegressor

    table = _table(path, "cycle").query("batch == 'XJTU 3C'")
    X = table.drop(columns=["soh", "batch", "split"])
    model, seconds = SOHRegressor(random_state=0).fit(X, table["soh"]), []
    for _ in range(10):
        start = time.perf_counter()
        model.predict(X)
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    model.predict(X)
    return {
        "SOHRegressor.predict, ms": 1000 * min(seconds),
        "SOHRegressor.predict, MiB": tracemalloc.get_traced_memory()[1] / 2**20,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job: Any = globals()[sys.argv[1]]
    print(json.dumps(job(*sys.argv[2:])))
