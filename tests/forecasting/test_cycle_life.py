"""Cycle life from early cycles, on cells whose curves have a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.cli import main
from skbattery.exceptions import DataError, DataWarning
from skbattery.forecasting import CycleLifeRegressor
from skbattery.preprocessing import summarize_early_life

VOLTS, CYCLES = np.linspace(4, 3, 41), (5, 20)


def capacity(life, cycle):
    return 2 * (1 - 0.2 * cycle / life)


def curves(lives, n_cycles=22):
    """The voltage falls in a line from 4 to 3 V, so ΔQ(V) is a line too."""
    axes = [lives, range(1, n_cycles + 1), VOLTS]
    grid = pd.MultiIndex.from_product(axes, names=["run", "cycle", "voltage"])
    table = grid.to_frame(index=False)
    return table.assign(
        charge=(4 - table["voltage"]) * capacity(table["run"], table["cycle"])
    )


def raw_log(lives, n_cycles=22):
    cells = {}
    for life in lives:
        parts = []
        for ah in capacity(life, np.arange(1, n_cycles + 1)):
            step = 3600 * ah / 2 / 40  # at 2 A
            parts.append(
                pd.DataFrame(
                    {"voltage": VOLTS[::-1][1:] + 0.1, "current": 2.0, "step": step}
                )
            )
            parts.append(
                pd.DataFrame(
                    {
                        "voltage": VOLTS,
                        "current": -2.0,
                        "step": np.r_[0.01, [step] * 40],
                    }
                )
            )
        log = pd.concat(parts)
        cells[life] = log.set_index(log.pop("step").cumsum().rename("time"))
    return pd.concat(cells, names=["run"])


@pytest.mark.parametrize("make", [curves, raw_log])
def test_the_features_are_those_of_the_closed_form(make):
    found = summarize_early_life(make([100, 400]), CYCLES)
    lost = 0.4 / found.index.to_numpy() * (CYCLES[1] - CYCLES[0])
    assert_allclose(10 ** found["log_minimum"], lost, rtol=0.01)
    assert_allclose(10 ** found["log_variance"], lost**2 / 12, rtol=0.04)
    assert_allclose(found["kurtosis"], -1.2, atol=0.02)
    assert_allclose(found["slope"], -0.4 / found.index, rtol=0.01)


def test_later_cycles_a_glitch_and_the_order_of_rows_change_nothing():
    table = curves([100, 400], 40)
    expected = summarize_early_life(table.query("cycle <= 20"), CYCLES)
    table.loc[table["cycle"] == 9, "charge"] *= 30
    found = summarize_early_life(table.sample(frac=1, random_state=0), CYCLES)
    pd.testing.assert_frame_equal(found.sort_index(), expected)


def test_a_cell_without_those_cycles_is_named():
    table = curves([100, 400]).query("run == 100 or cycle < 12")
    with pytest.warns(DataWarning, match="first 400"):
        assert summarize_early_life(table, CYCLES).index.tolist() == [100]
    with pytest.raises(DataError, match="cycle 10 or 100"):
        summarize_early_life(table)
    with pytest.raises(ValueError, match="two cycle numbers"):
        summarize_early_life(table, (20, 5))


def test_lives_are_foretold_and_covered_and_a_strange_cell_is_pointed_out():
    rng = np.random.default_rng(0)
    X = summarize_early_life(
        curves([300, *rng.permutation(np.arange(312, 1500, 12))]), CYCLES
    )
    life = X.index * rng.lognormal(0, 0.05, len(X))
    model = CycleLifeRegressor(random_state=0).fit(X[:40], life[:40])
    assert np.std(np.log(model.predict(X[40:]) / life[40:])) < 0.07
    low, high = model.predict_interval(X[40:]).T
    assert 0.8 <= np.mean((low < life[40:]) & (life[40:] < high)) < 1
    with pytest.warns(DataWarning, match="unlike the training cells"):
        wide = model.predict_interval(summarize_early_life(curves([60]), CYCLES))
    assert np.log(wide[0, 1] / wide[0, 0]) > 2 * np.log(high / low).min()


@pytest.mark.parametrize("has_lives", [True, False])
def test_the_command_takes_lives_or_finds_them(has_lives, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lives = [40, 45, 50, 55, 60, 65]
    table = (
        curves(lives).eval("life = run")
        if has_lives
        else raw_log(lives, 70).reset_index()
    )
    table.to_csv("cells.csv", index=False)
    flags = "cells.csv --task life --cycles 5,20 --capacity 2"
    for line in (
        f"compare {flags} --report report.html",
        f"fit {flags} -o life.joblib",
        *["predict life.joblib cells.csv -o lives.csv"] * 2,
    ):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(line.split())
    assert_allclose(pd.read_csv("lives.csv")["cycle_life"], lives, rtol=0.1)


def test_lives_in_another_order_and_other_cycles_are_refused():
    table = curves([100, 200, 300, 400])
    X = summarize_early_life(table, CYCLES)
    model, life = CycleLifeRegressor(n_estimators=2), X.index.to_series()
    with pytest.raises(DataError, match=r"y\[X.index\]"):
        model.fit(X.reset_index(), life[::-1])
    with pytest.raises(DataError, match=r"y\[X.index\]"):
        model.fit(X, life).score(X, life[::-1])
    with pytest.raises(DataError, match="same cycles="):
        model.fit(X, life).predict(summarize_early_life(table, (5, 12)))


@pytest.mark.parametrize("make", [curves, raw_log])
def test_a_run_may_be_called_a_cell_and_end_a_cycle_short(make):
    table = (
        make([100, 400], CYCLES[1] - 1)
        .reset_index()
        .rename(columns={"run": "Cell_ID", "cycle": "Cycle_Index"})
    )
    found = summarize_early_life(table, CYCLES)["log_minimum"]
    expected = summarize_early_life(make([100, 400]), CYCLES)["log_minimum"]
    assert_allclose(found, expected, atol=0.005)
