"""Particle swarm search for any estimator."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import check_cv, cross_val_score
from sklearn.utils import Tags, get_tags, indexable
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import BatteryEstimator
from .._base.targets import has_own_target
from .._contract import Floats, as_pandas, has_names, held_out, order_rows, warn
from .._numerics.swarm import NoScoreError, decode_position, run_swarm
from ..metrics import target_scorer
from ._split import RunKFold


def _delegate(name: str) -> Any:
    """Make a method that calls the best estimator's, and exists if that one does."""

    def exists(search: "PSOSearchCV") -> bool:
        estimator = getattr(search, "best_estimator_", search._estimator())
        return search.refit and hasattr(estimator, name)

    def method(self: "PSOSearchCV", X: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, name)(X, *args, **kwargs)

    method.__name__, method.__doc__ = name, f"Call ``{name}`` on the best estimator."
    return available_if(exists)(method)


class PSOSearchCV(MetaEstimatorMixin, BatteryEstimator):
    """Search an estimator's parameters with a particle swarm.

    It is used like :class:`~sklearn.model_selection.GridSearchCV`. The swarm is that
    of Li et al. [1]_: both attractions are 2, speed is capped, and inertia falls from
    0.9 to 0.4. The paper places a particle that leaves the box afresh; ours first
    stops at the wall, so that an optimum on a bound is found.

    Parameters
    ----------
    estimator : estimator, optional
        By default, ridge regression.
    param_space : dict, optional
        For each parameter, one of: a ``(low, high)`` tuple, searched over whole numbers
        if both are; ``(low, high, "log")``; a bounded :mod:`scipy.stats` distribution,
        such as ``loguniform(0.1, 100)``; or a list of choices. By default ``alpha``
        from 1e-4 to 1e4, on a log scale.
    n_particles : int, default=10
        The size of the swarm.
    max_iter : int, default=20
        The most iterations.
    inertia : {"exponential", "linear", "quadratic", "concave"}, default="exponential"
        How inertia falls. The paper's equations 17, 19 and 20 are corrected so that
        they go from 0.9 to 0.4.
    n_iter_no_change : int, default=5
        Stop when this many iterations together gain no more than ``tol``.
    tol : float, default=1e-3
        Relative to the best score.
    scoring : str or callable, optional
        By default, the estimator's ``score``. A forecaster is scored as by
        :func:`~skbattery.metrics.target_scorer`.
    cv : int, splitter or iterable, default=5
        A number means :class:`RunKFold` if there are several runs or ``groups`` (with
        fewer folds if they are too few), and otherwise what it means to scikit-learn.
    refit : bool, default=True
        Fit the best parameters on all rows.
    n_jobs : int, optional
        Particles scored at once, through joblib. It does not change the result.
    verbose : int, default=0
        Show a progress bar on stderr.
    random_state : int or RandomState, optional
        Seeds the swarm.

    Attributes
    ----------
    best_estimator_ : estimator
        Present if ``refit``.
    best_params_ : dict
        The best position.
    best_score_ : float
        Its mean score.
    best_index_ : int
        Its row in ``cv_results_``.
    cv_results_ : dict of ndarray
        A row for each particle and iteration. A failed fit scores NaN.
    convergence_ : ndarray of shape (n_iterations,)
        The best score after each iteration.
    n_iter_, n_splits_ : int
        Iterations run, and folds.

    References
    ----------
    .. [1] Li et al. (2020). :doi:`10.1109/ACCESS.2020.2964852`

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.model_selection import PSOSearchCV
    >>> X, y = make_drive_cycles(n_runs=4, sample_period=30, random_state=0)
    >>> space = {"alpha": (1e-3, 1e3, "log")}
    >>> search = PSOSearchCV(Ridge(), space, max_iter=3, random_state=0).fit(X, y)
    >>> list(search.best_params_)
    ['alpha']
    """

    def __init__(
        self,
        estimator: Any = None,
        param_space: Mapping[str, Any] | None = None,
        *,
        n_particles: int = 10,
        max_iter: int = 20,
        inertia: str = "exponential",
        n_iter_no_change: int = 5,
        tol: float = 1e-3,
        scoring: Any = None,
        cv: Any = 5,
        refit: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.param_space = param_space
        self.n_particles = n_particles
        self.max_iter = max_iter
        self.inertia = inertia
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.scoring = scoring
        self.cv = cv
        self.refit = refit
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, **params: Any) -> Self:
        """Run the search.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Passed to the estimator as it is.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs), optional
            The target.
        groups : array-like of shape (n_rows,), optional
            Passed to the splitter.
        **params : dict
            Passed to the estimator's ``fit``. With metadata routing, these and
            ``groups`` go to whatever requests them.

        Returns
        -------
        self : object
            The fitted search.
        """
        estimator, space = self._estimator(), self.param_space
        if space is None and self.estimator is None:
            space = {"alpha": (1e-4, 1e4, "log")}
        if not isinstance(space, Mapping) or not space:
            raise ValueError(
                'param_space must be a dict such as {"C": (0.1, 100, "log")}; got '
                f"{space!r}."
            )
        decode = partial(decode_position, space)
        X, y, groups = indexable(X, y, groups)
        central = decode(np.full(len(space), 0.5))
        check_scoring(clone(estimator).set_params(**central), self.scoring)
        for_split, for_fit, params = self._route(groups, params)
        splitter = self._splitter(X, y, for_split.get("groups"))
        folds = list(splitter.split(X, y, **for_split))
        data = {"X": X, "y": y, "cv": folds, "params": params}
        scores = partial(_cross_validate, estimator, self.scoring, data)
        try:
            tolerant = partial(_scores_unless_failed, scores)
            run_swarm(self, decode, len(space), tolerant, len(folds))
        except NoScoreError:
            # Let bad data, or else a bad scorer, show its own error.
            clone(estimator).set_params(**central).fit(X, y, **for_fit)
            scores(central)
            raise
        if n_failed := np.isnan(self.cv_results_["mean_test_score"]).sum():
            message = f"{n_failed} particle(s) failed to fit or score; see cv_results_."
            warn(message, FitFailedWarning)
        if self.refit:
            best = clone(estimator).set_params(**clone(self.best_params_, safe=False))
            self.best_estimator_ = best.fit(X, y, **for_fit)
        return self

    predict = _delegate("predict")
    predict_interval = _delegate("predict_interval")
    predict_states = _delegate("predict_states")
    predict_gauge = _delegate("predict_gauge")
    predict_limits = _delegate("predict_limits")
    predict_proba = _delegate("predict_proba")
    decision_function = _delegate("decision_function")
    transform = _delegate("transform")

    def score(self, X: Any, y: Any = None, **params: Any) -> float:
        """Score the best estimator with ``scoring``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Passed to the estimator as it is.
        y : array-like, optional
            The target.
        **params : dict
            Passed to the scorer.

        Returns
        -------
        float
            Higher is better.
        """
        check_is_fitted(self, "best_estimator_")
        best = self.best_estimator_
        return _scorer(best, self.scoring)(best, X, y, **params)

    def get_metadata_routing(self) -> MetadataRouter:
        """Say where the metadata of ``fit`` and ``score`` goes.

        Returns
        -------
        MetadataRouter
            To the estimator, the scorer and the splitter.
        """
        estimator, router = self._estimator(), MetadataRouter(type(self).__name__)
        consumers = {
            "fit": {"estimator": estimator},
            "score": {"scorer": check_scoring(estimator, self.scoring)},
            "split": {
                "splitter": RunKFold() if isinstance(self.cv, Integral) else self.cv
            },
        }
        for method, consumer in consumers.items():
            mapping = MethodMapping().add(caller="fit", callee=method)
            if method == "score":
                mapping.add(caller="score", callee="score")
            router.add(method_mapping=mapping, **consumer)
        return router

    @property
    def n_features_in_(self) -> int:
        """Number of columns that the best estimator saw."""
        return self.best_estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """Their names."""
        return self.best_estimator_.feature_names_in_

    @property
    def classes_(self) -> Any:
        """The best estimator's classes, if it is a classifier."""
        return self.best_estimator_.classes_

    def _default(self, name: str) -> Any:
        return Ridge() if name == "estimator" else None

    def _route(self, groups: Any, params: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Return the arguments of the splitter, of ``fit``, and of cross-validation."""
        if not get_config()["enable_metadata_routing"]:
            return {"groups": groups}, params, params
        params = params if groups is None else params | {"groups": groups}
        routed = process_routing(self, "fit", **params)
        used = [*routed.estimator.fit.values(), *routed.scorer.score.values()]
        rest = {
            name: x for name, x in params.items() if any(x is each for each in used)
        }
        return routed.splitter.split, routed.estimator.fit, rest

    def _estimator(self) -> Any:
        return Ridge() if self.estimator is None else self.estimator

    def _splitter(self, X: Any, y: Any, groups: Any) -> Any:
        if isinstance(self.cv, Integral):
            n_units = 1 if groups is None else len(np.unique(groups))
            if groups is None and has_names(X := as_pandas(X)):
                n_units = order_rows(X).n_runs
            if n_units > 1:
                return RunKFold(min(int(self.cv), n_units))
        return check_cv(self.cv, y, classifier=is_classifier(self._estimator()))

    def __sklearn_tags__(self) -> Tags:
        tags = deepcopy(get_tags(self._estimator()))
        tags.array_api_support = False
        return tags


def _scorer(estimator: Any, scoring: Any) -> Any:
    # A function of the user's own may well find the target itself.
    is_standard = isinstance(scoring, str | type(get_scorer("r2")))
    if is_standard and has_own_target(estimator):
        return target_scorer(scoring)
    return check_scoring(estimator, scoring)


def _cross_validate(
    estimator: Any, scoring: Any, data: dict[str, Any], params: dict[str, Any]
) -> Floats:
    candidate = clone(estimator).set_params(**clone(params, safe=False))
    scorer = _scorer(candidate, scoring)
    with held_out():
        return cross_val_score(candidate, scoring=scorer, error_score="raise", **data)


def _scores_unless_failed(
    scores: Callable[[dict[str, Any]], Floats], params: dict[str, Any]
) -> Iterator[float]:
    with suppress(Exception):  # one bad corner of the box must not end the search
        yield from scores(params)
