"""Writing and reading back, damaged files, and limits."""

import contextlib
import csv
import gzip
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from skbattery._files import unpacking
from skbattery._files.writing import write_text
from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log, write_bdf


@st.composite
def logs(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.integers(1, 30))
    labels = draw(
        st.lists(
            st.sampled_from(["log", "a,b", 'é "c"', "1.10"]), min_size=1, unique=True
        )
    )
    runs = {}
    for label in labels if len(labels) > 1 else ["log"]:
        current = rng.normal(0, 2, n) * draw(st.sampled_from([1e-6, 1]))
        columns = {"voltage": 3.7 + 0.02 * current, "current": current}
        columns |= {"temperature": rng.uniform(-30, 60, n), "soc": rng.uniform(0, 1, n)}
        columns |= {f"voltage_{x}": rng.uniform(2, 4, n) for x in (1, 2)}
        columns |= {f"temperature_{x}": rng.uniform(5, 40, n) for x in (1, 2)}
        columns |= {
            "cycle": np.arange(n) // 7,
            "step": np.arange(n) // 3,
            "split": "test",
        }
        runs[label] = pd.DataFrame(columns, np.cumsum(rng.choice([0, 0.1, 1, 600], n)))
    log = pd.concat(runs, names=["run", "time"])
    return log.drop(
        columns=draw(st.lists(st.sampled_from(["soc", "cycle", "split"]), unique=True))
    )


@given(logs(), st.sampled_from([".bdf.csv", ".bdf.gz", ".parquet"]))
def test_what_is_written_reads_back_exactly(tmp_path_factory, log, ending):
    path = tmp_path_factory.mktemp("bdf") / f"log{ending}"
    write_bdf(log, path)
    pd.testing.assert_frame_equal(
        read_log(path), log, check_like=True, check_exact=True
    )


def test_written_file_has_the_format_s_labels(tmp_path):
    log = pd.DataFrame(
        {"current": [0, -2], "voltage": [3.7, 3.6], "=note": ["=1+1", "-5"]},
        pd.to_datetime([100, 110], unit="s", utc=True).rename("time"),
    )
    write_bdf(log, path := tmp_path / "cell.csv")
    assert path.read_text().splitlines() == [
        "Test Time / s,Voltage / V,Current / A,'=note,Unix Time / s",
        "0,3.7,0,'=1+1,100",
        "10,3.6,-2,-5,110",
    ]
    with pytest.raises(DataError, match="needs 'voltage'"):
        write_bdf(log.drop(columns="voltage"), path)
    with pytest.warns(DataWarning, match="no zone"):
        write_bdf(log.tz_localize(None), path)


@pytest.mark.parametrize(
    "labels",
    [
        ["Step Count / 1", "Temperature T2 / degC"],
        ["Step ID", "Temperature T1 / degC", "Temperature T2 / degC"],
    ],
)
def test_a_column_that_stood_in_is_written_as_what_it_is(tmp_path, labels):
    table = {"Test Time / s": [0, 1], "Voltage / V": 3.7, "Current / A": 0}
    table = pd.DataFrame(table | {x: 20 + at for at, x in enumerate(labels)})
    write_bdf(read_log(table), path := tmp_path / "cell.csv")
    pd.testing.assert_frame_equal(pd.read_csv(path), table, check_like=True)


@pytest.mark.parametrize("text", ["=A1", "+cmd", "-2+3", "@SUM(1)", " =A1", "\tx"])
def test_no_cell_or_label_is_a_formula(text):
    table = pd.DataFrame({text: [text], "time": -1.5, "kind": pd.Categorical([text])})
    write_text(table, file := io.BytesIO())
    rows = list(csv.reader(io.StringIO(file.getvalue().decode(), newline="")))
    safe = f"'{text}"
    assert rows == [[safe, "time", "kind"], [safe, "-1.5", safe]]
    assert table.iloc[0, 0] == text


def _samples():
    table = pd.DataFrame({"time": np.arange(20.0), "voltage": 3.7, "current": -1.5})
    table.to_excel(workbook := io.BytesIO(), index=False)
    savemat(matlab := io.BytesIO(), {"meas": dict(table.items())})
    dated = "Title\nDate;Step;U;I;MD\n;;[mV];[mA];\n" + "".join(
        f"13/01/2024 1:{x:02}:00 PM;{x // 5};3.700,5;1500;D\n" for x in range(20)
    )
    return {
        "csv": table.to_csv().encode(),
        "dated": dated.encode("utf-16"),
        "gzip": gzip.compress(dated.encode(), mtime=0),
        "parquet": table.to_parquet(),
        "excel": workbook.getvalue(),
        "matlab": matlab.getvalue(),
    }


SAMPLES = _samples()
EDITS = st.tuples(
    st.floats(0, 1),
    st.sampled_from([0, 1, 1, 9, 10**6]),
    st.binary(max_size=2)
    | st.sampled_from([b'"', b"\n", b",", b";", b"1e999", b"9" * 30]),
)


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
@pytest.mark.parametrize("kind", SAMPLES)
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
def test_damage_gives_a_log_or_our_own_error(kind, edits):
    content = bytearray(SAMPLES[kind])
    for share, length, new in edits:
        start = int(share * len(content))
        content[start : start + length] = new
    with contextlib.suppress(DataError):
        log = read_log(io.BytesIO(content))
        assert np.isfinite(log.index.get_level_values("time")).all()
        assert log["voltage"].dtype.kind == log["current"].dtype.kind == "f"


@pytest.mark.parametrize("kind", SAMPLES)
def test_samples_read_before_they_are_damaged(kind):
    assert read_log(io.BytesIO(SAMPLES[kind]))["current"].tolist() == [-1.5] * 20


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("09000000a0000000", "ff7f0000a0000000"),  # an unknown type of number
        ("060000000800000006000000", "060000000800000006080000"),  # no imaginary part
    ],
)
def test_matlab_damage_that_would_crash_scipy(right, wrong):
    damaged = SAMPLES["matlab"].replace(bytes.fromhex(right), bytes.fromhex(wrong))
    with pytest.raises(DataError, match="wrong type"):
        read_log(io.BytesIO(damaged))


def test_size_limits(export, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED", 2**20)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**22))
    savemat(matlab := io.BytesIO(), {"x": np.zeros(2**19)}, do_compression=True)
    for content in gzip.compress(bytes(2**22)), packed.getvalue(), matlab.getvalue():
        with pytest.raises(DataError, match="unpacks to more than the limit"):
            read_log(export(content))
    monkeypatch.setattr(unpacking, "MAX_BYTES", 100)
    for source in export(SAMPLES["csv"]), io.BytesIO(SAMPLES["csv"]):
        with pytest.raises(DataError, match="larger than the limit"):
            read_log(source)


def test_column_limits(export, tmp_path):
    with pytest.raises(DataError, match="6,003 columns"):
        read_log(export("t,U,I" + ",x" * 6000 + "\n0,3.7,1" + ",0" * 6000))
    with pytest.raises(DataError, match="one line has 4,001 fields"):
        read_log(export("t,U,I\n" + "0,3.7,1\n" * 5000 + "," * 4000))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ1000000"] = 1
    book.save(path := tmp_path / "sparse.xlsx")
    with pytest.raises(DataError, match="limit is 100,000,000 cells"):
        read_log(path)


def test_steps_sensors_and_the_ambient_have_the_labels_of_version_1_3(export, tmp_path):
    def written(header, row):
        text = f"Test Time / s,Voltage / V,Current / A,{header}\n0,3.7,0,{row}\n"
        write_bdf(read_log(export(text)), path := tmp_path / "out.csv")
        return pd.read_csv(path).iloc[0, 3:].to_dict()

    before = "Step Index / 1,Surface Temperature / degC,Surface Temperature T1 / degC"
    assert written(before, "2,21,22") == {
        "Step ID": 2,
        "Surface Temperature / degC": 21,
        "Temperature T1 / degC": 22,
    }
    assert written("Chamber Temp (C)", "23") == {"Ambient Temperature / degC": 23}
    assert written("Cell Temp (C),Chamber Temp (F)", "30,68") == {
        "Surface Temperature / degC": 30,
        "Ambient Temperature / degC": pytest.approx(20),
    }


def test_a_spreadsheets_durations_may_be_whole_days(tmp_path):
    book, days = openpyxl.Workbook(), [0, 0.5, 1, 1.5, 2, 59, 62, 62.5]
    book.active.append(["Test Time", "Voltage(V)", "Current(A)"])
    for row, day in enumerate(days, start=2):
        book.active.append([day, 4 - day / 1000, -1.0])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(path := tmp_path / "log.xlsx")
    with warnings.catch_warnings(action="ignore"):
        time = read_log(path).index.get_level_values("time")
    assert list(time / 86_400) == days
