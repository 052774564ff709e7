"""The counter that resets at full, and so the rule for full, a reading at a time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.exceptions import DataWarning
from skbattery.physics import CoulombCounter
from tests.solar_banks import BANKS, BRIGHT, CAPACITY, DULL, solar_log


def shunt(name, full_voltage="auto", initial_soc=0.4):
    counter = CoulombCounter(CAPACITY, initial_soc, full_voltage=full_voltage)
    return counter.fit(solar_log(name)[0])


@pytest.mark.parametrize("name", BANKS)
def test_a_wrong_start_is_put_right_at_full_and_not_at_sunset(name):
    model, (X, y) = shunt(name), solar_log(name, DULL)
    limit = BANKS[name].cells * BANKS[name].absorption
    assert model.full_voltage_ == pytest.approx(limit, rel=0.01)
    assert np.abs(model.predict(X) - y)[X["time"] > 86400].max() < 0.03


def last_soc(*stages):
    """Feed a 12 V bank's counter stages of (minutes, V, A), from half full."""
    minutes, *signals = np.transpose(stages)
    voltage, current = (np.repeat(x, minutes.astype(int)) for x in signals)
    X = pd.DataFrame({"voltage": voltage, "current": current})
    X["time"] = 60.0 * X.index
    counter = CoulombCounter(CAPACITY, 0.5, full_voltage=14.2)
    return counter.fit(X).predict(X)[-1]


@pytest.mark.parametrize(
    ("stages", "is_full"),
    [
        ([(9, 14.2, 20), (5, 14.2, 1)], True),
        ([(9, 14.2, 20), (5, 14.2, 5)], False),  # still absorbing
        ([(9, 14.2, 20), (5, 13.6, 1)], False),  # the sun has gone
        ([(60, 14.2, 0)], False),  # the charge switch is open
        ([(60, 14.2, 1.5)], False),  # the same, with an offset
        ([(9, 13.5, 20), (60, 14.2, 0)], False),  # it opens in mid-charge
        ([(9, 13.4, 1), (1, 19.0, 5), (1, 13.4, 1)], False),  # a spike
        ([(9, 14.1, 0.5), (9, 14.15, 0.5)], True),  # a trickle
        ([(9, 14.2, 20), (300, 14.2, 3.5)], True),  # an offset hides the tail
        ([(9, 14.2, 20), (5, 14.2, 1), (60, 13.1, -30), (9, 14.2, 0)], False),
    ],
)
def test_what_is_full(stages, is_full):
    assert (last_soc((5, 13.2, -1), *stages) == 1) == is_full


def test_a_stream_agrees_and_can_be_resumed():
    model = CoulombCounter(full_voltage="auto").fit(*solar_log("lead-acid"))
    X, _ = solar_log("lead-acid", BRIGHT[:2], offset=-0.005)
    X = X.drop(range(300, 330))
    stream, answers = model.stream(), []
    for row, reading in enumerate(X.to_dict("records")):
        stream = stream if row % 7 else pickle.loads(pickle.dumps(stream))
        answers.append(stream.update(**reading))
    assert_allclose(answers, model.predict(X), atol=1e-9)
    assert max(answers) == 1


def test_it_says_when_it_will_never_reset():
    X, y = solar_log("LFP", DULL)
    late = X["time"] > 2 * 86400
    with pytest.warns(DataWarning, match="never be reset"):
        model = CoulombCounter(full_voltage="auto").fit(X[late], y[late])
    assert np.isnan(model.full_voltage_)
    with pytest.raises(ValueError, match="full_voltage"):
        CoulombCounter(full_voltage="yes").fit(X, y)


def test_a_log_that_opens_above_the_chargers_voltage_still_shows_it():
    X, _ = solar_log("LFP")
    X.loc[:60, ["voltage", "current"]] = 16 * 3.65, 0.0
    model = CoulombCounter(CAPACITY, 1.0, full_voltage="auto").fit(X)
    assert model.full_voltage_ == pytest.approx(16 * 3.52, rel=0.005)
