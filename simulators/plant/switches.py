"""Line switches: their positions, the moves that a study plans, and what they leave dead."""

from typing import Any, NamedTuple

import numpy as np

from .points import SwitchPoint
from .wiring import LIVE_PU, activate, bus_of


class Switching(NamedTuple):
    time_s: float
    line: str
    closed: bool


class Switches:
    """Any Line can be switched, and a disabled one counts as open."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self.names = dict.fromkeys(dss.Lines.AllNames() if dss.Lines.Count() else ())
        self._points: dict[str, SwitchPoint] = {}

    def point(self, line: str) -> SwitchPoint:
        element = activate(self._dss, f"line.{line}")
        closed = element.Enabled() and not any(element.IsOpen(end, 0) for end in (1, 2))
        return self._points.setdefault(line, SwitchPoint(bool(closed)))

    def move(self, line: str, closed: bool) -> None:
        self.point(line).closed = closed
        element = activate(self._dss, f"line.{line}")
        if closed:
            element.Enabled(True)
            element.Close(1, 0)
            element.Close(2, 0)
        else:
            element.Open(1, 0)


def dead_among(dss: Any, elements: list[str]) -> set[str]:
    """Those whose first bus has no voltage in the last solution."""
    nodes, live = dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusMagPu()) > LIVE_PU
    buses = {bus_of(nodes[index]) for index in np.flatnonzero(live)}
    return {name for name in elements if bus_of(activate(dss, name).BusNames()[0]) not in buses}
