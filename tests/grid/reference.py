"""OpenDSS's own answers, got with none of vvcd's model, and small files to ask it about."""

from contextlib import contextmanager

import numpy as np

from tests.engines import lending
from vvcd.grid.opendss.open_loads import zero_open_loads

SHARED_FEEDERS = (
    "public/13Bus/IEEE13Nodeckt.dss",
    "ieee34-paper/feeder.dss",
    "ieee34-paper/as-built.dss",
    "ieee34-paper/conventional.dss",
    "public/34Bus/ieee34Mod1.dss",
    "public/37Bus/ieee37.dss",
    "public/123Bus/IEEE123Master.dss",
    "ieee123-pv.dss",
    "public/J1/Master_withPV.dss",
    "public/8500-Node/Master.dss",
    "ieee8500-pv.dss",
)


@contextmanager
def solved(path, tolerance_pu=1e-9):
    """The file's circuit, solved, with its controls settled and then switched off."""
    with lending() as lend:
        dss = lend()
        dss(f'redirect "{path}"')
        zero_open_loads(dss)  # or the answer would depend on what was in memory
        dss(f"set maxiterations=2000 maxcontroliter=500 tolerance={tolerance_pu}")
        dss("solve")
        assert dss.Solution.Converged()
        dss("set controlmode=off")
        yield dss


def move(dss, stepper, position):
    if stepper.kind == "capacitor":
        dss.Capacitors.Name(stepper.name)
        dss.Capacitors.States([int(position)] * dss.Capacitors.NumSteps())
        dss(f"close capacitor.{stepper.name} 1")
    else:
        control = next(c for c in dss.RegControls if c.Transformer().lower() == stepper.name)
        control.TapNumber(int(position))


def voltages_pu(dss):
    return np.array(dss.Circuit.AllBusMagPu())


def loss_kw(dss):
    return dss.Circuit.Losses()[0] / 1e3


SMALL = """Clear
New Circuit.small basekv=12.47 bus1=s mvasc3=200 mvasc1=180
New Line.l1 bus1=s bus2=a length=2 units=km
New Line.l2 bus1=a bus2=b length=1 units=mi
New Load.a bus1=a.1 phases=1 kv=7.2 kw=400
New Load.b bus1=b kv=12.47 kw=900
"""
BASES = "\nSet VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"


def written(folder, text, name="feeder.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def small(folder, extra=""):
    """A file with two lines, two loads, and `extra`."""
    return written(folder, SMALL + extra + BASES)
