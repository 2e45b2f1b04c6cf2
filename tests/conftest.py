from pathlib import Path

import pytest
from hypothesis import settings
from reference_flights import calibrate_and_apply, scorer

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def data():
    """The reference data, read in place."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not at ../shared/data")
    return SHARED / "data"


@pytest.fixture(scope="session")
def score(data):
    return scorer(data)


@pytest.fixture(scope="session")
def corrected_clean(data, tmp_path_factory):
    return calibrate_and_apply(data / "flight-clean", tmp_path_factory.mktemp("clean"))


@pytest.fixture(scope="session")
def corrected_drift(data, tmp_path_factory):
    return calibrate_and_apply(data / "flight-drift", tmp_path_factory.mktemp("drift"))
