"""Progress bars for the long loops of a fit."""

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

from .options import switched_on

Item = TypeVar("Item")

_IS_SHOWN = ContextVar("is_shown", default=False)
_DELAY = 1.0  # s; a shorter loop shows nothing


def showing_progress() -> AbstractContextManager[None]:
    """On a terminal, show every long loop, however deep in other estimators."""
    return switched_on(_IS_SHOWN)


def make_bar(title: str, verbose: int = 0, **settings: Any) -> tqdm | None:
    """Return a bar on stderr, or None: even a disabled one starts a thread."""
    if verbose:
        return tqdm(desc=title, **settings)
    if not (_IS_SHOWN.get() and sys.stderr.isatty()):
        return None
    return tqdm(desc=title, delay=_DELAY, leave=False, **settings)


def tracked(items: Iterable[Item], title: str, verbose: int = 0) -> Iterable[Item]:
    """Return the items, behind a bar if one is wanted."""
    bar = make_bar(title, verbose, iterable=items)
    return items if bar is None else bar
