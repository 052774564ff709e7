"""KalmanSOC's circuit on filterpy's extended filter, as the peer for speed.

It is the filter that one would write by hand: one hypothesis, constant noise levels,
and an update at every reading. It borrows the library's first SOC.
"""

from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from skbattery.physics import KalmanSOC

Array = np.ndarray
SOC, OFFSET, GROWTH, BRANCHES, HYSTERESIS = 0, 1, 2, slice(3, -1), -1


class FilterpySOC:
    """The state is the SOC, the offset in A, the resistance's growth, and the lags."""

    def __init__(self, model: KalmanSOC) -> None:
        saved = model.filter_
        self.c, self.tables = saved["settings"], saved["tables"]
        self.bounds, self.taus = saved["bounds"], saved["time_constants"]
        self.filter = ExtendedKalmanFilter(dim_x=len(self.taus) + 4, dim_z=1)
        self.filter.Q *= 1e-10
        self.filter.R *= (0.01 * self.c["level"]) ** 2
        self.model = model
        self.time: float | None = None

    def update(
        self, time: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take one reading, and return the SOC."""
        if self.time is None:
            return self.start(time, voltage, current, temperature)
        kalman = self.filter
        moved, kalman.F = self.transition(kalman.x, time - self.time, current)
        kalman.predict()
        kalman.x, self.time = moved, time
        soc = moved[SOC]
        (low, _), (high, _), (expected, H) = (
            self.voltage(moved, soc + reach, current, temperature)
            for reach in (-0.01, 0.01, 0.0)
        )
        H[SOC] = (high - low) / 0.02
        kalman.update(np.array([voltage]), lambda _: H[None], lambda _: expected)
        return kalman.x[SOC]

    def start(
        self, time: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take the SOC that the library finds from a run's first reading."""
        self.filter.x, self.time = np.zeros(self.filter.dim_x), time
        self.filter.P *= 1e-4
        self.filter.x[SOC] = self.model.stream().update(
            time=time, voltage=voltage, current=current, temperature=temperature
        )
        return self.filter.x[SOC]

    def transition(self, x: Array, step: float, current: float) -> tuple[Array, Array]:
        """Return the next state, and its Jacobian."""
        flowing, per_ampere = current - x[OFFSET], step / 3600 / self.c["capacity"]
        decay, drive = np.ones(len(x)), np.zeros(len(x))
        decay[BRANCHES], drive[BRANCHES] = np.exp(-step / self.taus), flowing
        moves = abs(flowing) * per_ampere / self.c["hysteresis_span"]
        decay[HYSTERESIS], drive[HYSTERESIS] = np.exp(-moves), np.sign(flowing)
        moved, F = decay * x + (1 - decay) * drive, np.diag(decay)
        moved[SOC] += per_ampere * flowing
        F[SOC, OFFSET], F[BRANCHES, OFFSET] = -per_ampere, decay[BRANCHES] - 1
        return moved, F

    def _look_up(self, soc: float, temperature: float) -> Any:
        tables = self.tables
        for value, (low, high) in (
            (temperature, self.bounds[2:]),
            (soc, self.bounds[:2]),
        ):
            share = min(max((value - low) / (high - low or 1), 0), 1)
            position = share * (len(tables) - 1)
            below = min(int(position), len(tables) - 2)
            tables = tables[below] + (position - below) * (
                tables[below + 1] - tables[below]
            )
        return tables

    def voltage(
        self, x: Array, soc: float, current: float, temperature: float
    ) -> tuple[float, Array]:
        """Return the circuit's voltage, and its slopes but for the SOC's."""
        ocv, ohmic, kinetic, *branches, charging, side = self._look_up(soc, temperature)
        flowing, scale = current - x[OFFSET], 1 + x[GROWTH]
        exchange, knee = self.c["exchange_current"], self.c["charging_current"]
        drop = ohmic * flowing + x[BRANCHES] @ branches
        drop += kinetic * exchange * np.arcsinh(flowing / exchange)
        drop += charging * knee * np.arcsinh(max(flowing, 0) / knee)
        H = np.array([0, -scale * (ohmic + kinetic), drop, *branches, side])
        H[BRANCHES] *= scale
        return ocv + scale * drop + side * x[HYSTERESIS], H
