"""label_soc on pulse tests whose discharges show only in the cycler's counters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.exceptions import DataWarning
from skbattery.io import read_log
from skbattery.preprocessing import label_soc
from tests.preprocessing.test_label_soc import Cell


@pytest.fixture(scope="module")
def whole():
    """Return a log, in which `logged` marks the rows that the cycler kept."""
    cell, unlogged = Cell(0.77).charge(), []
    for level in 0.8, 0.6, 0.4, 0.2:
        cell.discharge(cell.soc - 0.03, current=2.0)
        first = len(cell.rows)
        cell.discharge(level).rest()
        unlogged += range(first, len(cell.rows) - 10)
    log = cell.discharge(cell.soc - 0.03, current=2.0).log
    return log.assign(logged=~log.index.isin(unlogged))


def counters(log):
    moved = log["current"] * 10 / 3600
    steps = np.sign(log["current"]).diff().ne(0).cumsum()
    into, out = moved.clip(lower=0), -moved.clip(upper=0)
    return {
        "signed": {"Ah": moved.cumsum()},
        "signed, with a start": {"Q": 7 + moved.cumsum()},
        "discharge-positive, in mAh": {"used": -1000 * moved.cumsum()},
        "split": {"in": into.cumsum(), "out": out.cumsum()},
        "rounded": {"Ah": moved.cumsum().round(3)},
        "reset": {"Capacity": moved.abs().groupby(steps).cumsum()},
    }


@pytest.mark.parametrize(
    "kind",
    [
        "signed",
        "signed, with a start",
        "discharge-positive, in mAh",
        "split",
        "rounded",
    ],
)
def test_a_counter_bridges_what_was_not_logged(whole, kind):
    log = whole.assign(**counters(whole)[kind]).query("logged")
    soc = label_soc(log.drop(columns="truth"), 2.0)
    assert_allclose(soc, log["truth"], atol=0.005)


def test_a_counter_that_is_reset_at_each_step_counts_a_sparse_log(whole):
    log = whole.assign(**counters(whole)["reset"])
    # As a cycler does, keep the ends of each step, and little between them.
    way = np.sign(log["current"])
    kept = way.diff().ne(0) | way.diff(-1).ne(0) | (way >= 0) | (log.index % 40 < 5)
    soc = label_soc(log[kept].drop(columns="truth"), 2.0)
    assert_allclose(soc, log["truth"][kept], atol=0.005)


@pytest.mark.parametrize("column", ["none", "blind", "reset", "energy", "hours"])
def test_a_hole_that_no_counter_saw_is_not_bridged(whole, column):
    moved = whole["current"] * 10 / 3600
    columns = {
        "none": {},
        "blind": {"Ah": (moved * whole["logged"]).cumsum()},
        "reset": counters(whole)["reset"],
        "energy": {"E": (moved * whole["voltage"]).cumsum()},
        "hours": {"h": whole["time"] / 3600},
    }
    log = whole.assign(**columns[column]).query("logged")
    with pytest.warns(DataWarning):
        soc = label_soc(log.drop(columns="truth"), 2.0)
    assert soc[log["truth"] < 0.7].isna().all()
    assert_allclose(soc.dropna(), log["truth"][soc.notna()], atol=0.005)


def test_the_real_pulse_test_is_labelled_throughout(data_folder):
    log = read_log(data_folder / "originals/panasonic/HPPC_25C.mat")
    truth = 1 + (log["Ah"] - log["Ah"].iloc[0]) / 2.9
    pd.testing.assert_series_equal(
        label_soc(log, 2.9), truth, check_names=False, atol=0.003, rtol=0
    )
