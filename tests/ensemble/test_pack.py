import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import spearmanr
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge

from benchmarks._packs import join_cells, spoil
from skbattery.cli._pack import predict_pack
from skbattery.datasets import make_drive_cycles, make_pack
from skbattery.datasets._cell import CHEMISTRIES, simulate
from skbattery.datasets._profiles import make_demand
from skbattery.ensemble import PackSOC
from skbattery.exceptions import DataError, DataWarning
from skbattery.physics import KalmanSOC
from tests.support import data, fitted, make_log, rmse, small

FAULTS = {3: "low_capacity", 8: "high_resistance", 15: "leak"}
FLAGS = {3: "low capacity", 8: "high resistance", 15: "low SOC"}


def flags(summary):
    return summary["flag"][summary["flag"] != ""].to_dict()


@pytest.fixture(scope="module")
def halves():
    pack = make_pack(
        8, faults=FAULTS, return_cells=True, sample_period=5, random_state=1
    )
    test = pack[0].index.get_level_values("run") >= "05"
    return [part[~test] for part in pack], [part[test] for part in pack]


@pytest.fixture(scope="module")
def pack(halves):
    return PackSOC().fit(*halves[0][:2])


@pytest.fixture(scope="module")
def lab():
    """A model of a 10 Ah cell."""
    runs = make_drive_cycles(
        8, capacity=10, temperatures=(8, 25, 35), initial_soc=1.0, sample_period=5,
        random_state=0,
    )  # fmt: skip
    return FrozenEstimator(KalmanSOC().fit(*runs))


def string_of_cells(demand, **cells):
    rate, voltage, heat, soc = simulate(
        CHEMISTRIES["nmc"], demand, 10, ambient=25, **cells
    )
    voltage = np.random.default_rng(0).normal(voltage, 0.001)
    columns = {f"voltage_{k + 1}": v for k, v in enumerate(voltage.T)}
    time = 10.0 * np.arange(len(rate))
    return make_log(time, current=10 * rate, temperature=heat.mean(1), **columns), soc


def test_each_cell_and_the_pack_are_tracked_and_each_fault_named(pack, halves):
    X, y, cells = halves[1]
    estimates = pack.predict_cells(X)
    assert estimates.index.equals(X.index)
    assert list(estimates) == list(cells)
    assert np.sqrt(((estimates - cells) ** 2).mean()).max() < 0.01
    assert rmse(pack.predict(X), y) < 0.01
    assert y.between(*pack.predict_interval(X).T).mean() > 0.8
    assert flags(pack.summarize_cells(X)) == FLAGS


def test_the_packs_capacity_is_what_it_can_give(pack, halves):
    X, y, _ = halves[1]
    states = pack.predict_states(X, 0.9)
    one_cell = fitted("KalmanSOC").predict_states(data("KalmanSOC")[0][:5], 0.9)
    assert list(states) == list(one_cell)
    assert_allclose(states[["soc", "soc_std"]].T, pack.predict(X, return_std=True))
    assert_allclose(states[["soc_lower", "soc_upper"]], pack.predict_interval(X))
    for run, own in states.groupby("run"):
        truth = (
            5 / 3600 * X["current"][run][1:].sum() / (y[run].iloc[-1] - y[run].iloc[0])
        )
        assert truth < 0.9 * 50  # for its weak cells
        assert own["capacity"].iloc[-1] == pytest.approx(truth, rel=0.03)
        assert np.mean(abs(own["capacity"] - truth) < 1.645 * own["capacity_std"]) > 0.8
        assert own["capacity_std"].median() < 0.04 * truth


@pytest.mark.filterwarnings("ignore:Cell .* stands out")
def test_the_command_writes_the_capacity_after_its_other_columns(pack, halves):
    X = halves[1][0][:50]
    written = predict_pack(pack, X, 0.9, {"gauge": {}})
    assert list(written)[:4] == ["soc", "soc_lower", "soc_upper", "soc_1"]
    expected = pack.predict_states(X)[["capacity", "capacity_std"]]
    pd.testing.assert_frame_equal(written.iloc[:, -2:], expected)


def test_cells_in_parallel_add_their_capacities(lab):
    X, _ = string_of_cells(np.full(300, -0.5), soc=0.95, size=np.ones(3))
    X["current"] *= 4
    states = PackSOC(lab, n_parallel=4).fit(X).predict_states(X)
    assert states["capacity"].iloc[-1] == pytest.approx(40, rel=0.03)


def test_a_model_of_one_pack_serves_another(pack):
    X, _, cells = make_pack(
        3, n_cells=30, return_cells=True, sample_period=5, random_state=2
    )
    assert rmse(pack.predict_cells(X), cells) < 0.01
    assert flags(pack.summarize_cells(X)) == {}


def test_a_frozen_cell_is_kept_and_scaled_to_the_pack(lab, halves):
    X, _, cells = halves[1]
    model = PackSOC(lab, n_parallel=5).fit(X[:1])
    assert_allclose(model.estimator_.circuit_.tables_, lab.circuit_.tables_)
    assert rmse(model.predict_cells(X), cells) < 0.01
    summary = model.summarize_cells(X)
    assert flags(summary) == FLAGS
    assert summary.loc[3, "capacity"] == pytest.approx(44, rel=0.02)
    offset = model.predict_cells(X.assign(current=X["current"] + 5))
    assert rmse(offset, cells) < 0.015


def test_the_summary_gives_the_simulated_cells(lab):
    size = np.array([1, 1.03, 0.9, 1, 0.97, 1.01, 1])
    resistance = np.array([1, 0.9, 1, 1.5, 1.1, 1, 0.95])
    full = np.array([1, 1, 1, 1, 0.8, 0.99, 1])
    demand = make_demand("urban", 10, np.random.RandomState(0))
    demand = demand[: np.argmax(demand.cumsum() < -0.62 * 360)]
    X, soc = string_of_cells(
        demand, soc=full - 0.03 / size, size=size, resistance=resistance
    )
    summary = PackSOC(lab).fit(X).summarize_cells(X)
    assert_allclose(summary["capacity"], 10 * size, rtol=0.05)
    assert_allclose(
        summary["capacity"] / summary["capacity"].median(), size, atol=0.015
    )
    assert_allclose(summary["balance"], full - 1, atol=0.02)
    apart = soc - np.median(soc, axis=1, keepdims=True)
    assert_allclose(summary["soc_difference"], apart.mean(0), atol=0.01)
    assert_allclose(summary["resistance"], resistance, rtol=0.15)
    # The fifth cell is empty after 0.8 × 9.7 Ah, where the smallest could give 9.
    assert summary.attrs["usable_capacity"] == pytest.approx(7.76, rel=0.05)
    assert summary.attrs["lost_to_imbalance"] == pytest.approx(1 - 7.76 / 9, abs=0.03)
    assert_allclose(summary["unusable"], 10 * size - 7.76, atol=0.3)


def test_a_pack_that_is_out_of_balance_does_not_hide_its_lowest_cell(lab):
    levels = 0.85 + np.array(
        [-0.02, -0.02, 0, 0, 0, 0, 0.05, 0.05, 0.06, 0.06, 0.07, 0.07, -0.08]
    )
    demand = make_demand("urban", 10, np.random.RandomState(0))[:200]
    X, _ = string_of_cells(demand, soc=levels)
    assert flags(PackSOC(lab).fit(X).summarize_cells(X)) == {13: "low SOC"}


def test_a_leak_is_measured_across_the_holes_of_a_long_run(lab):
    day = np.repeat([0, -1, 0, 1, 0], [10, 150, 30, 150, 8300]).astype(float)
    leak = np.eye(8)[2] * 0.01 / 24
    X, soc = string_of_cells(np.tile(day, 6), soc=0.9, leak=leak)
    awake = np.arange(len(X)) % len(day) < 400
    model = PackSOC(lab).fit(X[:1])
    summary = model.summarize_cells(X[awake])
    assert flags(summary) == {3: "leak, low SOC"}
    assert_allclose(summary["leak"], 24 * leak, atol=0.002)
    error = model.predict_cells(X[awake]) - soc[awake]
    assert rmse(error.sub(error.mean(axis=1), axis=0), 0) < 0.003


def test_a_messy_log_flags_no_sound_cell(halves):
    (X, y, _), (X_test, _, cells) = halves
    model, X_test = PackSOC().fit(spoil(X), y), spoil(X_test)
    with pytest.warns(DataWarning, match="1 cell.*'voltage_1'.*stuck"):
        summary, estimates = model.summarize_cells(X_test), model.predict_cells(X_test)
    assert flags(summary) == FLAGS
    assert summary.loc[1].drop(["read", "flag"]).isna().all()
    read = estimates.columns[1:]
    assert rmse(estimates[read], cells[read]) < 0.01


def test_cells_that_are_logged_seldom_lean_on_the_packs_voltage(pack, halves):
    X, _, cells = (part.copy() for part in halves[1])
    X.loc[X.groupby("run").cumcount() % 20 > 0, pack.cells_] = np.nan
    assert rmse(pack.predict_cells(X), cells) < 0.01


def test_a_column_that_is_always_empty_is_no_cell():
    X, y = data("PackSOC")
    wider = small("PackSOC").fit(X.assign(voltage_5=np.nan), y)
    estimates = wider.predict_cells(X.assign(voltage_5=np.nan))
    assert estimates.pop("soc_5").isna().all()
    assert_allclose(estimates, fitted("PackSOC").predict_cells(X))


def test_it_fits_with_no_labels_and_no_pack_sensors():
    demand = make_demand("urban", 10, np.random.RandomState(0))
    demand = demand[: np.argmax(demand.cumsum() < -0.7 * 360)]
    day = np.concatenate([demand, np.zeros(50), np.full(900, 0.4), np.zeros(50)])
    size = np.linspace(0.95, 1.05, 6)
    X, soc = string_of_cells(np.tile(day, 3), soc=1 - 0.05 / size, size=size)
    X = X.rename(columns={"temperature": "temperature_1"})
    model = PackSOC(KalmanSOC(capacity=10)).fit(X)
    assert "temperature" in model.estimator_.feature_names_in_
    assert rmse(model.predict_cells(X), soc) < 0.01
    stream = model.stream()
    streamed = [stream.update(**row) for row in X[:50].to_dict("records")]
    assert_allclose(streamed, model.predict(X[:50]))


@pytest.mark.parametrize("name", ["KalmanSOC", "HybridSOC"])
@pytest.mark.filterwarnings("ignore:1 cell")
def test_a_stream_gives_the_batch_answers_and_can_be_resumed(name):
    X, y = make_pack(3, n_cells=14, sample_period=20, random_state=0)
    X = spoil(X)
    model = PackSOC(small(name)).fit(X, 100 * y)
    X = X.loc[X.index[0][0]].iloc[np.r_[0:40, 70:110]].reset_index()
    stream, states = model.stream(), []
    for row in X.to_dict("records"):
        stream.update(**row)
        stream = pickle.loads(pickle.dumps(stream))
        states.append([*stream.states, *stream.interval(0.8)])
    health = model.predict_states(X)[["capacity", "capacity_std"]]
    socs, bounds = model.predict_cells(X), model.predict_interval(X, 0.8)
    expected = model.predict(X), socs, health, bounds
    assert_allclose(states, np.column_stack(expected), atol=1e-6)
    with pytest.raises(DataError, match="no 'voltage_99'"):
        stream.update(time=1e5, current=0, temperature=20, voltage_99=3.7)


def test_later_rows_never_change_a_cells_answer(pack, halves):
    X = halves[1][0]
    assert_allclose(pack.predict_cells(X[:333]), pack.predict_cells(X)[:333])
    assert_allclose(pack.predict_cells(X[::-1])[::-1], pack.predict_cells(X))


def test_bad_input_is_named(pack, halves, lab):
    X, y, _ = halves[1]
    with pytest.raises(DataError, match="no cell voltages"):
        pack.predict(X[["voltage", "current", "temperature"]])
    with pytest.raises(DataError, match="are in V"):
        pack.predict(X.assign(**X[pack.cells_] * 1000))
    with pytest.raises(TypeError, match="KalmanSOC or a HybridSOC"):
        PackSOC(Ridge()).fit(X, y)
    with pytest.warns(DataWarning, match="current .*training"):
        PackSOC(lab).fit(X)  # its five cells in parallel were left out


def test_real_cells_in_series_do_no_worse_than_each_alone(data_folder):
    table = pd.read_parquet(data_folder / "aged_drives.parquet")
    train = table[table["split"] == "train"]
    cell = KalmanSOC().fit(train, train["soc"])
    ages = table.query("3 <= age <= 12 and profile == 'LA92' and cell == 'cell1'")
    runs = [run for _, run in ages.groupby("age")]
    X, truth = join_cells(runs), np.array([run["soc"] for run in runs]).T
    model = PackSOC(FrozenEstimator(cell)).fit(X[:1])
    alone = np.array([cell.predict(run) for run in runs]).T
    assert rmse(model.predict_cells(X), truth) < rmse(alone, truth)
    capacities = [run["capacity"].iloc[0] for run in runs]
    assert spearmanr(model.summarize_cells(X)["capacity"], capacities)[0] > 0.8


def test_a_real_cars_lowest_cell_is_found(data_folder):
    car = pd.read_parquet(data_folder / "ev_packs.parquet").query("run == 'car3_a'")
    summary = PackSOC().fit(car, car["soc"]).summarize_cells(car)
    assert summary["soc_difference"].idxmin() == 81
    assert len(flags(summary)) <= 3
