"""What the command says: JSON on stdout, and single lines on stderr."""

import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..exceptions import DataWarning

# The library names its arguments; the command's user needs the flags.
_FLAGS = [
    (r'current_sign="(\w+)"( to read_log)?', r"--current-sign \1"),
    (r'columns=\["(\w+)", "(\w+)", "(\w+)"\]', r"--columns \1,\2,\3"),
    (r"fit requires y to be passed, but the target y is None", "There is no 'soc'"),
    (r"\b([Pp])ass y\b", r"\1ass a log with an 'soc' column"),
    (r"\bwithout y\b", "without labels"),
    (r"Raise threshold", "Raise --threshold"),
    (r"dayfirst=True", "--dayfirst"),
    (r"dayfirst=False", "--monthfirst"),
    (r"dayfirst=", "--dayfirst or --monthfirst"),
    (r"""\b(columns|units)=\{["'](\w+)["']: ["']?([^"'},]*)["']?\}""", r"--\1 '\2=\3'"),
    (r"\b(columns|units|sheet|capacity|current_sign)=(?=[\s.,;)]|$)", r"--\1"),
    (r"\b(columns|units|sheet|capacity)=", r"--\1 "),
    (r"--current_sign", "--current-sign"),
    (r"\btop_voltage=([\d.]+) to summarize_cycles", r"--top-voltage \1"),
    (r"\btop_voltage=?", "--top-voltage"),
    (r"\bfull_voltage=(?=\d)", "--full-voltage "),
    (r"\bfull_voltage=?", "--full-voltage"),
    (r"\bn_splits=", "--folds "),
]


def one_line(text: object) -> str:
    """Flatten a message, with flags for arguments and no control codes from a file."""
    line = " ".join(str(text).split())
    for pattern, flag in _FLAGS:
        line = re.sub(pattern, flag, line)
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def say(text: object) -> None:
    """Write a line to stderr, which leaves stdout to the results."""
    sys.stderr.write(one_line(text) + "\n")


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
    """Gather each distinct warning once, and show it as it comes."""
    seen: list[str] = []

    def record(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := one_line(message)) not in seen:
            seen.append(line)
            if show:
                from tqdm import tqdm  # it keeps the line clear of a progress bar

                tqdm.write(f"warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = record
        yield seen


def warn(message: str) -> None:
    """Tell the user of something that was assumed, dropped or filled in."""
    warnings.warn(message, DataWarning, stacklevel=2)
