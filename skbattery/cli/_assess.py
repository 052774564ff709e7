"""``skbattery health``: sort files into batteries, and assess each of them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from os.path import commonpath
from pathlib import Path
from typing import Any, NamedTuple, Self

from joblib import Parallel, delayed

from .._files.formats import list_files
from .._utils.params import check_fraction, check_positive
from .._utils.progress import showing_progress, tracked
from ..exceptions import DataError
from ..health import assess, find_spans, follow_on
from ._messages import (
    collect_warnings,
    explain,
    explaining_first_use,
    one_line,
    say,
    warn,
)
from ._options import Reading
from ._predict import parallel_backend
from ._verdict import Verdict


@dataclass(frozen=True)
class Assessor:
    """The flags. It is small, so it can be sent to each worker."""

    reading: Reading
    options: dict[str, Any]  # of assess, less join
    join: bool | None

    @classmethod
    def of(
        cls,
        reading: Reading,
        capacity: float | None,
        days: float,
        threshold: float,
        full_voltage: float | None,
        join: bool | None,
    ) -> Self:
        """Check the flags once, before any file is read."""
        for flag, value in ("--capacity", capacity), ("--full-voltage", full_voltage):
            if value is not None:
                check_positive(value, flag)
        options = {
            "capacity": capacity,
            "period": 86400 * check_positive(days, "--period"),
            "threshold": check_fraction(threshold, "--threshold"),
            "full_voltage": full_voltage,
        }
        return cls(reading, options, join)

    def spans(self, files: list[Path]) -> list[Any] | None:
        """Return when a file's runs were logged; None if it names its own batteries."""
        table = self.reading.read(files)
        return (
            None if "run" in table.attrs["files"][0]["columns"] else find_spans(table)
        )

    def verdicts(self, files: list[Path]) -> list[Verdict]:
        """Assess one battery's files, or one file's batteries."""
        log = self.reading.read(files)
        table = assess(log, **self.options, join=len(files) > 1 or self.join)
        rating, threshold = self.options["capacity"], self.options["threshold"]
        return [
            Verdict(
                _name(files) if len(files) > 1 else str(run),
                table.loc[run],
                facts | {"rating": rating, "threshold": threshold},
                list(log.attrs["files"]),
            )
            for run, facts in table.attrs["batteries"].items()
        ]


class _Outcome(NamedTuple):
    files: list[Path]
    result: Any
    warnings: list[str]
    error: str | None


def assess_files(
    assessor: Assessor, paths: list[Path], jobs: int, scheduler: str | None
) -> tuple[list[Verdict], dict[str, str]]:
    """Return a verdict on each battery, the worst first, and what could not be read."""
    files, failed = _find_files(paths), dict[str, str]()
    verdicts: list[Verdict] = []
    with parallel_backend(jobs, scheduler), showing_progress(), explaining_first_use():
        groups = [files]
        if len(files) > 1:
            read = _run(assessor.spans, [[file] for file in files], "Reading", failed)
            spans = {each.files[0]: each.result for each in read}
            spans = {file: spans[file] for file in files if file in spans}
            groups = _group(spans, paths, assessor.join)
        for each in _run(assessor.verdicts, groups, "Assessing", failed):
            name, prefix = _name(each.files), len(groups) > 1
            for text in each.warnings:
                warn(f"{name}: {text}" if prefix and name not in text else text)
            verdicts += each.result
    names = [verdict.name for verdict in verdicts]
    for verdict in verdicts:
        if names.count(verdict.name) > 1:
            verdict.name = f"{verdict.files[0]['name']}: {verdict.name}"
    return sorted(verdicts, key=Verdict.rank), failed


def _find_files(paths: list[Path]) -> list[Path]:
    """List the files, those in any folder, and those one folder further down."""
    files = []
    for path in paths:
        inner = sorted(x for x in path.glob("[!.]*") if x.is_dir())
        folders = [path, *inner] if path.is_dir() else []
        found = [file for folder in folders for file in list_files(folder)]
        if folders and not found:
            raise DataError(f"{path} holds no log. Name the files, or their folder.")
        files += found or [path]
    return list(dict.fromkeys(files))


def _group(
    spans: dict[Path, Any], paths: list[Path], join: bool | None
) -> list[list[Path]]:
    """Take files whose dates follow on for one battery: all, or else each folder's."""

    def is_one(files: list[Path]) -> bool:
        known = [spans[file] for file in files]
        return None not in known and follow_on([x for runs in known for x in runs])

    if spans and (join or (join is None and is_one(list(spans)))):
        return [list(spans)]
    folders = defaultdict(list)
    for file in spans:
        folders[file.parent].append(file)
    groups = []
    for folder, files in folders.items():
        # In a fleet, only a folder of its own makes one battery of several files.
        is_own = len(folders) > 1 and not set(files) & set(paths)
        may_join = join is None or (is_own and folder not in paths[: len(paths) == 1])
        groups += [files] if may_join and is_one(files) else [[file] for file in files]
    return groups


def _run(
    work: Callable[[list[Path]], Any],
    groups: list[list[Path]],
    title: str,
    failed: dict[str, str],
) -> Iterator[_Outcome]:
    """Do some work on each group of files. Name those that fail, and go on."""
    parallel = Parallel(return_as="generator_unordered", batch_size=1)
    attempt = delayed(partial(_attempt, work, Path.cwd()))  # a worker has its own
    with closing(parallel(map(attempt, groups))) as outcomes:
        for _, each in zip(tracked(groups, title), outcomes, strict=True):
            if each.error is None:
                yield each
                continue
            name = str(each.files[0]) if len(each.files) == 1 else _name(each.files)
            is_named = each.files[0].name in each.error
            failed[name] = one_line(each.error if is_named else f"{name}: {each.error}")
            say(f"error: {failed[name]}")


def _attempt(
    work: Callable[[list[Path]], Any], here: Path, files: list[Path]
) -> _Outcome:
    with collect_warnings(show=False) as warnings:
        try:
            return _Outcome(files, work([here / x for x in files]), warnings, None)
        except Exception as error:
            return _Outcome(files, None, warnings, explain(error))


def _name(files: list[Path]) -> str:
    """Name a battery after its file, or after the folder of its files."""
    return Path(commonpath([file.absolute() for file in files])).stem
