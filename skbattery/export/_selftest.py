"""Make up a short log that suits a model, and record Python's answers to it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._contract import SIGNALS, Floats, fitted_names, own_data
from ._plans import Plan

_N_ROWS, _GAP_ROW = 120, 80


def record(model: Any, plan: Plan) -> Floats:
    """Return rows of dt, voltage, current, temperature and the SOC that they give."""
    first = model[0] if hasattr(model, "steps") else model
    usual = {"voltage": (3.0, 4.2), "current": (-1.0, 0.0), "temperature": (25.0, 25.0)}
    ranges, rng = usual | first.signal_ranges_, np.random.default_rng(0)
    steps = np.full(_N_ROWS, ranges.get("time", (1.0,))[0] or 1.0)
    steps[_GAP_ROW] = 30 * steps[0] + 600
    load = np.repeat(rng.uniform(0.3, 0.8, _N_ROWS // 8), 8)
    level = np.linspace(0.6, 0.5, _N_ROWS)
    shares = {"voltage": level + 0.2 * load, "current": load, "temperature": level}
    log = pd.DataFrame({n: np.interp(shares[n], [0, 1], ranges[n]) for n in SIGNALS})
    # Python must get the very numbers that C will.
    steps, log = steps.astype("f").astype(float), log.astype("f").astype(float)
    log.index = pd.Index(steps.cumsum(), name="time")

    with own_data(), warnings.catch_warnings(action="ignore"):
        if plan.estimate:
            voltage = model.circuit_.predict(log[plan.reads].assign(soc=level + 0.1))
            log["voltage"] = voltage.astype("f").astype(float)
            log.iloc[30:33, 0] = np.nan
        log.iloc[50:52, 2] = np.nan if _takes_names(first) else log.iloc[50:52, 2]
        soc = model.predict(
            log[plan.reads] if _takes_names(first) else _bare(log, plan)
        )
    return np.column_stack([steps, log, np.ravel(soc)])


def _takes_names(estimator: Any) -> bool:
    return fitted_names(estimator) is not None or hasattr(estimator, "stream")


def _bare(log: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    return log[plan.reads].set_axis(range(len(plan.reads)), axis=1)
