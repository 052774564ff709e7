"""PyBaMM's cells, between a charger that limits the voltage and a load.

Volts are per cell, currents are C-rates, and charge is positive.
"""

import os
import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Chemistry(NamedTuple):
    """A parameter set of PyBaMM, and the settings of its charger and cut-off."""

    parameters: str
    cut_off: float
    absorption: float
    floating: float
    tail: float = 0.02  # absorption ends under this current
    gassing: float = 0.0  # what flows at the absorption voltage, and is not stored

    def lost(self, volts: Any) -> Any:
        """Return the gassing current, by Tafel's law."""
        return self.gassing * np.exp((volts - self.absorption) / 0.09)


CHEMISTRIES = {
    "nmc": Chemistry("Chen2020", 3.0, 4.2, 4.15),
    "lfp": Chemistry("Prada2013", 2.6, 3.55, 3.4),
    "lead": Chemistry("Sulzer2019", 1.8, 2.4, 2.27, tail=0.015, gassing=0.008),
    "sodium": Chemistry("Chayambuka2022", 2.2, 4.2, 4.1),
}
OUTPUTS = "volts", "rate", "stored"
LAG = 0.1  # s that the current takes to follow its demand
GAIN = 5.0  # C per V, of the regulator that holds a voltage limit


def simulate(chemistry: str, plan: pd.DataFrame) -> pd.DataFrame:
    """Follow a plan from a full cell, and return what perfect sensors would read."""
    spec, cell = CHEMISTRIES[chemistry], _cell(chemistry)
    cell.state, limit, shed, spells = cell.full, spec.absorption, False, []
    for spell in plan.itertuples():
        load = 0.0 if shed else spell.load
        supply = min(spell.supply, load) if spell.blocked else spell.supply
        currents = supply / spell.size, load / spell.size
        volts, rate, stored = cell.hold(
            spell.seconds, spell.rows, *currents, limit, spell.celsius
        )
        rate = (rate + spec.lost(volts)) / cell.capacity
        soc = 1 + (stored - cell.top) / cell.capacity
        # A load that the cut-off has shed stays off until the battery has recovered.
        shed = volts[-1] < spec.cut_off or (shed and soc[-1] < 0.2)
        if volts[-1] > spec.absorption - 0.002 and rate[-1] < spec.tail:
            limit = spec.floating
        elif spell.supply == 0:
            limit = spec.absorption
        if spell.blocked and spell.supply > load:  # the sensor sees the charger
            volts = np.full_like(volts, limit)
        columns = spell.seconds / spell.rows, volts, rate * spell.size, spell.celsius
        spells.append(np.column_stack(np.broadcast_arrays(*columns, soc.clip(0, 1))))
    names = ["time", "voltage", "current", "temperature", "soc"]
    log = pd.DataFrame(np.vstack(spells), columns=names)
    log = log[plan["logged"].repeat(plan["rows"]).to_numpy()].reset_index(drop=True)
    return log.assign(time=log["time"].cumsum() - log["time"][0])


class _Cell:
    """A cell that is stepped through spells of steady supply and load."""

    def __init__(self, chemistry: str) -> None:
        spec = CHEMISTRIES[chemistry]
        self.model, self.solver = _build(chemistry)
        self.state: Any = None
        self.capacity = 1.0  # in nominal capacities, until it is measured below
        self.top = self.hold(48 * 3600, 1, 0.1, 0.0, spec.absorption, 25.0)[2, -1]
        self.full = self.state
        volts, _, stored = self.hold(30 * 3600, 3000, 0.0, 0.05, spec.absorption, 25.0)
        self.capacity = self.top - stored[np.flatnonzero(volts < spec.cut_off)[0]]

    def hold(
        self,
        seconds: float,
        rows: int,
        supply: float,
        load: float,
        limit: float,
        celsius: float,
    ) -> np.ndarray:
        """Return the voltage, the stored current and its integral, at even times."""
        inputs = {
            "supply": supply * self.capacity,
            "load": load * self.capacity,
            "limit": limit,
            "kelvin": celsius + 273.15,
        }
        times = np.linspace(0, seconds, rows + 1)
        with warnings.catch_warnings():  # an empty sodium cell is just off its tables
            warnings.filterwarnings("ignore", "While solving .* extrapolation")
            self.state = self.solver.step(
                self.state,
                self.model,
                seconds,
                inputs=inputs,
                t_interp=times,
                save=False,
            )
        return np.array([self.state[name].entries[-rows:] for name in OUTPUTS])


_cell = cache(_Cell)


def _build(chemistry: str) -> tuple[Any, Any]:
    """Return the discretised model and its solver."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    spec = CHEMISTRIES[chemistry]
    models = {"lead": pybamm.lead_acid.Full, "sodium": pybamm.sodium_ion.BasicDFN}
    model = models.get(chemistry, pybamm.lithium_ion.SPMe)()
    values = pybamm.ParameterValues(spec.parameters)
    inputs = "supply", "load", "limit", "kelvin"
    supply, load, limit, kelvin = map(pybamm.InputParameter, inputs)
    volts, rate, stored = map(pybamm.Variable, OUTPUTS)
    nominal = values["Nominal cell capacity [A.h]"]
    values["Current function [A]"] = lambda t: -nominal * rate
    values["Ambient temperature [K]"] = values["Initial temperature [K]"] = kelvin

    voltage = model.variables["Voltage [V]"]
    if chemistry == "lead":
        # PyBaMM's plates never run out of sulphate, and would charge for ever. Here
        # charge takes more voltage as it is used up, and none is stored beyond full.
        room, excess = pybamm.maximum(-stored, 0), pybamm.maximum(stored, 0)
        charging = (rate + (rate**2 + 1e-9) ** 0.5) / 2  # a kink stalls the solver
        voltage += 0.12 * pybamm.arcsinh(4 * charging / (room + 3e-3)) + 200 * excess
    flow = rate + spec.lost(volts)
    # A regulator, since the solver cannot start from an algebraic switch of modes.
    push = pybamm.minimum(supply - load - flow, GAIN * (limit - volts))
    push = pybamm.maximum(push, -load - flow)  # a charger draws nothing
    protect = pybamm.minimum(GAIN * (spec.cut_off - 0.05 - volts), -flow)
    model.rhs.update({rate: pybamm.maximum(push, protect) / LAG, stored: rate / 3600})
    model.algebraic[volts] = volts - voltage
    starts = {volts: spec.floating - 0.1, rate: 0.0, stored: 0.0}
    model.initial_conditions.update({k: pybamm.Scalar(v) for k, v in starts.items()})
    model.variables.update({each.name: each for each in starts})
    model.events = []

    points = model.default_var_pts | {"x_n": 4, "x_s": 2, "x_p": 4}  # for speed
    simulation = pybamm.Simulation(model, parameter_values=values, var_pts=points)
    simulation.build()
    stall = {"num_steps_no_progress": 20_000, "t_no_progress": 1.0}  # raise, not hang
    solver = pybamm.IDAKLUSolver(rtol=1e-5, atol=1e-6, options=stall)
    return simulation.built_model, solver
