import json
import pickle
from pathlib import Path

import joblib
import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import Pipeline

from skbattery._utils.jit import jit
from skbattery.cli._messages import explaining_first_use
from skbattery.cli._tasks import make_task
from skbattery.datasets import make_ageing, make_pack
from skbattery.ensemble import SOHRegressor
from skbattery.model_selection import compare
from skbattery.physics import OCVLookup
from tests.physics.test_scarce_data import field_log
from tests.preprocessing.test_cycles import cycle, join
from tests.saved_models.test_recordings import first_format
from tests.solar_banks import solar_log
from tests.support import data, fitted, rmse


def results(outcome):
    assert outcome.code == 0, outcome.err
    return pd.DataFrame(json.loads(outcome.out)["results"]).set_index("model")


def test_compare_without_a_file_says_that_it_simulates(command):
    outcome = command("compare --models ocv --stress")
    assert outcome.out.startswith("Simulated data")
    assert outcome.out.index("ocv") < outcome.out.index("mean")
    assert "restart" in outcome.out
    assert "Comparing" not in outcome.err  # it is no terminal


def test_compare_on_a_split_gives_the_librarys_figures_from_the_signals_only(
    command, log
):
    is_test = log["run"] > "04"
    log.assign(part=np.where(is_test, "Test", "train"), leak=log["soc"]).to_parquet(
        "a.parquet"
    )
    table = results(
        command("compare a.parquet --split part --models ocv,gradient-boosting --json")
    )
    expected = compare(
        [OCVLookup()], log, log["soc"], cv=[(log.index[~is_test], log.index[is_test])]
    )
    assert table.loc["ocv", "rmse"] == pytest.approx(expected["rmse"].item())
    assert table.loc["gradient-boosting", "rmse"] > 0.01


@pytest.mark.parametrize("name", ["soc", "soh", "discharge"])
def test_every_named_model_is_built_and_seeded(name):
    task = make_task(name, None, None, 7)
    models = task.make_models(list(task.factories()))
    assert {task.recommended, *task.quick, *task.baselines} <= set(models)
    params = (item for model in models.values() for item in model.get_params().items())
    assert {value for key, value in params if key.endswith("random_state")} == {7}


def test_fit_and_predict_keep_every_row_in_its_place(command, log):
    assert command("fit log.csv --model kalman -o m.joblib").code == 0
    log.loc[5, "current"] = log.loc[50:60, "voltage"] = np.nan
    log.drop(columns="soc").assign(run="=" + log["run"]).to_csv("new.csv", index=False)
    outcome = command("predict m.joblib new.csv -o out.csv")
    out = pd.read_csv("out.csv")
    assert "12 of" in outcome.err
    assert list(out)[:6] == ["run", "time", "soc", "soc_lower", "soc_upper", "capacity"]
    assert out["run"].tolist() == ("'=" + log["run"]).tolist()
    assert_allclose(out["time"], log["time"])
    assert rmse(out["soc"], log["soc"]) < 0.01
    assert out["soc"].between(out["soc_lower"], out["soc_upper"]).all()


def test_a_model_saved_from_python_works_and_warns_outside_its_range(command, log):
    joblib.dump(fitted("DNNRegressor"), "m.joblib")
    assert "warning" not in command("predict m.joblib log.csv -o out.csv").err
    assert_allclose(
        pd.read_csv("out.csv")["soc"],
        fitted("DNNRegressor").predict(data("")[0]),
        atol=1e-6,
    )
    log.assign(temperature=-15.0).to_csv("cold.csv", index=False)
    assert (
        "temperature is outside the range"
        in command("predict m.joblib cold.csv -o out.csv").err
    )


def test_reading_flags_settle_an_unclear_file(command, log):
    one = log[log["run"] == log["run"][0]]
    one.assign(current=-1000 * one["current"])[
        ["time", "voltage", "current", "soc"]
    ].to_csv("bare.csv", index=False, header=False)
    assert "--columns" in command("fit bare.csv --model coulomb -o m.joblib").err
    flags = (
        "--columns time,voltage,current,soc --units current=mA --current-sign discharge"
    )
    assert command(f"fit bare.csv --model coulomb -o m.joblib {flags}").code == 0
    assert joblib.load("m.joblib").capacity_ == pytest.approx(3, rel=0.01)
    summary = json.loads(command(f"inspect bare.csv --json {flags}").out)
    assert summary["columns"]["current"]["min"] == pytest.approx(one["current"].min())


def test_a_raw_cycling_log_serves_all_three_tasks(command):
    capacities = np.linspace(1, 0.8, 12)
    raw = join(*map(cycle, capacities)).drop(columns="cycle")
    raw.to_csv("raw.csv", index=False)

    assert "label_soc" in command("fit raw.csv --model ocv -o soc.joblib").err
    assert command("predict soc.joblib raw.csv -o soc.csv").code == 0
    resting = pd.read_csv("soc.csv")["soc"][raw["current"] == 0]
    assert_allclose(resting, (raw["voltage"][resting.index] - 3) / 1.1, atol=0.03)

    assert (
        command(
            "fit raw.csv --task soh --capacity 1 --horizon 0 --horizon 2 -o soh.joblib"
        ).code
        == 0
    )
    assert command("predict soh.joblib raw.csv -o soh.csv").code == 0
    health = pd.read_csv("soh.csv")
    assert_allclose(health["soh"], capacities, atol=0.02)
    assert (health["soh_in_2"] < health["soh"]).all()

    assert (
        "12 discharge(s)" in command("fit raw.csv --task discharge -o curve.joblib").err
    )
    assert command("predict curve.joblib raw.csv -o curve.csv").code == 0
    curve, discharging = pd.read_csv("curve.csv"), raw["current"] < 0
    assert curve["voltage"].notna().equals(discharging)
    assert curve["time_left"].max() == pytest.approx(1800 * 0.9, rel=0.02)


def test_a_cycle_table_is_compared_and_gives_remaining_life(command):
    X, y = make_ageing(4, life=60, random_state=0)
    X.assign(soh=y, discharge_energy=24 * y).to_csv("cycles.csv")
    table = results(
        command("compare cycles.csv --task soh --models elm --json --report r.html")
    )
    assert table.loc["elm", "rmse"] < table.loc["mean", "rmse"] / 3
    assert "elm has the lowest error" in Path("r.html").read_text("utf-8")
    assert command("fit cycles.csv --task soh --model life -o m.joblib").code == 0
    assert list(joblib.load("m.joblib").feature_names_in_) == list(X)
    assert command("predict m.joblib cycles.csv -o out.csv").code == 0
    left = pd.read_csv("out.csv")["cycles_left"]
    assert left[20] == pytest.approx(np.argmax(y < 0.8) - 20, rel=0.2)


def test_every_forecast_stands_beside_its_baselines(command):
    data("VoltageForecaster")[0].to_csv("runs.csv")
    line = (
        "compare runs.csv --task discharge --models curve,extra-trees --horizon 90 "
        "--json --report r.html"
    )
    table = results(command(line))
    assert table.groupby("target").groups.keys() == {
        "Discharge curve",
        "Voltage 90 s ahead",
    }
    assert (
        table.loc["extra-trees", "rmse"]
        < table.loc[["persistence", "linear"], "rmse"].min()
    )


def test_the_report_treats_a_files_text_as_text(command, log):
    log.assign(run="<script>$" + log["run"]).to_csv("<img src=x>.csv", index=False)
    assert (
        command("compare --models ocv --stress --report r.html", "<img src=x>.csv").code
        == 0
    )
    page = Path("r.html").read_text("utf-8")
    assert "&lt;img src=x&gt;.csv" in page
    assert "<script" not in page
    assert page.count("<img") == page.count('src="data:image/png') == 3


def test_raw_digatron_files_fit_with_no_flags(command, data_folder):
    files = sorted((data_folder / "originals" / "lg_hg2").glob("*.csv"))
    assert command("fit --model coulomb -o m.joblib", *files).code == 0
    assert joblib.load("m.joblib").capacity_ == pytest.approx(2.78, rel=0.02)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit nowhere.csv -o out", "nowhere.csv"),
        ("fit empty.csv -o out", "empty.csv"),
        ("fit blind.csv -o out", "blind.csv 'voltage' --columns"),
        ("fit log.csv --model magic -o out", "magic hybrid"),
        ("fit log.csv -o nowhere/out", "nowhere Create"),
        ("fit log.csv -o log.csv", "log.csv lost"),
        ("fit . -o log.csv", "log.csv lost"),
        ("compare log.csv --jobs 0", "--jobs -1"),
        ("fit short.csv --task soh -o out", "short.csv many cycles"),
        ("fit log.csv --units mA -o out", "--units current=mA"),
        ("fit log.csv", "--output"),
        ("compare log.csv --split fold", "log.csv 'fold'"),
        ("compare log.csv --split run", "train test"),
        ("compare log.csv --where run=none", "run=none 00_urban"),
        ("predict log.csv log.csv -o out", "log.csv not a saved model"),
        ("predict m.joblib blind.csv -o out", "blind.csv 'voltage'"),
        ("predict m.joblib log.csv --task soh -o out", "m.joblib --task soc"),
        ("predict m.joblib log.csv --confidence 90 -o out", "--confidence fraction"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_output_alone(command, log, line, words):
    Path("empty.csv").touch()
    log[:50].to_csv("short.csv", index=False)
    model = pickle.dumps(SOHRegressor() if "soh" in line else OCVLookup())
    earlier = b"run,time,soc\n" if line.startswith("predict") else model
    Path("out").write_bytes(earlier)
    log.drop(columns="voltage").to_csv("blind.csv", index=False)
    joblib.dump(fitted("OCVLookup"), "m.joblib")
    outcome = command(line)
    lines = outcome.err.splitlines()
    (message,) = (line for line in lines if not line.startswith("warning: "))
    assert outcome.code != 0
    assert [word for word in words.split() if word not in message] == []
    assert Path("out").read_bytes() == earlier


def test_a_failed_write_leaves_no_trace(command, log, monkeypatch):
    def fill_the_disk(_, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(joblib, "dump", fill_the_disk)
    assert "No space left" in command("fit log.csv --model ocv -o m.joblib").err
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


def test_slow_channels_and_invalid_labels_are_dealt_with(command, log):
    log["temperature"] = log["temperature"].where(log["time"] % 120 == 0)
    log.loc[7, "soc"] = 255
    log.to_csv("bms.csv", index=False)
    runs = "--where run=00_urban_25C --where run=01_highway_15C"
    summary = json.loads(
        command(f"fit bms.csv --model ocv -o m.joblib --json {runs}").out
    )
    assert (summary["runs"], summary["rows"]) == (2, (log["run"] < "02").sum() - 1)
    assert "temperature" in joblib.load("m.joblib").feature_names_in_
    assert command("predict m.joblib bms.csv -o out.parquet").code == 0
    assert rmse(pd.read_parquet("out.parquet")["soc"][8:], log["soc"][8:]) < 0.04


def test_a_pipeline_of_our_estimators_holds_no_state_of_scikit_learns(command, log):
    log[::6].to_csv("log.csv", index=False)
    outcome = command("fit log.csv --model pso-svr -o m.joblib --json")
    assert json.loads(outcome.out)["opens_in_later_releases"]
    assert "promise" not in outcome.err
    assert b"_sklearn_version" not in Path("m.joblib").read_bytes()
    assert type(joblib.load("m.joblib")) is Pipeline
    assert "--task soc" in command("predict m.joblib log.csv --task soh -o out").err


@pytest.mark.parametrize(
    ("model", "held"),
    [("mean", "DummyRegressor"), ("lags", "HistGradientBoostingRegressor")],
)
def test_fit_says_which_models_the_promise_does_not_cover(command, log, model, held):
    outcome = command(f"fit log.csv --model {model} -o m.joblib --json")
    assert not json.loads(outcome.out)["opens_in_later_releases"]
    assert f"scikit-learn's {held}" in outcome.err


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_released_pipeline_outlives_its_scikit_learn(command, log, monkeypatch):
    model = first_format("command-dnn")["model"]
    expected = model.predict(log.drop(columns="soc"))
    with monkeypatch.context() as patch:  # as if Pipeline had gained these since
        patch.setattr("sklearn.base.__version__", "0.1")
        del model.transform_input, model.verbose, model.memory
        joblib.dump(model, "m.joblib")
    outcome = command("predict m.joblib log.csv -o out.csv")
    assert (outcome.code, "0.1" in outcome.err) == (0, False)
    assert_allclose(pd.read_csv("out.csv")["soc"], expected, atol=1e-6)


def test_predict_writes_and_draws_a_filters_states(command, log):
    joblib.dump(fitted("KalmanSOC"), "m.joblib")
    assert command("predict m.joblib log.csv -o out.csv --plot states.png").code == 0
    written = pd.read_csv("out.csv").set_index(["run", "time"])
    expected = fitted("KalmanSOC").predict_states(data("")[0], 0.9)
    assert list(written) == list(expected)
    assert_allclose(written, expected, atol=1e-6)
    assert Path("states.png").read_bytes().startswith(b"\x89PNG")
    joblib.dump(fitted("OCVLookup"), "m.joblib")
    assert "KalmanSOC" in command("predict m.joblib log.csv -o o.csv --plot s.png").err


def test_fit_needs_no_labels_and_says_what_it_learned(command):
    X, y = field_log()
    X.to_csv("field.csv", index=False)
    outcome = command("fit field.csv --model kalman --capacity 3 -o m.joblib --json")
    assert json.loads(outcome.out)["learned"]["capacity"] == pytest.approx(3)
    for words in "mV RMS", "Covered: soc 0.", "What would help most":
        assert words in outcome.err
    assert rmse(joblib.load("m.joblib").predict(X), y) < 0.015
    assert "--capacity" in command("fit field.csv --model kalman -o m.joblib").err


def test_predict_smooths_with_a_filter_and_refuses_otherwise(command, log):
    joblib.dump(fitted("KalmanSOC"), "m.joblib")
    assert command("predict m.joblib log.csv -o out.csv --smooth").code == 0
    written = pd.read_csv("out.csv")
    assert_allclose(written["soc"], fitted("KalmanSOC").smooth(log), atol=1e-5)
    assert "soc_lower" not in written
    joblib.dump(fitted("OCVLookup"), "m.joblib")
    outcome = command("predict m.joblib log.csv -o out.csv --smooth")
    assert (outcome.code, "--smooth needs a filter" in outcome.err) == (1, True)


def test_a_pack_is_fitted_and_its_cells_written_and_drawn(command, log):
    X, y, cells = make_pack(
        4, n_cells=6, faults={2: "leak"}, return_cells=True, sample_period=20,
        random_state=0,
    )  # fmt: skip
    X.iloc[::3, X.columns.get_loc("voltage_4")] = np.nan
    X.assign(soc=y).to_csv("pack.csv")
    assert command("fit pack.csv --model pack -o m.joblib").code == 0
    outcome = command("predict m.joblib pack.csv -o out.csv --plot cells.png")
    assert "Cell 2 stands out: low SOC" in outcome.err
    written = pd.read_csv("out.csv")
    assert rmse(written[cells.columns], cells) < 0.01
    assert rmse(written["soc"], y) < 0.01
    assert Path("cells.png").read_bytes().startswith(b"\x89PNG")
    assert "each cell's voltage" in command("fit log.csv --model pack -o n.joblib").err


def test_export_writes_c_and_says_what_it_needs(command):
    joblib.dump(fitted("KalmanSOC"), "m.joblib")
    outcome = command("export m.joblib -o firmware --name cell")
    assert "Flash: about" in outcome.out
    assert "cell_update" in Path("firmware/cell.h").read_text()
    state = json.loads(command("export m.joblib -o firmware --json").out)["state"]
    assert f"RAM: {state:,} bytes" in outcome.out
    joblib.dump(fitted("OCVLookup"), "m.joblib")
    outcome = command("export m.joblib -o firmware")
    assert (outcome.code, "These can: KalmanSOC" in outcome.err) == (1, True)


def test_a_long_fit_shows_progress_and_a_short_one_none(command, log, monkeypatch):
    line = "fit log.csv --model dnn -o m.joblib --json"
    monkeypatch.setattr("skbattery._utils.progress._DELAY", 0)
    assert "epoch" not in command(line).err  # it is no terminal
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("skbattery._utils.progress._DELAY", 1000)
    assert "epoch" not in command(line).err
    monkeypatch.setattr("skbattery._utils.progress._DELAY", 0)
    result = command(line)
    assert "DNNRegressor" in result.err and "epoch" in result.err
    assert json.loads(result.out)["model"] == "dnn"


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_explained_once_on_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    with explaining_first_use():
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert capsys.readouterr().err.count("Compiling") == is_terminal


def test_a_service_says_that_it_compiles_and_whether_that_is_kept(capsys):
    for function, said in (
        (numba.njit(lambda: 1), "NUMBA_CACHE_DIR"),
        (jit(one), "skip"),
    ):
        function._cache.flush()
        with explaining_first_use(is_service=True):
            function()
        assert said in capsys.readouterr().err


def one():
    return 1


def test_the_charger_s_voltage_makes_labels_and_a_shunt_monitor(command):
    X, y = solar_log("LFP")
    X.to_csv("bank.csv", index=False)
    line = "fit bank.csv --model shunt --capacity 100 -o m.joblib --full-voltage"
    assert "--full-voltage 3.5 V cannot be" in command(line, 3.5).err
    assert command(line, 56.3).code == 0
    assert command("predict m.joblib bank.csv -o out.csv").code == 0
    assert (pd.read_csv("out.csv")["soc"] - y)[720:].abs().max() < 0.03
