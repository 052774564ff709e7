"""The straight lines that an SOH model has to beat."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.linear_model import LinearRegression

from .._contract import Floats, Log, as_log
from ._cleaning import clean, fit_cleaning


class Line(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A line through ``"cycle"``, or through a column as the other models clean it."""

    def __init__(self, through: str) -> None:
        self.through = through

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to a cycle table."""
        log = as_log(X)
        self.cleaning_ = fit_cleaning(log)
        self.line_ = LinearRegression().fit(self._input(log), y)
        return self

    def predict(self, X: Any) -> Floats:
        """Read the line."""
        return self.line_.predict(self._input(as_log(X)))

    def _input(self, log: Log) -> Floats:
        if self.through == "cycle":
            return log.restore(log.time)[:, np.newaxis]
        column = log.columns.index(self.through)
        return log.restore(clean(log, self.cleaning_)[:, [column]])
