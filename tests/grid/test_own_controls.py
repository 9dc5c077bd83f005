from dataclasses import replace

import numpy as np
import pytest

from tests.grid.reference import small, solved, written
from tests.support import CASE
from tests.varied_feeder import varied_feeder
from vvcd.grid.network import Network
from vvcd.grid.opendss.importer import load_feeder
from vvcd.grid.own_controls import settle_positions

REGULATOR = """New Transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01
New Line.l3 bus1=c bus2=d length=8 units=km
New Load.d bus1=d kv=12.47 kw=1500
New RegControl.r transformer=r winding=2 vreg=121 ptratio=60 ctprim=100 """


def from_neutral(path):
    network = Network(load_feeder(path))
    point = network.flow.nominal
    point = replace(point, positions=point.positions * network.is_capacitor)
    return network.feeder, settle_positions(network, point, network.flow.solve(point))


def assert_settles_as_in_opendss(path, folder):
    narrow = f'Redirect "{path}"\nBatchEdit RegControl..* band=1'  # little over one step
    path = written(folder, narrow, "narrow.dss")
    feeder, positions = from_neutral(path)
    with solved(path, 1e-6) as dss:
        theirs = {c.Transformer().lower(): c.TapNumber() for c in dss.RegControls}
    ours = {s.name: p for s, p in zip(feeder.steppers, positions, strict=True) if s.kind == "tap"}
    assert np.abs(list(theirs.values())).max() > 1
    assert ours == pytest.approx(theirs, abs=1)


@pytest.mark.parametrize("setting", ["", "r=3 x=6", "ldc_z=5", "bus=d", "bus=d.2 remoteptratio=59"])
def test_each_setting_is_followed(tmp_path, setting):
    assert_settles_as_in_opendss(small(tmp_path, REGULATOR + setting), tmp_path)


def test_regulators_in_series(tmp_path):
    assert_settles_as_in_opendss(CASE / "conventional.dss", tmp_path)
    assert_settles_as_in_opendss(written(tmp_path, varied_feeder(11)), tmp_path)


def test_open_delta_regulators(shared, tmp_path):
    assert_settles_as_in_opendss(shared / "feeders/public/37Bus/ieee37.dss", tmp_path)


@pytest.mark.parametrize(
    "cause",
    ["reversible=yes revneutral=yes\nNew PVSystem.p bus1=d kva=3e3 pmpp=3e3", "\nOpen Line.l2 1"],
)
def test_a_reversed_or_dead_regulator_stays(tmp_path, cause):
    assert from_neutral(small(tmp_path, f"{REGULATOR} vreg=125 {cause}"))[1].tolist() == [0]
