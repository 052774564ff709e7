"""Tell whether some numbers are an SOC, and whether they are fractions or percent."""

from typing import Any

import numpy as np

from ..exceptions import DataError
from ._log import Floats, Log
from ._warnings import warn

SOC_LIMITS = (-0.3, 1.3)  # a count against a rated capacity strays this far at most
# SOC per relative change in voltage. A cell has 3 or more, and a hard load lowers it.
_LEAST_SLOPE = 0.3


def percent_scale(y: Floats, log: Log) -> float:
    """Return 100 if SOC or SOH labels are in percent, and 1 if they are fractions."""
    typical = float(np.quantile(y, 0.9))
    if log.named and not -0.1 < typical < 150:
        raise DataError(
            f"y has values around {typical:.4g}; expected a fraction from 0 to 1, or a "
            "percentage. Divide it by the cell's capacity."
        )
    return 100.0 if typical > 1.5 else 1.0


def soc_scale(y: Floats, log: Log) -> float:
    """Do as :func:`percent_scale`, and refuse labels that cannot be an SOC."""
    scale = percent_scale(y, log)
    if not log.named:
        return scale
    if scale > 1 and np.quantile(y, 0.99) < 12:
        raise DataError(
            f"y reaches about {np.quantile(y, 0.99):.3g}, too high for a fraction and "
            "too low for a percentage. If it is in Ah, divide it by the capacity."
        )
    _check_limits(y, scale, log)
    if _runs_backwards(y / scale, log):
        raise DataError(
            "y rises as the battery discharges. If it is the depth of discharge, pass "
            f"{scale:g} - y. If the current is discharge-positive, negate that."
        )
    return scale


def is_soc(y: Any, log: Log) -> bool:
    """Say whether a target is in an SOC's range, and moves with charge and voltage."""
    try:
        soc = log.target(np.squeeze(np.asarray(y)))
        soc = soc / soc_scale(soc, log)
    except (TypeError, ValueError):
        return False
    if np.isin(soc, (0, 1)).all():  # classes
        return False
    if log.find("current") is not None:
        change, charge = _increments(soc, log)
        if _agreement(change, charge) < 0.5:
            return False
        # The time left falls in a discharge too, but with the clock.
        if _unexplained(change, log.steps) < _unexplained(change, charge) / 2 - 1e-9:
            return False
    if (voltage := log.find("voltage")) is None or not np.nanstd(voltage):
        return True
    slope = np.polyfit(voltage[voltage > 0], soc[voltage > 0], 1)[0]
    return bool(slope * np.nanmedian(voltage) > _LEAST_SLOPE)


def find_soc_scale(
    log: Log, soc: Floats, capacity: float, fitted: float | None
) -> float:
    """Return 100 if an ``soc`` column is in percent, and 1 if it is in fractions.

    It is in the ``fitted`` unit, unless it cannot be: its size alone would take a
    nearly empty cell's percent for a fraction.
    """
    (change, charge), evident = _increments(soc, log), None
    if _agreement(change, charge) < -0.9 and np.ptp(soc) > 0.05:
        warn(
            "The column 'soc' rises in a discharge. If it is the depth of discharge, "
            "pass 1 minus it; or else make the charging current positive."
        )
    if soc.max() > SOC_LIMITS[1]:
        in_fractions = np.mean(soc > SOC_LIMITS[1]) < 0.1 and fitted != 100
        evident = 1.0 if in_fractions else 100.0
    elif fitted != 1:
        ratio = capacity * (change @ charge) / (charge @ charge or np.inf)
        evident = 1.0 if 0.3 < ratio < 3 else 100.0 if 30 < ratio < 300 else None
    scale = evident or fitted or 1.0
    if fitted and scale != fitted:
        now, then = ("percent", "fractions") if scale > 1 else ("fractions", "percent")
        warn(
            f"The column 'soc' is in {now}, and is taken so, but fit had {then}. "
            "Use one unit, since a few rows alone may not show it."
        )
    _check_limits(soc, scale, log)
    return scale


def _check_limits(y: Floats, scale: float, log: Log) -> None:
    """Refuse an SOC that lies far outside 0 to ``scale``."""
    low, high = SOC_LIMITS
    if (wild := log.restore((y < low * scale) | (y > high * scale))).any():
        raise DataError(
            f"{wild.sum()} SOC label(s) lie far outside 0 to {scale:g}, first "
            f"{log.restore(y)[wild][0]:g} at position {wild.argmax()}. Drop those rows."
        )


def _runs_backwards(soc: Floats, log: Log) -> bool:
    """Say whether labels move against the current and the voltage, where known."""
    voltage, votes = log.find("voltage"), []
    if np.ptp(soc) < 0.1:
        return False
    if log.find("current") is not None:
        votes.append(_agreement(*_increments(soc, log)) < -0.5)
    if voltage is not None and (read := voltage > 0).any():
        pair = [each[read] - each[read].mean() for each in (soc, voltage)]
        votes.append(pair[0] @ pair[1] < -0.3 * np.prod(np.linalg.norm(pair, axis=1)))
    return bool(votes) and all(votes)


def _increments(soc: Floats, log: Log) -> tuple[Floats, Floats]:
    """Return each step's change in SOC, and its charge in Ah; 0 across a gap."""
    charge = np.nan_to_num(np.asarray(log.find("current"))) * log.steps / 3600
    return np.diff(soc, prepend=0) * (log.steps > 0), charge


def _agreement(change: Floats, charge: Floats) -> float:
    """Return 1 if the SOC never moves against the charge, and -1 if it always does."""
    moves = change * charge
    return float(moves.sum() / np.abs(moves).sum()) if moves.any() else 1.0


def _unexplained(values: Floats, cause: Floats) -> float:
    """Return the share of a sum of squares that no multiple of ``cause`` explains."""
    size = (values @ values) * (cause @ cause) or np.inf
    return float(1 - (values @ cause) ** 2 / size)
