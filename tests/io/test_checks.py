"""What the reader notices, repairs or refuses, and how it says so."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.reading import disagreements
from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log
from skbattery.io._read import read_table


def cycle(n=200):
    """A discharge and a charge at 2 A, with a row every 10 s."""
    current = np.where(np.arange(n) < n / 2, -2.0, 2.0)
    charge = np.cumsum(current) * 10 / 3600
    voltage = 4.1 + 1.5 * charge + 0.02 * current
    return pd.DataFrame(
        {"time": np.arange(n) * 10.0, "voltage": voltage, "current": current}
    )


@pytest.fixture
def read(export):
    def read(table, name="cell.csv", **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        return read_log(export(text, name), **options)

    return read


def times(log):
    return log.index.get_level_values("time").tolist()


def runs(log):
    return log.index.get_level_values("run").tolist()


def with_time(time, **others):
    return pd.DataFrame({"time": time, "voltage": 3.7, "current": 0.0, **others})


def stamps(seconds, spelling="%Y-%m-%d %H:%M:%S"):
    return pd.to_datetime(np.asarray(seconds), unit="s", origin="2024-03-20").strftime(
        spelling
    )


@pytest.mark.parametrize("pulsed", [False, True])
def test_discharge_positive_current_is_refused_until_declared(read, pulsed):
    truth = cycle()
    if pulsed:
        truth["current"] = np.resize([-2.0, 0.0, 1.0], 200)
        truth["voltage"] = 3.7 + 0.03 * truth["current"]
    flipped = truth.assign(current=-truth["current"])
    with pytest.raises(DataError, match='current_sign="discharge"'):
        read(flipped)
    assert_allclose(read(flipped, current_sign="discharge"), truth.iloc[:, 1:])
    with pytest.warns(DataWarning, match="against the current's sign"):
        assert_allclose(read(flipped, current_sign="charge"), flipped.iloc[:, 1:])


def test_state_column_settles_the_sign(read):
    truth = cycle()
    state = np.where(truth["current"] < 0, "Discharge", "Charge").astype(object)
    with pytest.warns(DataWarning, match="Negated"):
        log = read(truth.assign(current=-truth["current"], Status=state))
    assert_array_equal(log["current"], truth["current"])
    state[99] = "O"
    unsigned = truth.assign(current=2.0, what=state)
    with pytest.raises(DataError, match='no sign.*"state"'):
        read(unsigned)
    assert_array_equal(
        read(unsigned, columns={"state": "what"})["current"], truth["current"]
    )


def test_wall_clock_settles_the_time_unit(read):
    truth = cycle()
    # A day's pause, and dates that are ambiguous, must not mislead.
    wall = stamps(
        truth["time"] + 86400 * (truth.index > 50) - 86400 * 18, "%d/%m/%Y %H:%M"
    )
    table = truth.assign(time=truth["time"] / 60, DPT=wall)
    assert_allclose(times(read(table)), truth["time"])
    with pytest.warns(DataWarning, match="against its label"):
        log = read(table.rename(columns={"time": "Test Time (s)"}))
    assert_allclose(times(log), truth["time"])
    with pytest.warns(DataWarning, match="followed units="):
        assert_allclose(times(read(table, units={"time": "s"})), table["time"])


def test_counter_settles_or_questions_the_units(read):
    truth = cycle()
    table = truth.assign(**{"Capacity (Ah)": truth.index % 100 * 20 / 3600})
    milli = table.assign(current=1000 * truth["current"])
    with pytest.warns(DataWarning, match="read in mA"):
        assert_allclose(read(milli)["current"], truth["current"])
    with pytest.warns(DataWarning, match="time was read in h"):
        assert_allclose(
            times(read(table.assign(time=truth["time"] / 3600))), truth["time"]
        )
    with pytest.warns(DataWarning, match="0.001 times.*units="):
        read(milli.rename(columns={"current": "I (A)", "time": "t (s)"}))
    with pytest.warns(DataWarning, match='units={"current": "mA"}'):
        read(milli.drop(columns="Capacity (Ah)"))


def test_unlabelled_clock_with_odd_steps(read):
    table = with_time(np.arange(30) * 1000).rename(columns={"time": "Timestamp"})
    with pytest.warns(DataWarning, match="no unit and was read in s.*units="):
        read(table)
    assert times(read(table, units={"time": "ms"})) == pytest.approx(range(30))


def test_ambiguous_dates(read):
    table = with_time(["01/02/2024 10:00", "02/02/2024 10:00"])
    with pytest.raises(DataError, match="dayfirst="):
        read(table)
    assert times(read(table, dayfirst=True)) == [0, 86400]
    assert times(read(table, dayfirst=False)) == [0, 31 * 86400]
    with pytest.warns(DataWarning, match="day first"):
        assert times(read(with_time(["01/02/2024 23:59", "02/02/2024 00:01"]))) == [
            0,
            120,
        ]


@pytest.mark.parametrize(
    "clock",
    [
        ["23:59:50", "00:00:00", "00:00:10"],
        ["11:59:50 PM", "12:00:00 AM", "12:00:10 AM"],
        ["59:50.0", "00:00.0", "00:10.0"],
        [20240131235950, 20240201000000, 20240201000010],
        [f"2024-10-27T02:{x}:00" for x in ("59:50+02", "00:00+01", "00:10+01")],
    ],
)  # fmt: skip
def test_clocks_that_wrap(read, clock):
    assert np.diff(times(read(with_time(clock)))).tolist() == [10, 10]


def test_other_layouts_of_time(read):
    with pytest.warns(DataWarning, match="year first"):
        log = read(with_time(["23-10-30 23:59:59", "23-10-31 00:00:01"]))
    assert times(log) == [0, 2]
    assert times(read("Time (mm:ss),U,I\n1:00,3.7,0\n1:05,3.7,0\n")) == [60, 65]
    with pytest.warns(DataWarning, match="as hours and minutes"):
        assert times(read(with_time(["1:00", "1:05"]))) == [3600, 3900]
    with pytest.warns(DataWarning, match="shows no seconds"):
        read(with_time(["1/20/2024 10:00"] * 3 + ["1/20/2024 10:01"] * 3))


def test_comma_that_may_mark_decimals_or_thousands(read):
    at_rest = "".join(f"{x};4;0\n" for x in range(1000))
    with pytest.warns(DataWarning, match="decimals or thousands"):
        log = read("t;U;I\n" + at_rest.replace("\n500;4;0", "\n500;4;1,500"))
    assert log["current"].max() == 1.5
    with pytest.warns(DataWarning, match="decimals or thousands"):
        assert read('t,U (mV),I (A)\n0,"3,700",0\n')["voltage"].item() == 3.7


def test_restart_makes_a_new_run(read):
    with pytest.warns(DataWarning, match="restarts 1 time.*row 5"):
        log = read(with_time([0, 10, 20, 0, 10, 20]))
    assert runs(log) == ["cell"] * 3 + ["cell#2"] * 3
    with pytest.warns(DataWarning, match="restarts"):
        log = read(with_time([0, 5, 0, 1, 0, 1], run=[7, 7, 8, 8, 7, 7]))
    assert runs(log) == ["7", "7", "8", "8", "7#2", "7#2"]


def test_clock_of_each_step_is_joined(read):
    table = with_time([0, 0.5, 1, 0, 0.5, 0.25, 1], Step=[1, 1, 1, 2, 2, 3, 3])
    with pytest.warns(DataWarning, match="end to end"):
        assert times(read(table)) == [0, 0.5, 1, 1, 1.5, 1.75, 2.5]
    table = table.rename(columns={"time": "Relative Time(s)"})
    table["Absolute Time"] = stamps([0, 0, 1, 1, 1, 900, 901])
    assert times(read(table)) == [0, 0.5, 1, 1, 1.5, 900.5, 901.25]


@pytest.mark.parametrize(
    ("clock", "expected", "message"),
    [
        ([0, 10, 20, 0, 20, 30], [0, 10, 20, 20, 20, 30], "drops to 0"),
        ([0, 10, 30, 20, 40, 50], None, "goes back a little"),
        ([50, 10, 30, 20, 70, 60, 40, 80], None, "not in order"),
        ([0, np.nan, 20], [0, 20], "Left out 1 row.*row 3"),
    ],
)
def test_faults_of_the_clock(read, clock, expected, message):
    with pytest.warns(DataWarning, match=message):
        log = read(with_time(clock))
    assert times(log) == (expected or clock)
    assert set(runs(log)) == {"cell"}


def test_shuffled_rows_keep_their_times():
    table = pd.concat([cycle(40).assign(run=x, step=np.arange(40)) for x in range(9)])
    table = table.sample(frac=1, random_state=0)
    with pytest.warns(DataWarning, match="not in order"):
        assert times(read_log(table)) == table["time"].tolist()


def test_records_of_another_kind_are_left_out(read):
    rows = [f"$1;{t};3.7;-1;0\n" + f"$9;{t};31;32\n" * (t % 5 == 4) for t in range(20)]
    with pytest.warns(DataWarning, match="4 row.* of another kind"):
        log = read("".join(rows), columns=[None, "time", "voltage", "current"])
    assert log[["voltage", "current"]].to_numpy().tolist() == [[3.7, -1]] * 20


@pytest.mark.parametrize("label", ["Battery power (W)", "current_w", "Power"])
def test_watts_are_never_amperes_and_keep_their_column(label):
    table = cycle()
    watts = table.drop(columns="current").assign(
        **{label: table.eval("voltage*current")}
    )
    log = read_log(watts, columns={"current": label})
    np.testing.assert_allclose(log["current"], table["current"])
    assert list(log) == ["voltage", "current", label]
    beside = read_log(table.assign(Power=7.0))
    assert beside["current"].tolist() == table["current"].tolist()
    assert list(beside) == ["voltage", "current", "Power"]


def test_newest_first_is_one_run(read):
    assert read(cycle()[::-1]).index.tolist() == [
        ("cell", t) for t in cycle()["time"][::-1]
    ]


def test_runs_keep_their_labels(read):
    assert runs(read(with_time([0, 0], run=["1.1", "1.10"]))) == ["1.1", "1.10"]
    assert runs(read(with_time([0, 0, 1, 1], run=[9, 2, 9, 2]))) == [9, 2, 9, 2]
    with pytest.warns(DataWarning, match="values of 'Cell ID' as a run"):
        log = read(with_time([0, 0, 1, 1], **{"Cell ID": list("abab")}))
    assert runs(log) == log["Cell ID"].tolist() == list("abab")
    assert set(runs(read(with_time([0, 1, 2, 3], Battery=[80, 80, 79, 79])))) == {
        "cell"
    }


def test_files_never_share_a_run(export, tmp_path):
    text = with_time([0, 1]).to_csv(index=False)
    paths = [export(text, name) for name in ("a/cell.csv", "b/cell.csv", "b/cell.txt")]
    assert read_log(paths).groupby("run").size().tolist() == [2, 2, 2]
    text = with_time([0, 1], run=1).to_csv(index=False)
    with pytest.warns(DataWarning, match="same run labels"):
        log = read_log([export(text, "x.csv"), export(text, "y.csv")])
    assert runs(log) == ["x/1", "x/1", "y/1", "y/1"]
    with pytest.raises(DataError, match="given twice"):
        read_log([paths[0], tmp_path / "a"])


def test_folder(export, tmp_path):
    with pytest.raises(DataError, match="holds no CSV"):
        read_log(tmp_path)
    export(with_time([0], temperature=20).to_csv(index=False), "b.bdf.csv")
    export(with_time([0]).to_csv(index=False), "a.txt")
    export("Measured on Monday.", "README.txt")
    export("lock", "~$b.xlsx")
    with pytest.warns(DataWarning) as caught:
        log = read_log(tmp_path)
    assert runs(log) == ["a", "b"]
    assert "README.txt" in str(caught[0].message)
    assert "a.txt: This file has no temperature" in str(caught[1].message)


def test_pack(read):
    text = (
        "Time, Current (A), Voltage (V), SOC, Cell 1 (mV), Cell 2 (mV), Cell 3 (mV), "
        "Temp 1, Temp 2, Temp 3, Highest Cell Voltage (mV), split\n"
        "0, 0, 6.6, 50, 3290, 3310, 0, 0, 21, 22, 3310, train\n"
        "1, 0, 6.6, 49, 3280, 3320, 0, 0, 21, 23, 3320, train\n"
    )
    assert read(text).iloc[1].to_dict() == pytest.approx(
        {"voltage": 6.6, "current": 0, "temperature": 21, "soc": 0.49}
        | {
            "voltage_1": 3.28,
            "voltage_2": 3.32,
            "temperature_2": 21,
            "temperature_3": 23,
        }
        | {"Highest Cell Voltage (mV)": 3320, "split": "train"}
    )
    with pytest.warns(DataWarning, match="sum of"):
        assert_allclose(read(text.replace("Voltage (V)", "x"))["voltage"], 6.6)


def test_dead_temperature(read):
    assert "temperature" not in read(with_time([0, 1], temperature=-2500.0))
    zeros = with_time([0, 1], temperature=0.0)
    with pytest.warns(DataWarning, match="no temperature"):
        assert "temperature" not in read(zeros)
    assert "temperature" in read(zeros, columns={"temperature": "temperature"})
    with pytest.warns(DataWarning, match="1 impossible"):
        log = read(with_time([0, 1, 2], temperature=[0, -127, 0.5]))
    assert_array_equal(log["temperature"], [0, np.nan, 0.5])


@pytest.mark.parametrize(
    ("line", "message", "last"),
    [
        ("3,#N/A,-1,20\n", "no number in 1 row.*row 5", [np.nan, -1, 20]),
        ("3,3.5,inf,20\n", "no number in 1 row", [3.5, np.nan, 20]),
        ("3,3,5,-1,20\n", "more fields.*row 5", [np.nan] * 3),
        ("3,3.5,-1\n", "fewer fields", [3.5, -1, np.nan]),
        ("3,3.5,-1", "cut short", [3.5, np.nan, np.nan]),
        ("Total,10.5,-3,60\n", "totals", [3.5, -1, 20]),
    ],
)
def test_faulty_rows_are_reported(read, line, message, last):
    text = "t,U,I,T\n0,3.5,-1,20\n1,3.5,-1,20\n2,3.5,-1,20\n" + line
    with pytest.warns(DataWarning) as caught:
        assert_array_equal(read(text).iloc[-1], last)
    assert pd.Series([str(x.message) for x in caught]).str.contains(message).any()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "cell.csv: the file is empty"),
        ("time,voltage,current\n", {}, "no rows"),
        ("Dear colleague,\nsee the attachment.", {}, "no table"),
        ("BIO-LOGIC MODULAR FILE", {}, "Export it as text"),
        ("t,U,I\n0,3,7,1,5\n1,3,6,1,5\n", {}, "commas seem to stand inside"),
        ("t;U;I\n1;0;3.7;1\n2;9;3.7;1\n", {}, "start with a row number"),
        ("t,U,I (mA/g)\n0,3.7,1\n", {}, "'mA/g'.*units="),
        ("t,U,I (\ufffdA)\n0,3.7,1\n", {}, "units="),
        ("Time (ticks),U,I\n0,3.7,1\n", {}, "'ticks'.*units="),
        ("t,U (V),I\n0,3700,1\n", {}, "no battery.*units="),
        ("t,U,U,I\n0,3.7,3.2,1\n", {}, "may both be the voltage.*columns="),
        ("t,U,I,x\n0,3.7,low,1\n", {}, "'I' holds 'low'"),
        ("t,U,I\nnoon,3.7,1\n", {}, "'t' holds 'noon'"),
        ("t,U,I\n0,3.7,1\nt,I,U\n1,1,3.7\n", {}, "another header starts at row 3"),
        ('t,U,I,x\n0,3.7,1,"a\n1,3.7,1,b\n2,3.7,1,c"\n', {}, "mark near line 2"),
        ("t,U,I\n0,3.7,1\n", {"columns": {"voltage": "E"}}, "'E'.*'t', 'U', 'I'"),
        ("t,U,I\n0,3.7,1\n", {"columns": {"volts": "U"}}, "columns= pairs"),
        ("t,U,I\n0,3.7,1\n", {"units": {"current": "V"}}, "expected A, mA"),
        ("t,U,I\n0,3.7,1\n", {"units": {"curent": "A"}}, "names 'curent'"),
        ("t,U,I\n0,3.7,1\n", {"current_sign": "minus"}, "current_sign= is 'minus'"),
    ],
)  # fmt: skip
def test_errors_name_cause_and_remedy(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_account_is_plain_data(read):
    log = read("Cell 7\nTime (h);U (mV);I (A)\n0,5;3700;1\n")
    files = json.loads(json.dumps(log.attrs["files"]))
    assert (files[0]["name"], files[0]["rows"]) == ("cell.csv", 1)
    assert files[0]["columns"]["voltage"] == {"source": "U (mV)", "unit": "mV"}
    assert "Read commas as decimal marks." in files[0]["notes"]
    assert b"skbattery" not in pickle.dumps(log)


def test_cycle_tables_and_logs_without_voltage(export):
    path = export(
        "Cell,Cycle_Index,SOH (%),Capacity (mAh),voltage_mean\n"
        "a,1,99,1980,4\na,2,98,1960,4\nb,1,97,1940,4\nb,2,96,1920,4\n"
    )
    with pytest.raises(DataError, match="no column for time"):
        read_log(path)
    with pytest.warns(DataWarning, match="as a run"):
        table = read_table(path)
    assert table.index.names == ["run", "cycle"]
    assert_allclose(
        table.loc[("b", 1), ["soh", "capacity", "voltage_mean"]].astype(float),
        [0.97, 1.94, 4],
    )
    with pytest.raises(DataError, match="no column for time"):
        read_table(export("cycle,voltage,current\n" + "1,3.7,1\n" * 5))
    assert read_table(export("time,current\n0,1\n")).columns.tolist() == ["current"]


def test_reading_loads_no_heavy_library(export):
    path = export(cycle().to_csv(index=False))
    code = (
        "import sys; from skbattery.io import read_log; read_log(sys.argv[1]); "
        "sys.exit(', '.join({'torch', 'sklearn', 'numba'} & set(sys.modules)) or None)"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_real_exports(data_folder):
    folder = data_folder / "exports"
    expected = json.loads((folder / "expected.json").read_text("utf-8"))
    assert not {
        x["file"]: wrong for x in expected if (wrong := disagreements(folder, x))
    }


@pytest.mark.filterwarnings("ignore:nasa_log.parquet.*has no number in 2 row")
def test_real_tables_read_unchanged(data_folder):
    for path in data_folder.glob("*.parquet"):
        table = pd.read_parquet(path)
        pd.testing.assert_frame_equal(
            read_table(path).reset_index(),
            table.astype({"time": float}) if "time" in table else table,
            check_like=True,
            check_exact=True,
        )
