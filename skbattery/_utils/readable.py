"""A comparison as text cells. The command prints it, and the report shows it."""

from collections.abc import Callable

import pandas as pd


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Format the result of ``compare`` for people."""
    error = ("{:.2f}" if table["rmse"].min() > 0.1 else "{:.3g}").format
    columns = {
        "RMSE": table["rmse"].map(error),
        "MAE": table["mae"].map(error),
        "max error": table["max_error"].map(error),
        "MAPE %": (100 * table["mape"]).map("{:.2f}".format),
        "R²": table["r2"].map("{:.4f}".format),
        "fit s": table["fit_time"].map("{:.1f}".format),
        "predict s": table["predict_time"].map("{:.2f}".format),
    }
    if "difference" in table:
        columns = _with_details(columns, table, error)
    cells = pd.DataFrame(columns)
    cells[table["rmse"].isna()] = ""
    cells.loc[table["rmse"].isna(), "RMSE"] = "failed"
    return cells


def by_label(table: pd.DataFrame) -> pd.DataFrame:
    """Return a comparison's errors for each label of ``by``, a row for each label."""
    return table.filter(like="rmse[").rename(columns=lambda name: name[5:-1]).T


def _with_details(
    columns: dict[str, pd.Series], table: pd.DataFrame, error: Callable[[float], str]
) -> dict[str, pd.Series]:
    def text(name: str, write: Callable[[float], str]) -> pd.Series:
        return table[name].map(lambda value: "" if pd.isna(value) else write(value))

    for name in "RMSE", "MAE":
        columns[name] += text(f"{name.lower()}_std", lambda std: f" ± {error(std)}")
    behind = (
        text("difference", error)
        + text("difference_lower", lambda low: f" ({error(low)} to ")
        + text("difference_upper", lambda high: f"{error(high)})")
    )
    return columns | {
        "behind best (95 %)": behind.mask(table["difference"] == 0, ""),
        "size kB": text("size", lambda size: f"{size / 1000:,.1f}"),
        "90 % covers": text("coverage", lambda share: f"{100 * share:.0f} %"),
    }
