import shutil
from functools import cache

import pytest
from sklearn.pipeline import make_pipeline

from benchmarks._firmware import Host
from skbattery.datasets import make_drive_cycles
from skbattery.ensemble import HybridSOC
from skbattery.neural import DNNRegressor
from skbattery.physics import CoulombCounter, KalmanSOC
from skbattery.preprocessing import RollingFeatures
from tests.support import small


def unfitted(kind):
    """The filters are of their default size, and only the training is cut short."""
    brief = {"max_epochs": 3, "random_state": 0}
    network = HybridSOC()._default("regressor").set_params(**brief)
    return {
        "kalman": KalmanSOC(),
        "hybrid": HybridSOC(network, random_state=0),
        "counter": CoulombCounter(),
        "dnn": make_pipeline(RollingFeatures(), DNNRegressor(**brief)),
        "svr": make_pipeline(RollingFeatures(), small("PSOSVR")),
    }[kind]


@pytest.fixture(params=["kalman", "hybrid", "counter", "dnn", "svr"])
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def make_model():
    return unfitted


@pytest.fixture(scope="session")
def model_of():
    runs = make_drive_cycles(6, sample_period=5, random_state=0)
    return cache(lambda kind: unfitted(kind).fit(*runs))


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    return lambda model, *flags: Host(model, tmp_path_factory.mktemp("c"), *flags)


@pytest.fixture(scope="session")
def host_of(build, model_of):
    return cache(lambda kind: build(model_of(kind)))
