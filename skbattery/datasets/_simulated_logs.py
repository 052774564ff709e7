"""Simulated logs of drive cycles, discharges and packs, as noisy sensors read them."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from .._contract import SIGNALS, Floats
from .._utils.params import check_choice, check_positive, check_random_state
from ._cell import CHEMISTRIES, Response, simulate
from ._profiles import PROFILES, make_demand, rows_until_done

_FAULTS = (None, "over_voltage", "under_voltage", "over_temperature", "high_resistance")
_FAULT_SIZES = {"low_capacity": 0.88, "high_resistance": 1.6, "leak": 0.06}


def make_drive_cycles(
    n_runs: int = 12,
    *,
    chemistry: str = "nmc",
    capacity: float = 3.0,
    temperatures: Sequence[float] = (25, 0, 40),
    profiles: Sequence[str] = ("urban", "highway", "aggressive", "pulse"),
    initial_soc: float | tuple[float, float] = (0.7, 1.0),
    fault: str | None = None,
    sample_period: float = 1.0,
    noise: float = 1.0,
    current_offset: float = 0.005,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate a lithium-ion cell under driving loads.

    The cell has diffusion, Butler-Volmer kinetics, hysteresis and self-heating, and so
    is richer than any estimator's model of it. Each run starts from rest and takes
    about an hour.

    Parameters
    ----------
    n_runs : int, default=12
        Number of runs. They go through ``temperatures`` and ``profiles`` in turn.
    chemistry : {"nmc", "lfp"}, default="nmc"
        LFP has a flat open-circuit voltage and more hysteresis.
    capacity : float, default=3.0
        In Ah.
    temperatures : sequence of float, default=(25, 0, 40)
        Ambient temperatures, in °C.
    profiles : sequence of str, default=("urban", "highway", "aggressive", "pulse")
        Any of these, and "charge", which starts at 0.1.
    initial_soc : float or (float, float), default=(0.7, 1.0)
        The SOC at which a run starts, or the range from which it is drawn.
    fault : str, optional
        A condition from Li et al. (2020), who give no figures for them.
        "over_voltage" starts each run with a charge 0.2 V past the limit,
        "under_voltage" runs to empty and 0.5 V past the cut-off, "over_temperature"
        is at 60 °C, and "high_resistance" has 1.5 times the resistance.
    sample_period : float, default=1.0
        Seconds between rows.
    noise : float, default=1.0
        Scales the sensors' noise: 0.05 % of the voltage, 0.003C and 0.05 °C.
    current_offset : float, default=0.005
        Added to the measured current, in A.
    random_state : int or RandomState, optional
        Seeds the loads and the noise.

    Returns
    -------
    X : DataFrame
        Voltage in V, current in A and temperature in °C, indexed by run and time.
    y : Series
        The true SOC, as a fraction.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> X, y = make_drive_cycles(n_runs=2, random_state=0)
    >>> list(X.index.names), list(X.columns)
    (['run', 'time'], ['voltage', 'current', 'temperature'])
    """
    check_scalar(n_runs, "n_runs", Integral, min_val=1)
    check_choice(chemistry, "chemistry", ("nmc", "lfp"))
    check_choice(fault, "fault", _FAULTS)
    check_positive(capacity, "capacity")
    check_positive(sample_period, "sample_period")
    for profile in profiles:
        check_choice(profile, "Each of profiles", PROFILES)
    starts = np.broadcast_to(initial_soc, 2)
    for start in starts:
        check_scalar(start, "initial_soc", Real, min_val=0.1, max_val=1)

    rng = check_random_state(random_state)
    cell = CHEMISTRIES[chemistry]
    limits = (
        cell.cutoff - 0.5 * (fault == "under_voltage"),
        cell.ceiling + 0.2 * (fault == "over_voltage"),
    )
    runs = {}
    for number in range(n_runs):
        profile = profiles[number % len(profiles)]
        ambient = temperatures[number % len(temperatures)]
        ambient = 60 if fault == "over_temperature" else ambient
        demand = make_demand(profile, sample_period, rng)
        soc = 0.1 if profile == "charge" else rng.uniform(*starts)
        if fault == "over_voltage" and profile != "charge":
            soc, demand[1 : 2 + int(450 / sample_period)] = 0.8, 1.5
        response = simulate(
            cell,
            demand,
            sample_period,
            soc=soc,
            ambient=ambient,
            resistance=1.5 if fault == "high_resistance" else 1.0,
            limits=limits,
        )
        lowest = 0.005 if fault == "under_voltage" else 0.08
        n_rows = rows_until_done(demand, response.c_rate, response.soc[:, 0], lowest)
        voltage, current, temperature = _measure(response, capacity, noise, rng)
        runs[f"{number:02d}_{profile}_{ambient:g}C"] = pd.DataFrame(
            {
                "voltage": voltage[:, 0],
                "current": current + current_offset,
                "temperature": temperature[:, 0],
                "soc": response.soc[:, 0],
            }
        )[:n_rows]
    X = _join_runs(runs, sample_period)
    return X, X.pop("soc")


def make_discharges(
    n_cells: int = 30,
    *,
    chemistry: str = "nmc",
    capacity: float = 3.0,
    c_rates: Sequence[float] | None = None,
    temperature: float = 25.0,
    sample_period: float = 5.0,
    noise: float = 1.0,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate batteries that are each discharged once, from full to the cut-off.

    The defaults follow the experiment of Hsieh et al. (2020). The batteries are those
    of :func:`make_drive_cycles`, and differ by 1 % in capacity and 4 % in resistance.

    Parameters
    ----------
    n_cells : int, default=30
        Number of batteries, and so of runs.
    chemistry : {"nmc", "lfp", "lead_acid"}, default="nmc"
        The cut-offs are 2.8 V, 2.5 V, and 10.5 V for a 12 V lead-acid battery.
    capacity : float, default=3.0
        In Ah.
    c_rates : sequence of float, optional
        Taken in turn. By default six, from 0.04C to 1.5C.
    temperature : float, default=25.0
        Ambient, in °C.
    sample_period : float, default=5.0
        Seconds between rows.
    noise : float, default=1.0
        Scales the sensors' noise: 0.02 % of the voltage, 0.1 % of the current.
    random_state : int or RandomState, optional
        Seeds the batteries and the noise.

    Returns
    -------
    X : DataFrame
        Voltage in V, current in A and temperature in °C, indexed by run and time.
    y : Series
        The voltage again. :class:`~skbattery.forecasting.DischargeCurveRegressor` takes
        it as its target and ignores it in ``X``; drop it there for any other regressor.

    Examples
    --------
    >>> from skbattery.datasets import make_discharges
    >>> X, y = make_discharges(n_cells=2, c_rates=[1, 0.5], random_state=0)
    >>> X.groupby("run")["current"].mean().round(1).tolist()
    [-3.0, -1.5]
    """
    check_scalar(n_cells, "n_cells", Integral, min_val=1)
    check_choice(chemistry, "chemistry", CHEMISTRIES)
    check_positive(capacity, "capacity")
    check_positive(sample_period, "sample_period")
    rates = (0.04, 0.1, 0.2, 0.5, 1.0, 1.5) if c_rates is None else c_rates
    rng, cell = check_random_state(random_state), CHEMISTRIES[chemistry]
    runs = {}
    for number in range(n_cells):
        rate = check_positive(rates[number % len(rates)], "Each of c_rates")
        response = simulate(
            cell,
            np.full(int(1.1 * 3600 / rate / sample_period) + 2, -rate),
            sample_period,
            soc=1.0,
            ambient=temperature,
            size=rng.normal(1, 0.01),
            resistance=rng.lognormal(0, 0.04),
            limits=(-np.inf, np.inf),
        )
        ended = response.voltage[:, 0] <= cell.cutoff
        voltage, _, heat = _measure(response, capacity, 0.4 * noise, rng)
        current = -rate * capacity * rng.normal(1, 0.001 * noise, len(voltage))
        runs[f"{number:02d}_{rate:g}C"] = pd.DataFrame(
            {"voltage": voltage[:, 0], "current": current, "temperature": heat[:, 0]}
        )[: ended.argmax() + 1]
    X = _join_runs(runs, sample_period)
    return X, X["voltage"].copy()


def make_pack(
    n_runs: int = 8,
    *,
    n_cells: int = 20,
    chemistry: str = "nmc",
    capacity: float = 50.0,
    temperatures: Sequence[float] = (25, 10),
    sample_period: float = 2.0,
    noise: float = 1.0,
    faults: Mapping[int, str | tuple[str, float]] | None = None,
    return_cells: bool = False,
    random_state: Any = None,
) -> Any:
    """Simulate a pack of series cells under driving loads.

    The cells are those of :func:`make_drive_cycles`. They differ by 2 % in capacity
    and 10 % in resistance, and those in the middle of the pack run up to 4 °C warmer.

    Parameters
    ----------
    n_runs : int, default=8
        Number of runs, all of the same pack.
    n_cells : int, default=20
        Cells in series.
    chemistry : {"nmc", "lfp"}, default="nmc"
        The kind of cell.
    capacity : float, default=50.0
        Of the nominal cell, in Ah.
    temperatures : sequence of float, default=(25, 10)
        Ambient temperatures in °C, taken in turn.
    sample_period : float, default=2.0
        Seconds between rows.
    noise : float, default=1.0
        Scales the sensors' noise.
    faults : dict, optional
        Maps a cell's number, from 1, to a fault or to a fault and its size.
        "low_capacity" has 0.88 of the nominal cell's capacity, and "high_resistance"
        1.6 times its resistance. "leak" loses 0.06 of its charge a day, and each run
        starts a day after the pack was balanced.
    return_cells : bool, default=False
        Also return each cell's true SOC.
    random_state : int or RandomState, optional
        Seeds the cells, the loads and the noise.

    Returns
    -------
    X : DataFrame
        The pack's ``voltage``, ``current`` and mean ``temperature``, and each cell's
        ``voltage_1``, ... and ``temperature_1``, ..., indexed by run and time.
    y : Series
        The pack's SOC: the charge left until its first cell is empty, over the charge
        between that point and its first cell being full.
    cells : DataFrame
        If ``return_cells``: ``soc_1``, ..., each as a share of that cell's capacity.

    Examples
    --------
    >>> from skbattery.datasets import make_pack
    >>> X, y = make_pack(n_runs=1, n_cells=2, random_state=0)
    >>> list(X.columns[3:])
    ['voltage_1', 'voltage_2', 'temperature_1', 'temperature_2']
    """
    check_scalar(n_runs, "n_runs", Integral, min_val=1)
    check_scalar(n_cells, "n_cells", Integral, min_val=1)
    check_choice(chemistry, "chemistry", ("nmc", "lfp"))
    check_positive(capacity, "capacity")
    check_positive(sample_period, "sample_period")
    rng = check_random_state(random_state)
    size = rng.normal(1, 0.02, n_cells)
    resistance = rng.lognormal(0, 0.1, n_cells)
    warmth = 4 * np.sin(np.linspace(0, np.pi, n_cells)) * rng.uniform(0.7, 1, n_cells)
    leak = np.zeros(n_cells)
    _plant(
        faults or {},
        {"low_capacity": size, "high_resistance": resistance, "leak": leak},
    )
    kinds = ("voltage", "temperature")
    cell_columns = [f"{kind}_{n + 1}" for kind in kinds for n in range(n_cells)]
    soc_columns = [f"soc_{n + 1}" for n in range(n_cells)]

    runs = {}
    for number in range(n_runs):
        profile = PROFILES[number % 3]
        ambient = temperatures[number % len(temperatures)]
        demand = make_demand(profile, sample_period, rng)
        response = simulate(
            CHEMISTRIES[chemistry],
            demand,
            sample_period,
            soc=1 - rng.uniform(0, 0.25) / size - leak,
            ambient=ambient + warmth,
            size=size,
            resistance=resistance,
            leak=leak / 24,
        )
        left, room = (response.soc * size).min(1), ((1 - response.soc) * size).min(1)
        soc = left / (left + room)
        voltage, current, temperature = _measure(response, capacity, noise, rng)
        whole = [voltage.sum(axis=1), current, temperature.mean(axis=1)]
        runs[f"{number:02d}_{profile}_{ambient:g}C"] = pd.DataFrame(
            np.column_stack([*whole, voltage, temperature, soc, response.soc]),
            columns=[*SIGNALS, *cell_columns, "soc", *soc_columns],
        )[: rows_until_done(demand, response.c_rate, soc, 0.08)]
    table = _join_runs(runs, sample_period)
    X, y = table.drop(columns=["soc", *soc_columns]), table["soc"]
    return (X, y, table[soc_columns]) if return_cells else (X, y)


def _plant(faults: Mapping[int, Any], traits: dict[str, np.ndarray]) -> None:
    for cell, fault in faults.items():
        kind, *size = (fault,) if isinstance(fault, str) else fault
        check_choice(kind, "Each of faults", tuple(_FAULT_SIZES))
        n_cells = len(traits[kind])
        check_scalar(cell, "Each cell in faults", Integral, min_val=1, max_val=n_cells)
        traits[kind][cell - 1] = size[0] if size else _FAULT_SIZES[kind]
        check_positive(traits[kind][cell - 1], f"The size of {kind}")


def _measure(
    response: Response, capacity: float, noise: float, rng: np.random.RandomState
) -> tuple[Floats, Floats, Floats]:
    """Return voltage, current and temperature as noisy sensors read them."""
    check_scalar(noise, "noise", Real, min_val=0)
    return (
        response.voltage * rng.normal(1, 5e-4 * noise, response.voltage.shape),
        capacity * rng.normal(response.c_rate, 0.003 * noise),
        rng.normal(response.temperature, 0.05 * noise),
    )


def _join_runs(runs: dict[str, pd.DataFrame], period: float) -> pd.DataFrame:
    """Stack evenly sampled runs under a (run, time) index."""
    timed = {
        name: run.set_axis(run.index * float(period)) for name, run in runs.items()
    }
    return pd.concat(timed, names=["run", "time"])
