"""Warn of suspect input, at the line of the user's own code."""

import inspect
import warnings
from contextlib import AbstractContextManager
from contextvars import ContextVar

from .._utils.options import switched_on
from ..exceptions import DataWarning

_LIBRARIES = ("skbattery.", "sklearn.", "joblib.")
_IS_OUR_OWN = ContextVar("is_our_own", default=False)
_IS_HELD_OUT = ContextVar("is_held_out", default=False)


def own_data() -> AbstractContextManager[None]:
    """Skip the checks for suspect input, on data that the library made itself."""
    return switched_on(_IS_OUR_OWN)


def held_out() -> AbstractContextManager[None]:
    """Let a fold go beyond the training range. Its score says what that costs."""
    return switched_on(_IS_HELD_OUT)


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
