"""The gauge's public methods, for an estimator of a cell or of a pack."""

from typing import Any

import pandas as pd

from .._contract import Floats, Log


class GaugeMixin:
    """An estimator whose states drive a gauge."""

    @property
    def fitted_filter_(self) -> Any:
        """All that ``fit`` learned, as one object for the library's own use."""
        raise NotImplementedError

    @property
    def cutoff_(self) -> float:
        """The default cut-off in V: where training ended, if it reached empty."""
        return self.fitted_filter_.start_gauge().cutoff

    def predict_gauge(
        self,
        X: Any,
        *,
        cutoff: float | None = None,
        load: Any = None,
        confidence: float | None = None,
    ) -> pd.DataFrame:
        """Estimate what is left, from each row and earlier rows of its run.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.
        cutoff : float, optional
            The voltage in V at which a discharge ends; by default ``cutoff_``. For a
            pack it applies to the weakest cell, and may be given for a cell or the
            pack.
        load : float, str, Series or DataFrame, optional
            The load from here on; by default, the recent one. A number is a current in
            A, of either sign. Text may be ``"2 A"``, ``"0.5 C"`` or ``"300 W"``. A
            table of ``time`` and ``current`` or ``power`` is a profile, which starts
            now and repeats. As in a log, a discharge is negative, and each row holds
            for the step before it.
        confidence : float, optional
            Also give bounds on all but ``display_soc``, as ``_lower`` and ``_upper``.

        Returns
        -------
        DataFrame
            On the index of ``X``: ``charge_left`` in Ah and ``energy_left`` in Wh until
            the cut-off, and ``time_to_empty`` and ``time_to_full`` in s. A time is NaN
            unless the battery is on its way there, or a ``load`` is given. It is
            infinite if a profile's charges keep the battery from ever running out.
            ``display_soc`` is the fraction to show to a person. It follows
            ``charge_left`` smoothly, from 1 at full to 0 at the cut-off.
        """
        log, cells = self._gauge_cells(X)
        return _as_table(
            log,
            self.fitted_filter_.start_gauge().answers(cells, cutoff, load, confidence),
        )

    def predict_limits(
        self,
        X: Any,
        *,
        seconds: float = 10,
        min_voltage: float,
        max_voltage: float,
        max_current: float | None = None,
    ) -> pd.DataFrame:
        """Estimate the most that the battery can give or take, after each row.

        These are estimates, and no protection against overload.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log.
        seconds : float, default=10
            For how long the current must hold.
        min_voltage, max_voltage : float
            In V. For a pack they apply to the weakest cell, and may be given for a cell
            or the pack.
        max_current : float, optional
            In A, either way.

        Returns
        -------
        DataFrame
            On the index of ``X``: ``discharge_current`` and ``charge_current`` in A,
            and ``discharge_power`` and ``charge_power`` in W at the end of that time.
            None is negative.
        """
        log, cells = self._gauge_cells(X)
        asked = seconds, min_voltage, max_voltage, max_current
        return _as_table(log, self.fitted_filter_.start_gauge().limits(cells, *asked))

    def _gauge_cells(self, X: Any) -> tuple[Log, Any]:
        """Return a log, and what the gauge takes of it."""
        raise NotImplementedError


def _as_table(log: Log, columns: dict[str, Floats]) -> pd.DataFrame:
    restored = {name: log.restore(column) for name, column in columns.items()}
    return pd.DataFrame(restored, getattr(log.source, "index", None), copy=False)
