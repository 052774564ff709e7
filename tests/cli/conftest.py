from types import SimpleNamespace

import pytest

from skbattery.cli import main
from tests.support import data


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as exit:
            main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=exit.value.code, out=out, err=err)

    return run


@pytest.fixture
def log(tmp_path):
    """A labelled log, also saved as log.csv."""
    X, y = data("")
    table = X.assign(soc=y).reset_index()
    table.to_csv(tmp_path / "log.csv", index=False)
    return table
