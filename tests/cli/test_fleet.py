import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skbattery.model_selection import RunKFold, compare
from tests.support import data, fitted, small

PREDICT = "predict m.joblib fleet --json -o"


def make_fleet(log, n_files, rows=1):
    Path("fleet").mkdir()
    joblib.dump(fitted("KalmanSOC"), "m.joblib")
    for number in range(n_files):
        copies = [log.assign(run=log["run"] + f"/{number}/{n}") for n in range(rows)]
        pd.concat(copies)[number:].to_csv(f"fleet/{number}.csv", index=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.csv")}


def wait_for_a_result(folder, pattern="[0-9]*.csv"):
    deadline = time.monotonic() + 120
    while not list(Path(folder).glob(pattern)):
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster:
        yield cluster


def test_a_bad_file_is_reported_and_the_rest_finish(command, log):
    make_fleet(log, 3)
    Path("fleet/bad.csv").write_text("voltage\n3.7\n")
    outcome = command(PREDICT, "out", "--jobs", 2)
    assert outcome.code == 1
    assert list(json.loads(outcome.out)["failed"]) == ["bad.csv"]
    command("predict m.joblib fleet/1.csv -o alone.csv")
    assert contents("out").keys() == {"0.csv", "1.csv", "2.csv"}
    assert contents("out")["1.csv"] == Path("alone.csv").read_bytes()


def test_a_second_run_does_only_what_is_missing_or_out_of_date(command, log):
    def written(*flags):
        return json.loads(command(PREDICT, "out", *flags).out)["written"]

    make_fleet(log, 4)
    assert len(written()) == 4
    assert written() == []
    Path("out/0.csv").unlink()
    Path("out/1.csv").write_text("cut short")
    log[:50].to_csv("fleet/2.csv", index=False)
    assert written() == ["0.csv", "1.csv", "2.csv"]
    joblib.dump(fitted("OCVLookup"), "m.joblib")
    os.utime("m.joblib", (0, 0))
    assert len(written()) == 4
    assert len(written("--confidence", 0.5)) == 4


def test_outputs_never_replace_inputs_or_each_other(command, log):
    make_fleet(log, 1)
    log.to_parquet("fleet/0.parquet")
    assert command(PREDICT, "fleet").code == 1
    assert command(PREDICT, "out").code == 0
    assert len(contents("out")) == 2


def test_dask_gives_the_serial_results_even_if_a_worker_is_killed(
    command, log, cluster
):
    make_fleet(log, 12, rows=5)
    command(PREDICT, "serial")
    with Client(cluster, set_as_default=False) as client:
        victim = next(iter(client.run(os.getpid).values()))

    def kill():
        wait_for_a_result("out")
        os.kill(victim, signal.SIGKILL)
        return len(contents("out"))

    with ThreadPoolExecutor(1) as pool:
        done_when_killed = pool.submit(kill)
        outcome = command(PREDICT, "out", "--scheduler", cluster.scheduler_address)
    assert outcome.code == 0, outcome.err
    assert done_when_killed.result() < 12
    assert contents("out") == contents("serial")


def test_searches_and_comparisons_on_dask_equal_the_serial_ones(cluster):
    X, y = data("")

    def work():
        svr, search = (
            clone(small(name)).set_params(n_jobs=-1)
            for name in ("PSOSVR", "PSOSearchCV")
        )
        grid = GridSearchCV(
            small("OCVLookup"), {"resistance": [0, 0.02]}, cv=RunKFold(2), n_jobs=-1
        )
        scores = [
            each.fit(X, y).cv_results_["mean_test_score"]
            for each in (svr, search, grid)
        ]
        return [
            *scores,
            compare([small("DNNRegressor")], X, y, cv=2, n_jobs=-1)["rmse"],
        ]

    with joblib.parallel_config("sequential"):
        serial = work()
    with Client(cluster) as client, joblib.parallel_config("dask"):
        before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        for remote, local in zip(work(), serial, strict=True):
            assert_array_equal(remote, local)
        assert (
            client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
            > before
        )


def test_ctrl_c_leaves_no_partial_file_and_no_process(command, log):
    make_fleet(log, 8, rows=12)
    line = [sys.executable, "-m", "skbattery", *PREDICT.split(), "out", "--jobs", "2"]
    with subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        wait_for_a_result("out")
        wait_for_a_result("out", ".partial-*.csv")
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False), errors
    _, alive = psutil.wait_procs(children, timeout=10)
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    assert not list(Path("out").glob(".partial*"))
    finished = contents("out")
    assert 0 < len(finished) < 8
    assert command(PREDICT, "out").code == 0
    assert finished.items() < contents("out").items()
