"""An extended Kalman filter that fits itself."""

from typing import Any, Self

from .._filter import Datasheet, FilteredSOC, fit_datasheet


class KalmanSOC(FilteredSOC):
    """A bank of extended Kalman filters that learns its circuit and noise levels.

    It counts charge, and lets the voltage correct the count as far as the slope of the
    voltage curve and the circuit's measured error allow. A full charge resets it. It
    also tracks the battery's capacity and resistance, and the current sensor's offset.
    Where the readings allow several explanations, it keeps them all, and its interval
    is wide. It finds the SOC from the voltage at a run's start and after a gap.

    :class:`~skbattery.ensemble.HybridSOC` is more accurate after a cold start under
    load, and slower to fit.

    Parameters
    ----------
    circuit : EquivalentCircuit, optional
        By default four RC branches, with hysteresis and a Butler-Volmer term. A fitted
        circuit is used as it is, unless its parameters have been set since. Cloning
        unfits one that came from ``fit``, so for cross-validation wrap that in
        :class:`~sklearn.frozen.FrozenEstimator`.
    capacity : float, optional
        The rated capacity in Ah, which an SOC of 1 stands for. By default it is learned
        from ``y``, or without ``y`` from a discharge from full to the cut-off. Unless
        the log bears a rating out, it is called assumed, and widens the intervals.
    full_voltage : float, optional
        The voltage at which the charger or the BMS ends a charge, in V. By default it
        is found from the training log.
    initial_soc : float, optional
        The SOC at the start of every run that is predicted, as a fraction. It is given
        up if the first voltage rules it out.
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

    Attributes
    ----------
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
    >>> from skbattery.physics import KalmanSOC
    >>> X, y = make_drive_cycles(n_runs=6, sample_period=5, random_state=0)
    >>> kalman = KalmanSOC().fit(X, y)
    >>> round(kalman.capacity_, 1), kalman.score(X, y) > 0.99
    (3.0, True)
    >>> kalman.predict_interval(X[:100]).shape
    (100, 2)
    """

    def __init__(
        self,
        circuit: Any = None,
        *,
        capacity: float | None = None,
        full_voltage: float | None = None,
        initial_soc: float | None = None,
        track_ageing: bool = True,
        offset_std: float | None = None,
        voltage_trust: float = 1.0,
        sample_period: float | None = None,
    ) -> None:
        self.circuit = circuit
        self.capacity = capacity
        self.full_voltage = full_voltage
        self.initial_soc = initial_soc
        self.track_ageing = track_ageing
        self.offset_std = offset_std
        self.voltage_trust = voltage_trust
        self.sample_period = sample_period

    @classmethod
    def from_datasheet(
        cls,
        chemistry: str,
        *,
        capacity: float,
        cells: int = 1,
        full_voltage: float | None = None,
    ) -> Self:
        """Make a fitted estimator for a battery that has no log yet.

        It knows only what is typical of the chemistry, and how much makes differ. So
        it leans on the count, and its interval is wide until the battery has been full.
        It warns of voltages that the battery described cannot have. It needs no
        temperature, and uses one that is given. With ``stream(learn=True)`` it goes on
        to learn the battery's own curve.

        Parameters
        ----------
        chemistry : {"nmc", "lco", "lmo", "lfp", "lead_acid"}
            "nmc" serves for NCA too.
        capacity : float
            The rating of the whole battery, in Ah.
        cells : int, default=1
            In series. A 12 V lead-acid battery has 6, and a 48 V LFP one 15 or 16.
        full_voltage : float, optional
            The voltage at which the charger ends a charge, in V for the whole battery.
            By default 4.2 V a cell, or for LFP and lead-acid any usual setting.

        Returns
        -------
        KalmanSOC
            Ready to predict, stream or export. ``fit`` starts afresh from its log.

        Examples
        --------
        >>> from skbattery.physics import KalmanSOC
        >>> stream = KalmanSOC.from_datasheet("nmc", capacity=50, cells=14).stream()
        >>> round(stream.update(time=0, voltage=54.5, current=0.0), 1)
        0.7
        """
        sheet = Datasheet.of(chemistry, capacity, cells, full_voltage)
        return fit_datasheet(cls(), sheet)
