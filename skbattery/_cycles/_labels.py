"""Tell a cycle table's labels from its inputs."""

import re

import pandas as pd

# Row numbers, the labels, and all that was measured in a discharge, which gives them.
_NO_INPUT = re.compile(
    r"(soh|capacity|column_0|unnamed: 0)$|.*(discharg|dchg)", re.IGNORECASE
)


def leaks(name: object) -> bool:
    """Say whether a column of this name is a label, or gives one away."""
    return bool(_NO_INPUT.match(str(name)))


def input_columns(table: pd.DataFrame) -> list[str]:
    """List the numeric columns, less row numbers and all that gives SOH away."""
    return [name for name in table.select_dtypes(["number", "bool"]) if not leaks(name)]
