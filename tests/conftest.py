import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_folder():
    if "SKBATTERY_DATA" not in os.environ:
        pytest.skip("SKBATTERY_DATA does not name the folder of real measurements")
    return Path(os.environ["SKBATTERY_DATA"])
