"""Warn of suspect input, at the line of the user's own code."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..exceptions import DataWarning

_LIBRARIES = ("skbattery.", "sklearn.", "joblib.")
_IS_OUR_OWN = ContextVar("is_our_own", default=False)


@contextmanager
def own_data() -> Iterator[None]:
    """Skip the checks for suspect input, on data that the library made itself."""
    token = _IS_OUR_OWN.set(True)
    try:
        yield
    finally:
        _IS_OUR_OWN.reset(token)


def is_own_data() -> bool:
    """Say whether this is inside :func:`own_data`."""
    return _IS_OUR_OWN.get()


def warn(message: str) -> None:
    """Give a ``DataWarning``, unless the data is the library's own."""
    if is_own_data():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
