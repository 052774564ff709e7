"""A circuit's elements in physical units: as a user gives them, and as read out."""

import re
from collections.abc import Sequence
from itertools import count, takewhile
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from .._contract import Floats, as_pandas, warn
from .._names import conform
from .._utils.params import check_positive
from ._lookup import OCV, look_up, soc_bounds, temperature_bounds
from ._model import CONSTANTS

_FINE_SOCS = 1001
_FEWEST_STEPS = 100  # of SOC; a filter fits its own terms on the same knots
_STEADY_TIME_CONSTANT = 0.1  # relative; a branch whose R·C varies more gets a warning
_KNOWN = re.compile(
    r"soc|temperature|ocv|[rc]\d+|hysteresis(?:_span)?|c_bulk|"
    r"r_charge_transfer|r_self_discharge"
)
_NAMING = (
    "Name the columns as parameters() does: soc, temperature, ocv, r0, r1, c1, ..., "
    "in °C, V, Ω and F."
)


def as_curve(ocv: Any) -> pd.DataFrame:
    """Return an OCV curve as a table of soc, temperature and ocv."""
    if not isinstance(ocv := as_pandas(ocv), pd.DataFrame | dict):
        ocv = dict(zip(("soc", "voltage", "temperature"), ocv, strict=False))
    curve = pd.DataFrame(ocv)
    return curve if "ocv" in curve else curve.rename(columns={"voltage": "ocv"})


def gather_elements(
    table: Any, ocv: Any, r0: Any, branches: Sequence[tuple[float, float]]
) -> pd.DataFrame:
    """Return the arguments of ``from_parameters`` as one table."""
    if (table is None) == (ocv is None):
        raise ValueError("Give either a table of the elements, or ocv and r0.")
    table = conform(as_curve(ocv if table is None else table), ["temperature"])
    if r0 is not None:
        table["r0"] = r0 if np.ndim(r0) else check_scalar(r0, "r0", Real, min_val=0)
    for number, (ohms, farads) in enumerate(branches, 1):
        for name, value in ("R", ohms), ("C", farads):
            table[f"{name.lower()}{number}"] = (
                value if np.ndim(value) else check_positive(value, name)
            )
    if "r0" not in table:
        raise ValueError("r0 is missing. Give the series resistance, in Ω.")
    _check_columns(table)
    return table


def _check_columns(table: pd.DataFrame) -> None:
    """Let no column, and no row, be dropped in silence."""
    lookalikes = [x for x in table if re.match(r"(?i)[rc]_?\d|tau|temp", str(x))]
    if odd := [name for name in lookalikes if not _KNOWN.fullmatch(name)]:
        raise ValueError(f"The column {odd[0]!r} is not known. {_NAMING}")
    numbers = table.select_dtypes("number").filter(regex="^(?!Unnamed|index)")
    if unused := [name for name in numbers if not _KNOWN.fullmatch(str(name))]:
        warn(f"The column {unused[0]!r} is not used. {_NAMING}")
    keys = list(table.filter(["soc", "temperature"]))
    distinct = table.filter(regex=f"^({_KNOWN.pattern})$").drop_duplicates()
    if keys and distinct.duplicated(keys).any():
        raise ValueError(
            f"Two rows have the same {' and '.join(keys)}, and other values. Keep one, "
            "or name the column that tells them apart 'temperature'."
        )


def tabulate_circuit(table: pd.DataFrame) -> tuple[Floats, Floats, list[float]]:
    """Return a circuit's tables, their bounds, and its time constants."""
    numbers = list(takewhile(lambda k: f"r{k}" in table or f"c{k}" in table, count(1)))
    names = [f"{kind}{k}" for k in numbers for kind in "rc"]
    if odd := set(names) ^ set(table.filter(regex=r"^[rc][1-9]\d*$")):
        raise ValueError(
            f"Each branch needs its r and its c, numbered from 1; see {min(odd)!r}."
        )
    if not (table[["r0", *names]].to_numpy(float) >= 0).all():
        raise ValueError("Each resistance and capacitance must be a number, 0 or more.")
    taus = [_time_constant(table, number) for number in numbers]
    terms = "ocv", "r0", "r_charge_transfer", *names[::2], "hysteresis"
    return *tabulate(table, terms), taus


def tabulate(table: pd.DataFrame, terms: Sequence[str]) -> tuple[Floats, Floats]:
    """Return tables of some columns, the OCV first, and their bounds."""
    if not {"soc", "ocv"} <= set(table) or not table["soc"].between(-0.5, 1.5).all():
        raise ValueError(
            "ocv needs 'soc', as a fraction from 0 to 1, and 'voltage', in V; got "
            f"{table.head(3).to_dict('list')}."
        )
    # An element that is not given is 0.
    table = table.reindex(
        columns=["soc", "temperature", *terms], fill_value=0.0
    ).astype(float)
    if not table["temperature"].between(-100, 200).all():
        raise ValueError("temperature must be a number in °C, in every row.")
    socs = _even(table["soc"], _FINE_SOCS, _FEWEST_STEPS)
    heats = _even(table["temperature"], int(np.ceil(np.ptp(table["temperature"]))) + 1)
    lines = {}
    for celsius, line in table.sort_values("soc").groupby("temperature"):
        rises = np.diff(line["ocv"])
        if not (np.all(rises >= -1e-9) and 0 < rises.sum() < np.inf):
            raise ValueError(
                "The voltage in ocv must be finite and rise with soc. Smooth the "
                "curve, or leave ocv out and pass labels."
            )
        lines[celsius] = [np.interp(socs, line["soc"], line[name]) for name in terms]
    if not np.isfinite(known := np.array(list(lines.values()))).all():
        raise ValueError(
            "The table has NaN or infinity. Fill it in, or drop those rows."
        )
    shares = np.array(
        [np.interp(heats, list(lines), one) for one in np.eye(len(lines))]
    )
    tables = np.ascontiguousarray(np.einsum("kh,kts->hst", shares, known))
    tables[..., OCV] = np.maximum.accumulate(tables[..., OCV], axis=1)
    return tables, np.array([socs[0], socs[-1], heats[0], heats[-1]])


def _even(values: pd.Series, n_fine: int, fewest_steps: int = 1) -> Floats:
    """Return even knots: through the values if they are even, or else fine ones."""
    own = np.unique(values)
    if len(own) > 1 and np.allclose(own, np.linspace(own[0], own[-1], len(own))):
        n_fine = (len(own) - 1) * -(-fewest_steps // (len(own) - 1)) + 1
    return np.linspace(own[0], own[-1], n_fine)


def _time_constant(table: pd.DataFrame, number: int) -> float:
    taus = (
        (table[f"r{number}"] * table[f"c{number}"])
        .replace([0, np.inf], np.nan)
        .dropna()
    )
    if taus.empty:  # the branch has no resistance, and so no effect
        return 1.0
    if (taus / taus.median() - 1).abs().max() > _STEADY_TIME_CONSTANT:
        warn(
            f"r{number} × c{number} runs from {taus.min():.3g} to {taus.max():.3g} s, "
            "but a branch here has one time constant. It gets the median, "
            f"{taus.median():.3g} s, and keeps its resistances."
        )
    return float(taus.median())


def read_out(circuit: Any, soc: Any, temperature: Any) -> pd.DataFrame:
    """Return what ``EquivalentCircuit.parameters`` describes."""
    soc = np.linspace(0, 1, 21) if soc is None else soc
    if temperature is None:
        temperature = np.linspace(
            *temperature_bounds(circuit.bounds_), len(circuit.tables_)
        )
    soc, temperature = (a.ravel().astype(float) for a in np.meshgrid(soc, temperature))
    empty, full = soc_bounds(circuit.bounds_)
    if np.any((soc < empty - 0.1) | (soc > full + 0.1)):
        raise ValueError(f"soc must be a fraction from 0 to 1; got {soc.max():g}.")

    if np.any(temperature > 200):
        raise ValueError(
            f"temperature must be in °C, not K; got {temperature.max():g}."
        )

    def at(soc: Floats) -> Floats:
        return look_up(circuit.tables_, circuit.bounds_, soc, temperature).T

    ocv, r0, transfer, *branches, hysteresis = at(soc)
    table = {"soc": soc, "temperature": temperature, "ocv": ocv}
    if circuit.model != "ideal":
        table["r0"] = r0
    with np.errstate(divide="ignore"):
        for number, resistance in enumerate(branches):
            table[f"r{number + 1}"] = resistance
            table[f"c{number + 1}"] = circuit.time_constants_[number] / resistance
        if circuit.model == "capacitance":
            low, high = np.clip([soc - 0.01, soc + 0.01], empty, full)
            rise = at(high)[OCV] - at(low)[OCV]
            table["c_bulk"] = 3600 * circuit.capacity_ * (high - low) / rise
            table["r_self_discharge"] = ocv / circuit.self_discharge_
    if circuit.butler_volmer:
        table["r_charge_transfer"] = transfer
    if circuit.hysteresis:
        table["hysteresis"] = hysteresis
        # Released circuits all have the default, and their tables keep their columns.
        span = circuit.constants_["hysteresis_span"]
        if span != CONSTANTS["hysteresis_span"]:
            table["hysteresis_span"] = np.full(len(soc), span)
    return pd.DataFrame(table)
