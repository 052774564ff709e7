"""KalmanSOC's circuit on progpy's unscented filter, as a peer for speed."""

from typing import Any

import numpy as np
from progpy import PrognosticsModel
from progpy.state_estimators import UnscentedKalmanFilter
from progpy.uncertain_data import MultivariateNormalDist

from skbattery.physics import KalmanSOC

from ._filterpy import FilterpySOC


class ProgpySOC:
    """It has the states and the equations of ``FilterpySOC``."""

    def __init__(self, model: KalmanSOC) -> None:
        circuit = self.circuit = FilterpySOC(model)
        names = self.names = [f"x{number}" for number in range(circuit.filter.dim_x)]

        class Battery(PrognosticsModel):
            states, inputs, outputs = names, ("current",), ("voltage",)
            current = temperature = 0.0

            def next_state(self, x: Any, u: Any, dt: float) -> Any:
                moved = circuit.transition(x.matrix.ravel(), dt, u["current"])[0]
                return self.StateContainer(moved[:, None])

            def output(self, x: Any) -> Any:
                state = x.matrix.ravel()
                voltage, *_ = circuit.voltage(
                    state, state[0], self.current, self.temperature
                )
                return self.OutputContainer({"voltage": voltage})

        self.battery = Battery()
        self.filter: Any = None

    def update(
        self, time: float, voltage: float, current: float, temperature: float
    ) -> None:
        """Take one reading."""
        self.battery.current, self.battery.temperature = current, temperature
        if self.filter is not None:
            self.filter.estimate(time, {"current": current}, {"voltage": voltage})
            return
        self.circuit.start(time, voltage, current, temperature)
        first = MultivariateNormalDist(
            self.names, self.circuit.filter.x, self.circuit.filter.P
        )
        noise = {"Q": 1e-9 * np.eye(len(self.names)), "R": np.array([[1e-3]])}
        self.filter = UnscentedKalmanFilter(self.battery, first, t0=time, **noise)
