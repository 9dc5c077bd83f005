import pytest
from hypothesis import settings

from tests.support import SHARED
from vvcd.cli.launch import use_one_thread

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
use_one_thread()


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party feeders and days, with the referee."""
    if not (SHARED / "tools" / "referee.py").exists():
        pytest.skip(f"no shared data at {SHARED}: set VVCD_SHARED")
    return SHARED
