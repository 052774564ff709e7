"""Explain the pause while numba compiles, which would otherwise pass for a hang."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from numba.core import event
from tqdm import tqdm


class _Notice(event.Listener):
    is_given = False

    def on_start(self, _: event.Event) -> None:
        if not self.is_given:
            self.is_given = True
            tqdm.write("Compiling for the first use. Later runs skip this.", sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def explaining_first_use() -> AbstractContextManager[Any]:
    """Say once that code is being compiled, if someone is watching."""
    if not sys.stderr.isatty():
        return nullcontext()
    return event.install_listener("numba:compile", _Notice())
