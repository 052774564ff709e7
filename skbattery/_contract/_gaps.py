"""Fill in missing readings without looking ahead."""

import pandas as pd

from ._log import as_log


def hold_last(table: pd.DataFrame) -> pd.DataFrame:
    """Fill each NaN from the latest earlier row of its run."""
    if not table.isna().any(axis=None):
        return table
    log = as_log(table)
    filled = pd.DataFrame(log.values).groupby(log.run).ffill().to_numpy()
    return pd.DataFrame(log.restore(filled), table.index, table.columns)
