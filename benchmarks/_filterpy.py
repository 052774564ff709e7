"""KalmanSOC's model on filterpy's extended filter, with dense matrices.

It is the peer in the speed benchmark, and the independent truth in the tests. It
borrows the library's search for the first state, and has no recovery from holes or
outliers.
"""

from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from skbattery.physics import KalmanSOC

Array = np.ndarray


class FilterpySOC:
    """The state is SOC, offset, three errors, the branch currents and hysteresis."""

    def __init__(self, model: KalmanSOC) -> None:
        saved = model.filter_
        self.c, self.processes = saved["settings"], saved["processes"]
        self.tables, self.noise = saved["tables"], saved["noise"]
        self.bounds, self.taus = saved["bounds"], saved["time_constants"]
        self.filter = ExtendedKalmanFilter(dim_x=6 + len(self.taus), dim_z=1)
        self.model = model
        self.time: float | None = None

    def update(
        self, time: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take one reading, and return the SOC."""
        if self.time is None:
            return self.start(time, voltage, current, temperature)
        step = time - self.time
        self._predict(step, current)
        self.time, self.current = time, current
        expected, slopes, white = self._linearize(step, current, temperature)
        self.filter.update(
            np.array([voltage]), lambda _: slopes, lambda _: expected, white
        )
        return self.filter.x[0]

    def start(
        self, time: float, voltage: float, current: float, temperature: float
    ) -> float:
        """Take over the state that the library finds from a run's first reading."""
        stream = self.model.stream()
        stream.update(
            time=time, voltage=voltage, current=current, temperature=temperature
        )
        memory = stream._tracker.save()["filter"]
        self.filter.P, self.filter.x = memory["P"], memory["x"]
        self.time, self.current, self.load = time, current, abs(current)
        return self.filter.x[0]

    def transition(
        self, x: Array, step: float, current: float
    ) -> tuple[Array, Array, float]:
        """Return the next state, each state's decay, and the change in SOC."""
        c, flowing = self.c, current - x[1]
        hours = step / 3600 / c["capacity"]
        change = hours * (
            (c["efficiency"] if flowing > 0 else 1) * flowing - c["self_discharge"]
        )
        times = [*(p["time_constant"] for p in self.processes.values()), *self.taus]
        decay = np.exp(np.append(-step / np.array(times), -abs(flowing) * hours / 0.05))
        drive = np.array([0, 0, 0, 0, 0, *[flowing] * len(self.taus), np.sign(flowing)])
        moved = decay * x + (1 - decay) * drive
        moved[0] += change
        return moved, decay, change

    def _predict(self, step: float, current: float) -> None:
        c, kalman = self.c, self.filter
        moved, decay, change = self.transition(kalman.x, step, current)
        by_offset = np.array(
            [-step / 3600 / c["capacity"], 0, 0, 0, 0, *(decay[5:-1] - 1), 0]
        )
        kalman.F = np.diag(decay)
        kalman.F[:, 1] += by_offset
        soc, offset = self.processes["soc"], self.processes["offset"]
        variances = [
            soc["drift"] ** 2 * step + soc["wear"] ** 2 * abs(change),
            offset["drift"] ** 2 * step,
            *(1 - decay[2:5] ** 2),
            *(1e-3 * c["capacity"]) ** 2 * (1 - decay[5:-1]),
            1e-4 * (1 - decay[-1]),
        ]
        doubt = c["sampling_error"] + 0.3 * max(1 - c["period"] / step, 0)
        miscount = doubt * (current - self.current) ** 2
        kalman.Q = np.diag(variances) + miscount * np.outer(by_offset, by_offset)
        kalman.predict()
        kalman.x = moved
        self.load += (1 - np.exp(-step / 100)) * (abs(current - moved[1]) - self.load)

    def _at(self, tables: Array, soc: float, temperature: float) -> Any:
        for value, (low, high) in (
            (temperature, self.bounds[2:]),
            (soc, self.bounds[:2]),
        ):
            position = min(max((value - low) / (high - low), 0), 1) * (len(tables) - 1)
            below = min(int(position), len(tables) - 2)
            tables = tables[below] + (position - below) * (
                tables[below + 1] - tables[below]
            )
        return tables

    def voltage(
        self, x: Array, soc: float, current: float, temperature: float
    ) -> tuple[float, Array]:
        """Return the circuit's voltage, and its elements."""
        elements, exchange = (
            self._at(self.tables, soc, temperature),
            self.c["exchange_current"],
        )
        flowing, scale = current - x[1], 1 + self.c["resistance_std"] * x[2]
        drop = elements[1:-1] @ [
            flowing,
            exchange * np.arcsinh(flowing / exchange),
            *x[5:-1],
        ]
        return elements[0] + scale * drop + elements[-1] * x[-1], elements

    def _linearize(
        self, step: float, current: float, temperature: float
    ) -> tuple[Array, Array, float]:
        c, x = self.c, self.filter.x
        reach = max(1.7 * np.sqrt(self.filter.P[0, 0]), 0.01)
        low, high = max(x[0] - reach, self.bounds[0]), min(x[0] + reach, self.bounds[1])
        (v_low, e_low), (v_high, e_high), (voltage, e) = (
            self.voltage(x, soc, current, temperature) for soc in (low, high, x[0])
        )
        flowing, scale = current - x[1], 1 + c["resistance_std"] * x[2]
        typical = self._at(self.noise, x[0], temperature) @ [1, self.load, abs(flowing)]
        error = c["error_scale"] * typical + c["white_floor"]
        slopes = [
            max(v_high - v_low, (e_high[0] - e_low[0]) / 8) / (high - low),
            -scale * (e[1] + e[2] / np.hypot(1, flowing / c["exchange_current"])),
            c["resistance_std"] * (voltage - e[0] - e[-1] * x[-1]) / scale,
            error,
            0,
            *scale * e[3:-1],
            e[-1],
        ]
        white = (c["white_scale"] * typical) ** 2 / min(step, 60) + c[
            "white_floor"
        ] ** 2
        return np.array([voltage + error * x[3]]), np.array([slopes]), white
