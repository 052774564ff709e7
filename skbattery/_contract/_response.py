"""How the voltage responds to the current: by what resistance, and with which sign."""

from typing import Any

import numpy as np

from .._utils.jit import jit_in_place
from .._utils.options import option
from ..exceptions import DataError
from ._log import Floats, Ints, Log
from ._warnings import warn


def step_resistance(
    voltage: Floats, current: Floats, where: Any = True, min_jump: float = 0.1
) -> float:
    """Return the median of ΔV/ΔI over the jumps in current, in Ω; 0 if there is none.

    ``where`` says which of the n - 1 steps may count. A jump is a step of more than
    ``min_jump`` times the peak current.
    """
    rises, jumps = np.diff(voltage), np.diff(current)
    is_jump = np.abs(jumps) > min_jump * np.fmax.reduce(np.abs(current))
    used = is_jump & where & np.isfinite(rises)
    return max(float(np.median(rises[used] / jumps[used])), 0.0) if used.any() else 0.0


def check_current_sign(
    log: Log,
    voltage: Floats,
    current: Floats,
    *,
    strict: bool = False,
    scaled: bool = False,
) -> bool:
    """Warn of a reversed current, and return True; if strict and sure, raise."""
    fault, is_sure = find_sign_fault(voltage, current, log.starts, log.labels, scaled)
    if strict and is_sure:
        raise DataError(fault)
    return warn(fault)


def find_sign_fault(
    voltage: Floats, current: Floats, starts: Ints, labels: Any, scaled: bool = False
) -> tuple[str | None, bool]:
    """Describe a run whose current looks discharge-positive; say if that is certain.

    A cell has resistance, so its voltage jumps the way its current does. Without
    enough jumps, the voltage's drift under a steady current is the evidence, unless
    the signals are ``scaled`` and have lost their zero.
    """
    evidence = np.zeros((len(labels), 3))
    _gather_evidence(voltage, current, starts, evidence)
    evidence[:, -1] *= not scaled
    suspect, sure = _judge(evidence)
    where = f" in run {labels[sure.argmax() if sure.any() else suspect.argmax()]!r}"
    if not suspect.any():  # runs that are too short alone may still add up
        evidence = evidence.sum(axis=0, keepdims=True)
        suspect, sure = _judge(evidence)
    if not suspect.any():
        return None, False
    cause = "while it is positive, or rises while it is negative"
    if sure.any():
        agree, disagree, _ = evidence[sure.argmax()]
        cause = f"when it rises, in {disagree:.0f} of {agree + disagree:.0f} steps"
    return (
        f"current looks discharge-positive{where * (len(evidence) > 1)}: voltage falls "
        f"{cause}. skbattery counts charging as positive; negate the column, or read "
        f"the log with {option('current_sign', 'discharge')}."
    ), bool(sure.any())


def _judge(evidence: Floats) -> tuple[np.ndarray, np.ndarray]:
    agree, disagree, drift = evidence.T
    sure = (disagree >= 15) & (disagree >= 5 * agree)
    return sure | ((drift < -0.02) & (disagree >= 3 * agree)), sure


@jit_in_place
def _gather_evidence(
    voltage: Floats, current: Floats, starts: Ints, evidence: Floats
) -> None:
    """Count each run's jumps that agree and disagree, and sum its relative drift."""
    for run in range(len(starts) - 1):
        start, stop = starts[run], starts[run + 1]
        level, load, count = 0.0, 0.0, 0
        physical = True  # a standardised voltage has lost the current's zero too
        for row in range(start, stop):
            if np.isfinite(voltage[row] + current[row]):
                level += abs(voltage[row])
                load += abs(current[row])
                count += 1
                physical &= voltage[row] > 0
        if level == 0 or load == 0:
            continue
        load, per_volt, per_ampere = load / count, count / level, count / load
        agree, disagree, drift = 0.0, 0.0, 0.0
        for row in range(start + 1, stop):
            rise = (voltage[row] - voltage[row - 1]) * per_volt
            jump = (current[row] - current[row - 1]) * per_ampere
            if abs(jump) > 0.3:
                agree += rise * np.sign(jump) > 5e-4
                disagree += rise * np.sign(jump) < -5e-4
            elif abs(jump) < 0.3 and abs(current[row]) > 0.3 * load and rise == rise:
                drift += rise * np.sign(current[row])
        evidence[run, 0], evidence[run, 1] = agree, disagree
        evidence[run, 2] = drift if physical else 0.0
