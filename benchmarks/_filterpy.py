"""KalmanSOC's model on filterpy's extended filter, with dense matrices.

It is the peer in the speed benchmark, and the independent truth in the tests. It
follows the manual's equations for a young cell under a familiar load. It borrows the
library's search for the first state, and has none of its rules for rests, holes,
outliers or signs of a fault.
"""

from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from skbattery.physics import KalmanSOC

Array = np.ndarray


class FilterpySOC:
    """The state is the filter's scalars, the branch currents and the hysteresis."""

    def __init__(self, model: KalmanSOC) -> None:
        saved = model.filter_
        self.c, processes = saved["settings"], saved["processes"]
        self.tables, self.noise = saved["tables"], saved["noise"]
        self.bounds, self.taus = saved["bounds"], saved["time_constants"]
        self.at = {name: position for position, name in enumerate(processes)}
        self.spread, self.times, self.drift, self.wear = (
            np.array([process[field] for process in processes.values()])
            for field in ("spread", "time_constant", "drift", "wear")
        )
        self.branches = slice(len(processes), -1)
        size = len(processes) + len(self.taus) + 1
        self.filter = ExtendedKalmanFilter(dim_x=size, dim_z=1)
        self.model = model
        self.time: float | None = None
        self.current = 0.0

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
        self.time, self.current, self.load = time, current, memory["history"]["load"]
        return self.filter.x[0]

    def transition(
        self, x: Array, step: float, current: float
    ) -> tuple[Array, Array, float, float]:
        """Return the next state, each decay, the SOC per ampere, and its change."""
        c, flowing = self.c, current - x[self.at["offset"]]
        per_ampere = step / 3600 / (c["capacity"] * np.exp(-x[self.at["fade"]]))
        counted = flowing - c["overlap"] * (current - self.current)
        stored = (c["efficiency"] if counted > 0 else 1) * counted - c["self_discharge"]
        change, moves = per_ampere * stored, abs(flowing) * per_ampere
        times = np.concatenate([self.times, self.taus])
        decay = np.exp(np.append(-step / times, -moves / c["hysteresis_span"]))
        decay[self.at["curve_error"]] = 1 / (1 + abs(change) / c["curve_span"])
        drive = np.zeros(len(x))
        drive[self.branches], drive[-1] = flowing, np.sign(flowing)
        moved = decay * x + (1 - decay) * drive
        moved[0] += change
        return moved, decay, per_ampere, change

    def _predict(self, step: float, current: float) -> None:
        c, kalman = self.c, self.filter
        moved, decay, per_ampere, change = self.transition(kalman.x, step, current)
        by_offset = np.zeros(len(moved))
        by_offset[0], by_offset[self.branches] = -per_ampere, decay[self.branches] - 1
        kalman.F = np.diag(decay)
        kalman.F[:, self.at["offset"]] += by_offset
        kalman.F[0, self.at["fade"]] = change
        variances = [
            *self.spread**2 * (1 - decay[: len(self.at)] ** 2)
            + self.drift**2 * step
            + self.wear**2 * abs(change),
            *c["branch_noise"] ** 2 * (1 - decay[self.branches]),
            c["hysteresis_noise"] ** 2 * (1 - decay[-1]),
        ]
        sparseness = max(1 - c["period"] / step, 0)
        share = c["sampling_error"] + c["sparse_sampling_error"] * sparseness
        miscount = share * (current - self.current) ** 2
        kalman.Q = np.diag(variances) + miscount * np.outer(by_offset, by_offset)
        kalman.predict()
        kalman.x = moved
        gain = 1 - np.exp(-step / c["load_time"])
        self.load += gain * (abs(current - moved[self.at["offset"]]) - self.load)

    def _look_up(self, tables: Array, soc: float, temperature: float) -> Any:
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
    ) -> tuple[float, float, Array]:
        """Return the circuit's voltage, its OCV, and its slopes but for the SOC's."""
        c, at, flowing = self.c, self.at, current - x[self.at["offset"]]
        ocv, ohmic, kinetic, *others = self._look_up(self.tables, soc, temperature)
        branches, hysteresis = np.array(others[:-1]), others[-1]
        slow, ratio = (
            branches * (self.taus > c["slow_time"]),
            flowing / c["exchange_current"],
        )
        drop = ohmic * flowing + kinetic * c["exchange_current"] * np.arcsinh(ratio)
        drop += branches @ x[self.branches]
        scale = 1 + x[at["growth"]] + c["resistance_std"] * x[at["resistance_error"]]
        H = np.zeros(len(x))
        H[at["offset"]] = -scale * (ohmic + kinetic / np.hypot(1, ratio))
        H[at["resistance_error"]], H[at["growth"]] = c["resistance_std"] * drop, drop
        H[at["slow_growth"]] = slow @ x[self.branches]
        H[at["bend"]] = 27 / 4 * soc**2 * (1 - soc)
        H[self.branches] = scale * branches + x[at["slow_growth"]] * slow
        H[-1] = hysteresis
        linear = [at["slow_growth"], at["bend"], -1]
        return ocv + scale * drop + H[linear] @ x[linear], ocv, H

    def _linearize(
        self, step: float, current: float, temperature: float
    ) -> tuple[Array, Array, float]:
        c, x = self.c, self.filter.x
        reach = max(
            c["secant_sigmas"] * np.sqrt(self.filter.P[0, 0]), c["least_secant"]
        )
        low, high = max(x[0] - reach, self.bounds[0]), min(x[0] + reach, self.bounds[1])
        (v_low, ocv_low, _), (v_high, ocv_high, _), (voltage, _, H) = (
            self.voltage(x, soc, current, temperature) for soc in (low, high, x[0])
        )
        loads = [1, self.load, abs(current - x[self.at["offset"]])]
        typical = self._look_up(self.noise, x[0], temperature) @ loads
        H[0] = max(v_high - v_low, c["least_slope"] * (ocv_high - ocv_low)) / (
            high - low
        )
        errors = [self.at["voltage_error"], self.at["curve_error"]]
        H[errors] = c["error_scale"] * typical + c["white_floor"], c["curve_std"]
        white = (c["white_scale"] * typical) ** 2 / min(step, c["white_seconds"])
        expected = voltage + H[errors] @ x[errors]
        return np.array([expected]), H[None], white + c["white_floor"] ** 2
