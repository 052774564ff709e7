import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log
from skbattery.preprocessing import label_soc

SOC = [0, 0.03, 0.1, 0.5, 0.95, 0.99, 1]
# Open-circuit voltage at those SOCs, and how far above it a charger holds the cell.
CHEMISTRIES = {
    "NMC": ([2.8, 3.2, 3.45, 3.7, 4.12, 4.18, 4.195], 0.0),
    "LFP": ([2.5, 2.95, 3.2, 3.29, 3.34, 3.37, 3.42], 0.2),
    "lead-acid": ([10.3, 11.3, 11.8, 12.25, 12.75, 12.8, 12.85], 1.5),
    "pack": (96 * np.array([2.8, 3.2, 3.45, 3.7, 4.12, 4.18, 4.195]), 0.0),
}


class Cell:
    """A 2 Ah battery on a cycler, whose true SOC is known."""

    def __init__(self, soc=1.0, chemistry="NMC", efficiency=1.0):
        self.ocv, self.overvoltage = CHEMISTRIES[chemistry]
        self.soc, self.efficiency, self.capacity = soc, efficiency, 2.0
        self.resistance, self.rows = 0.008 * self.ocv[-1], []
        self.rest()

    def _flow(self, current, voltage=None):
        kept = current * (self.efficiency if current > 0 else 1)
        self.soc += kept * 10 / 3600 / self.capacity
        voltage = (
            voltage or np.interp(self.soc, SOC, self.ocv) + self.resistance * current
        )
        self.rows.append((10.0 * len(self.rows), voltage, current, self.soc))

    def rest(self):
        for _ in range(10):
            self._flow(0.0)
        return self

    def discharge(self, to=0.0, current=1.0):
        while self.soc > to + 1e-9:
            self._flow(-min(current, (self.soc - to) * self.capacity * 360 + 1e-9))
        return self.rest()

    def charge(self):
        while self.soc < 0.95:
            self._flow(1.0)
        while self.soc < 0.998:
            self._flow((1 - self.soc) / 0.05, self.ocv[-1] * 1.005 + self.overvoltage)
        return self.rest()

    @property
    def log(self):
        return pd.DataFrame(self.rows, columns=["time", "voltage", "current", "truth"])


def check(log, atol=0.005, **options):
    soc = label_soc(log, **options)
    assert soc.name == "soc"
    assert soc.index.equals(log.index)
    assert_allclose(soc, log["truth"], atol=atol)
    return soc


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_any_chemistry_from_part_charged(chemistry):
    cell = Cell(0.4, chemistry).charge().discharge().charge().discharge(0.6)
    assert check(cell.log).attrs["capacity"] == pytest.approx(2, rel=0.005)


def test_losses_in_charging_do_not_pile_up():
    cell = Cell(0.999, "lead-acid", efficiency=0.85)
    for depth in 0, 0.5, 0.3, 0.7:
        cell.discharge(depth).charge()
    check(cell.log)


def test_capacity_follows_fade():
    cell = Cell()
    for cell.capacity in np.linspace(2, 1.4, 6):
        cell.discharge().charge()
    check(cell.log)


def test_runs_share_a_capacity_and_may_be_shuffled():
    cold = Cell()
    cold.resistance = 0.25
    runs = {
        "slow": Cell().discharge(current=0.5).log,
        "cold": cold.discharge(0.04, current=3).log,
        "charge": Cell(0.2).charge().log,
        "partial": Cell().discharge(0.5).log,
    }
    check(pd.concat(runs, names=["run", None]).sample(frac=1, random_state=0))


def test_noise_spikes_and_missing_readings():
    log = Cell(0.5).charge().discharge().charge().log
    rng = np.random.default_rng(0)
    log["voltage"] += rng.normal(0, 0.002, len(log))
    log["current"] += rng.normal(0, 0.005, len(log))
    log.loc[[0, 50, 51, 700], "current"] = np.nan
    log.loc[[0, 300, 800], "voltage"] = np.nan
    log.loc[[100, 900], "voltage"] = 8.4, 0
    check(log, atol=0.01)


def test_no_count_across_a_hole():
    log = Cell().discharge().charge().discharge(0.3).log
    hole = log.index[-300:-200]
    for gapped in log.drop(hole), log.assign(current=log["current"].drop(hole)):
        with pytest.warns(DataWarning, match="rows have no SOC label"):
            soc = label_soc(gapped)
        assert_allclose(soc.loc[: hole[0] - 1], log["truth"][: hole[0]], atol=0.005)
        assert soc.loc[hole[5] :].isna().all()


def test_a_sparsely_logged_rest_is_no_hole():
    cell = Cell().discharge(0.5)
    paused = len(cell.rows) - 3
    log = cell.discharge().log
    log.loc[paused:, "time"] += 7200
    check(log)


def test_counts_back_from_empty():
    with pytest.warns(DataWarning, match="counted back from 0"):
        check(Cell(0.7).discharge().log, capacity=2)


def test_says_when_full_is_a_guess():
    with pytest.warns(DataWarning, match="taken as full"):
        check(Cell(chemistry="LFP").discharge().log)


def test_says_when_the_capacity_is_too_small():
    with pytest.warns(DataWarning, match="from -1.00 to 1.00"):
        assert label_soc(Cell().discharge().log, capacity=1).min() == 0


@pytest.mark.parametrize(
    ("log", "capacity", "message"),
    [
        (Cell(0.7).discharge().log, None, "no point at which the battery is known"),
        (Cell(0.7).discharge(0.4).log, 2, "no point at which the battery is known"),
        (Cell(0.6, "LFP").discharge(0.4).log, 2, "no point at which"),
        (Cell().discharge(0.3).log, None, "Pass capacity="),
        (Cell().log, None, "current other than 0"),
        (Cell().log, 0, "positive number of Ah"),
        (Cell().log.drop(columns="time"), None, "'time' column"),
        (Cell().log.drop(columns="current"), None, "'current' is missing"),
    ],
)
def test_errors(log, capacity, message):
    with pytest.raises(DataError, match=message):
        label_soc(log, capacity)


def test_real_cell_agrees_with_its_cycler_s_counter(data_folder):
    log = read_log(sorted((data_folder / "originals/lg_hg2").glob("*.csv")))
    soc, capacity = label_soc(log), -log["Capacity"].min()
    discharging = log["current"] < 0
    assert_allclose(
        soc[discharging], 1 + log["Capacity"][discharging] / capacity, atol=0.002
    )
    counter = log["Capacity"]["551_Charge3"]
    assert_allclose(
        soc["551_Charge3"], 1 + (counter - counter.max()) / capacity, atol=0.002
    )
    with pytest.warns(DataWarning, match="under heavy load or in the cold"):
        label_soc(log.loc[["601_US06"]])
