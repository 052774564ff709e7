"""Public names and signatures are kept for good: only ever add to public_api.txt.

``python -m tests.test_public_api`` prints the present list.
"""

import inspect
from pathlib import Path

import typer

from skbattery.cli._app import app
from tests.support import public_objects


def signature(function):
    whole = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty)
        for p in whole.parameters.values()
        if p.name != "self"
    ]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def public_api():
    for path, thing in sorted(public_objects().items()):
        is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
        yield path + ("" if is_exception else signature(thing))
        for name, method in inspect.getmembers(thing, inspect.isroutine):
            if name[0] != "_" and (getattr(method, "__module__", "") or "").startswith(
                "skbattery"
            ):
                yield f"{path}.{name}{signature(method)}"
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield f"skbattery {name} {' '.join(flags)}"


def test_the_public_names_and_signatures_are_the_listed_ones():
    listed = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert list(public_api()) == listed


if __name__ == "__main__":
    print(*public_api(), sep="\n")  # noqa: T201
