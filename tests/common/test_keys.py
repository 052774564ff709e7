import numpy as np
import pandas as pd
import pytest

from skbattery._contract._frames import factorize, join_keys

LABELS = ["b", "b", "a", None, "b", "c", "c"]
TIMES = np.array([5, 7, 5, 0, 9, 1, 5])


@pytest.mark.parametrize(
    "run",
    [
        *(pd.Index(LABELS, dtype=kind) for kind in (object, "string", "category")),
        pd.Index([2, 2, "a", pd.NA, 1, 1, "a"], dtype=object),
        pd.Index([3, 3, 1, None, 2, 2, 3], dtype="Int64"),
        pd.Index([3, 3, 1, 1, 2, 2, 3]),
    ],
    ids=lambda run: str(run.dtype),
)
@pytest.mark.parametrize(
    "time",
    [
        *(TIMES.astype(kind) for kind in (int, float, "float32", "timedelta64[s]")),
        *(TIMES % 3, TIMES / 2, TIMES - 3, TIMES * 1e9, np.where(TIMES, TIMES, np.nan)),
    ],
)
def test_keys_are_joined_as_pandas_joins_them(run, time):
    levels = [run.rename("run"), pd.Index(time, name="time")]
    ours = join_keys(list(map(factorize, levels)), ["run", "time"])
    theirs = pd.MultiIndex.from_arrays(levels)
    pd.testing.assert_index_equal(ours, theirs, exact=True)
    for own, other in zip(ours.levels, theirs.levels, strict=True):
        pd.testing.assert_index_equal(own, other, exact=True)
