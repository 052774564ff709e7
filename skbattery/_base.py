"""The saved-model format, and the base class of every estimator.

A pickle names public paths only, and holds plain data under a format number. To
change what an estimator stores, raise ``FORMAT``, add a step to ``_MIGRATIONS``, and
add saved models of the new number to ``tests/saved_models``.
"""

import inspect
from collections.abc import Callable
from typing import Any

from sklearn.base import BaseEstimator

FORMAT = 1
_FORMAT_KEY = "_skbattery_format"

# Step n takes a class's name and its state in format n, and edits it into n + 1.
_MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], None]] = {}


class Saveable:
    """An object whose pickle opens in every later release."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        package, _, module = cls.__module__.rpartition(".")
        if package.startswith("skbattery.") and not cls.__name__.startswith("_"):
            cls.__module__ = package if module.startswith("_") else cls.__module__

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), _FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        saved_format = state.pop(_FORMAT_KEY)
        if saved_format > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {saved_format}, and "
                f"this skbattery reads up to format {FORMAT}. Upgrade skbattery."
            )
        for step in range(saved_format, FORMAT):
            _MIGRATIONS[step](type(self).__name__, state)
        vars(self).update(state)


class BatteryEstimator(Saveable, BaseEstimator):
    """Base class of the library's estimators."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A parameter added since the model was saved takes its default.
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                self.__dict__.setdefault(name, parameter.default)
