"""Say how well a fit knows the battery's capacity.

The filter compares a battery with the one that it was fitted to. If that one's capacity
was only a rating, the error is in every answer, and no later reading shows it.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from .._circuit import implied_capacity
from .._contract import Floats, Log
from .._counting import CountedSOC, Trace
from .._utils.options import option

# Errors of the voltage curve come again on every cycle, so they do not average out.
_CURVE_STD = 0.02  # of the capacity
_CHANGE_STD = 0.2  # of the capacity's change; the curve changes shape with age
_TEST_STD = 0.015  # of the capacity; a test to another cut-off gives more or less
_GAIN_SIGMAS = 2.5

# Where no discharge shows it, a battery in service holds this share of its rating,
_WORN, _NEW = 0.65, 1.05
_UNSEEN = 1.5  # or up to this times what it gave; many banks keep a third in reserve
_STEADY = 1.3  # a test passes half its charge at currents within this ratio
_LEFT_BY_PEAKS = 0.2  # of the capacity, at the cut-off under a varied load of 1 C
_ALIKE = 0.05  # capacities that differ by less agree
_ALIKE_LOAD, _ALIKE_KELVIN = 0.2, 6.0  # and so do the conditions of two tests
_DEEP = 0.9  # of the deepest discharge; a shallower one was not to empty


class CapacityRange(NamedTuple):
    """What the training battery may hold, over the Ah that an SOC of 1 stands for."""

    low: float = 1.0
    high: float = 1.0
    scatter: float = 0.0  # relative, of the discharges that show it

    @property
    def likely(self) -> float:
        """The nearest to the rating that the log allows."""
        return min(max(1.0, self.low), self.high)


def is_steady(sizes: Floats, charges: Floats) -> bool:
    """Say whether some charges passed at currents of about one size."""
    low, high = np.quantile(sizes, [0.25, 0.75], weights=charges, method="inverted_cdf")
    return bool(high < _STEADY * low)


def follow_fade(trace: Trace, counted: CountedSOC) -> CountedSOC:
    """Count over a capacity that fades from the rating, as a run's own tests do."""
    tests = _alike(_discharges(trace, counted).query("is_whole and is_steady"))
    log, kept = trace.log, np.ones(len(trace.log))
    for run, series in tests.groupby("run"):
        shares = median_filter(series["share"], 3, mode="nearest")
        if len(shares) >= 3 and shares.max() > (1 + _ALIKE) * shares.min():
            rows = np.arange(*log.starts[run : run + 2])
            kept[rows] = np.interp(rows, series["start"], shares) / tests["share"].max()
    soc = counted.soc + (1 - counted.soc) * (1 - 1 / kept)
    return counted._replace(soc=soc, capacities=kept * counted.capacities)


def bound_capacity(trace: Trace, counted: CountedSOC, soc: Floats) -> CapacityRange:
    """Bound the capacity by the log's discharges, given the labels that were made."""
    discharges = _discharges(trace, counted)
    deepest = float(max([np.ptp(np.quantile(soc, [1e-3, 1])), *discharges["share"]]))
    whole = discharges.query("is_whole")
    if (tests := whole.query("is_steady"))["share"].max() > _DEEP * deepest:
        usual = float(_alike(tests)["share"].median())
        scatter = math.sqrt(np.mean((tests["share"] / usual - 1) ** 2))
        return CapacityRange(usual, usual, math.hypot(scatter, _TEST_STD))
    if whole["share"].max() > _DEEP * deepest:
        best = whole.loc[whole["share"].idxmax()]
        rate = min(float(best["load"] / best["delivered"]), 1.0)
        return CapacityRange(deepest, deepest * (1 + _LEFT_BY_PEAKS * rate))
    least = max(deepest, _WORN) if discharges.empty else deepest
    return CapacityRange(least, max(_NEW, _UNSEEN * deepest))


def compare_labels(
    log: Log, soc: Floats, rating: float, is_faulty: bool
) -> CapacityRange:
    """Bound the capacity by labels that were given. Faulty ones overrule no rating."""
    if (implied := implied_capacity(log, soc)) is None:
        return CapacityRange(_WORN, _NEW)
    share = implied / rating
    return CapacityRange(*sorted([share, 1.0 if is_faulty else share]))


def capacity_errors(known: CapacityRange, spread: float) -> dict[str, float]:
    """Return what turns the filter's capacity, and its spreads, into the answers.

    ``spread`` is how far the filter expects a battery's capacity to be from the fitted.
    """
    possible = np.linspace(known.low, known.high, 101)
    open_variance = np.mean((possible / known.likely - 1) ** 2) + known.scatter**2
    return {
        "share": known.likely,
        "lasting_std": math.sqrt(open_variance + _CURVE_STD**2),
        "change_std": _CHANGE_STD,
        # An SOC of the rating is off by this much of the charge drawn since full.
        "depth_std": math.sqrt(np.mean((1 / possible - 1) ** 2)),
        # Batteries do not grow. Where a circuit does not hold, the filter explains the
        # voltage by a capacity of more than this times the fitted one.
        "largest_gain": 1 + _GAIN_SIGMAS * spread,
    }


def find_assumption(
    known: CapacityRange, capacity: float, is_rating: bool
) -> str | None:
    """Say why a capacity is assumed, and what would settle it; None if it is not."""
    said = f"The capacity of {capacity:.4g} Ah is assumed"
    if known.high > (1 + _ALIKE) * known.low:
        return (
            f"{said}: the log does not measure it, and {known.low * capacity:.3g} to "
            f"{known.high * capacity:.3g} Ah would fit as well. Add a steady discharge "
            "from full to the cut-off."
        )
    if is_rating and abs(known.likely - 1) > _ALIKE:
        return (
            f"{said}, but the log shows {known.likely * capacity:.3g} Ah. Leave "
            f"{option('capacity')} out, or set it to that."
        )
    return None


def _discharges(trace: Trace, counted: CountedSOC) -> pd.DataFrame:
    """Tabulate those that met a knee. A whole one went from full to empty."""
    found, names = counted.discharges, ["delivered", "load", "temperature"]
    starts = np.array([each.start for each in found], int)
    table = pd.DataFrame(map(vars, found), columns=names, dtype=float)
    is_empty = np.array([x.is_test and not x.premature for x in found], bool)
    drawn = -trace.moved.clip(max=0)
    loaded = (slice(each.start + 1, each.end + 1) for each in found)
    steady = [is_steady(-trace.current[rows], drawn[rows]) for rows in loaded]
    return table.assign(
        start=starts,
        run=trace.log.run[starts],
        share=table["delivered"] / counted.capacities[starts],
        is_whole=counted.full[starts] & is_empty,
        is_steady=np.array(steady, bool),
    )


def _alike(tests: pd.DataFrame) -> pd.DataFrame:
    """Keep those at the load and the temperature of the one that gave most."""
    if tests.empty:
        return tests
    best = tests.loc[tests["share"].idxmax()]
    is_alike = (tests["load"] / best["load"] - 1).abs() < _ALIKE_LOAD
    is_alike &= (tests["temperature"] - best["temperature"]).abs() < _ALIKE_KELVIN
    return tests[is_alike]
