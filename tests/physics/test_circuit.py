import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataError, DataWarning
from skbattery.model_selection import RunKFold
from skbattery.physics import EquivalentCircuit, KalmanSOC
from tests.support import make_log, rmse

SOC = np.array([0.3, 0.5, 0.7])


def test_a_known_circuit_is_recovered(thevenin):
    circuit = EquivalentCircuit().fit(*thevenin())
    found = circuit.parameters(SOC, 25)
    assert circuit.capacity_ == pytest.approx(2)
    assert_allclose(circuit.time_constants_, [10, 200], rtol=0.02)
    assert_allclose(found["ocv"], 3.2 + 0.6 * SOC + 0.3 * SOC**2, atol=1e-3)
    truth = {"r0": 0.05, "r1": 0.02, "c1": 500, "r2": 0.03, "c2": 200 / 0.03}
    for name, value in truth.items():
        assert_allclose(found[name], value, rtol=0.03, err_msg=name)
    X, soc = thevenin(seed=1)
    assert rmse(circuit.predict(X), X["voltage"]) < 2e-3
    assert (
        rmse(circuit.predict(X.drop(columns="voltage").assign(soc=soc)), X["voltage"])
        < 1e-3
    )


def test_resistance_varies_with_temperature(thevenin):
    circuit = EquivalentCircuit("linear").fit(*thevenin((), temperatures=(0, 12.5, 25)))
    assert_allclose(
        circuit.parameters(0.5, [0, 12.5, 25])["r0"], [0.075, 0.0625, 0.05], rtol=0.02
    )


def test_self_discharge_and_bulk_capacitance_are_recovered(thevenin):
    circuit = EquivalentCircuit("capacitance").fit(*thevenin(leak=0.05))
    found = circuit.parameters(0.5, 25).iloc[0]
    assert found["r_self_discharge"] == pytest.approx(3.575 / 0.05, rel=0.02)
    assert found["c_bulk"] == pytest.approx(7200 / 0.9, rel=0.03)


def test_each_richer_model_fits_the_simulated_cell_better():
    X, soc = make_drive_cycles(6, chemistry="lfp", sample_period=5, random_state=0)
    models = [
        EquivalentCircuit("ideal"),
        EquivalentCircuit("linear"),
        EquivalentCircuit(time_constants=[10, 300]),
        EquivalentCircuit(
            time_constants=[10, 300], hysteresis=True, butler_volmer=True
        ),
    ]
    assert np.all(np.diff([model.fit(X, soc).score(X, soc) for model in models]) > 0)


def test_voltage_may_be_the_target(thevenin):
    X, soc = thevenin()
    voltage, circuit = X.pop("voltage"), EquivalentCircuit(time_constants=[10, 200])
    scores = cross_val_score(
        circuit,
        X.assign(soc=soc),
        voltage,
        cv=RunKFold(3),
        scoring="neg_mean_absolute_error",
    )
    assert scores.min() > -1e-3
    with pytest.raises(DataError, match="'voltage' is missing"):
        circuit.fit(X, soc)


def test_a_circuit_from_known_values_gives_the_step_response():
    circuit = EquivalentCircuit.from_parameters(
        capacity=2, ocv=([0, 1], [3, 4]), r0=0.05, branches=[(0.02, 1000)]
    )
    time = np.array([0, 1, 5, 20, 100])
    expected = 3.5 - 0.1 - 0.04 * (1 - np.exp(-time / 20))
    assert_allclose(circuit.predict(make_log(time, current=-2.0, soc=0.5)), expected)


def test_a_rows_voltage_does_not_depend_on_how_full_the_others_are(thevenin):
    X, soc = thevenin()
    circuit = EquivalentCircuit("linear").fit(X, 100 * soc)
    X = X.assign(soc=100 * soc - 4.5)
    expected = circuit.predict(X)
    for low in X["soc"] < 10, X["soc"] < 1, X.index == X["soc"].idxmin():
        assert_allclose(circuit.predict(X[low]), expected[low])
    with pytest.warns(DataWarning, match="in fractions, and is taken so"):
        assert_allclose(circuit.predict(X.assign(soc=X["soc"] / 100)), expected)


def test_a_circuits_parameters_are_heeded_after_it_was_given_or_fitted(thevenin):
    X, soc = thevenin()
    X, soc = X[::5], soc[::5]
    given = EquivalentCircuit.from_parameters(
        capacity=3.0, ocv=([0, 1], [3.2, 4.1]), r0=0.1
    )
    with pytest.warns(DataWarning, match="capacity is 3 Ah, but y"):
        KalmanSOC(given).fit(X, soc)
    model = clone(KalmanSOC(given).set_params(circuit__capacity=2.0))
    assert model.fit(X, soc).capacity_ == 2.0
    with pytest.raises(ValueError, match="hysteresis=True cannot change them"):
        model.set_params(circuit__hysteresis=True).fit(X, soc)
    model = KalmanSOC(EquivalentCircuit(time_constants=[10]).fit(X, soc))
    model.set_params(circuit__time_constants=[20]).fit(X, soc)
    assert model.circuit_.time_constants_ == [20]
