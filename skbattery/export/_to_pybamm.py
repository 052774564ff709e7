"""Hand a fitted circuit to PyBaMM's Thevenin model."""

import os
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._circuit import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    EquivalentCircuit,
    look_up,
    soc_bounds,
    temperature_bounds,
)
from .._contract import Floats, warn

_ROOM_TEMPERATURE = 25.0  # °C
_KELVIN = 273.15
_LEAST_SHARE = 1e-3  # of the series resistance, in a branch, whose C is tau / R
_LEAST_DIVISOR = 0.05
_NOTABLE = 5e-4  # of the voltage, or of the capacity
_HUGE_MASS = 1e12  # J/K, which holds the temperature


def to_pybamm(model: Any, *, temperature: float | None = None) -> tuple[Any, Any]:
    """Return PyBaMM's Thevenin model, and a fitted circuit's values for it.

    The resistances are tables over SOC and temperature, and a Butler-Volmer term is
    part of ``R0``. PyBaMM has no place for hysteresis, a loss of charge, or an OCV that
    depends on temperature; a warning says how much of each is left out.

    Parameters
    ----------
    model : estimator
        A fitted ``EquivalentCircuit``, ``KalmanSOC`` or ``HybridSOC``; or a
        ``PackSOC``, for its mean cell.
    temperature : float, optional
        In °C: the cell is held at this, and has this temperature's OCV. By default 25,
        or the nearest that the circuit was fitted at.

    Returns
    -------
    model : pybamm.equivalent_circuit.Thevenin
        With as many RC elements as the circuit has branches.
    values : pybamm.ParameterValues
        For a 1C discharge from nearly full. In PyBaMM a discharge is positive.
    """
    circuit, pybamm = _circuit_of(model), _import_pybamm()
    coldest, hottest = temperature_bounds(circuit.bounds_)
    if temperature is None:
        span = (coldest, hottest) if len(circuit.tables_) > 1 else (None, None)
        temperature = float(np.clip(_ROOM_TEMPERATURE, *span))
    elif not -100 < temperature < 200:
        raise ValueError(f"temperature must be in °C; got {temperature!r}.")
    socs = np.linspace(*soc_bounds(circuit.bounds_), circuit.tables_.shape[1])
    here = look_up(
        circuit.tables_, circuit.bounds_, socs, np.full(len(socs), temperature)
    )
    _warn_of_losses(circuit, here, temperature)

    def table(values: Floats) -> _Table:
        return _Table(np.linspace(coldest, hottest, len(values)), socs, values)

    tables = circuit.tables_
    values = _surroundings(model, circuit, here[:, OCV], temperature)
    values["Open-circuit voltage [V]"] = table(here[None, :, OCV]).ocv
    values["R0 [Ohm]"] = (ohmic := table(tables[..., OHMIC])).resistance
    if circuit.butler_volmer:
        knee = circuit.constants_["exchange_c_rate"] * circuit.capacity_
        transfer = table(tables[..., CHARGE_TRANSFER])
        values["R0 [Ohm]"] = _ButlerVolmer(ohmic, transfer, knee).resistance
    least = _LEAST_SHARE * np.mean(tables[..., OHMIC:HYSTERESIS].sum(-1))
    for number, tau in enumerate(circuit.time_constants_, start=1):
        ohms = np.maximum(tables[..., FIRST_BRANCH + number - 1], least)
        slope = np.gradient(ohms, socs, axis=1) / ohms / (3600 * circuit.capacity_)
        branch = _Branch(table(ohms), table(slope), float(tau))
        values[f"R{number} [Ohm]"] = branch.resistance
        values[f"C{number} [F]"] = branch.capacitance
        values[f"Element-{number} initial overpotential [V]"] = 0.0
    options = {"number of rc elements": len(circuit.time_constants_)}
    thevenin = pybamm.equivalent_circuit.Thevenin(options=options)
    return thevenin, pybamm.ParameterValues(values)


# PyBaMM pickles a simulation with its functions, so they are methods and no closures.
# Such files name these classes, which must not move.
class _Table(NamedTuple):
    temperatures: Floats
    socs: Floats
    values: Floats

    def at(self, celsius: Any, soc: Any) -> Any:
        pybamm, (temperatures, socs, values) = _import_pybamm(), self
        soc = pybamm.minimum(pybamm.maximum(soc, socs[0]), socs[-1])
        if len(values) == 1:
            return pybamm.Interpolant(socs, values[0], soc)
        celsius = pybamm.minimum(
            pybamm.maximum(celsius, temperatures[0]), temperatures[-1]
        )
        return pybamm.Interpolant([temperatures, socs], values, [celsius, soc])

    def ocv(self, soc: Any) -> Any:
        return self.at(None, soc)

    def resistance(self, celsius: Any, current: Any, soc: Any) -> Any:
        return self.at(celsius, soc)


class _ButlerVolmer(NamedTuple):
    ohmic: _Table
    transfer: _Table
    exchange_current: float  # A

    def resistance(self, celsius: Any, current: Any, soc: Any) -> Any:
        pybamm = _import_pybamm()
        size = pybamm.sqrt((current / self.exchange_current) ** 2 + 1e-12)
        transfer = self.transfer.at(celsius, soc) * pybamm.arcsinh(size) / size
        return self.ohmic.at(celsius, soc) + transfer


class _Branch(NamedTuple):
    ohms: _Table
    slope: _Table  # the relative change in resistance, per ampere-second
    tau: float

    def resistance(self, celsius: Any, current: Any, soc: Any) -> Any:
        # Our branch lags the current, and PyBaMM's the voltage. This makes up for the
        # resistance's change with SOC in the meantime.
        change = self.tau * self.slope.at(celsius, soc) * current
        divisor = _import_pybamm().maximum(1 + change, _LEAST_DIVISOR)
        return self.ohms.at(celsius, soc) / divisor

    def capacitance(self, celsius: Any, current: Any, soc: Any) -> Any:
        return self.tau / self.ohms.at(celsius, soc)


def _import_pybamm() -> Any:
    # Or else a first import stops to ask, and a later one reports to its makers.
    is_set = "PYBAMM_DISABLE_TELEMETRY" in os.environ
    os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
    try:
        import pybamm
    except ImportError as error:
        raise ImportError(
            'This needs PyBaMM: pip install "skbattery[pybamm]"'
        ) from error
    finally:
        if not is_set:
            del os.environ["PYBAMM_DISABLE_TELEMETRY"]
    return pybamm


def _circuit_of(model: Any) -> EquivalentCircuit:
    if hasattr(model, "fit"):
        check_is_fitted(model)
    cell = getattr(model, "estimator_", model)
    if not isinstance(circuit := getattr(cell, "circuit_", cell), EquivalentCircuit):
        raise ValueError(
            f"{type(model).__name__} has no circuit for PyBaMM. These have: "
            "EquivalentCircuit, KalmanSOC, HybridSOC and PackSOC."
        )
    return circuit


def _surroundings(
    model: Any, circuit: Any, ocv: Floats, celsius: float
) -> dict[str, Any]:
    """Return the values that are not the circuit's elements."""
    # A start at full must not already be past the upper limit, nor braking there.
    low, high = getattr(model, "cutoff_", 0.8 * ocv[0]), 1.1 * ocv[-1]
    return {
        "Cell capacity [A.h]": circuit.capacity_,
        "Nominal cell capacity [A.h]": circuit.capacity_,
        "Current function [A]": circuit.capacity_,
        "Initial SoC": 0.999,  # PyBaMM refuses 1
        "Lower voltage cut-off [V]": float(0.98 * low),
        "Upper voltage cut-off [V]": float(high),
        "Initial temperature [K]": celsius + _KELVIN,
        "Ambient temperature [K]": celsius + _KELVIN,
        "Cell thermal mass [J/K]": _HUGE_MASS,
        "Jig thermal mass [J/K]": _HUGE_MASS,
        "Cell-jig heat transfer coefficient [W/K]": 1.0,
        "Jig-air heat transfer coefficient [W/K]": 1.0,
        "Entropic change [V/K]": 0.0,
    }


def _warn_of_losses(circuit: Any, here: Floats, celsius: float) -> None:
    least = _NOTABLE * np.median(here[:, OCV])
    hysteresis = np.median(np.abs(here[:, HYSTERESIS]))
    drift = np.median(np.abs(circuit.tables_[..., OCV] - here[:, OCV]), axis=1).max()
    lost = 1 - circuit.efficiency_
    leak = 24 * circuit.self_discharge_ / circuit.capacity_
    losses = {
        f"a hysteresis of about {1000 * hysteresis:.0f} mV": hysteresis > least,
        f"an OCV up to {1000 * drift:.0f} mV from that at {celsius:.0f} °C": drift
        > least,
        f"a coulombic efficiency of {circuit.efficiency_:.2%}": lost > 10 * _NOTABLE,
        f"a self-discharge of {leak:.2%} a day": leak > _NOTABLE,
    }
    if found := [loss for loss, is_notable in losses.items() if is_notable]:
        warn(
            f"PyBaMM's Thevenin model has no place for {'; '.join(found)}. That is "
            "left out."
        )
