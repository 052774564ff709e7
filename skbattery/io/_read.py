"""Read files as a log or a cycle table."""

from pathlib import Path
from typing import Any

import pandas as pd


def read_log(source: Any, **options: Any) -> pd.DataFrame:
    """Read clean CSV or Parquet files as a log."""
    return read_table(source, **options)


def read_table(source: Any, **options: Any) -> pd.DataFrame:
    """Read clean CSV or Parquet files as a log or a cycle table."""
    tables, files = [], []
    for path in map(Path, source if isinstance(source, list | tuple) else [source]):
        table = (
            pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
        )
        if "run" not in table:
            table["run"] = path.stem
        tables.append(table.set_index(["run", "time" if "time" in table else "cycle"]))
        files.append(
            {"name": path.name, "format": path.suffix[1:], "rows": len(table)}
            | {"columns": {}, "notes": [], "warnings": []}
        )
    log = pd.concat(tables)
    log.attrs["files"] = files
    return log
