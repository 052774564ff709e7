"""Splits that keep neighbouring rows on the same side."""

from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_scalar

from .._base import Saveable
from .._contract import Ints, Log, order_rows
from .._numerics.folds import deal
from .._utils.options import option
from .._utils.params import check_fraction, check_random_state
from ..exceptions import DataError


class RunKFold(Saveable, BaseCrossValidator):
    """K-fold cross-validation that tests on whole runs.

    Neighbouring rows of a log are near copies, so a shuffled split tests a model on
    what it was trained on. This splitter reads the runs from ``X`` and needs no
    ``groups``. Runs are dealt out from the longest down, each to the smallest fold.
    A single run is cut into contiguous blocks, with a gap around the test block.

    Parameters
    ----------
    n_splits : int, default=5
        Number of folds: at least 2, and at most the number of runs if there are
        several.
    gap : float, optional
        With one run, the time left out of training on either side of the test block,
        in s (cycles in a cycle table). By default a tenth of a block.
    shuffle : bool, default=False
        Deal the runs out in random order.
    random_state : int or RandomState, optional
        Seeds the shuffle.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.model_selection import RunKFold
    >>> X = pd.DataFrame({"run": list("aabb"), "time": [0, 1, 0, 1], "voltage": 4.0})
    >>> [test.tolist() for _, test in RunKFold(2).split(X)]
    [[0, 1], [2, 3]]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        gap: float | None = None,
        shuffle: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_splits = check_scalar(n_splits, "n_splits", Integral, min_val=2)
        self.gap = gap if gap is None else check_scalar(gap, "gap", Real, min_val=0)
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training and test rows of each fold.

        Parameters
        ----------
        X : DataFrame or array-like
            A log or a cycle table.
        y : None
            Ignored.
        groups : array-like of shape (n_rows,), optional
            Labels to keep apart in place of runs, such as cells.

        Yields
        ------
        train, test : ndarray of int
            Positions in ``X``.
        """
        log = order_rows(X)
        units = log.run
        if groups is not None:
            units = np.unique(log.sort(groups), return_inverse=True)[1]
        if units.max() > 0 or groups is not None:
            folds = self._by_run(units)
        else:
            folds = self._by_block(log)
        for train, test in folds:
            yield np.flatnonzero(log.restore(train)), np.flatnonzero(log.restore(test))

    def _by_run(self, run: Ints) -> Iterator[tuple[NDArray[np.bool_], ...]]:
        sizes = np.bincount(run)
        if len(sizes) < self.n_splits:
            raise DataError(
                f"{self.n_splits} folds need as many runs, and there are {len(sizes)}. "
                f"Use {option('n_splits', max(len(sizes), 2))}, or add runs."
            )
        order = np.argsort(-sizes, kind="stable")
        if self.shuffle:
            order = check_random_state(self.random_state).permutation(len(sizes))
        fold_of_run = deal(sizes, order, self.n_splits)
        for fold in range(self.n_splits):
            test = fold_of_run[run] == fold
            yield ~test, test

    def _by_block(self, log: Log) -> Iterator[tuple[NDArray[np.bool_], ...]]:
        if len(log) < self.n_splits:
            raise DataError(
                f"{self.n_splits} folds need as many rows, and n_samples={len(log)}. "
                "Use fewer folds, or add rows."
            )
        gap = np.ptp(log.time) / self.n_splits / 10 if self.gap is None else self.gap
        for block in np.array_split(np.arange(len(log)), self.n_splits):
            start, end = log.time[block[[0, -1]]]
            train = (log.time < start - gap) | (log.time > end + gap)
            if not train.any():
                raise DataError(
                    f"A gap of {gap:g} leaves no rows to train on. Lower it."
                )
            test = np.zeros(len(log), dtype=bool)
            test[block] = True
            yield train, test


class EarlyLifeSplit(Saveable, BaseCrossValidator):
    """Test on the later life of each cell in turn.

    Training takes every other cell, and the first part of this one, as in Sun et al.
    (2022). To test on cells that are wholly new, use :class:`RunKFold`.

    Parameters
    ----------
    train_fraction : float, default=0.6
        The share of the tested cell's rows that go to training.

    Examples
    --------
    >>> import pandas as pd
    >>> from skbattery.model_selection import EarlyLifeSplit
    >>> X = pd.DataFrame({"run": list("aabb"), "cycle": [1, 2, 1, 2], "cc_time": 90})
    >>> splits = EarlyLifeSplit(0.5).split(X)
    >>> [(train.tolist(), test.tolist()) for train, test in splits]
    [([0, 2, 3], [1]), ([0, 1, 2], [3])]
    """

    def __init__(self, train_fraction: float = 0.6) -> None:
        self.train_fraction = check_fraction(train_fraction, "train_fraction")

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of cells in ``X``."""
        if X is None:
            raise ValueError("There is one split for each run, so pass X.")
        return order_rows(X).n_runs

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training and test rows for each cell.

        Parameters
        ----------
        X : DataFrame or array-like
            A cycle table or a log.
        y, groups : None
            Ignored.

        Yields
        ------
        train, test : ndarray of int
            Positions in ``X``.
        """
        log = order_rows(X)
        for label, rows in zip(log.labels, log.runs(), strict=True):
            if (n_rows := rows.stop - rows.start) < 2:
                raise DataError(
                    f"Run {label!r} has one row, which cannot be split. Drop it."
                )
            test = np.zeros(len(log), dtype=bool)
            test[rows][max(int(self.train_fraction * n_rows + 1e-9), 1) :] = True
            test = log.restore(test)
            yield np.flatnonzero(~test), np.flatnonzero(test)
