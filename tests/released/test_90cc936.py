"""Programs written against 0.1.0 as first released, at commit 90cc936."""

import json
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skbattery.io import read_log, write_bdf
from skbattery.model_selection import compare
from skbattery.physics import CoulombCounter, KalmanSOC
from skbattery.preprocessing import RollingFeatures


def test_a_filter_is_saved_and_then_streamed(drives):
    X, y = drives
    joblib.dump(KalmanSOC().fit(X, y), "soc.joblib")
    model, run = joblib.load("soc.joblib"), X.index[0][0]
    log = X.loc[run].reset_index()
    soc, bounds = model.predict(log), model.predict_interval(log)
    assert bounds.shape == (len(log), 2)
    assert ((bounds[:, 0] <= soc) & (soc <= bounds[:, 1])).all()
    assert np.abs(soc - y.loc[run].to_numpy()).mean() < 0.03
    stream = model.stream()
    assert_allclose([stream.update(**row) for row in log.to_dict("records")], soc)


def test_an_export_is_converted_to_the_battery_data_format():
    Path("cycler.csv").write_text(
        "Test Time (h),Voltage (mV),Current (mA)\n0,3900,0\n0.5,3700,-1500\n"
    )
    log = read_log("cycler.csv")
    assert list(log.index.names) == ["run", "time"]
    write_bdf(log, "cell.bdf.csv")
    table = pd.read_csv("cell.bdf.csv")
    assert list(table) == ["Test Time / s", "Voltage / V", "Current / A"]
    assert_allclose(table, [[0, 3.9, 0], [1800, 3.7, -1.5]])


def test_a_pipeline_is_compared_with_a_counter(drives):
    models = {"ridge": make_pipeline(RollingFeatures(), Ridge())}
    table = compare(models | {"count": CoulombCounter()}, *drives, cv=2)
    assert list(table.index) == ["ridge", "count"]
    assert {"rmse", "mae", "max_error", "r2", "fit_time"} <= set(table)
    assert table["rmse"].between(0, 0.2).all()


@pytest.mark.parametrize("name", ["soc.joblib", "soc.pkl.gz"])
def test_the_command_fits_and_scores_a_folder(skbattery, drives, name):
    said = json.loads(skbattery(f"fit log.csv --model coulomb -o {name} --json"))
    assert (said["model"], said["output"], said["runs"]) == ("coulomb", name, 4)
    Path("logs").mkdir(), Path("log.csv").rename("logs/a.csv")
    said = json.loads(skbattery(f"predict {name} logs -o out --json"))
    assert (said["written"], said["failed"]) == (["a.csv"], {})
    table = pd.read_csv("out/a.csv")
    assert list(table) == ["run", "time", "soc"]
    assert_allclose(table["soc"], joblib.load(name).predict(drives[0]))
