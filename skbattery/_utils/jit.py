"""Compile recursions over rows with numba, and never run a stale compilation."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from inspect import get_annotations
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_DISABLED = vars(numba.config)["DISABLE_JIT"]  # by NUMBA_DISABLE_JIT=1, for debugging
_MARK = "@"  # parts a cache file's name from the digest of its source
# A wrapper for C callers would hold a second copy of each function.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


def jit(function: Function, **options: Any) -> Function:
    """Compile on first call, and cache the result wherever that is possible.

    numba checks only a function's own file for changes, though it compiles in helpers
    and constants from others, and pip leaves its cache behind on an upgrade. It names
    the cache after the function, so that name gets a digest of the whole package.

    Avoid assigning an array to a slice: its error message takes seconds to compile.
    """
    if _DISABLED:
        return function
    options |= _OPTIONS | {"nogil": True}
    function.__qualname__ += _MARK + _source_digest()
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(Function, numba.njit(function, **options))
    _remove_stale_files(compiled.stats.cache_path)
    return cast(Function, compiled)


def jit_in_place(function: Function) -> Function:
    """Do as :func:`jit`, for a function that allocates nothing; see :func:`inline`."""
    return jit(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile into each compiled caller. From Python, it stays a Python function.

    It cannot allocate. That spares counting references to every array passed, which
    would cost more than the work, and lets the function be mirrored in firmware.
    """
    register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)
    return function


def shared(function: Function) -> Function:
    """Do as :func:`inline`, but compile one copy for all of a program's callers."""
    register_jitable(_nrt=False, **_OPTIONS)(function)
    return function


def specialize(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Return a compiled function that takes only arguments of these very types.

    It spares looking the types up, which takes longer than filtering a few readings.
    """
    if _DISABLED:
        return function
    return function.compile(tuple(map(numba.typeof, arguments)))


def plain(values: np.ndarray) -> np.ndarray:
    """Give an array one layout, since numba compiles anew for each that it meets."""
    return np.require(values, requirements=["C", "W"])


def record_type(fields: type) -> np.dtype:
    """Return a dtype with a float for each attribute that a class annotates.

    Its items have those attributes both in Python and in compiled code, so none may be
    named like one of numpy's own, such as ``std``.
    """
    names = [name for kind in fields.__mro__[::-1] for name in get_annotations(kind)]
    floats = np.dtype([(name, float) for name in names], align=True)
    return np.dtype((np.record, floats))


def defaults_of(fields: type) -> dict[str, float]:
    """Return the values of a class's annotated attributes, by name."""
    return {name: getattr(fields, name) for name in get_annotations(fields)}


def to_records(rows: list[dict[str, float]], dtype: np.dtype) -> np.ndarray:
    """Lay values out by name. A name that is missing is an error, never a default."""
    names = dtype.names or ()
    return np.array([tuple(row[name] for name in names) for row in rows], dtype)


def from_records(records: np.ndarray) -> list[dict[str, float]]:
    """Undo :func:`to_records`."""
    names = records.dtype.names or ()
    return [dict(zip(names, row, strict=True)) for row in records.tolist()]


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _remove_stale_files(folder: str) -> None:
    for path in Path(folder).glob(f"*{_MARK}*.nb[ic]"):
        if _source_digest() not in path.name:
            with suppress(OSError):  # another process got there first
                path.unlink()
