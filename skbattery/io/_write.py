"""Write a log in the Battery Data Format."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from .._files.writing import write_table
from .._names import SPELLINGS, Meaning, fold, meanings
from ..exceptions import DataError, DataWarning

_LABELS = {
    "time": "Test Time / s",
    "voltage": "Voltage / V",
    "current": "Current / A",
    "temperature": "Surface Temperature / degC",
    "cycle": "Cycle Count / 1",
    "step": "Step ID",
    "soc": "State of Charge / 1",
}
_CHANNEL_LABELS = {
    "voltage": "Cell Voltage {} / V",
    "temperature": "Temperature T{} / degC",
}
_AMBIENT = "Ambient Temperature / degC"


def write_bdf(log: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a log in the Battery Data Format, under the labels of version 1.3.0.

    The format has one cell to a file and no name for a run, so a log with several
    runs gets an extra ``run`` column. The log's other columns follow too. Text that a
    spreadsheet would run as a formula gets an apostrophe in front.

    An ambient or a numbered sensor is written as such, also where :func:`read_log` let
    it stand in for the cell's. Datetimes are also written as Unix time, which is in
    UTC; if they have no zone, they are taken to be UTC, with a warning.

    Parameters
    ----------
    log : DataFrame
        With ``time`` (s, datetimes or timedeltas) as a column or an index level,
        ``voltage`` (V) and ``current`` (A, positive when charging).
    path : path
        Parquet if it ends in ``.parquet``; otherwise CSV, compressed if it ends in
        ``.gz``. The name of another format, such as ``.xlsx``, is refused. It is
        written whole or not at all.

    See Also
    --------
    read_log : Read such a file back.

    Examples
    --------
    >>> import pandas as pd, pathlib, tempfile
    >>> from skbattery.io import write_bdf
    >>> log = pd.DataFrame({"time": [0, 10], "voltage": [3.7, 3.6], "current": [0, -2]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cell.bdf.csv")
    ...     write_bdf(log, path)
    ...     print(path.read_text(), end="")
    Test Time / s,Voltage / V,Current / A
    0,3.7,0
    10,3.6,-2
    """
    from .._contract import as_pandas  # it loads scikit-learn, which reading need not

    log = as_pandas(log)
    levels = [name for name in log.index.names if name and name not in log.columns]
    table = log.reset_index(levels) if levels else log
    required = ["time", "voltage", "current"]
    if missing := [name for name in required if name not in table.columns]:
        raise DataError(
            f"The Battery Data Format needs {missing[0]!r}, but the log has only "
            f"{list(table.columns)}. Add it, or rename the column that holds it."
        )
    table = table.reset_index(drop=True)
    table.attrs = {}
    table = _name_ambient(_name_as_read(table, log.attrs.get("files", [])))
    if table["time"].dtype.kind == "M":
        if table["time"].dt.tz is None:
            warnings.warn(
                "The times have no zone, and were written as Unix time as if they were "
                "UTC. Give them theirs with tz_localize.",
                DataWarning,
                stacklevel=2,
            )
        epoch = pd.Timestamp(0, tz=table["time"].dt.tz)
        table["Unix Time / s"] = (table["time"] - epoch).dt.total_seconds()
        table["time"] = table["time"] - table["time"].min()
    if table["time"].dtype.kind == "m":
        table["time"] = table["time"].dt.total_seconds()
    if "run" in table and table["run"].nunique() == 1:
        table = table.drop(columns="run")
    others = [name for name in table.columns if name not in required]
    table = table[required + others].rename(columns=_label)
    write_table(table, Path(path))


def _name_as_read(table: pd.DataFrame, files: list[dict[str, Any]]) -> pd.DataFrame:
    """Keep the format's own label for a column that only stood in for ours."""

    def sources(name: str) -> set[str]:
        return {x["columns"][name]["source"] for x in files if name in x["columns"]}

    labels = {}
    if {fold(x.partition("/")[0]) for x in sources("step")} == {"stepcount"}:
        labels["step"] = "Step Count / 1"
    sensors = [(*meanings(x), Meaning(""))[0] for x in sources("temperature")]
    if {x.role for x in sensors} == {"ambient"} and _AMBIENT not in table:
        labels["temperature"] = _AMBIENT
    elif {x.role for x in sensors} == {
        "temperature_channel"
    } and "temperature" in table:
        channels = table.filter(regex=r"^temperature_\d+$")
        if any(x.equals(table["temperature"]) for _, x in channels.items()):
            table = table.drop(columns="temperature")
        elif channels.columns.empty:
            labels["temperature"] = (
                f"temperature_{min(x.channel for x in sensors) or 1}"
            )
    return table.rename(columns=labels)


def _name_ambient(table: pd.DataFrame) -> pd.DataFrame:
    """Give the format's label to the column that holds the ambient temperature."""
    for label in () if _AMBIENT in table else table.select_dtypes("number"):
        for meaning in meanings(str(label)):
            if meaning.role == "ambient":
                table[label] = (meaning.unit or SPELLINGS["c"]).convert(table[label])
                return table.rename(columns={label: _AMBIENT})
    return table


def _label(name: Any) -> str:
    kind, _, number = str(name).partition("_")
    if kind in _CHANNEL_LABELS and number.isdecimal():
        return _CHANNEL_LABELS[kind].format(number)
    return _LABELS.get(name, str(name))
