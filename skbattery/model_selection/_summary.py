"""From what each fold produced to a row of a comparison."""

import math
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._contract import Floats, Ints, as_pandas
from ..exceptions import DataError
from ..metrics import errors_by

COLUMNS = ["rmse", "mae", "max_error", "mape", "r2", "fit_time", "predict_time"]
_MOST_LABELS = 12  # a measured column with more values is put into bins
_CONFIDENCE = 0.95


def summarize(folds: list[Any]) -> pd.DataFrame:
    """Return a row for each seed: the errors of all its test rows, and mean times."""
    rows = []
    for same in _by_seed(folds):
        truth, prediction, _ = _scored(same)
        pooled = errors_by(truth, prediction, by=np.zeros(len(truth)))
        times = {key: np.mean([f[key] for f in same]) for key in COLUMNS[-2:]}
        rows.append(pooled.iloc[0].to_dict() | times)
    return pd.DataFrame(rows, columns=COLUMNS)


def details(folds: dict[str, list[Any]], runs: Ints, labels: Any) -> pd.DataFrame:
    """Return the further columns of a full comparison, for the models that worked."""
    seeds = {name: summarize(each) for name, each in folds.items()}
    best = min(seeds, key=lambda name: seeds[name]["rmse"].mean())
    squares = {name: _squares(each, runs) for name, each in folds.items()}
    rows = {}
    for name, each in folds.items():
        row = seeds[name][["rmse", "mae"]].std().add_suffix("_std").to_dict()
        row |= _difference(squares[name], squares[best])
        for key in "size", "n_parameters":
            row[key] = np.mean([fold[key] for fold in each])
        row |= _coverage(each)
        if labels is not None:
            sums, counts = _squares(each, labels.codes, len(labels.categories))
            with np.errstate(invalid="ignore"):  # a label that was never tested
                errors = np.sqrt(sums / counts).mean(axis=0)
            names = (f"rmse[{label}]" for label in labels.categories)
            row |= dict(zip(names, errors, strict=True))
        rows[name] = row
    table = pd.DataFrame.from_dict(rows, orient="index")
    untested = [c for c in table if c.startswith("rmse[") and table[c].isna().all()]
    return table.drop(columns=untested)


def _by_seed(folds: list[Any]) -> list[list[Any]]:
    return [list(same) for _, same in groupby(folds, lambda fold: fold.seed)]


def _scored(folds: list[Any], key: str = "prediction") -> tuple[Floats, Floats, Ints]:
    """Return the truth, the answers and the position of each row with a truth."""
    truth, answers, rows = (
        np.concatenate([fold[name] for fold in folds])
        for name in ("truth", key, "test")
    )
    truth = truth.reshape(len(truth), -1)
    known = ~np.isnan(truth).any(axis=1)
    return truth[known], answers.reshape(len(known), -1)[known], rows[known]


def _squares(folds: list[Any], codes: Ints, n_codes: int = 0) -> Floats:
    """Return the sums of squared errors and the counts, as (2, seeds, codes)."""
    n_codes, totals = n_codes or codes.max() + 1, []
    for same in _by_seed(folds):
        truth, prediction, rows = _scored(same)
        squares = np.mean((prediction - truth) ** 2, axis=1)
        totals.append([np.bincount(codes[rows], w, n_codes) for w in (squares, None)])
    return np.swapaxes(np.array(totals, dtype=float), 0, 1)


def _difference(own: Floats, best: Floats) -> dict[str, float]:
    """Return the RMSE less the best model's, with a jackknife interval over runs."""

    def gap(left_out: Any) -> Floats:
        kept = np.arange(own.shape[2]) != left_out
        totals = (each[..., kept].sum(axis=2) for each in (own, best))
        one, other = (np.sqrt(sums / counts) for sums, counts in totals)
        return one - other

    tested = np.flatnonzero(own[1, 0] * best[1, 0])
    by_seed, half_width = gap(-1), np.nan
    if len(tested) > 1:
        # Efron and Tibshirani 1993, eq. 11.5
        variance = (len(tested) - 1) * np.var([gap(run).mean() for run in tested])
        variance += by_seed.var() / max(len(by_seed) - 1, 1)  # of the mean of the seeds
        t = stats.t.ppf((1 + _CONFIDENCE) / 2, len(tested) - 1)
        half_width = t * math.sqrt(variance)
    return {
        "difference": by_seed.mean(),
        "difference_lower": by_seed.mean() - half_width,
        "difference_upper": by_seed.mean() + half_width,
    }


def _coverage(folds: list[Any]) -> dict[str, float]:
    if any(fold.interval is None for fold in folds):
        return {"coverage": np.nan, "interval_width": np.nan}
    truth, bounds, _ = _scored(folds, "interval")
    lower, upper = bounds[:, 0::2], bounds[:, 1::2]
    return {
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "interval_width": float(np.mean(upper - lower)),
    }


def read_labels(X: Any, by: Any) -> pd.Categorical:
    """Return each row's label, from a column, an index level or an array."""
    if isinstance(by, str):
        table = X if isinstance(X, pd.DataFrame) else pd.DataFrame()
        if by not in (names := [*table.index.names, *table]):
            raise DataError(
                f"by names {by!r}, but X has only {[n for n in names if n]}. Name one "
                "of those, or pass a label for each row."
            )
        by = table[by] if by in table else table.index.get_level_values(by)
    if np.ndim(by := as_pandas(by)) != 1 or len(by) != len(X):
        raise DataError(
            f"by has the shape {np.shape(by)}, for {len(X)} rows. Pass one name, or "
            "one label for each row."
        )
    values = pd.Series(by).reset_index(drop=True)
    if values.dtype.kind == "f":
        labels = _binned(values.where(np.isfinite(values)))
    else:
        labels = pd.Categorical(values)
    if labels.isna().any():
        labels = labels.set_categories(labels.categories.union(["missing"], sort=False))
        labels = labels.fillna("missing")
    return labels


def _binned(values: pd.Series) -> pd.Categorical:
    """Label numbers as they are if they are few, and else in bins of a round width."""
    if values.nunique() <= _MOST_LABELS:
        return pd.Categorical(values).rename_categories(
            lambda x: np.format_float_positional(x, trim="-")
        )
    least = (values.max() - values.min()) / 8
    decade = 10.0 ** math.floor(math.log10(least))
    width = next(k * decade for k in (1, 2, 5, 10) if k * decade >= least)
    return pd.Categorical(values // width).rename_categories(
        lambda k: f"{k * width + 0:.10g} to {(k + 1) * width:.10g}"
    )
