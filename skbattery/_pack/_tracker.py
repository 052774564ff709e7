"""Take a pack's cells through a log, run by run, or through a stream."""

from math import nan
from typing import Any, NamedTuple

import numpy as np

from .._contract import Floats
from .._utils.jit import from_records, to_records
from ..exceptions import DataError
from ._columns import PackColumns
from ._extremes import EXTREME, N_EXTREMES
from ._model import STATES, PackModel, starting_states
from ._run import follow
from ._screening import LIMITS, Sensors, screen
from ._silence import Silence, warn_of_silent_cells
from ._state import MEAN_CELL, Cells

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


def follow_runs(
    model: PackModel,
    limits: dict[str, float],
    columns: PackColumns,
    means: Any,
    states: dict[str, Floats],
    start: Floats,
    keeps_cells: bool,
    keeps_extremes: bool,
) -> Followed:
    """Run the cells' filters on the mean cell's ``states``, whose SOC is a fraction."""
    for name in _FROM_STATES:
        means[name] = states[name]
    socs, ends = np.empty((len(start), len(means) if keeps_cells else 1)), []
    extremes = np.empty((len(means) * keeps_extremes, N_EXTREMES), EXTREME)
    for rows in columns.log.runs():
        ends.append(Cells.blank(model, start))
        follow(
            model,
            ends[-1],
            means[rows],
            columns.voltages,
            socs,
            extremes[rows],
            int(rows.start),
        )
    warn_of_silent_cells(columns, ends, limits)
    return Followed(columns, means, states, socs, start, ends, extremes)


class PackTracker:
    """One run of a fitted ``PackSOC``, fed a reading at a time."""

    def __init__(self, pack: Any, saved: dict[str, Any] | None) -> None:
        self.pack, self.names = pack, pack.cells_
        self.mean_cell = pack.estimator_._tracker(saved and saved["mean_cell"])
        self.model = PackModel.load(pack.filters_, pack.estimator_)
        self.limits = to_records([pack.limits_], LIMITS)
        self.sensors = Sensors.blank(len(self.names))
        self.cells = Cells.blank(self.model, starting_states(self.names, pack.traits_))
        self.mean, self.socs = np.zeros(1, MEAN_CELL), np.zeros((len(self.names), 1))
        self.extremes = np.empty((1, N_EXTREMES), EXTREME)
        self.records = *self.mean_cell.records, self.extremes  # for a gauge
        self.silence = Silence(self.names, pack.limits_)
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

        current /= self.pack.n_parallel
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
        return float(self.pack._within_tables(mean.pack_soc))

    def states(self, confidence: float | None = None) -> dict[str, float]:
        """Return the pack's SOC and each cell's."""
        scale = self.pack.soc_scale_
        known = {"soc": self.pack._within_tables(self.mean["pack_soc"]).item() * scale}
        if confidence is not None:
            mean_cell = self.mean_cell.states(confidence)
            low, high = self.pack._bounds(self.mean, mean_cell, confidence)[0]
            known |= {"soc_lower": low, "soc_upper": high}
        socs = self.pack._within_tables(self.socs[:, 0]) * scale
        return known | dict(zip(soc_names(self.names), socs.tolist(), strict=True))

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
