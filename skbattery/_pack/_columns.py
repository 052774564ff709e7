"""Take a pack's table apart into its cells, and one log for the mean cell."""

import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._contract import Floats, Log, as_log, has_names, order_rows, signal_kind, warn


def find_cells(names: Iterable[Any], kind: str = "voltage") -> list[str]:
    """List the columns such as ``voltage_7``, by their number."""
    found = (n for n in names if isinstance(n, str) and re.fullmatch(rf"{kind}_\d+", n))
    return sorted(found, key=lambda name: int(name.rpartition("_")[2]))


def match_cells(X: pd.DataFrame, fitted: list[str]) -> pd.DataFrame:
    """Number the cells as ``fit`` did, and take an absent one as unread."""
    names = find_cells(X.columns)
    if len(names) == len(fitted) and (names[0] == "voltage_0") != (
        fitted[0] == "voltage_0"
    ):
        return X.rename(columns=dict(zip(names, fitted, strict=True)))
    if not (absent := [name for name in fitted if name not in names]):
        return X
    # A smaller pack lacks only the last cells, and the others add up to its voltage.
    levels = X.filter([*names, "voltage"]).head(1000).median(numeric_only=True)
    n_cells = levels.get("voltage", np.nan) / levels.filter(names).median()
    if names == fitted[: len(names)] and not n_cells > len(names) + 0.5:
        return X
    return X.assign(**dict.fromkeys(absent, np.nan))


def guess_cells(values: Floats) -> list[str]:
    """Name an array's columns after the third, if they can be cells' voltages."""
    levels = pd.DataFrame(values[:, 3:]).quantile([0.1, 0.9]).dropna(axis=1).to_numpy()
    if levels.size and 0 < levels.max() < 2 * levels.min():
        return [f"voltage_{k + 1}" for k in range(values.shape[1] - 3)]
    if values.shape[1] > 3:
        warn(
            "X has no column names, and its columns after the third are not all cell "
            "voltages, so it is taken for one cell. Pass a DataFrame."
        )
    return []


def name_columns(X: Any, values: Floats, names: list[str]) -> Any:
    """Put names, if there are any, on the values of an X that has none."""
    if not names:
        return X if isinstance(X, pd.DataFrame) else values
    table = pd.DataFrame(
        values, X.index if isinstance(X, pd.DataFrame) else None, names
    )
    levels = table.filter(like="voltage").median()
    if (
        levels.get("voltage", np.inf)
        < 0.9 * levels.drop("voltage", errors="ignore").sum()
    ):
        warn(
            "The pack's voltage is below the sum of its cells'. A bare array holds "
            "voltage, current, temperature and the cells' voltages, in that order."
        )
    return table


class PackColumns(NamedTuple):
    """A pack's readings, by run and time. The current is that of one cell."""

    log: Log
    names: list[str]  # of the cells' voltages
    voltages: Floats  # a row for each of them
    pack: Floats  # V; NaN if it is not logged
    current: Floats

    @classmethod
    def of(cls, X: Any, n_parallel: int, sample_period: float | None) -> Self:
        names = find_cells(X.columns) if has_names(X) else []
        if not names:
            log = order_rows(X, sample_period)
            return cls(log, [], np.empty((0, len(log))), *np.zeros((2, len(log))))
        others = ["current", "voltage"][: 1 + ("voltage" in X)]
        log = as_log(X, names + others, sample_period=sample_period)
        pack = log["voltage"] if "voltage" in X else np.full(len(log), np.nan)
        voltages = np.ascontiguousarray(log.values.T[: len(names)])
        return cls(log, names, voltages, pack, log["current"] / n_parallel)


def mean_cell_table(
    X: Any, voltage: Floats | None, n_parallel: int, temperatures: Collection[str]
) -> Any:
    """Return X as a log of one cell. ``temperatures`` stand in for the pack's own."""
    if not has_names(X):
        if n_parallel == 1:
            return X
        X = X.copy() if isinstance(X, pd.DataFrame) else np.array(X, dtype=float)
        getattr(X, "iloc", X)[:, 1:2] /= n_parallel
        return X
    table = X[[name for name in X if signal_kind(str(name)) == str(name)]]
    changes: dict[str, Any] = {} if voltage is None else {"voltage": voltage}
    if n_parallel > 1 and "current" in X:
        changes["current"] = pd.to_numeric(X["current"]) / n_parallel
    if sensors := [name for name in temperatures if name in X]:
        changes["temperature"] = X[sensors].median(axis=1)
    return table.assign(**changes)
