"""Compile recursions over rows with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """Compile on first call, and cache the result wherever that is possible."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(Function, numba.njit(function, **options))


def inline(function: Function) -> Function:
    """Compile into each caller, where a call would cost more than the work."""
    return cast(Function, numba.njit(function, inline="always", error_model="numpy"))
