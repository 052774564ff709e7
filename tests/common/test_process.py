"""What can only be seen from a new process."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import joblib
import numpy as np

from tests.support import ESTIMATORS, answer, data, fitted

ROOT = Path(__file__).parents[2]


def run(code, folder, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result


def test_saved_models_give_the_same_answers_in_a_new_process(tmp_path):
    joblib.dump(
        {name: (fitted(name), data(name)[0]) for name in ESTIMATORS}, tmp_path / "in"
    )
    code = """
        import joblib
        saved = joblib.load("in", mmap_mode="r")
        answers = {
            name: (model.predict if hasattr(model, "predict") else model.transform)(X)
            for name, (model, X) in saved.items()
        }
        joblib.dump(answers, "out")
    """
    run(code, tmp_path)
    for name, loaded in joblib.load(tmp_path / "out").items():
        np.testing.assert_array_equal(loaded, answer(fitted(name), data(name)[0]), name)


def test_imports_and_fits_leave_the_process_as_it_was(tmp_path):
    code = """
        import logging, os, pickle, random, warnings
        import numpy, scipy.linalg, sklearn.ensemble, threadpoolctl, torch

        def snapshot():
            pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            return {
                "logging": (list(logging.root.handlers), logging.root.level),
                "threads": (torch.get_num_threads(), sorted(pools)),
                "numpy": pickle.dumps(numpy.random.get_state()),
                "torch": torch.get_rng_state().tolist(),
                "random": random.getstate(),
                "files": os.listdir(),
                "LOG_CFG": os.environ.get("LOG_CFG"),
            }

        torch.set_num_threads(3)
        before = snapshot()
        from skbattery.exceptions import DataWarning
        from tests.support import ESTIMATORS, answer, data, small
        # A forest of one tree, with no seed, may find even its own cells unfamiliar.
        warnings.filterwarnings("ignore", ".*unlike the training cells", DataWarning)
        for name in ESTIMATORS:
            model = small(name)
            if hasattr(model, "random_state"):
                model.random_state = None
            answer(model.fit(*data(name)), data(name)[0])
            changed = [key for key, value in snapshot().items() if value != before[key]]
            assert not changed, (name, changed)
    """
    result = run(code, tmp_path)
    assert result.stdout + result.stderr == ""


def test_light_packages_do_not_load_heavy_libraries(tmp_path):
    code = """
        import sys
        import skbattery, skbattery.cli
        assert not {"numpy", "pandas", "sklearn"} & set(sys.modules)
        from skbattery.io import *
        from skbattery.physics import *
        from skbattery.ensemble import SOHRegressor
        assert not {"torch", "matplotlib", "pyswarms"} & set(sys.modules)
    """
    run(code, tmp_path)


def test_compiled_code_works_where_no_cache_can_be_written(tmp_path):
    code = """
        from numba.core import caching

        def refuse(self):
            raise PermissionError

        caching._CacheLocator.ensure_cache_path = refuse
        import pandas as pd
        from skbattery.physics import CoulombCounter
        log = pd.DataFrame({"time": [0, 36], "current": -1.0})
        print(CoulombCounter(1.0, 1.0).fit(log).predict(log)[-1])
    """
    assert float(run(code, tmp_path).stdout) == 0.99
