"""Refuse an output before the work: only an output of the same task is replaced."""

import json
import pickletools
import pkgutil
import re
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from .._files.formats import TABLE_FORMATS, check_format, check_replaceable, list_files
from ..exceptions import DataError
from ._messages import warn

KEPT = "log_"  # before the name of a log's column that comes along with the estimates
TAG = "skbattery_command_"  # a saved model carries its task under this name


class _Marks(NamedTuple):
    """Patterns by which a task's outputs are known."""

    keys: str  # of a table of estimates
    columns: str
    classes: str  # of its own estimators
    headings: str  # in a report


_TASKS = {
    "soc": _Marks(
        "run time",
        r"soc(_.+)?|capacity(_std)?|resistance|current_offset|innovation|events|"
        r"display_soc|(charge_left|energy_left|time_to_(empty|full))(_lower|_upper)?|"
        r"(dis)?charge_(current|power)",
        "(Kalman|Hybrid|Pack)SOC|CoulombCounter|OCVLookup",
        "State of charge",
    ),
    "soh": _Marks(
        "run cycle",
        "(soh|cycles_left)(_.+)?",
        "(SOH|RemainingLife)Regressor",
        "State of health",
    ),
    "discharge": _Marks(
        "run time",
        "voltage(_ahead)?|time_left",
        "DischargeCurveRegressor|VoltageForecaster",
        "Discharge curve|Voltage .* ahead",
    ),
    "life": _Marks("run", "cycle_life(_.+)?", "CycleLifeRegressor", "Cycle life"),
}
# A table of measurements has no such column.
_ESTIMATED = r".*_(lower|std|left|ahead|(in|output)_[\d.]+)"


def check_model(path: Path, task: str, inputs: Sequence[Path]) -> None:
    """Check where a model is to go. It is loaded by content, so any name will do."""
    _check_path(path, inputs)
    check_replaceable(path, f"saved model of --task {task}", partial(_is_model, task))
    try:
        check_format(path, ["a saved model"])
    except DataError as error:
        warn(f"{error} It is saved under that name all the same.")


def check_estimates(
    path: Path, task: str, has_bounds: bool, inputs: Sequence[Path] = ()
) -> None:
    """Check where the table of a model, which may have bounds, is to go."""
    _check_path(path, inputs)
    is_ours = partial(_is_estimates, task, has_bounds)
    check_replaceable(path, f"table of estimates of --task {task}", is_ours)
    check_format(path, TABLE_FORMATS)


def check_report(path: Path, task: str, inputs: Sequence[Path]) -> None:
    """Check where a comparison's page is to go."""
    _check_path(path, inputs)
    marks = f"(?s)<title>skbattery.*?<h2>({_TASKS[task].headings})</h2>".encode()
    check_replaceable(path, f"report of --task {task}", re.compile(marks).search)
    check_format(path, ["HTML"])


def check_health_report(path: Path, inputs: Sequence[Path]) -> None:
    """Check where the page on a battery's health is to go."""
    _check_path(path, inputs)
    mark = b"<title>skbattery battery health"
    check_replaceable(path, "report on health", lambda head: mark in head)
    check_format(path, ["HTML"])


def check_figure(path: Path, inputs: Sequence[Path]) -> None:
    """Check where a plot is to go."""
    _check_path(path, inputs)
    check_replaceable(path, "figure", lambda head: b"Matplotlib" in head)


def _check_path(path: Path, inputs: Sequence[Path]) -> None:
    if path.is_dir() or str(path) == "-":
        raise DataError(f"{path} is no name for a file. Name a file to write.")
    if not (folder := (path.resolve() if path.is_symlink() else path).parent).is_dir():
        raise DataError(f"{path} cannot be written: {folder} is no folder. Create it.")
    files = (f for x in inputs for f in (list_files(x) if x.is_dir() else [x]))
    if path.is_file() and any(path.resolve() == file.resolve() for file in files):
        raise DataError(
            f"{path} is also an input, and would be lost. Choose another name."
        )


def _is_model(task: str, head: bytes) -> bool:
    """Go by a pickle's tag, or else by its first class, and run none of it."""
    opcodes = pickletools.genops(head if head[:1] == b"\x80" else b".")
    start = takewhile(lambda each: not each[0].name.startswith("EMPTY"), opcodes)
    words = (word for _, x, _ in start if isinstance(x, str) for word in x.split())
    module = next((x for x in words if x.startswith(("skbattery.", "sklearn."))), "")
    kind = pkgutil.resolve_name(module if ":" in module else f"{module}:{next(words)}")
    tag = re.search(f"(?s){TAG}.{{0,24}}?({'|'.join(_TASKS)})".encode(), head)
    evident = (x for x in _TASKS if re.fullmatch(_TASKS[x].classes, kind.__name__))
    own_task = tag[1].decode() if tag else next(evident, task)
    return hasattr(kind, "fit") and own_task == task


def _is_estimates(task: str, has_bounds: bool, head: bytes) -> bool:
    text = head.decode(errors="replace")
    if text.startswith(("{", "[{")):
        names = set(json.JSONDecoder().raw_decode(text.lstrip("["))[0])
    else:
        cells = re.findall(r'"((?:[^"]|"")*)"|([^,\t\r]+)', text.partition("\n")[0])
        names = {"".join(parts) for parts in cells}
    keys, pattern = set(_TASKS[task].keys.split()), _TASKS[task].columns
    columns = {name for name in names - keys if not name.startswith(KEPT)}
    if not (keys <= names and all(re.fullmatch(pattern, x) for x in columns)):
        return False
    if any(re.fullmatch(_ESTIMATED, name) for name in columns):
        return True
    # A lone column may have been measured. Of health, such tables are common.
    is_alike = columns in ({"soh"}, {"cycle_life"}) and not has_bounds
    return is_alike or columns in ({"soc"}, {"voltage"})
