"""The Kalman filter, started and steadied by a learned estimate."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone

from .. import neural
from .._contract import Floats, own_data
from .._filter import FilteredSOC, HeldOut, HeldOutEstimates, Readings
from .._utils.params import check_random_state, seed_estimator
from ._examples import make_examples
from ._features import Means
from ._learned import LearnedMeasurement, Regress
from ._trust import choose_trust

# A network trains for this many epochs, kept within these numbers of batches.
_EPOCHS, _FEWEST_UPDATES, _MOST_UPDATES = 20, 500, 2_000
# A fold's network only measures the error. That is too optimistic anyway, so it trains
# less.
_FOLD_EFFORT, _FEWEST_FOLD_UPDATES = 0.3, 130
_FIRST_ORDER_EFFORT = 6  # an optimizer other than SOAP needs more


class HybridSOC(FilteredSOC):
    """The recommended SOC estimator: a Kalman filter fused with a learned estimate.

    The filter of :class:`~skbattery.physics.KalmanSOC` counts charge and tracks the
    current sensor's offset, but cannot know a cell's past at a cold start. A regressor
    on the recent voltage and current can guess it, but is noisy. Here the regressor's
    estimate is a second measurement for the filter, and held-out runs decide how far
    it is trusted. On inputs unlike those of training, the filter goes by itself.
    Nothing in it is an absolute number of amperes or volts, so it needs no tuning from
    a coin cell to a pack. Once fitted, the default needs no torch.

    Parameters
    ----------
    regressor : estimator, optional
        Any regressor that reads one row at a time. It gets standardised voltage,
        current and temperature, and exponential means from 5 to 1,800 s, from copies of
        the training runs with cold starts and sensor noise. It is fitted four times.
        By default a :class:`~skbattery.neural.DNNRegressor` of 3 × 48 units.
    circuit : EquivalentCircuit, optional
        As for :class:`~skbattery.physics.KalmanSOC`.
    capacity : float, optional
        The rated capacity in Ah, which an SOC of 1 stands for. By default it is learned
        from ``y``, or without ``y`` from a discharge from full to the cut-off. Unless
        the log bears a rating out, it is called assumed, and widens the intervals.
    full_voltage : float, optional
        The voltage at which the charger or the BMS ends a charge, in V. By default it
        is found from the training log.
    initial_soc : float, optional
        The SOC at the start of every run that is predicted, as a fraction.
    track_ageing : bool, default=True
        Estimate the capacity, the resistance and the drift of the voltage curve as a
        run goes on. The SOC is then a share of the present capacity.
    offset_std : float, optional
        How far the current sensor's zero is expected to be off, in A. By default
        0.001 C, as for a shunt. A larger offset is still found, but later.
    voltage_trust : float, default=1.0
        Divides the circuit's measured error. Below 1 the filter leans on the count,
        and above 1 on the voltage.
    sample_period : float, optional
        Seconds between rows, for input that has no time.
    random_state : int or RandomState, optional
        Seeds the copies, and the regressor unless it has a seed of its own.

    Attributes
    ----------
    regressor_ : estimator
        The fitted regressor.
    circuit_ : EquivalentCircuit
        The fitted circuit.
    capacity_ : float
        In Ah, as given or learned. :meth:`predict_states` has the present one.
    summary_ : dict
        What ``fit`` learned, and what it could not: the ``capacity`` in Ah, the
        ``voltage_error`` in V and the ``soc_error`` as a fraction on held-out runs, the
        ``label_error`` of labels that it made or repaired, the ``ranges`` covered, the
        ``gaps`` as sentences, the worst first, and ``capacity_is_assumed``, which is
        True unless the log bears that capacity out.
    cutoff_ : float
        The default cut-off of ``predict_gauge``, in V.
    n_features_in_ : int
        Number of columns used.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.ensemble import HybridSOC
    >>> X, y = make_drive_cycles(n_runs=6, sample_period=30, random_state=0)
    >>> model = HybridSOC(random_state=0).fit(X, y)
    >>> stream = model.stream()
    >>> soc = stream.update(time=0, voltage=3.87, current=0.0, temperature=25.0)
    >>> 0.6 < soc < 0.75
    True
    """

    network_: dict[str, Any] | None  # the default regressor's state, as plain data

    def __init__(
        self,
        regressor: Any = None,
        *,
        circuit: Any = None,
        capacity: float | None = None,
        full_voltage: float | None = None,
        initial_soc: float | None = None,
        track_ageing: bool = True,
        offset_std: float | None = None,
        voltage_trust: float = 1.0,
        sample_period: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.regressor = regressor
        self.circuit = circuit
        self.capacity = capacity
        self.full_voltage = full_voltage
        self.initial_soc = initial_soc
        self.track_ageing = track_ageing
        self.offset_std = offset_std
        self.voltage_trust = voltage_trust
        self.sample_period = sample_period
        self.random_state = random_state

    @property
    def regressor_(self) -> Any:
        """The fitted regressor."""
        if self.network_ is None:
            return vars(self)["regressor_"]
        # The default is built only when asked for, since that imports torch.
        network = object.__new__(neural.DNNRegressor)
        network.__setstate__(dict(self.network_))
        return network

    @regressor_.setter
    def regressor_(self, regressor: Any) -> None:
        self.__dict__.update(regressor_=regressor, network_=None)

    def _default(self, name: str) -> Any:
        if name != "regressor":
            return super()._default(name)
        return neural.DNNRegressor(
            (48, 48, 48),
            activation="silu",
            loss="huber",
            learning_rate=0.03,
            weight_decay=0.005,
            batch_size=512,
        )

    def _start_learned(self, saved: dict[str, Any] | None) -> "_LearnedRun":
        learned = LearnedMeasurement(**self.learned_)
        return _LearnedRun(learned, self._regress, self.circuit_.bounds_, saved)

    def _fit_learned(self, held_out: HeldOut) -> HeldOutEstimates:
        log, soc, folds = held_out.log, held_out.soc, held_out.folds
        rng, bounds = check_random_state(self.random_state), self.circuit_.bounds_
        features, rows = make_examples(log, soc, self.capacity_, rng)
        learned = LearnedMeasurement.of_examples(features, log.period)
        inputs, soc, folds = learned.inputs(features), soc[rows], folds[rows]

        self.regressor_ = self._fit_regressor(inputs, soc, rng)
        self.layers_ = _layers(self.regressor_)
        if self.regressor is None:
            self.__dict__.update(
                regressor_=None, network_=self.regressor_.__getstate__()
            )
        regressors, estimate = [], np.empty(len(soc))
        for fold in range(folds.max() + 1):
            train = folds != fold
            regressor = self._fit_regressor(
                inputs[train], soc[train], rng, is_fold=True
            )
            regressors.append(partial(_ask, regressor))
            estimate[~train] = regressors[fold](inputs[~train])
        learned = learned.with_errors(
            features, soc, estimate, self._regress, bounds, 0.08 * self.capacity_
        )

        def fill(learned: LearnedMeasurement, fold: int, readings: Readings) -> None:
            _LearnedRun(learned, regressors[fold], bounds).fill(readings)

        learned = choose_trust(learned, fill, held_out)
        self.learned_ = learned._asdict()
        return partial(fill, learned)

    def _fit_regressor(
        self,
        inputs: Floats,
        soc: Floats,
        rng: np.random.RandomState,
        is_fold: bool = False,
    ) -> Any:
        regressor = (
            self._default("regressor") if self.regressor is None else self.regressor
        )
        regressor = clone(regressor)
        if isinstance(regressor, neural.DNNRegressor) and regressor.max_epochs is None:
            _set_budget(regressor, len(soc), is_fold)
        if any(name.endswith("sample_period") for name in regressor.get_params()):
            raise ValueError(
                "regressor must read one row at a time, since HybridSOC makes the "
                f"history features itself; got {regressor!r}. Pass, say, "
                "DNNRegressor() alone."
            )
        if hasattr(regressor, "initialize_module"):  # skorch casts and shuffles nothing
            order = rng.permutation(len(soc))
            inputs, soc = (part[order].astype("f") for part in (inputs, soc))
            shape = clone(regressor).initialize().predict(inputs[:2]).shape
            soc = soc.reshape(-1, *shape[1:])  # another would be broadcast in the loss
        with own_data():
            return seed_estimator(regressor, rng).fit(inputs, soc)

    def _regress(self, inputs: Floats) -> Floats:
        if self.layers_ is None:
            return _ask(self.regressor_, inputs)
        # torch takes a millisecond to start on one row, and a stream has only one.
        for weight, bias in self.layers_[:-1]:
            inputs = inputs @ weight + bias
            inputs *= expit(inputs)
        weight, bias = self.layers_[-1]
        return (inputs @ weight + bias)[:, 0]


class _LearnedRun:
    """One run of a regressor, with the means of the readings so far."""

    def __init__(
        self,
        learned: LearnedMeasurement,
        regress: Regress,
        bounds: Floats,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.learned, self.regress = learned, regress
        self.bounds = np.array(bounds)  # joblib may have mapped it read-only
        n_means = len(learned.time_constants)
        self.means = Means.load(saved) if saved else Means.blank(n_means)

    def fill(self, readings: Readings) -> None:
        self.learned.fill(readings, self.means, self.regress, self.bounds)

    def save(self) -> dict[str, Any]:
        return self.means.save()


def _set_budget(network: "neural.DNNRegressor", n_examples: int, is_fold: bool) -> None:
    network._check_training_parameters()
    n_batches = math.ceil(n_examples / network.batch_size)
    n_updates: float = min(max(_EPOCHS * n_batches, _FEWEST_UPDATES), _MOST_UPDATES)
    if network.optimizer == "soap":  # a short training must shrink the weights as much
        network.weight_decay *= _MOST_UPDATES / n_updates
    if is_fold:
        n_updates = max(_FOLD_EFFORT * n_updates, _FEWEST_FOLD_UPDATES)
    if network.optimizer != "soap":
        n_updates *= _FIRST_ORDER_EFFORT
    network.max_epochs = math.ceil(n_updates / n_batches)


def _ask(regressor: Any, inputs: Floats) -> Floats:
    if hasattr(regressor, "initialize_module"):  # a bare skorch net
        inputs = inputs.astype(np.float32)
    with own_data():
        return np.ravel(regressor.predict(inputs)).astype(np.float64, copy=False)


def _layers(network: Any) -> list[tuple[Floats, Floats]] | None:
    """Return the weights of a network like the default, with its scaling folded in."""
    if type(network) is not neural.DNNRegressor:
        return None
    if (network.activation, network.output_activation) != ("silu", "identity"):
        return None
    arrays = [
        array.T.astype(np.float64, order="C") for array in network.weights_.values()
    ]
    (weight, bias), *others = zip(arrays[::2], arrays[1::2], strict=True)
    weight = weight / network.input_scale_[:, None]
    first = weight, bias - network.input_offset_ @ weight
    *hidden, (weight, bias) = first, *others
    scale, offset = network.target_scale_, network.target_offset_
    return [*hidden, (weight * scale, bias * scale + offset)]
