"""``skbattery predict``: for a file, or for a folder, in parallel and resumably."""

import hashlib
import json
import os
import signal
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd
from joblib import Parallel, delayed, parallel_config

from .. import __version__
from .._contract import as_log, check_ranges
from .._files.formats import PARTIAL_PREFIX, list_files, replacing
from .._files.writing import write_table, write_text
from .._utils.params import check_fraction
from ..exceptions import DataError
from ._messages import collect_warnings, explain, naming, one_line, say
from ._options import Gauging, Reading
from ._outputs import KEPT, check_estimates
from ._saving import open_model
from ._soc import SOCTask
from ._task import steps_of
from ._tasks import task_of

# What each output was made from. Times alone would miss a swap to an older model.
JOURNAL = ".skbattery-done"
_LONGEST_STUB = 1024  # bytes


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

    def check_output(self, output: Path, *inputs: Path) -> None:
        """Refuse a file that this model's estimates may not replace."""
        has_bounds = hasattr(_load(self.path, self.digest), "predict_interval")
        check_estimates(output, self.task, has_bounds, [self.path, *inputs])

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
            _draw_states(estimates, table, figure)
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


def _draw_states(states: Any, log: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot import plot_cells, plot_gauge, plot_states

    states = states.copy(deep=False)
    states.attrs["files"] = log.attrs["files"]  # they hold the dates
    if "display_soc" in states:
        figure = Figure((11, 6), layout="constrained")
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


class _Outcome(NamedTuple):
    source: Path
    output: Path
    stamp: str | None
    warnings: list[str]
    error: str | None


def predict_folder(
    predictor: Predictor, folder: Path, out: Path, jobs: int, scheduler: str | None
) -> dict[str, Any]:
    """Score the files whose output is missing or out of date, and return a summary."""
    if out.resolve() == folder.resolve() or out.is_file():
        raise DataError(
            f"{out} cannot take the results. Name a folder other than the input."
        )
    outputs = _name_outputs(folder.resolve(), out.resolve())
    out.mkdir(parents=True, exist_ok=True)
    done = _read_journal(out / JOURNAL)
    fresh = {
        s: o
        for s, o in outputs.items()
        if done.get(o.name) == _stamp(predictor, s, o) != ""
    }
    pending = [pair for pair in outputs.items() if pair[0] not in fresh]
    with replacing(out / JOURNAL) as scratch:
        scratch.write_text("".join(_entry(o, done[o.name]) for o in fresh.values()))

    written, failed, warnings = [], {}, []
    try:
        with (
            parallel_backend(jobs, scheduler),
            (out / JOURNAL).open("a", buffering=1) as journal,
        ):
            parallel = Parallel(return_as="generator_unordered", batch_size=1)
            outcomes = parallel(
                delayed(_score)(predictor, s, o, o.name in done) for s, o in pending
            )
            with closing(outcomes):
                for count, outcome in enumerate(outcomes, start=1):
                    name = outcome.source.name
                    for text in outcome.warnings:
                        warnings.append(f"{name}: {text.removeprefix(f'{name}: ')}")
                        say(f"warning: {warnings[-1]}")
                    if outcome.error:
                        failed[name] = one_line(outcome.error)
                        say(f"error: {outcome.error}")
                    else:
                        written.append(name)
                        journal.write(_entry(outcome.output, outcome.stamp))
                        say(f"[{count}/{len(pending)}] {name}")
    finally:
        _remove_partial_files(list(outputs.values()))
    say(
        f"{len(written)} written, {len(fresh)} up to date, {len(failed)} failed, in "
        f"{out}."
    )
    return {
        "written": sorted(written),
        "up_to_date": [s.name for s in fresh],
        "failed": failed,
        "warnings": warnings,
    }


def _remove_partial_files(outputs: list[Path]) -> None:
    """Clear up after a worker that was killed, also where a link has led it."""
    names = tuple(f"-{path.name}" for path in outputs)
    for folder in {Path(os.path.realpath(path)).parent for path in outputs}:
        for path in folder.glob(f"{PARTIAL_PREFIX}*"):
            if path.name.endswith(names):
                path.unlink(missing_ok=True)


def _name_outputs(folder: Path, out: Path) -> dict[Path, Path]:
    if not (sources := list_files(folder)):
        raise DataError(
            f"{folder} holds no log. Name the folder that the files are directly in."
        )
    stems = Counter(source.stem.lower() for source in sources)
    names = {s: s.stem if stems[s.stem.lower()] == 1 else s.name for s in sources}
    if len(set(names.values())) < len(names):
        names = {source: source.name for source in sources}
    return {source: out / f"{name}.csv" for source, name in names.items()}


def _score(
    predictor: Predictor, source: Path, output: Path, was_ours: bool
) -> _Outcome:
    with collect_warnings(show=False) as warnings:
        try:
            if not (was_ours and _is_stub(output)):
                predictor.check_output(output)
            before = _describe(source)
            predictor.write(source, output)
        except Exception as error:
            message = explain(error)
            message = message if source.name in message else f"{source}: {message}"
            return _Outcome(source, output, None, warnings, message)
    # A log that grew meanwhile is scored again next time.
    stamp = _stamp(predictor, source, output) if _describe(source) == before else None
    return _Outcome(source, output, stamp, warnings, None)


def _is_stub(path: Path) -> bool:
    """Say whether a file is a line at most, as a crash may leave one."""
    is_small = path.is_file() and path.stat().st_size < _LONGEST_STUB
    return is_small and len(path.read_bytes().splitlines()) < 2


def _describe(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


def _stamp(predictor: Predictor, source: Path, output: Path) -> str:
    """Digest an output and all that it depends on; empty if it is missing."""
    if not output.exists():
        return ""
    settings = __version__, replace(predictor, path=Path())  # the flags and the digest
    return hashlib.sha256(
        ascii([settings, _describe(source), _describe(output)]).encode()
    ).hexdigest()


def _entry(output: Path, stamp: str | None) -> str:
    return json.dumps([output.name, stamp]) + "\n"


def _read_journal(path: Path) -> dict[str, str]:
    done = {}
    for line in path.read_text(errors="replace").splitlines() if path.exists() else ():
        try:
            name, stamp = json.loads(line)
        except (ValueError, TypeError):  # cut short by a crash
            continue
        done[name] = stamp
    return done


@contextmanager
def parallel_backend(jobs: int, scheduler: str | None) -> Iterator[None]:
    """Have joblib use some processes, or a Dask cluster."""
    if scheduler is None:
        # Ctrl-C reaches the workers too; the parent alone acts on it.
        ignore = signal.SIGINT, signal.SIG_IGN
        with parallel_config(
            "loky", n_jobs=jobs, initializer=signal.signal, initargs=ignore
        ):
            yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            '--scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from error
    try:
        client = Client(scheduler, timeout=10)
    except OSError as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler}. Start one, or use --jobs."
        ) from error
    with client, parallel_config("dask", n_jobs=-1):
        yield
