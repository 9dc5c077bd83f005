import pytest

from tests.imported import import_by
from vvcd.grid.opendss.engine import run_apart


@pytest.fixture(autouse=True)
def _every_import_is_real(monkeypatch):
    import_by(run_apart, monkeypatch)
