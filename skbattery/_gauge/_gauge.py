"""One run of a gauge, for a table or a stream, and the checks on what it is asked."""

from copy import deepcopy
from functools import cached_property
from math import inf, nan
from numbers import Real
from typing import Any

import numpy as np

from .._contract import Floats
from .._utils.jit import from_records, plain, to_records
from .._utils.normal import normal_sigmas
from .._utils.options import option
from .._utils.params import check_fraction, check_positive
from ..exceptions import DataError
from ._answers import fill_answers
from ._given import Load, in_blocks, read_load, time_to_draw
from ._limits import PULSE, fill_limits
from ._model import ANSWER, CELL, LIMITS, QUESTION, GaugeMemory, Model

_N_ESTIMATES = 5  # the answer's first fields; the others are their bounds
_HIGHEST_CELL = 1.25  # of its usual voltage; any more is that of several
_MOST_WAITING = 1024


class Gauge:
    """The gauge of a battery, which goes on from where it stopped.

    It takes ``cells``: a row of readings for each cell that may be the weakest.
    """

    def __init__(
        self,
        model: Model,
        saved: dict[str, Any] | None = None,
        n_series: int = 1,
        n_parallel: int = 1,
    ) -> None:
        self.model, self.n_series, self.n_parallel = model, n_series, n_parallel
        self.cutoff = saved["cutoff"] if saved else float(model.settings[0].cutoff)
        self.last = to_records(saved["last"] if saved else [], CELL)
        self.memories = list(map(GaugeMemory.load, saved["memories"] if saved else []))

    def answers(
        self, cells: Any, cutoff: float | None, load: Any, confidence: float | None
    ) -> dict[str, Floats]:
        """Take readings, and answer for each; or with None, for the last one again."""
        default = self.model.settings[0].cutoff
        cutoff = default if cutoff is None else self._per_cell(cutoff, "cutoff")
        question = np.zeros(1, QUESTION)
        question["cutoff"] = cutoff
        if confidence is not None:
            question["sigmas"] = normal_sigmas(check_fraction(confidence, "confidence"))
        if load is not None:
            load = read_load(load, self.model, self.n_series, self.n_parallel)
        self._prepare(cells)
        if cutoff != self.cutoff:
            self.cutoff = float(cutoff)
            _forget_forecasts(self.memories)
        others = deepcopy(self.memories) if load else []
        columns = self._run(
            fill_answers, ANSWER, self.memories, cells, self._usual, question
        )
        if load:  # what is shown follows the load that the battery really has
            question["is_given"], question["power_share"] = True, load.is_power
            _forget_forecasts(others)
            given, shown = in_blocks(self.model, load), columns["display_soc"]
            columns = self._run(fill_answers, ANSWER, others, cells, given, question)
            columns["display_soc"] = shown
            if len(load.steps) > 1:
                columns |= self._times(load, columns, cells)
        return dict(list(columns.items())[: None if confidence else _N_ESTIMATES])

    def take(self, cells: Any) -> None:
        """Take readings, for the cut-off that was last asked for."""
        self._prepare(cells)
        question = np.zeros(1, QUESTION)
        question["cutoff"] = self.cutoff
        self._run(fill_answers, ANSWER, self.memories, cells, self._usual, question)

    def limits(
        self,
        cells: Any,
        seconds: float,
        min_voltage: float,
        max_voltage: float,
        max_current: float | None,
    ) -> dict[str, Floats]:
        """Do as :meth:`answers`, for the limits."""
        most = (
            inf if max_current is None else check_positive(max_current, "max_current")
        )
        pulse = {
            "seconds": check_positive(seconds, "seconds"),
            "min_voltage": self._per_cell(min_voltage, "min_voltage"),
            "max_voltage": self._per_cell(max_voltage, "max_voltage"),
            "max_current": most / self.n_parallel,
        }
        if pulse["min_voltage"] >= pulse["max_voltage"]:
            raise ValueError(
                f"{option('min_voltage', min_voltage)} must be under "
                f"{option('max_voltage', max_voltage)}."
            )
        self._prepare(cells)
        pulses = to_records([pulse], PULSE)
        return self._run(fill_limits, LIMITS, self.memories, cells, pulses)

    def save(self) -> dict[str, Any]:
        """Return the run so far as plain data."""
        return {
            "cutoff": self.cutoff,
            "last": from_records(self.last),
            "memories": [memory.save() for memory in self.memories],
        }

    @cached_property
    def _usual(self) -> GaugeMemory:
        """The load that stands in until the battery has had one."""
        current = -self.model.settings[0].usual_load
        return in_blocks(self.model, Load(np.array([60.0]), np.array([current]), False))

    def _times(
        self, load: Load, columns: dict[str, Floats], cells: Any
    ) -> dict[str, Floats]:
        """Time a profile row by row, since it may be too long for its mean to tell."""
        cells = self.last[:, None] if cells is None else cells
        below = self.model.settings[0].full_soc - cells["soc"]
        room = 3600 * (below * cells["capacity"]).min(axis=0).clip(min=0)
        name, unit = "charge_left", 3600 / self.n_parallel
        if load.is_power:
            name = "energy_left"
            unit /= self.n_series * self.model.settings[0].level
        return {
            f"time_to_empty{end}": time_to_draw(
                *load[:2], unit * columns[name + end], room
            )
            for end in ("", "_lower", "_upper")
        }

    def _prepare(self, cells: Any) -> None:
        if cells is None:
            return
        if not self.memories:
            self.memories = [
                GaugeMemory.blank(self.model.tables.shape[2]) for _ in cells
            ]
            cells["step"][:, 0] = nan  # an old stream was saved with no gauge

    def _run(
        self,
        fill: Any,
        dtype: np.dtype,
        memories: list[GaugeMemory],
        cells: Any,
        *asked: Any,
    ) -> dict[str, Floats]:
        """Return the weakest cell's answers, as the whole battery's."""
        is_new = cells is not None
        cells = plain(cells if is_new else self.last[:, None])
        found = np.empty(cells.shape, dtype)
        for memory, rows, answers in zip(memories, cells, found, strict=True):
            fill(self.model, memory, *asked, rows, answers, is_new)
        self.last = cells[:, -1].copy()
        columns = {}
        for name in dtype.names or ():
            columns[name] = found[name].min(axis=0)
            if not name.startswith(("display", "time")):
                in_series = self.n_series if "energy" in name or "power" in name else 1
                columns[name] *= self.n_parallel * in_series
        return columns

    def _per_cell(self, voltage: Any, name: str) -> float:
        """Check a voltage, which for a pack may be a cell's or the whole pack's."""
        level = self.model.settings[0].level
        if isinstance(voltage, Real):
            n_cells = self.n_series if float(voltage) > _HIGHEST_CELL * level else 1
            if level / 3 < float(voltage) / n_cells < level * 1.7:
                return float(voltage) / n_cells
        whose = "battery" if self.n_series == 1 else "cell"
        raise DataError(
            f"{option(name).rstrip('=')} is {voltage!r}, but this {whose} is usually "
            f"at {level:.3g} V. Give a voltage in V, not mV, and not an SOC."
        )


def _forget_forecasts(memories: list[GaugeMemory]) -> None:
    for memory in memories:
        memory.forecast["display"] = nan


class LiveGauge:
    """A stream's gauge. Readings wait until it is asked, so an update costs little."""

    def __init__(self, tracker: Any, saved: Any) -> None:
        self.fitted, self.records = tracker.fitted, tracker.records
        self.gauge: Gauge = self.fitted.start_gauge(saved)
        self.waiting: list[list[bytes]] = []

    def add(self) -> None:
        """Note the reading that the tracker has just taken."""
        if len(self.waiting) == _MOST_WAITING:
            self.catch_up()
        self.waiting.append([record.tobytes() for record in self.records])

    def answers(self, *asked: Any) -> dict[str, float]:
        """Return the row that ``predict_gauge`` would give now."""
        columns = self.gauge.answers(self._cells(), *asked)
        self.waiting.clear()
        return {name: float(column[-1]) for name, column in columns.items()}

    def limits(self, *asked: Any) -> dict[str, float]:
        """Return the row that ``predict_limits`` would give now."""
        columns = self.catch_up().limits(None, *asked)
        return {name: float(column[-1]) for name, column in columns.items()}

    def catch_up(self) -> Gauge:
        """Pass the waiting readings on."""
        if self.waiting:
            self.gauge.take(self._cells())
            self.waiting.clear()
        return self.gauge

    def has_reading(self) -> bool:
        """Say whether there is anything to answer for."""
        return bool(self.waiting or self.gauge.memories)

    def _cells(self) -> Any:
        if not self.waiting:
            return None
        kinds = zip(zip(*self.waiting, strict=True), self.records, strict=True)
        arrays = (np.frombuffer(b"".join(rows), like.dtype) for rows, like in kinds)
        return self.fitted.gauge_inputs(*arrays)
