import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbattery._filter import _smoothing
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from tests.physics import linear_cell
from tests.support import data, fitted, rmse


def test_a_linear_cell_is_smoothed_as_filterpy_does(monkeypatch):
    X, model = linear_cell.log_and_model()
    expected = linear_cell.by_filterpy(X, model)[1]
    assert np.abs(expected - model.predict(X)).max() > 1e-3
    assert_allclose(model.smooth(X), expected, atol=1e-8)
    monkeypatch.setattr(_smoothing, "_BLOCK_ROWS", 7)
    assert_allclose(model.smooth(X), expected, atol=1e-8)


def cold_starts():
    X, y = make_drive_cycles(6, temperatures=(25, 15), sample_period=20, random_state=3)
    late = X.index.get_level_values("time") > 900
    return X[late], y[late]


@pytest.mark.parametrize("name", ["KalmanSOC", "HybridSOC"])
def test_a_cold_start_is_mended_by_what_follows(name):
    (X, y), model = cold_starts(), fitted(name)
    early = X.index.get_level_values("time") < 1000
    live, smooth = model.predict(X), model.smooth(X)
    assert rmse(smooth[early], y[early]) < 0.75 * rmse(live[early], y[early])
    last = ~X.index.get_level_values("run").duplicated(keep="last")
    assert_allclose(smooth[last], live[last])


def test_runs_are_smoothed_apart_and_rows_keep_their_order():
    X, model = cold_starts()[0], fitted("KalmanSOC")
    expected, order = model.smooth(X), np.random.default_rng(0).permutation(len(X))
    assert_allclose(model.smooth(X.iloc[order]), expected[order])
    apart = [model.smooth(run) for _, run in X.groupby("run", observed=True)]
    assert_allclose(np.concatenate(apart), expected)


def test_no_charge_is_counted_back_across_a_hole():
    (X, y), model = cold_starts(), fitted("KalmanSOC")
    time = X.index.get_level_values("time")
    kept = (time < 1800) | (time > 2400)
    assert np.abs(model.smooth(X[kept]) - y[kept]).max() < 0.03


def test_a_start_with_no_voltage_or_a_wrong_guess_is_filled_in():
    X, y = (part[:100] for part in data(""))
    misled = copy.deepcopy(fitted("KalmanSOC"))
    misled.filter_["settings"]["initial_soc"] = y.iloc[0] - 0.3
    X.iloc[:20, 0] = np.nan
    for model in fitted("KalmanSOC"), misled:
        with pytest.warns(DataWarning, match="voltage is NaN"):
            live, smooth = model.predict(X), model.smooth(X)
        assert np.abs(live - y).max() > 0.08
        assert np.abs(smooth - y).max() < 0.02
