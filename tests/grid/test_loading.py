from dataclasses import replace

import numpy as np
import pytest

from tests.grid.reference import move, small, solved
from vvcd.grid.loading import Loading
from vvcd.grid.network import Network
from vvcd.grid.opendss.importer import load_feeder
from vvcd.grid.switching import switched

LINE_KV = 12.47 / 3**0.5
WIRE = "gmrac=0.02 diam=0.5 rac=0.3 runits=mi gmrunits=ft radunits=in"
CODES = f"""New Linecode.rated r1=0.2 normamps=400
New Linecode.late r1=0.2
~ normamps=250
New Linecode.plain r1=0.2
New Wiredata.rated {WIRE} normamps=530
New Wiredata.plain {WIRE}
New Linegeometry.rated nconds=1 nphases=1 cond=1 wire=rated x=0 h=10
New Linegeometry.plain nconds=1 nphases=1 cond=1 wire=plain x=0 h=10
New Xfmrcode.rated kvs=[12.47 0.48] kvas=[1000 1000]
New Xfmrcode.plain kvs=[12.47 0.48]
"""
LINE = "New Line.x bus1=b bus2=c "
TRANSFORMER = "New Transformer.x buses=[b c] kvs=[12.47 0.48] "


@pytest.mark.parametrize(
    ("element", "kva"),
    [
        (LINE, []),
        (LINE + "linecode=plain", []),
        (LINE + "geometry=plain", []),
        (LINE + "normamps=400", [400 * LINE_KV] * 3),
        (LINE + "linecode=plain normamps=400", [400 * LINE_KV] * 3),
        (LINE + "linecode=rated", [400 * LINE_KV] * 3),
        (LINE + "linecode=late", [250 * LINE_KV] * 3),
        (LINE + "geometry=rated", [530 * LINE_KV]),
        (TRANSFORMER, []),
        (TRANSFORMER + "xfmrcode=plain", []),
        (TRANSFORMER + "xfmrcode=rated", [1100 / 3] * 3),
        (TRANSFORMER + "kvas=[1000 1000]", [1100 / 3] * 3),
        (TRANSFORMER + "kvas=[300 300] conns=[delta wye]", [110] * 3),
        (TRANSFORMER + "kvas=[300 300] normhkva=450", [150] * 3),
        (TRANSFORMER + "phases=1 buses=[b.1.2 c.1] kvas=[50 50]", [55 / 3**0.5] * 2),
        ("New Autotrans.x buses=[b c] kvs=[12.47 4.16] kvas=[300 300]", [110] * 3),
    ],
)
def test_only_a_rating_that_was_given_counts(tmp_path, element, kva):
    loading = Loading(Network(load_feeder(small(tmp_path, CODES + element))))
    assert loading.rating_kva.tolist() == pytest.approx(kva, rel=1e-3)
    assert [name.partition(".")[2] for name in loading.names] == ["x"] * len(kva)


@pytest.mark.parametrize(
    "name", ["public/13Bus/IEEE13Nodeckt.dss", "public/37Bus/ieee37.dss", "ieee8500-pv.dss"]
)
def test_flows_are_opendss_s_at_any_taps(shared, name):
    network = Network(feeder := load_feeder(path := shared / "feeders" / name))
    moved = np.where(network.is_capacitor, 1 - feeder.positions, feeder.positions - 2)
    point = replace(network.flow.nominal, positions=np.array([feeder.positions, moved]))
    loading, volts = Loading(network), network.flow.solve(point, tolerance_pu=1e-9)
    power, head = loading.power_kva(point, volts), loading.head_kva(point, volts)
    with solved(path) as dss:
        for row, positions in enumerate(point.positions):
            for stepper, position in zip(feeder.steppers, positions, strict=True):
                move(dss, stepper, position)
            dss("solve")
            theirs = []
            for element, node in zip(loading.names, loading.nodes, strict=True):
                dss.Circuit.SetActiveElement(element)
                at = dss.CktElement.NodeOrder().index(int(feeder.nodes[node].rpartition(".")[2]))
                theirs.append(complex(*dss.CktElement.Powers()[2 * at : 2 * at + 2]))
            assert np.abs(power[row] - theirs).max() < 0.5
            assert head[row] == pytest.approx(-complex(*dss.Circuit.TotalPower()), abs=0.5)


def test_the_head_follows_the_source_s_voltage(tmp_path):
    network = Network(load_feeder(small(tmp_path, "Edit Line.l1 normamps=100")))
    point = replace(network.flow.nominal, source_pu=np.array([[1.0] * 3, [1.04] * 3]))
    loading, volts = Loading(network), network.flow.solve(point)
    assert loading.head_kva(point, volts) == pytest.approx(loading.power_kva(point, volts).sum(1))


def test_open_and_dead_lines_carry_nothing(tmp_path):
    extra = """New Line.l3 bus1=b bus2=c
    New Load.c bus1=c kv=12.47 kw=300
    New Line.tie bus1=a bus2=c switch=yes enabled=no
    BatchEdit Line..* normamps=200"""
    normal = load_feeder(small(tmp_path, extra))
    for moved, idle in ((), {"tie"}), (("l2",), {"l2", "l3", "tie"}), (("l2", "tie"), {"l2"}):
        network = Network(switched(normal, frozenset(moved)))
        loading, point = Loading(network), network.flow.nominal
        kva = np.abs(loading.power_kva(point, network.flow.solve(point)))
        assert {
            name[5:] for name, size in zip(loading.names, kva, strict=True) if size < 1e-6
        } == idle
