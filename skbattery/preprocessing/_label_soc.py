"""Reference SOC, by counting charge from the points where the battery is full."""

from itertools import pairwise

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
    take_names,
    warn,
)
from .._counting import CountedSOC, Trace, count_soc, make_trace
from .._utils.options import option
from ..exceptions import DataError


def label_soc(
    log: pd.DataFrame,
    capacity: float | None = None,
    *,
    full_voltage: float | None = None,
) -> pd.Series:
    """Make reference SOC by counting charge from the points where the battery is full.

    The battery is full where a charger holds its voltage until the current has tapered
    off, where a BMS cuts the charge, and where a recording starts at the voltage of a
    full battery. A current that fades with the sun is not a full charge. Between two
    full points the count is made to close, which absorbs coulombic losses and the
    sensor's offset. A stretch with no full point is counted back from a discharge to
    the cut-off. Labels look ahead in the log: they are targets to train on, and never
    inputs.

    A cycler's Ah counters are used where the log has any, whether signed, split by
    direction or reset at each step. They know the charge that passed between rows, as
    in the unlogged discharges of a pulse test. A counter is told by how it follows the
    current, and not by its name.

    Parameters
    ----------
    log : DataFrame
        With ``time`` (s), ``voltage`` (V) and ``current`` (A, positive when
        charging). All its runs must be of one kind of battery.
    capacity : float, optional
        The charge from full to empty, in Ah. By default, the most that any full
        discharge in the log delivers, so that a cold or fast discharge which meets
        the cut-off early ends above 0. A run with three or more like discharges has
        its own capacity, which follows their fade.
    full_voltage : float, optional
        The voltage at which the charger or the BMS ends a charge, in V, for the whole
        battery. By default it is found from the log.

    Returns
    -------
    soc : Series
        A fraction from 0 to 1, with the index of ``log``; NaN in rows that no full or
        empty point can be counted from. ``soc.attrs["capacity"]`` is the capacity
        in Ah, or the largest where it varies.

    Raises
    ------
    DataError
        If no row can be labelled.

    Warns
    -----
    DataWarning
        If rows are left NaN, or a full point or the capacity is uncertain.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.preprocessing import label_soc
    >>> log = pd.DataFrame({
    ...     "time": [0, 900, 1800, 2700, 3600],
    ...     "voltage": [4.19, 3.85, 3.65, 3.5, 2.8],
    ...     "current": [0, -2, -2, -2, -2],
    ... })
    >>> soc = label_soc(log)
    >>> soc.tolist(), soc.attrs["capacity"]
    ([1.0, 0.75, 0.5, 0.25, 0.0], 2.0)
    """
    if capacity is not None and not 0 < capacity < np.inf:
        raise DataError(
            f"{option('capacity')} is {capacity!r}; expected a positive number of Ah."
        )
    if full_voltage is not None and not 0 < full_voltage < np.inf:
        raise DataError(
            f"{option('full_voltage')} is {full_voltage!r}; expected a positive "
            "voltage."
        )
    if has_names(log := as_pandas(log)):
        log = take_names(log, ["time", *SIGNALS])
    extra = ["temperature"] * ("temperature" in getattr(log, "columns", ()))
    rows = as_log(log, ["voltage", "current", *extra])
    if rows.axis != "time" or not rows.named:
        raise DataError(
            "Counting charge needs a DataFrame with time, voltage and current. Add a "
            "'time' column or index level, in seconds."
        )
    check_current_sign(rows, rows["voltage"], rows["current"], strict=True)
    # Without its unread rows, a long loss of signal is a gap like any other.
    read = np.isfinite(rows["current"])
    if not (read & (rows["voltage"] > 0) & (rows["current"] != 0)).any():
        raise DataError("No row has a voltage and a current other than 0 to count.")
    kept = log[rows.restore(read)]
    trace = make_trace(rows if read.all() else as_log(kept, rows.columns))

    count = count_soc(trace, capacity, full_voltage)
    capacities, warnings = (
        count.capacities,
        count.full_warnings + count.capacity_warnings,
    )
    counted = _count_back_from_empty(trace, count, warnings)
    soc = _fill_unread(counted, read, rows, trace)

    if (unknown := np.isnan(soc)).any():
        runs = rows.labels[np.unique(rows.run[unknown])].tolist()
        warnings.append(
            f"{unknown.sum()} of {len(soc)} rows have no SOC label (NaN), in "
            f"{len(runs)} run(s) such as {runs[0]!r}: no full or empty point can be "
            "reached from them without crossing a gap in the log."
        )
    if np.mean((soc < -0.05) | (soc > 1.05)) > 0.002:
        warnings.append(
            f"The count of charge gives SOC from {np.nanmin(soc):.2f} to "
            f"{np.nanmax(soc):.2f} with a capacity of {capacities.max():.4g} Ah; it "
            f"was clipped to 0..1. Check {option('capacity')}, and the current's unit "
            "and offset."
        )
    complete = [each for each in count.discharges if count.full[each.start]]
    gentle = (each for each in complete if each.is_test and not each.premature)
    if (highest := max((counted[each.end] for each in gentle), default=0)) > 0.2:
        warnings.append(
            f"A discharge from full to the cut-off ends at an SOC of {highest:.2f}, "
            f"with a capacity of {capacities.max():.4g} Ah. Unless it was cold or "
            f"fast, check {option('capacity')}, and label cells of different size or "
            "age apart."
        )
    for message in warnings:
        warn(message)
    labels = pd.Series(rows.restore(soc.clip(0, 1)), log.index, name="soc")
    labels.attrs["capacity"] = float(capacities.max())
    return labels


def _count_back_from_empty(
    trace: Trace, count: CountedSOC, warnings: list[str]
) -> Floats:
    """Label the stretches that have no full point, but end at the cut-off."""
    soc, capacities = count.soc.copy(), count.capacities
    empty = {each.start: each.end for each in count.discharges if not each.premature}
    from_empty = 0
    for start, stop in pairwise(trace.bounds):
        if np.isnan(soc[start]) and start in empty:
            above = trace.charge[start:stop] - trace.charge[empty[start]]
            soc[start:stop] = above / capacities[start]
            from_empty += stop - start
    if from_empty:
        warnings.append(
            f"{from_empty} rows have no full point, so SOC was counted back from 0 at "
            "the cut-off. That is too low if cold or load brought the cut-off early."
        )
    return soc


def _fill_unread(counted: Floats, read: np.ndarray, rows: Log, trace: Trace) -> Floats:
    """Give a row with no current its neighbours' label, unless it is in a gap."""
    if read.all():
        return counted
    before = (np.cumsum(read) - 1).clip(0)
    after = (before + ~read).clip(max=len(counted) - 1)
    soc = np.full(len(read), np.nan)
    for neighbour in (after, before):
        near = np.abs(trace.log.time[neighbour] - rows.time) <= 3 * rows.period
        near &= rows.run[read][neighbour] == rows.run
        soc[near] = counted[neighbour[near]]
    inside = ~read & ~np.isin(after, trace.bounds) & (before != after)
    soc[inside] = np.interp(np.flatnonzero(inside), np.flatnonzero(read), counted)
    return soc
