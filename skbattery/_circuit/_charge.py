"""Count charge, learn from labels how much a cell holds, and notice missing rows."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._contract import Floats, Ints, Log, warn
from .._utils.jit import jit
from .._utils.options import option
from ..exceptions import DataError
from ._lookup import invert_rows, temperature_of

# Labels are compared with the count over stretches of this much SOC. That is long
# against a label's rounding, and too short for a miscount to build up.
_STRETCH = 0.1
# A long run ages. It is cut into epochs that pass about this many times the capacity.
_EPOCH = 12.0
_FASTEST = 20.0  # C, over a whole log; racing drones come near it
_POOR_FIT = 0.2  # of a stretch's change in SOC

_MOST_MISCOUNT = 0.015  # of the capacity
_PASS_EVERY_ROW = (
    "Pass every row. In cross-validation, hold out whole runs with RunKFold, and do "
    "not shuffle."
)


class ChargeModel(NamedTuple):
    """How SOC follows the current."""

    capacity: float  # Ah
    efficiency: float = 1.0  # share of the charging current that is stored
    self_discharge: float = 0.0  # A
    # The share of a step for which the previous reading stands: 0 for a mean over the
    # step, as cyclers log it, and a half for samples of a changing current.
    overlap: float = 0.0


def soc_increments(log: Log, model: ChargeModel) -> Floats:
    """Return each row's change in SOC."""
    current = log["current"]
    if model.overlap:
        current = current - model.overlap * np.diff(current, prepend=current[0])
    stored = np.where(current > 0, model.efficiency * current, current)
    return (stored - model.self_discharge) * log.steps / (3600 * model.capacity)


def find_rounding(log: Log, soc: Floats) -> float:
    """Return the step in which labels move, as a BMS's do; 0 if they are smooth."""
    moves = np.abs(np.diff(soc, prepend=0))[(log["current"] != 0) & (log.steps > 0)]
    if not moves.any() or np.mean(moves == 0) < 0.3:
        return 0.0
    step = np.quantile(moves[moves > 0], 0.1)
    is_whole = np.abs(soc / step - np.round(soc / step)) < 0.05
    return float(step) if is_whole.mean() > 0.9 else 0.0


class _Stretches(NamedTuple):
    """What happened over each stretch of a log. Charges are in Ah."""

    first: Ints  # its first row
    soc_change: Floats
    net: Floats
    charged: Floats
    passed: Floats
    lagging: Floats  # what counting by the previous readings would add
    hours: Floats
    rounding: float  # of the labels

    @classmethod
    def of(cls, log: Log, soc: Floats) -> "_Stretches":
        span = min(_STRETCH, np.ptp(soc) / 10)
        first = np.flatnonzero(_opens_stretch(soc, log.openings, span))
        current, hours = log["current"], log.steps / 3600
        by_row = (
            np.diff(soc, prepend=0) * ~log.openings,
            current * hours,
            current.clip(min=0) * hours,
            np.abs(current) * hours,
            -np.diff(current, prepend=0) * hours,
            hours,
        )
        sums = (np.add.reduceat(values, first) for values in by_row)
        return cls._make([first, *sums, find_rounding(log, soc)])

    def stored(self, model: ChargeModel) -> Floats:
        lost = (1 - model.efficiency) * self.charged + model.self_discharge * self.hours
        return self.net + model.overlap * self.lagging - lost

    def weights(self, misfit: Floats | None = None) -> Floats:
        """Weigh down a stretch that passed much charge, or whose labels jump."""
        weights = 1 / np.sqrt(np.maximum(self.passed, np.median(self.passed)) + 1e-300)
        weights /= weights.max()
        if misfit is None:
            return weights
        misfit = np.abs(misfit) * weights
        # Without a floor, the rounding of exact labels would pass for outliers.
        usual = max(2 * np.median(misfit) + 1e-12, 1e-5, self.rounding)
        return weights * usual / np.maximum(misfit, usual)


def fit_charge_model(
    log: Log,
    soc: Floats,
    *,
    capacity: float | None = None,
    efficiency: float | None = None,
    self_discharge: bool = False,
) -> ChargeModel:
    """Regress the changes in SOC on the charge, and say if they do not agree."""
    stretches = _Stretches.of(log, soc)
    if capacity is None:
        _check_gain(stretches, strict=log.named)
    model = _regress(stretches, capacity, efficiency, self_discharge)
    if capacity is None and stretches.rounding:
        model = model._replace(capacity=_total_ratio(stretches, model))
    misfit = stretches.soc_change - stretches.stored(model) / model.capacity
    beyond = np.maximum(np.abs(misfit) - stretches.rounding, 0)
    share = beyond.sum() / (np.abs(stretches.soc_change).sum() + 1e-300)
    if capacity is None and share > _POOR_FIT and _correlation(stretches) >= 0.5:
        warn(
            f"No one capacity explains y: with {model.capacity:.3g} Ah, the counted "
            f"charge misses its changes by {share:.0%}. Check the labels, and that "
            "every run is of one kind of battery and has all its rows."
        )
    rate = stretches.passed.sum() / (stretches.hours.sum() or 1) / model.capacity
    if capacity is None and log.named and log.axis and rate > _FASTEST:
        warn(
            f"With the capacity that y implies, {model.capacity:.3g} Ah, the battery "
            f"averages {rate:.0f} C. Check that time is in s."
        )
    return model


def _regress(
    stretches: _Stretches,
    capacity: float | None = None,
    efficiency: float | None = None,
    self_discharge: bool = False,
) -> ChargeModel:
    net = stretches.stored(ChargeModel(1.0, efficiency or 1.0))
    design = np.column_stack(
        [
            net * (capacity is None),
            -stretches.charged * (efficiency is None),
            -stretches.hours * self_discharge,
            stretches.lagging,
        ]
    )
    target = stretches.soc_change - (net / capacity if capacity else 0)
    # Losses and overlap are not negative. A slight ridge settles them at zero where the
    # data cannot tell them from a change in capacity.
    size = np.linalg.norm(design, axis=0)
    size[size == 0] = 1.0
    ridge = np.diag([1e-9, 1e-3, 1e-3, 1e-3 * np.linalg.norm(net) / size[-1] + 1e-9])
    bounds, misfit = ([-np.inf, 0, 0, 0], np.inf), None
    for _ in range(6):
        weights = stretches.weights(misfit)
        system = np.vstack([weights[:, None] * design / size, ridge])
        wanted = np.append(weights * target, np.zeros(len(ridge)))
        found = lsq_linear(system, wanted, bounds, "bvls").x / size
        misfit = target - design @ found
    gain, lost, leaked, lagged = found
    capacity = capacity or 1 / max(abs(gain), 1e-12)
    return ChargeModel(
        capacity=float(capacity),
        efficiency=float(efficiency or max(1 - lost * capacity, 0.5)),
        self_discharge=float(leaked * capacity),
        overlap=float(min(lagged * capacity, 1.0)),
    )


def _total_ratio(stretches: _Stretches, model: ChargeModel) -> float:
    """Return the capacity as all the charge over all the change in SOC, less jumps.

    A BMS's log is sparse and in short pieces, so its count is noisy too. A regression
    would take that noise for a larger capacity.
    """
    stored, change = stretches.stored(model), stretches.soc_change
    is_steady = np.abs(change - stored / model.capacity) < 0.05 + 0.5 * np.abs(change)
    way = np.sign(change + stored / model.capacity) * is_steady
    return (
        float(way @ stored / (way @ change)) if way @ change > 0.5 else model.capacity
    )


def measure_fade(log: Log, soc: Floats, model: ChargeModel) -> Floats:
    """Return the log of the model's capacity over that in each row's part of its run.

    It is NaN where the SOC moved too little to tell.
    """
    stretches = _Stretches.of(log, soc)
    run, travel = log.run[stretches.first], np.abs(stretches.soc_change)
    # Equal epochs, so that no run ends in a short one.
    total = np.bincount(run, travel)
    so_far = np.cumsum(travel) - (np.cumsum(total) - total)[run] - travel / 2
    n_epochs = np.maximum(np.round(total / _EPOCH), 1)
    within = (so_far / (total[run] + 1e-9) * n_epochs[run]).astype(int)
    epoch = np.unique((np.cumsum(n_epochs) - n_epochs)[run] + within, False, True)[1]

    counted = stretches.stored(model) / model.capacity
    gain = np.ones(epoch.max() + 1)
    for _ in range(4):
        weights = stretches.weights(stretches.soc_change - gain[epoch] * counted) ** 2
        size = np.bincount(epoch, weights * counted**2) + 1e-300
        gain = np.bincount(epoch, weights * counted * stretches.soc_change) / size
    is_known = (np.bincount(epoch, travel) > 0.3) & (gain > 0.2) & (gain < 5)
    fade = np.log(np.where(is_known, gain, np.nan))
    return np.repeat(fade[epoch], np.diff(stretches.first, append=len(log)))


def check_capacity(log: Log, soc: Floats, capacity: float) -> None:
    """Warn if a capacity that was given does not fit the labels."""
    if fault := find_capacity_fault(log, soc, capacity):
        warn(fault)


def implied_capacity(log: Log, soc: Floats) -> float | None:
    """Return the Ah that the labels imply; None if they move too little to tell."""
    if np.ptp(soc) < 0.1 or not np.any(log["current"] * log.steps):
        return None
    return _regress(_Stretches.of(log, soc)).capacity


def find_capacity_fault(log: Log, soc: Floats, capacity: float) -> str | None:
    """Say how a capacity that was given does not fit the labels."""
    implied = implied_capacity(log, soc)
    if implied is None or 0.7 < implied / capacity < 1 / 0.7:
        return None
    return (
        f"capacity is {capacity:.3g} Ah, but y and the counted charge imply "
        f"{implied:.3g} Ah. Leave capacity out, or pass time in s and current in "
        "A, with no scaler before."
    )


def _check_gain(stretches: _Stretches, strict: bool) -> None:
    """Check that the labels follow the charge; only named columns make it an error."""
    if not stretches.net.any() or np.abs(stretches.soc_change).max() < 1e-9:
        fault = (
            "The capacity cannot be learned, since the charge or y never changes "
            "within a run. Add a run with a charge or discharge, or pass "
            f"{option('capacity')}."
        )
    elif (correlation := _correlation(stretches)) >= 0.5:
        return
    elif correlation > -0.5:
        strict = False
        fault = (
            f"y hardly follows the counted charge (r = {correlation:.2f}), so the "
            "capacity is unreliable. Pass each run apart, with time in s and current "
            "in A, and no scaler before."
        )
    else:
        fault = (
            "current looks discharge-positive: y falls as charge is counted up (r = "
            f"{correlation:.2f}). skbattery counts charging as positive; negate the "
            f"column, or read the log with {option('current_sign', 'discharge')}."
        )
    if strict:
        raise DataError(fault)
    warn(fault)


def _correlation(stretches: _Stretches) -> float:
    net, change = stretches.net, stretches.soc_change
    return net @ change / (np.linalg.norm(net) * np.linalg.norm(change) + 1e-300)


@jit
def _opens_stretch(soc: Floats, openings: np.ndarray, span: float) -> np.ndarray:
    opens, anchor = openings.copy(), 0.0
    for row in range(len(soc)):
        if openings[row]:
            anchor = soc[row]
        elif abs(soc[row - 1] - anchor) > span:
            opens[row], anchor = True, soc[row - 1]
    return opens


def check_thinning(log: Log, capacity: float, period: float | None = None) -> None:
    """Warn if the current changed so much between rows that the count must stray.

    Rows that were dropped at random always matter. Evenly sparse ones do for a count
    that nothing corrects: for that, pass the training data's ``period`` in s.
    """
    rows = np.arange(1, len(log) - 1, len(log) // 2000 + 1)
    steps, following = log.steps[rows], log.steps[rows + 1]
    if log.axis is None or not (both := (steps > 0) & (following > 0)).any():
        return
    _check_sleep(log, capacity)
    # A cycler changes its rate in blocks. Dropped rows change it from row to row.
    ratios, tick = following[both] / steps[both], np.quantile(steps[both], 0.05)
    is_scattered = np.mean((ratios > 1.4) | (ratios < 1 / 1.4)) > 0.15
    ticks = steps[both] / tick
    if is_scattered and np.mean(np.abs(ticks - ticks.round()) < 0.15) > 0.8:
        period = min(period or np.inf, tick)
    if period is None or np.mean(steps > 1.5 * period) < 0.05:
        return
    jumps = np.diff(log["current"], prepend=0) / (3600 * capacity)
    unseen = np.where(log.steps > 1.5 * period, log.steps - period, 0.0)
    variances = np.add.reduceat(jumps**2 / 2 * log.steps * unseen, log.segments[:-1])
    # Over many cycles any count strays, so this is the error in one of them.
    passed = np.add.reduceat(np.abs(log["current"]) * log.steps, log.segments[:-1])
    variances /= np.maximum(passed / (3600 * capacity), 1)
    if (miscount := np.sqrt(variances.max())) > _MOST_MISCOUNT:
        warn(
            f"Rows seem to be missing: steps average {steps[both].mean():.3g} s where "
            f"{period:.3g} s was expected, and the current changes in between. Counted "
            f"charge may be off by {miscount:.0%} of the capacity. {_PASS_EVERY_ROW}"
        )


def _check_sleep(log: Log, capacity: float) -> None:
    """Warn if rows come in bursts, and the time between them counts too much charge."""
    steps, charge = log.steps, log["current"] * log.steps / (3600 * capacity)
    is_long = (steps[:-1] > 10 * steps[1:]) & (steps[1:] > 0)
    if not is_long.any():
        return
    parts = np.where(np.append(is_long, False), charge, 0.0), np.abs(charge)
    between, gross = np.add.reduceat(parts, log.starts[:-1], axis=1)
    if (np.abs(between) > np.maximum(gross / 2, 1)).any():
        warn(
            "Rows come in bursts, and each burst's current is taken to flow since the "
            f"last. That counts {np.abs(between).max():.1f} times the capacity, so the "
            "SOC and the charge left are wrong. If the device sleeps in between, add a "
            "row with its sleeping current just before each burst."
        )


def check_sample_period(
    log: Log, capacity: float, tables: Floats, bounds: Floats
) -> bool:
    """Warn, and say so, if rows with no clock move the voltage unlike their charge."""
    if log.axis is not None or len(log) < 20 * log.n_runs or "voltage" not in log:
        return False
    rows = np.arange(0, log.starts[1], log.starts[1] // 1000 + 1)
    rows = rows[~np.isnan(log["voltage"][rows])]
    counted = np.cumsum(log["current"] * log.steps)[rows] / (3600 * capacity)
    signals = log["voltage"], log["current"], temperature_of(log)
    read = invert_rows(tables, bounds, *(signal[rows] for signal in signals))
    if len(rows) < 20 or read.std() < 0.05 or counted.std() == 0:
        return False
    ratio = read.std() / counted.std()
    is_off = np.corrcoef(read, counted)[0, 1] > 0.9 and not 0.6 < ratio < 1.6
    return is_off and warn(
        f"The voltage shows {ratio:.2g} times the charge that the rows add up to, "
        f"so rows are missing or sample_period is wrong. {_PASS_EVERY_ROW}"
    )
