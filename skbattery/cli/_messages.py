"""What the command says: JSON on stdout, and single lines on stderr."""

import io
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from .._utils.options import naming_flags
from ..exceptions import DataWarning

_COMPILING = "Compiling for the first use. Later runs skip this."
_COMPILING_EACH_TIME = (
    "Compiling, as at every start, since no folder for the result can be written. Name "
    "one in the environment variable NUMBA_CACHE_DIR."
)


def one_line(text: object) -> str:
    """Flatten a message, with no control codes from a file."""
    line = " ".join(str(text).split())
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def say(text: object) -> None:
    """Write a line to stderr, which leaves stdout to the results.

    A log that is full or gone loses the line, and stops nothing.
    """
    try:
        sys.stderr.write(one_line(text) + "\n")
    except OSError:
        with suppress(OSError):  # a buffer would keep the line, and fail again at exit
            raw = io.FileIO(sys.stderr.fileno(), "w", closefd=False)
            sys.stderr = io.TextIOWrapper(raw, errors="replace", write_through=True)


def print_json(result: object) -> None:
    """Write a result to stdout."""
    sys.stdout.write(json.dumps(result, indent=2, allow_nan=False) + "\n")


@contextmanager
def naming(paths: list[Path]) -> Iterator[None]:
    """Put the files' names before any complaint about their data."""
    try:
        yield
    except ValueError as error:
        names = ", ".join(map(str, paths[:3])) + ", ..." * (len(paths) > 3)
        raise ValueError(f"{names}: {error}" if paths else str(error)) from error


def explain(error: BaseException) -> str:
    """Describe an error without its traceback."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path."
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error}"


@contextmanager
def collect_warnings(*, show: bool = True) -> Iterator[list[str]]:
    """Gather each distinct warning once, and show it. Messages name our flags."""
    seen: list[str] = []

    def record(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := one_line(message)) not in seen:
            seen.append(line)
            if show:
                from tqdm import tqdm  # it keeps the line clear of a progress bar

                tqdm.write(f"warning: {line}", file=sys.stderr)

    with warnings.catch_warnings(), naming_flags():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = record
        yield seen


def warn(message: str) -> None:
    """Tell the user of something that was assumed, dropped or filled in."""
    warnings.warn(message, DataWarning, stacklevel=2)


def explaining_first_use(is_service: bool = False) -> AbstractContextManager[Any]:
    """Say once that numba is compiling, which would pass for a hang.

    That is for a terminal, or the log of a service.
    """
    from numba.core import event
    from tqdm import tqdm

    class Notice(event.Listener):
        is_given = False

        def on_start(self, started: event.Event) -> None:
            if not self.is_given:
                self.is_given = True
                stats = getattr(started.data["dispatcher"], "stats", None)
                is_kept = getattr(stats, "cache_path", True)
                with tqdm.external_write_mode(sys.stderr):
                    say(_COMPILING if is_kept else _COMPILING_EACH_TIME)

        def on_end(self, _: event.Event) -> None:
            pass

    if not (is_service or sys.stderr.isatty()):
        return nullcontext()
    return event.install_listener("numba:compile", Notice())
