"""Run the code in the docstrings, the README and the manual."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest

from skbattery.cli import main
from tests.support import ESTIMATORS, public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))]
EXAMPLES = {
    path: thing for path, thing in public_objects().items() if ">>>" in thing.__doc__
}


def test_every_estimator_has_an_example():
    assert set(ESTIMATORS.values()) <= set(EXAMPLES.values())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_parameter_is_documented(name):
    text = inspect.getdoc(ESTIMATORS[name]).partition("Attributes\n")[0]
    documented = ", ".join(re.findall(r"^([\w, ]+) : ", text, re.MULTILINE)).split(", ")
    assert sorted(documented) == sorted(ESTIMATORS[name]().get_params(deep=False))


@pytest.mark.parametrize("path", EXAMPLES)
def test_docstring_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(EXAMPLES[path]), {}, path, None, 0
    )
    runner = doctest.DocTestRunner(
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    assert runner.run(example).failed == 0


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```(python|console)", p.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_page(page, tmp_path, monkeypatch, capsys):
    """Python blocks, and the commands in console blocks, run in order in one folder."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for language, code in re.findall(
        r"```(python|console)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^\$ skbattery (.*)", code, re.MULTILINE):
            with pytest.raises(SystemExit, match=r"^0$"):
                main(shlex.split(line))
    assert not re.search("outside the range|seem to be", capsys.readouterr().err)
