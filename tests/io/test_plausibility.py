"""Faults are planted in sound logs. The reader must be right, or else loud."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skbattery.exceptions import DataError, DataWarning
from skbattery.io import read_log

LABELS = {
    "time": "Time (s)",
    "voltage": "Voltage (V)",
    "current": "Current (A)",
    "temperature": "Temperature (C)",
}
# The number of cells in series, and the capacity in Ah.
BATTERIES = [
    (1, 1e-4),
    (1, 0.04),
    (1, 3),
    (1, 280),
    (4, 100),
    (14, 20),
    (96, 60),
    (200, 110),
]


def sound_log(seed, battery=(1, 3), period=10.0, way=0, n=400):
    """Steps of load on a linear cell; ``way`` keeps the current to one sign."""
    rng, (n_cells, capacity) = np.random.default_rng(seed), battery
    rate = np.repeat(rng.choice([-2, -1, -0.5, 0, 0.5, 1], n // 20), 20)
    rate = way * np.abs(rate) if way else rate
    rate = rate * min(1, 0.45 * 3600 / period / max(np.abs(rate.cumsum()).max(), 1))
    soc = 0.5 + rate.cumsum() * period / 3600
    voltage = n_cells * (3.3 + 0.9 * soc + 0.05 * rate + rng.normal(0, 3e-4, n))
    heat = rng.uniform(-25, 50) + rng.normal(0, 0.05, n).cumsum()
    columns = period * np.arange(n), voltage.round(4), capacity * rate, heat.round(1)
    return pd.DataFrame(dict(zip(LABELS, columns, strict=True)))


def read(table, labels=LABELS, **options):
    """Return the log, or None if it is refused, and all that was said."""
    text = io.StringIO(table.rename(columns=labels).to_csv(index=False))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            log, said = read_log(text, **options).reset_index(), []
        except DataError as error:
            log, said = None, [str(error)]
    return log, " ".join(said + [str(each.message) for each in caught])


def is_right(log, truth):
    return (
        log is not None
        and log["run"].nunique() == 1
        and len(log) == len(truth)
        and all(
            name in log and np.allclose(log[name], column, 1e-3, 1e-7, equal_nan=True)
            for name, column in truth.items()
        )
    )


seeds = st.integers(0, 2**32)


@settings(max_examples=150)
@given(
    seeds,
    st.sampled_from(BATTERIES),
    st.sampled_from([0.001, 0.1, 1.0, 10.0, 60.0, 100.0, 3600.0]),
    st.sampled_from([0, 0, 1, -1]),
    st.booleans(),
)
def test_a_sound_log_draws_no_warning(seed, battery, period, way, has_units):
    truth = sound_log(seed, battery, period, way)
    log, said = read(truth, LABELS if has_units else LABELS | {"time": "time"})
    assert said == ""
    assert is_right(log, truth)


CODES = {
    "temperature": [215, 214, 255, -127, -273.15, 3276.7, 6553.5, 999.9, -999, 9.9e37],
    "current": [
        -2147483.648,
        2147483.647,
        65535,
        -32768,
        3276.7,
        -3276.8,
        9999,
        5553.5,
    ],
    "voltage": [0, 65535, 6553.5, 4294967.295, -1, 9999],
}


@settings(max_examples=100)
@given(seeds, st.sampled_from(BATTERIES[1:]), st.sampled_from(list(CODES)), st.data())
def test_codes_become_nan_with_a_count(seed, battery, signal, data):
    truth, rng = sound_log(seed, battery), np.random.default_rng(seed)
    rows = rng.choice(
        len(truth), data.draw(st.sampled_from([1, 7, 120])), replace=False
    )
    faulty = truth.copy()
    faulty.loc[rows, signal] = data.draw(st.sampled_from(CODES[signal]))
    truth.loc[rows, signal] = np.nan
    log, said = read(faulty)
    assert is_right(log, truth)
    assert f"has {len(rows)} impossible" in said


@pytest.mark.parametrize("code", [215, -40, 85, 6553.5])
def test_a_channel_of_codes_is_absent(code):
    truth = sound_log(0)
    log, _ = read(truth.assign(**{"Cell Temp (C)": code}))
    assert is_right(log, truth)


def test_a_cell_that_really_overheats_keeps_its_readings():
    truth = sound_log(0).assign(temperature=np.linspace(16, 215, 400).round())
    log, said = read(truth)
    assert (is_right(log, truth), said) == (True, "")


@given(seeds, st.sampled_from([(0.001, 16), (0.01, 16), (0.1, 16), (0.001, 32)]))
def test_a_wrapped_current_is_unwrapped(seed, wrap):
    (tick, bits), truth = wrap, sound_log(seed, (4, 1000 * wrap[0]))
    truth["current"] = (truth["current"] / tick).round() * tick
    log, said = read(
        truth.assign(current=(truth["current"] % (tick * 2**bits)).round(3))
    )
    assert is_right(log, truth)
    assert f"{bits}-bit" in said


@settings(max_examples=60)
@given(
    seeds,
    st.sampled_from(
        [
            *(("voltage", 1000, 0), ("current", 1000, 0), ("current", 1e6, 0)),
            *(
                ("temperature", 10, 0),
                ("temperature", 100, 0),
                ("temperature", 1000, 0),
            ),
            *(("temperature", 1, 273.15), ("temperature", 10, 273.15)),
            *(("time", 1e3, 0), ("time", 1e6, 0), ("time", 1e9, 0)),
        ]
    ),
)
def test_a_unit_that_is_not_stated_is_right_or_loud(seed, change):
    (signal, factor, offset), truth = change, sound_log(seed)
    truth["temperature"] = 20 + truth["temperature"] % 15
    faulty = truth.assign(**{signal: ((truth[signal] + offset) * factor).round(2)})
    log, said = read(faulty, LABELS | {signal: signal})
    assert is_right(log, truth) or "units=" in said


def dates(time, layout):
    return (pd.Timestamp("2024-02-29 23:30") + pd.to_timedelta(time, "s")).dt.strftime(
        layout
    )


@given(
    seeds,
    st.sampled_from([1.0, 7.0, 60.0]),
    st.sampled_from(
        ["%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d %H.%M.%S"]
    ),
)
def test_packed_and_dotted_clocks(seed, period, layout):
    truth = sound_log(seed, period=period)
    log, _ = read(
        truth.assign(time=dates(truth["time"], layout)), LABELS | {"time": "t"}
    )
    assert is_right(log, truth)


@given(
    seeds,
    st.integers(0, 399),
    st.sampled_from(["unset", "stray", "stopped"]),
    st.booleans(),
)
def test_a_faulty_clock_is_named_and_no_run_spans_years(seed, row, fault, is_unix):
    truth = sound_log(seed)
    time = truth["time"] + 1.7e9
    if fault == "unset":
        time[: row % 398 + 1] -= 1.7e9
    elif fault == "stray":
        time[row] += 2e9
    else:
        time[:] = time[0]
    time = time if is_unix else pd.to_datetime(time, unit="s")
    log, said = read(truth.assign(time=time), LABELS | {"time": "Timestamp"})
    assert "'Timestamp'" in said
    if log is not None:
        assert len(log) == len(truth)
        assert log.groupby("run")["time"].agg(np.ptp).max() <= 3990


@given(seeds, st.booleans())
def test_a_current_with_no_sign_is_right_or_loud(seed, has_direction):
    truth = sound_log(seed, period=30.0)
    faulty = truth.assign(current=truth["current"].abs())
    if has_direction:
        faulty["Direction"] = np.where(truth["current"] < 0, seed % 2, 1 - seed % 2)
    log, said = read(faulty)
    assert is_right(log, truth) or (said and not has_direction)


def test_advice_works_when_it_is_followed():
    truth = sound_log(0, period=60.0)
    packed = truth.assign(time=dates(truth["time"], "%m%d%H%M%S").astype(int))
    log, _ = read(packed, LABELS | {"time": "t"}, units={"time": "s"})
    assert_allclose(log["time"], packed["time"])
    flipped = truth.assign(current=(-truth["current"].round(2) % 655.36).round(2))
    assert 'current_sign="discharge"' in read(flipped)[1]
    log, _ = read(flipped, current_sign="discharge")
    assert_allclose(log["current"], truth["current"].round(2), atol=1e-9)
