"""Warn of suspect input, at the line of the user's own code."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from ..exceptions import DataWarning

_LIBRARIES = ("skbattery.", "sklearn.", "joblib.")
_IS_OUR_OWN = ContextVar("is_our_own", default=False)
_IS_HELD_OUT = ContextVar("is_held_out", default=False)


@contextmanager
def _setting(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def own_data() -> AbstractContextManager[None]:
    """Skip the checks for suspect input, on data that the library made itself."""
    return _setting(_IS_OUR_OWN)


def held_out() -> AbstractContextManager[None]:
    """Let a fold go beyond the training range. Its score says what that costs."""
    return _setting(_IS_HELD_OUT)


def is_held_out() -> bool:
    """Say whether this is inside :func:`held_out`."""
    return _IS_HELD_OUT.get()


def is_own_data() -> bool:
    """Say whether this is inside :func:`own_data`."""
    return _IS_OUR_OWN.get()


def warn(message: str | None, category: type[Warning] = DataWarning) -> bool:
    """Warn, unless the data is the library's own. Say whether there was a message."""
    if not message or is_own_data():
        return bool(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return True
