from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def data():
    """The reference data, read in place."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not at ../shared/data")
    return SHARED / "data"
