import numpy as np
import pytest

from tests.grid import reference
from vvcd.grid.opendss.importer import load_feeder

CUT_OVERS = "vminpu=0.9 vmaxpu=1.08"
LOAD = f"Load.x kw=90 kvar=40 {CUT_OVERS} vlowpu=0.45"
UNITS = [
    *(f"{LOAD} model={model}" for model in (1, 2, 3, 5, 6, 7)),
    f"{LOAD} model=4 cvrwatts=0.8 cvrvars=3",
    f"{LOAD} model=8 zipv=[0.2 0.3 0.5 1.5 -1.1 0.6 0.701]",
    *(f"Generator.x kw=90 kvar=40 {CUT_OVERS} model={model}" for model in (1, 2, 4, 5, 7)),
    *(f"PVSystem.x pmpp=90 kva=120 pf=0.9 {CUT_OVERS} model={model}" for model in (1, 2)),
    f"Storage.x kwrated=90 kva=120 %stored=50 kw=-60 kvar=20 {CUT_OVERS}",
    f"Storage.x kwrated=90 kva=120 kw=60 kvar=20 {CUT_OVERS}",
]
WIRINGS = ["phases=3", "phases=3 conn=delta", "phases=1 conn=delta"]
CASES = [(unit, wiring) for unit in UNITS for wiring in WIRINGS]
CASES += [(f"PVSystem.x pmpp=90 kva=120 {CUT_OVERS} limitcurrent=yes", w) for w in WIRINGS[:2]]


@pytest.mark.parametrize(("unit", "wiring"), CASES)
def test_power_follows_voltage_as_in_opendss(tmp_path, unit, wiring):
    path = tmp_path / "unit.dss"
    path.write_text(
        f"""New Circuit.stiff basekv=12.47 mvasc3=1e6 mvasc1=1e6
        New {unit} {wiring} bus1=sourcebus.1.2{"" if "phases=1" in wiring else ".3"} kv=12.47"""
    )
    legs = load_feeder(path).legs
    v_pu = np.array([0.3, 0.5, 0.7, 0.89, 0.91, 1, 1.07, 1.09, 1.3])
    expected = []
    with reference.solved(path) as dss:
        for v in v_pu:
            dss(f"vsource.source.pu={v}\nsolve")
            dss.Circuit.SetActiveElement(unit.split()[0])
            expected.append(complex(*dss.CktElement.TotalPowers()))
    drawn = legs.response.power(legs.power_kva, v_pu[:, None]).sum(axis=1)
    assert drawn == pytest.approx(expected, abs=0.01)
