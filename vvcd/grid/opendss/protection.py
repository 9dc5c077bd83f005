"""Fuses, reclosers, relays and switch controls, whose saved states come in many forms.

The engine crashes on some of them, such as a fuse's `action`, or a recloser's state by phase.
"""

import re
from contextlib import suppress

from opendssdirect import DSSException

from vvcd.grid.opendss.engine import Dss
from vvcd.grid.opendss.syntax import Parameters, named, unquoted

_MONITORING = ("monitoredobj", "monitoredterm", "switchedobj", "switchedterm")
# Each class's leading properties, in the order that lets a script leave out their names.
CLASSES = {
    "fuse": (*_MONITORING, "fusecurve", "ratedcurrent", "delay", "action"),
    "recloser": _MONITORING,
    "relay": _MONITORING,
    "swtcontrol": ("switchedobj", "switchedterm", "action", "lock", "delay", "normal", "state"),
}
_STATES = ("action", "normal", "state")
_FUSE_PHASES = 3  # the engine keeps room for no more states


class Device:
    """One statement about a protective device."""

    def __init__(self, kind: str, given: Parameters) -> None:
        self._kind = kind
        self._given = named(given, CLASSES[kind], _STATES)
        saved = [(n, _open_phases(value)) for n, value in self._given if n in ("action", "state")]
        self._open = next((self._by_phase(*each) for each in reversed(saved) if each[1]), [])

    def safe_parameters(self) -> Parameters:
        safe = []
        for name, value in self._given:
            if name not in _STATES:
                safe.append((name, value))
            elif phases := _open_phases(value):
                safe.append(self._state(name, self._by_phase(name, phases)))
        return safe

    @property
    def is_partly_open(self) -> bool:
        return any(self._open) and not all(self._open)

    def open_by_hand(self, dss: Dss) -> None:
        """Open the conductors that were saved open, with no help from the device."""
        given = {name: unquoted(value) for name, value in self._given}
        element = given.get("switchedobj") or given.get("monitoredobj")
        terminal = given.get("switchedterm") or given.get("monitoredterm", "1")
        phases = [phase for phase, is_open in enumerate(self._open, 1) if is_open]
        for phase in [0] if phases and all(self._open) else phases:  # 0 stands for all
            with suppress(DSSException):
                dss.Text.Command(f'open "{element}" {terminal} {phase}')

    def _by_phase(self, name: str, phases: list[bool]) -> list[bool]:
        """A single word is for all phases, but in a fuse's `state`, where it is for the first."""
        if self._kind != "fuse":
            return phases
        return (phases * _FUSE_PHASES if name == "action" else phases)[:_FUSE_PHASES]

    def _state(self, name: str, phases: list[bool]) -> tuple[str, str]:
        if self._kind != "fuse":
            return name, "open" if all(phases) else "close"
        words = " ".join("open" if is_open else "closed" for is_open in phases)
        return "state" if name == "action" else name, f"[{words}]"


def _open_phases(value: str) -> list[bool]:
    """As OpenDSS does, go by first letters: "open" and "trip" open, and the rest close."""
    return [word[0] in "ot" for word in re.findall(r"[a-z]+", value.lower())]


def tripped(dss: Dss) -> list[str]:
    """The devices that opened by themselves in a solution."""
    event = re.compile(r"element=((?:fuse|recloser|relay)\.[^,]*), action=.*(?:blown|opened)")
    found = (event.search(entry.lower()) for entry in dss.Solution.EventLog())
    return list(dict.fromkeys(match[1] for match in found if match))
