"""The whole discharge curve at a new current."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RBFInterpolator
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import BatteryEstimator
from .._contract import Floats, Log, check_current_sign, warn
from .._numerics.recursions import count_over_gaps
from .._utils.params import check_positive
from ..exceptions import DataError
from ._discharge import (
    starting_temperatures,
    temperature_matters,
    validate_discharges,
)

# Shares of a run's charge, closer together at the steep ends of the curve.
_DEPTHS = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
_SAME_CURRENT = 0.03
_CONSTANTS: dict[str, Any] = {
    "same_current": _SAME_CURRENT,
    "collinear": 0.05,  # conditions this close to one line vary in current alone
    "tail_points": 20,  # of a curve, whose slope extends it below the cut-off
}


class DischargeCurveRegressor(RegressorMixin, BatteryEstimator):
    """Predict the voltage curve of a constant-current discharge at a new current.

    Each training run is reduced to the charge that it gave, and its voltage against
    the share of that charge. Both are then interpolated by a cubic spline over the
    square root of the current, which straightens the kinetic losses, and over the
    starting temperature if the runs differ by more than 8 °C. So the knee moves with
    the current, and no law such as Peukert's is assumed. With five or more distinct
    conditions, the spline is smoothed as far as leaving each out supports.

    Parameters
    ----------
    sample_period : float, optional
        Seconds between rows, for input that has no time.

    Attributes
    ----------
    currents_ : ndarray of shape (n_conditions,)
        The training currents, in A. Runs under one condition are averaged.
    capacities_ : ndarray of shape (n_conditions,)
        The charge given at each, in Ah.
    cutoff_ : float
        The voltage at which the training runs ended.
    n_features_in_ : int
        Number of columns used, of current and temperature.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_discharges
    >>> from skbattery.forecasting import DischargeCurveRegressor
    >>> X, voltage = make_discharges(n_cells=3, c_rates=[0.2, 0.5, 1.5], random_state=0)
    >>> model = DischargeCurveRegressor().fit(X[["current"]], voltage)
    >>> round(model.time_to_cutoff(-3.0, cutoff=3.0) / 3600, 1)  # hours
    1.0
    """

    def __init__(self, *, sample_period: float | None = None) -> None:
        self.sample_period = sample_period

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from discharges that run from full to a common cut-off.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log with a run for each discharge. Only time, current and temperature are
            used, and temperature may be NaN.
        y : array-like of shape (n_rows,)
            The voltage, in V.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        log = self._validate(X, reset=True)
        voltage = log.target(y)
        self.depths_, self.constants_ = _DEPTHS.copy(), dict(_CONSTANTS)
        check_current_sign(log, voltage, log["current"], strict=log.named)
        drawn, load = self._progress(log)
        ends = np.array([rows.start + np.argmax(drawn[rows]) for rows in log.runs()])
        curves = np.array(
            [_curve(drawn[r], voltage[r], log["current"][r]) for r in log.runs()]
        )
        self.cutoff_ = float(np.quantile(curves[:, -1], 0.5, method="lower"))
        usable = curves[:, -1] <= self.cutoff_ + 0.25 * np.ptp(voltage)
        if log.named:
            _check_runs(log, usable, drawn[ends])

        temperature = starting_temperatures(log)[usable]
        load, capacity = load[ends][usable], drawn[ends][usable]
        self.uses_temperature_ = temperature_matters(temperature)
        temperature = temperature if self.uses_temperature_ else np.zeros(len(load))
        table = np.column_stack([load, temperature, capacity, curves[usable]])
        table = _average_repeats(table)
        self.currents_, self.temperatures_ = -table[:, 0], table[:, 1]
        self.capacities_, self.curves_ = table[:, 2], table[:, 3:]
        self.starts_at_zero_ = bool(np.all(log.time[log.starts[:-1]] <= log.period))
        self.smoothing_ = self._choose_smoothing()
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the voltage, taking each run's first row as its start from full.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log with time and current.

        Returns
        -------
        ndarray of shape (n_rows,)
            In V. Past the predicted end of the discharge it stays at the cut-off.
        """
        log = self._validate(X)
        drawn, load = self._progress(log)
        temperature, ends = starting_temperatures(log), log.starts[1:] - 1
        if log.named or np.all(log["current"] < 0.02 * load.max()):
            self._check_range(load[ends], temperature)
            _check_steady(log)
            late = (
                log.time[log.starts[:-1]] * load[ends] / 3600 / self.capacities_.max()
            )
            if self.starts_at_zero_ and np.any((late > 0.02) & (late < 1)):
                _warn(
                    "A run's time does not start at 0, as the training runs' did. Its "
                    "first row is taken as the start from full; add a row at 0 s if "
                    "it is not."
                )
        temperature, voltage = temperature[log.run], np.empty(len(log))
        for start in range(0, len(log), 8192):
            rows = slice(start, start + 8192)
            weights = self._weights(load[rows], temperature[rows])
            depth = drawn[rows] / self._capacity(weights)
            curves = np.column_stack(
                [np.interp(depth, self.depths_, c) for c in self.curves_]
            )
            voltage[rows] = np.einsum("ij,ij->i", weights, curves)
        return log.restore(voltage)

    def time_to_cutoff(
        self,
        current: ArrayLike,
        cutoff: float | None = None,
        temperature: float | None = None,
    ) -> Any:
        """Predict how long a full battery lasts.

        Parameters
        ----------
        current : float or array-like
            In A, and negative, since it discharges.
        cutoff : float, optional
            In V. By default, where the training runs ended.
        temperature : float, optional
            In °C, at the start. Needed if the training runs differed in it.

        Returns
        -------
        float or ndarray
            Seconds, in the shape of ``current``.
        """
        check_is_fitted(self)
        load = -np.asarray(current, dtype=float).ravel()
        if not np.all(np.isfinite(load) & (load > 0)):
            raise DataError(
                f"current must be negative, since it discharges; got {current!r}."
            )
        cutoff = self.cutoff_ if cutoff is None else check_positive(cutoff, "cutoff")
        temperatures = np.full(
            len(load), np.nan if temperature is None else temperature
        )
        self._check_range(load, temperatures)
        if cutoff < self.curves_[:, -1].min() - 0.05 * np.ptp(self.curves_):
            _warn(
                f"Extrapolating: the training runs ended at {self.cutoff_:.3g} V, and "
                f"the cut-off is {cutoff:.3g} V."
            )
        weights = self._weights(load, temperatures)
        depth = np.array([self._depth_at(c, cutoff) for c in weights @ self.curves_])
        seconds = 3600 * depth * self._capacity(weights) / load
        return (
            seconds.reshape(np.shape(current)) if np.ndim(current) else seconds.item()
        )

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        unused = not getattr(self, "uses_temperature_", True)
        # _check_range knows better than the general check where it extrapolates.
        return validate_discharges(self, X, ["current"], reset, unused, learns=False)

    def _progress(self, log: Log) -> tuple[Floats, Floats]:
        """Return the Ah drawn so far, and the mean load that drew it."""
        load = (-log["current"]).clip(min=0) if log.named else np.abs(log["current"])
        drawn = count_over_gaps(log, load)
        # Weighting by charge leaves out the rests before and after.
        mean = count_over_gaps(log, load**2) / np.where(drawn > 0, drawn, 1)
        return drawn, np.where(drawn > 0, mean, load)

    def _coordinates(self, load: Floats, temperature: Floats) -> Floats:
        def place(load: Floats, temperature: Floats) -> Floats:
            return np.column_stack(
                [np.sqrt(load), temperature * self.uses_temperature_]
            )

        known = place(-self.currents_, self.temperatures_)
        alike = self.constants_["same_current"] / 2 * known[:, 0].max()
        varies = np.ptp(known, axis=0) > [alike, 0]
        scaled = (place(load, temperature) - known.min(axis=0))[:, varies]
        return scaled / np.ptp(known, axis=0)[varies]

    def _weights(self, load: Floats, temperature: Floats) -> Floats:
        """Return the share of each training condition in each wanted one."""
        known = self._coordinates(-self.currents_, self.temperatures_)
        if self.uses_temperature_ and np.isnan(temperature).any():
            raise DataError(
                "The starting temperature is missing or NaN, and the training runs "
                "differed in it. Pass it, in °C."
            )
        wanted = self._coordinates(load, np.nan_to_num(temperature))
        return self._spline_weights(known, wanted, self.smoothing_)

    def _spline_weights(
        self, known: Floats, wanted: Floats, smoothing: float
    ) -> Floats:
        # If current and temperature only ever changed together, keep to the current.
        tolerance = self.constants_["collinear"]
        while (n_axes := known.shape[1]) > 0:
            if np.linalg.matrix_rank(known - known[0], tolerance) == n_axes:
                spline = RBFInterpolator(
                    known,
                    np.eye(len(known)),
                    kernel="cubic",
                    smoothing=smoothing + 1e-9,
                )
                return spline(wanted)
            known, wanted = known[:, :-1], wanted[:, :-1]
        return np.full((len(wanted), len(known)), 1 / len(known))

    def _depth_at(self, curve: Floats, cutoff: float) -> float:
        if (below := curve <= cutoff).any():
            last = int(below.argmax())
            pair = [last, max(last - 1, 0)]
            return float(np.interp(cutoff, curve[pair], self.depths_[pair]))
        tail = -self.constants_["tail_points"]
        slope = (curve[-1] - curve[tail]) / (1 - self.depths_[tail])
        return 1 + (cutoff - curve[-1]) / slope if slope < 0 else np.inf

    def _capacity(self, weights: Floats) -> Floats:
        return np.exp(weights @ np.log(self.capacities_ + 1e-300)) + 1e-300

    def _choose_smoothing(self) -> float:
        known = self._coordinates(-self.currents_, self.temperatures_)
        if len(known) < 5:
            return 0.0
        values = np.log(self.capacities_ + 1e-300)

        def left_out_error(smoothing: float) -> float:
            errors = []
            for one in np.eye(len(known), dtype=bool):
                weights = self._spline_weights(known[~one], known[one], smoothing)
                errors.append(weights @ values[~one] - values[one])
            return float(np.mean(np.abs(errors)))

        return min((0.0, 0.001, 0.01, 0.1), key=left_out_error)

    def _check_range(self, load: Floats, temperature: Floats) -> None:
        low, high = self.currents_.min(), self.currents_.max()
        outside = (-load < low * (1 + _SAME_CURRENT)) | (
            -load > high * (1 - _SAME_CURRENT)
        )
        if outside.any():
            _warn(
                f"Extrapolating: the current is {-load[outside][0]:.3g} A, outside the "
                f"{low:.3g} to {high:.3g} A seen in training. Discharge is negative."
            )
        low, high = self.temperatures_.min(), self.temperatures_.max()
        if self.uses_temperature_ and np.any(
            (temperature < low - 3) | (temperature > high + 3)
        ):
            _warn(
                f"Extrapolating: the training runs started from {low:.3g} to "
                f"{high:.3g} °C."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on data that is not a battery's
        return tags


def _warn(message: str) -> None:
    warn(message)


def _curve(drawn: Floats, voltage: Floats, current: Floats) -> Floats:
    """Return the voltage under load at each depth."""
    loaded = np.abs(current) >= 0.3 * np.abs(current).max()
    return np.interp(_DEPTHS * drawn[-1], drawn[loaded], voltage[loaded])


def _average_repeats(table: Floats) -> Floats:
    """Average the rows whose current and temperature, the first two columns, agree."""
    groups: list[list[Floats]] = []
    for row in table[np.argsort(table[:, 0], kind="stable")]:
        for group in groups:
            if (
                row[0] <= group[0][0] * (1 + _SAME_CURRENT)
                and abs(row[1] - group[0][1]) < 3
            ):
                group.append(row)
                break
        else:
            groups.append([row])
    return np.array([np.mean(group, axis=0) for group in groups])


def _check_runs(log: Log, usable: np.ndarray, capacity: Floats) -> None:
    if np.any(capacity <= 0):
        raise DataError(
            f"Run {log.labels[capacity.argmin()]!r} draws no charge: its current is "
            "never negative, or it has one row. Drop it, or fix the sign of its "
            "current."
        )
    if not usable.all():
        _warn(
            f"{np.sum(~usable)} run(s), first {log.labels[usable.argmin()]!r}, stop "
            "far above the others' cut-off, and are left out."
        )
    _check_steady(log)


def _check_steady(log: Log) -> None:
    for label, rows in zip(log.labels, log.runs(), strict=True):
        current = log.values[rows, log.columns.index("current")]
        flowing = current[np.abs(current) > 0.02 * np.abs(current).max()]
        if (
            len(flowing)
            and np.ptp(np.quantile(flowing, [0.1, 0.9])) > 0.2 * np.abs(flowing).mean()
        ):
            _warn(
                f"The current of run {label!r} is not constant, so its mean is used. "
                "Pass one constant-current discharge for each run."
            )
            return
