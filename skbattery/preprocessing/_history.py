"""What the transformers that add a row's history have in common."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import TransformerMixin

from .._base import BatteryEstimator
from .._contract import Floats, Log, validate_log
from .._names import recognise_labels
from .._utils.params import check_input_features
from ..exceptions import DataError


class _HistoryFeatures(TransformerMixin, BatteryEstimator, metaclass=ABCMeta):
    """Keep every column, and append features of the past of some of them."""

    columns: Sequence[str | int] | None

    @abstractmethod
    def _plan(self, log: Log) -> list[str]:
        """Settle the parameters, and return a suffix for each feature of a column."""

    @abstractmethod
    def _fill(self, log: Log, signal: Floats, features: Floats) -> None:
        """Write the features of one column, one for each suffix."""

    def _default_columns(self, log: Log) -> Sequence[str]:
        return log.columns

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and note the columns.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        self._fit(validate_log(self, X, reset=True))
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Do as :meth:`fit` and then :meth:`transform`, but read the table only once.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table.
        y : None
            Ignored.
        **fit_params : dict
            For the ``fit`` of a subclass.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_features_out)
            As from :meth:`transform`.
        """
        if fit_params or not type(self).__module__.startswith("skbattery."):
            return super().fit_transform(
                X, y, **fit_params
            )  # it may have its own steps
        self._fit(log := validate_log(self, X, reset=True))
        return self._transform(log)

    def transform(self, X: Any) -> Any:
        """Append the features, each from its row and earlier rows of the run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_features_out)
            A DataFrame, with run and time in its index, if ``X`` is one.
        """
        return self._transform(validate_log(self, X, learns=False))

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input columns.

        Returns
        -------
        ndarray of str
            The inputs, and then the features.
        """
        names = check_input_features(self, input_features)
        added = [f"{names[i]}_{end}" for end in self.suffixes_ for i in self.positions_]
        return np.array([*names, *added], dtype=object)

    def _fit(self, log: Log) -> None:
        chosen = self._default_columns(log) if self.columns is None else self.columns
        chosen = [chosen] if isinstance(chosen, str) else chosen
        self.positions_ = [_position(log, column) for column in chosen]
        self.suffixes_ = self._plan(log)

    def _transform(self, log: Log) -> Any:
        names, kept = self.get_feature_names_out(), len(log.columns)
        result = np.empty((len(log), len(names)), order="F")
        result[:, :kept] = log.values
        for offset, position in enumerate(self.positions_):
            features = result[:, kept + offset :: len(self.positions_)]
            self._fill(log, result[:, position], features)
        return log.output(result, list(names), self)


def _position(log: Log, column: str | int) -> int:
    if column not in log.columns and (
        match := recognise_labels(log.columns).get(str(column))
    ):
        column = match.label
    if isinstance(column, str) and column in log:
        return log.columns.index(column)
    if not isinstance(column, str) and 0 <= column < len(log.columns):
        return int(column)
    raise DataError(
        f"The column {column!r} is missing; the table has {list(log.columns)}. "
        "Add it, or choose others with columns=."
    )
