"""The nodes that are scored, and each one's band."""

from math import inf, isclose, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vvcd.site import Control

from ..days.day import Floats
from .wiring import LIVE_PU, bus_of, indices_of

SLACK_PU = 1e-4  # the solver's tolerance, so that a bus held at the very limit passes
LEVEL_TOLERANCE = 0.02  # 0.208 and 0.207846 kV are one level; 12.47 and 13.2 kV are two


class Bands:
    def __init__(self, dss: Any, control: Control) -> None:
        self._dss, self._circuit = dss, dss.to_dss_python().ActiveCircuit  # arrays, not lists
        dss.Vsources.First()
        self.source_bus = bus_of(dss.CktElement.BusNames()[0])
        left_out = {self.source_bus, *(bus.lower() for bus in control.ignore_buses)}
        bands = {}
        for index, bus in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            kv = dss.Bus.kVBase() * sqrt(3)
            levels = (v for v in control.level if isclose(v.kv, kv, rel_tol=LEVEL_TOLERANCE))
            bands[bus] = next(levels, control)
        self.nodes: list[str] = [n for n in dss.Circuit.AllNodeNames() if bus_of(n) not in left_out]
        self.low_pu = np.array([bands[bus_of(n)].v_min_pu for n in self.nodes]) - SLACK_PU
        self.high_pu = np.array([bands[bus_of(n)].v_max_pu for n in self.nodes]) + SLACK_PU
        self.floor_pu = inf  # no lower limit is above it
        self.renumber()

    def renumber(self) -> None:
        self._indices = indices_of(self.nodes, self._dss.Circuit.AllNodeNames())

    def read_pu(self) -> Floats:
        volts_pu: Floats = self._circuit.AllBusVmagPu[self._indices]
        return volts_pu

    def outside(self, volts_pu: Floats) -> NDArray[np.bool_]:
        beyond = (volts_pu < np.minimum(self.low_pu, self.floor_pu - SLACK_PU)) | (
            volts_pu > self.high_pu
        )
        return np.asarray(beyond & (volts_pu > LIVE_PU))
