"""The tasks, by name."""

import re
from typing import Any

from .._utils.params import check_positive
from ._discharge import DischargeTask
from ._saving import tag_of
from ._soc import SOCTask
from ._soh import LifeTask, SOHTask
from ._task import Task, input_names, steps_of

_TASKS: dict[str, type[Task]] = {
    "soc": SOCTask,
    "soh": SOHTask,
    "discharge": DischargeTask,
    "life": LifeTask,
}


def make_task(
    name: str,
    capacity: float | None,
    horizons: list[float] | None,
    seed: int,
    threshold: float = 0.8,
    top_voltage: float | None = None,
    full_voltage: float | None = None,
    cycles: str | None = None,
) -> Task:
    """Set a task up from the command's flags."""
    if capacity is not None:
        check_positive(capacity, "--capacity")
    if full_voltage is not None:
        check_positive(full_voltage, "--full-voltage")
        if name != "soc":
            raise ValueError(
                "--full-voltage goes with --task soc. For soh, use --top-voltage."
            )
    if len(horizons or ()) > {"soc": 0, "life": 0, "discharge": 1}.get(name, 100):
        raise ValueError(
            "--horizon goes with --task soh, or once with --task discharge."
        )
    ahead = tuple(dict.fromkeys(horizons or ()))
    if cycles is not None:
        if name != "life" or not re.fullmatch(r"\d+, ?\d+", cycles):
            raise ValueError("--cycles goes with --task life, as in --cycles 10,100.")
        ahead = tuple(map(float, cycles.split(",")))
    return _TASKS[name](capacity, ahead, seed, threshold, top_voltage, full_voltage)


def task_of(model: Any, asked: str | None = None) -> Task:
    """Return the task noted on a model, or the evident one, or ``asked``."""
    if tag := tag_of(model):
        return _TASKS[tag["task"]](horizons=tuple(tag["horizons"]))
    steps = steps_of(model)
    if hasattr(steps[-1], "cutoff_") and not hasattr(steps[-1], "predict_gauge"):
        return DischargeTask()
    if hasattr(steps[-1], "log_error_"):
        return LifeTask()
    axes = {getattr(step, "axis_", None) for step in steps}
    if "cycle" in axes:
        return SOHTask()
    if "time" in axes or "voltage" in (input_names(model) or ()):
        return SOCTask()
    return _TASKS[asked or "soc"]()
