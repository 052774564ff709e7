import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from benchmarks._filterpy import FilterpySOC
from skbattery._filter._bank import blend
from skbattery._filter._fitted import BankEngine
from skbattery._filter._state import ESTIMATE, MERGED, READING, FilterMemory
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataError, DataWarning
from skbattery.physics import EquivalentCircuit, KalmanSOC
from tests.physics import linear_cell
from tests.support import data, fitted, rmse


def simulate(n_runs, seed, **settings):
    return make_drive_cycles(n_runs, sample_period=2, random_state=seed, **settings)


@pytest.fixture(scope="module")
def kalman():
    return KalmanSOC().fit(*simulate(12, 0))


@pytest.fixture
def run():
    X, y = simulate(1, 1)
    return X, y.to_numpy()


def starting_at(model, soc):
    model = pickle.loads(pickle.dumps(model))
    model.filter_["settings"]["initial_soc"] = soc
    return model


def test_new_runs_are_tracked_and_covered(kalman):
    X, y = simulate(8, 2)
    low, high = kalman.predict_interval(X).T
    assert rmse(kalman.predict(X), y) < 0.007
    assert y.between(low, high).mean() > 0.85
    assert np.mean(high - low) < 0.04
    assert np.all(np.diff(kalman.predict_interval(X, 0.5)).ravel() <= high - low)


def test_one_hypothesis_on_a_linear_cell_is_filterpys_filter():
    X, model = linear_cell.log_and_model()
    assert_allclose(model.predict(X), linear_cell.by_filterpy(X, model)[0], atol=1e-9)


def test_hypotheses_blend_to_their_mixtures_mean_and_covariance():
    rng, memory, weights = (
        np.random.default_rng(0),
        FilterMemory.blank(5),
        [0.2, 0.5, 0.3],
    )
    roots = rng.normal(size=memory.P.shape)
    memory.x[:] = rng.normal(size=memory.x.shape)
    memory.P[:] = roots @ roots.swapaxes(1, 2)
    for slot, weight in enumerate(weights):
        blend(memory, MERGED, slot, weight)
    x, P = memory.x[:3], memory.P[:3]
    between = np.cov(x.T, aweights=weights, ddof=0)
    assert_allclose(memory.x[MERGED], weights @ x)
    assert_allclose(memory.P[MERGED], np.average(P, 0, weights) + between)


def test_the_peer_for_speed_is_a_working_filter(kalman, run):
    (X, y), peer = run, FilterpySOC(kalman)
    assert rmse([peer.update(t, *row) for (_, t), *row in X.itertuples()], y) < 0.02


@pytest.mark.parametrize("offset", [0.3, -0.3])
def test_a_current_offset_is_estimated(kalman, run, offset):
    X, y = run
    stream = kalman.stream()
    for (_, time), voltage, current, temperature in X.itertuples():
        soc = stream.update(
            time=time,
            voltage=voltage,
            current=current + offset,
            temperature=temperature,
        )
    assert stream.states["current_offset"] == pytest.approx(offset, abs=0.05)
    assert soc == pytest.approx(y[-1], abs=0.01)


def test_missing_voltage_is_coasted_through(kalman, run):
    X, y = run
    X.iloc[np.r_[0:5, 600:1000], 0] = np.nan
    with pytest.warns(DataWarning, match="NaN or impossible in 405 row"):
        estimate, width = kalman.predict(X), np.diff(kalman.predict_interval(X)).ravel()
    assert np.abs(estimate - y)[300:].max() < 0.02
    assert width[0] > 0.5
    assert width[999] > width[599]


def test_recovery_after_a_hole(kalman, run):
    X, y = run
    keep = np.r_[0:300, 900 : len(X)]
    assert np.abs(kalman.predict(X.iloc[keep]) - y[keep])[500:].max() < 0.02


@pytest.mark.parametrize("mistake", [-0.6, -0.2, -0.08, 0.1])
def test_recovery_from_a_wrong_start(kalman, run, mistake):
    X, y = run
    error = np.abs(starting_at(kalman, y[0] + mistake).predict(X) - y)
    assert error[450:].max() < 0.02


@pytest.mark.parametrize(
    ("row", "column", "value"),
    [(700, 0, 8.4), (700, 0, 0.0), (700, 0, 2.0), (0, 0, 2.0), (700, 1, -900.0)],
)
@pytest.mark.filterwarnings("ignore:voltage is NaN or impossible")
def test_recovery_after_an_outlier(kalman, run, row, column, value):
    X, y = run
    X.iloc[row, column] = value
    assert np.abs(kalman.predict(X) - y)[row + 400 :].max() < 0.02


def test_a_flat_curve_widens_the_interval_and_does_not_diverge(kalman):
    lfp = KalmanSOC().fit(*simulate(12, 0, chemistry="lfp"))
    X, y = simulate(4, 1, chemistry="lfp", initial_soc=0.6)
    low, high = lfp.predict_interval(X).T
    steep = np.diff(kalman.predict_interval(simulate(4, 1, initial_soc=0.6)[0])).mean()
    assert np.mean(high - low) > 2 * steep
    assert y.between(low, high).mean() > 0.8
    assert np.abs(lfp.predict(X) - y).groupby("run").last().max() < 0.02
    told = starting_at(lfp, 0.6).predict(X)
    assert rmse(told, y) < rmse(lfp.predict(X), y) / 2


def test_the_covariance_stays_positive_definite_over_ten_million_steps(kalman, run):
    down = np.c_[np.full(len(run[0]), 2.0), run[0]]
    up, rest = down[::-1] * [1, 1, -1, 1], np.tile(down[0] * [1, 1, 0, 1], (50_000, 1))
    rows = np.vstack([down[0] * [np.nan, 1, 1, 1], *[down, up] * 20, rest])
    rows = np.c_[rows, np.full((len(rows), 3), np.nan)]
    first, readings = np.split(np.ascontiguousarray(rows).view(READING).ravel(), [1])
    engine, estimates = (
        BankEngine(kalman.filter_, None),
        np.empty(len(readings), ESTIMATE),
    )
    engine.fill(*engine.arguments, first, estimates)
    for _ in range(10_000_000 // len(readings) + 1):
        engine.fill(*engine.arguments, readings, estimates)
        covariance = engine.memory.P[MERGED]
        assert_allclose(covariance, covariance.T, rtol=0, atol=1e-15)
        assert np.linalg.eigvalsh(covariance).min() > 0


def test_a_users_circuit_and_start_are_used_as_given(thevenin):
    X, soc = thevenin()
    grid = np.linspace(0, 1, 51)
    circuit = EquivalentCircuit.from_parameters(
        capacity=2, ocv=(grid, 3.2 + 0.6 * grid + 0.3 * grid**2), r0=0.05,
        branches=[(0.02, 500), (0.03, 200 / 0.03)],
    )  # fmt: skip
    for given in (circuit, FrozenEstimator(circuit)):
        model = clone(KalmanSOC(given, initial_soc=0.9)).fit(X, soc)
        assert_allclose(model.circuit_.tables_, circuit.tables_)
        assert_allclose(model.predict(X), soc, atol=2e-3)


@pytest.mark.parametrize("name", ["CoulombCounter", "KalmanSOC", "HybridSOC"])
def test_a_stream_matches_predict_in_constant_memory_and_resumes(name):
    X = data(name)[0].loc["01_highway_15C"].iloc[np.r_[0:40, 41, 41, 45:60, 100:120]]
    stream, estimates, sizes = fitted(name).stream(), [], set()
    for time, row in X.iterrows():
        stamp = pd.Timestamp("2030-01-01") + pd.Timedelta(seconds=time)
        estimates.append(stream.update(time=stamp, **row))
        sizes.add(len(saved := pickle.dumps(stream)))
        stream = pickle.loads(saved)
    assert_allclose(estimates, fitted(name).predict(X), atol=1e-9)
    assert max(sizes) < 1.05 * min(sizes)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"time": np.nan}, "time must be finite"),
        ({"current": np.nan}, "current is missing"),
        ({"voltage": np.inf}, "voltage is missing"),
        ({"temperature": np.inf}, "temperature is missing"),
    ],
)
def test_a_refused_reading_changes_nothing(kalman, bad, message):
    reading = {"time": 5, "voltage": 3.8, "current": -1, "temperature": 25}
    stream, undisturbed = kalman.stream(), kalman.stream()
    stream.update(**reading), undisturbed.update(**reading)
    with pytest.raises(DataError, match=message):
        stream.update(**reading | bad)
    assert stream.update(**reading | {"time": 6}) == undisturbed.update(
        **reading | {"time": 6}
    )


def test_a_sensors_error_codes_are_not_believed(kalman, run):
    X, y = run
    X.iloc[np.r_[0, 500:700], 0], X.iloc[900, 1] = 0.0, -327.68
    with pytest.warns(DataWarning, match="impossible in 201 row"):
        assert np.abs(kalman.predict(X) - y)[100:].max() < 0.02


def test_labels_that_cannot_be_an_soc_are_refused(run):
    X, y = run
    with pytest.raises(DataError, match="If it is in Ah"):
        KalmanSOC().fit(X, 3 * y)
    with pytest.raises(DataError, match="first 2.55 at position 9"):
        KalmanSOC().fit(X, np.where(np.arange(len(y)) == 9, 2.55, y))
