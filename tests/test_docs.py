"""Run the code in the docstrings, the README and the manual."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import matplotlib
import numpy as np
import pytest

from skbattery import __version__, datasets
from skbattery.cli import main
from tests.support import ESTIMATORS, data, public_objects

ROOT = Path(__file__).parents[1]
README, PAGES = ROOT / "README.md", sorted(ROOT.glob("doc/*.md"))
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
    monkeypatch.setitem(sys.modules, "page", module := ModuleType("page"))
    names = vars(module)  # so that a page's classes can be pickled
    for language, code in re.findall(
        r"```(python|console)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^\$ skbattery (.*)", code, re.MULTILINE):
            with pytest.raises(SystemExit, match=r"^0$"):
                main(shlex.split(line))
    if page.name == "firmware.md" and shutil.which("cc"):
        check_the_firmware(page.read_text("utf-8"))
    assert not re.search("outside the range|seem to be", capsys.readouterr().err)


@pytest.mark.parametrize("page", ["comparing", "public_data", "benchmarks/index"])
def test_a_snippet_that_downloads(page, data_folder, tmp_path, monkeypatch):
    """The loaders are given copies of some published files, in place of the web."""
    monkeypatch.chdir(tmp_path)
    for name in "lg_hg2", "nasa":
        fetch = getattr(datasets, f"fetch_{name}")
        local = partial(fetch, data_folder / "originals" / name, data_home=tmp_path)
        monkeypatch.setattr(datasets, f"fetch_{name}", lambda *_, local=local: local())
    text = (ROOT / "doc" / f"{page}.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```text\n(from .*?)```", text, re.DOTALL)[1], names)
    assert {"voltage", "current"} <= set(names["log"])


@pytest.mark.parametrize(
    ("recipe", "like"),
    [
        ("premkumar", "DNNRegressor"),
        ("li", "PSOSVR"),
        ("zhao", "RecursiveCNNRegressor"),
        ("sun", "CNNBiLSTMAttentionRegressor"),
        ("hsieh", "VoltageForecaster"),
    ],
)
def test_a_papers_recipe_fits_when_cut_short(recipe, like):
    text, names = (ROOT / "doc" / "methods.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    model, (X, y) = names[recipe], data(like)
    budgets = "max_epochs", "max_iter"
    model.set_params(**{n: 1 for n in model.get_params() if n.endswith(budgets)})
    assert np.isfinite(model.fit(X, y).predict(X)).all()


def check_the_firmware(page):
    check, gauge = re.findall(r"```c\n(.*?)```", page, re.DOTALL)
    Path("check.c").write_text(check)
    printed = subprocess.check_output(re.search(r"```sh\n(.*)", page)[1], shell=True)
    assert list(map(float, printed.split())) == pytest.approx([0, 0.7], abs=0.05)
    head = (
        "void f(soc_state state, float dt, float volts, float amperes, float celsius)"
    )
    Path("use.c").write_text(
        f'#include <math.h>\n#include "soc_gauge.h"\n{head} {{{gauge}}}'
    )
    subprocess.run(["cc", "-Igauge", "-Werror", "-fsyntax-only", "use.c"], check=True)


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.search(
        r"```python\n(.*?)```\n\n```text\n(.*?)```",
        README.read_text("utf-8"),
        re.DOTALL,
    ).groups()
    exec(code, {})
    found, expected = (
        [float(x) for x in re.findall(r"\d+", text)]
        for text in (capsys.readouterr().out, shown)
    )
    assert found == pytest.approx(expected, abs=1)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
