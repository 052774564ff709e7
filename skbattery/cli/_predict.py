"""``skbattery predict``, for one file."""

import hashlib
import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import pandas as pd

from .._contract import as_log, check_ranges
from .._files.formats import replacing
from .._files.writing import write_table, write_text
from .._utils.params import check_fraction
from ..exceptions import DataError
from ._messages import naming
from ._options import Gauging, Reading
from ._outputs import KEPT
from ._saving import open_model
from ._soc import SOCTask
from ._task import steps_of
from ._tasks import task_of


@dataclass(frozen=True)
class Predictor:
    """A saved model and the flags. It is small, so it can be sent to each worker."""

    path: Path
    digest: str
    task: str
    confidence: float
    reading: Reading
    smooth: bool
    top_voltage: float | None
    keep: list[str]
    gauging: Gauging

    @classmethod
    def open(cls, path: Path, task: str | None, **flags: Any) -> Self:
        """Check the model once, before any file is scored."""
        check_fraction(flags["confidence"], "--confidence")
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        model = _load(path.resolve(), digest)
        own_task = task_of(model, task).name
        if task not in (None, own_task):
            raise DataError(
                f"{path} was fitted for --task {own_task}. Leave --task out."
            )
        if flags["smooth"] and not hasattr(model, "smooth"):
            raise DataError(
                f"--smooth needs a filter for one cell, and {path} holds none. Leave "
                "it out, or fit --model hybrid or kalman."
            )
        flags["gauging"].questions(model, flags["confidence"], flags["reading"])
        return cls(path.resolve(), digest, own_task, **flags)

    def write(self, source: Path, output: Path, figure: Path | None = None) -> int:
        """Score one file, and return the number of rows written."""
        model = _load(self.path, self.digest)
        table = self.reading.read([source], keep_clock=bool(self.keep))
        with naming([source]):
            kept = self._choose_kept(table)
            task = replace(task_of(model, self.task), top_voltage=self.top_voltage)
            if isinstance(task, SOCTask):
                questions = self.gauging.questions(model, self.confidence, self.reading)
                task = replace(task, smooth=self.smooth, questions=questions)
            estimates = task.predict(model, table, self.confidence)
            if kept and not estimates.index.equals(table.index):
                raise DataError(
                    "The estimates are of cycles, so --keep has no rows to copy."
                )
        if self.task not in ("soh", "life"):
            _check_ranges(model, table)
        if figure is not None:
            _draw_states(estimates, figure)
        estimates = estimates.assign(
            **{KEPT + name: table[name].array for name in kept}
        )
        if str(output) == "-":
            write_text(estimates.reset_index(), sys.stdout.buffer)
        else:
            write_table(estimates, output, index=True)
        return len(estimates)

    def _choose_kept(self, table: pd.DataFrame) -> list[str]:
        if "all" in self.keep:
            return list(table)
        # The reader marks a column of the file that has one of our names.
        names = [f"{x} (file)" if f"{x} (file)" in table else x for x in self.keep]
        if absent := [name for name in names if name not in table]:
            raise DataError(
                f"--keep names the column {absent[0]!r}, but there are only "
                f"{list(table)}."
            )
        return names


@lru_cache(maxsize=1)
def _load(path: Path, digest: str) -> Any:
    """Load a model once in each process; the digest tells a changed file apart."""
    return open_model(path)


def _draw_states(states: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot import plot_cells, plot_gauge, plot_states

    if "display_soc" in states:
        figure = Figure((8, 6), layout="constrained")
        plot_gauge(states, ax=figure.subplots(3, sharex=True))
    elif "flags" in states.attrs:
        figure = Figure((8, 4), layout="constrained")
        summary = pd.DataFrame({"flag": states.attrs["flags"]}, dtype=object)
        plot_cells(states, summary, ax=figure.subplots())
    else:
        figure = Figure((8, 7), layout="constrained")
        plot_states(states, ax=figure.subplots(4, sharex=True))
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=120)


def _check_ranges(model: Any, table: Any) -> None:
    """Warn of unfamiliar data on behalf of a regressor of scikit-learn's."""
    steps = steps_of(model)
    first, last = steps[0], steps[-1]
    if hasattr(first, "signal_ranges_") and not hasattr(last, "signal_ranges_"):
        names = [name for name in first.signal_ranges_ if name in table]
        check_ranges(as_log(table, names), first.signal_ranges_, names)
