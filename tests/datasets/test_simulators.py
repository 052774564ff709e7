import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.datasets import (
    make_ageing,
    make_discharges,
    make_drive_cycles,
    make_pack,
)


@pytest.mark.parametrize(
    "make", [make_ageing, make_discharges, make_drive_cycles, make_pack]
)
def test_a_seed_fixes_the_data(make):
    (X, y), (same, _), (other, _) = (make(2, random_state=seed) for seed in (0, 0, 1))
    pd.testing.assert_frame_equal(X, same)
    assert not X.equals(other)
    assert X.index.equals(y.index)
    assert np.isfinite(X).all(axis=None)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_soc_is_the_integral_of_the_true_current(chemistry):
    X, y = make_drive_cycles(
        4,
        chemistry=chemistry,
        capacity=5,
        sample_period=3,
        noise=0,
        current_offset=0.1,
        profiles=["urban", "charge"],
        random_state=0,
    )
    change = y.groupby("run").diff().dropna()
    assert_allclose(
        change, (X["current"][change.index] - 0.1) * 3 / 3600 / 5, atol=1e-12
    )
    assert y.between(0, 1).all()


def test_the_cell_heats_itself_and_resists_more_in_the_cold():
    def run(ambient):
        return make_drive_cycles(
            1, temperatures=[ambient], profiles=["highway"], random_state=0
        )[0]

    cold, warm = run(0), run(25)
    assert cold["temperature"].max() > 3
    assert cold["voltage"][:1000].mean() < warm["voltage"][:1000].mean() - 0.05


def test_each_fault_shows_in_its_signal():
    def simulate(fault=None):
        return make_drive_cycles(2, fault=fault, temperatures=[25], random_state=0)[0]

    def resistance(X):
        return np.polyfit(
            np.diff(X["current"][:1000]), np.diff(X["voltage"][:1000]), 1
        )[0]

    healthy = simulate()
    assert healthy["voltage"].between(2.79, 4.21).all()
    assert simulate("over_voltage")["voltage"].max() > 4.3
    assert simulate("under_voltage")["voltage"].min() < 2.6
    assert simulate("over_temperature")["temperature"].min() > 59
    assert resistance(simulate("high_resistance")) > 1.3 * resistance(healthy)


def test_planted_faults_show_in_the_cells_true_soc():
    faults = {1: ("low_capacity", 0.8), 2: ("leak", 0.12), 3: "high_resistance"}
    (X, _, cells), (sound, _, usual) = (
        make_pack(1, faults=each, return_cells=True, noise=0, random_state=0)
        for each in (faults, None)
    )
    X, cells, sound, usual = (part[:600] for part in (X, cells, sound, usual))
    charge = X["current"][1:].sum() * 2 / 3600
    assert np.ptp(cells["soc_1"].iloc[[0, -1]]) == pytest.approx(-charge / 40)
    days = 2 * np.arange(600) / 86_400
    assert_allclose(usual["soc_2"] - cells["soc_2"], 0.12 * (1 + days), atol=0.002)
    assert X["voltage_3"].diff().std() > 1.3 * sound["voltage_3"].diff().std()
    with pytest.raises(ValueError, match="Each cell in faults"):
        make_pack(faults={21: "leak"})


def test_a_packs_cells_differ_and_add_up():
    X, _ = make_pack(1, random_state=0)
    voltages, temperatures = X.filter(like="voltage_"), X.filter(like="temperature_")
    assert voltages.shape[1] == temperatures.shape[1] == 20
    assert_allclose(voltages.sum(axis=1), X["voltage"])
    assert np.ptp(voltages.mean()) > 0.01
    assert np.ptp(temperatures.mean()) > 2


@pytest.mark.parametrize("chemistry", ["lead_acid", "nmc", "lfp"])
def test_ageing_has_knees_recoveries_and_spread(chemistry):
    _, y = make_ageing(chemistry=chemistry, noise=0, random_state=0)
    assert y.groupby("run").size().std() > 10
    for _, cell in y.groupby("run"):
        fade = -np.diff(cell)
        assert np.median(fade[-30:]) > 2 * np.median(fade[50:150])
        assert fade.min() < -0.004
        assert cell.iloc[-1] < 0.78


@pytest.mark.parametrize(("chemistry", "cutoff"), [("nmc", 2.8), ("lead_acid", 10.5)])
def test_discharges_end_at_the_cutoff_and_give_less_when_faster(chemistry, cutoff):
    X, _ = make_discharges(
        2, chemistry=chemistry, c_rates=[0.04, 1.5], noise=0, random_state=0
    )
    runs = X.groupby("run")
    assert_allclose(runs["voltage"].last(), cutoff, atol=0.05)
    slow, fast = -runs["current"].sum() * 5 / 3600
    assert slow == pytest.approx(3, rel=0.05)
    assert fast < slow
