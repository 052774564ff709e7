"""The voltage windows of a cycle table."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._contract import Floats

PERCENT_EDGES = np.array([89, 91, 93, 95, 97, 99])  # of the top voltage
_NAME = re.compile(r"window_([\d.]+)_([\d.]+)")


def nominal_top(measured: float) -> float:
    """Take a sensor's error out of a charger's limit, which is set in steps of 50 mV.

    Near a peak of dQ/dV, 10 mV would change a window's charge by a tenth.
    """
    nominal = round(measured * 20) / 20
    return nominal if abs(nominal - measured) <= 0.005 * measured else measured


def find_windows(columns: Sequence[str], top: float) -> tuple[list[str], Floats]:
    """Return the windows' names, and their edges in V; none if they do not adjoin."""
    found = sorted(
        (float(match[1]), float(match[2]), match[0])
        for name in columns
        if (match := _NAME.fullmatch(str(name)))
    )
    if not found or any(lower[1] != upper[0] for lower, upper in pairwise(found)):
        return [], np.empty(0)
    edges = np.array([found[0][0], *(window[1] for window in found)])
    in_percent = np.isin(edges, PERCENT_EDGES).all()
    return [window[2] for window in found], edges * (top / 100 if in_percent else 1)
