"""What the two baselines have in common."""

from abc import ABCMeta, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin, TransformerMixin
from sklearn.utils import Tags

from .._base import BatteryEstimator
from .._contract import Floats, Log, soc_scale
from .._params import check_input_features


class _Baseline(RegressorMixin, TransformerMixin, BatteryEstimator, metaclass=ABCMeta):
    """An SOC estimate that serves as a prediction or as a feature."""

    _output_name: str

    @abstractmethod
    def _validate(self, X: Any, *, reset: bool = False) -> Log: ...

    @abstractmethod
    def _soc(self, log: Log) -> Floats:
        """Return the SOC of each row, as a fraction."""

    @abstractmethod
    def _needs_labels(self) -> bool: ...

    def _fractions(self, log: Log, y: Any, remedy: str) -> Floats | None:
        """Note the unit of ``y``, and return it as a fraction."""
        self.soc_scale_ = 1.0
        if y is None and self._needs_labels():
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                f"None. Pass SOC labels, or {remedy}."
            )
        if y is None:
            return None
        soc = log.target(y)
        self.soc_scale_ = soc_scale(soc, log)
        return soc / self.soc_scale_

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
        return log.restore(self._soc(log)) * self.soc_scale_

    def transform(self, X: Any) -> Any:
        """Return the estimate of :meth:`predict` as a column.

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
        soc = self._soc(log) * self.soc_scale_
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
