"""What the two baselines have in common."""

from abc import ABCMeta, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin, TransformerMixin, clone
from sklearn.utils import Tags

from .._base import BatteryEstimator
from .._contract import (
    Floats,
    Log,
    as_pandas,
    has_names,
    is_soc,
    own_data,
    soc_scale,
    warn,
)
from .._utils.params import check_input_features
from ..exceptions import DataError
from ._kalman import KalmanSOC


class _Baseline(RegressorMixin, TransformerMixin, BatteryEstimator, metaclass=ABCMeta):
    """An SOC estimate that serves as a prediction or as a feature."""

    _output_name: str
    sample_period: float | None

    @abstractmethod
    def _validate(self, X: Any, *, reset: bool = False) -> Log: ...

    @abstractmethod
    def _soc(self, log: Log) -> Floats:
        """Return the SOC of each row, as a fraction."""

    @abstractmethod
    def _needs_labels(self) -> bool: ...

    def _fractions(self, log: Log, y: Any, remedy: str) -> Floats | None:
        """Note the unit of ``y``, and return it as a fraction if it is to be used."""
        self.soc_scale_ = self.feature_scale_ = 1.0
        self.label_fault_: str | None = None
        if y is None and self._needs_labels():
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                f"None. Pass SOC labels, or {remedy}."
            )
        if y is None:
            return None
        try:
            soc = log.target(y)
            self.soc_scale_ = soc_scale(soc, log)
        except (TypeError, ValueError) as error:
            if self._needs_labels() or not log.named:
                raise
            # It may be a later step's target. That matters only to predict.
            self.label_fault_ = f"{error} fit ignored y; the SOC is a fraction."
            return None
        if not self._needs_labels():
            self.label_fault_ = self._find_fault(log, soc / self.soc_scale_)
            return None
        self.feature_scale_ = self.soc_scale_
        return soc / self.soc_scale_

    def _find_fault(self, log: Log, soc: Floats) -> str | None:
        """Say how labels that were not needed contradict the parameters."""
        return None

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and return the estimate as a column, whatever the target is.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.
        y : array-like, optional
            The target of a later step. If labels are needed and this is no SOC, they
            are found from the log's full charges, as :class:`KalmanSOC` finds them.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, 1)
            As from :meth:`transform`.
        """
        if self._needs_labels() and y is not None and has_names(as_pandas(X)):
            with own_data():  # fit says whatever there is to say
                log = clone(self)._validate(X, reset=True)
            if not is_soc(y, log):
                y = self._own_labels(X)
        return self.fit(X, y).transform(X)

    def _own_labels(self, X: Any) -> Floats:
        labeller = KalmanSOC(
            capacity=getattr(self, "capacity", None), sample_period=self.sample_period
        )
        try:
            return labeller.fit(X).smooth(X)
        except DataError as error:
            raise DataError(
                f"y is no SOC, so {type(self).__name__} must find its own labels. "
                f"{error} Or fit it on SOC first, and wrap it in FrozenEstimator."
            ) from error

    def predict(self, X: Any) -> Floats:
        """Estimate the SOC.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.

        Returns
        -------
        ndarray of shape (n_rows,)
            A fraction, or a percentage if ``y`` was one.
        """
        log = self._validate(X)
        warn(self.label_fault_)
        return log.restore(self._soc(log)) * self.soc_scale_

    def transform(self, X: Any) -> Any:
        """Return the SOC as a column: a fraction, unless learned from percent.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, 1)
            A DataFrame, with run and time in its index, if ``X`` is one.
        """
        log = self._validate(X)
        soc = self._soc(log) * self.feature_scale_
        return log.output(soc[:, None], [self._output_name], self)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the output column.

        Parameters
        ----------
        input_features : array-like of str, optional
            Ignored, since columns are taken by name.

        Returns
        -------
        ndarray of str
            One name.
        """
        check_input_features(self, None)
        return np.array([self._output_name], dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._needs_labels()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags
