"""Measure each make of cell, and sum the makes of a chemistry up in one table."""

import os
import warnings
from collections.abc import Collection
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skbattery._filter._datasheet import SOCS, TIME_CONSTANTS
from skbattery.physics import EquivalentCircuit

from .._common import SIGNALS, data_file
from ..proving._real import _table

ELEMENTS = ["r0", "r_charge_transfer", "r1", "r2", "r3"]


class Make(NamedTuple):
    """A cell. With no capacity, it is one of PyBaMM's, which give only a curve."""

    chemistry: str
    source: str
    capacity: float | None = None  # Ah, rated
    cells: int = 1
    full_voltage: float | None = None  # if it is not the chemistry's usual one


MAKES = {
    "lg_hg2": Make("nmc", "LG HG2 (Kollmeyer et al. 2020)", 3.0),
    "calce_20r": Make("nmc", "Samsung 20R (CALCE)", 2.0),
    "samsung_30t": Make("nmc", "Samsung 30T (Kollmeyer)", 3.0),
    "panasonic": Make("nmc", "Panasonic 18650PF (Kollmeyer)", 2.9),
    "aged_drives": Make("nmc", "the cells of Tu et al. 2023", 2.5),
    "NMC": Make("nmc", "a 12.5 Ah pouch (About:Energy)", 12.5),
    "Chen2020": Make("nmc", "PyBaMM's Chen2020"),
    "Mohtat2020": Make("nmc", "PyBaMM's Mohtat2020"),
    "NCA_Kim2011": Make("nmc", "PyBaMM's NCA_Kim2011"),
    "aged_random": Make("lco", "cell RW26 (Bole et al. 2014, NASA)", 2.1),
    "Ai2020": Make("lco", "PyBaMM's Ai2020"),
    "Marquis2019": Make("lco", "PyBaMM's Marquis2019"),
    "Ramadass2004": Make("lco", "PyBaMM's Ramadass2004"),
    "nissan_leaf": Make("lmo", "a Nissan Leaf's cell (zenodo.2580327)", 33.1),
    # Its chemistry is not stated, but its curve is within 15 mV of the Leaf's.
    "plett_e2": Make("lmo", "cell E2 (Plett)", 5.0, full_voltage=4.15),
    "lfp_26650": Make("lfp", "A123 26650 (Kawakita de Souza 2021)", 2.5),
    "calce_lfp": Make("lfp", "A123 18650 (CALCE)", 1.1),
    "LFP": Make("lfp", "a 2 Ah 18650 (About:Energy)", 2.0),
    "Prada2013": Make("lfp", "PyBaMM's Prada2013"),
    "leadacid": Make("lead_acid", "a 12 V block (Sulzer et al. 2019)", 17.0, 6),
}
# Neither played a part in any table.
BANKS = {
    "lfp_home": Make("lfp", "", 300.0, 15),
    "lead_solar": Make("lead_acid", "", 14.0, 6),
}
# What datasheets and chargers usually state, for one cell. These are not measured.
_LITHIUM = {"tail_rate": 0.05, "efficiency": 1.0, "count_error": 0.015}
_OXIDE = {"full_voltage": 4.2, "least_full_voltage": 4.17, "cutoff": 3.0} | _LITHIUM
RATINGS = {
    "nmc": _OXIDE,
    "lco": _OXIDE,
    "lmo": _OXIDE,
    "lfp": {"full_voltage": 3.55, "least_full_voltage": 3.44, "cutoff": 2.8} | _LITHIUM,
    "lead_acid": {
        "full_voltage": 2.4,
        "least_full_voltage": 2.23,
        "cutoff": 1.8,
        "tail_rate": 0.015,
        "efficiency": 0.95,
        "count_error": 0.05,
    },
}


@cache
def log_of(name: str) -> pd.DataFrame:
    """Return a measured make's runs, with their SOC and their split."""
    if name not in ("NMC", "LFP", "leadacid"):
        return _table(name)
    table = pd.read_parquet(data_file("discharges.parquet"))
    table = table[table["run"].astype(str).str.startswith(name)]
    table = table.assign(run=table["run"].astype(str)).drop(columns="temperature")
    steps = table.groupby("run")["time"].diff().fillna(0)
    drawn = -(table["current"] * steps / 3600).groupby(table["run"]).cumsum()
    return table.assign(soc=1 - drawn / MAKES[name].capacity, split="train")


@cache
def measure(name: str) -> dict[str, Any]:
    """Return a make's curves at 25 °C, for one cell, and NaN where it has no data."""
    make = MAKES[name]
    if make.capacity is None:
        return {"ocv": _pybamm_curve(name, make.chemistry)}
    log = log_of(name).query("split == 'train'")
    X = log.set_index(["run", "time"]).filter(SIGNALS).astype(float)
    is_dynamic = log["current"].max() > 0 or name == "aged_drives"
    circuit = EquivalentCircuit(
        time_constants=TIME_CONSTANTS,
        hysteresis=bool(log["current"].max() > 0),
        butler_volmer=True,
    )
    with warnings.catch_warnings(action="ignore"):
        circuit.fit(X, log["soc"].to_numpy())
    table = circuit.parameters(SOCS, 25.0) / make.cells
    table[log["soc"].min() - 0.02 > SOCS] = np.nan
    table[log["soc"].max() + 0.02 < SOCS] = np.nan
    elements = table[ELEMENTS] * make.capacity
    found = {"resistance": elements.sum(axis=1, skipna=False).to_numpy()}
    found["ocv"] = table["ocv"].to_numpy()
    if "hysteresis" in table:
        found["hysteresis"] = table["hysteresis"].median()
    if is_dynamic:
        found["shares"] = (elements.median() / elements.median().sum()).to_numpy()
    if "temperature" in X and (coldest := X["temperature"].quantile(0.05)) < 12:
        cold, warm = (
            circuit.parameters([0.5, 0.6, 0.7, 0.8], x)[ELEMENTS].sum(axis=None)
            for x in (coldest, 25.0)
        )
        found["per_kelvin"] = np.log(cold / warm) / (25 - coldest)
    return found


def _pybamm_curve(name: str, chemistry: str) -> np.ndarray:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues(name)
    top = 3.55 if chemistry == "lfp" else 4.19  # at rest, after a full charge
    values["Open-circuit voltage at 100% SOC [V]"] = top
    values["Open-circuit voltage at 0% SOC [V]"] = 2.5 if chemistry == "lfp" else 3.0
    x0, x1, y1, y0 = pybamm.lithium_ion.get_min_max_stoichiometries(values)

    def potential(side: str, empty: float, full: float) -> np.ndarray:
        filled = pybamm.Vector(empty + SOCS * (full - empty))
        ocp = pybamm.FunctionParameter(f"{side} electrode OCP [V]", {"sto": filled})
        return values.process_symbol(ocp).evaluate().ravel()

    return potential("Positive", y0, y1) - potential("Negative", x0, x1)


def tabulate(chemistry: str, without: Collection[str] = ()) -> dict[str, Any]:
    """Return a chemistry's table. What none of its makes shows is that of all makes."""
    names = [name for name in MAKES if name not in without]
    own = [name for name in names if MAKES[name].chemistry == chemistry]

    def values(key: str, among: list[str] = own) -> pd.DataFrame:
        found = [measure(name)[key] for name in among if key in measure(name)]
        return pd.DataFrame(found) if found else values(key, names)

    curves = values("ocv")
    # One or two makes show no spread, so that of the best-known chemistry stands in.
    oxides = [name for name in names if MAKES[name].chemistry == "nmc"]
    typical = curves.median().cummax()
    typical[0] = min(typical[0], RATINGS[chemistry]["cutoff"])  # a cell is empty there
    spread = (curves if len(curves) > 2 else values("ocv", oxides)).std()
    if len(curves) <= 2:
        spread *= typical.median() / 3.7
    # Near its ends a fit cannot tell the resistance from the curve, so it is limited.
    each = values("resistance")
    usual = each.median(axis=1)
    each = each.bfill(axis=1).ffill(axis=1).clip(0.8 * usual, 2 * usual, axis=0)
    ohms = np.exp(np.log(each).mean())
    shares = values("shares").mean()
    return RATINGS[chemistry] | {
        "sources": [MAKES[name].source for name in own],
        "ocv": typical.round(3).tolist(),
        "ocv_std": _smooth(spread.bfill()).round(3).tolist(),
        "resistance": _smooth(ohms).round(3).tolist(),
        "shares": (shares / shares.sum()).round(2).tolist(),
        "hysteresis": round(float(values("hysteresis")[0].median()), 3),
        "per_kelvin": round(float(values("per_kelvin")[0].median()), 3),
    }


def _smooth(values: pd.Series) -> pd.Series:
    """Average neighbours, since a few makes may cross anywhere by chance."""
    return np.exp(np.log(values).rolling(3, center=True, min_periods=1).mean())
