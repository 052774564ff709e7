"""Count charge, and learn from labels how much of it a cell holds."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._contract import Floats, Log
from .._recursions import accumulate
from ..exceptions import DataError, DataWarning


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
        if log.named:
            _check_gain(net, soc)
        capacity = 1 / max(abs(gain), 1e-12)
    efficiency = efficiency or max(1 - lost * capacity, 0.5)
    return ChargeModel(float(capacity), float(efficiency), float(leaked * capacity))


def _check_gain(charge: Floats, soc: Floats) -> None:
    if np.ptp(charge) == 0 or np.ptp(soc) < 1e-9:
        raise DataError(
            "The capacity cannot be learned, since the charge or y never changes "
            "within a run. Add a run with a charge or discharge, or pass capacity=."
        )
    if abs(correlation := np.corrcoef(charge, soc)[0, 1]) < 0.5:
        warnings.warn(
            f"y hardly follows the counted charge (r = {correlation:.2f}), so the "
            "capacity is unreliable. Pass time in s and current in A, with no scaler "
            "before.",
            DataWarning,
            stacklevel=4,
        )
    elif correlation < 0:
        raise DataError(
            "current looks discharge-positive: y falls as charge is counted up (r = "
            f"{correlation:.2f}). skbattery counts charging as positive; negate the "
            'column, or pass current_sign="discharge" to read_log.'
        )
