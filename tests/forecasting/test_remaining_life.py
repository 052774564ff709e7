import warnings

import numpy as np
import pandas as pd
import pytest

from skbattery.datasets import make_ageing
from skbattery.exceptions import DataError, DataWarning
from skbattery.forecasting import RemainingLifeRegressor


def fleet(lives, stop=np.inf):
    """Cells that fade in a straight line, reaching 0.8 at the given cycles."""
    cells = {}
    for life in lives:
        cycle = np.arange(1, min(1.1 * life, stop))
        soh = 1 - 0.2 * (cycle + 0.01) / life
        cells[life] = pd.DataFrame(
            {"cc_time": 3600 * soh, "rate": 1 / life, "soh": soh}, cycle
        )
    X = pd.concat(cells, names=["run", "cycle"])
    return X, X.pop("soh")


def model(**settings):
    return RemainingLifeRegressor(n_estimators=6, random_state=0, **settings)


def test_the_end_of_life_is_where_soh_crosses_for_good():
    X, y = fleet([100, 140, 180])
    y.iloc[30] = 0.5
    assert model().fit(X, y).lives_ == {100: 100, 140: 140, 180: 180}
    assert model(threshold=0.9).fit(X, y).lives_ == {100: 50, 140: 70, 180: 90}
    assert model().target(X, y)[[0, 98, 105]].tolist() == [99, 1, 0]


def test_new_cells_beat_the_fleets_mean_life_and_are_covered():
    (X, y), (X_test, y_test) = (
        make_ageing(n, life=120, random_state=s) for s, n in enumerate([30, 12])
    )
    fitted = model().fit(X, y)
    truth, (low, high) = (
        fitted.target(X_test, y_test),
        fitted.predict_interval(X_test).T,
    )
    naive = np.mean(list(fitted.lives_.values())) - X_test.index.get_level_values(
        "cycle"
    )
    late = truth < 50  # early on, nothing in the simulation foretells the knee
    error = np.abs(fitted.predict(X_test) - truth)[late].mean()
    assert error < 0.7 * np.abs(naive.to_numpy().clip(0) - truth)[late].mean()
    assert np.mean((low <= truth) & (truth <= high)) > 0.75


def test_cells_that_outlive_the_test_are_extended_or_censored():
    X, y = fleet([80, 100, 120, 140, 160, 240], stop=150)
    with pytest.warns(DataWarning, match="1 cell"):
        fitted = model().fit(X, y)
    assert fitted.censored_ == [240]
    assert fitted.lives_[160] == pytest.approx(160, abs=1)
    assert 165 < fitted.lives_[240] < 300


def test_a_fleet_that_never_got_there_is_refused():
    with pytest.raises(DataError, match="0 of 2 training cell"):
        model().fit(*fleet([200, 300], stop=50))


def test_cycles_left_are_refused_as_the_target():
    X, y = fleet([100, 120])
    with pytest.raises(DataError, match="Pass SOH"):
        model().fit(X, model().target(X, y))


def histories(n_cells, life, seed):
    """Capacities in Ah and nothing else, of cells with a knee and with rests."""
    soh = make_ageing(n_cells, life=life, random_state=seed)[1]
    return (2.4 * soh).to_frame("capacity"), soh


def errors_at(share, fitted, X, y):
    """Return each cell's relative error of its total life, and if that is covered."""
    cycle = X.index.get_level_values("cycle").to_numpy()
    life = (
        pd.Series(fitted.target(X, y) + cycle, X.index).groupby("run").transform("min")
    )
    rows = (cycle == np.floor(share * life)).to_numpy()
    low, high = (fitted.predict_interval(X) + cycle[:, None])[rows].T
    return ((fitted.predict(X) + cycle) / life - 1)[rows], life[rows].between(low, high)


@pytest.mark.parametrize("life", [25, 300, 2000])
def test_a_history_alone_gives_the_life_whatever_its_scale(life):
    fitted = model().set_params(n_estimators=20).fit(*histories(20, 300, 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors, covered = errors_at(0.7, fitted, *histories(20, life, 1))
    assert errors.abs().mean() < (0.08 if life == 300 else 0.25)
    assert covered.mean() > 0.7
    messages = [str(each.message) for each in caught]
    n_named = max((int(m.split()[0]) for m in messages if "how fast" in m), default=0)
    assert n_named <= 3 if life == 300 else n_named >= 18  # of 20 cells


def test_nothing_is_left_once_the_measured_soh_has_reached_the_threshold():
    X, y = histories(6, 100, 0)
    assert (model().fit(X, y).predict(X)[y.rolling(5).max() < 0.8] == 0).all()


def test_a_life_does_not_end_before_the_soh_has_been_above_the_threshold():
    X, y = fleet([100, 140, 180])
    y.iloc[:6] = 0.78
    assert model().fit(X, y).lives_[100] == 100
    y[100] = 0.78
    with pytest.warns(DataWarning, match="never above"):
        model().fit(X, y)


def test_a_used_cell_under_the_threshold_has_nothing_left_unless_it_climbs():
    fitted = model().fit(*histories(6, 100, 0))
    cycles = pd.Index(range(1, 21), name="cycle")
    for gain, has_life in (-0.0003, False), (0.001, True):
        used = pd.DataFrame(
            {"capacity": 2.4 * (0.77 + gain * cycles.to_numpy())}, cycles
        )
        assert (fitted.predict(used)[-1] > 0) == has_life


@pytest.mark.filterwarnings("ignore:.*in how fast they fade")
def test_a_used_cell_is_covered_in_its_last_cycles_by_a_narrow_interval():
    fitted, (X, y) = model().fit(*histories(20, 150, 0)), histories(20, 150, 1)
    left = pd.Series(fitted.target(X, y), X.index)
    used, left = X[left <= 40], left[left <= 40]
    used = used.set_index(used.groupby("run").cumcount().rename("cycle"), append=True)
    low, high = fitted.predict_interval(used.droplevel(1)).T
    last = left.between(1, 10)
    assert left.between(low, high)[last].mean() > 0.85
    assert np.mean((high - low)[last]) < 30


def test_sparse_check_ups_are_not_repaired_as_outliers():
    fitted = model().fit(*histories(20, 300, 0))
    X, y = (part.loc["cell_00"][24::25] for part in histories(1, 300, 1))
    X = X.iloc[: np.sum(y > 0.81) + 1].copy()
    X.iloc[-1] = 2.4 * 0.78
    assert fitted.predict(X)[-1] == 0


def test_a_time_beside_the_cycle_and_a_glitch_change_little():
    X, y = histories(6, 100, 0)
    expected = model().fit(X, y).predict(X)
    table = X.reset_index().eval("time = 3600 * cycle").rename(columns={"cycle": "Cyc"})
    assert (model().fit(table, y).predict(table) == expected).all()
    glitch = np.where(np.arange(len(y)) == 30, 28, 1)
    found = model().fit(X.mul(glitch, axis=0), y * glitch).predict(X)
    assert ((found == 0) == (expected == 0)).all()


def test_a_capacity_is_refused_as_the_target():
    X, y = histories(3, 100, 0)
    with pytest.raises(DataError, match="or a capacity"):
        model().fit(X, 2.4 * y)


def smooth_fade(lives, seed):
    rng, cells = np.random.default_rng(seed), {}
    for life in lives:
        age = np.arange(1, int(1.15 * life)) / life
        soh = 1 - 0.1 * (age + age**3) + rng.normal(0, 0.001, len(age))
        cells[life] = pd.DataFrame({"soh": soh}, range(1, len(age) + 1))
    return pd.concat(cells, names=["run", "cycle"])


@pytest.fixture(scope="module")
def without_check_ups():
    X = smooth_fade(range(200, 400, 25), 0)
    return model().set_params(n_estimators=20).fit(X, X["soh"])


@pytest.mark.parametrize(
    "added",
    [
        lambda n: 0.04 * (n % 100 < 3),
        lambda n: 0.015 * (n % 25 > 20),
        lambda n: -0.03 * (n % 60 < 5),
        lambda n: -0.15 * (n % 90 > 77),
        lambda n: 0.03 * np.exp(-((n + 30) % 70) / 5),
    ],
    ids=["slow", "frequent", "fast", "under_the_threshold", "rests"],
)
def test_check_ups_that_training_lacked_leave_the_life_alone(without_check_ups, added):
    X = smooth_fade([290], 1)[:230]
    left = without_check_ups.predict(X.add(added(np.arange(230)), axis=0))
    np.testing.assert_allclose(left[110:], 289 - np.arange(110, 230), rtol=0.15)


def test_a_sudden_loss_is_warned_of_and_then_believed(without_check_ups):
    X = smooth_fade([290], 1)[:180]
    X.iloc[150:] -= 0.2
    with pytest.warns(DataWarning, match="sudden drop"):
        so_far = without_check_ups.predict_interval(X[:158])
    assert so_far[-1, 0] == 0 < so_far[-1, 1]
    whole = without_check_ups.predict_interval(X)
    np.testing.assert_allclose(whole[:158], so_far)
    assert whole[-1, 1] == 0


WEEK = 7 * 86400


def weekly_fleet(n_banks, seed):
    """A table like that of health.assess, and each row's true seconds left and life."""
    rng, banks = np.random.default_rng(seed), {}
    for bank in range(n_banks):
        life, linear = 150 * rng.lognormal(0, 0.2), rng.uniform(0.4, 0.8)
        age = (weeks := np.arange(1, int(1.2 * life))) / life
        soh = rng.normal(1 - 0.2 * (linear * age + (1 - linear) * age**3), 0.005)
        soh[rng.random(len(soh)) < 0.3] = np.nan
        columns = {"time": weeks * WEEK, "capacity": 100 * soh, "soh": soh}
        columns |= {"left": (life - weeks) * WEEK, "life": life * WEEK}
        banks[bank] = pd.DataFrame(columns).set_index("time")[
            rng.random(len(soh)) > 0.1
        ]
    table = pd.concat(banks, names=["run"]).eval("capacity_lower = 0.98 * capacity")
    table = table.assign(capacity_upper=np.inf, resistance=np.nan, source="bms")
    left, life = table.pop("left"), table.pop("life")
    return table.assign(end_of_life=pd.NaT), left, life


@pytest.fixture(scope="module")
def by_weeks():
    table = weekly_fleet(16, 0)[0]
    return model().fit(table[["capacity"]], table["soh"]), table


@pytest.mark.filterwarnings("ignore:.*in how fast they fade")
def test_a_fleets_weeks_beat_a_line_through_them_and_are_covered(by_weeks):
    (fitted, _), (table, left, life) = by_weeks, weekly_fleet(16, 1)
    X, rows = table[["capacity"]], (left / life).between(0.1, 0.5)

    def by_line(soh):
        time = soh.index.get_level_values("time").to_series(index=soh.index)
        past = time.where(soh.notna()).expanding()
        slope = past.cov(soh) / past.var()
        return past.mean() + (0.8 - soh.expanding().mean()) / slope - time

    line = table["soh"].groupby("run").transform(by_line)
    error = ((fitted.predict(X) - left) / life)[rows].abs().mean()
    assert error < min(0.08, 0.5 * ((line - left) / life)[rows].abs().mean())
    assert left.between(*fitted.predict_interval(X).T)[rows].mean() > 0.8
    assert fitted.score(X, table["soh"]) > 0.7


def test_dates_and_the_whole_table_give_the_same_seconds(by_weeks):
    fitted, table = by_weeks
    dated = table.rename(lambda s: pd.Timestamp(s, unit="s", tz="UTC"), level="time")
    found = model().fit(dated, dated["soh"]).predict(dated)
    np.testing.assert_allclose(found, fitted.predict(table), atol=WEEK)


def test_weeks_that_show_nothing_count_down(by_weeks):
    fitted, table = by_weeks
    X = table[["capacity"]].dropna()[:50].copy()
    X.iloc[40:] = np.nan
    ends = fitted.predict(X) + X.index.get_level_values("time")
    np.testing.assert_allclose(ends[40:], ends[39])
    with pytest.warns(DataWarning, match="NaN in every row"):
        assert (fitted.predict_interval(X[40:])[:, 0] == 0).all()


def test_labels_that_cannot_serve_are_named():
    table = weekly_fleet(4, 0)[0]
    with pytest.raises(DataError, match="NaN in every row"):
        model().fit(table, table["resistance"])
    table.loc[[0], "capacity"] *= 2
    with pytest.warns(DataWarning, match="rated from 100 to 200 Ah"):
        model().fit(table[["capacity"]], table["soh"])
