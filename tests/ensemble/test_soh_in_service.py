"""Fit on whole charges in the lab; predict from partial ones, and for used cells."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict

from skbattery._cycles import Line
from skbattery.datasets import make_ageing
from skbattery.ensemble import SOHRegressor
from skbattery.exceptions import DataError, DataWarning
from skbattery.forecasting import RemainingLifeRegressor
from skbattery.model_selection import RunKFold
from skbattery.neural import CNNBiLSTMAttentionRegressor
from skbattery.preprocessing import label_soh, make_horizons, summarize_cycles
from tests.ageing_logs import (
    cell,
    lab,
    stretches,
    summarize,
)
from tests.support import rmse


def covered(model, X, y):
    low, high = np.moveaxis(model.predict_interval(X), -1, 0)
    return (low <= np.asarray(y)) & (np.asarray(y) <= high)


def renumbered(table, after):
    late = table[table.index.get_level_values("cycle") > after]
    return late.rename(lambda number: number - after, level="cycle")


@pytest.fixture(scope="module")
def training():
    return lab(n_cells=5)


@pytest.fixture(scope="module")
def model(training):
    return SOHRegressor(n_estimators=8, random_state=0).fit(*training)


@pytest.fixture(scope="module")
def field():
    return cell(0.28, 0.042)


def test_a_window_means_the_same_volts_in_a_cut_log_or_is_unknown(field):
    # The sensor reads 8 mV high, so only the whole log shows a top, and a wrong one.
    log = field[0].assign(voltage=field[0]["voltage"] + 0.008)
    with pytest.warns(DataWarning, match="taken to be 4.2 V.*top_voltage="):
        cut = summarize_cycles(stretches(log))
    windows, whole = (t.filter(like="window") for t in (cut, summarize_cycles(log)))
    edges = 4.2 * np.arange(89, 100, 2) / 100
    crossed = (edges[:-1] >= cut[["start_voltage"]].to_numpy()) & (
        edges[1:] <= cut[["end_voltage"]].to_numpy()
    )
    assert cut["partial_charge"].all() and crossed.any(axis=1).all()
    assert_allclose(windows, whole.where(crossed))


def test_with_no_discharges_or_numbers_each_charge_is_a_row(field):
    log = stretches(field[0])
    pd.testing.assert_frame_equal(summarize(log.drop(columns="cycle")), summarize(log))


def test_a_top_voltage_that_the_log_belies_is_refused(field):
    with pytest.raises(DataError, match=r"top_voltage is 3\.65 V, but the log reaches"):
        summarize(field[0], top=3.65)


@pytest.mark.parametrize("logs_discharges", [True, False])
def test_topping_up_never_passes_for_a_whole_charge(model, logs_discharges):
    log, soh = cell(0.28, start=0.35)
    if logs_discharges:
        with pytest.warns(DataWarning, match="never empty"):
            X = summarize_cycles(log)
    else:
        X = summarize_cycles(log[log["current"] >= 0])
    assert rmse(model.predict(X), soh) < 0.02
    assert covered(model, X, soh).mean() > 0.8


@pytest.mark.parametrize("dropped", ["^$", "_charge$|spike", "charge|time"])
def test_stretches_are_read_whatever_columns_are_kept(training, field, dropped):
    X = training[0].drop(columns=training[0].filter(regex=dropped))
    model = SOHRegressor(n_estimators=4, random_state=0).fit(X, training[1])
    cut = summarize(stretches(field[0]))[X.columns]
    assert rmse(model.predict(cut), field[1]) < 0.02
    assert covered(model, cut, field[1]).mean() > 0.8


def test_the_interval_follows_the_evidence(model, field):
    logs = field[0], stretches(field[0]), stretches(field[0], width=0.02)
    whole, wide, narrow = (
        np.diff(model.predict_interval(summarize(log))).ravel() for log in logs
    )
    assert whole.mean() < wide.mean() < narrow.mean()
    assert narrow[0] > 1.3 * narrow[20]


def test_partial_charges_take_over_from_whole_ones_and_see_no_future(model, field):
    log, soh = field
    X = summarize(
        pd.concat([log.query("cycle <= 10"), stretches(log).query("cycle > 10")])
    )
    assert np.abs(model.predict(X) - soh).max() < 0.025
    assert_allclose(model.predict(X[:30]), model.predict(X)[:30])


def test_windows_at_other_volts_are_noticed_and_left_out():
    model = SOHRegressor(n_estimators=4, random_state=0).fit(*lab(top=4.35))
    log, soh = cell(0.28, top=4.35)
    X = summarize(stretches(log, lowest=3.88, highest=4.0))
    with pytest.warns(DataWarning, match="other voltages.*top_voltage=4.35"):
        assert rmse(model.predict(X), soh) < 0.03


def test_another_current_is_corrected_for_and_pointed_out(model):
    log, soh = cell(0.28, amps=0.5)
    with pytest.warns(DataWarning, match=r"about 0\.5 A, against 1 A"):
        assert rmse(model.predict(summarize(stretches(log, amps=0.5))), soh) < 0.03


def test_charges_that_tell_nothing_get_a_warning_and_a_wide_interval(model, field):
    X = summarize(stretches(field[0], lowest=3.4, highest=3.5))
    with pytest.warns(DataWarning, match="tell nothing.*3.738 to 4.158 V"):
        assert covered(model, renumbered(X, 40), field[1][40:]).mean() >= 0.8


@pytest.mark.parametrize(
    "blind", [SOHRegressor(n_estimators=1), CNNBiLSTMAttentionRegressor(max_epochs=1)]
)
def test_a_model_that_cannot_read_partial_charges_says_so(training, field, blind):
    columns = ["charge", "partial_charge"]
    blind.fit(training[0][columns], training[1])
    with pytest.warns(DataWarning, match="mostly partial charges"):
        blind.predict(summarize(stretches(field[0]))[columns])


def test_it_can_be_fitted_on_partial_charges_too(field):
    cells = [cell(fade) for fade in (0.1, 0.2, 0.3)]
    log = pd.concat([stretches(c[0]) for c in cells], keys=list("abc"), names=["run"])
    X = summarize(log).drop(columns="capacity")
    model = SOHRegressor(n_estimators=8, random_state=0)
    model.fit(X, np.concatenate([c[1] for c in cells]))
    assert rmse(model.predict(summarize(stretches(field[0]))), field[1]) < 0.03


def test_the_interval_widens_below_the_health_seen_in_training():
    (X, y), (X_test, y_test) = (
        make_ageing(n, life=150, random_state=s) for s, n in enumerate([20, 6])
    )
    model = SOHRegressor(n_estimators=8, random_state=0).fit(X[y > 0.9], y[y > 0.9])
    width, old = np.diff(model.predict_interval(X_test)).ravel(), y_test < 0.82
    assert width[old].mean() > 2 * width[y_test > 0.92].mean()
    assert covered(model, X_test, y_test)[old].mean() > 0.8


# A cell that has hardly faded by then does look new, and short-lived.
@pytest.mark.filterwarnings("ignore:.*in how fast they fade")
@pytest.mark.parametrize("kind", [SOHRegressor, RemainingLifeRegressor])
def test_a_used_cell_numbered_from_1_is_not_taken_for_new(kind):
    (X, y), (X_test, y_test) = (
        make_ageing(20, life=150, random_state=s) for s in (0, 1)
    )
    model = kind(n_estimators=8, random_state=0).fit(X, y)
    if kind is RemainingLifeRegressor:
        y_test = pd.Series(model.target(X_test, y_test), X_test.index)
    used, truth = renumbered(X_test, 90), renumbered(y_test, 90)
    assert abs(np.mean(model.predict(used) - truth)) < 0.1 * y_test.std()
    assert covered(model, used, truth).mean() > 0.8


def test_labels_come_from_a_raw_log_and_leaks_are_dropped(field):
    log, soh = field
    X, y = label_soh(log, capacity=2.0)
    assert_allclose(y, soh, atol=0.004)
    assert "capacity" not in X and "charge" in X
    given = label_soh(log.assign(soh=100 * soh[log["cycle"]].to_numpy()))[1]
    assert_allclose(given, soh)

    table = X.assign(capacity=2 * y, Discharge_Energy=7 * y).reset_index()
    table.loc[7, "capacity"] = 0.5
    with pytest.warns(DataWarning, match="1 cycle.* left out"):
        X, y = label_soh(table[::-1], capacity=2.0)
    assert set(table) - set(X) == {"capacity", "Discharge_Energy"}
    assert_allclose(y, soh[X["cycle"]], atol=0.004)
    with pytest.raises(DataError, match="Check capacity="):
        label_soh(log, capacity=2000)


def test_nasa_cells_left_out(data_folder):
    log = pd.read_parquet(data_folder / "nasa_log.parquet").dropna()
    labels = pd.read_csv(data_folder / "nasa_capacity.csv", index_col=["run", "cycle"])
    X = summarize_cycles(log).drop(columns="capacity")
    X, Y = make_horizons(X, labels["capacity"].reindex(X.index) / 2, (0, 1, 2))
    charge = X[["charge"]].mask(X["partial_charge"]).groupby("run").ffill().bfill()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        cut = summarize_cycles(stretches(log, amps=1.4))
        results = {"whole": [], "line": [], "cleaned line": [], "cut": [], "used": []}
        for run in X.index.unique("run"):
            train = X.drop(run, level="run"), Y.drop(run, level="run")
            model = SOHRegressor(random_state=0).fit(*train)
            own, truth = X.loc[[run]], Y.loc[[run]]
            line = Line("charge").fit(*train).predict(own)
            results["cleaned line"].append((line - truth, truth))
            line = LinearRegression().fit(charge.drop(run, level="run"), train[1])
            results["line"].append((line.predict(charge.loc[[run]]) - truth, truth))
            shared = truth.index.intersection(cut.index)
            for case, (table, y) in {
                "whole": (own, truth),
                "cut": (cut.loc[shared], truth.loc[shared]),
                "used": (renumbered(own, 100), renumbered(truth, 100)),
            }.items():
                results[case].append(
                    (model.predict(table) - y, covered(model, table, y))
                )
    error, inside = (
        {
            case: np.vstack([part[k] for part in parts])
            for case, parts in results.items()
        }
        for k in (0, 1)
    )
    assert rmse(error["whole"], 0) < 0.85 * rmse(error["line"], 0)
    assert rmse(error["whole"], 0) < rmse(error["cleaned line"], 0)
    assert rmse(error["cut"][:, 0], 0) < 0.02 and inside["cut"].mean() > 0.8
    assert abs(error["used"].mean()) < 0.01 and inside["used"].mean() > 0.8


@pytest.mark.parametrize("kind", [SOHRegressor, RemainingLifeRegressor])
@pytest.mark.parametrize("column", ["start_temperature", "ic_peak_voltage"])
def test_a_cell_unlike_those_of_training_is_named_and_its_interval_widens(kind, column):
    (X, y), (X_test, _) = (
        make_ageing(n, chemistry="nmc", life=80, random_state=s)
        for s, n in enumerate([20, 4])
    )
    model = kind(n_estimators=4, random_state=0).fit(X, y)
    with warnings.catch_warnings(action="error"):
        usual = np.diff(model.predict_interval(X_test)).mean()
    X_test[column] += 15 if "temperature" in column else 0.1
    with pytest.warns(DataWarning, match=f"unlike the training cells.*{column}"):
        assert np.diff(model.predict_interval(X_test)).mean() > 1.5 * usual


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
def test_a_few_real_cells_do_not_lose_to_the_line(data_folder):
    log = pd.read_parquet(data_folder / "nasa_log.parquet").query("80 < cycle <= 130")
    X, soh = label_soh(log.dropna(), capacity=2.0)
    ours, line = (
        rmse(cross_val_predict(model, X, soh, cv=RunKFold(4)), soh)
        for model in (SOHRegressor(n_estimators=8, random_state=0), Line("charge"))
    )
    assert ours < 1.05 * line
