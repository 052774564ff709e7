"""A fitted circuit's tables, in physical units."""

from typing import Any

import numpy as np
import pandas as pd

from .._contract import Floats
from ._lookup import OCV, look_up, soc_bounds, temperature_bounds
from ._terms import CONSTANTS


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
