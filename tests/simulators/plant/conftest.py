import pytest

from tests.simulators.plant.test_plant import DEVICES, SMALL, day_of, site_with
from vvcd.site import Site
from vvcd_sim.plant.plant import Plant


@pytest.fixture
def small(tmp_path):
    def build(more="", rows=((0, 1, 0.5),), **options):
        tables = {key: options.pop(key) for key in Site.model_fields if key in options}
        (tmp_path / "small.dss").write_text(SMALL + more)
        site, day = site_with(**DEVICES | tables), day_of(*rows)
        return Plant(tmp_path / "small.dss", site, day, **options)

    return build
