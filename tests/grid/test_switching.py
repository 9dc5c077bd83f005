import numpy as np
import pytest

from tests.grid import reference
from tests.grid.reference import small
from vvcd.grid.flow.solver import PowerFlow
from vvcd.grid.opendss.importer import load_feeder
from vvcd.grid.switching import switched

# From `a`, a regulator feeds c and d. Ties reach d from b, and a section that the file leaves dead.
TIES = """New Line.sw bus1=a bus2=r switch=yes
New Transformer.vr buses=[r c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.vr vr winding=2 vreg=123 ptratio=60
New Line.l3 bus1=c bus2=d length=3 units=km
New Load.d bus1=d kv=12.47 kw=700
New Capacitor.d bus1=d kv=12.47 kvar=300
New Line.tie bus1=b bus2=d length=2 units=km
Open Line.tie 2
New Line.fused bus1=d.2 bus2=e.2 phases=1
New Fuse.f line.fused ratedcurrent=900
New Load.e bus1=e.2 phases=1 kv=7.2 kw=90
New Line.spare bus1=b bus2=f switch=yes enabled=no
New Transformer.t buses=[f g] kvs=[12.47 0.48] kvas=[500 500]
New Load.g bus1=g kv=0.48 kw=200
New Line.gone bus1=b bus2=nowhere switch=yes enabled=no
"""


def assert_agrees(path, moved):
    normal = load_feeder(path)
    feeder = switched(normal, frozenset(moved))
    flow = PowerFlow(feeder)
    volts = flow.solve(flow.nominal, tolerance_pu=1e-8)
    with reference.solved(path, 1e-7) as dss:
        for name in moved:
            verb = "open" if normal.wiring.lines[name].closed else "close"
            dss(f"enable line.{name}\n{verb} line.{name} 1\n{verb} line.{name} 2")
        dss("calcvoltagebases\nsolve")
        true_pu = dict(zip(dss.Circuit.AllNodeNames(), reference.voltages_pu(dss), strict=True))
        true_pu = np.array([true_pu[node] for node in feeder.nodes])
        assert np.abs(volts) == pytest.approx(true_pu, abs=2e-5)
        assert (feeder.served == (true_pu > 0.5))[3:].all()
        loss_kw = flow.loss_kw(volts, feeder.positions)
        assert loss_kw == pytest.approx(reference.loss_kw(dss), rel=1e-3)
        for name in moved:
            dss.Circuit.SetActiveElement(f"line.{name}")
            end = feeder.terminals[f"line.{name}"][0]
            kva = volts[end.nodes] * (end.admittance @ volts[end.element_nodes]).conj()
            true_kva = np.array(dss.CktElement.Powers()).view(complex)[: len(kva)]
            assert kva == pytest.approx(true_kva, abs=0.5)


def test_the_switches_are_those_marked_open_or_protected(tmp_path):
    switches = load_feeder(small(tmp_path, TIES)).wiring.switches
    closed = {name: line.closed for name, line in switches.items()}
    assert closed == {"sw": True, "tie": False, "fused": True, "spare": False}


@pytest.mark.parametrize("moved", ["tie", "tie sw", "sw", "l3", "fused", "spare", "spare l2"])
def test_another_configuration_agrees_with_opendss(tmp_path, moved):
    assert_agrees(small(tmp_path, TIES), moved.split())


def test_a_transfer_on_the_123_node_feeder_agrees_with_opendss(shared, tmp_path):
    text = f"""Redirect "{shared}/feeders/public/123Bus/IEEE123Master.dss"
        Edit Line.Sw7 bus2=300\nOpen Line.Sw7 2"""
    assert_agrees(reference.written(tmp_path, text), ["sw7", "sw4"])
