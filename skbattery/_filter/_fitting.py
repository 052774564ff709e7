"""Measure, on a labelled log, all that the filter needs besides its constants."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._circuit import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    ChargeModel,
    Circuit,
    Evidence,
    fit_circuit_tables,
    fit_error_tables,
    hat_weights,
    look_up,
    measure_fade,
    soc_bounds,
    soc_increments,
    temperature_of,
)
from .._contract import Floats, Ints, Log
from .._counting import watch_log
from .._numerics.recursions import lag
from .._utils.jit import defaults_of
from ._model import AT_REST, Constants

_CHARGING_RATE = 0.02  # C; lead-acid and LFP rise steeply at even this current
_RESTED_ODDS = 0.2  # of a start after a rest, against one in mid-run
_SHORTEST_FREEZE = 300.05  # s; a resting battery may read alike for as long
_SMALL_FADE = 0.03  # runs that differ by less say little about ageing
_FINE_PER_COARSE = 5  # knots; error tables are straight between the coarse ones
_ACCEPTANCE_KNOTS = 41
_LEAST_CHARGE = 0.02  # in SOC; braking brings less, and a BMS rounds to half of it
_LARGEST_STEP = 0.05  # in SOC; a label that moves further than the count has jumped

_DRIFT_KNOTS = 21
_LEAST_SPREAD = 0.0015  # of the fade; any less is the labels' own error
_MOST_AGEING_ROWS = 100_000

_LOAD_STD = 0.2  # of the drop that the load would cause if it lasted
_MOST_REST_ERROR = 0.02  # of the voltage
_UNRESTED_STD, _LIGHTEST = 0.3, 0.05  # of the drop, in this share of an SOC's rows


class FilterFit(NamedTuple):
    """A filter as plain data, and what its calibration needs."""

    model: dict[str, Any]
    fold_tables: list[Floats]  # as fitted without each fold
    held_out: Floats  # V, each row's voltage by those


def fit_filter(
    circuit: Circuit,
    log: Log,
    soc: Floats,
    folds: Ints,
    full_rule: dict[str, float],
    *,
    refits: bool,
    tracks_ageing: bool,
) -> FilterFit:
    """Build a filter around a circuit, whose tables stand unless it ``refits``."""
    capacity, bounds, current = circuit.capacity, circuit.bounds, log["current"]
    knee, temperature = _CHARGING_RATE * capacity, temperature_of(log)
    charging = knee * np.arcsinh(current.clip(min=0) / knee)
    terms = circuit.terms(log)
    lags = terms[:, FIRST_BRANCH:]
    terms = np.insert(terms, HYSTERESIS, charging, axis=1)
    tables = np.insert(circuit.tables, HYSTERESIS, 0.0, axis=2)
    known_fade = np.expm1(measure_fade(log, soc, circuit.charge))
    fade = np.nan_to_num(known_fade)

    used = np.insert(circuit.used, HYSTERESIS, circuit.used[CHARGE_TRANSFER])
    known, evidence = ~np.isnan(log["voltage"]), Evidence.of(log, capacity)

    def refit(rows: np.ndarray, quick: bool = False) -> Floats:
        data = log, soc, terms, used, bounds, rows, evidence
        return fit_circuit_tables(*data, quick=quick) if refits else tables

    def parts_by(tables: Floats) -> Floats:
        return look_up(tables, bounds, soc, temperature) * terms

    parts, ageing = parts_by(tables), NO_AGEING
    if tracks_ageing:
        position = np.interp(soc, soc_bounds(bounds), [0, 1])
        drop = parts[:, OHMIC:HYSTERESIS].sum(axis=1)
        ageing = _fit_ageing(
            position, drop, known_fade, log["voltage"] - parts.sum(1), folds
        )

    # Runs differ in resistance, and the filter will learn each one's as it goes.
    scale = np.ones(len(log))
    for _ in range(3 * tracks_ageing):
        more = _resistance_by_run(log, parts_by(refit(known, quick=True)), fade, refits)
        terms[:, OHMIC:HYSTERESIS] *= more[:, None]
        scale *= more
    fold_tables = [refit(known & (folds != fold)) for fold in range(folds.max() + 1)]
    held_out = np.choose(folds, [parts_by(each).sum(axis=1) for each in fold_tables])
    tables = refit(known)

    load = np.sqrt(lag(current**2, log.steps / Constants.load_time, log.segments))
    drivers = np.column_stack([np.ones(len(log)), load, np.abs(current), charging])
    error = (log["voltage"] - held_out)[known]
    settings = {
        **defaults_of(Constants),
        **_measure_cell(circuit, log, soc),
        **_measure_ageing(fade, scale - 1, tracks_ageing),
        **_measure_limits(log, soc, load, circuit),
        **_measure_starts(log, soc, capacity),
        **_measure_full(log, soc, full_rule),
        "charging_current": knee,
        "rise": _rise(tables, bounds, soc, temperature),
    }
    model = {
        "engine": "bank",
        "settings": settings,
        "full_rule": full_rule,
        "tables": tables,
        "noise": fit_error_tables(
            soc[known], temperature[known], drivers[known], error, bounds
        )[:, ::_FINE_PER_COARSE].copy(),
        "acceptance": _fit_acceptance(log, soc, fade, circuit),
        "ageing": ageing._asdict(),
        "bounds": bounds,
        "time_constants": circuit.time_constants,
        **_cold_starts(log, lags, capacity),
    }
    return FilterFit(model, fold_tables, held_out)


def _resistance_by_run(log: Log, parts: Floats, fade: Floats, centred: bool) -> Floats:
    """Return the factor on the drop that best fits each run, or each age within one."""
    group = (
        np.cumsum((np.diff(fade, prepend=0) != 0) | (np.diff(log.run, prepend=-1) != 0))
        - 1
    )
    error = np.nan_to_num(log["voltage"] - parts.sum(axis=1))
    drop = parts[:, OHMIC:HYSTERESIS].sum(axis=1)
    weight = 1 / np.maximum(np.abs(error), 2 * np.median(np.abs(error)) + 1e-12)
    # The error itself damps a run whose drop is too small to tell.
    size = np.bincount(group, weight * (drop**2 + error**2)) + 1e-300
    factor = (1 + np.bincount(group, weight * drop * error) / size)[group]
    return factor / factor.mean() if centred else factor


def _measure_cell(circuit: Circuit, log: Log, soc: Floats) -> dict[str, float]:
    charge = circuit.charge
    return {
        "capacity": charge.capacity,
        "level": float(np.nanmedian(np.abs(log["voltage"]))) + 1e-9,
        "self_discharge": charge.self_discharge,
        "overlap": charge.overlap,
        "exchange_current": circuit.constants["exchange_c_rate"] * charge.capacity,
        "hysteresis_span": circuit.constants["hysteresis_span"],
        "period": log.period,
        "sampling_error": _sampling_error(log, soc, charge),
        "usual_current": float(np.sqrt(np.mean(log["current"] ** 2))) + 1e-12,
        "initial_soc": np.nan,
    }


def _rise(tables: Floats, bounds: Floats, soc: Floats, temperature: Floats) -> float:
    """Return the OCV's slope where the battery is most used, clear of its knees."""
    ends = np.quantile(soc, [0.1, 0.7])
    ocv = look_up(tables, bounds, ends, np.full(2, np.median(temperature)))[:, OCV]
    return float(np.ptp(ocv) / max(np.ptp(ends), 0.1))


def _measure_ageing(fade: Floats, growth: Floats, tracks: bool) -> dict[str, float]:
    """A new run's battery may be as old as any of the training runs'."""
    if not tracks:
        spreads = "fade_std", "growth_std", "fade_wear", "growth_wear", "bend_wear"
        odds = "capacity_odds", "circuit_odds"
        return dict.fromkeys([*spreads, *odds, "growth_per_fade"], 0.0)
    # Where the runs do not say otherwise, resistance grows half as fast as fade.
    per_fade = (np.mean(fade * growth) + _SMALL_FADE**2 / 2) / (
        np.mean(fade**2) + _SMALL_FADE**2
    )
    per_fade = max(per_fade, 0.0)
    # Most of a used lot may be near its rating, and a few far below it.
    is_far = np.abs(fade) > 3 * Constants.capacity_jump
    spread = np.sqrt(np.sum(fade[is_far] ** 2) / max(is_far.sum(), 1))
    return {
        "growth_per_fade": float(per_fade),
        "fade_std": math.hypot(Constants.fade_std, np.mean(fade**2 * ~is_far) ** 0.5),
        "growth_std": math.hypot(
            Constants.growth_std, np.std(growth - per_fade * fade)
        ),
        "capacity_odds": Constants.capacity_odds + float(is_far.mean()),
        "capacity_jump": max(Constants.capacity_jump, float(spread)),
        "learned_fade": max(Constants.learned_fade, np.quantile(np.abs(fade), 0.95)),
    }


def _measure_full(log: Log, soc: Floats, rule: dict[str, float]) -> dict[str, float]:
    """The last of a charge comes in after the battery first counts as full."""
    full = watch_log(rule, log, log["voltage"], log["current"])
    arrives, leaves = full & ~np.roll(full, 1), full & ~np.roll(full, -1)
    return {
        "arrival_soc": float(np.median(np.append(soc[arrives], 1.0))),
        "full_soc": float(np.median(np.append(soc[leaves], 1.0))),
    }


def _measure_starts(log: Log, soc: Floats, capacity: float) -> dict[str, float]:
    """Use is less orderly than training, so a full start is never ruled out or in."""
    is_full = soc[log.starts[:-1]] > 1 - 4 * Constants.known_std
    # A car's logger wakes with the car, whose idle load would pass for an offset. Over
    # hundreds of starts even slight odds add up, so most of them must be at rest.
    woken = np.abs(log["current"][np.setdiff1d(log.segments, log.starts)])
    rests = np.mean(woken < Constants.rest_std * capacity) if len(woken) else 1.0
    return {
        "full_chance": float(np.clip(is_full.mean(), 0.1, 0.5)),
        "rest_odds": Constants.rest_odds * max(2 * float(rests) - 1, 0.0),
    }


def _measure_limits(
    log: Log, soc: Floats, load: Floats, circuit: Circuit
) -> dict[str, float]:
    signals = np.nan_to_num(np.column_stack([log[name] for name in log.columns]))
    changes = log.openings | np.append(True, (signals[1:] != signals[:-1]).any(axis=1))
    repeats = np.bincount(np.cumsum(changes), log.steps * ~changes)
    felt = np.append([1, 0.5], -np.expm1(-log.period / circuit.time_constants))
    largest = max(np.abs(log["current"]).max(), 0.3 * circuit.capacity)
    highest_load = float(load.max()) + 0.1 * circuit.capacity
    return {
        "lowest_soc": float(soc.min()),
        "highest_soc": float(soc.max()),
        "load_std": 0.0,
        "highest_load": highest_load,
        "start_load": min(highest_load / float(largest), 1.0),
        "largest_current": 2 * float(largest),
        "step_resistance": float(
            np.median(circuit.tables[..., OHMIC:HYSTERESIS] @ felt)
        ),
        "longest_repeat": max(_SHORTEST_FREEZE, np.pi * float(repeats.max())),
    }


def _fit_acceptance(log: Log, soc: Floats, fade: Floats, circuit: Circuit) -> Floats:
    """Tabulate the share of a charging current that is stored, against the SOC."""
    charge = circuit.charge
    offered = soc_increments(log, charge._replace(efficiency=1.0, self_discharge=0.0))
    stored = np.diff(soc, prepend=0) / (1 + fade)
    stored += charge.self_discharge * log.steps / (3600 * charge.capacity)
    # A BMS's label steps late, so in a burst of braking it shows the drive's fall.
    spell = np.cumsum(offered <= 0)
    is_charge = np.bincount(spell, offered.clip(min=0))[spell] > _LEAST_CHARGE
    is_charge &= offered > 0
    rows = np.flatnonzero(is_charge & (np.abs(stored - offered) < _LARGEST_STEP))
    middle = (soc[rows] + soc[rows - 1]) / 2
    hats = hat_weights(middle, soc_bounds(circuit.bounds), _ACCEPTANCE_KNOTS)

    def by_knot(values: Floats) -> Floats:
        sums = (np.bincount(k, values[rows] * w, _ACCEPTANCE_KNOTS) for k, w in hats)
        return gaussian_filter1d(sum(sums), 1.0)

    prior = 0.5 / _ACCEPTANCE_KNOTS  # half a charge's worth of the circuit's efficiency
    share = (by_knot(stored) + prior * charge.efficiency) / (by_knot(offered) + prior)
    return share.clip(min=0)[None, :, None]


def _sampling_error(log: Log, soc: Floats, charge: ChargeModel) -> float:
    """Measure how much of each current step the sampling miscounts, from the labels."""
    share = log.steps / (3600 * charge.capacity)
    miscount = (np.diff(soc, prepend=0) - soc_increments(log, charge)) * (share > 0)
    jumps = np.diff(log["current"], prepend=0) * share
    # Sums over blocks leave out the timing errors that cancel in the next row.
    blocks = np.arange(0, len(log), 50)
    lasting = np.sum(np.add.reduceat(miscount, blocks) ** 2)
    return float(min(lasting / max(np.sum(jumps**2), 1e-300), 1 / 3))


def _cold_starts(log: Log, lags: Floats, capacity: float) -> dict[str, Floats]:
    """Describe the lags at a cold start, for several sizes of the first current.

    A start may fall on any training row, or follow a rest as the training runs did.
    """
    rows = slice(None, None, len(log) // 20_000 + 1)
    busy, rested = log["current"][rows], np.append(log["current"][log.starts[:-1]], 0.0)
    current = np.append(busy, rested)
    lags = np.vstack([lags[rows], np.zeros((len(rested), lags.shape[1]))])
    share = np.repeat(
        [1 / len(busy), _RESTED_ODDS / len(rested)], [len(busy), len(rested)]
    )
    unit = max(np.sqrt(np.mean(busy**2)), 0.01 * capacity)
    size = np.arcsinh(current / unit)
    centres = np.linspace(size.min(), size.max(), 25)
    weights = share * (np.exp(-(((size - centres[:, None]) / 0.3) ** 2) / 2) + 1e-4)
    weights /= weights.sum(axis=1, keepdims=True)
    means = weights @ lags
    return {
        "start_currents": unit * np.sinh(centres),
        "start_means": means,
        "start_stds": np.sqrt((weights @ lags**2 - means**2).clip(min=0)),
    }


class Ageing(NamedTuple):
    """The change in voltage with a unit of fade. Only ``PackSOC`` needs it."""

    drift: Floats  # V, at even knots over SOC
    growth_per_fade: float  # relative, of the resistances


NO_AGEING = Ageing(np.zeros(2), 0.0)


def _fit_ageing(
    position: Floats, drop: Floats, fade: Floats, error: Floats, folds: Ints
) -> Ageing:
    """Regress the circuit's error on the fade, as far as held-out runs bear it out.

    Runs differ in their capacity for other reasons too, such as their temperature or a
    miscount, and nothing is to be learned from that.
    """
    rows = np.flatnonzero(np.isfinite(fade + error))
    rows = rows[:: len(rows) // _MOST_AGEING_ROWS + 1]
    if len(rows) < 10 * _DRIFT_KNOTS or fade[rows].std() < _LEAST_SPREAD:
        return NO_AGEING
    position, drop, error, folds = position[rows], drop[rows], error[rows], folds[rows]
    fade = fade[rows] - fade[rows].mean()
    knots = np.arange(_DRIFT_KNOTS)
    hats = (1 - np.abs(position[:, None] * knots[-1] - knots)).clip(min=0)
    size = np.sqrt(np.mean(drop**2)) or 1.0
    design = fade[:, None] * np.column_stack([hats, drop / size])
    slopes = np.diff(np.eye(_DRIFT_KNOTS, _DRIFT_KNOTS + 1), axis=0)
    penalty = fade.var() * (3e-3 * slopes.T @ slopes + 1e-4 * np.eye(_DRIFT_KNOTS + 1))
    # No circuit follows the collapse at the end of a discharge.
    weights = 1 / np.maximum(np.abs(error), 2 * np.median(np.abs(error)) + 1e-12)
    weights /= weights.mean()

    def solve(chosen: np.ndarray) -> Floats:
        weighted = design[chosen].T * weights[chosen] / max(chosen.sum(), 1)
        return np.linalg.solve(
            weighted @ design[chosen] + penalty, weighted @ error[chosen]
        )

    held_out = np.empty(len(rows))
    for fold in np.unique(folds):
        held_out[folds == fold] = design[folds == fold] @ solve(folds != fold)
    agreements = np.bincount(folds, weights * error * held_out)[np.unique(folds)]
    if len(agreements) < 2 or agreements.min() <= 0:
        return NO_AGEING
    agreement, own = agreements.sum(), weights @ held_out**2
    *drift, growth = min(agreement / own, 1.0) * solve(np.ones(len(rows), dtype=bool))
    return Ageing(np.array(drift), float(growth / size))


def allow_for_untried_loads(
    model: dict[str, Any], log: Log, soc: Floats, steadiness: float
) -> None:
    """Set a model for use, in place, that was fitted to pulses and constant currents.

    Held-out runs of that kind cannot show how far the circuit is off under a real load,
    so a fixed error is added. ``steadiness`` runs from 0 to 1.
    """
    settings, at_rest = model["settings"], model["noise"][..., AT_REST]
    settings["load_std"] = steadiness * _LOAD_STD
    # Where no run rests, the OCV lies somewhere between the lightest loads' voltages.
    ocv = look_up(model["tables"], model["bounds"], soc, temperature_of(log))[:, OCV]
    n_knots, drop = at_rest.shape[1], np.abs(log["voltage"] - ocv)
    knots = np.rint(np.interp(soc, soc_bounds(model["bounds"]), [0, n_knots - 1]))
    for knot in np.unique(knots[~np.isnan(drop)]).astype(int):
        least = np.nanquantile(drop[knots == knot], _LIGHTEST)
        at_rest[:, knot] += steadiness * _UNRESTED_STD * least
    # A slow test's collapse is so hard to follow that any voltage would pass for empty.
    np.minimum(at_rest, _MOST_REST_ERROR * settings["level"], out=at_rest)
