"""The SOC of a series pack, and of each of its cells."""

from contextlib import nullcontext
from copy import deepcopy
from itertools import compress
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import BatteryEstimator, ReturnsStd
from .._circuit import soc_bounds
from .._contract import (
    SIGNALS,
    Floats,
    Log,
    as_pandas,
    fitted_names,
    has_names,
    hold_temperature,
    own_data,
    soc_scale,
    take_clock,
    take_names,
    usual_temperature,
    warn,
)
from .._filter import FilteredSOC, SOCStream, start_stream, validate_signals
from .._gauge import GaugeMixin, lowest_voltage
from .._names import CHANNEL, is_ours, recognise
from .._pack import (
    FittedPack,
    Followed,
    PackColumns,
    PackModel,
    PackTracker,
    average_cells,
    build_model,
    find_cells,
    find_limits,
    guess_cells,
    learn_traits,
    match_cells,
    mean_cell_table,
    name_columns,
    screening_limits,
    soc_names,
    summarize_cells,
)
from .._utils.params import check_fraction
from ..exceptions import DataError
from ..physics import KalmanSOC


class PackSOC(GaugeMixin, ReturnsStd, RegressorMixin, BatteryEstimator):
    """The SOC of a series pack and of each cell in it, and which cells are weak.

    One full filter follows the mean cell and the current sensor's offset. A small one
    for each of ``voltage_1``, ``voltage_2``, ... follows that cell's difference in
    charge, capacity and resistance. This is Plett's bar-delta scheme.
    Readings of a cell may be missing, stale or late, and need not sum to the pack's
    ``voltage``. It is no safety device, and does not predict a thermal failure.

    Parameters
    ----------
    estimator : KalmanSOC or HybridSOC, optional
        The model of one cell; by default a :class:`~skbattery.physics.KalmanSOC`. It
        is fitted to the pack's mean cell. To keep one that was fitted in the lab, wrap
        it in :class:`~sklearn.frozen.FrozenEstimator`.
    n_parallel : int, default=1
        Cells in parallel behind each voltage. ``estimator`` gets the current over this.
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    estimator_ : KalmanSOC or HybridSOC
        The fitted model of one cell.
    cells_ : list of str
        The cells' voltage columns in ``fit``. A log that is predicted may have others.
    cutoff_ : float
        The default cut-off of ``predict_gauge``, in V for one cell.
    n_features_in_ : int
        Number of columns used.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_pack
    >>> from skbattery.ensemble import PackSOC
    >>> faults = {7: "low_capacity"}
    >>> X, y = make_pack(4, faults=faults, sample_period=10, random_state=0)
    >>> pack = PackSOC().fit(X, y)
    >>> list(pack.predict_cells(X).columns[:3])
    ['soc_1', 'soc_2', 'soc_3']
    >>> pack.summarize_cells(X).query("flag != ''")["flag"].to_dict()
    {7: 'low capacity'}
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_parallel: int = 1,
        sample_period: float | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_parallel = n_parallel
        self.sample_period = sample_period

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the mean cell, unless its model is frozen, and how each cell differs.

        Those differences are only where each run's estimates start, so the model
        serves other packs of its kind too.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log with the pack's ``current`` and each cell's voltage. The pack's
            ``voltage`` and ``temperature``, or any ``temperature_1``, ..., are used if
            they are there. A log with no cell voltages is taken for one cell. A bare
            array has those three columns, and then the cells' voltages.
        y : array-like of shape (n_rows,), optional
            The pack's SOC, as a fraction or a percentage. Without it, ``estimator``
            finds its own labels, and may need its ``capacity``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_scalar(self.n_parallel, "n_parallel", Integral, min_val=1)
        cell, is_frozen = self._choose_cell()
        X = self._note_columns(self._take_names(X), cell if is_frozen else None)
        columns = PackColumns.of(X, self.n_parallel, self.sample_period)
        sample = columns.voltages[:, :: len(columns.log) // 1000 + 1]
        level = np.median(sample[sample > 0]) if np.any(sample > 0) else np.nan
        if is_frozen:
            level = np.median(cell.circuit_.tables_[..., 0])
        self.limits_ = screening_limits(float(level), columns.current)
        is_empty = ~np.any(columns.voltages > 0, axis=1)
        self.traits_: dict[str, Any] = dict.fromkeys(compress(columns.names, is_empty))
        if (is_dead := np.trim_zeros(~is_empty, "b") == 0).any():  # spares come last
            warn(
                f"{columns.names[is_dead.argmax()]!r} has no reading, so it is taken "
                "for a spare channel. If it is a cell, check its sense wire."
            )
        means, table = self._average(X, columns)

        self.estimator_ = cell if is_frozen else cell.fit(table, y)
        self.filters_, self.soc_scale_ = (
            build_model(cell.fitted_filter_),
            cell.soc_scale_,
        )
        if is_frozen and y is not None:
            self.soc_scale_ = soc_scale(columns.log.target(y), columns.log)
        if not columns.names:
            if is_frozen:
                cell.predict(table)  # for its checks
            return self
        with nullcontext() if is_frozen else own_data():  # or it was checked in fit
            run = self._follow(columns, means, table)
        self.traits_ = learn_traits(self.fitted_filter_.model, run) | self.traits_
        if not is_frozen:
            self._place_limits(columns, means, table, has_labels=y is not None)
        return self

    @property
    def fitted_filter_(self) -> FittedPack:
        """All that ``fit`` learned, as one object for the library's own use."""
        cell = self.estimator_.fitted_filter_
        return FittedPack(
            cell=cell,
            model=PackModel.load(self.filters_, cell),
            limits=self.limits_,
            names=self.cells_,
            traits=self.traits_,
            has_thermometers=bool(self.thermometers_),
            n_parallel=self.n_parallel,
            soc_scale=self.soc_scale_,
        )

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Estimate the pack's SOC from each row and earlier rows of its run.

        It is the charge left until the first cell is empty, over the charge between
        that point and the first cell being full.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log of the pack.
        return_std : bool, default=False
            Also return each estimate's spread, which a Pipeline passes on.

        Returns
        -------
        soc : ndarray of shape (n_rows,)
            A fraction, or a percentage if ``y`` was one.
        std : ndarray of shape (n_rows,)
            If ``return_std``: the standard deviation of a normal error with the
            same 90 % interval as :meth:`predict_interval`.
        """
        run = self._run(X)
        restore, means = run.columns.log.restore, run.means
        soc = restore(self.fitted_filter_.scale(means["pack_soc"]))
        if not return_std:
            return soc
        return soc, restore(self.fitted_filter_.soc_std(means, run.states))

    def predict_interval(self, X: Any, confidence: float = 0.9) -> Floats:
        """Bound the pack's SOC, by the mean cell's interval and the weakest's spread.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log of the pack.
        confidence : float, default=0.9
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and the upper bound, in the unit of :meth:`predict`.
        """
        run = self._run(X, confidence=check_fraction(confidence, "confidence"))
        bounds = self.fitted_filter_.interval(run.means, run.states, confidence)
        return run.columns.log.restore(bounds)

    def predict_states(self, X: Any, confidence: float | None = None) -> pd.DataFrame:
        """Estimate the pack's SOC, its health and the sensor's offset, in one pass.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log of the pack. Pass its whole history as one run.
        confidence : float, optional
            Also give the bounds of :meth:`predict_interval`.

        Returns
        -------
        DataFrame
            The columns of :meth:`~skbattery.physics.KalmanSOC.predict_states`.
            ``capacity`` is the Ah that the pack gives from its first cell being full to
            its first being empty, so a weak cell or an imbalance lowers it.
            ``resistance``, ``innovation`` and ``events`` are the mean cell's.
        """
        if confidence is not None:
            check_fraction(confidence, "confidence")
        return self._states(self._run(X, confidence=confidence), confidence)

    def predict_cells(self, X: Any) -> pd.DataFrame:
        """Estimate each cell's SOC from each row and earlier rows of its run.

        Parameters
        ----------
        X : DataFrame
            A log of the pack.

        Returns
        -------
        DataFrame
            On the index of ``X``, ``soc_k`` for each ``voltage_k``, as a share of that
            cell's own capacity. A cell that is not read is counted on, from the mean
            cell if need be. A column that has never held a reading gives NaN.
        """
        return self._cell_socs(self._run(X, keeps_cells=True))

    def summarize_cells(self, X: Any) -> pd.DataFrame:
        """Compare the cells of one pack, over all the runs of its log.

        Parameters
        ----------
        X : DataFrame
            A log of the pack. Deep discharges show capacity, changes of load show
            resistance, and days in one run show a leak.

        Returns
        -------
        DataFrame
            A row for each cell, by its number. Against the median cell it has
            ``soc_difference`` over the log, ``balance`` (that difference at full),
            ``resistance`` (1 is the median) and ``leak`` (SOC a day), with SOC as a
            fraction. In Ah it has ``capacity``, and how much of that is ``unusable``.
            Each ``_std`` is the spread of a cell's difference from the others. ``read``
            is the share of rows with a usable voltage, and ``flag`` is empty or names
            what stands out. ``attrs`` has the pack's ``usable_capacity`` in Ah, and the
            share of the smallest cell's that is ``lost_to_imbalance``.
        """
        run = self._run(X, keeps_cells=True, afresh=True)
        return summarize_cells(self.fitted_filter_.model, run, self.n_parallel)

    def stream(self, initial_soc: float | None = None) -> SOCStream:
        """Start a run that is fed one reading at a time.

        Parameters
        ----------
        initial_soc : float, optional
            The mean cell's SOC at the first reading, as a fraction.

        Returns
        -------
        SOCStream
            Its ``update`` also takes ``voltage_1=``, ... and gives what :meth:`predict`
            would. Its ``states`` has each cell's SOC, and the pack's capacity.
        """
        return start_stream(self, initial_soc)

    def _states(self, run: Followed, confidence: float | None) -> pd.DataFrame:
        log, states = run.columns.log, self.fitted_filter_.states(run, confidence)
        columns = {name: log.restore(values) for name, values in states.items()}
        return pd.DataFrame(columns, getattr(log.source, "index", None))

    def _cell_socs(self, run: Followed) -> pd.DataFrame:
        log, socs = run.columns.log, run.socs
        socs.clip(*soc_bounds(self.estimator_.circuit_.bounds_), out=socs)
        socs *= self.soc_scale_
        index, names = getattr(log.source, "index", None), soc_names(run.columns.names)
        return pd.DataFrame(log.restore(socs.T), index, names, copy=False)

    def _report(self, X: Any, confidence: float) -> tuple[pd.DataFrame, ...]:
        """Return ``predict_states``, ``predict_cells`` and ``summarize_cells``.

        The mean cell's filter runs once for them all.
        """
        run = self._run(X, keeps_cells=True, confidence=confidence)
        fitted, means, states = self.fitted_filter_, run.means, run.states
        own, cells = self._states(run, confidence), self._cell_socs(run)
        with own_data():
            afresh = fitted.follow(
                run.columns, means, states, afresh=True, keeps_cells=True
            )
        summary = summarize_cells(fitted.model, afresh, self.n_parallel)
        return own, cells, summary

    def _start_at(self, soc: float) -> None:
        self.estimator_.filter_["settings"]["initial_soc"] = soc

    def _tracker(self, saved: dict[str, Any] | None) -> PackTracker:
        return PackTracker(self.fitted_filter_, saved)

    def _gauge_cells(self, X: Any) -> tuple[Log, Any]:
        run = self._run(X, keeps_extremes=True)
        readings, estimates = run.records
        cells = self.fitted_filter_.gauge_inputs(readings, estimates, run.extremes)
        return run.columns.log, cells

    def _default(self, name: str) -> Any:
        return KalmanSOC() if name == "estimator" else None

    def _choose_cell(self) -> tuple[Any, bool]:
        """Return a copy of the cell's model, and whether it is to stay as it is."""
        cell = self._default("estimator") if self.estimator is None else self.estimator
        is_frozen = isinstance(cell, FrozenEstimator)
        if not isinstance(cell.estimator if is_frozen else cell, FilteredSOC):
            raise TypeError(
                f"estimator must be a KalmanSOC or a HybridSOC; got {cell!r}."
            )
        if is_frozen:
            check_is_fitted(cell.estimator)
        cell = deepcopy(cell.estimator) if is_frozen else clone(cell)
        if self.sample_period is not None:
            cell.sample_period = self.sample_period
        return cell, is_frozen

    def _place_limits(
        self, columns: PackColumns, means: Any, table: Any, has_labels: bool
    ) -> None:
        """The mean cell took the pack's labels, which end with its first cell."""
        with own_data():
            run = self._follow(columns, means, table)
        empty, full = find_limits(self.fitted_filter_.model, run)
        self.filters_["settings"]["empty"] = empty if has_labels else full - 1
        self.filters_["settings"]["full"] = full
        read = np.where(columns.voltages > 0, columns.voltages, np.inf).min(axis=0)
        gauge = self.estimator_.gauge_["settings"]
        gauge["cutoff"] = min(gauge["cutoff"], lowest_voltage(columns.log, read))

    def _take_names(self, X: Any) -> Any:
        if not has_names(X := as_pandas(X)):
            return X
        if self.sample_period is None:
            X = take_clock(X, ())
        found = recognise(X)
        # The cells keep their own numbers, even from 0.
        wanted = [
            name
            for name, match in found.items()
            if name not in ("time", "soc")
            and not (CHANNEL.fullmatch(name) and is_ours(match.label))
        ]
        if any(
            found[name] == found["temperature"]
            for name in find_cells(found, "temperature")
        ):
            wanted.remove("temperature")  # the median of the sensors is better than one
        return take_names(X, wanted)

    def _note_columns(self, X: Any, frozen: Any) -> Any:
        self.cells_: list[str] = []
        self.thermometers_: list[str] = []
        if not has_names(X):
            values = validate_data(self, X, dtype=np.float64, ensure_all_finite=False)
            self.cells_ = guess_cells(values)
            return name_columns(
                X, values, [*SIGNALS, *self.cells_] if self.cells_ else []
            )
        self.cells_ = find_cells(X.columns)
        is_wanted = frozen is None or "temperature" in frozen.fitted_filter_.signals
        if is_wanted and not ("temperature" in X and X["temperature"].notna().any()):
            sensors = find_cells(X.columns, "temperature")
            self.thermometers_ = [name for name in sensors if X[name].notna().any()]
        used = [*(n for n in SIGNALS if n in X), *self.cells_, *self.thermometers_]
        validate_data(self, pd.DataFrame(columns=used), skip_check_array=True)
        return X

    def _run(self, X: Any, confidence: float | None = None, **how: bool) -> Followed:
        """Check a log, and take it through ``FittedPack.follow``."""
        check_is_fitted(self)
        X = self._take_names(X)
        if not has_names(X):
            values = validate_data(
                self, X, reset=False, dtype=np.float64, ensure_all_finite=False
            )
            names = fitted_names(self) or [*SIGNALS, *self.cells_]
            X = name_columns(X, values, list(names) if self.cells_ else [])
        needs_cells = self.cells_ or how.get("keeps_cells")
        if needs_cells and not find_cells(getattr(X, "columns", ())):
            raise DataError(
                "X has no cell voltages. Pass a table with the columns 'voltage_1', "
                "'voltage_2', ... as well as 'current'."
            )
        X = match_cells(X, self.cells_) if self.cells_ else X
        columns = PackColumns.of(X, self.n_parallel, self.sample_period)
        if columns.names and np.isnan(self.limits_["lowest"]):
            raise DataError(
                "X has cell voltages, but fit had none. Fit on a log with them."
            )
        return self._follow(columns, *self._average(X, columns), confidence, **how)

    def _average(self, X: Any, columns: PackColumns) -> tuple[Any, Any]:
        """Return the mean cell's readings, and those as a log for its model."""
        means = average_cells(columns, self.limits_)
        if columns.names and np.isnan(means["voltage"]).all() and len(means) > 20:
            raise DataError(
                "No cell has a usable voltage in X. Check that 'voltage_1', ... are in "
                "V, and of the kind of cell that was fitted."
            )
        voltage = columns.log.restore(means["voltage"]) if columns.names else None
        return means, mean_cell_table(X, voltage, self.n_parallel, self.thermometers_)

    def _follow(
        self,
        columns: PackColumns,
        means: Any,
        table: Any,
        confidence: float | None = None,
        **how: bool,
    ) -> Followed:
        fitted, log = self.fitted_filter_, columns.log
        records = fitted.cell.run(validate_signals(self.estimator_, table))
        if columns.names and "temperature" in fitted.cell.signals:
            read = log.sort(table["temperature"].astype(float))
            usual = usual_temperature(fitted.cell.signal_ranges)
            means["temperature"] = hold_temperature(log, read, usual)
        states = fitted.cell.states(records[1], confidence)
        return fitted.follow(columns, means, states, **how)._replace(records=records)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags
