import pytest

from tests.control.support import make_site
from vvcd.service.binding import load_station


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    return make_site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="session")
def station(site):
    return load_station(site)
