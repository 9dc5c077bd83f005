"""The passive network of a solved OpenDSS circuit: nodes, admittances and topology."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from vvcd.grid.model import GROUND, Floats, Ints, Phasors, Stepper, Terminal
from vvcd.grid.opendss.bases import bus_bases_kv
from vvcd.grid.opendss.engine import Dss, each_enabled

# By OpenDSS's unit codes. Like OpenDSS, take a length with no unit as it stands.
_KM_PER_UNIT = (1, 1.609344, 0.3048, 1, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)
_PHASES = (".1", ".2", ".3")  # by OpenDSS's custom, higher node numbers are neutrals


class RefusedError(Exception):
    """vvcd cannot represent an element. The message starts with its name and gives the mend."""


def phasors(pairs: Sequence[float]) -> Phasors:
    return np.array(pairs, dtype=float).view(complex)


class Nodes:
    """The circuit's nodes. Arrays end with one more entry, so that GROUND indexes them too."""

    def __init__(self, dss: Dss) -> None:
        self.names = tuple(dss.Circuit.AllNodeNames())
        buses = {name: i for i, name in enumerate(dss.Circuit.AllBusNames())}
        self.bus_count = len(buses)
        self.bus = np.array([*(buses[name.rpartition(".")[0]] for name in self.names), GROUND])
        self.is_phase = np.array([*(name.endswith(_PHASES) for name in self.names), False])
        self.base_v = 1e3 * np.array([*bus_bases_kv(dss), 0])[self.bus]
        self.volts = np.append(phasors(dss.Circuit.AllBusVolts()), 0)
        index = {name.upper(): i for i, name in enumerate(self.names)}
        order = (index[name.upper()] for name in dss.Circuit.YNodeOrder())
        self._by_reference = np.array([GROUND, *order])

    def of_active(self, dss: Dss) -> Ints:
        """The node of each conductor of OpenDSS's active element."""
        return self._by_reference[dss.CktElement.NodeRef()]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Element:
    """Something linear: a line, transformer, reactor, capacitor, fault or source."""

    name: str  # lower-case "class.name"
    nodes: Ints  # terminals x conductors
    phases: int
    siemens: Phasors  # OpenDSS's YPrim
    is_shunt: bool = False
    length_km: float = 0

    def per_unit(self, base_v: Floats) -> tuple[Ints, Phasors]:
        """Its distinct nodes, and the current into each conductor for 1 pu at each of them."""
        conductors = self.nodes.ravel()
        nodes = np.unique(conductors[conductors != GROUND])
        gather = (conductors[:, None] == nodes) * base_v[nodes]
        return nodes, base_v[conductors, None] * self.siemens @ gather / 1e3

    def among_nodes(self, base_v: Floats) -> tuple[Ints, Phasors]:
        nodes, into_conductors = self.per_unit(base_v)
        return nodes, (nodes[:, None] == self.nodes.ravel()) @ into_conductors


def read_coordinates(dss: Dss) -> Floats:
    """Each bus's x and y, or NaN."""
    xy = np.full((dss.Circuit.NumBuses(), 2), np.nan)
    for bus in range(len(xy)):
        dss.Circuit.SetActiveBusi(bus)
        if dss.Bus.Coorddefined():
            xy[bus] = dss.Bus.X(), dss.Bus.Y()
    return xy


def read_siemens(dss: Dss) -> Phasors:
    flat = phasors(dss.CktElement.YPrim())
    return flat.reshape(round(len(flat) ** 0.5), -1).T


def read_element(dss: Dss, nodes: Nodes, is_shunt: bool = False, length_km: float = 0) -> Element:
    """OpenDSS's active element."""
    active = dss.CktElement
    conductors = nodes.of_active(dss).reshape(active.NumTerminals(), -1)
    name = active.Name().lower()
    return Element(name, conductors, active.NumPhases(), read_siemens(dss), is_shunt, length_km)


def read_branches(dss: Dss, nodes: Nodes) -> list[Element]:
    """Every enabled power-delivery element and fault."""
    code_units = {code.Name(): code.Units() for code in dss.LineCodes}
    lengths_km = {}
    for line in dss.Lines:
        unit = line.Units() or code_units.get(line.LineCode(), 0)
        lengths_km[f"line.{line.Name()}"] = line.Length() * _KM_PER_UNIT[unit]
    branches = []
    more = dss.PDElements.First()
    while more:
        length_km = lengths_km.get(dss.CktElement.Name().lower(), 0)
        branches.append(read_element(dss, nodes, dss.PDElements.IsShunt(), length_km))
        more = dss.PDElements.Next()
    # OpenDSS lists faults apart, and counts no loss in them.
    branches += [read_element(dss, nodes, is_shunt=True) for _ in each_enabled(dss, "fault")]
    return branches


def assemble(elements: Iterable[Element], nodes: Nodes) -> "csr_array[np.complex128]":
    """The elements' admittance matrix, scaled as `vvcd.grid.model` says."""
    alike = defaultdict(list)
    for element in elements:
        alike[element.nodes.size].append(element)
    size = len(nodes.names)
    total: Any = csr_array((size, size), dtype=complex)
    for group in alike.values():
        ends = np.array([element.nodes.ravel() for element in group])
        rows, columns = np.broadcast_arrays(ends[:, :, None], ends[:, None, :])
        values = np.array([element.siemens for element in group])
        values *= nodes.base_v[rows] * nodes.base_v[columns] / 1e3
        kept = values != 0
        total = total + coo_array((values[kept], (rows[kept], columns[kept])), (size, size)).tocsr()
    return csr_array(total)


class Topology:
    """Which buses the closed series elements join."""

    def __init__(self, branches: Iterable[Element], nodes: Nodes, source: Element) -> None:
        self._nodes = nodes
        self._source = source
        self.source_bus = int(nodes.bus[source.nodes[0]].max())
        self._at_bus: dict[int, list[tuple[Element, list[int]]]] = defaultdict(list)
        for branch in branches:
            buses = nodes.bus[branch.nodes].max(axis=1).tolist()
            width = branch.nodes.shape[1]
            if len(set(buses) - {GROUND}) > 1 and branch.siemens[:width, width:].any():
                for bus in set(buses):
                    self._at_bus[bus].append((branch, buses))

    def distance_km(self) -> Floats:
        """Each node's shortest way to the source; 0 where there is none."""
        lengths = {
            (bus, other): branch.length_km
            for bus, branches in self._at_bus.items()
            for branch, buses in branches
            for other in buses
            if GROUND not in (bus, other)
        }
        ends = np.array(list(lengths), dtype=np.int32).reshape(-1, 2).T
        shape = (self._nodes.bus_count,) * 2
        graph = csr_array((np.array(list(lengths.values()), float), (ends[0], ends[1])), shape)
        distance = dijkstra(graph, indices=[self.source_bus])[0, self._nodes.bus[:-1]]
        return np.where(np.isfinite(distance), distance, 0)

    def head(self, loaded_nodes: Ints) -> tuple[str, int]:
        """The last substation transformer that carries all the power, or else what is first."""
        loaded = set(self._nodes.bus[loaded_nodes].tolist())
        head = None
        bus, passed = self.source_bus, set()
        while bus not in loaded:
            onward = [pair for pair in self._at_bus[bus] if pair[0] not in passed]
            if len(onward) != 1:
                break
            branch, buses = onward[0]
            passed.add(branch)
            beyond = [b for b in buses if b != bus and (b in loaded or len(self._at_bus[b]) > 1)]
            is_transformer = branch.name.startswith(("transformer.", "autotrans."))
            if len(beyond) == 1 and is_transformer and branch.phases == 3:
                head = branch.name, buses.index(beyond[0]) + 1
            elif branch.name.startswith(("line.", "reactor.")):
                head = head or (branch.name, buses.index(bus) + 1)
            if len(beyond) != 1:
                break
            bus = beyond[0]
        return head or (self._source.name, 1)


class Terminals(Mapping[str, tuple[Terminal, ...]]):
    """Made when asked for: a site meters a few of the feeder's thousands of elements."""

    def __init__(
        self, elements: Iterable[Element], nodes: Nodes, steppers: Sequence[Stepper]
    ) -> None:
        self._elements = {element.name: element for element in elements}
        self._base_v, self._is_phase = nodes.base_v, nodes.is_phase
        self._steppers = {(s.kind == "capacitor", s.name): i for i, s in enumerate(steppers)}

    def __getitem__(self, name: str) -> tuple[Terminal, ...]:
        element = self._elements[name]
        kind, _, short_name = name.partition(".")
        stepper = None
        if kind in ("transformer", "autotrans", "capacitor"):
            stepper = self._steppers.get((kind == "capacitor", short_name))
        nodes, into_conductors = element.per_unit(self._base_v)
        conductors, by_terminal = element.nodes, np.split(into_conductors, len(element.nodes))
        if kind == "autotrans":  # its series winding ends at its second bus, and feeds that
            conductors, among = (
                conductors[:, : element.phases],
                element.among_nodes(self._base_v)[1],
            )
            by_terminal = [among[np.searchsorted(nodes, ends)] for ends in conductors]
        terminals = []
        for ends, rows in zip(conductors, by_terminal, strict=True):
            phases = self._is_phase[ends] if self._is_phase[ends].any() else ends != GROUND
            terminals.append(
                Terminal(ends[phases], nodes, rows[phases], stepper, kind == "vsource")
            )
        return tuple(terminals)

    def __iter__(self) -> Iterator[str]:
        return iter(self._elements)

    def __len__(self) -> int:
        return len(self._elements)
