"""From a raw cycling log to a cycle table."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._contract import (
    SIGNALS,
    Floats,
    Log,
    as_log,
    as_pandas,
    check_current_sign,
    has_names,
    take_cycles,
    take_names,
    warn,
)
from .._counting import (
    counted_steps,
    despike,
    discharge_within,
    split_discharges,
    usual_swing,
)
from .._cycles import PERCENT_EDGES
from .._utils.options import option
from .._utils.params import check_positive
from ..exceptions import DataError
from ._capacities import Capacities, measure_capacities
from ._charges import (
    LEAST_CURRENT,
    ChargeHistory,
    Run,
    feature_names,
    find_charges,
    find_top,
)

_MOST_CHARGES = 3  # between two discharges; more means that discharges went unlogged
_FEWEST_IN_USE = 3  # discharges; a log with fewer is a test, and is taken at its word
SEE_HEALTH = (
    "For a battery in ordinary use, run `skbattery health`, or skbattery.health.assess."
)
_FLAGS = ["missing_charge", "partial_charge", "doubled_charge", "spike"]
_Cycle = tuple[int, int, slice | None]  # its number, its last row + 1, its discharge


def summarize_cycles(
    log: pd.DataFrame,
    *,
    voltage_edges: Sequence[float] | None = None,
    cutoff: float | str | None = None,
    top_voltage: float | None = None,
) -> pd.DataFrame:
    """Reduce a cycling log to one row for each cycle.

    A cycle is a discharge and the charge before it. ``capacity`` is the label, and no
    other column uses that cycle's discharge. So where a cycler's numbering puts the
    discharge first, a row describes the charge that came before it. Where no
    discharges are logged, each charge is a row.

    Parameters
    ----------
    log : DataFrame
        With time, voltage and current, and a run for each cell. ``temperature``,
        ``density`` and ``cycle`` are used if present; otherwise cycles are found from
        the current and numbered from 1. Rows with a missing reading are skipped.
    voltage_edges : sequence of float, optional
        The edges of the voltage windows, in V. By default 89, 91, ..., 99 % of
        ``top_voltage``, which suits any chemistry or pack.
    cutoff : float or "auto", optional
        Count capacity down to this voltage, in V, and give NaN for a discharge that
        stops short of it, or does not start full. "auto" is each run's lowest, if the
        battery was empty there; otherwise the run shows no capacity. By default every
        discharge counts in full, with a warning if some are partial.
    top_voltage : float, optional
        The voltage at which a full charge ends, in V. By default it is read from the
        charges so far. Until one has shown it, a cell between 3.7 and 4.2 V is taken
        to end at 4.2 V, and any other has NaN in the default windows.

    Returns
    -------
    DataFrame
        Indexed by run and cycle.

        - ``start_voltage``, ``end_voltage`` (V): at rest before the charge; at its end.
        - ``charge_time``, ``cc_time``, ``cv_time`` (s): the whole charge, and its parts
          at constant current and at constant voltage.
        - ``charge``, ``cc_charge``, ``cv_charge`` (Ah): likewise. After a full
          discharge, ``charge`` is nearly the previous cycle's capacity.
        - ``window_89_91``, ... (Ah): taken in each voltage window. NaN if the charge
          never entered it, or is partial and did not cross all of it.
        - ``ic_peak`` (Ah/V), ``ic_peak_voltage`` (V): the highest peak of dQ/dV. NaN if
          a partial charge shows none.
        - ``resistance`` (Ω): from the current step that starts the charge.
        - ``start_temperature``, ``end_temperature``, ``start_density``,
          ``end_density``: if the log has those signals.
        - ``missing_charge``: none was logged, and the columns above are NaN.
        - ``partial_charge``: it did not start empty, stopped short of the top voltage,
          or took under 70 % of the usual charge.
        - ``doubled_charge``: there were several; the last full one is described.
        - ``spike``: a lone wild reading before the discharge was replaced.
        - ``capacity`` (Ah): discharged; NaN if there is no discharge, or it has a gap.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skbattery.preprocessing import summarize_cycles
    >>> current = np.tile(np.repeat([0.0, 1.0, 0.0, -2.0], [5, 60, 5, 30]), 2)
    >>> voltage = 3.4 + 0.8 * current.cumsum() / 60 + 0.05 * current
    >>> log = pd.DataFrame({"voltage": voltage, "current": current})
    >>> cycles = summarize_cycles(log.assign(time=60.0 * log.index))
    >>> cycles["capacity"].round(3).tolist(), cycles["charge_time"].tolist()
    ([1.0, 1.0], [3600.0, 3600.0])
    """
    ordered = _read(log)
    edges = None if voltage_edges is None else np.asarray(voltage_edges, dtype=float)
    if edges is not None and (edges.size < 2 or not np.all(np.diff(edges) > 0)):
        raise ValueError(
            f"voltage_edges must be two or more rising volts; got {voltage_edges!r}."
        )
    if cutoff not in (None, "auto"):
        check_positive(cutoff, "cutoff")
    if top_voltage is not None:
        _check_top(top_voltage, ordered)
    extras = [name for name in ("temperature", "density") if name in ordered]
    windows = pairwise(PERCENT_EDGES if edges is None else edges)
    names = feature_names([f"window_{low:g}_{high:g}" for low, high in windows], extras)

    keys, records, capacities, topless = [], [], [], []
    volts = None if isinstance(cutoff, str) else cutoff
    runs = zip(ordered.labels, _runs(ordered, extras), strict=True)
    for label, (run, spikes, numbers) in runs:
        history = ChargeHistory(run, edges, top_voltage, len(names))
        cycles = list(_cycles(run, numbers, label))
        found = measure_capacities(run, [x[1:] for x in cycles], volts, top_voltage)
        for (number, before, discharge), *capacity in zip(cycles, *found, strict=True):
            features = history.describe(before)
            history.note_discharge(discharge)
            if discharge or not np.isnan(features[0]):  # else it is nothing but rest
                keys.append((label, number))
                records.append([*features, spikes[before].any()])
                capacities.append(capacity)
        if edges is None and history.lacks_top:
            topless.append(label)
    if topless:
        message = (
            f"No charge of {len(topless)} run(s), first {topless[0]!r}, shows the "
            "voltage at which a full one ends. It is taken to be 4.2 V where that "
            f"fits, and otherwise the windows are NaN. Pass {option('top_voltage')}."
        )
        warn(message)
    if not records:
        raise DataError("No charge or discharge was found. Check the current column.")
    index = pd.MultiIndex.from_tuples(keys, names=["run", "cycle"])
    table = pd.DataFrame(np.array(records, dtype=float), index, [*names, *_FLAGS])
    found = Capacities(*map(np.array, zip(*capacities, strict=True)))
    table["capacity"] = _whole_capacities(found, drop=cutoff is not None)
    return table.astype(dict.fromkeys(_FLAGS, bool))


def _whole_capacities(found: Capacities, drop: bool) -> Floats:
    """Warn of partial discharges, and give them NaN if they are to be dropped."""
    in_use = np.isfinite(found.charge).sum() >= _FEWEST_IN_USE
    causes = {
        "are in runs that never empty the battery": found.shallow & in_use,
        "stop well short of the cut-off": found.stops_short,
        "do not start from a full charge": found.starts_short & in_use,
    }
    partial, counts = np.zeros(len(found.charge), dtype=bool), []
    for cause, rows in causes.items():
        if (rows & ~partial).any():
            counts.append(f"{np.sum(rows & ~partial)} discharge(s) {cause}")
        partial |= rows
    if counts:
        fate = "NaN" if drop else "what they gave; pass cutoff= to get NaN"
        warn(f"{', and '.join(counts)}. Their capacity is {fate}. {SEE_HEALTH}")
    return np.where(partial & drop, np.nan, found.charge)


def discharge_curves(log: pd.DataFrame) -> Iterator[tuple[Any, dict[int, Floats]]]:
    """Yield each run's label, and by cycle, its discharges' voltages and Ah so far."""
    ordered = _read(log)
    for label, (run, _, numbers) in zip(
        ordered.labels, _runs(ordered, []), strict=True
    ):
        curves = {}
        for number, _, rows in _cycles(run, numbers, label):
            if rows and not run.after_gap[rows][1:].any():
                drawn = run.charge[max(rows.start - 1, 0)] - run.charge[rows]
                curves[number] = np.array([run.voltage[rows], drawn])
        yield label, curves


def charge_curves(log: pd.DataFrame) -> Iterator[tuple[Any, Floats, Floats, Floats]]:
    """Yield each charge's run and cycle, and its V, A and Ah until constant voltage."""
    ordered = _read(log)
    for label, (run, _, numbers) in zip(
        ordered.labels, _runs(ordered, []), strict=True
    ):
        history = ChargeHistory(run, None, None, 0)
        for number, before, _ in _cycles(run, numbers, label):
            history.describe(before)
            if (rows := history.described) is not None:
                at_top, cc_end = find_top(run.voltage[rows], run.current[rows])
                if cc_end < len(rows) - 1:  # a charger eases off near its limit
                    rows = rows[: max(at_top, 1)]
                taken = run.charge[rows] - run.charge[max(rows[0] - 1, 0)]
                yield (label, number), run.voltage[rows], run.current[rows], taken


def _read(log: pd.DataFrame) -> Log:
    if not has_names(log := as_pandas(log)):
        raise DataError("The log must be a DataFrame with time, voltage and current.")
    log = take_cycles(take_names(log, ["time", *SIGNALS]))
    if "cycle" in log.index.names:
        log = log.reset_index("cycle", drop="cycle" in log)
    optional = [
        n for n in ("temperature", "density", "cycle") if n in log and log[n].count()
    ]
    ordered = as_log(log, ["voltage", "current", *optional])
    if ordered.axis != "time":
        raise DataError("The column 'time' is missing. Add it, in seconds.")
    usable = np.isfinite(ordered["voltage"] + ordered["current"])
    if not usable.any():
        raise DataError(
            "Every row has NaN for voltage or current. Check those columns."
        )
    if not usable.all():
        message = (
            f"Skipped {np.sum(~usable)} row(s) whose voltage or current is NaN or "
            "infinite."
        )
        warn(message)
        ordered = ordered.subset(usable)
    check_current_sign(ordered, ordered["voltage"], ordered["current"], strict=True)
    return ordered


def _check_top(top_voltage: float, log: Log) -> None:
    check_positive(top_voltage, "top_voltage")
    if not 0.75 < (highest := np.quantile(log["voltage"], 0.99)) / top_voltage < 1.03:
        raise DataError(
            f"top_voltage is {top_voltage:g} V, but the log reaches {highest:.4g} V. "
            "Give the voltage at which a full charge of this cell or pack ends."
        )


def _runs(
    log: Log, extras: list[str]
) -> Iterator[tuple[Run, np.ndarray, Floats | None]]:
    """Yield each run's tidied readings, its spikes and its cycle numbers."""
    voltage, current, spikes = despike(log)
    moved = current * counted_steps(log, current) / 3600
    others = {name: log[name] for name in extras}
    numbers = log.find("cycle") if "cycle" in log else None
    for rows in log.runs():
        readings = log.time[rows], voltage[rows], current[rows], np.cumsum(moved[rows])
        run = Run(
            *readings, log.openings[rows], {k: v[rows] for k, v in others.items()}
        )
        yield run, spikes[rows], None if numbers is None else numbers[rows]


def _cycles(
    run: Run, numbers: Floats | None, label: object
) -> Iterator[tuple[int, slice, slice | None]]:
    """Yield each cycle's number, the rows before its discharge, and that discharge."""
    found: list[_Cycle]
    least = 0.01 * usual_swing(run.charge)
    discharges = split_discharges(run.charge, run.voltage, run.current, run.after_gap)
    if numbers is not None:
        numbers = pd.Series(numbers).ffill().bfill().to_numpy()
        if _share_a_number(run, discharges, numbers):
            warn(
                f"Several discharges of run {label!r} share a cycle number, so its "
                "cycles were found from the current, and numbered from 1."
            )
            numbers = None
    if numbers is None:
        found = [(n, rows.stop, rows) for n, rows in enumerate(discharges, start=1)]
        done = found[-1][1] - 1 if found else 0
        if run.charge[-1] - run.charge[done] > 5 * least:
            found.append((len(found) + 1, len(run.time), None))
        found = _with_lone_charges(run, found)
    else:
        if not np.all(np.diff(numbers) >= 0):
            raise DataError(
                f"cycle goes back or is missing in run {label!r}. Drop the column, so "
                "that cycles are found from the current."
            )
        bounds = [*np.flatnonzero(np.diff(numbers, prepend=-np.inf)), len(numbers)]
        found = [
            (
                int(numbers[start]),
                stop,
                discharge_within(slice(start, stop), run.charge, run.current, least),
            )
            for start, stop in pairwise(bounds)
        ]
    start, previous_stop, after_discharge = 0, 0, False
    for number, stop, discharge in found:
        if not (discharge or after_discharge):
            start = previous_stop
        yield number, slice(start, discharge.start if discharge else stop), discharge
        # A cycle with no discharge may hold the next one's charge, but no earlier one.
        start = discharge.stop if discharge else max(start, previous_stop)
        previous_stop, after_discharge = stop, discharge is not None


def _with_lone_charges(run: Run, found: list[_Cycle]) -> list[_Cycle]:
    """Make a cycle of each charge whose discharge was not logged."""
    ends: list[tuple[int, slice | None]] = []
    has_discharges, start = any(cycle[2] for cycle in found), 0
    least_current = LEAST_CURRENT * run.current.max()
    for _, stop, discharge in found:
        rows = slice(start, discharge.start if discharge else stop)
        stops = [
            earlier[-1] + 1
            for earlier, later in pairwise(find_charges(run, rows, least_current))
            if not has_discharges or run.after_gap[earlier[-1] + 1 : later[1]].any()
        ]
        if not has_discharges or len(stops) >= _MOST_CHARGES:
            ends += [(lone, None) for lone in stops]
        ends.append((start := stop, discharge))
    return [(number, *end) for number, end in enumerate(ends, start=1)]


def _share_a_number(run: Run, discharges: list[slice], numbers: Floats) -> bool:
    """Small discharges, such as a pulse or a conditioning step, are not cycles."""
    sizes = np.array([run.charge[x.start] - run.charge[x.stop - 1] for x in discharges])
    middles = np.array([(x.start + x.stop) // 2 for x in discharges], dtype=int)
    own = numbers[middles[sizes > 0.3 * np.median(sizes)]] if discharges else []
    return len(set(own)) < len(own)
