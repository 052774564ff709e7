"""Saved models keep their answers on faulty tables, whatever the defaults become."""

from copy import deepcopy
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbattery._base.migrations import _SETTINGS_SINCE_1
from skbattery._circuit import _estimator as circuit
from skbattery._cycles import _cleaning
from skbattery._cycles import _estimator as cycle_model
from skbattery.forecasting import _discharge_curve
from tests.saved_models.recordings import ask, calls, feed, readings, unpack

FOLDER = Path(__file__).parent
RECORDINGS = sorted(FOLDER.glob("format_*/faulty/*.joblib"))
TOLERANCE = {"rtol": 1e-5, "atol": 1e-5}

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


@cache
def tables(folder):
    return {name: unpack(t) for name, t in joblib.load(folder / "tables.xz").items()}


def load(path):
    recording = joblib.load(path)
    if "model" not in recording:
        recording["model"] = joblib.load(path.parents[1] / path.name)["model"]
    return recording | {"X": tables(path.parent)[recording["table"]]}


def first_format(name):
    return load(FOLDER / "format_1" / "faulty" / f"{name}.joblib")


def keeps_its_answers(recording):
    asked = calls(recording["model"], recording["X"])
    pairs = ((ask(asked[name]), old) for name, old in recording["answers"].items())
    return all(
        new.shape == old.shape and np.allclose(new, old, equal_nan=True, **TOLERANCE)
        for new, old in pairs
    )


@pytest.mark.parametrize(
    "path", RECORDINGS, ids=lambda path: f"{path.parts[-3]}-{path.stem}"
)
def test_a_saved_model_gives_its_recorded_answers(path):
    recording = load(path)
    asked = calls(recording["model"], recording["X"])
    assert recording["answers"]
    for name, answer in recording["answers"].items():
        assert_allclose(ask(asked[name]), answer, err_msg=name, **TOLERANCE)
    for run, (stream, sequel) in recording["streams"].items():
        rows = readings(recording["X"].loc[run])[-len(sequel) :]
        assert_allclose(feed(stream, rows), sequel, err_msg=run, **TOLERANCE)


@pytest.mark.parametrize(
    ("name", "module", "constant", "value"),
    [
        ("SOHRegressor", _cleaning, "_MEMORY", 9),
        ("CNNBiLSTMAttentionRegressor", _cleaning, "_MEMORY", 9),
        ("SOHRegressor", cycle_model, "CONSTANTS", {}),
        ("circuit-full", circuit, "CONSTANTS", {}),
        ("curve-heat", _discharge_curve, "_CONSTANTS", {}),
    ],
)
def test_a_retuned_default_leaves_a_saved_model_alone(
    name, module, constant, value, monkeypatch
):
    monkeypatch.setattr(module, constant, value)
    assert keeps_its_answers(first_format(name))


FILTERS = ["KalmanSOC", "kalman-default", "kalman-wrong-start", "HybridSOC"]
HYBRIDS = ["HybridSOC", "hybrid-own-regressor"]


@pytest.mark.parametrize(
    ("names", "constants"),
    [
        (FILTERS + HYBRIDS, lambda model: model.filter_["settings"]),
        (HYBRIDS, lambda model: model.learned_),
        (["circuit-full"], lambda model: model.constants_),
        (["SOHRegressor"], lambda model: model.constants_),
        (["SOHRegressor"], lambda model: model.cleaning_),
        (["curve-heat"], lambda model: model.constants_),
        (["forecast-heat", "VoltageForecaster"], lambda model: model.scales_),
    ],
    ids=["filter", "learned", "circuit", "health", "cleaning", "curve", "forecast"],
)
def test_the_recordings_feel_every_saved_constant(names, constants):
    """So each is read from the model, and a slip in its migration would show."""
    recordings = [first_format(name) for name in names]

    def is_felt(key):
        for recording in recordings:
            old = constants(recording["model"])[key]
            less = old // 2 if isinstance(old, int) else old / 3
            for new in old * 3 or 0.01, less, old * 50:
                model = deepcopy(recording["model"])
                constants(model)[key] = new
                if not keeps_its_answers(recording | {"model": model}):
                    return True
        return False

    saved = constants(recordings[0]["model"])
    # Format 1 makes no use of these.
    unused = {*_SETTINGS_SINCE_1, "long_cycles", "unread_weight", "usual_distance"}
    unused.add("spacing")
    scalars = [k for k, v in saved.items() if np.isscalar(v) and k not in unused]
    assert scalars
    assert {key for key in scalars if not is_felt(key)} == set()
