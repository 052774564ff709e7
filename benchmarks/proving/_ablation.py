"""Take each of the filter's rules out in turn, and see what the cases lose."""

import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd

from skbattery.exceptions import DataError, DataWarning
from skbattery.physics import KalmanSOC

from ._baselines import baseline_rmse, rmse
from ._battery import Battery, Case
from ._report import fit, passes

# The values that turn a rule off. "voltage" is that of the rule for full.
RULES: dict[str, dict[str, float]] = {
    "nothing": {},
    "full": {"voltage": nan},
    "rest at a start": {"rest_odds": 0},
    "spikes": {"largest_current": inf, "largest_jump": inf},
    "frozen logger": {"longest_repeat": inf},
    "stuck voltage": {"stuck_steps": inf},
    "beyond training": {"overload_std": 0, "extrapolation": 0, "load_std": 0},
    "charger's voltage": {"charger_error": 0},
    "knee": {"far_sigmas": 0},
    "new offset": {"offset_odds": 0},
    "new capacity": {"capacity_odds": 0},
    "new circuit": {"circuit_odds": 0},
    "lost": {"lost_odds": 0},
    "filled": {"full_chance": 0},
}


def _without(model: KalmanSOC, values: dict[str, float]) -> KalmanSOC:
    model = deepcopy(model)
    for name, value in values.items():
        model.filter_["full_rule" if name == "voltage" else "settings"][name] = value
    return model


def _error(model: Any, case: Case) -> float:
    try:
        return rmse(model.predict(case.X)[case.scored], case.soc[case.scored])
    except DataError:
        return nan


def ablate(batteries: Iterable[Battery]) -> pd.DataFrame:
    """Return a row for each rule that is left out."""
    errors, best = {}, []
    with (
        warnings.catch_warnings(action="ignore", category=DataWarning),
        ThreadPoolExecutor(2) as pool,
    ):
        for battery in batteries:
            model = fit(KalmanSOC(), battery)
            models = [_without(model, values) for values in RULES.values()]
            for case in battery.cases():
                scores = pool.map(partial(_error, case=case), models)
                errors[f"{battery.name}: {case.name}"] = list(scores)
                best.append(min(baseline_rmse(battery, case).values()))
    table = pd.DataFrame.from_dict(errors, "index", columns=list(RULES))
    lost = table.sub(table["nothing"], axis=0)
    return pd.DataFrame(
        {
            "cases failed": table.apply(lambda x: sum(~np.vectorize(passes)(x, best))),
            "mean RMSE": table.mean(),
            "most lost": lost.max(),
            "in": lost.idxmax(),
        }
    ).rename_axis("without")
