"""``skbattery watch``, and the gauge in ``skbattery predict``."""

import gc
import io
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, nullcontext
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery._filter._learning import Refit
from skbattery.cli._service import Service
from skbattery.cli._state_file import StateFile
from skbattery.physics import KalmanSOC
from tests.solar_banks import solar_log
from tests.support import data, fitted

MANUAL = Path(__file__).parents[2] / "doc" / "live.md"
BROKER = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
SHOWN = ["soc", "display_soc", "charge_left", "time_to_empty_upper"]


def first_run(name="KalmanSOC"):
    X = data(name)[0]
    return X.loc[X.index[0][0]].reset_index()[:80]


def expected(name="KalmanSOC"):
    model, X = fitted(name), first_run(name)
    return model.predict_gauge(X, confidence=0.9).assign(soc=model.predict(X))[SHOWN]


def as_json(table):
    return table.to_json(
        orient="records",
        lines=True,
        double_precision=15,
        date_unit="ms",
        date_format="iso",
    )


def parse(text):
    return pd.DataFrame(map(json.loads, text.splitlines()), dtype=object)


def assert_answers(found, truth):
    assert_allclose(found[SHOWN].astype(float), truth, rtol=1e-4, atol=1e-6)


def quietly(is_service):
    return nullcontext()  # whether there is anything to compile is chance


@pytest.fixture
def watch(command, monkeypatch):
    for name in "KalmanSOC", "PackSOC", "CoulombCounter", "OCVLookup":
        joblib.dump(fitted(name), f"{name}.joblib")
    monkeypatch.setattr("skbattery.cli._watch.explaining_first_use", quietly)

    def run(text, flags="", model="KalmanSOC"):
        raw = text if isinstance(text, bytes) else text.encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
        return command(f"watch {model}.joblib {flags}")

    return run


def in_other_units(X):
    return pd.DataFrame(
        {
            "Timestamp": pd.Timestamp("2024-03-01") + pd.to_timedelta(X["time"], "s"),
            "Voltage (mV)": X["voltage"] * 1000,
            "Current [mA]": X["current"] * 1000,
            "Temp_F": X["temperature"] * 1.8 + 32,
        }
    )


@pytest.mark.parametrize(
    ("write", "flags"),
    [
        (lambda X: X.to_csv(index=False), ""),
        (as_json, ""),
        (lambda X: in_other_units(X).to_csv(index=False, sep=";", decimal=","), ""),
        (lambda X: as_json(in_other_units(X)), ""),
        (
            lambda X: X.to_csv(index=False, header=False),
            "--columns time,voltage,current,temperature",
        ),
        (
            lambda X: as_json(X.assign(x=-1000 * X["current"], current=0)),
            "--columns current=x --units current=mA --current-sign discharge",
        ),
    ],
)
def test_each_line_is_answered_as_its_row_would_be(watch, write, flags):
    done = watch(write(first_run()), flags)
    assert (done.code, done.err) == (0, "")
    assert_answers(parse(done.out), expected())


def test_a_pack_takes_its_cells_as_a_list_and_a_counter_has_no_gauge(watch):
    X = first_run("PackSOC")
    cells = X.filter(regex="voltage_")
    lines = as_json(
        X.drop(columns=cells.columns).assign(cell_voltage=cells.to_numpy().tolist())
    )
    assert_answers(parse(watch(lines, model="PackSOC").out), expected("PackSOC"))
    counted = parse(watch(as_json(first_run()), model="CoulombCounter").out)
    assert list(counted) == ["time", "soc", "capacity"]


def test_bad_lines_are_reported_and_change_nothing(watch):
    header, *rows = first_run().to_csv(index=False).encode().splitlines()
    bad = [
        *(b"\xff\xfe\0", b"1,2", b'{"time": 3', b"[1, 2]", b"{}", b"x" * 10**6),
        *(b"1e9,3.7,nan,25", b"1e9,3.7,inf,25", b"1e9,3.7,oops,25", b"then,3.7,1,25"),
        *(b'{"time": 1e9, "current": {"a": []}}', b'{"time": null, "current": 1}'),
        b'{"time": 1e9, "charge_current": null, "discharge_current": null}',
    ]
    lines = [b'{"current": null}', header, *rows[:9], *bad, b"", header, *rows[9:20]]
    done = watch(b"\r\n".join([*lines, b"ERROR reading current", *rows[20:]]))
    assert done.code == 0
    assert len(re.findall(r"Line \d+ is skipped", done.err)) == 1 + len(bad)
    assert_answers(parse(done.out), expected())


@pytest.mark.parametrize(
    ("flags", "model", "said"),
    [
        ("--cutoff 3000", "KalmanSOC", "--cutoff is 3000"),
        ("--load lots", "KalmanSOC", "--load must be"),
        ("--min-voltage 3", "KalmanSOC", "--max-voltage"),
        ("--state OCVLookup.joblib", "KalmanSOC", "would be lost"),
        ("--cutoff 3", "CoulombCounter", "no fuel gauge"),
        ("", "OCVLookup", "one reading at a time"),
    ],
)
def test_a_bad_flag_is_refused_before_any_line(watch, flags, model, said):
    done = watch("", flags, model)
    assert done.code == 1
    assert said in done.err


def test_a_state_is_resumed_unless_it_is_damaged_or_another_models(watch):
    X, path = first_run(), Path("state")
    answers = [watch(as_json(part), "--state state").out for part in (X[:33], X[33:])]
    assert_answers(parse("".join(answers)), expected())
    assert "another model" in watch("", "--state state", "CoulombCounter").err
    path.write_bytes(path.read_bytes()[:-9])
    done = watch(as_json(X), "--state state")
    assert "damaged" in done.err
    assert_answers(parse(done.out), expected())


def test_a_model_that_is_fitted_again_takes_the_state_over(watch):
    X, (training, y) = first_run(), data("KalmanSOC")
    again = KalmanSOC(fitted("KalmanSOC").circuit_, voltage_trust=0.5)
    joblib.dump(again.fit(training, y), "again.joblib")
    before = parse(watch(as_json(X[:70]), "--state state").out)["soc"].iloc[-1]
    done = watch(as_json(X[69:70].assign(voltage=None)), "--state state", "again")
    assert "takes the run over" in done.err
    assert parse(done.out)["soc"][0] == pytest.approx(before, abs=1e-5)
    assert watch("", "--state state", "again").err == ""


def test_a_state_in_use_is_refused_and_a_zeroed_one_is_set_aside(watch):
    line, path = as_json(first_run()[:1]), Path("state")
    Path("link").symlink_to(path)
    with StateFile(path, b"").locked():
        assert "in use by another" in watch(line, "--state link").err
    path.write_bytes(bytes(4096))
    assert watch(line, "--state state --save-every inf").out
    assert Path("state.damaged").read_bytes() == bytes(4096)


def test_a_full_error_log_is_survived(watch, monkeypatch):
    with (
        Path("/dev/full").open("w", buffering=1) as full,
        monkeypatch.context() as patch,
    ):
        patch.setattr(
            sys, "stderr", io.TextIOWrapper(full.buffer.raw, write_through=True)
        )
        done = watch("hello\n" + as_json(first_run()[:2]))
    assert (done.code, len(parse(done.out))) == (0, 2)


def test_it_says_which_signal_it_cannot_find(watch):
    lines = as_json(first_run().rename(columns={"voltage": "adc0"}))
    assert watch(lines).err.count("Found no voltage among 'time', 'adc0'") == 1
    assert "no voltage" not in watch(lines, model="CoulombCounter").err
    done = watch("bms/voltage 3.9\nbms/x 1\n" * 2)
    assert done.code == 1 and "no current among 'bms/voltage', 'bms/x'" in done.err


def test_answers_go_on_during_a_refit(monkeypatch, capsys):
    X, y = solar_log("NMC", (0.3, 0.02, 0.1, 0.3, 0.0, 0.25, 0.3, 0.03, 0.3, 0.2))
    stream = KalmanSOC.from_datasheet("nmc", capacity=100, cells=7).stream(learn=True)
    service, may_end, run = Service(stream, {}), threading.Event(), Refit.run
    monkeypatch.setattr(Refit, "run", lambda self: may_end.wait() and run(self))
    rows = X[:4400].to_dict("records")  # a refit is due some hundreds before their end
    for row in rows[:4000]:
        stream.update(**row)
    answers = [service.take(row) for row in rows[4000:]]
    assert service.refitter and stream.refits.empty
    may_end.set()
    service.finish_refit()
    assert "Took a new model" in capsys.readouterr().err
    assert stream.states["soc"] == pytest.approx(answers[-1]["soc"], abs=1e-6)
    assert stream.states["soc"] == pytest.approx(y[4399], abs=0.04)


def test_memory_stays_flat(watch, monkeypatch):
    counts, lines = [], as_json(pd.concat([first_run()] * 8).assign(time=range(640)))

    def counting(_):
        for number, line in enumerate(lines.splitlines()):
            if number in (140, 639):
                gc.collect()
                counts.append(len(gc.get_objects()))
            yield line.encode()

    monkeypatch.setattr("skbattery.io.LineReader.split", staticmethod(counting))
    assert watch("").code == 0
    assert counts[1] - counts[0] < 250


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_line_is_answered_at_once_and_a_kill_loses_nothing_saved(watch):
    X, path, answers = first_run(), Path("state"), []
    line = [
        sys.executable,
        "-m",
        "skbattery",
        "watch",
        "KalmanSOC.joblib",
        "--state",
        path,
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(line, bufsize=1, **pipes) as process:
        for reading in as_json(X[:40]).splitlines(keepends=True):
            process.stdin.write(reading)
            answers.append(process.stdout.readline())
        state = StateFile(path, Path("KalmanSOC.joblib"))
        wait_for(lambda: state.read()._time == X["time"][39])
        process.kill()
    answers.append(watch(as_json(X[40:]), "--state state").out)
    assert_answers(parse("".join(answers)), expected())


@pytest.mark.skipif(not BROKER, reason="Mosquitto is not installed")
def test_the_manuals_pipe_runs_through_mosquitto(watch, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    Path("broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    shutil.copy("KalmanSOC.joblib", "battery.joblib")
    manual, heard = MANUAL.read_text("utf-8"), tmp_path / "heard"
    recipe = re.search(r"```bash\n(mosquitto_sub.*?)```", manual, re.DOTALL)[1]
    recipe, n_found = re.subn("-h localhost", f"-h 127.0.0.1 -p {port}", recipe)
    assert n_found == recipe.count("mosquitto_")
    topic = re.findall(r"-t (\S+)", recipe)[-1]
    address = "-h", "127.0.0.1", "-p", port
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    lines = as_json(first_run()).splitlines()

    with ExitStack() as stack:

        def start(*words, **options):
            process = subprocess.Popen(words, start_new_session=True, **options)
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)

        def publish(*words, text=None):
            command = ["mosquitto_pub", *address, "-t", "battery/reading", *words]
            return subprocess.run(command, input=text, text=True).returncode == 0

        start(BROKER, "-c", "broker.conf")
        wait_for(lambda: publish("-r", "-m", lines[0]))  # kept for the subscriber
        start("bash", "-c", recipe, env=os.environ | {"PATH": path})
        output = stack.enter_context(heard.open("w"))
        start("mosquitto_sub", *address, "-t", topic, stdout=output)
        wait_for(heard.read_text)
        assert publish("-q", "1", "-l", text="\n".join(lines[1:]) + "\n")
        wait_for(lambda: heard.read_text().count("\n") == len(lines))
    answers = parse(heard.read_text())
    assert_answers(answers, expected())


def test_predict_adds_the_gauge_and_the_limits_and_draws_them(watch, command):
    model, X = fitted("KalmanSOC"), first_run()
    X.to_csv("log.csv", index=False)
    flags = "--cutoff 3.3 --load 5W --min-voltage 3 --max-voltage 4.2 --seconds 30"
    for _ in range(2):  # it may replace its own output
        line = f"predict KalmanSOC.joblib log.csv -o out.csv --plot out.png {flags}"
        assert command(line).code == 0
    for table in (
        model.predict_gauge(X, cutoff=3.3, load="5 W", confidence=0.9),
        model.predict_limits(X, seconds=30, min_voltage=3, max_voltage=4.2),
    ):
        assert_allclose(pd.read_csv("out.csv")[table.columns], table)
    assert command("predict KalmanSOC.joblib log.csv -o a.csv --load log.csv").code == 0
    assert (
        "no fuel gauge"
        in command("predict OCVLookup.joblib log.csv -o b.csv --gauge").err
    )


@pytest.mark.parametrize(
    ("load", "same"),
    [
        ("time,current\n0,2\n9,2", "2A"),
        ("time,Power (W)\n0,7\n9,7", "7W"),
        ("t (min);U (V);Load (kW)\n0;1,5;0,007\n1;1,5;0,007", "7W"),
    ],
)
def test_a_load_in_a_file_is_read_as_the_log_is(watch, load, same):
    Path("load.csv").write_text(load)
    text = first_run().eval("current = -current").to_csv(index=False)
    found, truth = (
        parse(watch(text, f"--current-sign discharge --load {x}").out)["time_to_empty"]
        for x in ("load.csv", same)
    )
    assert_allclose(found.astype(float), truth.astype(float), rtol=0.02)
