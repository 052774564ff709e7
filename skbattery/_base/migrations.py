"""Bring the state of a saved object up to the present format.

The numbers here are those that each release had built in. They keep an old model's
answers as they were, so they never follow a change of the defaults. For the same
reason, this module imports nothing of the library's.
"""

from collections.abc import Callable
from math import inf, nan
from typing import Any

import numpy as np

FORMAT = 4
State = dict[str, Any]

_SCALAR_STATES_1 = (
    "soc",
    "offset",
    "resistance_error",
    "voltage_error",
    "learned_error",
)
_STATES_SINCE_1 = ("curve_error", "fade", "growth", "slow_growth", "bend", "drift")
_HISTORY_1 = ("usual_step", "last_current", "load", "alarm", "lost", "age")
_HISTORY_SINCE_1 = {
    "last_believed": 0.0,
    "last_voltage": 0.0,
    "quiet": 0.0,
    "overload": 0.0,
    "surprise": 0.0,
    "start_odds": 0.01,
    "pull": 0.0,
    "pull_variance": 0.0,
    "ageing": 0.0,
    "most_ageing": 0.0,
}
# These values turn off all that the filter has learned to do since.
_ZERO_IN_1 = (
    "overlap", "curve_std", "growth_per_fade", "slow_share", "fade_per_growth",
    "aged_fade_spread", "aged_growth_spread", "aged_drift_spread", "aged_error",
    "aged_curve_std", "aged_learned_std", "aged_capacity_std", "rebound",
    "rest_current", "largest_offset", "opening_rest_share", "pull_drift", "most_pull",
    "overload_error", "overload_learned_std", "surprise_power", "idle_current",
    "longest_hole",
)  # fmt: skip
_INFINITE_IN_1 = (
    "curve_span", "slow_time", "least_ageing", "rebound_span", "rest_seconds",
    "pull_time", "highest_current", "highest_load", "temperature_margin",
    "overload_time", "highest_soc", "runaway_sigmas", "surprise_time", "usual_surprise",
    "least_surprise", "sleep_seconds", "spike_resistance",
)  # fmt: skip
_SETTINGS_SINCE_1 = {
    **dict.fromkeys(_ZERO_IN_1, 0.0),
    **dict.fromkeys(_INFINITE_IN_1, inf),
    **dict.fromkeys(("lowest_current", "lowest_soc"), -inf),
}


def _circuit_from_1(state: State) -> None:
    if "tables_" in state:
        state["constants_"] = {"exchange_c_rate": 0.5, "hysteresis_span": 0.05}
        state["soc_scale_"], state["overlap_"] = None, 0.0
        names = "model", "n_branches", "time_constants", "hysteresis", "butler_volmer"
        state["fitted_params_"] = {
            name: np.asarray(state[name]).tolist() for name in (*names, "capacity")
        }


def _counter_from_1(state: State) -> None:
    if "capacity_" in state:
        state["overlap_"] = 0.0


def _filter_from_1(state: State) -> None:
    state["track_ageing"], state["capacity"] = False, None
    if "filter_" not in state:
        return
    state["label_std_"] = 0.0
    state["summary_"] = {
        "capacity": state["capacity_"],
        "voltage_error": nan,
        "label_error": 0.0,
        "ranges": {"soc": (nan, nan)}
        | {
            name: span
            for name, span in state["signal_ranges_"].items()
            if name != "time"
        },
        "gaps": [],
    }
    record, tables, noise, bounds, time_constants, prior = state["filter_"]
    old = {name: record[name].item() for name in record.dtype.names}

    def process(spread: float, time: float, **more: float) -> dict[str, float]:
        usual = {"drift": 0.0, "wear": 0.0, "persists": 0.0}
        return {"spread": spread, "time_constant": time, **usual, **more}

    processes = {
        "soc": process(0, inf, drift=old.pop("soc_drift"), wear=old.pop("count_error")),
        "offset": process(
            old.pop("offset_std"), inf, drift=old.pop("offset_drift"), persists=1.0
        ),
        "resistance_error": process(1.0, old.pop("resistance_time")),
        "voltage_error": process(1.0, old.pop("error_time")),
        "learned_error": process(1.0, old.pop("hint_time")),
        **{name: process(0.0, inf) for name in _STATES_SINCE_1},
    }
    old["learned_scale"] = old.pop("hint_scale")
    old["learned_white"] = old.pop("hint_white")
    built_in = {
        "hysteresis_span": 0.05,
        "sparse_sampling_error": 0.3,
        "branch_noise": 1e-3 * old["capacity"],
        "hysteresis_noise": 0.01,
        "least_resistance": 0.2,
        "load_time": 100.0,
        "white_seconds": 60.0,
        "outlier": 3.0,
        "secant_sigmas": 1.7,
        "least_secant": 0.01,
        "least_slope": 1 / 8,
        "search_points": 301.0,
        "wrong_start_odds": 0.01,
        "alarm_sigmas": 6.0,
        "alarm_seconds": 90.0,
        "alarm_readings": 5.0,
        "probation_seconds": 400.0,
        "probation_readings": 10.0,
        "gross_error": 0.25,
        "learned_first_time": 10.0,
        "early_disagreement": 2.0,
        "late_disagreement": 1.5,
    }
    state["filter_"] = {
        "settings": old | built_in | _SETTINGS_SINCE_1,
        "processes": processes,
        "tables": tables,
        "noise": noise,
        "drift": np.zeros((1, 2, 1)),
        "bounds": bounds,
        "time_constants": time_constants,
        "start_currents": prior[:, 0, 0].copy(),
        "start_means": prior[:, 1].copy(),
        "start_covariances": prior[:, 2:].copy(),
    }


def _hybrid_from_1(state: State) -> None:
    if "hint_tables_" not in state:
        return
    low, high = state.pop("feature_range_")
    mean, scale = state.pop("feature_scaling_")
    tables = state.pop("hint_tables_")
    state["learned_"] = {
        "period": state.pop("period_"),
        "time_constants": np.array([5.0, 20.0, 60.0, 200.0, 600.0, 1800.0]),
        "low": low,
        "high": high,
        "mean": mean,
        "scale": scale,
        "least_temperature_scale": 10.0,
        "whitening": np.zeros((len(mean), len(mean))),
        "usual_distance": 0.0,
        "distrust": 5.0,
        "std_tables": tables[..., :-1].copy(),
        "slope_tables": tables[..., -1:].copy(),
    }


def _stream_from_1(state: State) -> None:
    first, *others = state["_state"]
    if first.ndim == 1:
        state["_state"] = {
            "soc": float(first[0]),
            "usual_step": float(first[1]),
            "last_current": 0.0,
        }
        return
    covariance, mean, history = first[:-2], first[-2], first[-1]
    branches = (f"branch_{k}" for k in range(1, len(mean) - len(_SCALAR_STATES_1)))
    named: State = {
        "filter": {
            "states": [*_SCALAR_STATES_1, *branches, "hysteresis"],
            "x": mean,
            "P": covariance,
            "history": dict(zip(_HISTORY_1, history.tolist(), strict=False))
            | _HISTORY_SINCE_1,
        }
    }
    for weights, voltage_sums, current_sums, clock in others:
        named["features"] = {
            "weights": weights,
            "voltage_sums": voltage_sums,
            "current_sums": current_sums,
            "clock": {"since_voltage": float(clock[0]), "usual_step": float(clock[1])},
        }
    state["_state"] = named


def _cleaning_from_1(state: State) -> None:
    if state.get("cleaning_") is not None:
        state["cleaning_"] = state["cleaning_"] | {
            "memory": 5,
            "fewest_cycles": 3,
            "first_reach": 1.0,
            "unusable_flags": ["missing_charge", "partial_charge"],
            "whole_charge": None,
            "whole_windows": [],
        }


def _cycle_model_from_1(state: State) -> None:
    _cleaning_from_1(state)
    if "views_" not in state:
        return
    state["constants_"] = {
        "new_cycles": 15,
        "fast_cycles": 2,
        "slow_cycles": 5,
        "long_cycles": 15,
        "unread_weight": 1.0,
    }
    state["age_check_"] = state["partial_"] = state["target_summary_"] = None
    state["views_"] = [
        {
            "kind": "members",
            "columns": np.arange(len(members["slope"])),
            "serves": serves,
            "model": members,
        }
        for members, serves in zip(state["views_"], ([1, 2], [2]), strict=True)
    ]
    # Cycle numbers were always believed, so the first history is never used.
    mid_life, from_new = state["weights_"]
    state["weights_"] = [mid_life[:3], mid_life[:3], from_new]
    state["error_quantiles_"] = [state["error_quantiles_"][k] for k in (0, 0, 1)]


def _attention_from_1(state: State) -> None:
    _cleaning_from_1(state)
    state["attention_gain"] = 10.0
    if "architecture_" in state:
        state["architecture_"] = state["architecture_"] | {"gain": 10.0}


def _discharge_curve_from_1(state: State) -> None:
    if "curves_" in state:
        state["depths_"] = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
        state["constants_"] = {
            "same_current": 0.03,
            "collinear": 0.05,
            "tail_points": 20,
        }


def _forecaster_from_1(state: State) -> None:
    if "scales_" in state:
        names = "charge", "load", "low", "swing", "temperature"
        state["scales_"] = dict(zip(names, state["scales_"], strict=True)) | {
            "ticks": 400,
            "least_load_share": 0.002,
            "opening_span": 0.02,
            "slope_spans": (0.004, 0.02, 0.06),
            "rolling_step": 0.01,
            "undershoot": 0.1,
        }


def _filter_from_2(state: State) -> None:
    # A fitted model's filter_ stays as it is, and is run by the filter it was made for.
    state |= {"full_voltage": None, "offset_std": None, "voltage_trust": 1.0}
    if "filter_" in state:
        state["gauge_"] = None  # what follows from the filter alone


def _stream_from_2(state: State) -> None:
    state["_time_set_back"] = state["_temperature"] = nan
    state["_has_warned_of_temperature"] = False
    state["_gauge"] = None


def _estimator_from_2(state: State) -> None:
    if "signal_ranges_" in state:
        state["pace_"] = None


def _baseline_from_2(state: State) -> None:
    if "soc_scale_" in state:
        state["feature_scale_"], state["label_fault_"] = state["soc_scale_"], None


def _cleaning_from_2(state: State) -> None:
    if state.get("cleaning_") is not None:  # the spacing of its rows played no part
        state["cleaning_"] = state["cleaning_"] | {"spacing": float("inf")}


def _cycle_model_from_2(state: State) -> None:
    _cleaning_from_2(state)
    if "views_" in state:
        state["novelty_"] = None
    if "lives_" in state:  # its blend is of the cycles left, and not of the SOH
        state["life_"] = state["fade_"] = state["history_"] = None


def _svr_from_2(state: State) -> None:
    state["race"] = True


def _counter_from_2(state: State) -> None:
    state["full_voltage"] = None
    if "capacity_" in state:
        state["full_rule_"], state["full_voltage_"] = None, nan


_GAUGE_UNTIL_3 = (
    "block_rate", "longest_pause", "braking_time", "new_duty", "change_share",
    "period_std", "power_prior", "miss_span",
)  # fmt: skip
_GAUGE_SINCE_3 = {
    "rest_rate": 0.001, "slack": 0.15, "change_time": 20.0, "change_swings": 3.0,
    "largest_swing": 0.08, "longest_lull": 10_800.0,
    "block_load": 0.8, "swing_variance": 0.3, "held": 0.003, "near_stop": 0.03,
    "display_reset": 0.07, "display_wait": 1800.0, "display_reserve": 0.05,
    "stop_soc": -1.0,
}  # fmt: skip


def _filter_from_3(state: State) -> None:
    if "filter_" in state:  # a model of format 2 may have been saved again since
        engine = "legacy" if "processes" in state["filter_"] else "bank"
        errors = {"share": 1.0, "lasting_std": 0.0, "change_std": 0.0, "depth_std": 0.0}
        errors["largest_gain"] = inf
        added = {"engine": engine, "capacity_errors": errors}
        if engine == "bank":
            added["settings"] = state["filter_"]["settings"] | {"start_load": 1.0}
        state["filter_"] = state["filter_"] | added
        state["summary_"] = state["summary_"] | {
            "capacity_is_assumed": None,
            "soc_error": nan,
        }
    if state.get("gauge_"):
        lowest_soc = state["summary_"]["ranges"]["soc"][0]
        state["gauge_"] = _gauge_from_3(state["gauge_"], lowest_soc)


def _gauge_from_3(gauge: State, lowest_soc: float) -> State:
    c = {k: v for k, v in gauge["settings"].items() if k not in _GAUGE_UNTIL_3}
    c |= _GAUGE_SINCE_3
    if lowest_soc > 0.1 and c["cutoff"] > 0.84 * c["level"]:  # it never met a cut-off
        c["cutoff"], gauge = 0.84 * c["level"], gauge | {"floors": np.zeros(1)}
    return gauge | {"settings": c, "charge_currents": np.full(1, 100 * c["capacity"])}


def _stream_from_3(state: State) -> None:
    state["_learner"] = None
    for memory in state["_gauge"]["memories"] if state["_gauge"] else ():
        (history,), (forecast,) = memory["history"], memory["forecast"]
        way = 1.0 if history["is_charging"] else -1.0 * (history["idle"] <= 300)
        load = -forecast["current"] if way < 0 else way * history["current"]
        seconds = max(history["age"], 1.0)
        blank = dict.fromkeys(("seconds", "charge", "excess", "swing"), 0.0)
        now = blank | {"seconds": seconds, "charge": load * seconds}
        now["swing"] = abs(load) * min(seconds, 300.0)  # a pause was part of the load
        memory["spells"] = [blank, blank, now, blank]
        history |= {"load": load, "way": way, "error": history["miss"]}
        forecast |= {"load": load, "period": 0.0, "is_catching_up": 0.0}


def _network_from_3(state: State) -> None:
    if "weights_" not in state:
        return
    state["built_with_"] = [f"{k}={v!r}" for k, v in state.items() if k[-1] != "_"]
    # A steady temperature was given a scale wider than its range.
    scale = state["input_scale_"]
    low, high = state["signal_ranges_"].get("temperature", (-inf, inf))
    names = dict(enumerate(state.get("feature_names_in_", ["", "", "temperature"])))
    is_temperature = ["temperature" in names.get(k, "") for k in range(len(scale))]
    state["is_muted_"] = np.isinf(scale) | (is_temperature & (scale > high - low))
    state["input_range_"] = np.outer([-inf, inf], np.ones(len(scale)))
    state["seed_"] = 0
    state["epochs_"] = [{"train_loss": loss} for loss in state["loss_curve_"]]
    for epoch, loss in zip(
        state["epochs_"], state["validation_loss_curve_"], strict=False
    ):
        epoch["valid_loss"] = loss


# For each format, the edits that take it to the next, by the name of a class. An
# object gets those of each of its classes, the most basic first.
MIGRATIONS: dict[int, dict[str, Callable[[State], None]]] = {
    1: {
        "CNNBiLSTMAttentionRegressor": _attention_from_1,
        "CoulombCounter": _counter_from_1,
        "CycleModel": _cycle_model_from_1,
        "DischargeCurveRegressor": _discharge_curve_from_1,
        "EquivalentCircuit": _circuit_from_1,
        "FilteredSOC": _filter_from_1,
        "HybridSOC": _hybrid_from_1,
        "SOCStream": _stream_from_1,
        "VoltageForecaster": _forecaster_from_1,
    },
    2: {
        "BatteryEstimator": _estimator_from_2,
        "CoulombCounter": _counter_from_2,
        "CycleModel": _cycle_model_from_2,
        "CNNBiLSTMAttentionRegressor": _cleaning_from_2,
        "FilteredSOC": _filter_from_2,
        "PSOSVR": _svr_from_2,
        "SOCStream": _stream_from_2,
        "_Baseline": _baseline_from_2,
    },
    3: {
        "FilteredSOC": _filter_from_3,
        "SOCStream": _stream_from_3,
        "_Network": _network_from_3,
    },
}
