import ctypes
from dataclasses import replace

import numpy as np
import pytest

from tests.grid import reference
from tests.grid.random_feeder import random_feeder
from tests.grid.reference import BASES, SMALL, small, written
from vvcd.errors import InputError
from vvcd.grid.flow.solver import PowerFlow
from vvcd.grid.model import GROUND
from vvcd.grid.opendss.importer import load_feeder

STEP_DOWN = """New Transformer.t buses=[b c] kvs=[12.47 4.16] kvas=[900 900] {}
    New Load.c bus1=c kv=4.16 kw=300 conn=delta
"""
PV = "New PVSystem.p bus1=b kv=12.47 pmpp=2000 kva=2400\n"
CONSTRUCTS = {
    "current source": "New Isource.i bus1=b amps=20 angle=10",
    "second source": "New Vsource.v bus1=b basekv=12.47 pu=1.01 mvasc3=50 mvasc1=40",
    "unlike sequence impedances": "Edit Vsource.source z1=[0.1 1] z2=[0.3 2] z0=[1 3]",
    "fault": "New Fault.f bus1=b.1 phases=1 r=20",
    "blown fuse": "New Fuse.f line.l2 ratedcurrent=1",
    "switch control": "New SwtControl.s line.l2 1 state=open normal=open",
    "protection and meters": """New Recloser.r line.l1 phasetrip=900 groundtrip=900
        New Relay.r line.l1 phasetrip=900\nNew EnergyMeter.m line.l1\nNew Monitor.m line.l1""",
    "open phase": "Open Line.l2 1 2",
    "open load": "Open Load.b 1",
    "half-open load": "Open Load.b 1 2",
    "open PV": f"{PV}Open PVSystem.p 1",
    "load on absent phases": "New Line.p b.1 p.1 phases=1\nNew Load.p bus1=p kv=12.47 kw=30",
    "unconnected load": "New Load.q bus1=nowhere kv=12.47",
    "names beyond ASCII": """New Line.É bus1=b bus2=Straße_µ\nNew "Capacitor.É 1" Straße_µ""",
    "no load": "BatchEdit Load..* enabled=no",
    "solid neutral": "New Load.n bus1=b.1.2.3.4 kv=12.47 kw=900 rneut=0",
    "resistive neutral": "New Load.n bus1=b.1.2.3.4 kv=12.47 kw=900 rneut=5 model=2",
    "allocated loads": """New Load.x bus1=b kv=12.47 xfkva=500 pf=0.9
        New Load.y bus1=b kv=12.47 kwh=90000 pf=0.9\nSet AllocationFactors=0.7""",
    "growth": "Set Year=5",
    "all admittances": f"{PV}Set LoadModel=Admittance",
    "voltage-holding generator": "New Generator.g bus1=b kv=12.47 model=3 vpu=0.995 minkvar=-2e3",
    "volt-var": f"""{PV}New XYCurve.v npts=4 xarray=[0.5 0.95 1.02 1.5] yarray=[1 1 -1 -1]
        New InvControl.i mode=voltvar vvc_curve1=v""",
    "ungrounded bank": "New Capacitor.c bus1=b bus2=b.4.4.4 kv=12.47 kvar=300",
    "ungrounded wye-delta": STEP_DOWN.format("buses=[b.1.2.3.4 c] conns=[wye delta]"),
    "wye load on a delta": STEP_DOWN.format("conns=[delta delta]") + "New Load.d 1 c.1 2.4 30",
    "regulated autotransformer": """New AutoTrans.t buses=[b c] conns=[s w] kvs=[12.47 4.16] xhx=5
        New Load.c bus1=c kv=4.16 kw=500\nNew RegControl.r transformer=t winding=2 ptratio=20""",
    "line geometry": """New WireData.w runits=mi rac=0.3 gmrunits=ft gmrac=0.02 radunits=in diam=0.7
        New LineGeometry.g nconds=2 nphases=1 cond=1 wire=w x=0 h=9 units=m cond=2 wire=w x=0 h=8
        New Line.g bus1=b.1.0 bus2=g.1.4 geometry=g length=2 units=km
        New Reactor.g bus1=g.4 phases=1 r=10 x=0\nNew Load.g 1 g.1.4 7.2 200""",
    "an induction machine": "New IndMach012.m bus1=b kv=12.47 kw=100 kva=150",
}


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_a_construct_agrees_with_opendss(tmp_path, name):
    path = small(tmp_path, CONSTRUCTS[name])
    flow = PowerFlow(load_feeder(path))
    volts = flow.solve(flow.nominal, tolerance_pu=1e-8)
    with reference.solved(path, 1e-8) as dss:
        assert np.abs(np.abs(volts) - reference.voltages_pu(dss)).max() < 1e-5
        loss_kw = flow.loss_kw(volts, flow.feeder.positions)
        assert loss_kw == pytest.approx(reference.loss_kw(dss), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("New UPFC.u bus1=b.1 bus2=c.1", "upfc.u: vvcd has no model"),
        ("MakePosSeq", "positive-sequence model"),
        ("Vsource.source.pu=0", "vsource.source: it gives no voltage"),
        ("New Load.big bus1=b kv=12.47 kw=5e5 vminpu=0 vlowpu=0", "does not converge"),
        ("New Capacitor.c bus1=b bus2=b.4.4.4 states=[0]", r"capacitor.c: .* at b\.4"),
        (
            "New Capacitor.c bus1=b kv=12.47 kvar=3000\n"
            "New CapControl.c capacitor=c element=line.l2 type=kvar on=100 off=-100",
            "controls do not settle",
        ),
        (
            STEP_DOWN.format("") + "New RegControl.a t 2 band=90 ptratio=20\n"
            "New RegControl.b t 1 band=90 ptratio=60",
            "transformer.t: its RegControls move the taps of two windings",
        ),
    ],
)
def test_what_cannot_be_represented_is_refused(tmp_path, extra, message):
    with pytest.raises(InputError, match=f"feeder.dss: .*{message}"):
        load_feeder(small(tmp_path, extra))


def test_a_disabled_element_of_an_unknown_class_is_no_obstacle(tmp_path):
    assert len(load_feeder(small(tmp_path, "New IndMach012.m bus1=b enabled=no")).nodes) == 9


def test_served_nodes_and_distances(tmp_path):
    extra = """New Line.off bus1=b bus2=dead\nOpen Line.off 1\nNew PVSystem.dark bus1=dead
        New PVSystem.astray bus1=nowhere
        New Capacitor.c bus1=b bus2=b.4.4.4 kv=12.47"""
    feeder = load_feeder(small(tmp_path, extra))
    served = [
        node for node, is_served in zip(feeder.nodes, feeder.served, strict=True) if is_served
    ]
    assert served == ["a.1", "a.2", "a.3", "b.1", "b.2", "b.3"]
    assert feeder.distance_km[feeder.nodes.index("b.2")] == pytest.approx(3.609344)
    assert [inverter.name for inverter in feeder.inverters] == ["dark"]  # it may come alive


def test_a_tap_changer_keeps_its_range_sensor_and_direction(tmp_path):
    extra = STEP_DOWN.format("conns=[wye delta] wdg=1 numtaps=16 maxtap=1.05 mintap=0.95")
    extra += "New RegControl.r t winding=2 tapwinding=1 vreg=122 ptratio=34.7 ptphase=2"
    flow = PowerFlow(load_feeder(small(tmp_path, extra)))
    (stepper,) = flow.feeder.steppers
    assert (stepper.name, stepper.lowest, stepper.highest, stepper.pt_ratio) == ("t", -8, 8, 34.7)
    assert [flow.feeder.nodes[node] for node in stepper.sensor] == ["c.2", "c.3"]
    volts = flow.solve(replace(flow.nominal, positions=np.array([[0], [stepper.raises]])))
    before, after = np.abs(volts[:, stepper.sensor[0]] - volts[:, stepper.sensor[1]])
    assert stepper.raises == -1 and after > before


def test_every_position_of_every_stepper_agrees_with_opendss(tmp_path):
    extra = STEP_DOWN.format("taps=[1 1.013]") + "New RegControl.r t 2 ptratio=20 band=9\n"
    extra += "New Capacitor.c bus1=c kv=4.16 numsteps=3 kvar=[50 100 150] states=[1 0 0]"
    path = small(tmp_path, extra)
    flow = PowerFlow(load_feeder(path))
    feeder = flow.feeder
    assert feeder.positions.tolist() == [2, 2]  # between two taps, and part of the bank
    for i, stepper in enumerate(feeder.steppers):
        with reference.solved(path) as dss:
            others = [
                p for p in range(stepper.lowest, stepper.highest + 1) if p != stepper.position
            ]
            for position in [stepper.position, *others]:
                if position != stepper.position:
                    reference.move(dss, stepper, position)
                    dss("solve")
                positions = feeder.positions
                positions[i] = position
                volts = flow.solve(replace(flow.nominal, positions=positions))
                assert np.abs(np.abs(volts) - reference.voltages_pu(dss)).max() < 1e-6


def test_an_inverter_keeps_its_limits(tmp_path):
    extra = """New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.9 0.9]
        New PVSystem.big bus1=b kv=12.47 pmpp=100 kva=120 irradiance=0.5 effcurve=eff pf=0.8
        ~ kvarmax=50 kvarmaxabs=30 %pminnovars=5 %pminkvarmax=20
        New PVSystem.small bus1=b.1.2 phases=1 kv=12.47 pmpp=12 kva=10 varfollowinverter=yes"""
    feeder = load_feeder(small(tmp_path, extra))
    big, little = feeder.inverters
    assert (big.rating_kva, big.peak_kw, big.inject_kvar, big.absorb_kvar) == (120, 90, 50, 30)
    assert (big.no_vars_below_kw, big.full_vars_above_kw, big.line_to_line) == (5, 20, False)
    with reference.solved(tmp_path / "feeder.dss") as dss:
        dss.PVsystems.Name("big")
        delivered = complex(45, dss.PVsystems.kvar())
    assert feeder.legs.power_kva[list(big.legs)] == pytest.approx([-delivered / 3] * 3)
    assert big.sensors == tuple((feeder.nodes.index(f"b.{n}"), GROUND) for n in (1, 2, 3))
    assert (little.peak_kw, little.no_vars_below_kw, little.line_to_line) == (10, 2, True)


def terminal_kva(feeder, terminal):
    volts = feeder.settled_volts
    current = terminal.admittance @ volts[terminal.element_nodes]
    current -= terminal.is_source * feeder.source_current[terminal.nodes]
    return volts[terminal.nodes] * current.conj()


@pytest.mark.parametrize("seed", range(4))
def test_terminal_powers_agree_with_opendss(tmp_path, seed):
    path = written(tmp_path, random_feeder(seed))
    feeder = load_feeder(path)
    with reference.solved(path) as dss:
        for name, terminals in feeder.terminals.items():
            dss.Circuit.SetActiveElement(name)
            powers = np.array(dss.CktElement.Powers()).view(complex).reshape(len(terminals), -1)
            numbers = np.reshape(dss.CktElement.NodeOrder(), powers.shape)
            for terminal, kva, is_phase in zip(
                terminals, powers, np.isin(numbers, (1, 2, 3)), strict=True
            ):
                if is_phase.any():
                    assert terminal_kva(feeder, terminal) == pytest.approx(kva[is_phase], abs=0.01)
    for i, stepper in enumerate(feeder.steppers):
        kind = "transformer" if stepper.kind == "tap" else "capacitor"
        assert feeder.terminals[f"{kind}.{stepper.name}"][0].stepper == i


SUBSTATION = """Edit Vsource.source bus1=grid basekv=69
    New Reactor.x bus1=grid bus2=hv x=1
    New Transformer.sub {} kvas=[9000 9000]
"""
FORWARD = SUBSTATION.format("buses=[hv s] kvs=[69 12.47]")


@pytest.mark.parametrize(
    ("extra", "head"),
    [
        ("", ("line.l1", 1)),
        ("New Load.s bus1=s kv=12.47", ("vsource.source", 1)),
        ("New Line.twin bus1=s bus2=a", ("vsource.source", 1)),
        (FORWARD, ("transformer.sub", 2)),
        (FORWARD + "New Line.other bus1=s bus2=b", ("transformer.sub", 2)),
        (FORWARD + "New Load.hv bus1=hv kv=69", ("reactor.x", 1)),
        (SUBSTATION.format("buses=[s hv] kvs=[12.47 69]"), ("transformer.sub", 1)),
    ],
)
def test_the_head_carries_the_whole_load(tmp_path, extra, head):
    feeder = load_feeder(written(tmp_path, SMALL + extra + BASES.replace("[", "[69 ")))
    assert feeder.head == head
    kw = abs(terminal_kva(feeder, feeder.terminals[head[0]][head[1] - 1]).sum().real)
    assert kw == pytest.approx(feeder.legs.power_kva.real.sum(), rel=0.005)


@pytest.mark.parametrize("solve", ["", "Solve"])
def test_an_open_load_is_solved_alike_whatever_was_in_memory(tmp_path, solve):
    path, libc = small(tmp_path, f"Open Load.b 1 2\nOpen Load.a 1\n{solve}"), ctypes.CDLL(None)
    clean = load_feeder(path).settled_volts
    libc.mallopt(M_PERTURB := -6, 170)  # glibc then fills new memory with rubbish
    try:
        assert load_feeder(path).settled_volts == pytest.approx(clean)
    finally:
        libc.mallopt(M_PERTURB, 0)
