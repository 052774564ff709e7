"""The recommended estimator of state of health."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin

from .._base import STD_CONFIDENCE, STD_SIGMAS
from .._contract import Floats, Log, warn
from .._cycles import CycleModel, leaks


class SOHRegressor(MultiOutputMixin, CycleModel):
    """The recommended SOH estimator, for any cycle table.

    Gaps, infinities and outliers are repaired from a cell's earlier cycles only. The
    inputs are then the features, their recent means, the cycle number, and the
    features' change since the cell was new. Straight lines, extra trees and kernel
    ridge regression are blended by their errors on held-out cells. They rest on a
    linear trend, so the estimate goes on falling below the health seen in training.

    The cycle number and the change since new are used only if a run's first features
    look like a training cell's at that cycle. So a used cell may be numbered from 1.

    Fitted on whole charges from :func:`~skbattery.preprocessing.summarize_cycles`, it
    also reads partial ones, by piecing the charge curve together from what they cover.

    Parameters
    ----------
    n_estimators : int, default=60
        Trees in each forest.
    sample_period : float, optional
        Cycles between rows, for input that has no cycle number.
    random_state : int or RandomState, optional
        Seeds the trees.

    Attributes
    ----------
    n_features_in_ : int
        Number of columns seen in ``fit``, less run and cycle.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_ageing
    >>> from skbattery.ensemble import SOHRegressor
    >>> from skbattery.preprocessing import make_horizons
    >>> X, Y = make_horizons(*make_ageing(n_cells=3, random_state=0), horizons=(0, 10))
    >>> model = SOHRegressor(n_estimators=10, random_state=0).fit(X, Y)
    >>> model.predict(X[:5]).shape, model.predict_interval(X[:5]).shape
    ((5, 2), (5, 2, 2))
    """

    def __init__(
        self,
        *,
        n_estimators: int = 60,
        sample_period: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.sample_period = sample_period
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the blend, and calibrate its intervals on held-out cells.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A cycle table, with a run for each cell. Every column is an input;
            :func:`~skbattery.preprocessing.label_soh` drops those that leak. With under
            three cells, blocks of cycles are held out, and the intervals are too narrow
            for a new cell.
        y : array-like of shape (n_rows,) or (n_rows, n_horizons)
            SOH or capacity, in any unit.
        sample_weight : array-like of shape (n_rows,), optional
            How much each row counts. A row of weight 0 still serves as history.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        log = self._validate(X, reset=True)
        y = log.target(y, multi_output=True)
        self.output_shape_, Y = y.shape[1:], y.reshape(len(y), -1)
        _warn_of_label(log, Y[:, 0])
        self._fit_blend(log, Y, sample_weight)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Estimate the SOH from each cycle and the cell's earlier ones.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A cycle table, best with each cell's whole history.
        return_std : bool, default=False
            Also return each estimate's spread, which a Pipeline passes on.

        Returns
        -------
        soh : ndarray of shape (n_rows,) or (n_rows, n_horizons)
            In the unit of ``y``.
        std : ndarray of the same shape
            If ``return_std``: the standard deviation of a normal error with the
            same 90 % interval as :meth:`predict_interval`.
        """
        log = self._validate(X)
        soh, half_width = (
            log.restore(part).reshape(len(log), *self.output_shape_)
            for part in self._blend(log, STD_CONFIDENCE)
        )
        return (soh, half_width / STD_SIGMAS) if return_std else soh

    def predict_interval(self, X: Any, confidence: float = 0.9) -> Floats:
        """Bound the SOH by the errors made on held-out training cells.

        The bounds widen where the charges tell little, and outside the health seen in
        training.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A cycle table.
        confidence : float, default=0.9
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, 2) or (n_rows, n_horizons, 2)
            The lower and the upper bound.
        """
        log = self._validate(X)
        estimate, half_width = self._blend(log, confidence)
        bounds = np.stack([estimate - half_width, estimate + half_width], axis=-1)
        return log.restore(bounds).reshape(len(log), *self.output_shape_, 2)


def _warn_of_label(log: Log, y: Floats) -> None:
    for name in filter(leaks, log.columns):
        known = np.isfinite(log[name])
        pair = np.array([log[name][known], y[known]])
        varies = known.sum() > 2 and np.ptp(pair, axis=1).all()
        if varies and abs(np.corrcoef(pair)[0, 1]) > 0.99:
            warn(
                f"The column {name!r} is y itself, or nearly, up to a factor, so the "
                "model will only copy it. Drop it from X, as label_soh does."
            )
