"""The same four readings, as vendors export them and as people save them."""

# ruff: noqa: E501  (one export to a line)

import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log

TIME = [0, 90, 1800, 93784.5]
VOLTAGE = [3.6, 3.7005, 3.65, 3.5]
CURRENT = [0, 1.5, 0, -1.25]
TEMPERATURE = [25, 25.5, 30, -10]

SPELLINGS = {
    "s": "0|90|1800|93784.5",
    "ms": "0|90000|1800000|93784500",
    "min": "0|1.5|30|1563.075",
    "h": "0|0.025|0.5|26.05125",
    "grouped": "0|90.0|1,800.0|93,784.5",
    "swiss": "0|90.0|1'800.0|93 784.5",
    "hms": "0:00:00|0:01:30|00:30:00|26:03:04.5",
    "days": "  0d 00:00:0|  0d 00:01:30|0d 00:30:00|1d 02:03:4.5",
    "colons": ":0:00:00:00|:0:00:01:30|:0:00:30:00|:1:02:03:04.5",
    "hmsms": "0:00:00:000|0:01:30:000|0:30:00:000|26:03:04:500",
    "dotnet": "00:00:00|00:01:30|00:30:00|1.02:03:04.5",
    "words": "0s|1min 30s|30min|26h 3min 4.5s",
    "V": "3.6|3.7005|3.65|3.5",
    "mV": "3600|3700.5|3650|3500",
    "sci": "3.6E+000|3.7005E+000|3.65E+000|3.5E+000",
    "A": "0|1.5|0|-1.25",
    "mA": "0|1500|0|-1250",
    "uA": "0|1500000|0|-1250000",
    "dA": "0|15|0|-12.5",
    "mixed": "0 A|1500 mA|0A|-1.25 A",
    "books": "0|+1.5|0|(1.25)",
    "typeset": "0|１.５|0|−1.25",
    "unsigned": "0|1.5|0|1.25",
    "MD": "R|C|R|D",
    "words_state": "Rest|CC_Chg|Rest|CC_DChg",
    "landt_state": "R|C_CC|R|D_CC",
    "C": "25|25.5|30|-10",
    "K": "298.15|298.65|303.15|263.15",
    "F": "77|77.9|86|14",
    "unit_C": " C | C | C | C ",
    "n": "1|2|3|4",
    "zero": "0|0|0|0",
    "open": "-2501.7|-2501.8|-2501.7|-2501.9",
}


def table(header, columns, delimiter="\t"):
    rows = zip(*(SPELLINGS[name].split("|") for name in columns.split()), strict=True)
    return "".join(delimiter.join(row) + "\n" for row in [header.split("|"), *rows])


CLEAN = table("Time (s)|Voltage (V)|Current (A)|Temperature (°C)", "s V A C", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
FRAME = pd.DataFrame(
    {"time": TIME, "voltage": VOLTAGE, "current": CURRENT, "temperature": TEMPERATURE}
)


def check(log):
    assert log.index.names == ["run", "time"]
    assert log.index.get_level_values("run").nunique() == 1
    assert_allclose(log.index.get_level_values("time"), TIME, atol=1e-6)
    assert_allclose(log[list(FRAME)[1:]], FRAME.iloc[:, 1:], atol=1e-9)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time|voltage|current|temperature", "s V A C"),
        ("  TIME (MIN) |VOLTAGE(MV)| current [ma]|TEMP (K)", "min mV mA K"),
        ("time_ms|voltageMV|CurrentmA|temp_f", "ms mV mA F"),
        ("t|V|I|T", "s V A C"),
        ("Zeit in h|Spannung in V|Strom in µA|Temperatur in °C", "h V uA C"),
        ("Test Time / s|Voltage / V|Current / A|Temperature T1 / degC", "s V A C"),
        ("test_time_millisecond|voltage_volt|current_ampere|ambient_temperature_celsius", "ms V A C"),
        ("Data Point|Test Time (s)|Current (A)|Voltage (V)|Aux_Temperature(°C)_1", "n s A V C"),
        ("Test_Time|Current|Voltage|dV/dt|Aux_Temperature_1(C)", "s A V n C"),
        ("time/s|control/mA|<Ewe>/V|<I>/mA|I Range|Temperature/øC", "s n sci mA n C"),
        ("~Time[h]|t-Step[h]|U[V]|I[A]|T1[\ufffdC]|State", "h n V A C n"),
        ("Rec#|Test (Min)|Step (Min)|Amps|Volts|State|Temp 1", "n min n unsigned V MD C"),
        ("Test Time (sec)|Current|Voltage|MD|EVTemp (C)", "grouped unsigned V MD C"),
        ("TestTime|Amps|Volts|State|Aux #1| Units|Aux #2| Units", "days unsigned V MD open unit_C C unit_C"),
        ("Test Time|Current (A)|Voltage (V)|Aux #1|EVTemp (C)", "colons A V n C"),
        ("Time|Cumulative Time|Cur(mA)|Voltage(V)|T1(℃)|t1(℃)", "n hms mA V C zero"),
        ("Time(H:M:S:ms)|Vol(mV)|Cur(mA)|Status|Temperature", "hmsms mV mA words_state C"),
        ("总时间|电压(V)|电流(mA)|温度(℃)", "hms V mA C"),
        ("Test(Sec)|Amps|Volts|State|Temp", "s unsigned V landt_state C"),
        ("Program Duration#s|Voltage#V|Current#A|T1#degC", "swiss V A C"),
        ("Prog Time|Voltage|Current|LogTemp001", "dotnet V A C"),
        ("Run Time (h)|Current (A)|Potential (V)|Circuit Temperature (°C)|Temperature (°C)", "h A V n C"),
        ("Uptime|Cell Voltage Max|Pack Voltage|Current (0.1A)|Temp", "words n V dA C"),
        ("time|voltage|current|temperature", "s V mixed C"),
        ("time|voltage|current|temperature", "s V books C"),
        ("time|voltage|current|temperature", "s V typeset C"),
    ],
)  # fmt: skip
def test_names_and_units(export, header, columns):
    check(read_log(export(table(header, columns))))


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SETTINGS = "".join(f"ctrl{n}_val        0.000      1.500    \n" for n in range(70))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.rstrip(),
        "".join(f'"{line}"\r\n' for line in CLEAN.splitlines()),
        CLEAN + "\0" * 30,
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1800", "1.800").replace("93784", "93.784"),
        "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
        'Cell 7, 5" pouch\n\nVoltage,3.7,Current,1\n\0\n' + CLEAN,
        "EC-Lab ASCII FILE\n" + SETTINGS + CLEAN.replace(",", "\t"),
        "Step Time,Voltage(V),Current(A)\n60,4.2,1\n60,3.0,1\n\n" + CLEAN,
        "Time,Voltage,Current,Temp\n[h],[mV],[mA],[K]\n" + table("", "h mV mA K", ","),
        "Test,Measured,Measured,Cell\nTime,Voltage,Current,Temp\n" + "".join(ROWS),
        '"Time\n(s)","Voltage\n(V)","Current\n(A)",Temp\n' + "".join(ROWS),
        HEADER + ",,,\n\n" + "".join(ROWS[:2]) + "\n" + HEADER + "".join(ROWS[2:]) + "End\n",
        HEADER + "".join(row.replace("\n", ",\n") for row in ROWS),
        "".join(f",,{line}" for line in [HEADER, *ROWS]),
    ],
)  # fmt: skip
def test_layouts(export, text):
    check(read_log(export(text)))


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"],
)
def test_encodings(export, encoding):
    check(read_log(export("Prüfung\n" + CLEAN, encoding=encoding)))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gb18030", "总时间|电压(V)|电流(A)|温度(℃)|备注"),
        ("cp1251", "Time|U|I|Temp|Примечание оператора о состоянии испытания"),
    ],
)
def test_code_pages_keep_labels(export, encoding, header):
    log = read_log(export(table(header, "s V A C n"), encoding=encoding))
    check(log)
    assert log.columns[-1] == header.split("|")[-1]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%Y%m%dT%H%M%S.%f",
        "%Y/%m/%d %H:%M:%S,%f",
        "%Y年%m月%d日 %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d/%m/%y %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%d-%b-%y %I:%M:%S.%f %p",
        "%B %d, %Y %H:%M:%S.%f",
        "%a %b %d %H:%M:%S.%f %Y",
        "%d/%m/%Y\t%H:%M:%S.%f",
    ],
)
def test_wall_clocks(export, spelling):
    start = dt.datetime(2024, 1, 31, 11, 45)
    lines = ["Date\tTime" if "\t" in spelling else "Timestamp"]
    lines += [(start + dt.timedelta(seconds=x)).strftime(spelling) for x in TIME]
    rest = table("U|I|Temp", "V A C").splitlines()
    check(read_log(export("\n".join(map("\t".join, zip(lines, rest, strict=True))))))


@pytest.mark.parametrize(
    ("origin", "unit"), [(1.7e9, 1), (1.7e12, 1e-3), (45000.25, 86400)]
)
def test_dates_as_numbers(export, origin, unit):
    stamped = FRAME.assign(time=origin + FRAME["time"] / unit)
    check(read_log(export(stamped.rename(columns={"time": "Date_Time"}).to_csv())))


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("inner.csv", content)
    return stream.getvalue()


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped]
)
def test_content_decides_and_not_the_name(export, pack):
    check(read_log(export(pack(CLEAN.encode()), "cell.xlsx")))


@pytest.mark.parametrize("opened", [io.StringIO(CLEAN), io.BytesIO(CLEAN.encode())])
def test_open_files(opened):
    check(read_log(opened))
    assert not opened.closed


@pytest.mark.parametrize(
    "origin", [None, pd.Timedelta(0), pd.Timestamp("2024", tz="UTC")]
)
def test_parquet(export, origin):
    frame = FRAME.copy()
    if origin is not None:
        frame["time"] = origin + pd.to_timedelta(frame["time"], unit="s")
    check(read_log(export(frame.set_index("time").to_parquet())))


def test_matlab(tmp_path):
    fields = {"Time": TIME, "Voltage": VOLTAGE, "Current": CURRENT}
    struct = fields | {"Battery_Temp_degC": TEMPERATURE, "limits": [2.5, 4.2]}
    savemat(path := tmp_path / "cell.mat", {"meas": struct}, do_compression=True)
    check(read_log(path))
    savemat(path, {"a": fields, "b": fields})
    with pytest.warns(DataWarning, match="structs 'a', 'b' as a run"):
        assert read_log(path).groupby("run").size().to_dict() == {"a": 4, "b": 4}
    assert len(read_log(path, sheet="b")) == len(TIME)
    savemat(path, {"data": FRAME.to_numpy()})
    check(read_log(path, columns=list(FRAME)))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Test report"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def test_workbook_joins_overflow_and_passes_over_summary(tmp_path):
    labels, rows = list(FRAME), FRAME.to_numpy().tolist()
    rows.insert(3, [20_000, 3.6, 0, 25])
    path = workbook(
        tmp_path / "cell.xlsx",
        Statistics_1=[labels, rows[-1], rows[0]],
        Channel_1=[["Title"], [], labels, *rows[:4]],
        Channel_1_2=[labels, *rows[4:]],
    )
    check(read_log(path).iloc[[0, 1, 2, 4]])


@pytest.mark.parametrize("origin", [dt.timedelta(0), dt.datetime(2024, 1, 2)])
def test_workbook_with_typed_times(tmp_path, origin):
    rows = [[origin + dt.timedelta(seconds=t), *rest] for t, *rest in FRAME.to_numpy()]
    check(read_log(workbook(tmp_path / "cell.xlsx", data=[list(FRAME), *rows])))


def test_workbook_with_two_cells_asks_for_the_sheet(tmp_path):
    rows = [list(FRAME), *FRAME.to_numpy()]
    path = workbook(tmp_path / "cells.xlsx", A=rows[:3], B=rows)
    with pytest.raises(DataError, match="'A', 'B' each hold a table.*sheet="):
        read_log(path)
    with pytest.raises(DataError, match="no sheet 'C'"):
        read_log(path, sheet="C")
    check(read_log(path, sheet="B"))
    check(read_log(path, sheet=2))


def test_nested_rows_inherit_cycle_step_and_direction(export):
    log = read_log(
        export(
            "Cycle Index,Chg. Cap.(Ah)\n"
            ",Step Index,Step Type,Step Time\n"
            ",,DataPoint,Time,Total Time,Current(A),Voltage(V),T1(?)\n"
            "1,0.5,1,Rest,00:00:20\n"
            ",,1,00:00:00,00:00:00,0,3.6,25\n"
            ",2,CC Chg,00:02:51\n"
            ",,2,00:00:00,00:01:30,1.5,3.7005,25.5\n"
            "2,0.4\n"
            ",3,Rest,00:02:51\n"
            ",,3,00:00:00,00:30:00,0,3.65,30\n"
            ",4,CC DChg,00:02:51\n"
            ",,4,00:00:00,26:03:04.5,1.25,3.5,-10\n"
        )
    )
    check(log)
    assert log["cycle"].tolist() == [1, 1, 2, 2]
    assert log["step"].tolist() == [1, 2, 3, 4]


def test_neware_binary_goes_through_fastnda(export, monkeypatch):
    fastnda, polars = pytest.importorskip("fastnda"), pytest.importorskip("polars")
    path = export(b"NEWARE20240101" + bytes(200), "cell.nda")
    with pytest.raises(DataError, match="Neware file is damaged"):
        read_log(path)
    decoded = {
        "voltage_V": VOLTAGE,
        "current_mA": 1000 * np.array(CURRENT),
        "step_time_s": [0, 0, 0, 0],
        "total_time_s": np.array(TIME),
        "aux1_temperature_degC": np.array(TEMPERATURE),
    }
    monkeypatch.setattr(fastnda, "read", lambda _: polars.DataFrame(decoded))
    check(read_log(path))
    monkeypatch.setitem(sys.modules, "fastnda", None)
    with pytest.raises(DataError, match="pip install fastnda"):
        read_log(path)


@pytest.mark.parametrize(
    "columns",
    [
        ["time", "voltage", "current", "temperature"],
        {"time": 0, "voltage": "1", "current": 2, "temperature": 3},
        {0: "time", 1: "voltage", 2: "current", 3: "temperature"},
    ],
)
def test_headerless(export, columns):
    path = export(GERMAN.split("\n", 1)[1])
    with pytest.raises(DataError, match="no header. Name its 4 columns.*columns="):
        read_log(path)
    check(read_log(path, columns=columns))


def test_own_names_and_units(export):
    path = export(table("clk|x [mV]|y|z|voltage", "min mV mA F n"))
    with pytest.raises(
        DataError, match="no column for time or current.*'clk'.*columns="
    ):
        read_log(path)
    log = read_log(
        path,
        columns={"time": "clk", "voltage": "X", "y": "current", "temperature": "z"},
        units={"time": "min", "current": "mA", "temperature": "°F"},
    )
    check(log)
    assert log["voltage (file)"].tolist() == [1, 2, 3, 4]


def test_units_guessed_from_size_are_announced(export):
    path = export(table("time|voltage|current (A)|temperature", "s mV A K"))
    with pytest.warns(DataWarning) as caught:
        check(read_log(path))
    assert "as mV" in str(caught[0].message)
    assert "as kelvin" in str(caught[1].message)
