"""A fitted pack, which takes its cells through a log or through a stream."""

from dataclasses import dataclass
from math import nan
from typing import Any, NamedTuple

import numpy as np

from .._contract import Floats
from .._filter import FilterTracker, FittedFilter
from .._gauge import Gauge
from .._utils.jit import from_records, to_records
from .._utils.normal import normal_sigmas
from ..exceptions import DataError
from ._columns import PackColumns
from ._model import MEAN_CELL, STATES, Cells, PackModel, starting_states
from ._run import EXTREME, N_EXTREMES, extreme_cells, follow
from ._screening import LIMITS, Sensors, Silence, screen, warn_of_silent_cells

_FROM_STATES = ("soc", "current_offset", "resistance")


class Followed(NamedTuple):
    """A log that has been through the filters, by run and time."""

    columns: PackColumns
    means: Any  # a MeanCell for each row
    states: dict[str, Floats]  # the mean cell's
    socs: Floats  # a row for each cell, if they were asked for
    start: Floats  # of each cell's state
    ends: list[Cells]  # of each run
    extremes: Any  # three Extreme for each row, if they were asked for
    records: Any = None  # the mean cell's readings and estimates


def average_cells(columns: PackColumns, limits: dict[str, float]) -> Any:
    """Screen the cells' voltages in place, and return the mean cell's readings."""
    log, checks = columns.log, to_records([limits], LIMITS)
    means = np.zeros(len(log), MEAN_CELL)
    means["step"] = np.diff(log.time, prepend=nan)
    means["step"][log.starts[:-1]] = nan
    means["voltage"], means["current"] = columns.pack, columns.current
    for rows in log.runs() if columns.names else ():
        sensors = Sensors.blank(len(columns.names))
        screen(checks, sensors, means[rows], columns.voltages, int(rows.start))
    return means


@dataclass(frozen=True)
class FittedPack:
    """All that ``PackSOC.fit`` learned. It is a view of the saved attributes."""

    cell: FittedFilter  # of the mean cell
    model: PackModel
    limits: dict[str, float]  # on a cell's readings
    names: list[str]  # of the cells' voltages
    traits: dict[str, Any]  # by those names; None for a spare channel
    has_thermometers: bool  # in place of one temperature
    n_parallel: int
    soc_scale: float

    def follow(
        self,
        columns: PackColumns,
        means: Any,
        states: dict[str, Floats],
        *,
        afresh: bool = False,
        keeps_cells: bool = False,
        keeps_extremes: bool = False,
    ) -> Followed:
        """Run the cells' filters on the mean cell's ``states``.

        Started ``afresh``, they forget what ``fit`` saw of each cell.
        """
        for name in _FROM_STATES:
            means[name] = states[name]
        means["soc"] /= self.cell.soc_scale
        spares = {name: None for name, known in self.traits.items() if known is None}
        start = starting_states(columns.names, spares if afresh else self.traits)
        socs, ends = np.empty((len(start), len(means) if keeps_cells else 1)), []
        extremes = np.empty((len(means) * keeps_extremes, N_EXTREMES), EXTREME)
        for rows in columns.log.runs():
            ends.append(Cells.blank(self.model, start))
            follow(
                self.model, ends[-1], means[rows], columns.voltages, socs,
                extremes[rows], int(rows.start),
            )  # fmt: skip
        warn_of_silent_cells(columns, ends, self.limits)
        return Followed(columns, means, states, socs, start, ends, extremes)

    def scale(self, soc: Any) -> Floats:
        """Keep fractions within the tables, and give them in the labels' unit."""
        return self.cell.clip(soc) * self.soc_scale

    def interval(self, means: Any, states: dict[str, Any], confidence: float) -> Floats:
        """Bound the pack's SOC. The mean cell's ``states`` must have its bounds."""
        soc = states["soc"]
        common = np.maximum(states["soc_upper"] - soc, soc - states["soc_lower"])
        common = common / self.cell.soc_scale * means["pack_gain"]
        half_width = np.hypot(common, normal_sigmas(confidence) * means["pack_std"])
        soc = self.cell.clip(means["pack_soc"])
        return self.scale(np.column_stack([soc - half_width, soc + half_width]))

    def soc_std(self, means: Any, states: dict[str, Any]) -> Floats:
        """Return the spread of the pack's SOC, from the mean cell's ``states``."""
        common = states["soc_std"] / self.cell.soc_scale * means["pack_gain"]
        return np.hypot(common, means["pack_std"]) * self.soc_scale

    def capacity(self, means: Any, states: dict[str, Any]) -> dict[str, Floats]:
        """Return the Ah from one cell's full to another's empty, and their spread."""
        # The gain is the pack's SOC for each unit of the mean cell's.
        size = self.n_parallel / means["pack_gain"]
        capacity = size * states["capacity"]
        std = np.hypot(size * states["capacity_std"], capacity * means["pack_std"])
        return {"capacity": capacity, "capacity_std": std}

    def states(self, run: Followed, confidence: float | None) -> dict[str, Floats]:
        """Return the columns of ``predict_states``, in the order of one cell's."""
        means, cell = run.means, run.states
        own = {
            "soc": self.scale(means["pack_soc"]),
            "soc_std": self.soc_std(means, cell),
            "current_offset": self.n_parallel * cell["current_offset"],
        }
        if confidence is not None:
            lower, upper = self.interval(means, cell, confidence).T
            own |= {"soc_lower": lower, "soc_upper": upper}
        return cell | own | self.capacity(means, cell)

    def start_gauge(self, saved: dict[str, Any] | None = None) -> Gauge:
        """Start a run of the gauge, or resume one."""
        n_series = sum(self.traits.get(name, {}) is not None for name in self.names)
        return self.cell.start_gauge(saved, max(n_series, 1), self.n_parallel)

    def gauge_inputs(self, readings: Any, estimates: Any, extremes: Any) -> Any:
        """Return what a gauge takes, for each cell that may limit the pack."""
        return extreme_cells(self.cell.gauge_inputs(readings, estimates), extremes)


class PackTracker:
    """One run of a fitted pack, fed a reading at a time."""

    def __init__(self, fitted: FittedPack, saved: dict[str, Any] | None) -> None:
        self.fitted, self.model, self.names = fitted, fitted.model, fitted.names
        self.signals = ["current"] if fitted.has_thermometers else fitted.cell.signals
        self.mean_cell = FilterTracker(fitted.cell, saved and saved["mean_cell"])
        self.limits = to_records([fitted.limits], LIMITS)
        self.sensors = Sensors.blank(len(self.names))
        self.cells = Cells.blank(self.model, starting_states(self.names, fitted.traits))
        self.mean, self.socs = np.zeros(1, MEAN_CELL), np.zeros((len(self.names), 1))
        self.extremes = np.empty((1, N_EXTREMES), EXTREME)
        self.records = *self.mean_cell.records, self.extremes  # for a gauge
        self.silence = Silence(self.names, fitted.limits)
        for name, array in self._arrays().items() if saved else ():
            value = (saved or {})[name]
            array[:] = to_records(value, array.dtype) if array.dtype.names else value

    def update(
        self,
        step: float,
        voltage: float,
        current: float,
        temperature: float,
        **readings: float | None,
    ) -> float:
        """Take one reading, with those of the cells by name, and return the SOC."""
        if unknown := [
            n for n in readings if n.startswith("voltage") and n not in self.names
        ]:
            raise DataError(
                f"This stream has no {unknown[0]!r}. Fit on a log with every cell."
            )
        voltages = np.array([readings.get(name) for name in self.names], float)[:, None]

        current /= self.fitted.n_parallel
        mean = self.mean[0]
        mean.step, mean.voltage, mean.current = step, voltage, current
        mean.temperature = temperature
        if self.names:
            screen(self.limits, self.sensors, self.mean, voltages, 0)
        soc = self.mean_cell.update(step, mean.voltage, current, temperature)
        states = self.mean_cell.states() | {"soc": soc}
        for name in _FROM_STATES:
            mean[name] = states[name]
        follow(self.model, self.cells, self.mean, voltages, self.socs, self.extremes, 0)
        self.silence.add(step, current, voltages[:, 0], self.cells)
        return float(self.fitted.cell.clip(mean.pack_soc))

    def states(self, confidence: float | None = None) -> dict[str, float]:
        """Return the pack's SOC, each cell's, and the pack's capacity."""
        mean_cell = self.mean_cell.states(confidence)
        known = {"soc": self.fitted.scale(self.mean["pack_soc"]).item()}
        if confidence is not None:
            low, high = self.fitted.interval(self.mean, mean_cell, confidence)[0]
            known |= {"soc_lower": low, "soc_upper": high}
        socs = self.fitted.scale(self.socs[:, 0])
        known |= dict(zip(soc_names(self.names), socs.tolist(), strict=True))
        capacity = self.fitted.capacity(self.mean, mean_cell)
        return known | {name: value.item() for name, value in capacity.items()}

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""
        return {"mean_cell": self.mean_cell.save(), "states": list(STATES)} | {
            name: from_records(array) if array.dtype.names else array.copy()
            for name, array in self._arrays().items()
        }

    def _arrays(self) -> dict[str, Any]:
        last = {"mean": self.mean, "socs": self.socs}
        return self.sensors._asdict() | self.cells._asdict() | last


def soc_names(voltages: list[str]) -> list[str]:
    """Name each cell's SOC after its voltage."""
    return [name.replace("voltage", "soc") for name in voltages]
