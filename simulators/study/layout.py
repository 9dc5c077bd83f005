"""The feeder's lines by their distance from the source, for drawing a voltage profile."""

from collections.abc import Iterator
from math import isclose
from typing import Any, NamedTuple

from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ..plant.band import LEVEL_TOLERANCE
from ..plant.plant import Plant
from ..plant.wiring import PHASES, bus_of

# By OpenDSS's unit codes. A length with no unit counts as km, as it does in OpenDSS's own plots.
_KM = (1, 1.609344, 0.3048, 1, 0.001, 0.0003048, 0.0000254, 0.00001, 0.000001)
_NO_LENGTH_KM = 1e-9  # a graph takes 0 for no edge
SECONDARY_KV = 0.6  # to ground


class Span(NamedTuple):
    """One conductor of one line or regulator."""

    nodes: tuple[int, int]  # indices in Plant.nodes
    distances_km: tuple[float, float]
    phase: str  # "a", "b", "c", or "secondary"


def spans_of(plant: Plant) -> list[Span]:
    dss = plant.dss
    distance_km, indices = _distances_km(plant), {node: i for i, node in enumerate(plant.nodes)}
    base_kv = {}
    for bus in distance_km:
        dss.Circuit.SetActiveBus(bus)
        base_kv[bus] = dss.Bus.kVBase()
    has_primary = any(base_kv[bus_of(node)] > SECONDARY_KV for node in plant.nodes)
    spans = []
    for element in _closed_elements(dss):
        near, far = map(bus_of, element.BusNames()[:2])
        if near == far or not isclose(base_kv[near], base_kv[far], rel_tol=LEVEL_TOLERANCE):
            continue
        numbers, size = element.NodeOrder(), element.NumConductors()
        secondary = has_primary and base_kv[far] <= SECONDARY_KV
        for first, second in zip(numbers[:size], numbers[size : 2 * size], strict=True):
            if (end := indices.get(f"{far}.{second}")) is not None and second in PHASES:
                ends = (indices.get(f"{near}.{first}", end), end)  # the source bus is not watched
                phase = "secondary" if secondary else "abc"[second - 1]
                spans.append(Span(ends, (distance_km[near], distance_km[far]), phase))
    return spans


def _closed_elements(dss: Any) -> Iterator[Any]:
    """Each line, transformer and the like that joins buses, as the active element."""
    element, more = dss.CktElement, dss.PDElements.First()
    while more:
        terminals = range(1, element.NumTerminals() + 1)
        if len(terminals) > 1 and not any(element.IsOpen(end, 0) for end in terminals):
            yield element
        more = dss.PDElements.Next()


def _distances_km(plant: Plant) -> dict[str, float]:
    dss = plant.dss
    buses = {bus: i for i, bus in enumerate(dss.Circuit.AllBusNames())}
    lengths_km = {
        f"line.{line.Name()}": 0 if line.IsSwitch() else line.Length() * _KM[line.Units()]
        for line in dss.Lines
    }
    edges = {(0, 0): _NO_LENGTH_KM}
    for element in _closed_elements(dss):
        first, *others = (buses[bus_of(bus)] for bus in element.BusNames())
        for other in others:
            edges[first, other] = lengths_km.get(element.Name().lower()) or _NO_LENGTH_KM
    rows, columns = zip(*edges, strict=True)
    graph = coo_array((list(edges.values()), (rows, columns)), shape=(len(buses), len(buses)))
    (found,) = dijkstra(graph.tocsr(), directed=False, indices=[buses[plant.source_bus]])
    return dict(zip(buses, found.tolist(), strict=True))
