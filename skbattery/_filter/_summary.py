"""Say what a fit has learned, and what its data leaves open."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._circuit import temperature_of
from .._contract import Floats, Log
from ._calibration import FEW_RUNS
from ._labels import Labelled


def summarize_fit(
    data: Labelled, held_out: Floats, capacity: float, scarcity: float
) -> dict[str, Any]:
    """Return ``summary_``; ``held_out`` is the circuit's voltage at each row."""
    log, soc, label_std = data
    columns = {"soc": soc} | {name: log[name] for name in log.columns}
    return {
        "capacity": capacity,
        "voltage_error": float(np.sqrt(np.nanmean((log["voltage"] - held_out) ** 2))),
        "label_error": label_std,
        "ranges": {
            name: (float(np.nanmin(values)), float(np.nanmax(values)))
            for name, values in columns.items()
        },
        "gaps": list(_find_gaps(log, soc, capacity, scarcity)),
    }


def _find_gaps(
    log: Log, soc: Floats, capacity: float, scarcity: float
) -> Iterator[str]:
    """Name what is missing and the test that would show it, the worst first."""
    if soc.min() > 0.25:
        yield f"Nothing is known below an SOC of {soc.min():.0%}. Add a deep discharge."
    if soc.max() < 0.9:
        yield f"Nothing is known above an SOC of {soc.max():.0%}. Add a full charge."
    if scarcity > 0.5:
        yield (
            "The load seldom changes quickly, so the resistances are in doubt and the "
            "interval is wide. Add a drive cycle, or any run with frequent load steps."
        )
    if "temperature" not in log:
        yield "Temperature is not logged, so cold will pass for a lower SOC. Log it."
    elif np.ptp(usual := np.quantile(temperature_of(log), [0.01, 0.99])) < 10:
        yield (
            f"All runs are near {usual.mean():.0f} °C. Add one at the lowest "
            "temperature of use."
        )
    if log["current"].clip(min=0) @ log.steps < 0.2 * 3600 * capacity:
        yield "Hardly any charging is logged. Add a charge at your usual current."
    if log.n_runs <= FEW_RUNS:
        yield (
            f"The interval is calibrated on {log.n_runs} run(s), and cannot know how "
            "runs or cells differ. Add runs from other days or cells."
        )
