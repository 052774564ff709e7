"""Simulated devices, and the ways in which people use and charge them.

Currents are C-rates. A load is a function of the time and of a random generator; its
unit of current is the device's usual load, and of time the hours that this lasts.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from skbattery.datasets._cell import CHEMISTRIES, Response, simulate

Load = Callable[[np.ndarray, Generator], np.ndarray]


class Device(NamedTuple):
    """A battery, its logger and its charger."""

    name: str
    chemistry: str
    capacity: float  # Ah
    step: float  # s between rows
    usual: float
    charge: float
    cutoff: float  # V
    top: float
    is_power: bool  # its loads draw a set power, and not a set current


DEVICES = (
    Device("laptop", "nmc", 4.5, 15.0, 0.25, 0.7, 3.2, 4.2, True),
    Device("scooter", "nmc", 10.0, 3.0, 0.9, 0.5, 3.1, 4.2, False),
    Device("van", "lfp", 100.0, 60.0, 0.04, 0.3, 2.9, 3.55, False),
    Device("home", "lfp", 280.0, 120.0, 0.07, 0.25, 2.8, 3.5, True),
    Device("boat", "lead_acid", 200.0, 60.0, 0.05, 0.15, 11.0, 13.0, False),
)


class Run:
    """A device that is put through one phase after another."""

    def __init__(
        self, device: Device, rng: Generator, celsius: float | None = None
    ) -> None:
        self.device, self.rng = device, rng
        self.celsius = rng.uniform(15, 35) if celsius is None else celsius
        self.demand, self.since = np.zeros(5), 0

    def respond(self, more: np.ndarray) -> Response:
        """Return the whole run, were it to go on so."""
        d, demand = self.device, np.r_[self.demand, more]
        cell, limits = CHEMISTRIES[d.chemistry], (-1.0, d.top)
        return simulate(
            cell, demand, d.step, soc=0.98, ambient=self.celsius, limits=limits
        )

    def _add(self, more: np.ndarray, is_over: Callable[[Response], np.ndarray]) -> Self:
        ends = is_over(self.respond(more))[len(self.demand) :]
        more = more[: ends.argmax() + 1] if ends.any() else more
        self.since, self.demand = len(self.demand), np.r_[self.demand, more]
        return self

    def draw(self, load: Load, span: float = 6, is_power: bool | None = None) -> Self:
        """Apply a load for some time, or until the cut-off."""
        d = self.device
        time = np.arange(0, span, d.step * d.usual / 3600)
        more = asked = -d.usual * load(time, self.rng)
        for _ in range(5 * (d.is_power if is_power is None else is_power)):
            volts = self.respond(more).voltage[len(self.demand) :, 0]
            more = asked * volts[0] / volts.clip(min=d.cutoff)
        return self._add(more, lambda x: x.voltage[:, 0] <= d.cutoff)

    def charge(self, supply: Load, until: float = 2) -> Self:
        """Charge to an SOC, or to the tail's end. ``supply`` is in chargers' worth."""
        d = self.device
        more = d.charge * supply(np.arange(0, 6, d.step * d.charge / 3600), self.rng)
        least = np.r_[self.demand, more].clip(max=0.1 * d.charge)
        return self._add(more, lambda x: (x.c_rate < least) | (x.soc[:, 0] >= until))

    def log(self) -> pd.DataFrame:
        """Return what sensors read. Only the last phase can be foreseen and scored."""
        d, true = self.device, self.respond(np.empty(0))
        rows, noise = np.arange(len(self.demand)), self.rng.normal
        offset = noise(0, 5e-3 * d.usual)
        return pd.DataFrame(
            {
                "time": d.step * rows,
                "voltage": true.voltage[:, 0] * noise(1, 2e-4, len(rows)),
                "current": d.capacity * noise(true.c_rate + offset, 2e-3 * d.usual),
                "true_current": d.capacity * true.c_rate,
                "temperature": noise(true.temperature[:, 0], 0.1),
                "soc": true.soc[:, 0].clip(0, 1),
                "scored": rows >= self.since,
            }
        )


def steady(size: float) -> Load:
    """Return a load that never changes."""
    return lambda time, _: np.full(len(time), size)


def varied(size: float, spread: float, spell: float) -> Load:
    """Return one that moves to a random level after each spell."""
    return lambda time, rng: (
        size
        * (1 + spread * rng.uniform(-1, 1, 9973))[(time / spell).astype(int) % 9973]
    )


def cycling(on: float, off: float, size: float, idle: float, jitter: float) -> Load:
    """Return one that switches on and off. A jitter of 1 makes random bursts."""

    def load(time: np.ndarray, rng: Generator) -> np.ndarray:
        spells = np.tile([on, off], 9973) * rng.uniform(1 - jitter, 1 + jitter, 19946)
        return np.where(spells.cumsum().searchsorted(time) % 2, idle, size)

    return load


def evening(time: np.ndarray, rng: Generator) -> np.ndarray:
    """Cook and watch, and then sleep with a fridge on."""
    busy = np.exp(-(((time - 0.15) / 0.12) ** 2)) * varied(2, 0.7, 0.015)(time, rng)
    return busy + cycling(0.015, 0.03, 1.0, 0.4, 0.2)(time, rng)


def clouds(time: np.ndarray, rng: Generator) -> np.ndarray:
    """Give sun and shade by turns, and a little less than a load takes in the shade."""
    return cycling(0.04, 0.025, 1.0, -0.05, 0.8)(time, rng)


BUSY = varied(1, 0.3, 0.004)
STOPPING = cycling(0.01, 0.005, 1.5, 0.02, 0.9)
USES: dict[str, Callable[[Run], Run]] = {
    "steady": lambda run: run.draw(steady(1.2), is_power=False),
    "set power": lambda run: run.draw(steady(1), is_power=True),
    "varied": lambda run: run.draw(varied(1, 0.9, 0.01)),
    "cycling": lambda run: run.draw(cycling(0.012, 0.024, 1.5, 0.02, 0.1)),
    "slow cycling": lambda run: run.draw(cycling(0.04, 0.04, 2, 0, 0)),
    "bursts": lambda run: run.draw(cycling(0.002, 0.015, 4, 0.5, 1)),
    "braking": lambda run: run.draw(varied(0.8, 1.8, 0.002)),
    "step up": lambda run: run.draw(steady(0.4), 0.6).draw(steady(1.6)),
    "step down": lambda run: run.draw(steady(1.5), 0.2).draw(steady(0.6)),
    "busier": lambda run: run.draw(varied(0.5, 0.9, 0.005), 0.6).draw(
        varied(1.5, 0.9, 0.005)
    ),
    "waking": lambda run: run.draw(BUSY, 0.25).draw(steady(0.02), 2).draw(BUSY),
    "after a night": lambda run: run.draw(steady(0.01), 2).draw(STOPPING),
    "evening": lambda run: run.draw(evening),
}


def _steps(run: Run) -> Run:
    since = len(run.demand)
    for size, until in (2, 0.45), (1.3, 0.65), (0.8, 0.85), (0.4, 2):
        run.charge(steady(size), until)
    run.since = since
    return run


CHARGERS: dict[str, Callable[[Run], Run]] = {
    "plain": lambda run: run.charge(steady(1)),
    "limit": lambda run: run.charge(steady(1), 0.8),
    "steps": _steps,
}
SUPPLIES = {"weaker": steady(0.5), "clouds": clouds, "in use": varied(0.6, 0.7, 0.01)}


def training(device: Device, charger: str, seed: int) -> pd.DataFrame:
    """Return six runs, each a varied discharge to the cut-off and a charge."""
    logs = []
    for k, size in enumerate((0.5, 1.0, 1.6, 0.7, 2.2, 1.2)):
        run = Run(device, np.random.default_rng([seed, k]), (25, 5, 38)[k % 3])
        run.draw(varied(size, 0.8, 0.008)).draw(steady(0), 0.05)
        logs.append(CHARGERS[charger](run).draw(steady(0), 0.03).log().assign(run=k))
    return pd.concat(logs, ignore_index=True)


def duties(
    device: Device, seed: int, trial: int
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield each duty's name, the charger of its training runs, and its log."""
    rng = np.random.default_rng([seed, 99, trial])
    for name, use in USES.items():
        yield name, "plain", use(Run(device, rng)).log()
    for name, celsius in {"cold": 3, "warm": 40}.items():
        yield name, "plain", Run(device, rng, celsius).draw(BUSY).log()
    log = Run(device, rng).draw(cycling(0.004, 0.03, 2, 0.02, 0), 8).log()
    is_awake = log["current"] < -device.usual * device.capacity
    yield "sleeping logger", "plain", log[is_awake].reset_index(drop=True)

    def used(celsius: float | None = None) -> Run:
        return Run(device, rng, celsius).draw(BUSY, 0.75).draw(steady(0), 0.01)

    for name, charger in CHARGERS.items():
        yield f"charge, {name}", name, charger(used()).log()
    for name, supply in SUPPLIES.items():
        yield f"charge, {name}", "plain", used().charge(supply).log()
    yield "charge, cold", "plain", used(5).charge(steady(1)).log()
