import numpy as np
import pytest

from tests.grid.reference import written
from vvcd.grid.floating import SHIFT_PU, floating_nodes
from vvcd.grid.opendss.importer import load_feeder

HEAD = "Set DefaultBaseFrequency=50\nNew Circuit.lv bus1=s basekv=11\n"
GROUNDED = """New Transformer.t buses=[s lv] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
New Line.a bus1=lv bus2=end r1=0.32 x1=0.28 r0=1 x0=0.9 c1=0 c0=0 length={km} units=km
New PVSystem.roof bus1=end.1 phases=1 kv=0.231 kva=10 pmpp=8"""
FOUR_WIRE = """New Transformer.t buses=[s lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[200 200]
New Reactor.earth phases=1 bus1=lv.4 r=20 x=0
New Line.a phases=4 bus1=lv.1.2.3.4 bus2=end.1.2.3.4 r1=0.6 x1=0.1 r0=0.6 x0=0.3 length={km}
New Load.home bus1=end.1.4 phases=1 kv=0.231 kw=15"""
OPEN_DELTA = """New Transformer.t buses=[s a] conns=[delta delta] kvs=[11 {kv}] kvas=[2000 2000]
New Transformer.ab phases=1 buses=[a.1.2 b.1.2] kvs=[{kv} {kv}] taps=[1 1.08] xhl=0.1
New Transformer.cb phases=1 buses=[a.3.2 b.3.2] kvs=[{kv} {kv}] taps=[1 1.08] xhl=0.1
New Line.jumper phases=1 bus1=a.2 bus2=b.2 switch=yes
New Line.a bus1=b bus2=end length=1 units=km
New Load.works bus1=end conn=delta kv={kv} kw=50"""


def floating(folder, text):
    feeder = load_feeder(written(folder, HEAD + text))
    names = np.array(feeder.nodes)
    phases = np.isin(names, ["end.1", "end.2", "end.3"])
    return abs(feeder.settled_volts[phases].mean()), set(names[floating_nodes(feeder)])


@pytest.mark.parametrize("text", [GROUNDED, FOUR_WIRE])
@pytest.mark.parametrize("km", [0.7, 2])
def test_a_grounded_feeder_keeps_its_band_however_unbalanced(tmp_path, text, km):
    shift_pu, nodes = floating(tmp_path, text.format(km=km))
    assert shift_pu > SHIFT_PU and not nodes


@pytest.mark.parametrize("kv", [4.8, 33])
def test_an_ungrounded_feeder_floats_around_open_delta_regulators(tmp_path, kv):
    assert floating(tmp_path, OPEN_DELTA.format(kv=kv))[1] & {"a.1", "end.1"}
