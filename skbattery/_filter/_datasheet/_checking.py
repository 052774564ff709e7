"""Notice from the voltage that a battery is not the one of its datasheet."""

from collections import deque
from math import isnan
from typing import Any

import numpy as np

from ..._contract import Floats, Log, warn
from ..._utils.options import option
from ._chemistry import USUAL_CELSIUS, Datasheet, chemistries

# A point is taken each time that this much charge, or else time, has passed.
_POINT_CHARGE, _POINT_SECONDS = 0.02, 3600.0
_MOST_POINTS = 60  # over more, a count may drift
_MOST_STRETCHES = 40
_LONGEST_STEP = 1800.0  # s; more may hide any charge
_GAINS = np.array([0.8, 1.0, 1.25, 1.6])  # the rating over what the battery holds
_GROWTHS = np.array([0.2, 0.5, 1.5, 4.0])[
    :, None, None, None
]  # of the usual resistance
_USUAL_OFFSETS = 0.0, 0.004, -0.004, 0.008, -0.008  # C, of the current sensor
_LARGE_OFFSETS = 0.013, -0.013, 0.02, -0.02, 0.03, -0.03
_STDS, _SHAPE_SHARE = np.array([0.009, 0.012]), 0.25  # of the voltage; of that
_MOST_SIGMAS = 3.0
_WORST = 0.7  # the quantile of the points that must be within those


def misfit(sheet: Datasheet, points: Floats, offset: float = 0.0) -> float:
    """Return how far a battery's voltages are off, at the SOCs that suit them best.

    ``points`` has rows of voltage, current, temperature, and the Ah and the hours so
    far. ``offset`` is the current sensor's, in C.
    """
    voltage, current, celsius, charge, hours = points.T
    charge = charge - offset * sheet.capacity * hours
    depth = (charge.max() - charge) / sheet.capacity
    soc = np.linspace(0, 1, 51)[:, None, None] - _GAINS[:, None] * depth
    drop = _GROWTHS * sheet.ohms(soc, celsius.clip(-20, 70)) * current
    missed = voltage - sheet.ocv(soc) - drop
    # A charger lifts a battery that is nearly full to its own voltage.
    lift = (1.03 * sheet.charger - sheet.ocv(soc)) * soc.clip(0) ** 2
    lift *= sheet.has_knee * (current > -0.01 * sheet.capacity)
    missed -= missed.clip(0, lift)
    # A hard load may pull one that is nearly empty down to any cut-off.
    is_spent = (soc < 0.1) & (missed < 0) & (current < -0.2 * sheet.capacity)
    missed[is_spent & (voltage > sheet.charger / 2)] = 0
    std = np.clip(sheet.ocv_std(soc), *(_STDS * sheet.charger))
    # A make's curve may be displaced as a whole, but is much nearer in its shape.
    shape = missed - np.median(missed, axis=-1, keepdims=True)
    sigmas = np.maximum(
        np.abs(missed) / np.hypot(std, drop / 4),
        np.abs(shape) / np.hypot(_SHAPE_SHARE * std, drop / 4),
    )
    sigmas += (soc < -0.1) * 2 * _MOST_SIGMAS  # it gave more than it can have held
    return float(np.quantile(sigmas, _WORST, axis=-1).min())


def _suits(sheet: Datasheet, points: Floats, offsets: tuple[float, ...]) -> bool:
    return any(misfit(sheet, points, x) < _MOST_SIGMAS for x in offsets)


def find_other_battery(sheet: Datasheet, points: Floats) -> str | None:
    """Say that the datasheet cannot be this battery's, and which could."""
    if not len(points) or _suits(sheet, points, _USUAL_OFFSETS):
        return None
    low, usual, high = np.quantile(points[:, 0], [0, 0.5, 1])
    others = []
    for name in dict.fromkeys([sheet.chemistry, "lfp", "nmc", "lead_acid"]):
        table = chemistries()[name]
        nearest = round(usual / np.median(table["ocv"]))
        for cells in range(max(nearest - 1, 1), nearest + 2):
            other = Datasheet(name, sheet.capacity, cells, None, table)
            if misfit(other, points) < _MOST_SIGMAS / 2:
                apart = abs(usual - other.ocv(0.5))
                others.append((name != sheet.chemistry, apart, f"{cells} of {name}"))
    # The filter finds an offset by itself, so it needs no warning.
    if not others and _suits(sheet, points, _LARGE_OFFSETS):
        return None
    fitting = ", or ".join(text for *_, text in sorted(others)[:3])
    seen = f"{low:.4g} to {high:.4g}" if high > low else f"{low:.4g}"
    return (
        f"A voltage of {seen} V does not suit {sheet.cells} {sheet.chemistry} cell(s) "
        f"of {sheet.capacity:g} Ah{f'; {fitting} would' if others else ''}. The SOC is "
        f"not to be trusted. Check {option('chemistry')}, {option('cells')} and "
        f"{option('capacity')}."
    )


def check_log(saved: dict[str, Any], log: Log) -> bool:
    """Warn if some of a log is not of a datasheet's battery, and say whether it is."""
    sheet, charge = Datasheet(**saved), np.cumsum(log["current"] * log.steps) / 3600
    passed = np.abs(log["current"]) / (3600 * sheet.capacity * _POINT_CHARGE)
    ticks = np.cumsum((passed + 1 / _POINT_SECONDS) * log.steps) // 1
    is_point = (np.diff(ticks, prepend=-1) > 0) | log.openings
    rows = np.flatnonzero(is_point & (log["voltage"] > 0))
    hours = np.cumsum(log.steps) / 3600
    columns = log["voltage"], log["current"], log["temperature"], charge, hours
    points = np.column_stack([column[rows] for column in columns])
    stretches = [
        whole[max(end - _MOST_POINTS, 0) : end]
        for whole in np.split(points, np.searchsorted(rows, log.segments))
        for end in range(len(whole), 0, -_MOST_POINTS // 4)
    ]
    stretches = sorted(stretches, key=len)[-_MOST_STRETCHES:]
    odd = [(len(x), said) for x in stretches if (said := find_other_battery(sheet, x))]
    is_often = 10 * sum(n for n, _ in odd) > sum(map(len, stretches))
    return is_often and warn(odd[-1][1])


class DatasheetCheck:
    """Does as :func:`check_log`, a reading at a time. It is not saved."""

    def __init__(self, saved: dict[str, Any]) -> None:
        self.sheet = Datasheet(**saved)
        self.points: deque[tuple[float, ...]] = deque(maxlen=_MOST_POINTS)
        self.charge = self.hours = self.due = 0.0
        self.n_odd, self.has_warned = 0, False

    def add(self, step: float, voltage: float, current: float, celsius: float) -> None:
        """Take a reading."""
        if self.has_warned:
            return
        if not step < _LONGEST_STEP:
            self.points.clear()
            step = self.due = 0.0
        self.charge += current * step / 3600
        self.hours += step / 3600
        passed = abs(current) / (3600 * self.sheet.capacity * _POINT_CHARGE)
        self.due -= (passed + 1 / _POINT_SECONDS) * step
        if self.due > 0 or not voltage > 0:
            return
        celsius = USUAL_CELSIUS if isnan(celsius) else celsius
        self.points.append((voltage, current, celsius, self.charge, self.hours))
        fault = find_other_battery(self.sheet, np.array(self.points))
        # One odd voltage may be a spike, so the next two readings must bear it out.
        self.n_odd = self.n_odd + 1 if fault else 0
        self.due = 0.0 if fault else 1.0
        self.has_warned = self.n_odd > 2 and warn(fault)
