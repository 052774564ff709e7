"""What the command writes, and what it never replaces."""

import io
import json
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.utils import Bunch

from skbattery._files.formats import replacing
from skbattery.ensemble import SOHRegressor
from skbattery.exceptions import DataError
from skbattery.io import write_bdf
from skbattery.plot import write_report
from tests.support import data, fitted

WRITERS = {
    "fit log.csv --model coulomb -o": "out",
    "predict m.joblib log.csv --keep all -o": "out",
    "predict m.joblib log.csv -o e.csv --plot": "out.png",
    "compare log.csv --models coulomb --report": "out",
}
posix = pytest.mark.skipif(
    os.name != "posix", reason="it needs links, modes or signals"
)


@pytest.fixture(autouse=True)
def model(command, log):
    joblib.dump(fitted("KalmanSOC"), "m.joblib")


@pytest.mark.parametrize(("line", "name"), WRITERS.items())
def test_only_an_output_of_the_same_kind_is_replaced(command, log, line, name):
    others = [Path("log.csv").read_bytes(), b"notes", b"\x89PNG a photo"]
    others.append(log.set_index(["run", "time", "soc"]).to_csv().encode())
    others.append(log.to_parquet())
    others.append(b"run,cycle,capacity,resistance,soh\na,1,2.0,0.1,1.0\n")
    others.append(b"run,cycle,soh\na,1,1.0\n")
    others.append(b"run,time,soc,capacity\na,0,1.0,2.0\n")
    others.append(b"run,time,voltage,time_left\na,0,4.0,60\n")
    others.append(b"<title>skbattery comparison</title><h2>State of health</h2>")
    others += map(
        pickle.dumps, [Bunch(data=log), fitted("KalmanSOC").stream(), SOHRegressor()]
    )
    if not line.startswith("fit"):
        others.append(Path("m.joblib").read_bytes())
    for content in others:
        Path(name).write_bytes(content)
        assert "would be lost" in command(line, name).err
        assert Path(name).read_bytes() == content
    Path(name).write_bytes(b"")
    assert [command(line, name).code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("line", list(WRITERS)[1:])
@pytest.mark.parametrize("name", ["out.xlsx", "out.mat.gz"])
def test_the_name_of_another_format_is_refused(command, line, name):
    assert command(line, name).code == 1
    assert not Path(name).exists()


def test_an_output_that_is_not_compressed_is_not_named_so(command):
    assert "compressed" in command(list(WRITERS)[-1], "out.zip").err


def test_a_model_under_another_formats_name_draws_a_warning(command):
    said = json.loads(command("fit log.csv --model coulomb --json -o m.h5").out)
    assert "m.h5 is named as" in said["warnings"][0]


def test_the_tasks_do_not_replace_each_others_models_or_tables(command):
    X, soh = data("SOHRegressor")
    X.assign(soh=soh).to_csv("cells.csv")
    fits = {"soc": "log.csv --model mean", "soh": "cells.csv --task soh --model elm"}
    for task, other in ("soc", "soh"), ("soh", "soc"):
        for _ in range(2):
            assert command(f"fit {fits[task]} -o {task}.pkl").code == 0
        assert "would be lost" in command(f"fit {fits[other]} -o {task}.pkl").err
    assert [command("predict soh.pkl cells.csv -o o.csv").code for _ in "12"] == [0, 0]
    assert "would be lost" in command("predict soc.pkl log.csv -o o.csv").err
    # A model with bounds takes a lone soh column for a measurement.
    joblib.dump(fitted("SOHRegressor"), "blend.pkl")
    assert "would be lost" in command("predict blend.pkl cells.csv -o o.csv").err
    assert [command("predict blend.pkl cells.csv -o b.csv").code for _ in "12"] == [
        0,
        0,
    ]


def test_a_report_from_python_replaces_no_other_page():
    Path("page.html").write_text("<title>Mine</title>")
    with pytest.raises(DataError, match="would be lost"):
        write_report("page.html", {})
    assert Path("page.html").read_text() == "<title>Mine</title>"


@posix
@pytest.mark.parametrize(
    ("line", "name"),
    [
        *((f"{line} {name}", name) for line, name in WRITERS.items()),
        ("predict m.joblib logs -o .", "a.csv"),
        ("predict m.joblib logs -o .", ".skbattery-done"),
        ("export m.joblib -o .", "soc.c"),
        ("watch m.joblib --state state", "state"),
    ],
)
def test_an_output_keeps_its_link_and_its_mode(command, monkeypatch, line, name):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO()))
    Path("logs").mkdir(), Path("logs/a.csv").symlink_to("../log.csv")
    Path("disk").mkdir(), (target := Path("disk/target")).touch(), target.chmod(0o640)
    Path(name).symlink_to(target)
    assert command(line).code == 0
    assert Path(name).is_symlink() and list(Path("disk").iterdir()) == [target]
    assert target.stat().st_size and target.stat().st_mode & 0o777 == 0o640


@posix
def test_a_link_to_a_file_that_is_yet_to_be_gives_the_format(log):
    Path("out.csv.gz").symlink_to("new")
    write_bdf(log, "out.csv.gz")
    assert len(pd.read_csv("new", compression="gzip")) == len(log)
    assert Path("new").stat().st_mode == Path("log.csv").stat().st_mode


@posix
def test_an_interrupted_write_exposes_nothing_and_leaves_the_old_file():
    Path("log.csv").chmod(0o600)
    before = set(Path().iterdir()), Path("log.csv").read_bytes()
    with pytest.raises(KeyboardInterrupt), replacing("log.csv") as scratch:
        scratch.write_text("half")
        assert scratch.stat().st_mode & 0o077 == 0
        raise KeyboardInterrupt
    assert (set(Path().iterdir()), Path("log.csv").read_bytes()) == before


@posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("fate", ["discarded", "made an error", "cleared up after"])
def test_ctrl_c_ends_the_command_whatever_a_library_does(
    command, monkeypatch, stop, fate
):
    done = []

    def fit(*_):
        try:
            signal.raise_signal(stop)
        except KeyboardInterrupt:
            if fate == "made an error":
                raise ValueError("The file is damaged.") from None
            if fate == "cleared up after":
                time.sleep(0.1)
                done.append(fate)
                raise
        time.sleep(30)
        done.append("the work")

    monkeypatch.setattr("skbattery.cli._app._STOP_AGAIN_AFTER", 0.02)
    monkeypatch.setattr("skbattery.physics.CoulombCounter.fit", fit)
    outcome = command("fit log.csv --model coulomb -o out")
    assert (outcome.code, outcome.err.splitlines()[-1]) == (130, "Interrupted.")
    assert done == [fate] * (fate == "cleared up after") and not Path("out").exists()
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_log_that_has_taken_an_outputs_place_is_not_written_over(command):
    Path("logs").mkdir(), Path("logs/a.csv").write_bytes(Path("log.csv").read_bytes())
    assert command("predict m.joblib logs -o out").code == 0
    Path("log.csv").replace("out/a.csv")
    assert "would be lost" in command("predict m.joblib logs -o out").err


def test_a_folder_of_other_logs_is_not_written_over(command):
    for folder in "a", "b":
        Path(folder).mkdir()
        Path(folder, "log.csv").write_bytes(Path("log.csv").read_bytes())
    assert "would be lost" in command("predict m.joblib a -o b").err
    assert Path("b/log.csv").read_bytes() == Path("log.csv").read_bytes()


@pytest.mark.parametrize(
    ("name", "read"),
    [
        *((f"o.csv{end}", pd.read_csv) for end in ("", ".gz", ".bz2", ".xz", ".zip")),
        ("o.tsv", pd.read_table),
        ("o.parquet", pd.read_parquet),
        ("o.json", pd.read_json),
        ("o.jsonl", lambda name: pd.read_json(name, lines=True)),
    ],
)
def test_estimates_are_in_the_format_that_the_name_says(command, name, read):
    assert [command("predict m.joblib log.csv -o", name).code for _ in "12"] == [0, 0]
    assert_allclose(read(name)["soc"], fitted("KalmanSOC").predict(data("")[0]), 1e-12)


def test_a_dash_is_stdout_and_a_device_is_left_a_device(command):
    assert len(pd.read_csv(io.StringIO(command("predict m.joblib log.csv -o -").out)))
    assert command("fit log.csv --model coulomb -o -").code == 1
    assert command("export m.joblib -o -").code == 1
    assert not Path("-").exists()
    if hasattr(os, "mkfifo"):
        os.mkfifo("pipe")
        with subprocess.Popen(["cat", "pipe"], stdout=subprocess.PIPE) as reader:
            Path("short.csv").write_text(
                Path("log.csv").read_text()[:3000].rpartition("\n")[0]
            )
            assert command("predict m.joblib short.csv -o pipe").code == 0
            assert reader.stdout.read().startswith(b"run,time,soc")
        assert Path("pipe").is_fifo()


@pytest.mark.parametrize(
    "flags",
    ["--smooth", "--keep all", "--confidence 0.5", "--top-voltage 4", "--dayfirst"],
)
def test_every_flag_puts_a_folders_outputs_out_of_date(command, flags):
    Path("logs").mkdir(), Path("log.csv").rename("logs/log.csv")
    line = "predict m.joblib logs -o out --json "
    counts = [
        len(json.loads(command(line + x).out)["written"]) for x in ("", "", flags)
    ]
    assert counts == [1, 0, 1]


@pytest.mark.parametrize("clock", ["time", "Timestamp"])
def test_the_logs_dates_and_columns_can_come_along(command, log, clock):
    dates = pd.Timestamp("2024-03-14 09:00") + pd.to_timedelta(log.pop("time"), "s")
    log.assign(**{clock: dates}, site='a, "b"').to_csv("log.csv", index=False)
    command(f"predict m.joblib log.csv -o o.csv --keep site --keep {clock}")
    *_, site, date = pd.read_csv("o.csv").items()
    assert site[0] == "log_site" and set(site[1]) == {'a, "b"'}
    assert (pd.to_datetime(date[1]) == dates).all()
    assert "only" in command("predict m.joblib log.csv -o o.csv --keep no").err


@pytest.mark.parametrize("dead", [1, 3, 4])
def test_a_dead_cell_is_reported_and_the_others_keep_their_numbers(command, dead):
    X, _ = data("PackSOC")
    joblib.dump(fitted("PackSOC"), "m.joblib")
    labels = {f"voltage_{k + 1}": f"Cell {k}" for k in range(4)}
    X.assign(**{f"voltage_{dead}": 0.0}).rename(columns=labels).to_csv("pack.csv")
    assert f"'voltage_{dead}'" in command("predict m.joblib pack.csv -o o.csv").err
    cells = pd.read_csv("o.csv").filter(regex=r"soc_\d").to_numpy()
    assert_allclose(cells, fitted("PackSOC").predict_cells(X), atol=0.05)


def test_compare_owns_up_to_counted_labels_in_any_encoding(log):
    log.drop(columns="soc").to_csv("raw.csv", index=False)
    line = "-m skbattery compare raw.csv --models coulomb --capacity 3 --folds 2"
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [sys.executable, *line.split()], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"favours coulomb" in b" ".join(done.stdout.split())
    assert b"\r" not in done.stderr.replace(b"\r\n", b"")
