import io
import pickle
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skbattery import _base
from skbattery.model_selection import EarlyLifeSplit, RunKFold
from tests.support import ESTIMATORS, answer, fitted, public_objects

FOLDER = Path(__file__).parent
SAVED = sorted(FOLDER.glob("format_*/*.joblib"))


def test_every_estimator_has_a_model_in_the_present_format():
    present = (FOLDER / f"format_{_base.FORMAT}").glob("*.joblib")
    assert {path.stem for path in present} == set(ESTIMATORS)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_model_opens_whole(path):
    saved = joblib.load(path)
    model, X = saved["model"], pd.DataFrame.from_dict(saved["X"], "tight")
    assert_allclose(answer(model, X), saved["answer"], rtol=1e-5, atol=1e-5)
    assert repr(clone(model)) == repr(model)
    if "interval" in saved:
        assert_allclose(
            model.predict_interval(X), saved["interval"], rtol=1e-5, atol=1e-5
        )
    if "stream" in saved:
        resumed = saved["stream"].update(**X.reset_index("time").iloc[-1])
        assert resumed == pytest.approx(saved["answer"][-1], abs=1e-5)


class Recorder(pickle.Unpickler):
    def find_class(self, module, name):
        self.paths.add(f"{module}.{name}")
        return super().find_class(module, name)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_names_only_public_paths_and_numpy(name):
    model = fitted(name)
    extras = (
        [model.stream()] if hasattr(model, "stream") else [RunKFold(), EarlyLifeSplit()]
    )
    recorder = Recorder(io.BytesIO(pickle.dumps([model, *extras])))
    recorder.paths = set()
    recorder.load()
    given_by_the_test = {"sklearn.linear_model._ridge.Ridge"}
    others = recorder.paths - set(public_objects()) - given_by_the_test
    assert {path for path in others if not path.startswith("numpy.")} == set()


def test_old_formats_are_migrated_in_order(monkeypatch):
    old = pickle.dumps(fitted("CoulombCounter"))
    monkeypatch.setitem(
        _base._MIGRATIONS, _base.FORMAT, lambda name, s: s.update(note=name)
    )
    monkeypatch.setitem(
        _base._MIGRATIONS, _base.FORMAT + 1, lambda _, s: s.update(note=s["note"] + "!")
    )
    monkeypatch.setattr(_base, "FORMAT", _base.FORMAT + 2)
    assert pickle.loads(old).note == "CoulombCounter!"


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_base, "FORMAT", _base.FORMAT + 1)
        newer = pickle.dumps(fitted("CoulombCounter"))
    with pytest.raises(ValueError, match="Upgrade skbattery"):
        pickle.loads(newer)


def test_a_parameter_added_later_takes_its_default():
    model = clone(fitted("CoulombCounter"))
    del model.efficiency
    assert pickle.loads(pickle.dumps(model)).get_params()["efficiency"] is None
