"""Measure each period's capacity, by the best evidence that the period has.

That is a discharge from full to the cut-off; or else the charge between two points on
the voltage curve of such a discharge; or else the charge over the change in a BMS's
SOC. With none of them, the deepest discharge is still a lower bound.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from .._contract import Floats, Ints
from .._counting import find_falls
from .._utils.normal import normal_sigmas
from ._history import History

SIGMAS = normal_sigmas(0.9)
YEAR = 365.25 * 86400  # s
GAIN_STD = 0.015  # of the current sensor; no log can show it
_REVERSAL = 0.05  # of the largest swing; a smaller charge does not end a discharge
_WIDEST = 0.3  # of the capacity; bounds that are further apart make no figure
_INDIRECT = 2.0  # other bounds must be this much closer than a discharge's to serve
_FULL_STD = 0.005  # of the capacity; full charges differ by this
_LOSS_STD = 0.03  # of the charge, where it is counted back from a later full point

# A battery is empty at the knee of its curve, whatever its chemistry. The voltage less
# the drop is then under this share of the discharge's middle one,
_KNEE_VOLTAGE = 0.93
_KNEE_SLOPE = 3.0  # and over the last of the charge it falls this many times as fast.
_LAST = 0.04
_DEAD_VOLTAGE = 0.8  # of the middle voltage; nothing is left there
# What may still have been left, as a share of the capacity.
_LEFT_PER_C = 0.03  # for each C of load
_LEFT_PER_DEGREE, _WARM = 0.004, 20.0  # for each kelvin under these °C
_LEFT_IF_GUESSED = 0.05  # if no charger shows where full is
_HEAVY = 0.5  # C; a lighter peak does not pass for the knee
_UNSTEADY = 0.25  # of the mean load; one that departs from it by as much has peaks

_YEARLY_FADE = 0.1  # to choose between an old curve and a rough one
_MOST_ROWS = 5000  # on either side of a low point
_DEPTHS = np.linspace(0, 1, 51)
_MOST_PER_PERIOD = 5  # of the deepest discharges, that are placed on a curve
_LEAST_SWING = 0.15  # in SOC
_VOLTAGE_STD = 0.0025  # of the voltage; hysteresis, and the seasons
_DROP_STD = 0.12  # of the drop
_SHAPE_STD = 0.01  # in SOC, between two discharges of one age
_AGED_SHAPE_STD = 0.5  # and this much of the fade in between, at a shallow depth

_BMS_STD = 0.03  # relative; a BMS has its own idea of empty
_BMS_ROUNDING = 0.005
BOUNDED = ["capacity", "capacity_lower", "capacity_upper"]


class Curve(NamedTuple):
    """A discharge from full to the cut-off."""

    end: int  # its last row
    drawn: float  # Ah
    std: float  # Ah, of that count
    left: float  # the most that can have been left, as a share of that
    rested: Floats  # V less the drop, at _DEPTHS
    drop: float  # V, the usual one
    cutoff: float  # V
    knee: float  # V for each unit of depth, at the end


def measure_capacity(history: History, bms: Floats | None) -> pd.DataFrame:
    """Return each period's capacity, its bounds and its source."""
    discharges = _find_discharges(history)
    curves = [x for each in discharges.itertuples() if (x := _to_cutoff(history, each))]
    complete = _measure_discharges(history, curves)
    measured = _pool(complete)
    table = _narrowest(
        discharge=measured,
        curve=_pool(_read_curves(history, discharges, curves, complete)),
        interpolated=_interpolate(measured, history),
    )
    if bms is not None:
        by_bms = _pool(_check_bms(_follow_bms(history, bms), table))
        table = table.combine_first(_narrowest(bms=by_bms))

    periods, drawn = range(history.n_periods), discharges["drawn"]
    given = drawn - SIGMAS * np.hypot(discharges["std"], GAIN_STD * drawn)
    most = pd.DataFrame({"given": given, "drawn": drawn}).groupby(discharges["period"])
    most = most.max().reindex(periods, fill_value=0.0).clip(lower=0)
    table = _bound_by_use(table.reindex(periods), most["given"])
    return table.assign(deepest_discharge=most["drawn"])


def _narrowest(**found: pd.DataFrame) -> pd.DataFrame:
    """Keep each period's best source, if its bounds are close enough for a figure."""
    table = pd.concat([each.assign(source=name) for name, each in found.items()])
    width = (table["capacity_upper"] - table["capacity_lower"]) / table["capacity"]
    rank = width * np.where(table["source"] == "discharge", 1, _INDIRECT)
    table = table.assign(rank=rank)[width < _WIDEST].sort_values("rank")
    return table[~table.index.duplicated()].drop(columns="rank").sort_index()


def _interpolate(measured: pd.DataFrame, history: History) -> pd.DataFrame:
    """Put each period between two measured ones within the bounds of both."""
    table = measured.reindex(range(history.n_periods))
    capacity, lower, upper = (table[name] for name in BOUNDED)
    table[BOUNDED] = np.column_stack(
        [
            capacity.set_axis(history.middles).interpolate(
                "index", limit_area="inside"
            ),
            np.minimum(lower.ffill(), lower.bfill()),
            np.maximum(upper.ffill(), upper.bfill()),
        ]
    )
    return table[capacity.isna()].dropna()


def _bound_by_use(table: pd.DataFrame, given: pd.Series) -> pd.DataFrame:
    """A battery holds at least what it has given, and does not gain with age."""
    is_direct = table["source"] == "discharge"
    table = table.mask(~is_direct & (table["capacity_upper"] < given))
    lower = table["capacity_lower"].where(
        is_direct, np.fmax(table["capacity_lower"], given)
    )
    upper = table["capacity_upper"].ffill()
    return table.assign(
        capacity=table["capacity"].clip(lower=lower),
        capacity_lower=lower,
        capacity_upper=upper.where(upper > lower, np.inf),
        source=table["source"].astype(object).fillna("none"),
    )


def _pool(found: pd.DataFrame) -> pd.DataFrame:
    """Pool each period's measurements. Their errors are shared, and do not average."""
    rows = {}
    for period, group in found.groupby("period"):
        capacity, lower, upper = group[BOUNDED].to_numpy(float).T
        gain = SIGMAS * GAIN_STD * capacity
        below, above = np.hypot([capacity - lower, upper - capacity], gain)
        weights = (capacity / (below + above)) ** 2
        weights *= weights > weights.max() / _INDIRECT
        middle = np.quantile(capacity, 0.5, weights=weights, method="inverted_cdf")
        weights *= (capacity - below <= middle) & (middle <= capacity + above)
        values = capacity, capacity - below, capacity + above
        rows[period] = np.average(values, axis=1, weights=weights)
    return pd.DataFrame(list(rows.values()), pd.Index(rows, int), BOUNDED, float)


def _bounded(period: Any, capacity: Any, below: Any, above: Any) -> pd.DataFrame:
    """Tabulate capacities, with bounds that are given as shares of them."""
    values = period, capacity, capacity * (1 - below), capacity * (1 + above)
    return pd.DataFrame(dict(zip(["period", *BOUNDED], values, strict=True)))


def _find_discharges(history: History) -> pd.DataFrame:
    """List each low point of the count, with the charge drawn since a high one."""
    charge, rows = history.charge, []
    for first, stop in pairwise(history.trace.bounds):
        # An earlier and higher start serves as far as it outweighs the count's error.
        height = charge[first:stop] + SIGMAS * history.bias[first:stop]
        is_best = height >= np.maximum.accumulate(height)
        best = np.maximum.accumulate(np.where(is_best, np.arange(len(height)), 0))
        falls = find_falls(charge[first:stop], _REVERSAL * history.size)
        rows += [(first + best[top], first + bottom) for top, bottom in falls]
    start, end = np.array(rows, int).reshape(-1, 2).T
    anchors = np.array([rows[end] for rows in history.nearest_full])
    start = np.maximum(start, anchors[0])
    drawn, std = charge[start] - charge[end], history.std(start, end)

    # The depth below full is counted from the last such point, or back from the next.
    depths = charge[anchors] - charge[end]
    stds = np.hypot(history.std(anchors, end), _LOSS_STD * depths * [[0], [1]])
    stds[anchors < 0] = np.inf
    is_back = stds[1] < stds[0] / 2
    depth, depth_std = (np.where(is_back, x[1], x[0]) for x in (depths, stds))
    from_full = depth - depth_std > drawn - std - _REVERSAL * history.size
    return pd.DataFrame(
        {
            "period": history.period[end],
            "start": np.where(from_full & ~is_back, anchors[0], start),
            "end": end,
            "drawn": np.where(from_full, depth, drawn),
            "std": np.where(from_full, depth_std, std),
            "from_full": from_full,
        }
    ).query("drawn > 0")


def _to_cutoff(history: History, discharge: Any) -> Curve | None:
    """Return a discharge's curve, if it goes from full to a knee."""
    trace, drawn = history.trace, discharge.drawn
    bottom = _bottom(history, discharge.end, _LAST / 2 * drawn)
    end = bottom[trace.weakest[bottom].argmin()]
    if not trace.weakest[end] < _KNEE_VOLTAGE * history.full_voltage:
        return None
    rows = np.arange(discharge.start, discharge.end + 1)
    depth = 1 - (history.charge[rows] - history.charge[discharge.end]) / drawn
    is_last_pass = depth <= np.minimum.accumulate(depth[::-1])[::-1]
    keep = is_last_pass & (trace.current[rows] <= 0)
    rows, depth = rows[keep], depth[keep]
    if len(rows) < 10 or depth[0] > 0.5:
        return None
    bins = np.unique((depth * (len(_DEPTHS) - 1)).round(), return_inverse=True)[1]
    sizes = np.bincount(bins)
    depths, volts = (
        np.bincount(bins, x) / sizes for x in (depth, history.rested[rows])
    )
    rested = np.interp(_DEPTHS, depths, volts)
    # A steady load defines the capacity at that load. But a peak can pull the voltage
    # down at any time, so then the knee must still be there when it has recovered.
    loads, shares = -trace.current[rows], np.gradient(depth) + 1e-12
    load = np.average(loads, weights=shares)
    has_peaks = np.average(np.abs(loads - load), weights=shares) > _UNSTEADY * load
    recovered = np.quantile(history.rested[bottom], 0.95)
    is_strained = has_peaks and -trace.current[end] > _HEAVY * drawn
    rested[-1] = recovered if is_strained else history.rested[end]
    rested = isotonic_regression(rested, increasing=False).x
    early, middle, late, near = np.interp([0.2, 0.5, 0.8, 1 - _LAST], _DEPTHS, rested)
    slope, knee = (early - late) / 0.6, (near - rested[-1]) / _LAST
    if not (rested[-1] < _KNEE_VOLTAGE * middle and knee > _KNEE_SLOPE * slope > 0):
        return None

    # Three signs of charge that was left: the knee's shape, the load and the recovery.
    left = max(
        (rested[-1] - _DEAD_VOLTAGE * middle) / knee / 2,
        _LEFT_PER_C * abs(trace.current[end]) / drawn,
        np.interp(recovered, rested[::-1], _DEPTHS) * (1 if has_peaks else 0.5),
    )
    left += _LEFT_PER_DEGREE * np.fmax(_WARM - history.celsius[end], 0)
    if not discharge.from_full:  # it may have begun at nearly the charger's voltage
        left += max(history.full_voltage - rested[0], 0) / slope / 2
    elif history.is_full_guessed:
        left += _LEFT_IF_GUESSED
    drop = np.median(np.abs(history.drop[rows]))
    return Curve(
        end, drawn, discharge.std, left, rested, drop, trace.weakest[end], knee
    )


def _bottom(history: History, end: int, within: float) -> Ints:
    """Return the rows within some Ah of a low point, less those that charge."""
    bounds, charge = history.trace.bounds, history.charge
    first, stop = bounds[np.searchsorted(bounds, end, "right") - 1 :][:2]
    rows = np.arange(max(first, end - _MOST_ROWS), min(stop, end + _MOST_ROWS))
    away = rows[charge[rows] > charge[end] + within]
    rows = rows[
        (rows > away[away < end].max(initial=-1))
        & (rows < away[away > end].min(initial=stop))
    ]
    return rows[(history.trace.way[rows] <= 0) | (rows == end)]


def _measure_discharges(history: History, curves: list[Curve]) -> pd.DataFrame:
    table = (
        pd.DataFrame(curves, columns=Curve._fields).drop(columns="rested").astype(float)
    )
    drawn, left = table["drawn"], table["left"]
    # Some stop on the knee, a little short of the cut-off that the others show.
    short = (table["cutoff"] - table["cutoff"].quantile(0.25)) / table["knee"]
    added = short.clip(0, left) / 2
    spread = SIGMAS * np.hypot(table["std"] / drawn, _FULL_STD)
    period = history.period[table["end"].astype(int)]
    below, above = np.hypot(spread, added), np.hypot(spread, left - added)
    return _bounded(period, drawn * (1 + added), below, above)


def _read_curves(
    history: History,
    discharges: pd.DataFrame,
    curves: list[Curve],
    complete: pd.DataFrame,
) -> pd.DataFrame:
    """Place the deepest discharges on the curve of a complete one, near in time."""
    found, time = [], history.log.time
    capacities, lower, upper = complete[BOUNDED].to_numpy().T
    below, above = 1 - lower / capacities, upper / capacities - 1
    widths, ends = below + above, [curve.end for curve in curves]
    deepest = discharges.sort_values("drawn").groupby("period").tail(_MOST_PER_PERIOD)
    for each in deepest.itertuples() if curves else ():
        years = np.abs(time[ends] - time[each.end]) / YEAR
        best = np.argmin(np.hypot(widths, _YEARLY_FADE * years))
        curve = curves[best]
        swing, variance, charge = _place(
            history, curve, _bottom(history, each.end, _LAST / 2 * curve.drawn)
        )
        drawn = each.drawn - (charge - history.charge[each.end])
        if not each.from_full:
            rows = np.arange(each.start, each.end)
            depth = (history.charge[each.start] - history.charge[rows]) / curve.drawn
            # Just after a charge, the voltage is still high.
            rows = rows[
                (np.abs(depth - _LAST) < _LAST / 2) & (history.trace.way[rows] <= 0)
            ]
            if not len(rows):
                continue
            first, more, top = _place(history, curve, rows)
            swing, variance, drawn = swing - first, variance + more, top - charge
        if swing < _LEAST_SWING or drawn <= 0:
            continue
        ratio = drawn / swing / curve.drawn
        aged = _AGED_SHAPE_STD * np.log(ratio) * (1 - swing)
        std = np.sqrt(variance / swing**2 + (each.std / drawn) ** 2 + aged**2)
        errors = np.hypot([below[best], above[best]], SIGMAS * std)
        found.append((each.period, ratio * capacities[best], *errors))
    return _bounded(*np.reshape(found, (-1, 4)).T)


def _place(history: History, curve: Curve, rows: Ints) -> tuple[float, float, float]:
    """Return the depth that some rows' voltage shows, its variance, and their count."""
    drops = np.abs(history.drop[rows])
    rows = rows[drops <= np.median(drops)]
    rested, drop = np.median(history.rested[rows]), np.quantile(drops, 0.25)
    std = np.hypot(_VOLTAGE_STD * rested, _DROP_STD * np.hypot(drop, curve.drop))
    voltages = rested + SIGMAS * std * np.array([1, 0, -1])
    least, depth, most = np.interp(voltages, curve.rested[::-1], _DEPTHS[::-1])
    variance = (max(most - depth, depth - least) / SIGMAS) ** 2 + _SHAPE_STD**2
    return depth, variance, np.median(history.charge[rows])


def _follow_bms(history: History, soc: Floats) -> pd.DataFrame:
    """Divide the charge of each rise and fall by the change in the BMS's SOC."""
    turns: list[tuple[int, int]] = []
    for first, stop in pairwise(history.log.segments):
        if len(rows := first + np.flatnonzero(np.isfinite(soc[first:stop]))):
            falls = np.array(
                find_falls(history.charge[rows], _REVERSAL * history.size), int
            )
            turns += pairwise(np.union1d(rows[falls], rows[[0, -1]]))
    start, end = np.array(turns, np.int64).reshape(-1, 2).T
    swing, moved = soc[end] - soc[start], history.charge[end] - history.charge[start]
    keep = swing * moved > 0
    if not keep.any():
        return _bounded(*np.empty((4, 0)))
    usual = np.quantile(
        moved[keep] / swing[keep], 0.5, weights=swing[keep] ** 2, method="inverted_cdf"
    )
    variance = (history.std(start, end) / usual) ** 2 + _BMS_ROUNDING**2
    size = (swing + moved / usual) / 2
    # A BMS may jump, as when it is restarted.
    keep = np.abs(swing - moved / usual) < _REVERSAL + np.abs(size) / 2
    keep &= np.abs(size) > 2 * _REVERSAL
    if keep.any():  # the rows may miss more of the load than their steps show
        misfit = np.mean(((swing - moved / usual) ** 2 / variance)[keep])
        variance *= np.maximum(misfit, 1.0)
    values = np.column_stack([moved, swing, size]) * (keep * size / variance)[:, None]
    sums = pd.DataFrame(values).groupby(history.period[end]).sum()
    sums = sums[(sums > 0).all(axis=1)]
    half_width = SIGMAS * np.sqrt(_BMS_STD**2 + 1 / sums[2])
    return _bounded(sums.index, sums[0] / sums[1], half_width, half_width)


def _check_bms(by_bms: pd.DataFrame, measured: pd.DataFrame) -> pd.DataFrame:
    """Drop a BMS's figures if the log contradicts them: some never learn a fade."""
    both = by_bms.join(measured.add_suffix("_measured"), on="period", how="inner")
    agrees = both["capacity"].between(
        both["capacity_lower_measured"], both["capacity_upper_measured"]
    )
    return by_bms[:0] if agrees.mean() < 0.8 else by_bms
