"""Every line as it is and as it would be closed, and which of them are switches."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from vvcd.grid.model import GROUND, Ints, Line
from vvcd.grid.opendss.bases import bus_bases_kv
from vvcd.grid.opendss.branches import Element, Nodes, read_siemens
from vvcd.grid.opendss.engine import Dss, Trail, each_element
from vvcd.grid.opendss.notes import Notes
from vvcd.grid.opendss.script import read_circuit

_OPERATORS = ("swtcontrol", "recloser", "relay", "fuse")
_DEAD_V = 1.0


def read_lines(dss: Dss, nodes: Nodes, branches: Iterable[Element]) -> dict[str, Line]:
    """By lower-case name, with the disabled ones that join known nodes. Leaves them all closed."""
    present = {b.name.removeprefix("line."): b for b in branches if b.name.startswith("line.")}
    operated = {_operated(dss) for _ in each_element(dss, *_OPERATORS)}
    marked = {line.Name().lower() for line in dss.Lines if line.IsSwitch()}
    lines = {
        name: Line(e.nodes, e.siemens, e.siemens, True, name in marked or e.name in operated)
        for name, e in present.items()
    }
    index = {name.lower(): i for i, name in enumerate(nodes.names)}
    for name in _close_all(dss):
        dss.Lines.Name(name)
        closed = read_siemens(dss)
        if name in present:
            lines[name] = Line(present[name].nodes, present[name].siemens, closed, False, True)
        elif (ends := _ends(dss, index)) is not None:
            is_switch = bool(dss.Lines.IsSwitch()) or f"line.{name}" in operated
            lines[name] = Line(ends, 0 * closed, closed, False, is_switch)
    return lines


def mend_dead_bases(dss: Dss, path: Path) -> None:
    """OpenDSS gives a dead bus any base. Give it the one that it has with every line closed."""
    names = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True)
    live = {name.rpartition(".")[0] for name, volts in names if volts > _DEAD_V}
    if len(live) == dss.Circuit.NumBuses() or not any(_open_lines(dss)):
        return
    whole = read_circuit(path, (), Notes(), Trail())
    try:
        _close_all(whole)
        whole.Text.Command("calcvoltagebases")
        bases_kv = dict(zip(whole.Circuit.AllBusNames(), bus_bases_kv(whole), strict=True))
    finally:
        whole.Basic.ClearAll()
    for bus in set(dss.Circuit.AllBusNames()) - live:
        dss.Text.Command(f'setkvbase bus="{bus}" kvln={bases_kv[bus]}')


def _operated(dss: Dss) -> str:
    """The element that the active control opens."""
    return str(dss.Properties.Value("switchedobj") or dss.Properties.Value("monitoredobj")).lower()


def _open_lines(dss: Dss) -> Iterator[str]:
    """Those that are open, and those that are disabled between two buses of the circuit."""
    buses, active = set(dss.Circuit.AllBusNames()), dss.CktElement
    for number, name in enumerate(dss.Lines.AllNames() if dss.Lines.Count() else (), 1):
        dss.Lines.Idx(number)  # a search by name takes longer the more lines there are
        if active.Enabled():
            if active.IsOpen(1, 0) or active.IsOpen(2, 0):
                yield name
        elif buses >= {bus.partition(".")[0] for bus in active.BusNames()}:
            yield name


def _close_all(dss: Dss) -> list[str]:
    names = list(_open_lines(dss))
    for name in names:
        dss.Lines.Name(name)
        dss.CktElement.Enabled(True)
        dss.CktElement.Close(1, 0)
        dss.CktElement.Close(2, 0)
    if names:
        dss.Solution.BuildYMatrix(1, True)
    return [name.lower() for name in names]


def _ends(dss: Dss, index: dict[str, int]) -> Ints | None:
    """The active line's nodes by their names; None if it brings a node of its own."""
    buses = [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]
    numbers = np.reshape(dss.CktElement.NodeOrder(), (2, -1))
    ends = [
        [index.get(f"{bus}.{number}") if number else GROUND for number in end]
        for bus, end in zip(buses, numbers, strict=True)
    ]
    return None if None in (*ends[0], *ends[1]) else np.array(ends, dtype=np.intp)
