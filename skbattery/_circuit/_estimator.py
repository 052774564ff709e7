"""An equivalent circuit, fitted to ordinary logs."""

from collections.abc import Sequence
from copy import deepcopy
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted

from .._base import BatteryEstimator
from .._base.targets import is_nearer, refuse_wrong_truth
from .._contract import (
    Floats,
    Log,
    as_pandas,
    check_resistance,
    find_odd_capacity,
    find_soc_scale,
    has_names,
    own_data,
    soc_scale,
    validate_log,
    warn,
)
from .._numerics.recursions import accumulate
from .._utils.params import check_choice, check_durations, check_positive
from ..exceptions import DataError
from ._charge import (
    ChargeModel,
    check_capacity,
    check_thinning,
    fit_charge_model,
    soc_increments,
)
from ._lookup import (
    HYSTERESIS,
    OHMIC,
    invert_rows,
    temperature_of,
)
from ._model import (
    CONSTANTS,
    Circuit,
    fit_circuit,
)
from ._ocv import check_curve
from ._parameters import gather_elements, read_out, tabulate_circuit

_MODELS = ("ideal", "linear", "thevenin", "capacitance")


class EquivalentCircuit(BatteryEstimator):
    """Predict terminal voltage with a circuit fitted to ordinary labelled logs.

    Every element but the time constants is a smooth table over SOC and temperature.
    The open-circuit voltage (OCV) rises with SOC, and no resistance is negative. No
    pulse test is needed, but resistances can only be told apart if the load varies.

    Parameters
    ----------
    model : {"ideal", "linear", "thevenin", "capacitance"}, default="thevenin"
        The circuits in Hsieh et al. [1]_. "ideal" is a source at the OCV. "linear"
        adds a series resistance, and "thevenin" RC branches. "capacitance" takes the
        source as a capacitor, which also leaks through a self-discharge resistance.
    n_branches : int, default=2
        RC branches, in the last two models.
    time_constants : sequence of float, optional
        One for each branch, in s; this overrides ``n_branches``. By default they are
        fitted, between the sampling period and 1,500 s.
    hysteresis : bool, default=False
        Add a voltage that follows the direction of the recent current.
    butler_volmer : bool, default=False
        Add a charge-transfer drop that grows as ``asinh(current / 0.5C)``.
    capacity : float, optional
        In Ah. By default it is learned.
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    capacity_ : float
        In Ah.
    efficiency_ : float
        The coulombic efficiency.
    self_discharge_ : float
        The leak, in A; 0 but in the "capacitance" model.
    time_constants_ : ndarray of shape (n_branches,)
        In s.
    n_features_in_ : int
        Number of columns used, of current and temperature.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    .. [1] Hsieh et al. (2020). :doi:`10.3966/160792642020012101011`

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.physics import EquivalentCircuit
    >>> X, soc = make_drive_cycles(n_runs=3, sample_period=5, random_state=0)
    >>> circuit = EquivalentCircuit().fit(X, soc)
    >>> circuit.score(X.assign(soc=soc)) > 0.99
    True
    >>> list(circuit.parameters(soc=0.5, temperature=25).columns)
    ['soc', 'temperature', 'ocv', 'r0', 'r1', 'c1', 'r2', 'c2']
    """

    def __init__(
        self,
        model: str = "thevenin",
        *,
        n_branches: int = 2,
        time_constants: Sequence[float] | None = None,
        hysteresis: bool = False,
        butler_volmer: bool = False,
        capacity: float | None = None,
        sample_period: float | None = None,
    ) -> None:
        self.model = model
        self.n_branches = n_branches
        self.time_constants = time_constants
        self.hysteresis = hysteresis
        self.butler_volmer = butler_volmer
        self.capacity = capacity
        self.sample_period = sample_period

    _public_package = "physics"
    signal_ranges_: dict[str, tuple[float, float]]
    soc_scale_: float | None

    @classmethod
    def from_parameters(
        cls,
        table: Any = None,
        *,
        capacity: float,
        ocv: Any = None,
        r0: float | None = None,
        branches: Sequence[tuple[float, float]] = (),
    ) -> Self:
        """Build a fitted Thevenin circuit from known values.

        Parameters
        ----------
        table : DataFrame, optional
            The elements over SOC and temperature, as :meth:`parameters` writes them.
            It needs ``soc``, ``ocv`` and ``r0``. A branch has one time constant, which
            is the median of its R × C. Without a table, give ``ocv`` and ``r0``.
        capacity : float
            In Ah.
        ocv : DataFrame, dict or (soc, voltage) pair of sequences, optional
            The OCV curve, as :class:`OCVLookup` takes it.
        r0 : float, optional
            The series resistance, in Ω.
        branches : sequence of (float, float), default=()
            Each branch's resistance in Ω and capacitance in F.

        Returns
        -------
        EquivalentCircuit
            Ready to predict, or to pass to :class:`KalmanSOC`. It survives cloning.
        """
        table = gather_elements(table, ocv, r0, branches)
        tables, bounds, taus = tabulate_circuit(table)
        circuit = cls(
            time_constants=taus,
            hysteresis="hysteresis" in table,
            butler_volmer="r_charge_transfer" in table,
            capacity=check_positive(capacity, "capacity"),
        )
        constants, charge = dict(CONSTANTS), ChargeModel(float(capacity))
        if "hysteresis_span" in table:
            span = float(table["hysteresis_span"].median())
            constants["hysteresis_span"] = check_positive(span, "hysteresis_span")
        values = tables, bounds, np.array(taus, dtype=float), charge, constants
        circuit._keep(Circuit(*values, circuit._used_terms()), is_given=True)
        circuit._note_columns(["current", "temperature"][: 1 + (len(tables) > 1)])
        return circuit

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the circuit to a log's voltage and SOC; ``y`` is whichever ``X`` lacks.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log, which may have an ``soc`` column.
        y : array-like of shape (n_rows,), optional
            SOC, as for every SOC estimator. If ``X`` has ``soc`` and no ``voltage``,
            the voltage in V, which suits scikit-learn's scorers.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        log = self._validate(X, reset=True)
        soc, voltage = log.find("soc"), log.find("voltage")
        if soc is None and voltage is None:
            raise DataError(
                "The column 'voltage' is missing. Add it and pass SOC as y, or add an "
                "'soc' column and pass the voltage as y."
            )
        soc = log.target(y) if soc is None else _finite(soc, "soc")
        voltage = log.target(y) if voltage is None else _finite(voltage, "voltage")
        scale = soc_scale(soc, log)
        self._fit(log.assign("voltage", voltage), soc / scale)
        check_thinning(log, self.capacity_)
        self.soc_scale_ = scale
        return self

    def _fit(self, log: Log, soc: Floats) -> Circuit:
        """Fit to an ordered log, in which voltage may be missing."""
        used = self._used_terms()
        if self.capacity is not None:
            check_capacity(log, soc, check_positive(self.capacity, "capacity"))
        charge = fit_charge_model(
            log, soc, capacity=self.capacity, self_discharge=self.model == "capacitance"
        )
        given = self.time_constants
        taus = None if given is None else np.array(given, dtype=float, ndmin=1)
        self._keep(circuit := fit_circuit(log, soc, charge, used, taus), is_given=False)
        return circuit

    def _keep(self, circuit: Circuit, is_given: bool) -> None:
        self.tables_, self.bounds_, self.time_constants_, charge = circuit[:4]
        self.capacity_, self.efficiency_, self.self_discharge_, self.overlap_ = charge
        self.constants_, self.is_given_ = circuit.constants, is_given
        self.soc_scale_ = None
        self.fitted_params_ = self._structure()

    def predict(self, X: Any) -> Floats:
        """Predict the terminal voltage, for a cell that starts each run rested.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log. SOC comes from its ``soc`` column, in the unit of ``fit``. Without
            one, charge is counted from the first voltage of each run; no later voltage
            is used.

        Returns
        -------
        ndarray of shape (n_rows,)
            In V.
        """
        log = self._validate(X)
        check_given_values(self, log)
        if (soc := log.find("soc")) is not None:
            soc = _finite(soc, "soc")
            soc = soc / find_soc_scale(log, soc, self.capacity_, self.soc_scale_)
        else:
            check_thinning(log, self.capacity_)
            soc = self._count_soc(log)
        voltage = log.restore(as_circuit(self).voltage(log, soc))
        if (measured := log.find("voltage")) is not None and log.named:
            truth = log.restore(measured)
            refuse_wrong_truth(
                self, "the voltage", lambda y: is_nearer(y, truth, 0 * y)
            )
        return voltage

    def target(self, X: Any, y: Any = None) -> Floats:
        """Return the measured voltage, to compare :meth:`predict` with.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log, as in :meth:`fit`.
        y : array-like of shape (n_rows,), optional
            The voltage, if ``X`` lacks it.

        Returns
        -------
        ndarray of shape (n_rows,)
            In V.
        """
        with own_data():  # predict says whatever there is to say
            log = self._validate(X)
        voltage = log.find("voltage")
        return log.restore(log.target(y) if voltage is None else voltage)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the R² of the predicted voltage.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log, as in :meth:`fit`.
        y : array-like of shape (n_rows,), optional
            Whichever of SOC and voltage ``X`` lacks.

        Returns
        -------
        float
            1 at best.
        """
        if y is not None and has_names(X := as_pandas(X)) and "soc" not in X:
            X = X.assign(soc=np.ravel(y)) if "voltage" in X else X
        return r2_score(self.target(X, y), self.predict(X))

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A circuit from :meth:`from_parameters` heeds them at once.

        Parameters
        ----------
        **params : dict
            By name. Of a given circuit's, ``capacity`` and ``time_constants`` can be
            changed; a change to any other calls for ``fit``.

        Returns
        -------
        self : object
            The estimator.
        """
        super().set_params(**params)
        if getattr(self, "is_given_", False):
            if self.capacity is not None:
                self.capacity_ = check_positive(self.capacity, "capacity")
                self.fitted_params_["capacity"] = self.capacity_
            given = np.array(self.time_constants, dtype=float, ndmin=1)
            if self.time_constants is not None and len(given) == len(
                self.time_constants_
            ):
                taus = [check_positive(tau, "Each of time_constants") for tau in given]
                self.time_constants_ = np.array(taus)
                self.fitted_params_["time_constants"] = taus
        return self

    def parameters(
        self, soc: ArrayLike | None = None, temperature: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Read the circuit out in physical units.

        Parameters
        ----------
        soc : float or array-like, optional
            Fractions. By default 0 to 1 in steps of 0.05.
        temperature : float or array-like, optional
            In °C. By default the tables' own, which span the training data.

        Returns
        -------
        DataFrame
            A row for each pair of ``soc`` and ``temperature``, with ``ocv`` in V, and
            as the model has them: ``r0``, ``r1``, ... in Ω; ``c1``, ... in F;
            ``r_charge_transfer`` in Ω, at small currents; ``hysteresis`` in V, and
            the ``hysteresis_span`` of SOC over which it gets 63 % of the way across,
            unless that is 0.05; ``c_bulk`` in F and ``r_self_discharge`` in Ω.
        """
        check_is_fitted(self)
        return read_out(self, soc, temperature)

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        signals, optional = ["current"], ["temperature"]
        return validate_log(self, X, reset=reset, signals=signals, optional=optional)

    def _structure(self) -> dict[str, Any]:
        """Return the parameters that shape the fitted circuit, as plain data."""
        names = "model", "n_branches", "time_constants", "hysteresis", "butler_volmer"
        return {n: np.asarray(getattr(self, n)).tolist() for n in (*names, "capacity")}

    def _note_columns(self, columns: list[str]) -> None:
        """Make a circuit that did not go through ``fit`` ready to predict."""
        self.feature_names_in_ = np.array(columns, dtype=object)
        self.n_features_in_, self.axis_, self.signal_ranges_ = len(columns), "time", {}
        self.pace_ = None

    def _used_terms(self) -> np.ndarray:
        check_choice(self.model, "model", _MODELS)
        n_branches = check_scalar(self.n_branches, "n_branches", Integral, min_val=0)
        if self.time_constants is not None:
            n_branches = len(check_durations(self.time_constants, "time_constants"))
        branches = [True] * n_branches * (self.model in _MODELS[2:])
        series = self.model != "ideal"
        return np.array(
            [True, series, self.butler_volmer, *branches, self.hysteresis], dtype=bool
        )

    def _count_soc(self, log: Log) -> Floats:
        if (voltage := log.find("voltage")) is None:
            raise DataError(
                "The columns 'soc' and 'voltage' are both missing, so the SOC is "
                "unknown. Add one of them."
            )
        first = log.segments[:-1]
        initial = invert_rows(
            self.tables_,
            self.bounds_,
            _finite(voltage[first], "voltage"),
            log["current"][first],
            temperature_of(log)[first],
        )
        increments = soc_increments(log, as_circuit(self).charge)
        return accumulate(increments, log.segments, initial)

    def __sklearn_clone__(self) -> Self:
        # Given values are settings, and not something learned.
        given = getattr(self, "is_given_", False)
        return deepcopy(self) if given else super().__sklearn_clone__()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def as_circuit(fitted: EquivalentCircuit) -> Circuit:
    """Return what an estimator has learned, or was given."""
    charge = ChargeModel(
        fitted.capacity_, fitted.efficiency_, fitted.self_discharge_, fitted.overlap_
    )
    values = fitted.tables_, fitted.bounds_, fitted.time_constants_, charge
    used = np.asarray(fitted.tables_.any(axis=(0, 1)))
    return Circuit(*values, fitted.constants_, used)


def fit_to_log(estimator: EquivalentCircuit, log: Log, soc: Floats) -> Circuit:
    """Do an estimator's ``fit``, on a filter's log that has been checked."""
    estimator._note_columns(list(log.columns[1:]))
    return estimator._fit(log, soc)


def is_ready(estimator: EquivalentCircuit) -> bool:
    """Say whether a circuit is fitted or given, with no parameter changed since."""
    if not hasattr(estimator, "tables_"):
        return False
    now, then = estimator._structure(), estimator.fitted_params_
    changed = [name for name in now if now[name] != then[name]]
    if changed and estimator.is_given_:
        raise ValueError(
            f"The circuit's elements were given, so {changed[0]}="
            f"{getattr(estimator, changed[0])!r} cannot change them. Make another with "
            "from_parameters, or pass an unfitted EquivalentCircuit."
        )
    return not changed


def check_given_values(circuit: EquivalentCircuit, log: Log) -> None:
    """Warn of given values whose unit cannot suit the battery in a log."""
    if not circuit.is_given_ or (voltage := log.find("voltage")) is None:
        return
    check_resistance(log, np.median(circuit.tables_[..., OHMIC:HYSTERESIS].sum(-1)))
    check_curve(log, voltage, circuit.tables_)
    if fault := find_odd_capacity(log, circuit.capacity_):
        warn(fault)


def _finite(values: Floats, name: str) -> Floats:
    if not np.isfinite(values).all():
        raise DataError(
            f"The column {name!r} contains NaN or infinity. Drop those rows."
        )
    return values
