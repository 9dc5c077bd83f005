"""OpenDSS's own answers, got with none of vvcd's code."""

from contextlib import contextmanager

import numpy as np
import opendssdirect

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
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    try:
        dss(f'redirect "{path}"')
        dss(f"set maxiterations=2000 maxcontroliter=500 tolerance={tolerance_pu}")
        dss("solve")
        assert dss.Solution.Converged()
        dss("set controlmode=off")
        yield dss
    finally:
        dss.Basic.ClearAll()


def move(dss, switch, position):
    if switch.kind == "capacitor":
        dss.Capacitors.Name(switch.name)
        dss.Capacitors.States([int(position)] * dss.Capacitors.NumSteps())
        dss(f"close capacitor.{switch.name} 1")
    else:
        control = next(c for c in dss.RegControls if c.Transformer().lower() == switch.name)
        control.TapNumber(int(position))


def voltages_pu(dss):
    return np.array(dss.Circuit.AllBusMagPu())


def loss_kw(dss):
    return dss.Circuit.Losses()[0] / 1e3
