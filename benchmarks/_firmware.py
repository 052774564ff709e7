"""Compile an export for this machine or for an emulated Cortex-M4F, and run it."""

import shutil
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skbattery.export import to_c
from skbattery.model_selection._stress import _scenarios

from ._common import SIGNALS

HARNESS = Path(__file__).parent / "firmware"
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Werror"]
ANSWERS = [
    *("soc", "soc_std", "capacity", "capacity_std", "resistance", "current_offset"),
    *("soc_lower", "soc_upper"),
]
_ARM, _QEMU = "arm-none-eabi-gcc", "qemu-system-arm"
_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
# Each instruction takes 2^7 ns of the emulator's time, and its timer ticks at 25 MHz.
_SHIFT, _TICK_NS = 7, 40


def call(*command: Any, **options: Any) -> bytes:
    """Run a program, and return its output."""
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    if done.returncode:
        said = (done.stdout[-200:] + done.stderr).decode(errors="replace")
        raise RuntimeError(f"{command[0]} ended with {done.returncode}: {said}")
    return done.stdout


def has_emulator() -> bool:
    """Say whether the compiler for the Cortex-M4F and its emulator are installed."""
    return bool(shutil.which(_ARM) and shutil.which(_QEMU))


def to_rows(X: pd.DataFrame) -> np.ndarray:
    """Return a log in order as rows of: whether a run opens, dt, and the signals."""
    run, time = (X.index.get_level_values(name) for name in ("run", "time"))
    opens = np.append(True, run[1:] != run[:-1])
    steps = np.diff(time.to_numpy(float), prepend=0)
    return np.column_stack([opens, steps, X.reindex(columns=SIGNALS)]).astype("<f")


def stressed(X: pd.DataFrame, y: pd.Series) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the logs of ``stress_test``."""
    noise = {"voltage": 0.005, "current": 0.05}
    for name, log, _ in _scenarios(X, y, 1800.0, (0.1, 0.3), noise, 0.02, 0.1, 0):
        yield name, log


def lives(table: pd.DataFrame) -> pd.DataFrame:
    """Return each cell's whole life as one run."""
    table = table.assign(run=table["cell"], time=table["life_time"])
    return table.set_index(["run", "time"])[SIGNALS]


def disagreement(host: "Host", model: Any, X: pd.DataFrame) -> float:
    """Return the RMS difference between C's SOC and Python's, in points."""
    with warnings.catch_warnings(action="ignore"):
        difference = host.replay(to_rows(X))["soc"] - model.predict(X)
    return 100 * float(np.sqrt(np.mean(difference.to_numpy() ** 2)))


class Host:
    """An export, built with the compiler of this machine."""

    def __init__(self, model: Any, folder: Path, *flags: str) -> None:
        self.needs, self.program = to_c(model, folder), folder / "replay"
        sources = HARNESS / "replay.c", *self.needs["files"][1:]
        defines = ["-DIS_FILTER"] * hasattr(model, "predict_states")
        call(
            "cc", "-std=c99", "-O2", *STRICT, *flags, *defines, f"-I{folder}", *sources,
            "-lm", "-o", self.program,
        )  # fmt: skip

    def replay(self, rows: np.ndarray, *arguments: int) -> pd.DataFrame:
        """Return the answers; ``arguments`` are those of replay.c."""
        output = call(self.program, *arguments, input=rows.astype("<f").tobytes())
        answers = np.frombuffer(output, "<f").reshape(-1, len(ANSWERS))
        return pd.DataFrame(answers.astype(float), columns=ANSWERS)


def gauges(
    model: Any, X: pd.DataFrame, folder: Path, *asked: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the gauge's answers in C and in Python; ``asked`` is as in gauge.c."""
    cutoff, watts, low, high = asked
    written, program = to_c(model, folder), folder / "gauge"
    sources = HARNESS / "gauge.c", written["files"][1], written["gauge"][1]
    call(
        "cc", "-std=c99", "-O2", *STRICT, f"-I{folder}", *sources, "-lm", "-o", program
    )
    output = call(program, *asked, input=to_rows(X).tobytes())
    left = "charge_left", "energy_left", "time_to_empty", "time_to_full"
    names = [
        "display_soc",
        *(x + end for x in left for end in ("", "_lower", "_upper")),
    ]
    with warnings.catch_warnings(action="ignore"):
        tables = {
            key: model.predict_gauge(X, cutoff=cutoff, load=load, confidence=0.9)[names]
            for key, load in (("recent", None), ("given", f"{watts} W"))
        }
        tables["limits"] = model.predict_limits(X, min_voltage=low, max_voltage=high)
    expected = pd.concat(tables, axis=1)
    found = np.frombuffer(output, "<f").reshape(expected.shape).astype(float)
    return pd.DataFrame(found, expected.index, expected.columns), expected


class Board:
    """An export, built for QEMU's mps2-an386."""

    def __init__(self, model: Any, folder: Path, level: str = "-O2") -> None:
        self.needs, self.folder = to_c(model, folder), folder
        self.flags = [
            *(*_M4F, level, "-std=c99", *STRICT, f"-I{folder}", "-nostartfiles"),
            *("-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"),
            f"-T{HARNESS / 'board.ld'}",
        ]
        self.public = [
            "init",
            "update",
            "refused",
            "without_temperature",
            "seal",
            "check",
        ]
        self.public += ["states", "interval"] * hasattr(model, "predict_states")

    def flash(self, with_gauge: bool = False) -> int:
        """Return the bytes of the export with all its functions and their maths."""
        image = self.folder / "alone.elf"
        more = ["gauge_init", "gauge_update", "gauge_read", "gauge_under", "limits"]
        kept = [
            f"-Wl,--undefined=soc_{name}" for name in self.public + more * with_gauge
        ]
        sources = self.needs["files"][1], *self.needs["gauge"][1:]
        call(_ARM, *self.flags, *kept, "-Wl,-esoc_update", *sources, "-lm", "-o", image)
        text, data = call("arm-none-eabi-size", image).splitlines()[1].split()[:2]
        return int(text) + int(data)

    def replay(self, rows: np.ndarray) -> pd.DataFrame:
        """Return each row's SOC, instructions and stack, and the state's size."""
        image = self.folder / "board.elf"
        sources = HARNESS / "board.c", *self.needs["files"][1:]
        call(_ARM, *self.flags, *sources, "-lm", "-o", image)
        (self.folder / "readings").write_bytes(rows.astype("<f").tobytes())
        call(
            _QEMU, "-machine", "mps2-an386", "-display", "none", "-nic", "none",
            "-monitor", "none", "-serial", "none", "-semihosting",
            "-icount", f"shift={_SHIFT}", "-kernel", image,
            cwd=self.folder, timeout=600,
        )  # fmt: skip
        values = np.fromfile(self.folder / "answers", "<f").reshape(-1, 5)
        names = ["soc", "instructions", "stack", "state", "yardstick"]
        answers = pd.DataFrame(values.astype(float), columns=names)
        answers[["instructions", "yardstick"]] *= _TICK_NS / 2**_SHIFT
        return answers
