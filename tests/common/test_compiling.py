"""Compiled code is never stale, and can be done without."""

import inspect
import re
import shutil
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose

import skbattery
from tests.common.test_process import run
from tests.saved_models.test_recordings import first_format
from tests.support import public_objects


def test_an_edit_to_a_compiled_helper_changes_the_answer(tmp_path):
    package = tmp_path / "skbattery"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skbattery.__file__).parent, package, ignore=skip)
    # Like the filter, but quick to compile: it takes in a helper from another file.
    (package / "_probe.py").write_text(
        "from ._contract import advance_clock\n"
        "from ._utils.jit import jit\n"
        "@jit\n"
        "def is_hole(step):\n"
        "    return advance_clock(step, 1.0)[0]\n"
    )
    code = """
        from skbattery._probe import is_hole
        print(is_hole(500.0), len(is_hole.stats.cache_hits))
    """

    def probe():
        return run(code, tmp_path, PYTHONPATH="", NUMBA_CACHE_DIR="").stdout.split()

    assert probe() == ["True", "0"]
    assert probe() == ["True", "1"]
    n_files = len(list(package.rglob("*.nbi")))
    helper = package / "_contract" / "_clock.py"
    helper.write_text(helper.read_text().replace("step > limit", "step > 9 * limit"))
    assert probe() == ["False", "0"]
    assert len(list(package.rglob("*.nbi"))) == n_files


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_everything_runs_as_plain_python(tmp_path):
    code = """
        import joblib, numba
        from skbattery.datasets import make_drive_cycles
        from tests.saved_models.recordings import ask, calls, feed, readings
        from tests.saved_models.test_recordings import first_format
        from tests.support import small
        assert numba.config.DISABLE_JIT
        answers = {}
        for name in "HybridSOC", "CoulombCounter", "SOHRegressor", "VoltageForecaster":
            saved = first_format(name)
            answers[name] = ask(calls(saved["model"], saved["X"])["predict"])
        stream, sequel = first_format("HybridSOC")["streams"]["holes"]
        rows = readings(first_format("HybridSOC")["X"].loc["holes"])[-len(sequel):]
        assert abs(feed(stream, rows) - sequel).max() < 1e-5
        X, y = make_drive_cycles(2, sample_period=60, random_state=0)
        assert small("EquivalentCircuit").fit(X, y).score(X, y) > 0.5
        joblib.dump(answers, "out")
    """
    run(code, tmp_path, NUMBA_DISABLE_JIT="1", PYTHONWARNINGS="error::RuntimeWarning")
    for name, answer in joblib.load(tmp_path / "out").items():
        assert_allclose(answer, first_format(name)["answers"]["predict"], atol=1e-5)


@pytest.mark.parametrize("path", public_objects())
def test_the_source_of_a_public_name_can_be_shown(path):
    thing = public_objects()[path]
    keyword = "class" if inspect.isclass(thing) else "def"
    assert re.search(f"{keyword} {thing.__name__}[(:]", inspect.getsource(thing))
    assert Path(inspect.getfile(thing)).is_relative_to(Path(skbattery.__file__).parent)
