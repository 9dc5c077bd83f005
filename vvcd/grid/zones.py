"""Cut a feeder into a bounded number of single-phase zones.

The estimate has unknowns for each zone, and the optimiser watches each zone's worst node, so
neither grows with the number of nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from vvcd.grid.model import Feeder, Floats, Ints

MAX_ZONES = 64  # a zone for nearly every load of a small feeder, and still quick on a large one


@dataclass(frozen=True, eq=False)
class Zones:
    count: int
    of_node: Ints
    of_leg: Ints
    phase: Ints  # of each node: 0, 1 or 2, the phase that feeds it
    parent: Ints  # of each node: the next one towards the source; itself at a source, or if dead
    outwards: list[int]  # the nodes that are fed, each after its parent
    drop_pu: Floats  # zones x nodes: the drop within each zone on the way to each node, at peak
    local_pu: Floats  # each node's swing when its zone's loads stray apart, each by its own size


class ByZone:
    """Some nodes, in the `order` of their zones."""

    def __init__(self, zones: Zones, nodes: Ints) -> None:
        self.order = nodes[np.argsort(zones.of_node[nodes], kind="stable")]
        _, self._starts, self._zone = np.unique(zones.of_node[self.order], True, True)

    def worst(self, values: Floats) -> tuple[Floats, Ints]:
        """Of values in that order, along their last axis: each zone's largest, and its node."""
        largest = np.maximum.reduceat(values, self._starts, axis=-1)
        nodes = (values == largest.take(self._zone, axis=-1)) * self.order
        return largest, np.maximum.reduceat(nodes, self._starts, axis=-1)


def find_zones(feeder: Feeder) -> Zones:
    size = len(feeder.nodes)
    parent, impedance, outwards = _tree(feeder)
    legs = feeder.legs.incidence.tocoo()
    leg_node = np.zeros(len(feeder.legs.power_kva), dtype=np.intp)
    leg_node[legs.row[legs.data > 0]] = legs.col[legs.data > 0]
    load_kva = np.zeros(size)
    np.add.at(load_kva, leg_node, np.abs(feeder.legs.power_kva) * feeder.legs.is_load)
    carried_kva = load_kva.copy()
    solar_kva = np.zeros(size)
    for inverter in feeder.inverters:
        solar_kva[leg_node[list(inverter.legs)]] += inverter.peak_kw / len(inverter.legs)
    for node in outwards[::-1]:
        carried_kva[parent[node]] += carried_kva[node]
        solar_kva[parent[node]] += solar_kva[node]
    carried_kva = np.maximum(carried_kva, solar_kva)
    drop = impedance * carried_kva

    phase = _phases(feeder, parent, outwards)
    forced = phase != phase[parent]
    for stepper in feeder.steppers:
        forced[stepper.nodes] |= np.isin(parent[stepper.nodes], stepper.nodes)
    # Weighting by the power carried keeps a thousand service drops from using up the zones.
    starts = _cut(parent, outwards, drop * np.sqrt(carried_kva), forced)
    zone = np.zeros(size, dtype=np.intp)  # the sources and dead sections share zone 0
    zone[starts] = 1 + np.arange(len(starts))
    drop_pu = np.zeros((size, len(starts) + 1))
    for node in outwards:
        zone[node] = zone[node] or zone[parent[node]]
        drop_pu[node] = drop_pu[parent[node]]
        drop_pu[node, zone[node]] += drop[node]
    local_pu = _local(parent, outwards, impedance, zone, load_kva)
    return Zones(
        len(starts) + 1, zone, zone[leg_node], phase, parent, outwards, drop_pu.T.copy(), local_pu
    )


def _local(parent: Ints, outwards: list[int], impedance: Floats, zone: Ints, kva: Floats) -> Floats:
    """A zone's total load is estimated, so only the flow to a part of its loads stays unknown."""
    inside = zone == zone[parent]
    below = kva**2
    total = np.bincount(zone, below)[zone]
    for node in outwards[::-1]:
        below[parent[node]] += below[node] * inside[node]
    swing: Floats = impedance * np.sqrt(below * np.maximum(1 - below / np.maximum(total, 1e-12), 0))
    for node in outwards:
        swing[node] += swing[parent[node]] * inside[node]
    return swing


def buses_of(feeder: Feeder) -> Ints:
    """A number for each node's bus."""
    return np.unique([name.rpartition(".")[0] for name in feeder.nodes], return_inverse=True)[1]


def conductors(bus: Ints, admittance: "csr_array[np.complex128]") -> "csr_array[np.float64]":
    """Nodes x nodes: the impedance of each conductor, without the coupling between them."""
    size, links = len(bus), admittance.tocoo()
    between = (bus[links.row] != bus[links.col]) & (links.data != 0)
    row, col, strength = links.row[between], links.col[between], np.abs(links.data[between])
    # A node's strongest link to a neighbouring bus is its conductor; the rest is mutual coupling.
    order = np.argsort(-strength, kind="stable")
    best = order[np.unique((row.astype(np.intp) * size + bus[col])[order], return_index=True)[1]]
    return csr_array((1 / strength[best], (row[best], col[best])), shape=(size, size))


def _tree(feeder: Feeder) -> tuple[Ints, Floats, list[int]]:
    """Each node's parent and the impedance to it, and the fed nodes from the source outwards."""
    size, graph = len(feeder.nodes), conductors(buses_of(feeder), feeder.admittance)
    sources = np.flatnonzero(feeder.source_current)
    depth, parent, _ = dijkstra(
        graph, directed=False, indices=sources, return_predecessors=True, min_only=True
    )
    fed = np.flatnonzero(parent >= 0)
    impedance = np.zeros(size)
    impedance[fed] = depth[fed] - depth[parent[fed]]
    outwards = fed[np.argsort(depth[fed], kind="stable")].tolist()
    return np.where(parent >= 0, parent, np.arange(size)), impedance, outwards


def _phases(feeder: Feeder, parent: Ints, outwards: list[int]) -> Ints:
    """A three-phase bus numbers its phases; elsewhere, as on a split-phase service, inherit."""
    names = set(feeder.nodes)
    parts = [name.rpartition(".") for name in feeder.nodes]
    phase = np.array([(int(conductor) - 1) % 3 for _, _, conductor in parts], dtype=np.intp)
    for node in outwards:
        if not all(f"{parts[node][0]}.{conductor}" in names for conductor in "123"):
            phase[node] = phase[parent[node]]
    return phase


def _cut(parent: Ints, outwards: list[int], weight: Floats, forced: np.ndarray) -> list[int]:
    """The first node of each zone: subtrees of about equal weight, and few enough."""
    parents, always = parent.tolist(), forced.tolist()
    most = max(MAX_ZONES, int(forced.sum()) + MAX_ZONES // 2)
    limit = weight.sum() / most / 50
    while True:
        gathered, starts = weight.tolist(), []
        for node in outwards[::-1]:
            if always[node] or gathered[node] > limit:
                starts.append(node)
            else:
                gathered[parents[node]] += gathered[node]
        if len(starts) < most:
            return starts
        limit *= 1.3
