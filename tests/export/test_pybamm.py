"""To PyBaMM, which is the independent truth here, and back from tables."""

import json
import pickle
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks._pybamm import simulate
from skbattery.cli import main
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.export import to_c, to_pybamm
from skbattery.physics import EquivalentCircuit, KalmanSOC
from tests.support import data, fitted, rmse

GRID = pd.MultiIndex.from_product(
    [[0.0, 15, 40], [0, 0.1, 0.5, 1]], names=["temperature", "soc"]
)


@pytest.fixture
def pybamm(monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    return pytest.importorskip("pybamm")


def makers_table():
    table = GRID.to_frame(index=False)
    ohms = 0.02 * (2 - table["soc"]) * (1 + (40 - table["temperature"]) / 30)
    elements = {
        "r0": ohms,
        "r1": ohms / 2,
        "c1": 40 / ohms,
        "r2": ohms,
        "c2": 600 / ohms,
    }
    return table.assign(ocv=3.2 + table["soc"], **elements)


@pytest.mark.parametrize("celsius", [0, 25])
@pytest.mark.parametrize("more", [{}, {"r_charge_transfer": 0.02}])
def test_pybamm_gives_our_voltage(pybamm, celsius, more):
    circuit = EquivalentCircuit.from_parameters(
        makers_table().assign(**more), capacity=3
    )
    X = make_drive_cycles(1, sample_period=10, random_state=0)[0].droplevel("run")[:250]
    time, current = X.index.to_numpy(float), X["current"].to_numpy()
    soc = 0.95 + np.cumsum(current * np.diff(time, prepend=0)) / 3600 / 3
    theirs = simulate(*to_pybamm(circuit, temperature=celsius), time, current, 0.95)
    ours = circuit.predict(
        X.drop(columns="voltage").assign(soc=soc, temperature=celsius)
    )
    assert np.abs(theirs - ours).max() < 1e-3


def test_a_simulation_is_pickled_and_solved_afterwards(pybamm):
    table = makers_table().assign(r_charge_transfer=0.02)
    thevenin, values = to_pybamm(EquivalentCircuit.from_parameters(table, capacity=3))
    first = pybamm.Simulation(thevenin, parameter_values=values)
    second = pickle.loads(pickle.dumps(first))
    solutions = [pickle.loads(pickle.dumps(x.solve([0, 60]))) for x in (first, second)]
    assert_allclose(*(each["Voltage [V]"].entries for each in solutions))


def test_the_command_writes_what_pybamm_loads_and_runs(pybamm, tmp_path, capsys):
    model = KalmanSOC().fit(*data(""))
    joblib.dump(model, path := tmp_path / "model.joblib")
    for _ in range(2):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(["export", str(path), "--to", "pybamm", "-o", str(tmp_path), "--json"])
        said = json.loads(capsys.readouterr().out)
    assert "hysteresis" in said["warnings"][0]
    thevenin = pybamm.equivalent_circuit.Thevenin(options=said["options"])
    values = pybamm.ParameterValues.from_json(said["files"][0])
    solution = pybamm.Simulation(thevenin, parameter_values=values).solve([0, 1800])
    assert solution["SoC"].entries[-1] == pytest.approx(0.499, abs=1e-3)


def test_what_cannot_go_is_refused_with_the_remedy(monkeypatch):
    with pytest.raises(ValueError, match="no circuit"):
        to_pybamm(fitted("CoulombCounter"))
    monkeypatch.setitem(sys.modules, "pybamm", None)
    with pytest.raises(ImportError, match="pip install"):
        to_pybamm(fitted("KalmanSOC"))


def test_a_table_is_read_as_it_was_given():
    table = makers_table()
    circuit = EquivalentCircuit.from_parameters(table[::-1], capacity=3)
    found = circuit.parameters(soc=GRID.levels[1], temperature=GRID.levels[0])
    assert_allclose(found[table.columns], table)


def test_a_fitted_circuit_comes_back_from_its_csv_and_drives_a_filter(tmp_path):
    X, y = data("")
    circuit = EquivalentCircuit(hysteresis=True, butler_volmer=True).fit(X, y)
    circuit.parameters(soc=np.linspace(0, 1, 201)).to_csv(tmp_path / "circuit.csv")
    table = pd.read_csv(tmp_path / "circuit.csv")
    given = EquivalentCircuit.from_parameters(table, capacity=circuit.capacity_)
    assert rmse(given.predict(X.assign(soc=y)), circuit.predict(X.assign(soc=y))) < 3e-4
    model = KalmanSOC(given).fit(X, y)
    assert rmse(model.predict(X), y) < 0.015
    assert to_c(model, tmp_path)["flash"] < 64 * 1024


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda t: t.drop(columns="c2"), "its r and its c"),
        (lambda t: t.drop(columns="r0"), "r0 is missing"),
        (lambda t: t.rename(columns={"r1": "R1"}), "'R1' is not known"),
        (lambda t: t.assign(r1=np.nan), "0 or more"),
        (lambda t: t.assign(soc=100 * t["soc"]), "fraction"),
        (lambda t: t.assign(temperature=t["temperature"] + 273), "°C"),
    ],
)
def test_a_bad_table_is_refused(change, said):
    with pytest.raises(ValueError, match=said):
        EquivalentCircuit.from_parameters(change(makers_table()), capacity=3)


def test_a_time_constant_that_varies_is_pointed_out():
    with pytest.warns(DataWarning, match="one time constant"):
        EquivalentCircuit.from_parameters(makers_table().assign(c1=1000), capacity=3)


def test_no_column_of_a_table_is_dropped_in_silence():
    def build(table):
        return EquivalentCircuit.from_parameters(table, capacity=3).tables_

    table = makers_table().assign(ocv=lambda t: 3.2 + t["soc"])
    assert_allclose(
        build(table.rename(columns={"temperature": "T_degC"})), build(table)
    )
    with pytest.warns(DataWarning, match="'rp' is not used"):
        build(table.assign(rp=0.02))
    with pytest.raises(ValueError, match="same soc"):
        build(table.drop(columns="temperature"))
