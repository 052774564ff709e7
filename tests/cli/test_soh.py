import json

import pandas as pd
import pytest

from skbattery.datasets import make_ageing
from tests.ageing_logs import cell, stretches
from tests.support import rmse


def test_fit_on_whole_cycles_and_predict_from_partial_charges(command):
    for name, fade in {"a": 0.2, "b": 0.25, "c": 0.3}.items():
        cell(fade, top=4.35)[0].to_csv(f"{name}.csv", index=False)
    log, soh = cell(0.28, top=4.35)
    stretches(log, lowest=3.88, highest=4.0).to_csv("field.csv", index=False)
    assert command("fit a.csv b.csv c.csv --task soh --capacity 2 -o m").code == 0

    assert "--top-voltage 4.35" in command("predict m field.csv -o soh.csv").err
    result = command("predict m field.csv -o soh.csv --top-voltage 4.35")
    assert "--top-voltage" not in result.err
    assert rmse(pd.read_csv("soh.csv")["soh"], soh) < 0.02

    line = "compare a.csv b.csv --task soh --capacity 2 --models mean --json"
    errors = {r["model"]: r["rmse"] for r in json.loads(command(line).out)["results"]}
    assert errors["charge-line"] < errors["cycle-line"] < errors["mean"]


@pytest.mark.parametrize(("column", "scale"), [("capacity", 2), ("soh", 100)])
def test_remaining_life_from_a_history_alone(command, column, scale):
    soh = make_ageing(5, life=60, random_state=0)[1]
    table = (scale * soh).to_frame(column).assign(temperature=25.0)
    table.to_csv("cells.csv")
    assert command("fit cells.csv --task soh --model life --capacity 2 -o m").code == 0
    assert command("predict m cells.csv -o left.csv").code == 0
    left = pd.read_csv("left.csv")["cycles_left"].to_numpy()
    assert (left[soh.rolling(5).max() < 0.8] == 0).all()
    assert (left[soh > 0.9] > 0).all()
