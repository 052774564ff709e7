"""The exported C gives Python's answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from benchmarks._common import SIGNALS
from benchmarks._firmware import ANSWERS, disagreement, lives, stressed, to_rows
from skbattery._filter import FilterTracker, make_readings, validate_signals
from skbattery.datasets import make_drive_cycles
from skbattery.neural import DNNRegressor
from skbattery.physics import CoulombCounter, KalmanSOC
from skbattery.preprocessing import RollingFeatures
from tests.physics.test_capacity import cycled
from tests.physics.test_poor_fits import enlarged
from tests.physics.test_scarce_data import field_log
from tests.saved_models import faulty_logs
from tests.saved_models.test_recordings import first_format
from tests.solar_banks import solar_log
from tests.support import data, rmse, small

SANITIZED = (
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
)
pytestmark = pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")


def in_single(X):
    return X.astype("f").astype(float)


def drive(period=5):
    return in_single(make_drive_cycles(1, sample_period=period, random_state=1)[0])


def as_run(time, **signals):
    keys = np.zeros(len(time)), time
    return pd.DataFrame(signals, pd.MultiIndex.from_arrays(keys, names=["run", "time"]))


def assert_all_states_agree(host, model, X):
    answers, expected = host.replay(to_rows(X)), model.predict_states(X, 0.9)
    assert_allclose(answers, expected[ANSWERS], rtol=3e-3, atol=5e-4)


def test_a_filter_from_a_datasheet(build):
    model = KalmanSOC.from_datasheet("lfp", capacity=100, cells=16)
    X = solar_log("LFP")[0].assign(run=0, temperature=25.0)
    assert_all_states_agree(
        build(model), model, in_single(X.set_index(["run", "time"]))
    )


def test_faulty_logs_under_the_sanitizers(kind, model_of, build):
    model, X = model_of(kind), in_single(faulty_logs.drives())
    host = build(model, *SANITIZED, "-O1")
    if hasattr(model, "predict_states"):
        assert_all_states_agree(host, model, X)
    else:
        X = X.fillna(3.9)
        assert_allclose(host.replay(to_rows(X))["soc"], model.predict(X), atol=1e-4)

    rng = np.random.default_rng(0)
    junk = np.array([np.nan, np.inf, -np.inf, 0, -1, 1e-40, 9e5, -9e5, 3e38, 1e9], "f")
    rows, sound = np.tile(to_rows(drive())[1:], (4, 1)), to_rows(drive())
    is_junk = (rng.random(rows.shape) < 0.1) & [False, True, True, True, True]
    rows[is_junk] = rng.choice(junk, is_junk.sum())
    assert np.isfinite(host.replay(np.vstack([sound[:1], rows]))["soc"]).all()


@pytest.mark.parametrize(
    "name",
    [
        *("KalmanSOC", "HybridSOC", "CoulombCounter", "kalman-wrong-start"),
        *("counter-known-start", "command-dnn", "command-pso-svr"),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_model_of_the_first_format(name, build):
    model, X = (first_format(name)[key] for key in ("model", "X"))
    assert disagreement(build(model, "-O0"), model, X) < 0.01


def test_percent_no_temperature_no_branch_and_labels_of_its_own(build):
    X, y = data("")
    plain = small("KalmanSOC").set_params(
        circuit__model="linear", circuit__time_constants=None
    )
    log = field_log()[0][:4000].set_index(["run", "time"])
    worn = cycled([2.0, 2.0])[0].assign(run=0).set_index(["run", "time"])
    for model, table in (
        (plain.fit(X.drop(columns="temperature"), 100 * y), X),
        (small("KalmanSOC").set_params(capacity=3).fit(log), log),
        (small("KalmanSOC").set_params(capacity=2.5).fit(worn), worn),
    ):
        table = in_single(table[model.feature_names_in_])
        assert_all_states_agree(build(model, "-O0"), model, table)


def test_a_capacity_beyond_belief(model_of, host_of):
    assert_all_states_agree(
        host_of("kalman"), model_of("kalman"), in_single(enlarged()[0])
    )


@pytest.mark.parametrize(
    ("rolling", "columns"),
    [
        (RollingFeatures((30, 700), time_constants=(50,)), ["current", "voltage"]),
        (RollingFeatures((), time_constants=(9, 99), columns=["temperature"]), SIGNALS),
    ],
)
def test_other_features_and_layers(rolling, columns, build):
    X, y = data("")
    layers = {"activation": ["sigmoid", "relu", "tanh"], "output_activation": "relu"}
    network = DNNRegressor((7, 20, 3), **layers, max_epochs=5, random_state=0)
    model = make_pipeline(rolling, network).fit(X[columns], 100 * y)
    uneven = in_single(faulty_logs.drives().fillna(3.9))[columns]
    assert disagreement(build(model, *SANITIZED, "-O0"), model, uneven) / 100 < 0.001


def test_a_refused_reading_is_as_if_it_had_not_come(kind, host_of):
    rows = to_rows(drive())
    spoilt, skipping = rows.copy(), np.delete(rows, [50, 51, 52], axis=0)
    spoilt[[50, 51, 52], [2, 3, 4]] = np.inf, np.nan, 3e38
    spoilt = np.insert(
        spoilt, [90, 90], [[0, -1, 3, 0, 9], [0, np.nan, 3, 0, 9]], axis=0
    )
    skipping[50, 1] *= 4
    soc = host_of(kind).replay(spoilt)["soc"].to_numpy()
    assert_array_equal(soc[[50, 51, 52, 90, 91]], soc[[49, 49, 49, 89, 89]])
    expected = host_of(kind).replay(skipping)["soc"]
    assert_array_equal(np.delete(soc, [50, 51, 52, 90, 91]), expected)


def test_a_hundred_readings_a_second(kind, model_of, host_of):
    slow = drive(1)[: 600 if kind == "svr" else 2500].droplevel("run")
    time = np.arange(100 * len(slow) - 100) / 100
    signals = {name: np.interp(time, slow.index, slow[name]) for name in slow}
    signals["voltage"] += np.random.default_rng(0).normal(0, 0.001, len(time))
    assert disagreement(host_of(kind), model_of(kind), as_run(time, **signals)) < 0.02


def test_a_milliampere_is_counted_at_a_hundred_readings_a_second(build):
    X = as_run([0.0, 1.0], current=-1.0)
    host = build(CoulombCounter(3.0, 0.9).fit(X))
    soc = host.replay(np.array([[0, 0.01, 0, -0.001, 0]]), 10_000_001, 10**6)["soc"]
    assert_allclose(soc, 0.9 - 0.001 * 1e4 * np.arange(11) / 3600 / 3, atol=2e-7)


def test_ten_million_steps_of_cycles_and_rests(model_of, host_of):
    model, steps = model_of("kalman"), [3000, 6000, 3000, 8000]
    current = np.repeat([-1.8, -0.001, 1.8, 0.001], steps)
    cycle = as_run(np.arange(20_000.0), current=current, temperature=25.0)
    soc = 0.85 + current.cumsum() / 3600 / model.capacity_
    cycle["voltage"] = model.circuit_.predict(cycle.assign(soc=soc))
    cycle["voltage"] += np.random.default_rng(0).normal(0, 0.002, len(cycle))
    rows = to_rows(cycle)
    rows[0, 1] = 1.0
    answers = host_of("kalman").replay(rows, 500, 1000)

    tracker = FilterTracker(model.fitted_filter_)
    readings = make_readings(validate_signals(model, in_single(cycle)))
    expected = []
    for _ in range(500):
        estimates = np.empty(len(readings), tracker.estimate.dtype)
        tracker.run(readings, estimates)
        readings["step"][0] = 1.0
        expected.append(
            pd.DataFrame(model.fitted_filter_.states(estimates[::1000], 0.9))[ANSWERS]
        )
    assert_allclose(answers, pd.concat(expected), rtol=3e-3, atol=5e-4)


def test_a_real_table_under_every_stress(kind, data_folder, make_model, build):
    table = pd.read_parquet(data_folder / "calce_20r.parquet").set_index(
        ["run", "time"]
    )
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    train = train.loc[train.index.unique("run")[::3]][::4]
    test = test[: 4000 if kind == "svr" else 25_000]
    model = make_model(kind).fit(train[SIGNALS], train["soc"])
    host = build(model)
    for name, X in stressed(test[SIGNALS], test["soc"]):
        assert disagreement(host, model, X) < 0.05, name


def test_a_real_cells_whole_life(data_folder, build):
    table = pd.read_parquet(data_folder / "aged_random.parquet")
    train, life = (
        table[table["split"] == "train"],
        lives(table[table["split"] == "test"]),
    )
    model = KalmanSOC().fit(train, train["soc"])
    answers, expected = build(model).replay(to_rows(life)), model.predict_states(life)
    assert 100 * rmse(answers["soc"], expected["soc"]) < 0.05
    assert_allclose(answers["capacity"], expected["capacity"], rtol=0.002)


@pytest.mark.parametrize(("name", "start"), [("lead-acid", None), ("LFP, cut", 0.3)])
def test_a_counter_that_resets_at_full(name, start, build):
    model = CoulombCounter(initial_soc=start, full_voltage="auto").fit(*solar_log(name))
    X, _ = solar_log(name, offset=-0.005)
    X = X.drop(range(300, 330))
    X = in_single(as_run(X.pop("time"), **X.to_dict("list"), temperature=20.0))
    answers = build(model, *SANITIZED).replay(to_rows(X))["soc"]
    assert_allclose(answers, model.predict(X), atol=1e-4)
    assert answers.max() == 1
