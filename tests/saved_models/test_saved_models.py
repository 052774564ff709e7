import copy
import io
import pickle
import pkgutil
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skbattery import __version__
from skbattery._base import _estimator as _base
from skbattery.model_selection import EarlyLifeSplit, RunKFold
from skbattery.physics import CoulombCounter
from tests.support import ESTIMATORS, answer, data, fitted, public_objects, rmse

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


def outline(value):
    """Return the names in an object's state, at every depth."""
    if isinstance(value, _base.Saveable):
        value = value.__getstate__()
    if isinstance(value, dict):
        return {
            key: None
            if key in ("pace_", "gauge_", "novelty_", "life_", "fade_", "history_")
            else outline(entry)
            for key, entry in value.items()
            # An old model keeps the filter that it was fitted for.
            if key not in ("signal_ranges_", "filter_")
        }
    return None


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_old_model_is_migrated_to_all_that_a_new_one_has(name):
    """Nothing is left to a default, whether a parameter or a constant."""
    *older, present = (joblib.load(p)["model"] for p in SAVED if p.stem == name)
    for model in older:
        # A part that an old model never learned is there, as None.
        unlearned = {key: None for key, part in vars(model).items() if part is None}
        assert outline(model) == outline(present) | unlearned
    # A hybrid's default regressor is saved as its network's state.
    names = {"regressor_" if key == "network_" else key for key in vars(present)}
    assert names == set(vars(fitted(name))) >= set(present.get_params(False))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_names_only_public_paths_and_numpy(name):
    model = fitted(name)
    extras = (
        [model.stream()] if hasattr(model, "stream") else [RunKFold(), EarlyLifeSplit()]
    )
    content, paths = pickle.dumps([model, *extras]), set()

    def resolve_name(path):
        paths.add(path.replace(":", "."))
        return pkgutil.resolve_name(path)

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            paths.add(f"{module}.{name}")
            found = super().find_class(module, name)
            return resolve_name if found is pkgutil.resolve_name else found

    Recorder(io.BytesIO(content)).load()
    standard = {"builtins.getattr", "builtins.object", "pkgutil.resolve_name"}
    given_by_the_test = {"sklearn.linear_model._ridge.Ridge"}
    others = paths - set(public_objects()) - standard - given_by_the_test
    assert {path for path in others if not path.startswith("numpy.")} == set()
    assert any(path.endswith(f".{name}") for path in paths)


@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy])
def test_a_model_can_be_copied(copier):
    model, X = fitted("KalmanSOC"), data("KalmanSOC")[0][:20]
    assert_allclose(copier(model).predict(X), model.predict(X))


class OwnCounter(CoulombCounter):
    def __init__(self, capacity=None, efficiency=None, added_later=7):
        super().__init__(capacity, efficiency=efficiency)
        self.added_later = added_later


def test_old_formats_are_migrated_in_order_through_every_base(monkeypatch):
    def note(word):
        return lambda state: state.update(notes=[*state.get("notes", []), word])

    old, present = pickle.dumps(OwnCounter()), _base.FORMAT
    first = {"CoulombCounter": note("b"), "_Baseline": note("a")}
    monkeypatch.setitem(_base.MIGRATIONS, present, first | {"OCVLookup": note("x")})
    monkeypatch.setitem(_base.MIGRATIONS, present + 1, {"_Baseline": note("c")})
    monkeypatch.setattr(_base, "FORMAT", present + 2)
    assert pickle.loads(old).notes == ["a", "b", "c"]


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_base, "FORMAT", _base.FORMAT + 1)
        newer = pickle.dumps(fitted("CoulombCounter"))
    with pytest.raises(ValueError, match=f"Upgrade skbattery to version {__version__}"):
        pickle.loads(newer)


def test_only_a_users_own_new_parameter_takes_its_default():
    model = OwnCounter()
    del model.added_later, model.efficiency
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.added_later == 7
    assert not hasattr(loaded, "efficiency")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_old_subclass_can_be_fitted_again():
    model = joblib.load(FOLDER / "format_1/faulty/kalman-subclass.joblib")["model"]
    X, y = data("KalmanSOC")
    assert rmse(clone(model).fit(X, y).predict(X), y - model.reserve) < 0.01


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("first", "engine"), [(2, "legacy"), (3, "bank")])
def test_a_filter_that_was_last_saved_in_format_3_keeps_its_engine(first, engine):
    saved = joblib.load(FOLDER / f"format_{first}/KalmanSOC.joblib")
    state = saved["model"].__getstate__() | {"_skbattery_format": 3}
    del state["filter_"]["engine"], state["filter_"]["capacity_errors"]
    model = object.__new__(type(saved["model"]))
    model.__setstate__(state)
    assert model.filter_["engine"] == engine
    X = pd.DataFrame.from_dict(saved["X"], "tight")
    assert_allclose(model.predict(X), saved["answer"], atol=1e-5)
