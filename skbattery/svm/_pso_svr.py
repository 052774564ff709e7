"""Support vector regression, tuned by a particle swarm."""

from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import root_mean_squared_error
from sklearn.svm import SVR
from sklearn.utils import check_scalar

from .._base import BatteryEstimator
from .._contract import Floats, Ints, Log, validate_log
from .._numerics.folds import assign_folds
from .._numerics.kernel import rbf_sum
from .._numerics.scaling import input_scaling, mean_and_scale
from .._numerics.swarm import decode_position, run_swarm
from .._utils.params import check_choice, check_positive, check_random_state

Range = float | tuple[float, float]
_COARSE = 2.0  # the search's tolerance, in half-widths of the tube


class PSOSVR(RegressorMixin, BatteryEstimator):
    """Support vector regression whose parameters a particle swarm chooses.

    The method of Li et al. [1]_: z-scored inputs, an RBF kernel, K-fold error as the
    fitness, and a refit of the winner. The target is z-scored too. The swarm is that
    of :class:`~skbattery.model_selection.PSOSearchCV`.

    Parameters
    ----------
    C : (float, float) or float, default=(0.1, 100)
        The penalty, the paper's γ. A pair is searched on a log scale, and a number is
        fixed. A fit's time grows with ``C``.
    gamma : (float, float) or float, default=(0.01, 1)
        The kernel's 1 / 2σ², likewise.
    epsilon : (float, float) or float, default=0.03
        The tube's half-width, in standard deviations of ``y``, likewise.
    max_samples : int or None, default=2500
        Train on this many rows, one drawn from each equal stretch of the log, so that
        every run and state is there in proportion. None takes all.
    n_particles : int, default=10
        The size of the swarm.
    max_iter : int, default=20
        The most iterations.
    inertia : {"exponential", "linear", "quadratic", "concave"}, default="exponential"
        How inertia falls from 0.9 to 0.4.
    n_iter_no_change : int, default=3
        Stop when this many iterations together gain no more than ``tol``.
    tol : float, default=0.005
        Relative to the best error.
    race : bool, default=True
        Let a particle skip its other folds once it is behind the swarm's best, and stop
        each trial fit early. False scores every fold in full, as the paper does.
    cv : int or splitter, default=3
        A number of folds of whole runs; one or two runs are cut into blocks. A
        splitter gets the sampled rows.
    n_jobs : int, optional
        Particles scored at once, through joblib. It does not change the result.
    verbose : int, default=0
        Show a progress bar on stderr.
    random_state : int or RandomState, optional
        Seeds the sample and the swarm.

    Attributes
    ----------
    best_params_ : dict
        The best of the parameters searched, for z-scored data.
    best_score_ : float
        Their negative RMSE, in the unit of ``y``.
    cv_results_ : dict of ndarray
        A row for each particle and iteration. In a race, one that falls behind the
        swarm's best skips its other folds. Those are NaN, and its mean is an estimate:
        that best, less the margin by which it was behind.
    convergence_ : ndarray of shape (n_iterations,)
        The best score after each iteration.
    n_iter_ : int
        Iterations run.
    support_vectors_, dual_coef_, intercept_ : ndarray, ndarray, float
        The fitted machine, for z-scored data.
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and time.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    .. [1] Li et al. (2020). State of charge prediction algorithm of lithium-ion battery
       based on PSO-SVR cross validation. IEEE Access 8.
       :doi:`10.1109/ACCESS.2020.2964852`

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.svm import PSOSVR
    >>> X, y = make_drive_cycles(n_runs=6, sample_period=10, random_state=0)
    >>> svr = PSOSVR(max_samples=200, max_iter=3, random_state=0).fit(X, y)
    >>> sorted(svr.best_params_), svr.score(X, y) > 0.9
    (['C', 'gamma'], True)
    """

    race = True  # for a subclass whose __init__ does not know it

    def __init__(
        self,
        *,
        C: Range = (0.1, 100),
        gamma: Range = (0.01, 1),
        epsilon: Range = 0.03,
        max_samples: int | None = 2500,
        n_particles: int = 10,
        max_iter: int = 20,
        inertia: str = "exponential",
        n_iter_no_change: int = 3,
        tol: float = 0.005,
        race: bool = True,
        cv: Any = 3,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.C = C
        self.gamma = gamma
        self.epsilon = epsilon
        self.max_samples = max_samples
        self.n_particles = n_particles
        self.max_iter = max_iter
        self.inertia = inertia
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.race = race
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Search the parameters, and fit the best.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table. Every column but run and time is an input.
        y : array-like of shape (n_rows,)
            The target, in any unit.
        sample_weight : array-like of shape (n_rows,), optional
            Relative. It scales each row's penalty, and its share of the folds' error.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        log = validate_log(self, X, reset=True)
        y = log.target(y)
        space, fixed = self._search_space()
        weights = log.weights(sample_weight)
        self.input_offset_, self.input_scale_ = input_scaling(log, weights)
        weights = np.ones(len(log)) if weights is None else weights
        rows = weights > 0
        rows[rows] = self._sample(rows.sum())
        log, y = log.subset(rows), y[rows]
        weights = weights[rows] / weights[rows].mean()
        self.target_offset_, self.target_scale_ = map(float, mean_and_scale(y))
        inputs = (log.values - self.input_offset_) / self.input_scale_
        y = (y - self.target_offset_) / self.target_scale_

        folds = self._folds(log, y)
        check_choice(self.race, "race", (True, False))
        examples = inputs, y, weights, self.target_scale_
        scores = partial(_fold_scores, *examples, folds, fixed, self.race)
        decode = partial(decode_position, space)
        run_swarm(self, decode, len(space), scores, len(folds), race=self.race)

        svr = _new_svr(**fixed, **self.best_params_).fit(inputs, y, weights)
        self.support_vectors_, self.dual_coef_ = svr.support_vectors_, svr.dual_coef_[0]
        self.intercept_, self.gamma_ = float(svr.intercept_[0]), float(svr.gamma)
        return self

    def predict(self, X: Any) -> Floats:
        """Estimate the target from each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table with the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of ``y``.
        """
        log = validate_log(self, X)
        inputs = (log.values - self.input_offset_) / self.input_scale_
        y = rbf_sum(inputs, self.support_vectors_, self.dual_coef_, self.gamma_)
        return log.restore(
            (y + self.intercept_) * self.target_scale_ + self.target_offset_
        )

    def _search_space(self) -> tuple[dict[str, Any], dict[str, float]]:
        space, fixed = {}, {}
        for name in ("C", "gamma", "epsilon"):
            value = getattr(self, name)
            if np.isscalar(value):
                fixed[name] = check_positive(value, name)
            else:
                space[name] = (*value, "log")
        if not space:
            raise ValueError(
                "Give C, gamma or epsilon as a (low, high) range to search."
            )
        return space, fixed

    def _sample(self, n_rows: int) -> np.ndarray:
        if self.max_samples is None:
            return np.ones(n_rows, dtype=bool)
        size = min(
            check_scalar(self.max_samples, "max_samples", Integral, min_val=2), n_rows
        )
        edges = np.arange(size + 1) * n_rows // size
        rows = np.zeros(n_rows, dtype=bool)
        rng = check_random_state(self.random_state)
        rows[rng.randint(edges[:-1], edges[1:])] = True
        return rows

    def _folds(self, log: Log, y: Floats) -> list[tuple[Ints, Ints]]:
        if not isinstance(self.cv, Integral):
            if not hasattr(self.cv, "split"):
                raise ValueError(
                    "cv must be a number or a splitter; got a "
                    f"{type(self.cv).__name__}. Row numbers would not survive sorting "
                    "and sampling."
                )
            return list(self.cv.split(log.table(log.values, log.columns), y))
        fold = assign_folds(log, check_scalar(self.cv, "cv", Integral, min_val=2))
        return [
            (np.flatnonzero(fold != k), np.flatnonzero(fold == k))
            for k in np.unique(fold)
        ]


def _new_svr(**params: float) -> SVR:
    svr = SVR(**params)
    svr.random_state = 0  # it has no use for a seed, but draws one from numpy otherwise
    return svr


def _fold_scores(
    X: Floats,
    y: Floats,
    weights: Floats,
    scale: float,
    folds: list[tuple[Ints, Ints]],
    fixed: dict[str, float],
    is_coarse: bool,
    params: dict[str, float],
) -> Iterator[float]:
    svr = _new_svr(**fixed, **params)
    # libsvm spends most of its time on digits that are far too fine to rank by.
    svr.set_params(tol=max(is_coarse * _COARSE * svr.epsilon, 1e-3))
    for train, test in folds:
        svr.fit(X[train], y[train], weights[train])
        guess = rbf_sum(X[test], svr.support_vectors_, svr.dual_coef_[0], svr.gamma)
        error = root_mean_squared_error(
            y[test], guess + svr.intercept_, sample_weight=weights[test]
        )
        yield -scale * error
