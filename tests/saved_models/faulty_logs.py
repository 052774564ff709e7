"""Tables that take an estimator through each of its rules for bad data."""

import numpy as np
import pandas as pd

from skbattery.datasets import make_ageing, make_discharges, make_drive_cycles
from tests import ageing_logs


def _joined(runs, axis):
    return pd.concat(runs, names=["run", axis])


def _edited(run, rows, column, value):
    run = run.copy()
    run.iloc[rows, run.columns.get_loc(column)] = value
    return run


def _spliced(run, stop, resume):
    """Skip some rows and close the clock up, so that the SOC jumps unannounced."""
    rows = pd.concat([run.iloc[:stop], run.iloc[resume:]])
    return rows.set_axis(run.index[: len(rows)])


def drives():
    def simulate(period, **settings):
        X, _ = make_drive_cycles(
            1, sample_period=period, profiles=("urban",), random_state=5, **settings
        )
        return X.droplevel("run")

    whole, dense = simulate(20, initial_soc=0.95), simulate(2, initial_soc=0.8)
    run, n = whole.iloc[:60], len(whole)
    spiked = _edited(_edited(run, [0, 20], "voltage", 2.0), [30], "voltage", 8.4)
    spiked = _edited(spiked, [10, 40, 41, 42], "current", -900.0)
    back = whole.iloc[:-40:-1] * [1, -1, 1] + [0.25, 0, 0]
    runs = {
        "holes": whole.iloc[np.r_[0:20, 29:40, 40, 40, 58:70, 150:175]],
        "late second row": whole.iloc[np.r_[0, 181:195]],
        "slow second row": whole.iloc[np.r_[0, 170:185]],
        "dense, with gaps": dense.iloc[np.r_[0:30, 85:110, 175:200]],
        "sparse": whole.iloc[::8],
        "outliers": spiked,
        "missing voltage": _edited(run, np.r_[0:3, 20:35], "voltage", np.nan),
        "cold start": whole.iloc[n // 2 : n // 2 + 40],
        "early jump": _spliced(whole, 5, n // 5).iloc[:40],
        "small jump": _spliced(whole, 30, 30 + n // 5).iloc[:60],
        "large jump": _spliced(whole, 30, 30 + n // 2).iloc[:60],
        "dense jump": _spliced(dense, 10, len(dense) // 2).iloc[:90],
        "high offset": run + np.array([0, 0.3, 0]),
        "low offset": run - np.array([0, 0.3, 0]),
        "unseen heat and load": run * [1, 2.5, 1] + [0, 0, 30],
        "overfull": run.iloc[:25] + np.array([0.3, 0, 0]),
        "past empty": whole.iloc[-30:] - np.array([0.3, 0, 0]),
        "charge from empty": back.set_axis(whole.index[: len(back)]),
        "shorted": _edited(run, slice(20, 50), "voltage", 4.3) * [1, 3, 1],
        "stuck voltage": _edited(dense[:150], slice(None), "voltage", 3.9) * [1, 3, 1],
        "rest": _edited(run.iloc[:30], slice(10, None), "current", 0.0),
    }
    return _joined(runs, "time")


def cycles():
    X, _ = make_ageing(1, life=90, final_soh=0.6, random_state=5)
    whole = X.droplevel("run")
    cell, column = whole.iloc[:40], "charge_time"
    usual = cell[column].median()
    runs = {
        "whole": whole,
        "gaps": whole.iloc[np.r_[0:8, 12:20, 50:60]],
        "mid-life": whole.iloc[30:50],
        "nearly new": whole.iloc[14:30],
        "missing": _edited(cell, [0, 1, 10, 11], column, [np.nan, np.inf] * 2),
        "outliers": _edited(cell, [0, 1, 12, 20, 21], column, 9 * usual),
        "odd start": _edited(cell[:8], [0, 1], column, [0.45 * usual, 1.4 * usual]),
        "shift": _edited(cell, slice(15, None), column, usual / 2),
    }
    return _joined(runs, "cycle")


def partial_charges():
    whole, _ = ageing_logs.cell(0.27, 0.043)
    whole = whole[whole["cycle"] <= 30]
    cut = ageing_logs.stretches(whole)
    logs = {
        "whole": whole,
        "used": whole[whole["cycle"] > 20].eval("cycle = cycle - 20"),
        "partial": cut,
        "narrow": ageing_logs.stretches(whole, 0.06),
        "in service": pd.concat([whole.query("cycle <= 10"), cut.query("cycle > 10")]),
        "fast": ageing_logs.stretches(ageing_logs.cell(0.27, amps=1.5)[0], amps=1.5),
    }
    table = ageing_logs.summarize(pd.concat(logs, names=["run"]))
    return table.drop(columns="capacity").astype(float)


def discharges():
    rates = [0.5, 1.1, 2.0]
    X, _ = make_discharges(3, c_rates=rates, sample_period=60, random_state=5)
    slow, usual, fast = (run.droplevel("run") for _, run in X.groupby("run"))
    runs = {
        "slow": slow.iloc[::3],
        "fast": fast,
        "hole": usual.iloc[np.r_[0:10, 30 : len(usual)]],
        "late start": usual.iloc[25:45],
        "outliers": _edited(usual.iloc[:30], [5, 20], "voltage", [2.0, 8.4]),
        "rests": _edited(usual.iloc[:30], np.r_[0:3, 15:20], "current", 0.0),
        "no temperature": _edited(usual.iloc[:9], [0, 4, 5], "temperature", np.nan),
    }
    return _joined(runs, "time")


def packs():
    """Give each of the drives four cells: one low, one stale, one late and patchy."""
    X = drives()
    voltage, row = X["voltage"], X.groupby("run").cumcount()
    cells = {
        "voltage_1": (voltage + 0.004 * X["current"]).round(3),
        "voltage_2": voltage - 0.03 - 0.0005 * row,
        "voltage_3": voltage.where(row % 4 == 0).groupby("run").ffill(),
        "voltage_4": voltage.groupby("run").shift().where(row % 20 < 14, 65.535),
    }
    return X.assign(voltage=4.1 * voltage, current=X["current"] * 50 / 3, **cells)
