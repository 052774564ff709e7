"""``skbattery predict``, for a folder: file by file, in parallel, and resumable."""

import hashlib
import json
import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed, parallel_config

from .. import __version__
from .._files.formats import PARTIAL_PREFIX, list_files, replacing
from ..exceptions import DataError
from ._messages import collect_warnings, explain, one_line, say
from ._outputs import ESTIMATES, check_output
from ._predict import Predictor

# What each output was made from. Times alone would miss a swap to an older model.
JOURNAL = ".skbattery-done"
_LONGEST_STUB = 1024  # bytes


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
            _backend(jobs, scheduler),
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
        for leftover in out.glob(f"{PARTIAL_PREFIX}*"):  # from a worker that was killed
            leftover.unlink(missing_ok=True)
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
                check_output(output, ESTIMATES)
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
    settings = (
        __version__,
        replace(predictor, path=Path()),
    )  # every flag, and the digest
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
def _backend(jobs: int, scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        # Ctrl-C reaches the workers too; the parent alone acts on it.
        ignore = {
            "initializer": signal.signal,
            "initargs": (signal.SIGINT, signal.SIG_IGN),
        }
        with parallel_config("loky", n_jobs=jobs, **ignore):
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
