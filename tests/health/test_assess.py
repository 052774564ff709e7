"""Health from an ordinary log, against banks whose truth is given and real cells."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skbattery.datasets import make_pack
from skbattery.exceptions import DataError, DataWarning
from skbattery.forecasting import RemainingLifeRegressor
from skbattery.health import assess
from skbattery.io import read_log
from tests.daily_cycles import OCV, OHMS, WEEK, daily_cycles, dated

SIGNALS = ["time", "voltage", "current", "temperature"]
BOUNDED = ["capacity", "capacity_lower", "capacity_upper"]
FADE = np.linspace(100, 88, 84)  # Ah, on each day of twelve weeks
WEEKLY = FADE.reshape(-1, 7).mean(axis=1)


@cache
def fading(*pattern, chemistry="NMC"):
    """The depths of some days, which repeat."""
    return daily_cycles(np.resize(pattern, len(FADE)), FADE, chemistry)


def covers(table, truth):
    return (
        (table["capacity_lower"] <= truth) & (truth <= table["capacity_upper"])
    ).all()


@pytest.mark.parametrize("chemistry", OCV)
def test_a_weekly_discharge_to_the_cutoff_measures_the_capacity(chemistry):
    table = assess(
        fading(0.4, 0.5, 0.6, 1, 0.3, 0.7, 0.5, chemistry=chemistry)[SIGNALS]
    )
    assert_allclose(table["capacity"], WEEKLY, rtol=0.01)
    assert covers(table, WEEKLY)
    assert (table["capacity_upper"] - table["capacity_lower"]).max() < 12
    assert set(table["source"]) == {"discharge"}
    assert_allclose(table.index.get_level_values("time")[:-1], WEEK * np.arange(1, 12))


@pytest.mark.parametrize("chemistry", OCV)
@pytest.mark.parametrize("depth", [0.3, 0.8])
def test_a_battery_that_is_never_empty_gets_only_a_lower_bound(chemistry, depth):
    table = assess(daily_cycles([depth] * 14, 100, chemistry)[SIGNALS], capacity=100)
    assert table[["capacity", "soh", "end_of_life"]].isna().all(axis=None)
    assert_allclose(table["deepest_discharge"], 100 * depth, rtol=0.01)
    assert table["capacity_lower"].between(93 * depth, 100 * depth).all()
    assert np.isinf(table["capacity_upper"]).all()
    assert table["advice"].str.contains(r"at least [\d.]+ Ah.*to the cut-off").all()


def test_one_full_discharge_gives_the_curve_that_measures_later_ones():
    table = assess(fading(1, *[0.75] * 83)[SIGNALS])
    assert list(table["source"]) == ["discharge"] + ["curve"] * 11
    assert_allclose(table["capacity"], WEEKLY, rtol=0.02)
    assert covers(table, WEEKLY)


def test_a_plateau_is_interpolated_between_tests_and_not_read_after_them():
    table = assess(fading(1, *[0.4] * 55, chemistry="LFP")[SIGNALS])
    sources = ["discharge", *["interpolated"] * 7, "discharge", *["none"] * 3]
    assert list(table["source"]) == sources
    assert_allclose(table["capacity"][:9], WEEKLY[:9], rtol=0.015)
    assert covers(table, WEEKLY)
    assert np.isfinite(table["capacity_upper"]).all()


@pytest.mark.parametrize("pattern", [(0.5,), (0.5, 1)])
def test_the_rating_moves_no_measured_figure(pattern):
    log = fading(*pattern)[SIGNALS]
    low, high = (assess(log, capacity=rating) for rating in (80, 130))
    measured = [*BOUNDED, "source", "resistance", "efficiency", "time_full"]
    assert_frame_equal(low[measured], high[measured], check_exact=True)
    assert_allclose(80 * low["soh"], low["capacity"])


@pytest.mark.parametrize("offset", [0.4, -0.4])
def test_a_sensors_offset_is_taken_off(offset):
    log = fading(0.4, 0.5, 0.6, 1, 0.3, 0.7, 0.5)[SIGNALS]
    table = assess(log.assign(current=log["current"] + offset))
    assert_allclose(table["capacity"], WEEKLY, rtol=0.015)  # it adds 4 % to a discharge


def test_a_discharge_with_a_gap_in_it_is_no_measurement():
    log = daily_cycles([0.3, 1, 0.3])[SIGNALS]
    table = assess(log.drop(range(288 + 30, 288 + 80)))
    assert table["capacity"].isna().all()
    assert covers(table, 100)


def test_a_cutoff_under_a_heavy_peak_is_not_taken_for_empty():
    log = daily_cycles([0.6] * 3)[SIGNALS]
    peaks = log.index[(log["current"] < 0) & (log["current"].shift(-1) == 0)]
    log.loc[peaks, ["voltage", "current"]] = 42.0, -120.0
    assert assess(log)["capacity"].isna().all()


@pytest.mark.parametrize("scale", [1, 100])
def test_a_bms_gives_the_capacity_where_nothing_else_does(scale):
    log = fading(0.5, chemistry="LFP")
    table = assess(log.assign(soc=scale * log["soc"].round(2)))
    assert set(table["source"]) == {"bms"}
    assert_allclose(table["capacity"], WEEKLY, rtol=0.02)
    assert table["bms_error"].max() < 0.01


def test_a_bms_that_never_learns_is_overruled_and_shown_to_be_off():
    log = daily_cycles([1] + [0.5] * 20, 80, "LFP")
    table = assess(log.assign(soc=1 - (1 - log["soc"]) * 0.8))
    assert list(table["source"]) == ["discharge", "none", "none"]
    first = log["soc"][log["time"] < WEEK]
    error = np.sqrt(np.mean((0.2 * (1 - first)) ** 2))
    assert table["bms_error"].iloc[0] == pytest.approx(error, rel=0.1)


def test_the_resistance_is_at_one_temperature_whatever_the_season():
    celsius = np.repeat([12, 24, 35, 35, 24, 12], 7)
    ohms = OHMS * np.linspace(1, 1.3, 6).repeat(7)
    table = assess(daily_cycles(0.25, 400, "LFP", celsius, ohms)[SIGNALS])
    assert table.attrs["batteries"][0]["temperature"] == 25
    assert_allclose(table["resistance"], ohms[::7], rtol=0.04)


def test_the_use_is_summed_as_by_hand():
    log = daily_cycles(0.6, celsius=[25, 45, -5, 25, 25, 25, 25])
    row = assess(log[SIGNALS], capacity=120).iloc[0]
    energy = log["voltage"] * log["current"] / 12
    put_in, drawn = energy.clip(lower=0).sum(), -energy.clip(upper=0).sum()
    assert_allclose([row["energy_in"], row["energy_out"]], [put_in, drawn], rtol=0.02)
    assert row["efficiency"] == pytest.approx(drawn / put_in, abs=0.01)
    assert row["equivalent_cycles"] == pytest.approx(7 * 60 / 120, rel=0.01)
    assert [row["time_hot"], row["time_cold"]] == [86400, 86400]
    assert row["time_full"] == pytest.approx(300 * (log["soc"] > 0.98).sum(), rel=0.1)


def test_the_trend_gives_the_date_of_the_threshold_once_it_stands_out():
    table = assess(dated(fading(0.5, 1)[SIGNALS]), capacity=100, threshold=0.8)
    assert table["end_of_life"][:3].isna().all()
    last, truth = table.iloc[-1], pd.Timestamp("2024-01-01") + pd.Timedelta(days=138.3)
    assert last["fade_rate"] == pytest.approx(0.12 / 83 * 365.25, rel=0.05)
    assert abs(last["end_of_life"] - truth) < pd.Timedelta(days=5)
    assert last["end_of_life_lower"] < truth < last["end_of_life_upper"]


def test_a_battery_that_does_not_fade_gets_no_date():
    table = assess(daily_cycles([0.5, 1] * 21)[SIGNALS], capacity=100)
    assert table[["fade_rate", "end_of_life"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        ({}, ""),
        ({3: "low_capacity"}, "3 (low)"),
        ({2: "high_resistance"}, "2 (high resistance)"),
    ],
)
def test_a_weak_cell_is_named(faults, named):
    X, _ = make_pack(2, faults=faults, sample_period=10, random_state=0)
    assert list(assess(X)["weak_cells"]) == [named] * 2


def test_each_run_is_a_battery_with_its_own_rating():
    logs = {"a": daily_cycles([1, 1], 100), "b": daily_cycles([1, 1], 70)}
    fleet = pd.concat(logs, names=["run"]).reset_index("run")[["run", *SIGNALS]]
    table = assess(fleet.sample(frac=1, random_state=0), capacity={"a": 100, "b": 80})
    assert_allclose(table["soh"], [1, 70 / 80], rtol=0.01)
    with pytest.raises(ValueError, match="no rating for 'b'"):
        assess(fleet, capacity={"a": 100})


@pytest.mark.parametrize(
    "clock", ["iso", "unix", "milliseconds", "spreadsheet", "beside"]
)
def test_files_whose_dates_follow_on_are_one_history(clock, tmp_path):
    log = dated(daily_cycles([0.5, 1] * 7, np.linspace(100, 90, 14))[SIGNALS])
    unix = (log["time"] - pd.Timestamp(0)).dt.total_seconds()
    for name, rows in {"b": slice(0, 2000), "a": slice(1900, None)}.items():
        columns = {
            "iso": {"Time": log["time"]},
            "unix": {"Time": unix},
            "milliseconds": {"Timestamp": (1000 * unix).astype(int)},
            "spreadsheet": {"Date": unix / 86400 + 25569},
            "beside": {"Test time (s)": unix - unix[rows].min(), "Date": log["time"]},
        }[clock]
        table = log.drop(columns="time").assign(**columns)
        table[rows].to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(DataWarning, match="one battery's history"):
        joined = assess(read_log(tmp_path))
    whole = assess(log)
    assert list(joined.index.get_level_values("time")) == list(whole.loc[0].index)
    assert_allclose(joined[BOUNDED], whole[BOUNDED], rtol=1e-3)
    assert len(assess(read_log(tmp_path), join=False).index.unique("run")) == 2


def test_runs_with_no_dates_are_joined_in_the_order_given():
    logs = {"z": daily_cycles([1] * 6, 100), "a": daily_cycles([1] * 6, 70)}
    runs = pd.concat(logs, names=["run"]).reset_index("run")[["run", *SIGNALS]]
    with pytest.warns(DataWarning, match="end to end"):
        table = assess(runs, join=True, period=6.9 * 86400)
    assert_allclose(table["capacity"], [100, 70], rtol=0.01)


def test_a_fleets_table_teaches_the_remaining_life():
    logs = {
        life: daily_cycles(1, 100 - 20 * np.arange(int(1.2 * life)) / life)[SIGNALS]
        for life in (20, 24, 28, 32, 36)
    }
    table = assess(pd.concat(logs, names=["run"]), capacity=100, period=86400)
    train = table.drop(28)
    model = RemainingLifeRegressor(n_estimators=10, random_state=0)
    model.fit(train[["capacity"]], train["soh"])
    left = model.predict(table.loc[[28], ["capacity"]][:20])[-1]
    assert left / 86400 == pytest.approx(9, abs=3)


def test_bad_input_is_named():
    log = daily_cycles([1, 1])[SIGNALS]
    with pytest.raises(DataError, match="discharge-positive"):
        assess(log.assign(current=-log["current"]))
    with pytest.raises(DataError, match="'time' column"):
        assess(log.drop(columns="time"))
    with pytest.raises(DataError, match="no row with a voltage and a current"):
        assess(log.assign(current=np.nan))
    with pytest.raises(ValueError, match="period"):
        assess(log, period=0)
    with pytest.warns(DataWarning, match="in Ah, and the current in A"):
        assess(log, capacity=100_000)


@pytest.mark.parametrize("n_rows", [1, 2, 50])
@pytest.mark.parametrize("current", [0.0, -1.0, 1.0])
def test_a_log_that_shows_nothing_says_so(n_rows, current):
    log = pd.DataFrame({"time": range(n_rows), "voltage": 12.5, "current": current})
    row = assess(log, capacity=100).iloc[-1]
    assert (row["source"], row["capacity_upper"]) == ("none", np.inf)
    assert "no full charge" in row["advice"]


def test_a_real_cells_life_is_followed(data_folder):
    log = pd.read_parquet(data_folder / "aged_random.parquet")
    log = log.assign(time=log["life_time"]).sort_values("time", kind="stable")
    truth = log.groupby(log["time"] // WEEK)["capacity"].mean().to_numpy()
    table = assess(log[SIGNALS], capacity=2.15)
    assert np.sqrt(np.mean((table["capacity"] - truth) ** 2)) < 0.018 * 2.15


def test_a_real_home_store_is_not_called_worn(data_folder):
    log = pd.read_parquet(data_folder / "lfp_home.parquet").query("run == 'spring'")
    table = assess(log[SIGNALS], capacity=300)
    assert table["capacity"].isna().all()
    assert 200 < table["capacity_lower"].max() < 223
