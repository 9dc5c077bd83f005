import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support import SHARED

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
threadpool_limits(1)


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party feeders and days, with the referee."""
    if not (SHARED / "tools" / "referee.py").exists():
        pytest.skip(f"no shared data at {SHARED}: set VVCD_SHARED")
    return SHARED
