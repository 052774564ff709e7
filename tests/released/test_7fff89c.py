"""Programs written against 0.1.0 as it stood at commit 7fff89c."""

import json
import shutil
import warnings

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.exceptions import DataWarning
from skbattery.export import to_c
from skbattery.io import read_log
from skbattery.physics import CoulombCounter, KalmanSOC
from skbattery.preprocessing import RollingFeatures

FIRMWARE = r"""
#include <stdio.h>
#include "soc.h"

int main(void)
{
    static soc_state state;
    printf("%d\n", soc_selftest(&state));
    soc_init(&state);
    for (int second = 0; second < 1080; second++) soc_update(&state, 1, 3.9f, -1, 25);
    printf("%f\n", soc_update(&state, 1, 3.9f, -1, 25));
    return 0;
}
"""
PRINTED = pytest.approx([0, 0.9], abs=1e-4)  # 1 A for 1080 s is a tenth of 3 Ah


@pytest.fixture
def counter(drives):
    return CoulombCounter(capacity=3.0, initial_soc=1.0).fit(drives[0])


def test_a_build_copies_the_exported_files(counter, run_c):
    for path in to_c(counter, "export")["files"]:
        shutil.copy(path, ".")
    assert run_c(FIRMWARE, "soc.c", "soc_selftest.c") == PRINTED


def test_a_build_takes_the_exported_files_by_position(counter, run_c):
    header, source, selftest = files = to_c(counter, "export")["files"]
    assert files[1:] == [source, selftest] and files[-1] == selftest
    assert run_c(FIRMWARE, f"-I{header.parent}", source, selftest) == PRINTED


def test_a_build_copies_the_files_that_the_command_names(counter, skbattery, run_c):
    joblib.dump(counter, "soc.joblib")
    for path in json.loads(skbattery("export soc.joblib -o export --json"))["files"]:
        shutil.copy(path, ".")
    assert run_c(FIRMWARE, "soc.c", "soc_selftest.c") == PRINTED


@pytest.mark.parametrize("name", ["model.h5", "model.zip", "model.json"])
def test_a_model_has_any_name(skbattery, drives, name):
    for _ in range(2):
        skbattery(f"fit log.csv --model coulomb -o {name}")
        skbattery(f"predict {name} log.csv -o soc.csv")
    assert_allclose(pd.read_csv("soc.csv")["soc"], joblib.load(name).predict(drives[0]))


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
def test_the_unused_channels_of_a_bms_cost_no_rows():
    cells = {f"Cell Voltage {k} (mV)": (3300 + k) * (k <= 6) for k in range(1, 9)}
    table = {"Time (s)": range(30), "Voltage (V)": 26.4, "Current (A)": -2.0} | cells
    pd.DataFrame(table).to_csv("bms.csv", index=False)
    log = read_log("bms.csv").dropna()
    assert len(log) == 30
    assert list(log.filter(like="voltage_")) == [f"voltage_{k}" for k in range(1, 7)]


def test_a_stream_does_not_pass_over_a_misspelt_keyword(drives):
    stream = KalmanSOC().fit(*drives).stream()
    with (
        warnings.catch_warnings(action="error", category=DataWarning),
        pytest.raises((TypeError, DataWarning), match="votlage"),
    ):
        stream.update(time=0, current=-0.1, votlage=3.7, temperature=25)


def test_run_and_time_in_the_index_come_through_set_output(drives):
    table = pd.read_csv("log.csv").drop(columns="soc").set_index(["run", "time"])
    features = RollingFeatures().set_output(transform="pandas").fit_transform(table)
    assert features.index.equals(drives[0].index)
