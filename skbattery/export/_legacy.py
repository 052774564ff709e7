"""The plan for a filter of saved formats 1 and 2. It is frozen, as its C is."""

from typing import Any

from .._filter import LEGACY_HISTORY as HISTORY
from .._filter import LEGACY_STATES as STATES
from ._plan import Plan

_FILES = "state", "prediction", "measurement", "voltage", "evidence", "recovery", "run"


def plan_legacy_filter(saved: dict[str, Any], reads: list[str]) -> Plan:
    """Plan the parts in which it differs from the present filter."""
    size = len(STATES) + len(saved["time_constants"]) + 1
    plan = Plan(
        "KalmanSOC",
        ["lookup", *(f"legacy/{name}" for name in _FILES), "kalman"],
        ["legacy/filter", "kalman"],
        reads,
        n_floats=size * (size + 3) + len(HISTORY.names or ()),
        code=15_700,
        stack=400 + 2 * size * (size + 11),
        sizes={"N_STATES": size},
        estimate="legacy/estimate",
    )
    constants = plan.constants
    constants.enum(**{name.upper(): i for i, name in enumerate((*STATES, "first_lag"))})
    constants.records("processes", {name: saved["processes"][name] for name in STATES})
    constants.array("start_covariances", saved["start_covariances"])
    return plan
