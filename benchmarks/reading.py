"""Is ``read_log`` right on real exports, how fast is it, and are its labels sound?"""

import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skbattery.exceptions import DataWarning
from skbattery.io import read_log
from skbattery.preprocessing import label_soc

from ._common import data_file, show

# Each size is read in a process of its own, so that the peak is that of one read.
_MEASURE = """
import re, sys, time
from pathlib import Path
from skbattery.io import read_log
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
before, start = peak(), time.process_time()
read_log(sys.argv[1])
print(time.process_time() - start, (peak() - before) / 1024)
"""


def disagreements(folder: Path, expected: dict[str, Any]) -> list[str]:
    """Name the figures in which an export, as read, differs from the expected ones."""
    headerless = "headerless" in expected["file"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        log = read_log(
            folder / expected["file"],
            columns=["time", "voltage", "current"] if headerless else None,
        )
    found = {
        "rows": len(log),
        "duration_s": sum(
            np.ptp(run.index.get_level_values("time")) for _, run in log.groupby("run")
        ),
        "voltage_min_v": log["voltage"].min(),
        "voltage_max_v": log["voltage"].max(),
        "current_min_a": log["current"].min(),
        "current_max_a": log["current"].max(),
        "has_temperature": "temperature" in log,
    }
    if "Ewe/V" in log and "Ewe/V used" in expected.get("quirks", ""):
        # These were labelled with one electrode's, and allow the whole cell's.
        low, high = re.findall(r"\d\.\d+", expected["judgement_call"])
        expected = expected | {
            "voltage_min_v": float(low),
            "voltage_max_v": float(high),
        }
    if "temperature" in log and expected["has_temperature"]:
        found["temperature_mean_c"] = log["temperature"].mean()
    return [
        name
        for name, value in found.items()
        if name in expected
        and not np.isclose(value, expected[name], rtol=2e-5, atol=1e-9)
    ]


def exports() -> None:
    """Compare each real export with its model-labelled values."""
    path = data_file("exports/expected.json")
    rows = {
        each["file"]: {
            "vendor": each["vendor"],
            "differs in": ", ".join(disagreements(path.parent, each)) or "nothing",
        }
        for each in json.loads(path.read_text("utf-8"))
    }
    show("Real exports", pd.DataFrame(rows).T.rename_axis("file"))


def faults() -> None:
    """Do likewise for the made-up files that stand for kinds of fault."""
    path = data_file("../faults/files/expected.json")
    rows = {
        each["file"]: ", ".join(disagreements(path.parent, each | each["right"]))
        for each in json.loads(path.read_text("utf-8"))
        if "right" in each
    }
    show("Faulty files", pd.Series(rows).replace("", "nothing").to_frame("differs in"))


def labels() -> None:
    """Compare SOC labels with the cycler's own Ah counter."""
    log = read_log(sorted(data_file("originals/lg_hg2").glob("*.csv")))
    soc = label_soc(log)
    capacity = -log["Capacity"].min()
    rows = {}
    for run, readings in log.groupby("run"):
        counter, ours = readings["Capacity"].to_numpy(), soc[run].to_numpy()
        discharging = readings["current"].to_numpy() < 0
        at_full = 0 if discharging.any() else counter[-1]
        error = 100 * np.abs(1 + (counter - at_full) / capacity - ours)
        rows[run] = {
            "first": ours[0],
            "lowest": ours.min(),
            "last": ours[-1],
            "max error, %": error.max(),
            "while discharging, %": error[discharging].max(initial=0),
        }
    title = f"Capacity {soc.attrs['capacity']:.3f} Ah; the counter's {capacity:.3f} Ah"
    show(title, pd.DataFrame(rows).T.rename_axis("run"), digits=3)


def _clean_log(n_rows: int, n_runs: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    current = rng.normal(0, 2, n_rows)
    run, second = np.divmod(np.arange(n_rows), n_rows // n_runs)
    table = pd.DataFrame(
        {
            "time": second.astype(float),
            "voltage": 3.7 + 0.03 * current + rng.normal(0, 0.001, n_rows),
            "current": current,
            "temperature": rng.normal(25, 0.2, n_rows),
            "soc": rng.uniform(0, 1, n_rows),
        }
    ).round(5)
    if n_runs > 1:
        table.insert(0, "run", np.char.add("cell", run.astype(str)))
    return table


def _best_times(path: Path, *readers: Callable[[Path], object]) -> np.ndarray:
    times = np.zeros((5, len(readers)))
    for attempt, which in np.ndindex(times.shape):
        start = time.process_time()
        readers[which](path)
        times[attempt, which] = time.process_time() - start
    return times.min(axis=0)


def speed() -> None:
    """Time a million clean rows against ``pandas.read_csv``."""
    dated = _clean_log(10**6)
    dated["time"] = pd.to_datetime(dated["time"], unit="s", origin="2024-01-01")
    cases = {
        "one run": _clean_log(10**6),
        "100 runs": _clean_log(10**6, 100),
        "10,000 runs": _clean_log(10**6, 10_000),
        "one run, with dates for time": dated,
    }
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in cases.items():
            table.to_csv(path := Path(folder, "log.csv"), index=False)
            ours, peer = _best_times(path, read_log, pd.read_csv)
            rows[name] = {
                "read_log, s": ours,
                "read_csv, s": peer,
                "ratio": ours / peer,
            }
    show("A million rows", pd.DataFrame(rows).T.rename_axis("file"))


def growth() -> None:
    """Measure time and peak memory as rows, runs and files grow (Linux only)."""
    rows = {}
    for n_rows, n_runs, n_files in [
        (10**6, 100, 1),
        (10**7, 100, 1),
        (10**7, 10_000, 1),
        (10**4, 100, 100),
        (10**5, 1000, 1000),
        (10**6, 10_000, 10_000),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            table = _clean_log(n_rows // n_files, n_runs // n_files)
            table.to_csv(first := Path(folder, "0.csv"), index=False)
            for number in range(1, n_files):
                Path(folder, f"{number}.csv").write_bytes(first.read_bytes())
            # The first use of that much memory can cost a virtual machine seconds.
            outputs = [
                subprocess.check_output([sys.executable, "-c", _MEASURE, folder])
                for _ in range(3 if n_files == 1 else 1)
            ]
        seconds, mebibytes = min(tuple(map(float, x.split())) for x in outputs)
        rows[n_rows, n_runs, n_files] = {"time, s": seconds, "memory, MiB": mebibytes}
    show(
        "Growth", pd.DataFrame(rows).T.rename_axis(["rows", "runs", "files"]), digits=1
    )


PARTS = {
    "exports": exports,
    "faults": faults,
    "labels": labels,
    "speed": speed,
    "growth": growth,
}
