"""Rank estimators by cross-validation."""

import pickle
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch, _safe_indexing, indexable
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from .._base import BatteryEstimator
from .._base.targets import find_target
from .._contract import Ints, as_pandas, held_out, order_rows, own_data, warn
from ._split import RunKFold
from ._summary import COLUMNS, details, read_labels, summarize


def compare(
    estimators: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = None,
    groups: Any = None,
    seeds: int | Sequence[int] | None = None,
    by: Any = None,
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
        Passed to the splitter. They replace runs in the interval of ``difference``.
    seeds : int or sequence of int, optional
        Repeat each fit with these seeds, or with so many from 0. A seed replaces every
        ``random_state`` in an estimator. The folds stay the same.
    by : str or array-like of shape (n_rows,), optional
        Also give the RMSE for each value of this column or index level of ``X``, or of
        these labels. Floats with over 12 values are put into bins.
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

        With ``seeds`` or ``by``, each figure is the mean over the seeds, and these
        columns follow:

        - ``rmse_std``, ``mae_std``: the standard deviation over the seeds.
        - ``difference``, ``difference_lower``, ``difference_upper``: the RMSE less the
          lowest, and its 95 % interval. That is a paired jackknife over the test runs,
          widened by the seeds' spread. It needs two test runs.
        - ``size``: the bytes of a fitted model's pickle. ``n_parameters``: the weights
          of a network.
        - ``coverage``, ``interval_width``: the share of truths in the 90 % interval,
          and its mean width, for a model with ``predict_interval``.
        - ``rmse[<label>]``: for each label of ``by``.
    folds : dict
        If ``return_folds``: for each estimator that worked, a list with each fold's
        fitted ``estimator``, its ``test`` positions, ``truth`` and ``prediction``,
        and its ``seed``. The truth and prediction can go into
        :func:`~skbattery.metrics.errors_by`.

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

    is_full = seeds is not None or by is not None
    labels = None if by is None else read_labels(X, by)
    jobs = list(product(named, _list_seeds(seeds), splits))
    outcomes = _parallel(n_jobs)(
        delayed(_run_fold)(named[name], seed, X, y, *split, return_folds, is_full)
        for name, seed, split in jobs
    )
    if verbose:
        outcomes = tqdm(outcomes, desc="Comparing", total=len(jobs), unit="fit")
    results: dict[str, list[Any]] = {name: [] for name in named}
    for outcome, (name, *_) in zip(outcomes, jobs, strict=True):
        results[name].append(outcome)

    rows, folds, failures = {}, {}, {}
    for name, outcome in results.items():
        try:
            for fold in outcome:
                if isinstance(fold, Exception):
                    raise fold
            rows[name] = summarize(outcome).mean().to_dict()
            folds[name] = outcome
        except Exception as error:
            failures[name], rows[name] = error, {"error": describe_failure(error)}
    report_failures(failures, len(named))
    _warn_of_unlike_truths(folds)
    index = pd.Index(list(rows), name="estimator")
    table = pd.DataFrame(list(rows.values()), index, [*COLUMNS, "error"])
    if is_full:
        table = table.join(details(folds, _number_runs(X, groups), labels))
    for fold in (fold for each in folds.values() for fold in each if return_folds):
        fold.truth = _Indexed.of(fold.truth, fold.test, X)
    return (table, folds) if return_folds else table


class _Indexed(np.ndarray):
    """An array with the run and time of its rows, in which ``errors_by`` finds them.

    A Series would do that, but programs index a fold's truth by position.
    """

    index: pd.Index | None = None

    @classmethod
    def of(cls, values: np.ndarray, rows: Ints, X: Any) -> np.ndarray:
        if not isinstance(X, pd.DataFrame):
            return values
        keys = [key for key in ("run", "time", "cycle") if key in X]
        table = X[keys].iloc[rows]
        indexed = values.view(cls)
        indexed.index = (table.set_index(keys, append=True) if keys else table).index
        return indexed

    def __array_wrap__(
        self, array: Any, context: Any = None, scalar: Any = False
    ) -> Any:
        return array[()] if scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()


def _list_seeds(seeds: Any) -> list[Any]:
    if seeds is None:
        return [None]
    listed = list(
        range(int(seeds)) if isinstance(seeds, Integral) else np.atleast_1d(seeds)
    )
    is_whole = all(isinstance(seed, Integral) and int(seed) >= 0 for seed in listed)
    if not (listed and is_whole) or len(set(listed)) < len(listed):
        raise ValueError(
            "seeds must be a count of 1 or more, or distinct whole numbers from 0 up; "
            f"got {seeds!r}."
        )
    return [int(seed) for seed in listed]


def _number_runs(X: Any, groups: Any) -> Ints:
    if groups is not None:
        return pd.factorize(np.asarray(groups), use_na_sentinel=False)[0]
    log = order_rows(X)
    return log.restore(log.run)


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
    estimator: Any,
    seed: int | None,
    X: Any,
    y: Any,
    train: Ints,
    test: Ints,
    keep: bool,
    is_full: bool,
) -> Bunch | Exception:
    try:
        start = time.perf_counter()
        fitted = _seeded(clone(estimator), seed).fit(
            _safe_indexing(X, train), _take(y, train)
        )
        middle = time.perf_counter()
        X_test, truth = _safe_indexing(X, test), _take(y, test)
        with held_out():
            prediction = np.asarray(fitted.predict(X_test))
        end = time.perf_counter()
        truth = find_target(fitted, X_test, truth)
        more = _measure(fitted, X_test) if is_full else {}
    except Exception as error:
        return error
    return Bunch(
        estimator=fitted if keep else None,
        seed=seed,
        test=test,
        prediction=prediction,
        truth=truth,
        fit_time=middle - start,
        predict_time=end - middle,
        **more,
    )


def _take(y: Any, rows: Ints) -> Any:
    return None if y is None else _safe_indexing(y, rows)


def _seeded(estimator: Any, seed: int | None) -> Any:
    names = () if seed is None else estimator.get_params()
    seeds = {name: seed for name in names if name.endswith("random_state")}
    return estimator.set_params(**seeds) if seeds else estimator


def _measure(model: Any, X: Any) -> dict[str, Any]:
    """Return a fitted model's size, and its intervals if it has any."""
    try:
        size: float = len(pickle.dumps(model))
    except (AttributeError, TypeError, pickle.PicklingError):  # a lambda, say
        size = np.nan
    *before, last = _steps(model)
    interval = None
    # The intervals of MAPIE and others are asked for in other ways.
    if isinstance(last, BatteryEstimator) and hasattr(last, "predict_interval"):
        with own_data():  # predict has checked it
            for step in before:
                X = step.transform(X)
            interval = np.asarray(last.predict_interval(X))
    n_weights = sum(map(_count_weights, _steps(model)))
    return {"size": size, "n_parameters": n_weights or np.nan, "interval": interval}


def _steps(model: Any) -> list[Any]:
    """List the estimators inside Pipelines and searches, from first to last."""
    if isinstance(model, Pipeline):
        steps = (step for _, step in model.steps if step not in (None, "passthrough"))
        return [inner for step in steps for inner in _steps(step)]
    if isinstance(model, FrozenEstimator):
        return _steps(model.estimator)
    return (
        _steps(model.best_estimator_) if hasattr(model, "best_estimator_") else [model]
    )


def _count_weights(model: Any) -> int:
    """Count the weights of a network, and of those inside a model."""
    parts = (
        getattr(model, name, None)
        for name in ("estimator_", "regressor_", "embedding_")
    )
    inner = (step for part in parts if hasattr(part, "fit") for step in _steps(part))
    own = model.module_.parameters() if hasattr(model, "module_") else ()
    return sum(weights.numel() for weights in own) + sum(map(_count_weights, inner))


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
