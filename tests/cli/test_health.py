"""``skbattery health``, on one battery's files and on a fleet's."""

import json
from pathlib import Path

import pytest

from tests.daily_cycles import daily_cycles, dated


def export(path, depths=(0.5, 1), capacity=90.0, start="2024-01-01"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    log = daily_cycles(depths, capacity).drop(columns="soc")
    dated(log, start).round({"voltage": 3, "current": 3}).to_csv(path, index=False)


def batteries(outcome):
    return {x["name"]: x for x in json.loads(outcome.out)["batteries"]}


@pytest.mark.parametrize(
    ("depths", "rating", "said"),
    [
        ((0.5, 1), "--capacity 100", "holds 90% of its rated 100 Ah. That is above"),
        ((0.5, 1), "--capacity 130", "holds 69% of its rated 130 Ah. That is below"),
        ((0.5, 1), "--capacity 112", "too near to tell"),
        ((0.5, 1), "", "For its SOH, pass --capacity"),
        ((0.5, 0.5), "--capacity 100", "does not show the capacity. It is at least 4"),
    ],
)
def test_the_verdict(command, depths, rating, said):
    export("bank.csv", depths)
    outcome = command(f"health bank.csv {rating}")
    assert (outcome.code, outcome.err) == (0, "")
    assert said in " ".join(outcome.out.split())
    assert "2 Jan 2024" in outcome.out


def test_a_batterys_files_are_one_history_and_a_bad_one_is_named(command):
    export("home/b.csv", capacity=100)
    export("home/a.csv", capacity=90, start="2024-06-01")
    Path("home/c.csv").write_text("a,b\n1,2\n")
    outcome = command("health home --json")
    assert (outcome.code, outcome.err.count("c.csv")) == (1, 1)
    assert list(json.loads(outcome.out)["failed"]) == [str(Path("home/c.csv"))]
    home = batteries(outcome)["home"]
    assert [round(x["capacity"]) for x in home["periods"]] == [100, 90]
    assert (round(home["capacity"]), home["as_of"][:10]) == (90, "2024-06-02")
    assert list(batteries(command("health home --json --fleet"))) == ["a", "b"]


@pytest.mark.parametrize("flags", ["", "--fleet", "--jobs 2"])
def test_a_fleet_is_ranked_worst_first(command, flags):
    export("fleet/sound.csv", capacity=99)
    export("fleet/unknown.csv", depths=(0.4, 0.4))
    export("fleet/worn/1.csv", capacity=71)
    export("fleet/worn/2.csv", capacity=70, start="2024-01-03")
    outcome = command(f"health fleet --capacity 100 {flags}")
    rows = [line.split()[:3] for line in outcome.out.splitlines()[1:]]
    assert [row[0] for row in rows] == ["worn", "sound", "unknown"]
    assert [rows[1][1], rows[2][1]] == ["99%", "over"]


def test_the_report_has_the_verdict_then_plots_then_the_method(command):
    export("<b>.csv")
    for _ in range(2):
        assert command("health <b>.csv --capacity 100 --report page.html").code == 0
    page = Path("page.html").read_text("utf-8")
    parts = "holds 90%", "<img", "How it was measured", "What was assumed"
    assert sorted(parts, key=page.index) == list(parts)
    assert "<b>" not in page
    Path("mine.html").write_text("<title>skbattery comparison</title>")
    assert command("health <b>.csv --report mine.html").code == 1


@pytest.mark.parametrize("flag", ["--capacity -1", "--period 0", "--threshold 80"])
def test_a_bad_flag_is_refused_before_any_file_is_read(command, flag):
    outcome = command(f"health absent.csv {flag}")
    assert (outcome.code, flag.split()[0] in outcome.err) == (1, True)
