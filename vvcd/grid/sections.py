"""Which parts of a feeder its lines join: the switching that is possible, and where it is cut."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from vvcd.grid.flow.impedance import Matrix
from vvcd.grid.model import GROUND, Bools, Feeder, Ints
from vvcd.grid.switching import Configuration, admittance_with, reached
from vvcd.grid.zones import buses_of, conductors

WITNESSES = 2  # one device that reads no voltage may have a blown fuse of its own


class Sections:
    """The feeder as its switches, and the stretches of conductor between them."""

    def __init__(self, normal: Feeder, switches: Collection[str]) -> None:
        lines, bus = normal.wiring.lines, buses_of(normal)
        self._closed = {name: lines[name].closed for name in sorted(switches)}
        apart = admittance_with(normal, (name for name in switches if lines[name].closed))
        self._count, section = connected_components(conductors(bus, apart), directed=False)
        self._sources = section[np.flatnonzero(normal.source_current)].astype(np.intp)
        self._ends = {
            name: section[lines[name].ends[:, (lines[name].ends != GROUND).all(axis=0)]]
            for name in switches
        }
        # A switch that leads to nothing, not even to another switch, changes no reading.
        uses: list[Ints] = [self._sources, section[normal.legs.incidence.indices].astype(np.intp)]
        uses += [np.unique(ends) for ends in self._ends.values()]
        leads_on = np.bincount(np.concatenate(uses), minlength=self._count) > 1
        self._telling = [n for n in self._closed if leads_on[self._ends[n]].all(axis=0).any()]

    def neighbours(self, moved: Configuration, fixed: Collection[str]) -> list[Configuration]:
        """Those that close one switch, open one, or do both, and leave nothing more dead."""
        free = [name for name in self._telling if name not in fixed]
        closing = [{name} for name in free if not self._is_closed(name, moved)]
        opening = [{name} for name in free if self._is_closed(name, moved)]
        fed = self._fed(moved)
        near = (moved ^ (a | b) for a, b in product([set(), *closing], [set(), *opening]) if a | b)
        return [other for other in near if self._fed(other)[fed].all()]

    def closes_loop(self, moved: Configuration) -> bool:
        """A switch that is normally open is closed, and nothing depends on it alone."""
        ties = [name for name in self._telling if name in moved and not self._closed[name]]
        return any((self._fed(moved - {tie}) == self._fed(moved)).all() for tie in ties)

    def _is_closed(self, name: str, moved: Configuration) -> bool:
        return self._closed[name] != (name in moved)

    def _fed(self, moved: Configuration) -> Bools:
        closed = [ends for name, ends in self._ends.items() if self._is_closed(name, moved)]
        first, second = np.hstack([np.empty((2, 0), np.int32), *closed])
        links = csr_array((np.ones(len(first)), (first, second)), (self._count,) * 2)
        return reached(links, self._sources)


def find_cuts(
    normal: Feeder, moved: Configuration, dark: Sequence[int], lit: Sequence[int]
) -> Configuration:
    """The lines whose opening leaves devices at the `dark` nodes dead, and none at a `lit` one.

    Several lines in a row may each do that. A switch is the likeliest; failing one, the last
    line before those devices, so that no node loses its band on a guess.
    """
    bus, lines = buses_of(normal), normal.wiring.lines
    parent = _bus_tree(bus, admittance_with(normal, moved), np.flatnonzero(normal.source_current))
    closed = {
        name: bus[line.ends.max(axis=1)].tolist()
        for name, line in lines.items()
        if line.closed != (name in moved)
    }
    entry = {}  # the line by which each bus is fed
    for name, (a, b) in closed.items():
        entry[a if parent[a] == b else b if parent[b] == a else None] = lines[name]
    cuts: set[str] = set()
    for way in _ways_to_dead_sections(parent, bus[list(dark)].tolist(), bus[list(lit)].tolist()):
        if starts := [start for start in way if start in entry]:
            dead = _beyond(parent, max(starts, key=lambda start: entry[start].is_switch))
            cuts |= {name for name, (a, b) in closed.items() if (a in dead) != (b in dead)}
    return frozenset(cuts)


def _bus_tree(bus: Ints, admittance: Matrix, sources: Ints) -> list[int]:
    """The bus that feeds each bus; negative at a source, and where nothing does."""
    first, second = (bus[ends].astype(np.int32) for ends in admittance.nonzero())
    links = csr_array((np.ones(len(first)), (first, second)), (bus.max() + 1,) * 2)
    found = dijkstra(links, False, np.unique(bus[sources]), True, unweighted=True, min_only=True)
    return list(found[1].tolist())


def _ways_to_dead_sections(parent: list[int], dark: list[int], lit: list[int]) -> list[list[int]]:
    """For each, the buses that feed all its dark devices and no lit one, from far to near."""
    live: set[int] = set()
    for bus in lit:
        live.update(_towards_source(parent, bus, live))
    sections = defaultdict(list)
    for bus in dark:
        if way := list(_towards_source(parent, bus, live)):
            sections[way[-1]].append(way)
    return [
        sorted(set(ways[0]).intersection(*ways), key=ways[0].index)
        for ways in sections.values()
        if len(ways) >= WITNESSES
    ]


def _towards_source(parent: list[int], bus: int, until: Collection[int]) -> Iterator[int]:
    while parent[bus] >= 0 and bus not in until:
        yield bus
        bus = parent[bus]


def _beyond(parent: list[int], start: int) -> set[int]:
    children = defaultdict(list)
    for bus, feeding in enumerate(parent):
        children[feeding].append(bus)
    found = [start]
    for bus in found:
        found += children[bus]
    return set(found)
