"""Score an estimator on the cases, and lay the scores out as text."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from skbattery._filter import run_filter, validate_signals
from skbattery.exceptions import DataError, DataWarning

from ._baselines import BASELINES, baseline_rmse, rmse
from ._battery import Battery, Case

LEGEND = """\
Errors and widths are in points of SOC. "covers" is the % of rows inside the 90 %
interval. A case passes if its RMSE is within a tenth, or 0.3 points, of the best of the
counter, the shunt monitor and the trees. A refused log fails, and has no scores.
A warning is needless on a healthy log. Batteries named sim_ are simulated. A * marks
the cases that have targets. On those named _no_y, the filter is fitted with a capacity
and no labels, and the baselines with the labels.
"""
PARTS_LEGEND = """\
"filter" is the hybrid without its network, which is KalmanSOC, and "network" is that
network alone. "near" is within a tenth, or 0.2 points, of the better of the two.
"""
PARTS = ["filter", "network"]
DIGITS = {
    "% near": 0,
    "worst": 1,
    "covers": 0,
    "width": 1,
    "% pass": 0,
    "least cover": 0,
}


def passes(error: float, best: float) -> bool:
    """Say whether an RMSE is within a tenth, or 0.3 points, of the best baseline's."""
    return error <= best + max(0.1 * best, 0.3)


def score(model: Any, case: Case) -> dict[str, Any]:
    """Return a fitted filter's scores on a case, in points and in %."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            states = model.predict_states(case.X, 0.9)[case.scored]
        except DataError:
            unknown = dict.fromkeys(["RMSE", "worst", "covers", "width"], np.nan)
            return unknown | {"warning": "refused"}
    warned = any(issubclass(each.category, DataWarning) for each in caught or [])
    soc = case.soc[case.scored]
    estimate, low, high = states[["soc", "soc_lower", "soc_upper"]].to_numpy().T
    return {
        "RMSE": rmse(estimate, soc),
        "worst": 100 * np.abs(estimate - soc).max(),
        "covers": 100 * np.mean((low <= soc) & (soc <= high)),
        "width": 100 * np.mean(high - low),
        "warning": ("needless" if case.healthy else "given") if warned else "-",
    }


def score_parts(hybrid: Any, case: Case) -> dict[str, float]:
    """Return the RMSE in points of a hybrid's filter, and of its network, alone."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            log = validate_signals(hybrid, case.X)
        except DataError:
            return dict.fromkeys(PARTS, np.nan)
        readings, _ = hybrid.fitted_filter_.run(log)
    # Any product would hold its last answer, and show 0 to 100 %.
    network = pd.Series(readings["learned_soc"]).ffill().fillna(0.5).clip(0, 1)
    readings["learned_soc"] = np.nan
    estimates = run_filter(hybrid.filter_, readings)["soc"], network.to_numpy()
    soc = case.soc[case.scored]
    errors = (rmse(log.restore(each)[case.scored], soc) for each in estimates)
    return dict(zip(PARTS, errors, strict=True))


def _is_near(errors: pd.Series, scores: pd.DataFrame) -> pd.Series:
    better = scores[PARTS].min(axis=1)
    return errors <= better + np.maximum(0.1 * better, 0.2)


def fit(model: Any, battery: Battery) -> Any:
    """Fit a filter to a battery's training runs, with or without their labels."""
    X, y = battery.train
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        if battery.labelled:
            return model.fit(X, y)
        return model.set_params(capacity=battery.capacity).fit(X)


def evaluate(make: Callable[[], Any], batteries: Iterable[Battery]) -> pd.DataFrame:
    """Fit ``make()`` to each battery, and score all its cases."""
    rows = []
    for battery in batteries:
        model = fit(make(), battery)
        for case in battery.cases():
            scores, others = score(model, case), baseline_rmse(battery, case)
            row = {
                "battery": battery.name,
                "role": battery.role,
                "case": case.name,
                "required": case.name in battery.required,
                "healthy": case.healthy,
                "passes": passes(scores["RMSE"], min(others.values())),
            }
            parts = score_parts(model, case) if hasattr(model, "learned_") else {}
            rows.append(row | scores | parts | others)
    return pd.DataFrame(rows)


def _summary(scores: pd.DataFrame) -> dict[str, Any]:
    worst = scores.loc[scores["RMSE"].fillna(np.inf).idxmax()]
    where = f"{worst['battery']}: " if scores["battery"].nunique() > 1 else ""
    needless = scores["healthy"] & (scores["warning"] != "-")
    return {
        "cases": len(scores),
        "% pass": 100 * scores["passes"].mean(),
        **({"% near": 100 * scores["near"].mean()} if "near" in scores else {}),
        "refused": (scores["warning"] == "refused").sum(),
        "least cover": scores["covers"].min(),
        "cover < 80": (scores["covers"] < 80).sum(),
        "needless": f"{needless.sum()} of {scores['healthy'].sum()}",
        "worst RMSE": worst["RMSE"],
        "worst case": where + worst["case"],
    }


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each battery, for each role, and for all."""
    groups = [
        *scores.groupby(["battery", "role"], sort=False),
        *((("all", role), part) for role, part in scores.groupby("role", sort=False)),
        (("all", "both"), scores),
    ]
    return pd.DataFrame(
        {"battery": name, "role": role} | _summary(part)
        for (name, role), part in groups
    )


def compare_parts(scores: pd.DataFrame) -> pd.DataFrame:
    """Return a row for the hybrid, and for each of its parts."""
    best = scores[BASELINES].min(axis=1)
    return pd.DataFrame(
        {
            "estimator": name.replace("RMSE", "hybrid"),
            "% pass": 100 * np.mean(list(map(passes, errors, best))),
            "% near": 100 * _is_near(errors, scores).mean(),
            "median RMSE": errors.median(),
            "mean RMSE": errors.mean(),
            "worst RMSE": errors.max(),
        }
        for name, errors in scores[["RMSE", *PARTS]].items()
    )


def _aligned(table: pd.DataFrame) -> str:
    """Pad the columns. Numbers have a fixed width, which keeps diffs small."""
    columns = []
    for name, values in table.items():
        if pd.api.types.is_numeric_dtype(values):
            digits = DIGITS.get(name, 2) if values.dtype.kind == "f" else 0
            cells = [name, *(f"{value:.{digits}f}" for value in values)]
            columns.append([cell.rjust(max(len(name), 6)) for cell in cells])
        else:
            width = max(8, len(name), *map(len, values))
            columns.append([cell.ljust(width) for cell in (name, *values)])
    return "".join("  ".join(row).rstrip() + "\n" for row in zip(*columns, strict=True))


def report(title: str, scores: pd.DataFrame) -> str:
    """Return the summary and every case as plain text."""
    cases = scores.assign(
        case=scores["case"] + np.where(scores["required"], " *", ""),
        verdict=np.where(scores["passes"], "pass", "FAIL"),
    )
    shown = ["battery", "case", "RMSE", "worst", "covers", "width", "warning"]
    heading = [f"{title}\n", LEGEND]
    if "network" in scores:
        scores = scores.assign(near=_is_near(scores["RMSE"], scores))
        cases["near"] = np.where(scores["near"], "yes", "NO")
        shown += [*PARTS, "near"]
        heading += [PARTS_LEGEND, _aligned(compare_parts(scores))]
    tables = summarise(scores), cases[[*shown, *BASELINES, "verdict"]]
    return "\n".join([*heading, *map(_aligned, tables)])
