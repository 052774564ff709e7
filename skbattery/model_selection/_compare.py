"""Rank estimators by cross-validation."""

import time
from collections import Counter
from collections.abc import Mapping
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.utils import Bunch, _safe_indexing, indexable
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from .._base.targets import find_target
from .._contract import Ints, as_pandas, held_out, order_rows, warn
from ..metrics import errors_by
from ._split import RunKFold

_COLUMNS = ["rmse", "mae", "max_error", "mape", "r2", "fit_time", "predict_time"]


def compare(
    estimators: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = None,
    groups: Any = None,
    return_folds: bool = False,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Any:
    """Cross-validate several estimators on the same folds.

    An estimator that fails gets a warning and a row of NaN, and the others go on. If
    all fail, the first one's error is raised.

    Parameters
    ----------
    estimators : dict, list of (name, estimator), or list of estimators
        They are cloned, and left unfitted.
    X : DataFrame or array-like of shape (n_rows, n_columns)
        A log or a cycle table.
    y : array-like of shape (n_rows,) or (n_rows, n_outputs)
        The reference. A row with NaN is passed to ``fit``, but is not scored. A
        forecaster is scored against what its own ``target`` method makes of it, also
        inside a Pipeline or a search.
    cv : int, splitter or iterable, optional
        A number means :class:`RunKFold`. By default 5 folds, or as many as there are
        runs if that is fewer.
    groups : array-like of shape (n_rows,), optional
        Passed to the splitter.
    return_folds : bool, default=False
        Also return what each fold produced.
    n_jobs : int, optional
        Fits run at once, through joblib. It changes no figure but the times.
    verbose : int, default=0
        Show a progress bar on stderr.

    Returns
    -------
    table : DataFrame
        A row for each estimator. ``rmse``, ``mae`` and ``max_error`` are in the unit of
        ``y``, and ``mape`` is a fraction; they and ``r2`` pool all test rows.
        ``fit_time`` and ``predict_time`` are seconds per fold. ``error`` says why an
        estimator failed, and is otherwise missing.
    folds : dict
        If ``return_folds``: for each estimator that worked, a list with each fold's
        fitted ``estimator``, its ``test`` positions, ``truth`` and ``prediction``.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.model_selection import compare
    >>> from skbattery.physics import OCVLookup
    >>> X, y = make_drive_cycles(n_runs=6, sample_period=10, random_state=0)
    >>> table = compare({"mean": DummyRegressor(), "ocv": OCVLookup()}, X, y, cv=2)
    >>> table["rmse"].idxmin()
    'ocv'
    """
    named = name_estimators(estimators)
    for name, estimator in named.items():
        _warn_of_lost_weights(name, estimator)
    X, y, groups = indexable(as_pandas(X), y, groups)
    if cv is None:
        n_runs = order_rows(X).n_runs if groups is None else len(np.unique(groups))
        cv = min(n_runs, 5) if n_runs > 1 else 5
    splitter = RunKFold(int(cv)) if isinstance(cv, Integral) else check_cv(cv)
    splits = list(splitter.split(X, y, groups))

    jobs = list(product(named, splits))
    outcomes = _parallel(n_jobs)(
        delayed(_run_fold)(named[name], X, y, *split, return_folds)
        for name, split in jobs
    )
    if verbose:
        outcomes = tqdm(outcomes, desc="Comparing", total=len(jobs), unit="fit")
    results: dict[str, list[Any]] = {name: [] for name in named}
    for outcome, (name, _) in zip(outcomes, jobs, strict=True):
        results[name].append(outcome)

    rows, folds, failures = {}, {}, {}
    for name, outcome in results.items():
        try:
            rows[name] = _summarize(outcome)
            folds[name] = outcome
        except Exception as error:
            failures[name], rows[name] = error, {"error": describe_failure(error)}
    report_failures(failures, len(named))
    _warn_of_unlike_truths(folds)
    index = pd.Index(list(rows), name="estimator")
    table = pd.DataFrame(list(rows.values()), index, [*_COLUMNS, "error"])
    return (table, folds) if return_folds else table


def _parallel(n_jobs: int | None) -> Parallel:
    try:  # results as they come move the progress bar
        return Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # not every backend can give them so
        return Parallel(n_jobs=n_jobs)


def _warn_of_lost_weights(name: str, estimator: Any) -> None:
    def count_warm(model: Any) -> int:
        parts = model, *model.get_params().values()
        is_warm = (p for p in parts if getattr(p, "warm_start", False) is True)
        return sum(any(key.endswith("_") for key in vars(part)) for part in is_warm)

    n_warm = count_warm(estimator) if hasattr(estimator, "get_params") else 0
    if n_warm and count_warm(clone(estimator)) < n_warm:
        warn(
            f"{name} is fitted and has warm_start=True, but each fold starts from an "
            "unfitted clone, so it is scored as trained from scratch. To fine-tune a "
            "network, wrap it in skbattery.neural.FineTuner.",
            UserWarning,
        )


def _warn_of_unlike_truths(folds: dict[str, list[Any]]) -> None:
    truths = {
        name: np.concatenate([f.truth for f in each]) for name, each in folds.items()
    }
    (first, truth), *others = truths.items()
    for name, other in others:
        if other.shape != truth.shape or not np.allclose(other, truth, equal_nan=True):
            warn(
                f"{first} and {name} predict different things, so their errors do not "
                "rank them. Compare models of one horizon or threshold."
            )
            return


def _run_fold(
    estimator: Any, X: Any, y: Any, train: Ints, test: Ints, keep: bool
) -> Bunch | Exception:
    try:
        start = time.perf_counter()
        fitted = clone(estimator).fit(_safe_indexing(X, train), _take(y, train))
        middle = time.perf_counter()
        X_test, truth = _safe_indexing(X, test), _take(y, test)
        with held_out():
            prediction = np.asarray(fitted.predict(X_test))
        end = time.perf_counter()
        truth = find_target(fitted, X_test, truth)
    except Exception as error:
        return error
    return Bunch(
        estimator=fitted if keep else None,
        test=test,
        prediction=prediction,
        truth=truth,
        fit_time=middle - start,
        predict_time=end - middle,
    )


def _take(y: Any, rows: Ints) -> Any:
    return None if y is None else _safe_indexing(y, rows)


def _summarize(folds: list[Any]) -> dict[str, Any]:
    for fold in folds:
        if isinstance(fold, Exception):
            raise fold
    truth = np.concatenate([fold.truth for fold in folds])
    prediction = np.concatenate([fold.prediction for fold in folds])
    known = ~np.isnan(truth).reshape(len(truth), -1).any(axis=1)
    times = {
        key: np.mean([f[key] for f in folds]) for key in ("fit_time", "predict_time")
    }
    pooled = errors_by(truth[known], prediction[known], by=np.zeros(known.sum()))
    return pooled.iloc[0].to_dict() | times


def name_estimators(estimators: Any) -> dict[str, Any]:
    """Accept a dict, a list of pairs, a list of estimators, or one estimator."""
    if isinstance(estimators, Mapping):
        estimators = list(estimators.items())
    elif hasattr(estimators, "fit"):
        estimators = [estimators]
    named, seen = {}, Counter[str]()
    for entry in estimators:
        if not isinstance(entry, tuple):
            last = entry[-1] if hasattr(entry, "steps") else entry
            entry = type(last).__name__, entry
        name, estimator = entry
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name}-{seen[name]}"] = estimator
    if not named:
        raise ValueError("estimators is empty. Pass at least one.")
    return named


def describe_failure(error: Exception) -> str:
    """Put an error on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())


def report_failures(failures: dict[str, Exception], n_attempts: int) -> None:
    """Warn of each failure, or raise the first if nothing worked."""
    if len(failures) == n_attempts:
        raise next(iter(failures.values()))
    for name, error in failures.items():
        message = f"{name} failed. {describe_failure(error)}"
        warn(message, FitFailedWarning)
