"""The proving ground for health: ``assess`` on real and simulated lives, by weeks.

``python -m benchmarks health capacity`` rewrites ``results.txt``. The part ``tune``
prints the same for other simulated banks, ``dates`` scores the end of life, and
``speed`` times a year of minutes.
Errors and widths are in % of the rating. A week with no figure counts as the rating.
"""

import warnings
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from skbattery.health import assess
from skbattery.physics import KalmanSOC

from .._common import SIGNALS, data_file, show, timed
from ._cases import (
    WEEK,
    Case,
    by_bms,
    deepest_discharge,
    pybamm_cases,
    real_cases,
    simulated_cases,
)


def weeks(case: Case, threshold: float = 0.8) -> pd.DataFrame:
    """Return the table of ``assess``, with each week's truth and the baselines."""
    log = case.make()
    table = assess(
        log.drop(columns="capacity"), capacity=case.rating, threshold=threshold
    )
    start = log.groupby("run", observed=True)["time"].transform("min")
    parts = log.groupby(["run", (log["time"] - start) // WEEK], observed=True)
    beside = [
        (
            x["capacity"].mean(),
            deepest_discharge(x),
            by_bms(x) if "soc" in x else np.nan,
        )
        for _, x in parts
    ]
    table[["truth", "deepest", "by_bms"]] = beside
    return table


def score(case: Case) -> dict[str, float]:
    """Return a row of the results."""
    table, percent = weeks(case), 100 / case.rating
    truth, lower, upper = (
        table[x] for x in ("truth", "capacity_lower", "capacity_upper")
    )
    error, shown = (table["capacity"] - truth) * percent, table["capacity"].notna()

    def rmse(estimate: pd.Series) -> float:
        return percent * np.sqrt(np.mean((estimate.fillna(case.rating) - truth) ** 2))

    return {
        "weeks": len(table),
        "shown %": 100 * shown.mean(),
        "RMSE": rmse(table["capacity"]),
        "RMSE shown": np.sqrt((error**2).mean()),
        "worst shown": error.abs().max(),
        "covers %": 100 * truth.between(lower, upper).mean(),
        "covers shown %": 100 * truth.between(lower, upper)[shown].mean(),
        "width shown": percent * (upper - lower)[shown].median(),
        "deepest": rmse(table["deepest"]),
        "by BMS": rmse(table["by_bms"]) if table["by_bms"].notna().any() else np.nan,
    }


def report(cases: Iterable[Case]) -> str:
    """Score some cases, and sum them up by group."""
    table = pd.DataFrame({(x.group, x.name): score(x) for x in cases}).T
    how = dict.fromkeys(table, "mean") | {"weeks": "sum", "worst shown": "max"}
    groups = table.groupby(level=0, sort=False).agg(how)
    parts = "Means over each group's cases", groups, "Every case", table
    texts = (
        x if isinstance(x, str) else x.to_string(float_format="%.1f", na_rep="-")
        for x in parts
    )
    return "\n\n".join(texts) + "\n"


def capacity() -> None:
    """Every case, with simulated banks that played no part in the design."""
    text = report(chain(real_cases(), pybamm_cases(), simulated_cases(seed=1)))
    Path(__file__).with_name("results.txt").write_text(text, "utf-8")
    print(text)


def tune() -> None:
    """The simulated cases that constants were chosen on."""
    pybamm = (case for case in pybamm_cases() if case.role == "tune")
    print(report(chain(pybamm, simulated_cases(seed=0))))


def dates() -> None:
    """The date of the end of life, as it was given in each week before it."""
    lives = {"aged_random": 0.88, "aged_drives": 0.84, "nasa_log": 0.75}
    cases = [(x, lives[x.name]) for x in real_cases() if x.name in lives]
    plain = (x for x in simulated_cases(seed=1) if x.name.endswith("plain"))
    cases += [(x, 0.85) for x in plain if not x.name.startswith("shallow")]
    rows = []
    for case, threshold in cases:
        for _, table in weeks(case, threshold).groupby("run", observed=True):
            time, soh = (
                table.index.get_level_values("time"),
                table["truth"] / case.rating,
            )
            if not (is_over := soh < threshold).any():
                continue
            end = time[is_over.argmax()] - WEEK  # the truths stand half a week back
            early = table[time < end].assign(left=end - time[time < end], end=end)
            rows.append(
                early.assign(group=case.name if case.group == "real" else "simulated")
            )
    table = pd.concat(rows)
    dated = table[table["end_of_life"].notna()]
    scores = dated.assign(
        error=100 * (dated["end_of_life"] - dated["end"]).abs() / dated["end"],
        covers=100.0
        * dated["end"].between(dated["end_of_life_lower"], dated["end_of_life_upper"]),
        width=100
        * (dated["end_of_life_upper"] - dated["end_of_life_lower"])
        / dated["end"],
    ).groupby("group")
    summary = scores.agg({"error": "median", "covers": "mean", "width": "median"})
    summary.insert(0, "dated %", 100 * scores.size() / table.groupby("group").size())
    show("The end of life: error and width in % of the life", summary, 0)


def speed() -> None:
    """A year of minutes and four, against KalmanSOC.fit on the year."""
    log = pd.read_parquet(data_file("lfp_home.parquet")).query("run == 'spring'")
    rows = {}
    for years in 0.05, 1, 4:  # the first only compiles
        X = log[SIGNALS].iloc[np.arange(int(years * 525_600)) % len(log)]
        X = X.assign(time=60.0 * np.arange(len(X))).reset_index(drop=True)
        with warnings.catch_warnings(action="ignore"):
            fit = timed(KalmanSOC(capacity=300).fit, X)[1] if years <= 1 else np.nan
        rows[years] = {"assess, s": timed(assess, X)[1], "KalmanSOC.fit, s": fit}
    show(
        "Years of a home's minutes, repeated",
        pd.DataFrame(rows).T[1:].rename_axis("years"),
    )


PARTS = {"capacity": capacity, "dates": dates, "speed": speed, "tune": tune}
