import io
import json

import pytest
from rich.console import Console

from skbattery.cli._inspect import render, summarize
from skbattery.exceptions import DataWarning
from skbattery.io._read import read_table


def shown(summary):
    console = Console(file=io.StringIO(), width=120)
    render(json.loads(json.dumps(summary, allow_nan=False)), console)
    return console.file.getvalue()


def test_log(export):
    path = export(
        "run,Time (min),U (mV),I,Cycle,[/bold]\n"
        "[red]b\x1b[2J,0,3700,0,1,x\n[red]b\x1b[2J,1,,0,1,x\n[red]b\x1b[2J,4,3600,0,2,x\n"
        "a,0,3500,0,1,x\n"
    )
    with pytest.warns(DataWarning):
        summary = summarize(read_table(path))
    assert summary["columns"]["voltage"] == {
        "unit": "V",
        "min": 3.5,
        "max": 3.7,
        "missing": 1,
    }
    assert [list(run.values())[1:] for run in summary["runs"]] == [
        [3, 240, 120, 2],
        [1, 0, None, 1],
    ]
    assert summary["cycles"] == 3
    text = shown(summary)
    for part in (
        "[red]b",
        "[/bold]",
        "U (mV)",
        "every 120 s (from 60 to 180 s)",
        "no number",
    ):
        assert part in text
    assert "\x1b" not in text


def test_cycle_table(export):
    summary = summarize(read_table(export("cycle,soh\n1,1.0\n2,0.9\n")))
    assert "A cycle table of 2 rows in 1 run(s), with 2 cycle(s)" in shown(summary)
