"""Tell a cycle table's labels from its inputs."""

import re

import pandas as pd

LABELS = ("soh", "capacity")
# Row numbers, the labels, and all that was measured in a discharge, which gives them.
_NO_INPUT = re.compile(
    r"(soh|capacity|column_0|unnamed: 0)$|.*(discharg|dchg)", re.IGNORECASE
)
_STOPPED_EARLY = 0.8  # of the neighbouring cycles' capacity


def input_columns(table: pd.DataFrame) -> list[str]:
    """List the numeric columns, less row numbers and all that gives SOH away."""
    numeric = table.select_dtypes(["number", "bool"])
    return [name for name in numeric if not _NO_INPUT.match(name)]


def soh_from_capacity(
    capacity: pd.Series, rated: float | None = None
) -> tuple[pd.Series, float]:
    """Return each cycle's SOH, and the Ah that it is relative to.

    By default that is the capacity of the runs' first cycles. A discharge that stopped
    early gets NaN.
    """
    by_run = capacity.groupby("run", observed=True)
    usual = by_run.transform(lambda run: run.rolling(7, 1, center=True).median())
    capacity = capacity.where(capacity > _STOPPED_EARLY * usual)
    rated = rated or capacity.dropna().groupby("run", observed=True).head(3).median()
    return capacity / rated, rated
