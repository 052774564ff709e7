"""The gauge in C, against Python."""

import shutil
from pathlib import Path

import joblib
import numpy as np
import pytest

from benchmarks._firmware import Board, call, gauges, has_emulator
from skbattery.export import to_c
from skbattery.physics import KalmanSOC
from tests.gauge.test_gauge import day
from tests.physics.test_capacity import cycled

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
SAVED = Path(__file__).parents[1] / "saved_models"


@pytest.mark.parametrize("saved", [None, "format_1", "format_2"])
def test_c_agrees_with_python(model, saved, tmp_path):
    model = joblib.load(SAVED / saved / "KalmanSOC.joblib")["model"] if saved else model
    found, expected = gauges(model, day(), tmp_path, 3.3, 6, 3.2, 4.2)
    assert found.isna().equals(expected.isna())
    apart = (found - expected).abs() / expected.abs().max()
    # Rounding may move a peak to the other side of the cut-off, for one forecast.
    assert np.nanmax(apart.quantile(0.98)) < 2e-3


def test_c_agrees_for_a_battery_that_holds_less_than_its_rating(tmp_path):
    X = cycled([2.0, 2.0])[0].assign(run=0).set_index(["run", "time"])
    model = KalmanSOC(capacity=2.5).fit(X)
    found, expected = gauges(
        model, X.assign(temperature=25.0), tmp_path, 3.3, 1, 3.2, 4.2
    )
    apart = (found - expected).abs() / expected.abs().max()
    assert np.nanmax(apart.quantile(0.98)) < 2e-3


@pytest.mark.skipif(not has_emulator(), reason="there is no Cortex-M4F compiler")
def test_firmware_pays_for_the_gauge_only_if_it_calls_it(model, tmp_path):
    board = Board(model, tmp_path)
    assert "gauge" not in board.needs["files"][1].read_text()
    assert 5000 < board.flash(with_gauge=True) - board.flash() < 24 * 1024


def test_the_gauges_state_is_as_small_as_the_manual_says(model, tmp_path):
    to_c(model, tmp_path)
    check = tmp_path / "check.c"
    check.write_text('#include "soc_gauge.h"\nchar fits[3456 - sizeof(soc_gauge)];\n')
    call("cc", "-fsyntax-only", "-Werror", check)
