"""Count charge, and learn from labels how much of it a cell holds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._contract import SOC_LIMITS, Floats, Log, check_soc, own_data, warn
from .._recursions import accumulate
from ..exceptions import DataError


class ChargeModel(NamedTuple):
    """How SOC follows the current."""

    capacity: float  # Ah
    efficiency: float  # share of the charging current that is stored
    self_discharge: float  # A


def soc_increments(current: Floats, steps: Floats, model: ChargeModel) -> Floats:
    """Return each row's change in SOC."""
    stored = np.where(current > 0, model.efficiency * current, current)
    return (stored - model.self_discharge) * steps / (3600 * model.capacity)


def fit_charge_model(
    log: Log,
    soc: Floats,
    *,
    capacity: float | None = None,
    efficiency: float | None = None,
    self_discharge: bool = False,
) -> ChargeModel:
    """Regress SOC on the charge counted since each segment's start."""
    lengths = np.diff(log.segments)

    def centre(values: Floats) -> Floats:
        means = np.add.reduceat(values, log.segments[:-1]) / lengths
        return values - np.repeat(means, lengths)

    def count(current: Floats) -> Floats:
        hours = log.steps / 3600
        return centre(accumulate(current * hours, log.segments, np.zeros(len(lengths))))

    current, soc = log["current"], centre(soc)
    charged, elapsed = count(current.clip(min=0)), count(np.ones(len(log)))
    net = count(current) - (1 - (efficiency or 1)) * charged
    # Charge lost and charge leaked are not negative; a slight ridge settles them at
    # zero where the data cannot tell them from a change in capacity.
    losses = np.column_stack(
        [-charged * (efficiency is None), -elapsed * self_discharge]
    )
    design = np.column_stack([net * (capacity is None), losses])
    size = np.linalg.norm(design, axis=0)
    size[size == 0] = 1.0
    system = np.vstack([design / size, np.diag([1e-9, 1e-3, 1e-3])])
    target = np.append(soc - (net / capacity if capacity else 0), np.zeros(3))
    lower = [-np.inf, 0, 0]
    gain, lost, leaked = lsq_linear(system, target, (lower, np.inf), "bvls").x / size

    if capacity is None:
        _check_gain(net, soc, strict=log.named)
        capacity = 1 / max(abs(gain), 1e-12)
    efficiency = efficiency or max(1 - lost * capacity, 0.5)
    return ChargeModel(float(capacity), float(efficiency), float(leaked * capacity))


def check_capacity(log: Log, soc: Floats, capacity: float) -> None:
    """Warn if a capacity that was given does not fit the labels."""
    if np.ptp(soc) < 0.1 or not np.any(log["current"] * log.steps):
        return
    with own_data():  # here a poor fit is no error
        implied = fit_charge_model(replace(log, source=None), soc).capacity
    if not 0.7 < implied / capacity < 1 / 0.7:
        warn(
            f"capacity is {capacity:.3g} Ah, but y and the counted charge imply "
            f"{implied:.3g} Ah. Leave capacity out, or pass time in s and current in "
            "A, with no scaler before."
        )


def find_soc_scale(
    log: Log, soc: Floats, capacity: float, fitted: float | None
) -> float:
    """Return 100 if an ``soc`` column is in percent, and 1 if it is in fractions.

    It is in the ``fitted`` unit, unless it cannot be: its size alone would take a
    nearly empty cell's percent for a fraction.
    """
    evident = None
    if soc.max() > SOC_LIMITS[1]:
        in_fractions = np.mean(soc > SOC_LIMITS[1]) < 0.1 and fitted != 100
        evident = 1.0 if in_fractions else 100.0
    elif fitted != 1:
        moved = np.diff(soc, prepend=0) * (log.steps > 0)
        counted = soc_increments(log["current"], log.steps, ChargeModel(capacity, 1, 0))
        ratio = moved @ counted / (counted @ counted or np.inf)
        evident = 1.0 if 0.3 < ratio < 3 else 100.0 if 30 < ratio < 300 else None
    scale = evident or fitted or 1.0
    if fitted and scale != fitted:
        now, then = ("percent", "fractions") if scale > 1 else ("fractions", "percent")
        warn(
            f"The column 'soc' is in {now}, and is taken so, but fit had {then}. "
            "Use one unit, since a few rows alone may not show it."
        )
    check_soc(soc, scale, log)
    return scale


def _check_gain(charge: Floats, soc: Floats, strict: bool) -> None:
    """Check that the labels follow the charge; only named columns make it an error."""
    if np.ptp(charge) == 0 or np.ptp(soc) < 1e-9:
        fault = (
            "The capacity cannot be learned, since the charge or y never changes "
            "within a run. Add a run with a charge or discharge, or pass capacity=."
        )
    elif (correlation := np.corrcoef(charge, soc)[0, 1]) >= 0.5:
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
            'column, or pass current_sign="discharge" to read_log.'
        )
    if strict:
        raise DataError(fault)
    warn(fault)
