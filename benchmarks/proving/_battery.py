"""A battery on the proving ground, and the cases that it is put through."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._common import SIGNALS

# A log is a table of run, time, the signals and soc. It may have a mask, ``scored``.
Log: TypeAlias = pd.DataFrame


class Case(NamedTuple):
    """A log to predict. ``healthy`` says that no warning is due."""

    name: str
    X: pd.DataFrame
    soc: np.ndarray
    scored: np.ndarray
    healthy: bool


@dataclass(eq=False)
class Battery:
    """Training runs, and recipes for the cases. Logs are made when they are needed."""

    name: str
    role: str  # "tune" or "report"
    capacity: float  # Ah, nominal: it sets the size of faults
    bank: bool  # runs last days, where a lab cell's last hours
    training: Callable[[], Log]
    simulated: bool = False
    labelled: bool = True  # or else the filter gets the capacity, and no y
    recipes: dict[str, tuple[Callable[[], Log], bool]] = field(default_factory=dict)
    required: list[str] = field(default_factory=list)  # the cases that have targets

    @property
    def span(self) -> float:
        """Seconds between cold starts, and the time scale of other faults."""
        return 6 * 3600 if self.bank else 1800

    @cached_property
    def train(self) -> tuple[pd.DataFrame, pd.Series]:
        """X and y to fit on."""
        X = signals(log := self.training())
        return X, pd.Series(log["soc"].to_numpy(), X.index, name="soc")

    def add(self, name: str, make: Callable[[], Log], healthy: bool = False) -> None:
        """Add a case."""
        self.recipes[name] = make, healthy

    def unlabelled(self, *names: str) -> "Battery":
        """Return some of the cases again, for a filter that is fitted with no y."""
        return replace(
            self,
            name=f"{self.name}_no_y",
            labelled=False,
            recipes={name: self.recipes[name] for name in names},
            required=[] if self.simulated else list(names),
        )

    def cases(self, names: Collection[str] | None = None) -> Iterator[Case]:
        """Yield every case, or those of ``names`` that this battery has."""
        for name, (make, healthy) in self.recipes.items():
            if names is None or name in names:
                log = make()
                scored = np.asarray(log.get("scored", np.full(len(log), True)))
                yield Case(name, signals(log), log["soc"].to_numpy(), scored, healthy)


def signals(log: Log) -> pd.DataFrame:
    """Return what an estimator may see."""
    return log.set_index(["run", "time"]).filter(SIGNALS).astype(float)


def elapsed(log: Log) -> pd.Series:
    """Return the seconds since each run's start."""
    return log["time"] - log.groupby("run")["time"].transform("min")


def progress(log: Log) -> pd.Series:
    """Return how far through its run each row is, from 0 to 1."""
    runs = log.groupby("run")["time"]
    return runs.cumcount() / runs.transform("size")
