import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from skbattery._filter import make_readings, validate_signals
from skbattery.datasets import make_drive_cycles
from skbattery.ensemble import HybridSOC
from skbattery.ensemble._features import Means
from skbattery.ensemble._learned import LearnedMeasurement
from skbattery.ensemble._trust import choose_trust
from skbattery.exceptions import DataWarning
from skbattery.model_selection import stress_test
from skbattery.neural import RecurrentRegressor
from skbattery.physics import CoulombCounter, KalmanSOC
from tests.common.test_process import run
from tests.support import data, fitted, rmse


def simulate(seed):
    return make_drive_cycles(12, sample_period=20, random_state=seed)


@pytest.fixture(scope="module")
def hybrid():
    return HybridSOC(random_state=0).fit(*simulate(0))


def test_it_stands_restarts_and_offsets(hybrid):
    X, y = simulate(1)
    counter = CoulombCounter().fit(*simulate(0))
    table = stress_test({"hybrid": hybrid, "counter": counter}, X, y).drop(
        columns=["sparse", "faded"]
    )
    assert table.loc["hybrid"].max() < 0.012
    hard = table[["restart", "offset +0.3 A", "offset -0.3 A"]]
    assert (hard.loc["hybrid"] < hard.loc["counter"] / 3).all()
    assert y.between(*hybrid.predict_interval(X).T).mean() > 0.85


def test_the_default_network_streams_as_it_predicts(hybrid):
    X = simulate(1)[0].loc["00_urban_25C"].copy()
    X.iloc[[0, 50, 51], 0] = np.nan
    stream = hybrid.stream()
    with pytest.warns(DataWarning, match="voltage is NaN"):
        expected = hybrid.predict(X)
    assert_allclose(
        [stream.update(time=t, **row) for t, row in X.iterrows()], expected, atol=1e-9
    )


@pytest.mark.filterwarnings("ignore:.*outside the range seen in training")
def test_its_own_forward_pass_is_the_networks(hybrid):
    inputs = np.random.default_rng(0).normal(
        size=(50, hybrid.regressor_.n_features_in_)
    )
    assert_allclose(
        hybrid._regress(inputs), hybrid.regressor_.predict(inputs), atol=1e-5
    )


@pytest.mark.parametrize(("volts", "amperes"), [(1, 1e-3), (96, 50)])
def test_nothing_is_an_absolute_number_of_volts_or_amperes(volts, amperes):
    X, y = data("HybridSOC")
    scaled, model = X * [volts, amperes, 1], fitted("HybridSOC")
    assert_allclose(
        clone(model).fit(scaled, y).predict(scaled), model.predict(X), atol=1e-4
    )


def test_with_a_useless_regressor_it_is_the_filter():
    (X, y), (X_test, y_test) = simulate(0), simulate(1)
    circuit = fitted("KalmanSOC").circuit
    alone = rmse(KalmanSOC(circuit).fit(X, y).predict(X_test), y_test)
    misled = HybridSOC(DummyRegressor(), circuit=circuit, random_state=0).fit(X, y)
    assert rmse(misled.predict(X_test), y_test) < 1.05 * alone


def trust_in(error, claimed, n_runs=6, is_steady=False):
    """Return the factor on the spread that a regressor with some error claims."""
    seen = {}

    class Spy(KalmanSOC):
        def _fit_learned(self, held_out):
            seen["held_out"] = held_out._replace(is_steady=is_steady)

    X, y = make_drive_cycles(n_runs, chemistry="lfp", sample_period=30, random_state=0)
    Spy(fitted("KalmanSOC").circuit).fit(X, y)
    truths = {trial.fold: trial.soc for trial in seen["held_out"].trials("as logged")}

    def fill(learned, fold, readings):
        readings["learned_soc"], readings["learned_slope"] = truths[fold] + error, 0
        readings["learned_std"] = claimed * learned.std_tables[0, 0, 0]

    learned = LearnedMeasurement.of_examples(np.eye(18), 30.0)
    learned = learned._replace(std_tables=np.ones((1, 1, 4)))
    return choose_trust(learned, fill, seen["held_out"]).std_tables[0, 0, 0]


def test_held_out_runs_decide_the_trust():
    assert trust_in(error=0, claimed=0.01) < 1
    assert trust_in(error=0.05, claimed=0.002) > 100


def test_few_or_steady_runs_earn_no_trust():
    assert trust_in(error=0, claimed=0.01, n_runs=3) > 1
    assert trust_in(error=0, claimed=0.01, is_steady=True) > 100


def test_a_saved_default_needs_torch_only_for_its_regressor(hybrid, tmp_path):
    X = simulate(1)[0][:200]
    joblib.dump((hybrid, X), tmp_path / "saved")
    code = """
        import sys, joblib, pickle

        class Absent:
            def find_spec(self, name, path=None, target=None):
                if name in ("torch", "skorch"):
                    raise ModuleNotFoundError(name, name=name)

        sys.meta_path.insert(0, Absent())
        model, X = joblib.load("saved")
        model = pickle.loads(pickle.dumps(model))
        print(model.predict(X)[-1], model.stream().update(time=0, **X.iloc[0]))
        try:
            model.regressor_
        except ImportError as error:
            print(error)
    """
    answers, message = run(code, tmp_path).stdout.splitlines()
    assert_allclose(np.float64(answers.split()), hybrid.predict(X)[[-1, 0]])
    assert "pip install torch" in message


def test_a_loaded_default_has_its_regressor_until_it_is_refitted(hybrid):
    loaded = pickle.loads(pickle.dumps(hybrid))
    for name, weights in hybrid.regressor_.weights_.items():
        assert_allclose(loaded.regressor_.weights_[name], weights)
    loaded.set_params(regressor=DummyRegressor()).fit(*data(""))
    assert isinstance(pickle.loads(pickle.dumps(loaded)).regressor_, DummyRegressor)


def test_inputs_in_range_but_never_seen_together_are_distrusted(hybrid):
    X = simulate(1)[0].loc[["00_urban_25C"]]
    learned = LearnedMeasurement(**hybrid.learned_)

    def spread(learned, X):
        readings, means = make_readings(validate_signals(hybrid, X)), Means.blank(6)
        learned.fill(readings, means, hybrid._regress, hybrid.circuit_.bounds_)
        return readings["learned_std"]

    # Any one of these voltages is usual, but no cell wanders so under that current.
    wandering = X.assign(voltage=3.7 + 0.2 * np.sin(np.arange(len(X)) / 5))
    by_range_alone = learned._replace(usual_distance=np.inf)
    usual, odd = (
        spread(learned, x) / spread(by_range_alone, x) for x in (X, wandering)
    )
    assert np.mean(usual == 1) > 0.8  # the rarest 15 % of examples are distrusted too
    assert np.mean(odd) > 2


def test_a_regressor_that_needs_a_history_is_refused():
    with pytest.raises(ValueError, match="one row at a time"):
        clone(fitted("HybridSOC")).set_params(regressor=RecurrentRegressor()).fit(
            *data("")
        )


def test_the_filter_follows_the_lg_cell_under_every_stress(data_folder):
    table = pd.read_parquet(data_folder / "lg_hg2.parquet")
    table = table[table["run"] != "Test_10C"]  # its labels part from its current
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    scores = stress_test(
        [KalmanSOC().fit(train, train["soc"])], test, test["soc"]
    ).iloc[0]
    assert scores["restart"] < 0.025
    assert scores.drop(["restart", "sparse", "faded"]).max() < 0.007


def test_cold_starts_on_a_real_lfp_cell_under_another_drive(data_folder):
    table = pd.read_parquet(data_folder / "calce_lfp.parquet")
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    model = HybridSOC(random_state=0).fit(train, train["soc"])
    scores = stress_test([model], test, test["soc"], offsets=()).iloc[0]
    assert scores["restart"] < 0.03
