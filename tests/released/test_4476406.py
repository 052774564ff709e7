"""Programs written against 0.3.0, at commit 4476406."""

import io
import json
import shutil
import sys
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.export import to_c
from skbattery.physics import CoulombCounter
from skbattery.preprocessing import RollingFeatures

FIRMWARE = r"""
#include <stdio.h>
#include "soc_model.h"

int main(void)
{
    static soc_state state;
    printf("%d\n", soc_selftest(&state));
    soc_init(&state);
    soc_update(&state, 0, 3.9f, -3, 25);
    printf("%f\n", soc_update(&state, 36, 3.9f, -3, 25));
    return 0;
}
"""


@pytest.fixture
def counter(drives):
    return CoulombCounter(capacity=3.0, initial_soc=1.0).fit(drives[0])


def test_a_build_copies_the_exported_files(counter, run_c):
    written = to_c(counter, "export")
    assert written["forwarding"] == [Path("export/soc.h")]
    header, *sources = written["files"]
    assert header.name == "soc_model.h" and len(sources) == 2
    for path in written["files"]:
        shutil.copy(path, ".")
    printed = run_c(FIRMWARE, *(path.name for path in sources))
    assert printed == pytest.approx([0, 0.99], abs=1e-5)


def test_a_service_resumes_from_its_state(counter, skbattery, monkeypatch):
    joblib.dump(counter, "soc.joblib")
    answers = []
    for time in 0, 36, 72:
        line = json.dumps({"time": time, "voltage": 3.9, "current": -3}) + "\n"
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(line.encode())))
        answers.append(json.loads(skbattery("watch soc.joblib --state soc.state")))
    assert_allclose(
        pd.DataFrame(answers)[["time", "soc"]].T, [[0, 36, 72], [1, 0.99, 0.98]]
    )


def test_the_command_writes_a_gauge_beside_the_logs_own_columns(skbattery, drives):
    skbattery("fit log.csv --model kalman -o soc.joblib")
    for _ in range(2):
        skbattery("predict soc.joblib log.csv --gauge --keep soc -o out.jsonl")
    table = pd.read_json("out.jsonl", lines=True)
    assert list(table)[:5] == ["run", "time", "soc", "soc_lower", "soc_upper"]
    assert_allclose(table["log_soc"], drives[1], atol=1e-12)
    gauge = joblib.load("soc.joblib").predict_gauge(drives[0], confidence=0.9)
    assert {"display_soc", "charge_left", "time_to_empty_upper"} <= set(gauge)
    assert_allclose(table[list(gauge)], gauge, rtol=1e-6, atol=1e-9)


def test_a_transformer_keeps_the_callers_index_under_set_output():
    table = pd.read_csv("log.csv").drop(columns="soc").rename(lambda row: row + 100)
    features = RollingFeatures().set_output(transform="pandas").fit_transform(table)
    assert features.index.equals(table.index)
    assert not {"run", "time"} & set(features)
    assert_allclose(features["voltage"], table["voltage"])
