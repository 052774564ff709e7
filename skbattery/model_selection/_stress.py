"""Score fitted estimators under the faults that they meet in the field."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import root_mean_squared_error

from .._contract import Floats, as_log, as_pandas, has_names, own_data
from .._params import check_positive, check_random_state
from ..exceptions import DataError
from ._compare import name_estimators, report_failures


def stress_test(
    estimators: Any,
    X: pd.DataFrame,
    y: Any,
    *,
    restart: float = 1800.0,
    offsets: Sequence[float] = (0.1, 0.3),
    voltage_noise: float = 0.005,
    current_noise: float = 0.05,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Score fitted SOC estimators on damaged copies of a test log.

    The default sizes suit a cell of a few Ah; scale them for a coin cell or a pack.

    Parameters
    ----------
    estimators : dict, list of (name, estimator), or list of estimators
        Fitted, on other runs.
    X : DataFrame
        A log with time, voltage and current.
    y : array-like of shape (n_rows,)
        The reference SOC.
    restart : float, default=1800
        In the "restart" scenario, a new run starts after each this many seconds.
    offsets : sequence of float, default=(0.1, 0.3)
        Each is added to the current, and then taken from it, in A.
    voltage_noise, current_noise : float, default=0.005 and 0.05
        Standard deviations in the "noise" scenario, in V and A.
    random_state : int or RandomState, default=0
        Seeds the noise.

    Returns
    -------
    DataFrame
        RMSE in the unit of ``y``, with a row for each estimator and a column for each
        scenario: "clean", "restart", "offset +0.1 A" and so on, "noise", and "sparse",
        which is every tenth row. A failure gets a warning and NaN.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.model_selection import stress_test
    >>> from skbattery.physics import CoulombCounter
    >>> X, y = make_drive_cycles(n_runs=2, sample_period=5, random_state=0)
    >>> counter = CoulombCounter().fit(X, y)
    >>> X, y = make_drive_cycles(n_runs=2, sample_period=5, random_state=1)
    >>> list(stress_test({"counter": counter}, X, y, offsets=[0.3]).columns)
    ['clean', 'restart', 'offset +0.3 A', 'offset -0.3 A', 'noise', 'sparse']
    """
    named = name_estimators(estimators)
    noise = {"voltage": voltage_noise, "current": current_noise}
    scores: dict[str, dict[str, float]] = {}
    failures = {}
    for scenario, log, soc in make_scenarios(
        as_pandas(X), y, restart, offsets, noise, random_state
    ):
        scores[scenario] = dict.fromkeys(named, np.nan)
        for name, estimator in named.items():
            try:
                # The damage is meant, and needs no warning.
                with nullcontext() if scenario == "clean" else own_data():
                    estimate = estimator.predict(log)
                scores[scenario][name] = root_mean_squared_error(soc, estimate)
            except Exception as error:
                failures[f"{name} ({scenario})"] = error
    report_failures(failures, len(named) * len(scores))
    return pd.DataFrame(scores).rename_axis(index="estimator", columns="scenario")


def make_scenarios(
    X: pd.DataFrame,
    y: Any,
    restart: float,
    offsets: Sequence[float],
    noise: dict[str, float],
    random_state: Any,
) -> Iterator[tuple[str, pd.DataFrame, Floats]]:
    """Yield each scenario's name, log and reference."""
    if not has_names(X) or (log := as_log(X, list(noise))).axis != "time":
        raise DataError("stress_test needs a DataFrame with time, voltage and current.")
    y = log.restore(log.target(y))
    yield "clean", X, y

    piece = log.restore(log.cut(check_positive(restart, "restart")).run)
    if "run" in X.columns:
        yield "restart", X.assign(run=piece), y
    else:
        rest = X.index.to_frame(index=False).drop(columns="run", errors="ignore")
        rest.insert(0, "run", piece)
        yield "restart", X.set_axis(pd.MultiIndex.from_frame(rest)), y

    for offset in (sign * size for size in offsets for sign in (1, -1)):
        yield f"offset {offset:+g} A", X.assign(current=X["current"] + offset), y

    rng = check_random_state(random_state)
    noisy = {
        name: log.restore(rng.normal(log[name], std)) for name, std in noise.items()
    }
    yield "noise", X.assign(**noisy), y

    tenth = log.restore((np.arange(len(log)) - log.starts[log.run]) % 10 == 0)
    yield "sparse", X[tenth], y[tenth]
