"""Keep slow results outside the repository, under a hash of what made them."""

import ast
import inspect
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import joblib
import pandas as pd
import pooch

FOLDER = pooch.os_cache("skbattery") / "proving"


@cache
def code_of(thing: Any) -> str:
    """Return a module's or a class's code, less its comments and layout."""
    return ast.unparse(ast.parse(inspect.getsource(thing)))


def digest(*tables: pd.DataFrame | pd.Series) -> str:
    """Hash tables by their values, however pandas happens to store them."""
    return joblib.hash([pd.util.hash_pandas_object(t).to_numpy() for t in tables])


def cached(name: str, recipe: tuple, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """Return the table that was made from this recipe, or make it."""
    path = FOLDER / f"{name}-{joblib.hash(repr(recipe))}.parquet"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")  # another run may be reading
        make().to_parquet(partial)
        partial.replace(path)
    return pd.read_parquet(path)
