"""What a fitted pack knows of its cells, and what their filters carry along."""

from math import inf
from typing import Any, NamedTuple, Self

import numpy as np

from .._contract import Floats
from .._filter import FittedFilter
from .._utils.jit import inline, record_type, to_records

# Each is a cell's difference from the mean cell.
STATES = (
    "balance",  # of the SOC, when the mean cell is full
    "fade",  # the mean cell's capacity over its own, less 1
    "leak",  # SOC lost in a day
    "resistance",  # relative, of them all
    "ohmic",  # relative, on top of that, as from a busbar
    "delay",  # s by which its voltage is read late
    "error",  # lasting, in units of the one expected
)
BALANCE, FADE, LEAK, RESISTANCE, OHMIC_GROWTH, DELAY, ERROR = range(len(STATES))
N_STATES = len(STATES)
DAY = 86_400.0


class Process:
    """How a state is forgotten. Its spread holds at a start, and in the long run."""

    spread: float
    time_constant: float  # s
    span: float  # likewise, in SOC passed


class Settings:
    """The scalars of the cells' filters, called ``c`` in the equations."""

    # The circuit.
    exchange_current: float  # A, of one cell
    hysteresis_charge: float  # Ah
    growth_per_fade: float
    lowest_soc: float  # of training
    highest_soc: float
    # The mean cell's SOC, as it was fitted, at which a cell is empty and full.
    empty: float
    full: float

    window: float  # s over which readings are averaged into one measurement
    white: float  # V, over a whole window
    fall_time: float  # s for which a jump in voltage may still reach a late sensor
    lasting: float  # V
    per_difference: float  # share of the voltage that a difference in SOC accounts for
    per_drop: float  # share of the drop across the resistances
    per_extrapolation: float  # V for each unit of SOC beyond those of training
    secant: float  # the least half-width of the slope against SOC
    least_slope: float  # V
    outlier: float  # sigmas
    moved_sigmas: float  # a streak of innovations past this is a change of the balance
    longest_streak: float

    # A cell is flagged if it is this far from the median cell,
    low_soc: float
    low_capacity: float
    high_resistance: float
    high_leak: float  # SOC a day
    # and this many times both the others' scatter and its own spread.
    scatters: float
    sigmas: float
    most_raise: float  # of those limits, by the scatter
    least_std: float  # relative, of a capacity or a resistance


PROCESS, SETTINGS = record_type(Process), record_type(Settings)


class PackModel(NamedTuple):
    """The cells' filters, as compiled code takes them."""

    settings: Any  # an array of one Settings
    processes: Any  # a Process for each of STATES
    tables: Floats  # the circuit's
    drift: Floats  # a table of the OCV's change per unit of fade, in V
    bounds: Floats
    time_constants: Floats

    @classmethod
    def load(cls, saved: dict[str, Any], cell: FittedFilter) -> Self:
        """Take what :func:`build_model` gave, and the mean cell's filter."""
        circuit, drift = cell.circuit, cell.bank_model["ageing"]["drift"]
        drift = drift.reshape(1, -1, 1)
        arrays = circuit.tables, drift, circuit.bounds, circuit.time_constants
        return cls(
            to_records([saved["settings"]], SETTINGS),
            to_records([saved["processes"][name] for name in STATES], PROCESS),
            *(np.array(each, dtype=float, order="C") for each in arrays),
        )


def starting_states(names: list[str], traits: dict[str, Any]) -> Floats:
    """Return a row for each cell: zero if it is new, and NaN if its traits are None."""
    start = np.zeros((len(names), N_STATES))
    for row, known in zip(start, (traits.get(name, {}) for name in names), strict=True):
        row[:] = np.nan if known is None else [known.get(name, 0.0) for name in STATES]
    return start


def screening_limits(level: float, current: Floats) -> dict[str, float]:
    """Return the ``Limits`` for cells of a usual voltage, under one cell's current."""
    return {
        "lowest": level / 3,
        "highest": level * 1.7,
        "furthest": 0.25,
        "stale_current": 0.05 * float(np.sqrt(np.nanmean(current**2))),
        "stale_share": 1e-3,
        "memory": 300.0,
    }


def build_model(cell: FittedFilter) -> dict[str, Any]:
    """Return plain data for the filters around a fitted model of the mean cell."""
    circuit, known = cell.circuit, cell.model["settings"]
    level = float(np.abs(np.median(circuit.tables[..., 0]))) + 1e-9
    settings = {
        "exchange_current": known["exchange_current"],
        "hysteresis_charge": known["hysteresis_span"] * circuit.capacity,
        "growth_per_fade": cell.bank_model["ageing"]["growth_per_fade"],
        "lowest_soc": max(known["lowest_soc"], circuit.bounds[0]),
        "highest_soc": min(known["highest_soc"], circuit.bounds[1]),
        "empty": 0.0,
        "full": 1.0,
        "window": 40.0,
        "white": 2e-4 * level,
        "fall_time": 10.0,
        "lasting": 2e-4 * level,
        "per_difference": 0.1,
        "per_drop": 0.005,
        "per_extrapolation": 0.8 * level,
        "secant": 0.05,
        "least_slope": 0.01 * level,
        "outlier": 3.0,
        "moved_sigmas": 2.0,
        "longest_streak": 4,
        "low_soc": 0.03,
        "low_capacity": 0.06,
        "high_resistance": 0.32,
        "high_leak": 0.001,
        "scatters": 2.5,
        "most_raise": 2.0,
        "sigmas": 3.0,
        "least_std": 0.005,
    }
    processes = {
        "balance": (0.02, 300 * DAY, 300.0),
        "fade": (0.04, inf, 1000.0),
        "leak": (0.005, 300 * DAY, inf),
        "resistance": (0.1, 100 * DAY, 100.0),
        "ohmic": (0.15, 100 * DAY, 100.0),
        "delay": (5.0, DAY, inf),
        "error": (1.0, 3600.0, 0.15),
    }
    fields = PROCESS.names or ()
    return {
        "settings": settings,
        "processes": {
            name: dict(zip(fields, values, strict=True))
            for name, values in processes.items()
        },
    }


class MeanCell:
    """One row's reading of the mean cell, its states, and what follows for the pack."""

    step: float  # s; NaN at a run's start
    voltage: float  # V
    current: float  # A
    temperature: float  # °C
    soc: float
    current_offset: float  # A
    resistance: float  # relative
    pack_soc: float
    pack_gain: float  # its slope against the mean cell's SOC
    pack_std: float  # of what the weakest cell's difference adds to its error


class Sums:
    """A cell's readings in this window, each times its weight in s."""

    seconds: float
    apart: float  # V, from the mean cell
    drop: float  # V, across the mean cell's resistances
    ohmic_drop: float
    fall: float  # V/s, of the mean cell
    # These last for the run.
    n_readings: float
    is_measured: float
    streak: float  # outliers in a row, with their sign
    exists: float  # 0 for a column that has never held a reading


class Window:
    """The mean cell in this window, likewise, and the run's clock."""

    seconds: float
    soc: float
    temperature: float
    n_rows: float
    squared_falls: float  # V², from row to row
    elapsed: float  # s since the last measurement, gaps and all
    measured_soc: float  # at that time
    age: float  # s since the start or a gap
    usual_step: float
    last_voltage: float
    recent_fall: float  # V, the largest from row to row


MEAN_CELL, SUMS, WINDOW = map(record_type, (MeanCell, Sums, Window))


class Cells(NamedTuple):
    """All that one run has taught the cells' filters."""

    x: Floats  # a row for each cell
    P: Floats
    terms: Floats  # the circuit's, now
    term_sums: Floats
    sums: Any  # a Sums for each cell
    window: Any  # an array of one Window

    @classmethod
    def blank(cls, model: PackModel, start: Floats) -> Self:
        """Start a run, from what ``starting_states`` gave."""
        n_cells, n_terms = len(start), model.tables.shape[2]
        sums, P = np.zeros(n_cells, SUMS), np.diag(model.processes["spread"] ** 2)
        sums["exists"] = ~np.isnan(start[:, 0])
        x, P = np.nan_to_num(start), np.tile(P, (n_cells, 1, 1))
        return cls(
            x, P, np.zeros(n_terms), np.zeros(n_terms), sums, np.zeros(1, WINDOW)
        )


class Workspace(NamedTuple):
    curve: Floats  # the mean cell's voltage in this window, at each knot of SOC
    decay: Floats
    row: Floats  # one cell's H, or the process noise
    # For each cell.
    PH: Floats
    slope: Floats  # V, against the SOC
    innovation: Floats
    variance: Floats


@inline
def forget(model: PackModel, cells: Cells, k: int) -> None:
    _empty(cells.sums[k])
    cells.sums[k].n_readings = cells.sums[k].is_measured = 0.0
    for i in range(N_STATES):
        for j in range(N_STATES):
            cells.P[k, i, j] = 0.0
        cells.x[k, i], cells.P[k, i, i] = 0.0, model.processes[i].spread ** 2


@inline
def _empty(sums: Any) -> None:
    sums.seconds = sums.apart = sums.drop = sums.ohmic_drop = sums.fall = 0.0


@inline
def empty_window(cells: Cells) -> None:
    window = cells.window[0]
    window.seconds = window.soc = window.temperature = 0.0
    window.n_rows = window.squared_falls = 0.0
    for term in range(len(cells.term_sums)):
        cells.term_sums[term] = 0.0
    for k in range(len(cells.sums)):
        _empty(cells.sums[k])
