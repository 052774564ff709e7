"""Measure a call's peak memory, on Linux."""

import ctypes
import gc
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ._common import timed


def _peak() -> float:
    found = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[0]) / 1024


def seconds_and_mebibytes(
    function: Callable[..., Any], *arguments: Any
) -> tuple[float, float]:
    """Return a call's time, and how far it raised the resident memory."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _peak()
    return timed(function, *arguments)[1], _peak() - before
