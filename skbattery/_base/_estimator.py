"""The base class of every estimator, and of all else that is saved.

A pickle names public paths only, and holds plain data under a format number. To
change what is stored, see "Saved models" in the manual's page on design.
"""

import inspect
import pkgutil
from collections.abc import Callable
from functools import wraps
from statistics import NormalDist
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator

from .. import __version__
from .migrations import FORMAT, MIGRATIONS

_FORMAT_KEY, _VERSION_KEY = "_skbattery_format", "_skbattery_version"
# A spread is that of a normal error with the same 90 % interval.
STD_CONFIDENCE, STD_SIGMAS = 0.9, NormalDist().inv_cdf(0.95)


class Saveable:
    """An object whose pickle opens in every later release."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        if (path := _public_path(type(self))) is None:
            return super().__reduce_ex__(protocol)
        return object.__new__, (_ByName(path),), self.__getstate__()

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        copied.__setstate__(self.__getstate__())
        return copied

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), _FORMAT_KEY: FORMAT, _VERSION_KEY: __version__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        saved_format, version = state.pop(_FORMAT_KEY), state.pop(_VERSION_KEY, None)
        if saved_format > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {saved_format}, and "
                f"skbattery {__version__} reads up to format {FORMAT}. Upgrade "
                f"skbattery to version {version} or later."
            )
        for old_format in range(saved_format, FORMAT):
            for ancestor in _our_classes(type(self)):
                if migrate := MIGRATIONS[old_format].get(ancestor.__name__):
                    migrate(state)
        vars(self).update(state)


class BatteryEstimator(Saveable, BaseEstimator):
    """Base class of the library's estimators."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in {"fit", "fit_transform"} & set(vars(cls)):
            setattr(cls, name, _whole_or_not_at_all(getattr(cls, name)))

    def set_params(self, **params: Any) -> Self:
        """Set the parameters of this estimator, or of one inside it.

        Parameters
        ----------
        **params : dict
            By name, or as ``<parameter>__<name>``. Where that parameter is None, and
            stands for a default estimator, the default is changed.

        Returns
        -------
        self : object
            The estimator.
        """
        for name in dict.fromkeys(key.split("__")[0] for key in params if "__" in key):
            inner = params.get(name, getattr(self, name, None))
            if hasattr(inner, "set_params") or name not in self.get_params(deep=False):
                continue
            if inner not in (None, True) or (default := self._default(name)) is None:
                raise ValueError(
                    f"{name} is {inner!r}, which has no parameters to set. Pass an "
                    f"estimator as {name}= first."
                )
            params[name] = default
        return super().set_params(**params)

    def _default(self, name: str) -> Any:
        """Return the estimator that a parameter stands for if it is not given."""
        return None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # What a user's subclass has added since takes its default. What we add must
        # come from a migration, since its default may well change the answers.
        ours = inspect.signature(_our_classes(type(self))[-1]).parameters
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if name not in ours and parameter.default is not parameter.empty:
                self.__dict__.setdefault(name, parameter.default)


class ReturnsStd:
    """For an estimator with intervals, whose ``predict`` takes ``return_std``."""

    # A Pipeline then passes the argument on with metadata routing, as it does without.
    __metadata_request__predict: ClassVar = {"return_std": True}


class _ByName:
    """Stands for a class in a pickle, so that the class's own module is free to move.

    Only the standard library is needed to load it, so an older skbattery gets as far
    as asking for an upgrade.
    """

    def __init__(self, path: str) -> None:
        self.path = path

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.path,)


def _whole_or_not_at_all(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Have a ``fit`` that raises leave the estimator as it was."""

    @wraps(fit)
    def guarded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        before = dict(vars(self))  # a fit replaces attributes, and edits none in place
        try:
            return fit(self, *arguments, **keywords)
        except BaseException:
            self.__dict__ = before
            raise

    return guarded


def _our_classes(kind: type) -> list[type]:
    """List the library's classes among a class and its bases, the most basic first."""
    return [c for c in kind.__mro__[::-1] if c.__module__.startswith("skbattery.")]


def _public_path(kind: type) -> str | None:
    """Return where users import a class from; None for a class of their own."""
    if not kind.__module__.startswith("skbattery."):
        return None
    package = getattr(kind, "_public_package", None) or kind.__module__.split(".")[1]
    return f"skbattery.{package}:{kind.__name__}"
