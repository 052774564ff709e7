"""Whole programs, each of which passed on the release that its file is named for.

They use public names only, and check what is returned and written, which a list of
signatures cannot. Never edit one to suit a change. To try a new one on its release,
copy this folder into a clone of that commit, and run it there.
"""

import shutil
import subprocess
from pathlib import Path

import pytest

from skbattery.cli import main
from skbattery.datasets import make_drive_cycles


@pytest.fixture(autouse=True)
def drives(tmp_path, monkeypatch):
    """Start in a folder that holds log.csv, and give that log's X and y."""
    monkeypatch.chdir(tmp_path)
    X, y = make_drive_cycles(4, sample_period=20, random_state=0)
    X.assign(soc=y).to_csv("log.csv")
    return X, y


@pytest.fixture
def skbattery(capsys):
    """Run the command, which must succeed, and return what it printed."""

    def run(line):
        with pytest.raises(SystemExit) as exit:
            main(line.split())
        out, err = capsys.readouterr()
        assert exit.value.code == 0, err
        return out

    return run


@pytest.fixture
def run_c():
    """Build a program with other sources, and return the numbers that it prints."""
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")

    def run(text, *sources):
        Path("main.c").write_text(text)
        line = ["cc", "-Wall", "-Werror", "main.c", *sources, "-lm", "-o", "main"]
        subprocess.run(line, check=True)
        return [float(word) for word in subprocess.check_output("./main").split()]

    return run
