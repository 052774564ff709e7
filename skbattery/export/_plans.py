"""Say which C files a model needs, and write its constants for them."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._base import STD_CONFIDENCE, STD_SIGMAS
from .._contract import GAP_RULE, SIGNALS, Floats
from .._counting import FULL_WATCH
from .._filter import FULL, REJECTED, SPIKE, FittedFilter
from .._filter import LEGACY_HISTORY as HISTORY
from .._filter import LEGACY_STATES as STATES
from .._gauge import N_BLOCKS, N_SAMPLES
from .._utils.normal import normal_sigmas
from ._declarations import Declarations

_WHAT_WORKS = (
    "These can: KalmanSOC; HybridSOC with its default regressor; CoulombCounter; and a "
    "Pipeline of RollingFeatures and then DNNRegressor or PSOSVR, fitted on voltage, "
    "current and temperature. Of a search, pass its best_estimator_."
)
_FILTER_STEPS = "state", "bank", "window", "screening", "voltage", "update", "run"
_FILTER_TABLES = "tables", "noise", "acceptance", "drift"
_ACTIVATIONS = ("identity", "selu", "sigmoid", "relu", "tanh", "silu")
_N_LEVELS = 201  # of confidence, so that every half percent is exact
_N_SLOTS = 512  # a window of 500 s is then exact up to 1 Hz


GAUGE_SOURCES = (
    "circuit", "mean", "load", "forecast", "display", "answers", "limits", "interface",
)  # fmt: skip


@dataclass
class Plan:
    """All that sets one model's C apart."""

    kind: str
    sources: list[str]  # between the basics and the interface
    headers: list[str]  # they declare the memory
    reads: list[str]  # the signals
    n_floats: int  # in the memory
    # In bytes, as measured on a Cortex-M4F at -O2. The code includes newlib's maths.
    code: int
    stack: int
    soc_scale: float = 1.0
    sizes: dict[str, int] = field(default_factory=dict)
    constants: Declarations = field(default_factory=Declarations)
    estimate: str = ""  # a filter's files that give its other states


def make_plan(model: Any) -> Plan:
    """Plan a model's export, or say what can be exported."""
    steps = [step for _, step in model.steps] if type(model) is Pipeline else [model]
    planners = {
        ("KalmanSOC",): _plan_filter,
        ("HybridSOC",): _plan_hybrid,
        ("CoulombCounter",): _plan_counter,
        ("RollingFeatures", "DNNRegressor"): _plan_network,
        ("RollingFeatures", "PSOSVR"): _plan_svr,
    }
    names = tuple(type(step).__name__ for step in steps)
    # A subclass may compute anything.
    is_ours = all(type(step).__module__.startswith("skbattery.") for step in steps)
    if names not in planners or not is_ours:
        raise _refusal(" and ".join(names))
    for step in steps:
        check_is_fitted(step)
    return planners[names](*steps)  # type: ignore[operator]


def _refusal(what: str) -> ValueError:
    return ValueError(f"{what} cannot be exported to C. {_WHAT_WORKS}")


def _plan_bank(saved: dict[str, Any], reads: list[str]) -> Plan:
    n_terms = saved["tables"].shape[2]
    plan = Plan(
        "KalmanSOC",
        ["lookup", "full", *_FILTER_STEPS, "kalman"],
        ["full", "filter", "kalman"],
        reads,
        n_floats=779 + 8 * n_terms,
        code=16_650,
        stack=640,
        sizes={"N_TERMS": n_terms},
        estimate="estimate",
    )
    plan.constants.record("full_rule", saved["full_rule"])
    plan.constants.array("start_stds", saved["start_stds"])
    plan.constants.record("capacity_errors", saved["capacity_errors"])
    sigmas = normal_sigmas(np.linspace(0, 1, _N_LEVELS))
    plan.constants.array("normal_quantiles", sigmas)
    return plan


def _plan_filter(model: Any, **more_tables: Floats) -> Plan:
    fitted: FittedFilter = model.fitted_filter_
    saved, (low, high) = fitted.model, fitted.voltage_limits
    planner = {"bank": _plan_bank, "legacy": _plan_legacy}[fitted.engine]
    plan = planner(saved, ["voltage", *fitted.signals])
    constants, plan.soc_scale = plan.constants, fitted.soc_scale
    constants.record("c", saved["settings"])
    constants.record(
        "estimator",
        {
            "lowest_voltage": low,
            "highest_voltage": high,
            "std_confidence": STD_CONFIDENCE,
            "std_sigmas": STD_SIGMAS,
        },
    )
    tables = {name: saved[name] for name in _FILTER_TABLES if name in saved}
    constants.tables(saved["bounds"], **tables, **more_tables)
    for name in "time_constants", "start_currents", "start_means":
        constants.array(name, saved[name])
    fine, levels = fitted.error_quantiles, np.linspace(0, 1, _N_LEVELS)
    constants.array(
        "error_quantiles", np.interp(levels * (len(fine) - 1), range(len(fine)), fine)
    )
    levels = levels[: None if fitted.label_std else 1]
    constants.array("label_quantiles", fitted.label_std * normal_sigmas(levels))
    return plan


def _plan_hybrid(model: Any) -> Plan:
    if model.layers_ is None:
        raise _refusal(f"HybridSOC with this {type(model.regressor_).__name__}")
    learned = model.learned_
    plan = _plan_filter(
        model, **{n: learned[n] for n in ("std_tables", "slope_tables")}
    )
    plan.kind, plan.headers[-1] = "HybridSOC", "hybrid"
    plan.sources[-1:] = "network", "hybrid"
    plan.sizes["N_MEANS"] = len(learned["time_constants"])
    plan.n_floats += 6 * plan.sizes["N_MEANS"] + 2
    plan.code += 2350
    scalars = "period", "least_temperature_scale", "usual_distance", "distrust"
    plan.constants.record("learned", {name: learned[name] for name in scalars})
    plan.constants.array("mean_time_constants", learned["time_constants"])
    for name in "low", "high", "mean", "scale":
        plan.constants.array(f"feature_{name}", learned[name])
    whitening = learned["whitening"]
    plan.constants.array("whitening", whitening[np.tril_indices_from(whitening)])
    _add_layers(plan, model.layers_, ["silu"] * (len(model.layers_) - 1))
    return plan


def _plan_counter(model: Any) -> Plan:
    sources, reads = ["lookup", "invert", "count", "counter"], model._stream_signals()
    plan = Plan(
        "CoulombCounter", sources, ["counter"], reads, 4, 1500, 100, model.soc_scale_
    )
    if model.full_rule_ is not None:
        plan.sources[-1:] = plan.headers = ["full", "shunt"]
        plan.n_floats += len(FULL_WATCH.names or ())
        plan.code += 500
        plan.constants.record("full_rule", model.full_rule_)
    is_told = model.initial_soc is not None
    plan.constants.record(
        "c",
        {
            "capacity": model.capacity_,
            "efficiency": model.efficiency_,
            "overlap": model.overlap_,
            "initial_soc": model.initial_soc if is_told else nan,
        },
    )
    if is_told:  # the voltage is never read
        plan.constants.tables(np.array([0.0, 1, 0, 1]), tables=np.zeros((1, 2, 2)))
    else:
        plan.constants.tables(model.bounds_, tables=model.tables_)
    return plan


def _plan_network(rolling: Any, network: Any) -> Plan:
    if network.target_scale_.size > 1:
        raise _refusal("A DNNRegressor of several targets")
    floor = network.architecture_["floor"]
    plan = _plan_pipeline(
        rolling, network, "network", -inf if floor is None else floor[0]
    )
    arrays = [x.T for name, x in network.weights_.items() if name.startswith("layers")]
    layers = list(zip(arrays[::2], arrays[1::2], strict=True))
    _add_layers(plan, layers, network.architecture_["activations"])
    return plan


def _plan_svr(rolling: Any, svr: Any) -> Plan:
    plan = _plan_pipeline(rolling, svr, "svr", -inf)
    weights = svr.dual_coef_
    plan.constants.enum(N_VECTORS=len(weights))
    intercept = svr.intercept_ + weights.sum()
    plan.constants.record("svr", {"intercept": intercept, "gamma": svr.gamma_})
    plan.constants.array("centres", svr.support_vectors_)
    plan.constants.array("weights", weights)
    return plan


def _plan_pipeline(rolling: Any, regressor: Any, source: str, lowest: float) -> Plan:
    width = rolling.n_features_in_
    reads = list(getattr(rolling, "feature_names_in_", SIGNALS[:width]))
    if len(reads) < width or not set(reads) <= set(SIGNALS) or rolling.axis_ == "cycle":
        raise _refusal("A Pipeline with other inputs")
    n_averaged, n_windows = len(rolling.positions_), len(rolling.windows_)
    n_means = n_averaged * len(rolling.time_constants_)
    if not n_averaged:
        raise _refusal("RollingFeatures of no column")
    n_slots = _N_SLOTS if n_windows else 1
    in_window = (n_slots + 1) * (2 + n_averaged) + 4 + 2 * n_averaged
    plan = Plan(
        f"RollingFeatures and {type(regressor).__name__}",
        [source, "pipeline"],
        ["pipeline"],
        reads,
        n_floats=max(n_windows, 1) * in_window + 2 * max(n_means, 1) + n_averaged + 2,
        code=4500,
        stack=250,
        sizes={
            "N_AVERAGED": n_averaged,
            "N_SLOTS": n_slots,
            "WINDOW_ROOM": max(n_windows, 1),
            "MEAN_ROOM": max(n_means, 1),
        },
    )
    constants = plan.constants
    constants.enum(
        N_SIGNALS=width,
        N_WINDOWS=n_windows,
        N_EXPONENTIALS=len(rolling.time_constants_),
        N_FEATURES=regressor.n_features_in_,
    )
    constants.array("signals", [SIGNALS.index(name) for name in reads], "int")
    constants.array("averaged", rolling.positions_, "int")
    constants.array("window_lengths", rolling.windows_)
    constants.array("time_constants", rolling.time_constants_)
    constants.array("feature_mean", regressor.input_offset_)
    constants.array("feature_scale", regressor.input_scale_)
    scale, offset = np.ravel([regressor.target_scale_, regressor.target_offset_])
    constants.record("target", {"lowest": lowest, "scale": scale, "offset": offset})
    return plan


def _add_layers(
    plan: Plan, layers: list[tuple[Floats, Floats]], activations: list[str]
) -> None:
    """Each layer is its weights, with a column for each unit, and its biases."""
    sizes = [len(layers[0][0]), *(len(bias) for _, bias in layers)]
    codes = {name.upper(): code for code, name in enumerate(_ACTIVATIONS)}
    plan.constants.enum(**codes)
    plan.constants.enum(N_LAYERS=len(layers), WIDEST_LAYER=max(sizes[1:]))
    plan.constants.array("layer_sizes", sizes, "int")
    chosen = [_ACTIVATIONS.index(name) for name in (*activations, "identity")]
    plan.constants.array("activations", chosen, "int")
    units = [np.vstack([bias, weight]).T.ravel() for weight, bias in layers]
    plan.constants.array("weights", np.concatenate(units))
    plan.stack = max(plan.stack, 400 + 8 * max(sizes[1:]))


def _plan_legacy(saved: dict[str, Any], reads: list[str]) -> Plan:
    """Plan the filter of saved formats 1 and 2. It is frozen, as its C is."""
    size = len(STATES) + len(saved["time_constants"]) + 1
    plan = Plan(
        "KalmanSOC",
        ["lookup", "legacy/state", "legacy/steps", "legacy/run", "kalman"],
        ["legacy/filter", "kalman"],
        reads,
        n_floats=size * (size + 3) + len(HISTORY.names or ()),
        code=15_700,
        stack=400 + 2 * size * (size + 11),
        sizes={"N_STATES": size},
        estimate="legacy/estimate",
    )
    constants = plan.constants
    constants.enum(**{name.upper(): i for i, name in enumerate((*STATES, "first_lag"))})
    constants.records("processes", {name: saved["processes"][name] for name in STATES})
    constants.array("start_covariances", saved["start_covariances"])
    return plan


def declare_gauge(estimator: Any) -> tuple[dict[str, int], Declarations]:
    """Return a gauge's sizes for the header, and the constants for the source."""
    fitted: FittedFilter = estimator.fitted_filter_
    model, constants = fitted.start_gauge().model, Declarations()
    low, high = fitted.voltage_limits
    limits = {"lowest_voltage": low, "highest_voltage": high}
    constants.record("contract", GAP_RULE)
    scales = {"soc_scale": fitted.soc_scale, "capacity_share": fitted.capacity_share}
    constants.record("inputs", limits | scales)
    constants.record(
        "c", dict(zip(model.settings.dtype.names, model.settings.item(0), strict=True))
    )
    constants.tables(model.bounds, tables=model.tables)
    constants.array("time_constants", model.time_constants)
    constants.array("floors", model.floors)
    constants.array("charge_currents", model.charge_currents)
    constants.enum(FULL=FULL, SPIKE=SPIKE, REJECTED=REJECTED)
    events = "(estimate).events" if fitted.engine == "bank" else "0"
    constants.parts.append(f"#define EVENTS(estimate) {events}")
    sizes = {"TERMS": model.tables.shape[2], "BLOCKS": N_BLOCKS, "SAMPLES": N_SAMPLES}
    return {f"NAME_GAUGE_{name}": size for name, size in sizes.items()}, constants
