"""Name an option in a message as its reader would type it: an argument, or a flag."""

import json
import shlex
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

_IS_COMMAND = ContextVar("is_command", default=False)
_OTHER_FLAGS: dict[Any, str] = {
    "n_splits": "--folds",
    ("dayfirst", False): "--monthfirst",
    ("join", False): "--fleet",
}


@contextmanager
def switched_on(flag: ContextVar[bool]) -> Iterator[None]:
    """Set a flag for a block."""
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def naming_flags() -> AbstractContextManager[None]:
    """Have messages name the command's flags."""
    return switched_on(_IS_COMMAND)


def option(name: str, value: Any = None, /, **pairs: Any) -> str:
    """Write ``units={"current": "mA"}``, or ``--units current=mA`` for the command."""
    value = pairs or value
    if isinstance(value, float):
        value = float(f"{value:.4g}")
    if not _IS_COMMAND.get():
        if isinstance(value, str | list | dict):
            return f"{name}={json.dumps(value, ensure_ascii=False)}"
        return f"{name}={'' if value is None else value}"
    flag = _OTHER_FLAGS.get(name, "--" + name.replace("_", "-"))
    if value is None or isinstance(value, bool):
        return _OTHER_FLAGS.get((name, value), flag)
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    text = ",".join(value) if isinstance(value, list) else str(value)
    return f"{flag} {shlex.quote(text)}"
