"""A program written against any release must go on working.

public_api.txt lists all that has been released, and only grows. An addition passes
without it; ``python -m tests.test_public_api`` appends what is not yet listed.
"""

import ast
import inspect
import re
from inspect import Parameter
from pathlib import Path

import pytest
import typer

from skbattery.cli._app import app
from skbattery.cli._tasks import make_task
from tests.support import public_objects

LISTED = Path(__file__).with_name("public_api.txt")


def signature(function):
    whole = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty)
        for p in whole.parameters.values()
        if p.name != "self"
    ]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def documented_attributes(kind):
    section = re.search(
        r"Attributes\n-+\n(.*?)(\n\n|$)", inspect.getdoc(kind), re.DOTALL
    )
    listed = re.findall(r"^([\w, ]+) : ", section[1] if section else "", re.MULTILINE)
    properties = inspect.getmembers(kind, lambda member: isinstance(member, property))
    names = {name for line in listed for name in line.split(", ")}
    return sorted(names | {name for name, _ in properties if name[0] != "_"})


def public_api():
    for path, thing in sorted(public_objects().items()):
        is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
        yield path + ("" if is_exception else signature(thing))
        for name, method in inspect.getmembers(thing, inspect.isroutine):
            module = getattr(method, "__module__", None) or ""
            if name[0] != "_" and module.startswith("skbattery"):
                yield f"{path}.{name}{signature(method)}"
        if inspect.isclass(thing) and (names := documented_attributes(thing)):
            yield f"{path} has: {' '.join(names)}"
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield f"skbattery {name} {' '.join(flags)}"
        required = " ".join(p.opts[0] for p in command.params if p.required)
        yield f"skbattery {name} needs: {required}".strip()
    for task in ("soc", "soh", "discharge"):
        models = make_task(task, None, None, 0).factories()
        yield f"skbattery --task {task} has: {' '.join(models)}"


def split(line):
    """Return what a line is about, and what it promises of that."""
    return re.fullmatch(r"(.*? (?:has|needs):|skbattery \w+|[\w.]+)(.*)", line).groups()


def parse(text):
    """Rebuild a signature. Defaults may change, so only their presence is kept."""
    given = ast.parse(f"def f{text}: pass").body[0].args
    names = [each.arg for each in given.args]
    optional = set(names[len(names) - len(given.defaults) :])
    kinds = dict.fromkeys(names, Parameter.POSITIONAL_OR_KEYWORD)
    if given.vararg:
        kinds[given.vararg.arg] = Parameter.VAR_POSITIONAL
    for each, default in zip(given.kwonlyargs, given.kw_defaults, strict=True):
        kinds[each.arg] = Parameter.KEYWORD_ONLY
        optional |= {each.arg} if default else set()
    if given.kwarg:
        kinds[given.kwarg.arg] = Parameter.VAR_KEYWORD
    return inspect.Signature(
        Parameter(name, kind, default=None if name in optional else Parameter.empty)
        for name, kind in kinds.items()
    )


def keeps_signature(old, new):
    """Say whether each call that the old signature took means the same to the new."""
    old, new = parse(old).parameters, parse(new).parameters
    variable = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD

    def ordered(parameters):
        return [n for n, p in parameters.items() if p.kind <= Parameter.VAR_POSITIONAL]

    def required(parameters):
        named = {n: p for n, p in parameters.items() if p.kind not in variable}
        return {n for n, p in named.items() if p.default is p.empty}

    return (
        set(old) <= set(new)
        and ordered(old) == ordered(new)[: len(ordered(old))]
        and required(new) <= required(old)
    )


def keeps(subject, old, new):
    if old.startswith("("):
        return keeps_signature(old, new)
    old, new = old.split(), new.split()
    if subject.endswith("needs:"):
        return set(new) <= set(old)
    if subject.endswith("has:"):
        return set(old) <= set(new)
    was, now = ([word for word in words if word[0] != "-"] for words in (old, new))
    return set(old) <= set(new) and was == now[: len(was)]


def breaks(released, present):
    present = dict(map(split, present))
    return [
        subject + promise
        for subject, promise in map(split, released)
        if subject not in present or not keeps(subject, promise, present[subject])
    ]


def test_nothing_that_was_released_is_broken():
    assert breaks(LISTED.read_text().splitlines(), public_api()) == []


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ("m.f(a, b=1)", "m.f(a, b=2, c=3, *, d=4)", False),
        ("m.f(a, *, b=1, c=2)", "m.f(a=0, c=2, *, b=1)", False),
        ("m.f(a)", "m.g(a)", True),
        ("m.f(a, b=1)", "m.f(a)", True),
        ("m.f(a, b=1)", "m.f(a, c=0, b=1)", True),
        ("m.f(a, b=1)", "m.f(a, *, b=1)", True),
        ("m.f(a, b=1)", "m.f(a, b)", True),
        ("m.f(a)", "m.f(a, *, b)", True),
        ("m.f(a, **more)", "m.f(a)", True),
        ("m.C has: a_", "m.C has: a_ b_", False),
        ("m.C has: a_ b_", "m.C has: a_", True),
        ("skbattery fit log -o", "skbattery fit log --new -o", False),
        ("skbattery fit log --out -o", "skbattery fit log --out", True),
        ("skbattery fit model log", "skbattery fit log model", True),
        ("skbattery fit needs: log -o", "skbattery fit needs: log", False),
        ("skbattery fit needs: log", "skbattery fit needs: log -o", True),
    ],
)
def test_an_addition_is_told_from_a_break(old, new, broken):
    assert breaks([old], [new]) == [old] * broken


if __name__ == "__main__":
    listed = LISTED.read_text().splitlines()
    added = [line for line in public_api() if line not in listed]
    LISTED.write_text("".join(f"{line}\n" for line in listed + added))
