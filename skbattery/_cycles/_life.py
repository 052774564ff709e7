"""From a cell's fade so far to the cycles that it has left.

One forest learns the cycles left, which suits a fleet of like cells. Another learns
them as a multiple of the cycles seen, which suits a varied one. A third sees only the
shape of the fade, and takes over for a cell that is unlike any in training. A fourth
serves used cells, which are known by their low SOH.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
import pandas as pd

from .._contract import Floats, Ints, Log
from .._numerics.intervals import error_quantiles, quantile_at
from .._utils.progress import tracked
from ._regressors import Forest, fit_forest, predict_forest

_SLOPES = [(0.9, 1), (0.75, 1), (0.5, 1), (0.5, 0.75), (0.25, 0.5), (0, 0.25)]
FADE_CONSTANTS: dict[str, Any] = {
    "median_cycles": 5,  # capacity that returns after a rest does not outlast these
    # Each window is a share of the cycles seen so far.
    "level_window": (0.95, 1.0),
    "first_window": (0.0, 0.1),
    "slope_windows": _SLOPES,
    "least_margin": 0.002,  # of SOH above the threshold, as a divisor
    # A new cell may start under the threshold, and go on to gain:
    "climb": 5.0,  # times what it did in the later half of its cycles
    "first_hope": 0.05,  # of SOH, after its first cycle
}
_BEST = 1  # the column of the fade's shape that has the highest level so far
_ROWS_IN_LIFE = 80  # of each training cell, so that long lives count for no more
_ROWS_IN_USE = 5  # of each stretch that stands for a used cell
_SHORT_LIFE = 30  # rows
_CUSHION = 0.1  # of a life; without it, the last few cycles would dominate a logarithm
_PHASES = np.array([0.0, 0.15, 0.4, 0.7, 0.95])
_WEIGHTS = np.linspace(0, 1, 11)
_NEW_MARGIN = 0.8  # of a new cell's SOH above the threshold; with less it was used
_WIDEST = 2.0  # an interval's half-width, in the logarithm

# The variants of a training cell: as it was, from mid-life on, and with a short life.
# The last is like the second, with even weights, and only the fourth forest sees it.
WHOLE, USED, SHORTENED, USED_TO_END = range(4)


class Cycles(NamedTuple):
    """What is known of some rows."""

    seen: Floats  # cycles since the run began
    shape: Floats  # of the fade
    others: Floats  # the age, and the features of any other inputs

    def take(self, rows: Any) -> "Cycles":
        """Return some of the rows."""
        return Cycles(*(part[rows] for part in self))


class _Forests(TypedDict):
    cycles: Forest  # of log(left + cushion)
    cushion: float
    multiple: Forest  # of log(left / seen + share)
    shape: Forest  # of the same, from the fade's shape alone
    share: float


class LifeModel(_Forests):
    """The forests, and how they did on held-out cells."""

    phases: Floats  # shares of a life, each with its own weight and errors
    weights: Floats  # of the second forest, against the first
    lives: Floats  # the logarithms of the shortest and the longest in training
    usual_miss: Floats  # the third's 95 % error; that far beyond those, it takes over
    least_best: float  # a cell whose margin was never above this is a used one
    error_quantiles: Floats  # of the blend and of the third: (2, phases, levels, 1)
    used: NotRequired[tuple[Forest, Floats]]  # the fourth, and its errors' quantiles


def cycles_seen(log: Log, cycle_length: float) -> Floats:
    """Return the cycles since each run began, counting its first."""
    return log.time - log.time[log.starts[log.run]] + cycle_length


def smooth_soh(log: Log, soh: Floats, c: dict[str, Any]) -> Floats:
    """Return each run's trailing median, unless its rows are too far apart for one."""
    n_rows, by_run = c["median_cycles"], pd.Series(soh).groupby(log.run)
    median = by_run.rolling(n_rows, min_periods=1).median().to_numpy()
    first = np.maximum(np.arange(len(log)) - n_rows + 1, log.starts[log.run])
    longest = 2 * n_rows * c.get("cycle_length", 1.0)
    return np.where(log.time - log.time[first] < longest, median, soh)


def past_end_of_life(log: Log, margin: Floats, c: dict[str, Any]) -> np.ndarray:
    """Say which rows are under the threshold, and not still on their way up to it."""
    first = log.starts[log.run]
    was_above = pd.Series(margin > 0).groupby(log.run).cummax().to_numpy()
    n_before = np.arange(len(log)) - first
    gain = margin - margin[first + n_before // 2]
    may_gain = c["climb"] * gain + c["first_hope"] / (n_before + 1)
    return (margin <= 0) & (was_above | (margin + may_gain <= 0))


def describe_fade(log: Log, seen: Floats, margin: Floats, c: dict[str, Any]) -> Floats:
    """Return the level, slopes and bends of ``margin``, the SOH less the threshold."""
    return np.vstack([_describe_run(seen[r], margin[r], c) for r in log.runs()])


def _describe_run(seen: Floats, margin: Floats, c: dict[str, Any]) -> Floats:
    sums = np.cumsum([np.ones(len(seen)), seen, margin], axis=1)
    sums, n_rows = np.pad(sums, [(0, 0), (1, 0)]), np.arange(len(seen)) + 1

    def mean(start: float, end: float) -> Floats:
        """Return a window's mean cycle and margin; it holds one row at least."""
        stop = np.searchsorted(seen, end * seen, "right").clip(1, n_rows)
        first = np.minimum(np.searchsorted(seen, start * seen, "right"), stop - 1)
        total = sums[:, stop] - sums[:, first]
        return total[1:] / total[0]

    def slope(start: float, end: float) -> Floats:
        """Return the change that a window's rate would make in all the cycles seen."""
        run, rise = mean((start + end) / 2, end) - mean(start, (start + end) / 2)
        return rise * seen / np.maximum(run, seen[0])

    level, first = mean(*c["level_window"])[1], mean(*c["first_window"])[1]
    best, room = np.maximum.accumulate(level), np.maximum(level, c["least_margin"])
    slopes = [slope(*window) for window in c["slope_windows"]]
    now, lately, _, earlier, early, _ = slopes
    lost = best - level
    levels = level, best, lost, first - level, lost / (lost + room)
    bends = now - lately, lately - earlier, earlier - early
    # A knee shows as a slope that steepens, against the margin that is left.
    ratios = (
        *(-3 * each / room for each in slopes[:3]),
        5 * (earlier - lately) / room,
        lately / np.minimum(earlier, -c["least_margin"]),
    )
    return np.column_stack([*levels, *slopes, *bends, *np.arcsinh(ratios)])


def make_variants(
    log: Log, left: Floats, cycle_length: float, rng: np.random.RandomState
) -> Iterator[tuple[int, Ints, Log, Floats]]:
    """Yield each variant's kind, its rows, a log of them, and their weights."""
    position = np.arange(len(log)) - log.starts[log.run]
    is_alive = (np.roll(left, 1) > 0) | (position == 0)
    n_alive = np.bincount(log.run, is_alive)[log.run]
    yield WHOLE, np.arange(len(log)), log, is_alive * _ROWS_IN_LIFE / n_alive

    def after(share: float | Floats, renumber: bool) -> tuple[Ints, Log]:
        part = log.subset(rows := is_alive & (position >= np.floor(share * n_alive)))
        time = cycles_seen(part, cycle_length) - cycle_length + log.time.min()
        return np.flatnonzero(rows), replace(part, time=time) if renumber else part

    for renumber in (True, True, False):
        rows, part = after(rng.uniform(0, 0.9, log.n_runs)[log.run], renumber)
        # Most of the weight goes soon after the start.
        weight = 1 / (cycles_seen(part, cycle_length) + 3 * cycle_length)
        weight *= _ROWS_IN_USE / np.bincount(part.run, weight)[part.run]
        yield USED, rows, part, weight

    kept = is_alive & ((position + 1) % np.maximum(n_alive // _SHORT_LIFE, 1) == 0)
    part = log.subset(kept)
    time = (np.arange(len(part)) - part.starts[part.run]) * cycle_length
    yield SHORTENED, np.flatnonzero(kept), replace(part, time=time), np.ones(len(part))

    for share in np.linspace(0.15, 0.9, 6):
        rows, part = after(share, renumber=True)
        yield USED_TO_END, rows, part, _ROWS_IN_LIFE / n_alive[rows]


def fit_life(
    X: Cycles,
    left: Floats,
    kind: Ints,
    observed: np.ndarray,
    folds: Ints,
    n_cells: int,
    n_trees: int,
    seed: int,
) -> LifeModel:
    """Fit the forests, and weigh them on held-out cells whose life was ``observed``."""
    totals, fewer = np.empty((3, len(left))), -(-n_trees // 3)
    for fold in tracked(np.unique(folds), "Holding cells out"):
        held = folds == fold
        # Lives of a cycle or two may all lie in one fold.
        rest = ~held if (kind[~held] == WHOLE).any() else held
        forests = _fit_forests(X.take(rest), left[rest], kind[rest], fewer, seed)
        totals[:, held] = _totals(forests, X.take(held))
    forests = _fit_forests(X, left, kind, n_trees, seed)
    least_best = _NEW_MARGIN * np.quantile(X.shape[kind == WHOLE, _BEST], 0.05)

    scored = observed & np.isin(kind, [WHOLE, USED])
    truth, phases = np.log(X.seen + left), _phases(X.seen, totals)
    usual = _by_phase(phases[0], scored)
    own = _by_phase(phases[1], scored & (kind == WHOLE))
    blends = totals[0] + _WEIGHTS[:, None] * (totals[1] - totals[0])
    errors = np.abs(np.expm1(blends - truth))
    weights = _WEIGHTS[[errors[:, rows].mean(1).argmin() for rows in usual]]
    blend = _blend(totals, np.interp(phases[0], _PHASES, weights))
    quantiles = [
        [error_quantiles(_error(X.seen, total, left)[x], n_cells, 5) for x in groups]
        for total, groups in ((blend, usual), (totals[2], own))
    ]
    shape_error = np.abs(totals[2] - truth)
    life: LifeModel = {
        **forests,
        "phases": _PHASES,
        "weights": weights,
        "lives": np.array([truth[scored & (kind == WHOLE)].min(), truth[scored].max()]),
        "usual_miss": np.array([np.quantile(shape_error[x], 0.95) for x in own]),
        "least_best": least_best,
        "error_quantiles": np.array(quantiles)[..., None],
    }
    # Those forests overrate a used cell near its end, and their errors are in a unit of
    # the cycles seen, which are no measure of its life.
    scored = observed & (kind == USED_TO_END) & (X.shape[:, _BEST] <= least_best)
    if len(np.unique(folds[scored])) > 1:
        real, inputs = kind != SHORTENED, _everything(X)
        target, errors = np.log(left + life["cushion"])[:, None], np.empty(len(left))
        for fold in np.unique(folds):
            held, rest = folds == fold, real & (folds != fold)
            forest = fit_forest(inputs[rest], target[rest], fewer, seed)
            errors[held] = (target[held] - predict_forest(forest, inputs[held]))[:, 0]
        forest = fit_forest(inputs[real], target[real], n_trees, seed)
        life["used"] = forest, error_quantiles(np.abs(errors[scored]), n_cells, 5)
    return life


def predict_life(
    life: LifeModel, X: Cycles, confidence: float, widening: Floats
) -> tuple[Floats, Floats]:
    """Return the cycles left and their two bounds, as rows, and the cell's novelty.

    That says how unlike those of training its fade is, from 0 to 1. ``widening`` is a
    factor on the interval, in the logarithm.
    """
    totals = _totals(life, X)
    phases = _phases(X.seen, totals)
    blend = _blend(totals, np.interp(phases[0], life["phases"], life["weights"]))
    usual_error = np.interp(phases[1], life["phases"], life["usual_miss"]) + 1e-9
    beyond = np.abs(totals[2] - totals[2].clip(*life["lives"]))
    novelty = np.clip(2 * beyond / usual_error - 1, 0, 1)
    # The third knows only cells from new, and those only once they have faded a little.
    is_new = X.shape[:, _BEST] > life["least_best"]
    novelty *= is_new & (phases[1] > life["phases"][1])
    total = np.exp(blend + novelty * (totals[2] - blend))
    errors = quantile_at(life["error_quantiles"][..., 0], confidence, axis=-1)
    usual, own = (np.interp(phases[k], life["phases"], errors[k]) for k in (0, 1))
    half_width = np.hypot(usual, novelty * own)
    left, cushion = (total - X.seen).clip(min=0), life["share"] * total
    if "used" in life and (rows := ~is_new).any():
        forest, quantiles = life["used"]
        estimate = np.exp(predict_forest(forest, _everything(X.take(rows)))[:, 0])
        left[rows] = (estimate - life["cushion"]).clip(min=0)
        cushion[rows] = life["cushion"]
        half_width[rows] = quantile_at(quantiles, confidence)
    half_width = np.minimum(half_width * widening, half_width.clip(min=_WIDEST))
    factors = np.exp(np.outer([0, -1, 1], half_width))
    return ((left + cushion) * factors - cushion).clip(min=0), novelty


def _fit_forests(
    X: Cycles, left: Floats, kind: Ints, n_trees: int, seed: int
) -> _Forests:
    real, from_new = np.isin(kind, [WHOLE, USED]), np.isin(kind, [WHOLE, SHORTENED])
    cushion = _CUSHION * np.median((X.seen + left)[real])
    everything = _everything(X)[real]
    cycles = np.log(left + cushion)[:, None]
    multiple = np.log(left / X.seen + _CUSHION)[:, None]
    return {
        "cushion": cushion,
        "share": _CUSHION,
        "cycles": fit_forest(everything, cycles[real], n_trees, seed),
        "multiple": fit_forest(everything, multiple[real], n_trees, seed),
        "shape": fit_forest(
            X.shape[from_new], multiple[from_new], -(-n_trees // 2), seed
        ),
    }


def _everything(X: Cycles) -> Floats:
    return np.column_stack([np.log(X.seen), X.shape, X.others])


def _totals(life: _Forests, X: Cycles) -> Floats:
    """Return each forest's logarithm of the cycles seen and left together."""
    everything = _everything(X)
    cycles = np.exp(predict_forest(life["cycles"], everything)[:, 0])
    multiple = np.exp(predict_forest(life["multiple"], everything)[:, 0])
    shape = np.exp(predict_forest(life["shape"], X.shape)[:, 0])
    multiples = np.array([multiple, shape]) - life["share"]
    left = np.vstack([cycles - life["cushion"], multiples * X.seen])
    return np.log(X.seen + np.clip(left, 0, None))


def _phases(seen: Floats, totals: Floats) -> Floats:
    """Return the share of its life that a cell has had, by the two and the third."""
    return seen / np.exp([totals[:2].mean(axis=0), totals[2]])


def _by_phase(phase: Floats, rows: np.ndarray) -> list[np.ndarray]:
    nearest = np.abs(phase[:, None] - _PHASES).argmin(axis=1)
    groups = (rows & (nearest == k) for k in range(len(_PHASES)))
    return [group if group.any() else rows for group in groups]


def _blend(totals: Floats, weight: Floats) -> Floats:
    return totals[0] + weight * (totals[1] - totals[0])


def _error(seen: Floats, total: Floats, left: Floats) -> Floats:
    cushion = _CUSHION * np.exp(total)
    return np.abs(np.log((left + cushion) / (np.exp(total) - seen + cushion)))
