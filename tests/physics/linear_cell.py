"""A linear cell, on which the filter with one hypothesis is filterpy's plain one."""

import numpy as np
from filterpy.kalman import KalmanFilter

from skbattery.physics import EquivalentCircuit, KalmanSOC
from tests.support import make_log

STEP, CAPACITY, OHMS, ERROR = 20.0, 2.0, 0.05, 0.01


def log_and_model():
    """Every reading ends a window, and the voltage's error is white and of one size."""
    rng = np.random.default_rng(0)
    circuit = EquivalentCircuit.from_parameters(
        capacity=CAPACITY, ocv=([0, 1], [3.2, 4.2]), r0=OHMS
    )
    current = rng.normal(-1.0, 1, 200)
    X = make_log(STEP * np.arange(200), current=current)
    y = 0.8 + current.cumsum() * STEP / 3600 / CAPACITY
    X["voltage"] = circuit.predict(X.assign(soc=y)) + rng.normal(0, 0.003, 200)
    model = KalmanSOC(circuit, track_ageing=False, offset_std=0.05).fit(X, y)
    off = "offset_odds", "rest_odds", "lost_odds", "full_chance", "lasting_share"
    off += "drop_std", "shift_std", "extrapolation", "overload_std", "load_std"
    model.filter_["settings"] |= dict.fromkeys((*off, "sampling_error"), 0.0) | {
        "window_seconds": STEP,
        "tail_freedom": 1e12,
        "least_error": ERROR / model.filter_["settings"]["level"],
    }
    model.filter_["noise"][:] = 0
    return X.assign(current=current + 0.04), model


def by_filterpy(X, model):
    """Return the filtered and the smoothed SOC, from the library's first state."""
    stream, hours = model.stream(), STEP / 3600
    stream.update(**X.iloc[0])
    first = stream._tracker.save()["filter"]
    peer = KalmanFilter(2, 1)
    peer.x, peer.P = first["x"][6, :2], first["P"][6, :2, :2]
    peer.F, peer.B = np.array([[1, -hours], [0, 1]]), np.array([[hours], [0]])
    peer.H, peer.R = np.array([[1.0, -OHMS * CAPACITY]]), ERROR**2
    x, P, Q = [peer.x], [peer.P], [peer.Q]
    rates = X["current"].to_numpy() / CAPACITY
    for rate, voltage in zip(rates[1:], X["voltage"][1:], strict=True):
        passed = abs(rate - peer.x[1]) * hours
        Q.append(np.diag([model.filter_["settings"]["count_wear"] ** 2 * passed, 0]))
        peer.predict(np.array([rate]), Q=Q[-1])
        peer.update(voltage - 3.2 - OHMS * CAPACITY * rate)
        x.append(peer.x)
        P.append(peer.P)
    # filterpy's smoother takes no input, so take out what the current has driven.
    driven = np.outer(hours * (rates.cumsum() - rates[0]), [1, 0])
    smoothed = peer.rts_smoother(x - driven, np.array(P), Qs=Q)[0] + driven
    return np.array(x)[:, 0], smoothed[:, 0]
