"""Score fitted estimators under the faults that they meet in the field."""

import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import root_mean_squared_error

from .._circuit import fit_charge_model
from .._contract import (
    Floats,
    Log,
    as_log,
    as_pandas,
    has_names,
    own_data,
    soc_scale,
    step_resistance,
    take_names,
)
from .._utils.params import check_fraction, check_positive, check_random_state
from ..exceptions import DataError
from ._compare import name_estimators, report_failures


def stress_test(
    estimators: Any,
    X: pd.DataFrame,
    y: Any,
    *,
    restart: float = 1800.0,
    offsets: Sequence[float | str] = (0.1, 0.3),
    voltage_noise: float = 0.005,
    current_noise: float = 0.05,
    gain_error: float = 0.02,
    fade: float = 0.1,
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
    offsets : sequence of float or str, default=(0.1, 0.3)
        Each is added to the current, and then taken from it. A number is in A. A string
        such as ``"0.1C"`` is relative to the capacity that ``y`` implies.
    voltage_noise, current_noise : float, default=0.005 and 0.05
        Standard deviations in the "noise" scenario, in V and A.
    gain_error : float, default=0.02
        The current reads too high by this share, and then too low.
    fade : float, default=0.1
        The "faded" cell has lost this share of its capacity, and its resistance has
        grown by twice that share. It is made by speeding the log up, and each run meets
        it with no history. A real cell's voltage curve also changes its shape.
    random_state : int or RandomState, default=0
        Seeds the noise.

    Returns
    -------
    DataFrame
        RMSE in the unit of ``y``, with a row for each estimator and a column for each
        scenario: "clean", "restart", "offset +0.1 A" and so on, "noise", "sparse"
        (every tenth row), "gain +2 %", "gain -2 %" and "faded". A failure gets a
        warning and NaN.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.model_selection import stress_test
    >>> from skbattery.physics import CoulombCounter
    >>> X, y = make_drive_cycles(n_runs=2, sample_period=5, random_state=0)
    >>> counter = CoulombCounter().fit(X, y)
    >>> X, y = make_drive_cycles(n_runs=2, sample_period=5, random_state=1)
    >>> list(stress_test({"counter": counter}, X, y, offsets=["0.1C"]).columns)
    ['clean', 'restart', 'offset +0.1C', 'offset -0.1C', 'noise', 'sparse',
     'gain +2 %', 'gain -2 %', 'faded']
    """
    named = name_estimators(estimators)
    noise = {"voltage": voltage_noise, "current": current_noise}
    scores: dict[str, dict[str, float]] = {}
    failures = {}
    faults = restart, offsets, noise, gain_error, fade
    for scenario, log, soc in _scenarios(as_pandas(X), y, *faults, random_state):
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


def _scenarios(
    X: pd.DataFrame,
    y: Any,
    restart: float,
    offsets: Sequence[float | str],
    noise: dict[str, float],
    gain_error: float,
    fade: float,
    random_state: Any,
) -> Iterator[tuple[str, pd.DataFrame, Floats]]:
    """Yield each scenario's name, log and reference."""
    X = take_names(X, ["time", *noise]) if has_names(X) else X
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

    for offset in offsets:
        size, unit, amperes = _read_offset(offset, log, log.sort(y))
        for sign in 1, -1:
            misread = X.assign(current=X["current"] + sign * size * amperes)
            yield f"offset {sign * size:+g}{unit}", misread, y

    rng = check_random_state(random_state)
    noisy = {
        name: log.restore(rng.normal(log[name], std)) for name, std in noise.items()
    }
    yield "noise", X.assign(**noisy), y

    tenth = log.restore((np.arange(len(log)) - log.starts[log.run]) % 10 == 0)
    yield "sparse", X[tenth], y[tenth]

    for error in (check_fraction(gain_error, "gain_error"), -gain_error):
        misread = X.assign(current=X["current"] * (1 + error))
        yield f"gain {100 * error:+g} %", misread, y

    ohms = step_resistance(log["voltage"], log["current"], ~log.openings[1:])
    growth = 2 * check_fraction(fade, "fade") * ohms
    faded = X.drop(columns=["run", "time"], errors="ignore")
    faded = faded.assign(voltage=X["voltage"] + growth * X["current"])
    keys = log.labels[log.restore(log.run)], log.restore(log.time) * (1 - fade)
    index = pd.MultiIndex.from_arrays(keys, names=["run", "time"])
    yield "faded", faded.set_axis(index), y


def _read_offset(
    offset: float | str, log: Log, soc: Floats
) -> tuple[float, str, float]:
    """Return an offset's size, its unit as written, and the amperes in that unit."""
    if not isinstance(offset, str):
        return offset, " A", 1.0
    if not (match := re.fullmatch(r"(\d*\.?\d+) ?C", offset)):
        raise ValueError(f'An offset is in A, or like "0.1C"; got {offset!r}.')
    capacity = fit_charge_model(log, soc / soc_scale(soc, log)).capacity
    return float(match[1]), "C", capacity
