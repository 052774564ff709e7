"""Write the constants of a filter's gauge, whose C stands in files of its own."""

from typing import Any

from .._contract import HOLE_RULE
from .._filter import FULL, REJECTED, SPIKE, FittedFilter
from .._gauge import N_BLOCKS, N_SAMPLES
from ._declarations import Declarations

GAUGE_SOURCES = (
    *("circuit", "period", "load", "outlook"),
    *("forecast", "answers", "limits", "interface"),
)


def declare_gauge(estimator: Any) -> tuple[dict[str, int], Declarations]:
    """Return the sizes for the header, and the constants for the source."""
    fitted: FittedFilter = estimator.fitted_filter_
    model, constants = fitted.start_gauge().model, Declarations()
    low, high = fitted.voltage_limits
    limits = {"lowest_voltage": low, "highest_voltage": high}
    constants.record("contract", HOLE_RULE)
    scales = {"soc_scale": fitted.soc_scale, "capacity_share": fitted.capacity_share}
    constants.record("inputs", limits | scales)
    constants.record(
        "c", dict(zip(model.settings.dtype.names, model.settings.item(0), strict=True))
    )
    constants.tables(model.bounds, tables=model.tables)
    constants.array("time_constants", model.time_constants)
    constants.array("floors", model.floors)
    constants.enum(FULL=FULL, SPIKE=SPIKE, REJECTED=REJECTED)
    events = "(estimate).events" if fitted.engine == "bank" else "0"
    constants.parts.append(f"#define EVENTS(estimate) {events}")
    sizes = {"TERMS": model.tables.shape[2], "BLOCKS": N_BLOCKS, "SAMPLES": N_SAMPLES}
    return {f"NAME_GAUGE_{name}": size for name, size in sizes.items()}, constants
