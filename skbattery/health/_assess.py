"""Measure a battery's health, period by period."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._contract import Floats, Log, warn
from .._utils.options import option
from .._utils.params import check_fraction, check_positive
from ._batteries import Battery, split_batteries
from ._capacity import BOUNDED, measure_capacity
from ._condition import compare_cells, compare_with_bms, measure_use
from ._history import History, read_history
from ._trend import follow_trend

WEEK = 7 * 86400.0
_PLAUSIBLE_SOH = 0.1, 1.5  # beyond these, the rating or the current has another unit


def assess(
    log: Any,
    *,
    capacity: float | Mapping[Hashable, float] | None = None,
    period: float | None = None,
    threshold: float = 0.8,
    full_voltage: float | None = None,
    join: bool | None = None,
) -> pd.DataFrame:
    """Measure a battery's capacity, resistance and use, or say that the log cannot.

    It needs no labels and no fitted model. The capacity comes from discharges from
    full to the cut-off, from the voltage curve of such a discharge, or from a BMS's
    SOC. Where the log has none of these, it gives only a lower bound. It looks ahead
    in the log, so it is no live estimate.

    Parameters
    ----------
    log : DataFrame
        With ``time``, ``voltage`` (V) and ``current`` (A, positive when charging). A
        ``temperature``, a BMS's ``soc`` and cell voltages ``voltage_1``, ... are used
        if they are there. Each run is one battery, unless runs are joined.
    capacity : float or dict, optional
        The rated capacity in Ah, or one for each run. It turns a capacity into an SOH,
        and never moves a measured figure.
    period : float, optional
        In s, counted from each battery's first reading. By default a week.
    threshold : float, default=0.8
        The SOH at end of life.
    full_voltage : float, optional
        The voltage at which the charger or the BMS ends a charge, in V. By default it
        is found from the log.
    join : bool, optional
        Whether all the runs are one battery's history. They are put in order of date,
        or else end to end. By default, files from :func:`~skbattery.io.read_log` are
        joined if their dates follow on, with a warning.

    Returns
    -------
    DataFrame
        On ``run`` and ``time``, with a row at the end of each period that has readings.
        Times are dates if the log's are known. Bounds should hold nine times in ten.

        ``capacity``, ``capacity_lower``, ``capacity_upper``
            In Ah. Where the log does not show the capacity, it is NaN, and the upper
            bound may be infinite.
        ``soh``, ``soh_lower``, ``soh_upper``
            Those over the rating; NaN if there is none.
        ``source``
            "discharge", "curve", "bms", "interpolated" or "none".
        ``deepest_discharge``, ``advice``
            The most Ah drawn; and where there is no capacity, what would show it.
        ``resistance``
            In Ω, as a step in current shows it by the next reading, at the battery's
            usual SOC and one temperature.
        ``equivalent_cycles``
            The Ah drawn since the log began, over the rating or else the capacity.
        ``energy_in``, ``energy_out``, ``efficiency``
            In Wh; and the ratio of the two from one full charge to the next.
        ``time_logged``, ``time_hot``, ``time_cold``, ``time_full``
            In s. Hot is above 40 °C, and cold below 0 °C.
        ``bms_error``
            If there is an ``soc``: its RMS distance from the count, as a fraction.
        ``lowest_cell``, ``lowest_cell_voltage``, ``weak_cells``
            If there are cell voltages: the lowest cell late in a discharge, and its
            distance in V from the median one; and the cells that stand out, as text.
        ``fade_rate``, ``end_of_life``, ``end_of_life_lower``, ``end_of_life_upper``
            The SOH lost in a year, and the time at which that trend meets
            ``threshold``, from the periods so far. NaN if they are too few to tell.

        ``attrs["batteries"]`` has each one's ``full_voltage``, whether that
        ``is_full_guessed``, and the ``temperature`` of its resistance.

    See Also
    --------
    skbattery.forecasting.RemainingLifeRegressor : Learn lives from a fleet's table.

    Examples
    --------
    >>> from skbattery.datasets import make_discharges
    >>> from skbattery.health import assess
    >>> log, _ = make_discharges(1, c_rates=[0.5], random_state=0)
    >>> row = assess(log, capacity=3.75).iloc[-1]
    >>> row["source"], f"{row['capacity']:.1f} Ah", f"{row['soh']:.0%}"
    ('discharge', '3.0 Ah', '80%')
    """
    period = WEEK if period is None else check_positive(period, "period")
    check_fraction(threshold, "threshold")
    if full_voltage is not None:
        check_positive(full_voltage, "full_voltage")
    tables, facts = {}, {}
    for battery in split_batteries(log, join):
        rating = _rating_of(battery, capacity)
        time = battery.log.time
        numbers, periods = np.unique(_number(time, period), return_inverse=True)
        history = read_history(battery.log, periods, full_voltage)
        table = _measure(history, rating, battery.label)
        table = table.join(follow_trend(table, history.middles, threshold))
        for name in table.filter(like="end_of_life"):
            table[name] = battery.to_time(table[name].to_numpy())
        ends = np.minimum(time[0] + (numbers + 1) * period, time[-1])
        tables[battery.label] = table.set_axis(battery.to_time(ends))
        facts[battery.label] = {
            "full_voltage": float(history.full_voltage),
            "is_full_guessed": history.is_full_guessed,
            "temperature": history.resistance.celsius,
        }
    result = pd.concat(tables, names=["run", "time"])
    result.attrs["batteries"] = facts
    return result


def _number(time: Floats, period: float) -> Floats:
    """Number each row's period. A last reading at a period's very end belongs to it."""
    elapsed = (time - time[0]) / period
    return np.minimum(np.floor(elapsed), max(np.ceil(elapsed[-1]) - 1, 0))


def _rating_of(battery: Battery, capacity: Any) -> float:
    if hasattr(capacity, "keys"):
        if battery.label not in capacity:
            raise ValueError(f"capacity has no rating for {battery.label!r}. Add one.")
        capacity = capacity[battery.label]
    return np.nan if capacity is None else check_positive(capacity, "capacity")


def _measure(history: History, rating: float, label: Hashable) -> pd.DataFrame:
    bms = _find_bms(history.log)
    found = measure_capacity(history, bms)
    soh = (found[BOUNDED] / rating).rename(
        columns=lambda x: x.replace("capacity", "soh")
    )
    least, most = _PLAUSIBLE_SOH
    if soh["soh"].median() < least or soh["soh_lower"].max() > most:
        warn(
            f"{label!r} gives {found['deepest_discharge'].max():.4g} Ah, but is rated "
            f"{rating:g}. Give {option('capacity')} in Ah, and the current in A."
        )
    size = rating if rating > 0 else found["capacity"].max()
    parts = [
        found[BOUNDED],
        soh,
        found.drop(columns=BOUNDED).assign(
            advice=_advise(history, found), resistance=history.resistance.by_period
        ),
        measure_use(history, size),
        None if bms is None else compare_with_bms(history, bms, found["capacity"]),
        compare_cells(history),
    ]
    return pd.concat(parts, axis=1)


def _find_bms(log: Log) -> Floats | None:
    """Return a BMS's SOC as a fraction, with NaN for what cannot be one."""
    if (soc := log.find("soc")) is None or not (
        is_read := (soc >= 0) & (soc <= 110)
    ).any():
        return None
    soc = np.where(is_read, soc, np.nan)
    soc = soc / (100 if np.nanquantile(soc, 0.9) > 1.5 else 1)
    return np.where(soc <= 1.1, soc, np.nan)


def _advise(history: History, found: pd.DataFrame) -> pd.Series:
    if np.isnan(history.full_voltage):
        charge = (
            "The log shows no full charge. Charge the battery until its current tapers "
            f"off, or pass {option('full_voltage')}. Then"
        )
    else:
        charge = f"Charge the battery to {history.full_voltage:.4g} V, and then"
    remedy = f"{charge} log one discharge to the cut-off, at a light, steady load."
    texts = [
        f"The capacity is at least {least:.3g} Ah. {remedy}" if least else remedy
        for least in found["capacity_lower"]
    ]
    return pd.Series(texts).where(found["capacity"].isna(), "")
