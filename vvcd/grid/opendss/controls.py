"""Keep controls and meters from spoiling the solution.

OpenDSS gives each of them a bus, taken from what it watches. Where that is disabled or has fewer
phases, the bus adds nodes that nothing feeds: the solution is then noise, or the engine crashes.
"""

import re
from collections.abc import Iterator

from vvcd.grid.opendss.engine import Dss, each_enabled

# For each class, the property that names what it watches, and what such a name lacks.
_WATCHED = {
    "energymeter": ("element", ""),
    "monitor": ("element", ""),
    "capcontrol": ("element", ""),
    "regcontrol": ("transformer", "transformer."),
    "fuse": ("monitoredobj", ""),
    "recloser": ("monitoredobj", ""),
    "relay": ("monitoredobj", ""),
}
_DRIVEN = {"invcontrol": ("derlist", ""), "expcontrol": ("pvsystemlist", "pvsystem.")}


class Controls:
    def __init__(self, dss: Dss) -> None:
        self._dss = dss
        self._idle: list[str] = []

    def settle_in(self) -> None:
        """Call this before each solution, as the script may since have enabled more elements."""
        self._enable_idle(True)
        self._idle = [*self._watching_nothing(), *self._seat_inverter_controls()]
        self._enable_idle(False)

    def _enable_idle(self, enabled: bool) -> None:
        for name in self._idle:
            if self._dss.Circuit.SetActiveElement(name) >= 0:
                self._dss.CktElement.Enabled(enabled)

    def _watching_nothing(self) -> Iterator[str]:
        dss = self._dss
        for kind, (key, prefix) in _WATCHED.items():
            for control in each_enabled(dss, kind):
                is_found = dss.Circuit.SetActiveElement(prefix + dss.Properties.Value(key)) >= 0
                if is_found and not dss.CktElement.Enabled():
                    yield control

    def _seat_inverter_controls(self) -> Iterator[str]:
        """Gives those with no inverter. The others get one with the most phases as their first.

        A control sits on its first inverter's bus, with its last inverter's phases.
        """
        dss = self._dss
        for kind, (key, prefix) in _DRIVEN.items():
            for control in each_enabled(dss, kind):
                given = re.findall(r"[^\s,\[\]]+", dss.Properties.Value(key))
                names = given or self._all_inverters(kind, prefix)
                phases = {name: self._live_phases(prefix + name) for name in names}
                listed = sorted(filter(phases.get, names), key=lambda name: -phases[name])
                if not listed:
                    yield control
                elif len(listed) != len(given) or phases[given[0]] < phases[given[-1]]:
                    dss.Text.Command(f'edit "{control}" {key}=[{" ".join(listed)}]')

    def _all_inverters(self, kind: str, prefix: str) -> list[str]:
        classes = ("pvsystem", "storage") if kind == "invcontrol" else ("pvsystem",)
        return [name.removeprefix(prefix) for name in each_enabled(self._dss, *classes)]

    def _live_phases(self, element: str) -> int:
        self._dss.Circuit.SetActiveElement(element)
        return int(self._dss.CktElement.NumPhases() * self._dss.CktElement.Enabled())
