import gc
from unittest.mock import patch

import pytest
from hypothesis import settings

from tests.engines import lending
from tests.imported import import_by, quickly
from tests.processes import Substation
from tests.support import SHARED
from tests.warm import WARM_UP, WarmProcess
from vvcd.cli.launch import collect_less_often, use_one_thread
from vvcd.grid.opendss.engine import run_apart

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
use_one_thread()
collect_less_often()


@pytest.fixture(scope="session", autouse=True)
def _quick_starts():
    with pytest.MonkeyPatch.context() as monkeypatch:
        import_by(quickly, monkeypatch)
        monkeypatch.setattr(Substation, "launch", WarmProcess)
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A test's own plants end with it, though those of its fixtures may not."""
    if "real_imports" in item.fixturenames:
        return (yield)
    with lending() as lend, patch("vvcd.grid.opendss.script.new_engine", lend):
        return (yield)


@pytest.fixture
def real_imports(monkeypatch):
    """Each import reads its files anew, in a child process."""
    import_by(run_apart, monkeypatch)


@pytest.fixture(scope="module", autouse=True)
def _short_collections():
    """What outlives a file's tests, such as every OpenDSS context, is not searched again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party feeders and days, with the referee."""
    if not (SHARED / "tools" / "referee.py").exists():
        pytest.skip(f"no shared data at {SHARED}: set VVCD_SHARED")
    return SHARED


@pytest.fixture
def brief_warm_up(monkeypatch):
    """For a test of what a study prints or writes, and not of how well it controls."""
    monkeypatch.setattr("vvcd_sim.study.run.WARM_UP_S", 100)
    monkeypatch.setenv(WARM_UP, "100")
