import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run in several processes, whose thread pools would fight over the cores.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that torch and the rest imported


@pytest.fixture(scope="session")
def data_folder():
    if "SKBATTERY_DATA" not in os.environ:
        pytest.skip("SKBATTERY_DATA does not name the folder of real measurements")
    return Path(os.environ["SKBATTERY_DATA"])
