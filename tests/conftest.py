import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets and their right answers."""
    folder = os.environ.get("POLYADS_TEST_DATA")
    if not folder:
        pytest.skip("POLYADS_TEST_DATA is not set")
    return Path(folder).resolve()
