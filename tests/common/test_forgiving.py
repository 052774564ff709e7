"""Other names, gaps and failures, on every estimator that they apply to."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.io import read_log
from skbattery.model_selection import RunKFold, stress_test
from skbattery.physics import CoulombCounter, EquivalentCircuit, KalmanSOC, OCVLookup
from skbattery.preprocessing import label_soc
from tests.common.test_callers import CURVE
from tests.common.test_contract import assert_same, complaint, every, on_logs, own
from tests.solar_banks import solar_log
from tests.support import ESTIMATORS, ON_DISCHARGES, answer, data, fitted, rmse, small

STREAMS = [name for name in ESTIMATORS if hasattr(ESTIMATORS[name], "stream")]
PHYSICAL = [*STREAMS, "EquivalentCircuit", "OCVLookup"]
streams = pytest.mark.parametrize("name", STREAMS)


def as_exported(X):
    """Return a log under a cycler's names and in its units."""
    table = X.reset_index()
    table = table.assign(
        time=table["time"] / 60,
        current=1000 * table["current"],
        temperature=table["temperature"] * 1.8 + 32,
    )
    names = {"time": "Test_Time(min)", "voltage": "Voltage(V)"}
    names |= {"current": "Current(mA)", "temperature": "Temp (°F)"}
    names |= {f"voltage_{k + 1}": f"cell_voltage[{k}]" for k in range(4)}
    return table.rename(columns=names)


def one_run(name):
    X, _ = data(name)
    return X.loc[X.index[0][0]].reset_index()


def feed(stream, log):
    return [stream.update(**row) for row in log.to_dict("records")]


@on_logs
def test_the_readers_names_and_units_are_known(name):
    X, _ = data(name)
    assert_same(answer(fitted(name), as_exported(X)), answer(fitted(name), X))


@pytest.mark.parametrize("name", [*PHYSICAL, *sorted(ON_DISCHARGES), "ELMRegressor"])
def test_they_are_known_in_fit_too(name):
    X, y = data(name)
    model = small(name).fit(as_exported(X), y)
    assert rmse(answer(model, X), answer(fitted(name), X)) < 1e-3


def test_a_guess_or_an_unread_temperature_is_pointed_out():
    X, y = data("")
    with pytest.warns(DataWarning, match="Took 'pouch_temp' as the temperature"):
        OCVLookup().fit(X.rename(columns={"temperature": "pouch_temp"}), y)
    with pytest.warns(DataWarning, match="'Temp' looks like a temperature"):
        OCVLookup().fit(X.drop(columns="temperature").assign(Temp="25 °C"), y)


def test_read_log_takes_a_table_and_leaves_it_alone():
    X, _ = data("")
    table = as_exported(X)
    log = read_log(table)
    assert_same(log, X)
    assert_same(log.index.get_level_values("time"), X.index.get_level_values("time"))
    pd.testing.assert_frame_equal(table, as_exported(X))
    assert_same(read_log(X), X)


@on_logs
def test_a_missing_temperature_is_the_last_one(name):
    X, _ = data(name)
    is_lost = X.groupby("run").cumcount() % 9 > 5
    gappy = X.assign(temperature=X["temperature"].mask(is_lost))
    expected = answer(fitted(name), gappy.ffill())
    if name in ON_DISCHARGES:  # they read only a run's first
        assert_same(answer(fitted(name), gappy), expected)
        return
    with pytest.warns(DataWarning, match="last temperature stands in") as caught:
        assert_same(answer(fitted(name), gappy), expected)
    assert len(caught) == 1


@streams
def test_a_stream_without_temperatures_agrees_with_predict(name):
    log = one_run(name)
    log.loc[(log.index < 3) | (log.index % 7 > 3), "temperature"] = np.nan
    with pytest.warns(DataWarning, match="last temperature stands in") as caught:
        stream = fitted(name).stream()
        socs = feed(stream, log[:40])
        socs += feed(pickle.loads(pickle.dumps(stream)), log[40:])
        assert_same(socs, fitted(name).predict(log))
    assert len(caught) == 2


@pytest.mark.parametrize("dies_at", [0, 5, None])
def test_a_dead_cell_is_reported_by_a_table_and_a_stream(dies_at):
    model, log = fitted("PackSOC"), one_run("PackSOC")
    log.loc[dies_at:, "voltage_3"] = 0.0
    log = log.drop(columns="voltage_3") if dies_at is None else log
    for compute in model.predict, lambda log: feed(model.stream(), log):
        with pytest.warns(DataWarning, match="'voltage_3'") as caught:
            compute(log)
        assert len(caught) == 1


@streams
def test_a_stream_starts_from_its_own_soc(name):
    log, model = one_run(name), fitted(name)
    usual = feed(model.stream(), log[:1])[0]
    told = feed(model.stream(initial_soc=usual - 0.015), log[:1])[0]
    assert told < usual - 0.004
    assert feed(model.stream(), log[:1])[0] == usual
    with pytest.raises(ValueError, match="initial_soc"):
        model.stream(initial_soc=60)


@streams
@pytest.mark.parametrize(
    ("column", "factor", "words"),
    [
        ("voltage", 1000, "it is in V"),
        ("current", 1000, "it is in A"),
        ("current", -1, "discharge-positive"),
        ("time", 1 / 60, "time is in s"),
        ("time", 1000, "is in s"),
    ],
)
def test_a_stream_notices_a_wrong_unit_or_sign(name, column, factor, words):
    log = one_run(name)
    log[log.filter(regex=f"^{column}").columns] *= factor
    if (name, column) == ("PackSOC", "voltage"):
        words = "NaN, impossible"
    assert words in complaint(feed, fitted(name).stream(), log)


@pytest.mark.parametrize("name", [*STREAMS, "RollingFeatures", "RecurrentRegressor"])
def test_time_in_minutes_is_noticed(name):
    log = one_run(name)
    assert "time is in s" in complaint(
        answer, fitted(name), log.eval("time = time / 60")
    )


def test_minutes_are_noticed_where_the_rows_are_a_minute_apart_and_in_fit():
    X, y = solar_log("LFP")
    model = CoulombCounter().fit(X, y)
    model.pace_["step"] = 1.0  # as if it had been fitted on a quicker log
    assert "time is in s" in complaint(model.predict, X.eval("time = time / 60"))
    X, y = data("")
    assert "time is in s" in complaint(
        model.fit, X.reset_index().eval("time = time / 60"), y
    )


@pytest.mark.parametrize("name", PHYSICAL)
def test_depth_of_discharge_is_no_soc(name):
    X, y = data(name)
    assert "depth of discharge" in complaint(small(name).fit, X, 1 - y)


def circuit(**changes):
    values = {"capacity": 3.0, "ocv": CURVE, "r0": 0.03, "branches": [(0.02, 5000)]}
    return EquivalentCircuit.from_parameters(**values | changes)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (OCVLookup(CURVE, resistance=30), "not mΩ"),
        (KalmanSOC(circuit(r0=30)), "not mΩ"),
        (KalmanSOC(circuit(branches=[(20, 5)])), "not mΩ"),
        (KalmanSOC(circuit(capacity=3000)), "not mAh"),
        (KalmanSOC(circuit(ocv=([0, 1], [3000, 4200]))), "both are in V"),
        (CoulombCounter(3000, 1.0), "not mAh"),
    ],
)
def test_an_argument_in_another_unit_is_noticed(model, words, recwarn):
    X, y = data("")
    model.fit(X, y if isinstance(model, KalmanSOC) else None)
    assert words in " ".join(str(each.message) for each in recwarn)


def test_labels_are_made_from_other_names():
    X, _ = solar_log("LFP")
    table = X.assign(temperature=25.0).set_index("time")
    assert_same(label_soc(as_exported(table), 100), label_soc(X, 100))


@every
def test_a_fit_that_fails_changes_nothing(name):
    X, y = data(name)
    model, fresh = copy.deepcopy(fitted(name)), small(name)

    def fail(*arguments):
        vars(arguments[0]).update(soc_scale_=7.0, n_features_in_=0)
        raise KeyboardInterrupt

    for estimator in model, fresh:
        kind = type("Failing", (type(estimator),), {"fit": fail})
        estimator.__class__, before = kind, dict(vars(estimator))
        with pytest.raises(KeyboardInterrupt):
            estimator.fit(X, y)
        assert vars(estimator).keys() == before.keys()
    model.__class__ = type(fitted(name))
    with pytest.raises(ValueError):
        model.fit(X.assign(note="text").drop(columns=X.columns[:2]), y[:5])
    assert_same(answer(model, X), answer(fitted(name), X))


@own
@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
def test_it_answers_as_shap_calls_it(name):
    X, y = (part.loc[part.index[0][0]].to_numpy() for part in data(name))
    model = small(name).fit(X, y)
    expected, model.feature_names_in_ = answer(model, X), None
    assert_same(answer(model, X), expected)


def test_a_mislabelled_cell_with_no_weight_does_no_harm():
    X, soh = data("SOHRegressor")
    is_bad = X.index.get_level_values("run") == X.index[0][0]
    errors = [
        rmse(small("SOHRegressor").fit(X, soh - 0.15 * is_bad, w).predict(X), soh)
        for w in (None, np.where(is_bad, 1e-3, 1.0))
    ]
    assert errors[1] < errors[0] / 2


def test_a_packs_cells_may_be_numbered_from_0_or_be_fewer():
    model, (X, y) = fitted("PackSOC"), data("PackSOC")
    from_0 = X.rename(columns={f"voltage_{k + 1}": f"voltage_{k}" for k in range(4)})
    assert_same(model.predict(from_0), model.predict(X))
    assert small("PackSOC").fit(from_0, y).cells_ == [f"voltage_{k}" for k in range(4)]
    three = X.assign(voltage=X["voltage"] - X["voltage_4"]).drop(columns="voltage_4")
    assert list(model.predict_cells(three)) == ["soc_1", "soc_2", "soc_3"]


@streams
def test_a_stream_knows_the_readers_names(name):
    log = one_run(name)[:40]
    names = {"temperature": "temp"} | {f"voltage_{k}": f"cell_{k}" for k in range(5)}
    model = fitted(name)
    assert feed(model.stream(), log.rename(columns=names)) == feed(model.stream(), log)


@on_logs
def test_a_clock_under_another_name_may_be_the_index(name):
    X, _ = data(name)
    found = answer(fitted(name), X.rename_axis(["run", "Time (s)"]))
    assert_same(found, answer(fitted(name), X))


@pytest.mark.parametrize("name", ["RemainingLifeRegressor", "SOHRegressor"])
def test_cycles_are_known_under_a_cyclers_name(name):
    X, y = (part[::3] for part in data(name))
    table = X.reset_index().rename(columns={"cycle": "Cycle_Index"})
    assert_same(
        small(name).fit(table, y).score(table, y), small(name).fit(X, y).score(X, y)
    )


def test_the_tools_know_the_readers_names():
    X, y = data("")
    table, models = as_exported(X), [fitted("CoulombCounter")]
    assert_same(
        stress_test(models, table, y, random_state=0),
        stress_test(models, X, y, random_state=0),
    )
    one = X.index.get_level_values("run") == X.index[0][0]
    folds = (RunKFold(3, gap=110).split(each[one]) for each in (table, X))
    assert all(list(a[0]) == list(b[0]) for a, b in zip(*folds, strict=True))


def test_a_scale_in_a_label_is_applied():
    X, _ = data("")
    table = X.assign(current=100 * X["current"]).rename(
        columns={"current": "current_10mA"}
    )
    assert_same(read_log(table)["current"], X["current"])


@on_logs
def test_a_code_for_unavailable_is_withstood_or_pointed_out(name):
    X, _ = data(name)
    X.iloc[50, X.columns.get_loc("current")] = -3276.8
    if "unavailable" not in complaint(answer, fitted(name), X):
        assert rmse(answer(fitted(name), X), answer(fitted(name), data(name)[0])) < 0.01


def test_a_counters_stream_points_out_each_signals_code():
    log = one_run("")
    log.loc[10, "temperature"], log.loc[50, "current"] = -127, -3276.8
    said = complaint(feed, fitted("CoulombCounter").stream(), log)
    assert "temperature is -127 in 1 row" in said and "current is -3276.8 in" in said


@streams
def test_one_fault_does_not_hide_the_next_from_a_stream(name):
    log = one_run(name).eval("current = -current")
    log.loc[0, "temperature"] = 85.0
    assert "discharge-positive" in complaint(feed, fitted(name).stream(), log)


@pytest.mark.parametrize(
    ("change", "words"),
    [("current = 1000 * current", "not mA"), ("time = time / 60", "is in s")],
)
def test_a_wrong_unit_is_noticed_with_no_labels_to_go_by(change, words):
    X, _ = make_drive_cycles(2, sample_period=10, initial_soc=1.0, random_state=0)
    log = X.reset_index().eval(change)
    assert words in complaint(CoulombCounter(3.0, initial_soc=1.0).fit, log)
    assert words in complaint(lambda: label_soc(log, capacity=3))


def test_a_circuit_notices_depth_of_discharge_and_kelvins():
    (X, y), model = data(""), fitted("EquivalentCircuit")
    assert "depth of discharge" in complaint(model.predict, X.assign(soc=1 - y))
    assert "not K" in complaint(model.parameters, 0.5, 273.15)


def test_a_cell_that_misses_a_reading_after_a_gap_is_not_lost():
    model, log = fitted("PackSOC"), one_run("PackSOC")[:80]
    log.loc[79, ["time", "voltage_2"]] = 1e5, np.nan
    assert not complaint(model.predict, log) + complaint(feed, model.stream(), log)
