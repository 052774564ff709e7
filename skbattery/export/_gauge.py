"""Write the constants of a filter's gauge, whose C stands in files of its own."""

from typing import Any

from .._contract import HOLE_RULE
from .._filter import UNBELIEVED, FilterEvent, is_legacy
from .._gauge import N_BLOCKS, N_SAMPLES
from ._declarations import Declarations

GAUGE_SOURCES = (
    *("circuit", "period", "load", "outlook"),
    *("forecast", "answers", "limits", "interface"),
)


def declare_gauge(estimator: Any) -> tuple[dict[str, int], Declarations]:
    """Return the sizes for the header, and the constants for the source."""
    model, constants = estimator._gauge().model, Declarations()
    low, high = estimator.voltage_limits_
    limits = {"lowest_voltage": low, "highest_voltage": high}
    constants.record("contract", HOLE_RULE)
    constants.record("inputs", limits | {"soc_scale": estimator.soc_scale_})
    constants.record(
        "c", dict(zip(model.settings.dtype.names, model.settings.item(0), strict=True))
    )
    constants.tables(model.bounds, tables=model.tables)
    constants.array("time_constants", model.time_constants)
    constants.array("floors", model.floors)
    constants.enum(
        FULL=FilterEvent.FULL, SPIKE=FilterEvent.SPIKE, UNBELIEVED=UNBELIEVED
    )
    events = "0" if is_legacy(estimator.filter_) else "(estimate).events"
    constants.parts.append(f"#define EVENTS(estimate) {events}")
    sizes = {"TERMS": model.tables.shape[2], "BLOCKS": N_BLOCKS, "SAMPLES": N_SAMPLES}
    return {f"NAME_GAUGE_{name}": size for name, size in sizes.items()}, constants
