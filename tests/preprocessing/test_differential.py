import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skbattery.exceptions import DataError, DataWarning
from skbattery.preprocessing import (
    differential_voltage,
    incremental_capacity,
    summarize_cycles,
)
from tests.preprocessing.test_cycles import cycle, join

pytestmark = pytest.mark.filterwarnings("error")
VOLTS = np.linspace(3.2, 4.1, 9001)
PEAKS = stats.norm(3.5, 0.04), stats.norm(3.85, 0.06)
# A 2.9 Ah cell: an even 1 Ah/V, and two plateaus of 1 Ah each.
AH = VOLTS - 3.2 + sum(peak.cdf(VOLTS) for peak in PEAKS)
SLOPE = 1 + sum(peak.pdf(VOLTS) for peak in PEAKS)


def charge(time=None):
    time = np.arange(0, 3600 * AH[-1], 2) if time is None else time
    voltage = np.interp(time / 3600, AH, VOLTS)
    return pd.DataFrame({"time": time, "voltage": voltage, "current": 1.0})


def noisy(log):
    noise = np.random.default_rng(0).normal(0, 0.001, len(log))
    return log.assign(voltage=(log["voltage"] + noise).round(3))


@pytest.mark.parametrize(
    ("log", "tolerance"),
    [
        (charge(), 0.03),
        (charge().round({"voltage": 2}), 0.05),
        (charge().iloc[::30], 0.05),
        (charge(3600 * AH[::50]), 0.03),
        (noisy(charge()), 0.08),
    ],
    ids=["exact", "10 mV steps", "a row a minute", "a row each 5 mV", "noisy"],
)
def test_both_curves_match_the_closed_form(log, tolerance):
    ic = incremental_capacity(log).iloc[0].loc[3.25:4.05]
    assert len(ic) == 401
    assert_allclose(ic, np.interp(ic.index, VOLTS, SLOPE), rtol=tolerance)
    assert ic.idxmax() == pytest.approx(3.5, abs=0.005)
    # Its peaks are sharp against the charge, so they need less smoothing.
    dv = differential_voltage(log, smoothing=0.01).iloc[0].loc[0.5:2.5]
    errors = dv * np.interp(dv.index, AH, SLOPE) - 1
    assert np.sqrt(np.mean(errors**2)) < tolerance


def test_smoothing_widens_a_peak_as_a_gaussian_does():
    height = incremental_capacity(charge(), grid=[3.5], smoothing=0.03).iloc[0, 0]
    assert height == pytest.approx(1 + stats.norm(0, 0.05).pdf(0), rel=0.01)


@pytest.mark.parametrize("cells", [1, 96])
def test_a_cycling_log_gives_a_row_for_each_charge_without_its_constant_voltage(cells):
    log = join(cycle(1.0), cycle(0.9), cycle(0.8, start=0.5))
    log["voltage"] *= cells
    ic, dv = incremental_capacity(log), differential_voltage(log)
    assert ic.index.equals(summarize_cycles(log).index) and ic.index.equals(dv.index)
    expected = np.array([1.0, 0.9, 0.8]) / (1.1 * cells)
    for table, slope in (ic, expected), (dv, 1 / expected):
        assert_allclose(table.min(axis=1), slope, rtol=0.02)
        assert_allclose(table.max(axis=1), slope, rtol=0.02)
    assert ic.iloc[2].first_valid_index() / cells == pytest.approx(3.65, abs=0.01)
    assert dv.iloc[0].last_valid_index() == pytest.approx(1 / 1.1, abs=0.03)


def test_a_charge_at_constant_voltage_has_an_empty_row():
    held = charge().assign(run="b", voltage=4.1, current=lambda x: 0.999**x.index)
    table = incremental_capacity(pd.concat([charge().assign(run="a"), held]))
    assert table.isna().all(axis=1).tolist() == [False, True]


def test_a_change_of_current_is_pointed_out():
    log = charge()
    log.loc[:2000, ["voltage", "current"]] += [0.03, 1.0]
    with pytest.warns(DataWarning, match="not steady in 1 of 1 .* false peak"):
        incremental_capacity(log)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"grid": [3500, 3600]}, "from 3.2 to 4.099 V, and no point"),
        ({"grid": [3.6, 3.5]}, "rising values in V"),
        ({"grid": 100}, "rising values in V"),
        ({"smoothing": 0}, "smoothing"),
    ],
)
def test_a_bad_argument_is_named(options, said):
    with pytest.raises(ValueError, match=said):
        incremental_capacity(charge(), **options)


def test_a_log_of_discharges_is_refused():
    log = charge().assign(current=-1.0, voltage=lambda log: 7.3 - log["voltage"])
    with pytest.raises(DataError, match="no charge"):
        differential_voltage(log)
