import copy

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from benchmarks._filterpy import FilterpySOC
from skbattery._filter import _smoothing
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.physics import EquivalentCircuit, KalmanSOC
from tests.support import data, fitted, make_log, rmse


def test_a_linear_cell_is_smoothed_as_filterpy_does(monkeypatch):
    rng = np.random.default_rng(0)
    circuit = EquivalentCircuit.from_parameters(
        capacity=2.0, ocv=([0, 1], [3.2, 4.2]), r0=0.05, branches=[(0.02, 2000)]
    )
    current = np.repeat(rng.normal(-1.5, 1, 60), 5)
    X = make_log(5.0 * np.arange(300), current=current)
    y = 0.8 + current.cumsum() * 5 / 7200
    X["voltage"] = circuit.predict(X.assign(soc=y)) + rng.normal(0, 0.005, 300)
    model = KalmanSOC(circuit, track_ageing=False).fit(X, y)
    without_rules = {"rest_current": 0, "pull_drift": 0, "surprise_power": 0}
    model.filter_["settings"] |= without_rules | {"outlier": 1e3, "overload_error": 0}

    peer, steps = FilterpySOC(model), []
    for time, current, voltage in X.to_numpy():
        before = peer.filter.x.ravel().copy()
        peer.update(time, voltage, current, 0.0)
        prior = peer.transition(before, 5.0, current)[0]
        steps.append(
            (peer.filter.x, peer.filter.P, peer.filter.F, peer.filter.Q, prior)
        )
    x, P, F, Q, priors = map(np.array, zip(*steps, strict=True))
    # filterpy's smoother takes no input, so take out what the current has driven.
    driven = np.zeros_like(x)
    for row in range(1, len(x)):
        driven[row] = priors[row] - F[row] @ (x[row - 1] - driven[row - 1])
    live = np.flatnonzero(np.diag(P[-1]) > 0)
    P, F, Q = (each[:, live][:, :, live] for each in (P, F, Q))
    smoother = KalmanFilter(len(live), 1).rts_smoother
    expected = smoother((x - driven)[:, live], P, F, Q)[0][:, 0] + driven[:, 0]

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
        assert np.abs(live - y).max() > 0.15
        assert np.abs(smooth - y).max() < 0.02
