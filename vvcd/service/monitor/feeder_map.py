"""What the page draws the map and the profile from. It is made only when the page asks."""

import json
import zlib
from functools import lru_cache
from typing import Any

import numpy as np

from vvcd.control.station import Station
from vvcd.control.switching.positions import SwitchState
from vvcd.grid.model import Bools, Feeder, Floats, Ints
from vvcd.service.monitor.layout import Tree, as_diagram, from_coordinates, grow_tree
from vvcd.service.monitor.profile import Profile

LOW_VOLTAGE_V = 1000
DIGITS = 5

Pair = tuple[int, int]  # of buses


def map_document(profile: Profile) -> dict[str, Any]:
    """The content of /map.json. Its `id` changes whenever the rest does."""
    return _draw(profile.normal, profile.station, profile.switches)


def voltages_document(profile: Profile) -> dict[str, Any]:
    """The content of /voltages.json: a value for each of the map's nodes, or for none."""
    v_pu = [] if profile.v_pu is None else _listed(profile.v_pu, profile.station.feeder.live)
    return {"map": map_document(profile)["id"], "pu": v_pu}


@lru_cache(maxsize=1)
def _draw(normal: Station, station: Station, switches: tuple[SwitchState, ...]) -> dict[str, Any]:
    """The buses are placed by the normal configuration, so that switching moves none."""
    feeder = normal.feeder
    buses = [node.rpartition(".")[0] for node in feeder.nodes]
    names, first_node, bus = np.unique(buses, return_index=True, return_inverse=True)
    source = int(bus[np.flatnonzero(feeder.source_current)[0]])
    joined = _joined(feeder, bus)
    across = {switch: _ends(feeder, switch.name, bus) for switch in switches}
    tree = grow_tree(len(names), source, joined, ties=set(across.values()) - joined)
    placed = from_coordinates(tree, feeder.xy[first_node])
    x, y = (as_diagram(tree) if placed is None else placed).round(DIGITS).T.tolist()
    measured = {name: normal.sensors.nodes[s.start] for name, s in normal.voltage_slots.items()}
    document = {
        "diagram": placed is None,
        "source": source,
        "buses": {"name": names.tolist(), "x": x, "y": y},
        "links": [_outwards(pair, tree) for pair in sorted(joined - set(across.values()))],
        "switches": [
            {**switch._asdict(), "ends": _outwards(pair, tree)} for switch, pair in across.items()
        ],
        "devices": [(name, int(bus[node])) for name, node in measured.items()],
        "nodes": _nodes(station, bus),
    }
    return {"id": zlib.crc32(json.dumps(document).encode()), **document}


def _joined(feeder: Feeder, bus: Ints) -> set[Pair]:
    ends = (bus[nodes].tolist() for nodes in feeder.admittance.nonzero())
    return {(one, other) for one, other in zip(*ends, strict=True) if one < other}


def _ends(feeder: Feeder, line: str, bus: Ints) -> Pair:
    one, other = sorted(bus[feeder.wiring.lines[line].ends.max(axis=1)].tolist())
    return one, other


def _outwards(pair: Pair, tree: Tree) -> Pair:
    one, other = pair
    return (other, one) if tree.parent[one] == other else pair


def _nodes(station: Station, bus: Ints) -> dict[str, Any]:
    """A column for each fact. A node's `parent` is where the profile's line to it starts."""
    feeder, zones, band = station.feeder, station.network.zones, station.band
    banded = np.isfinite(band.low_pu)
    return {
        "name": feeder.nodes,
        "bus": bus.tolist(),
        "phase": "".join("abc"[phase] for phase in zones.phase),
        "km": feeder.distance_km.round(3).tolist(),
        "parent": np.where(banded[zones.parent], zones.parent, np.arange(len(bus))).tolist(),
        "live": feeder.live.astype(int).tolist(),
        "low_voltage": (feeder.base_v < LOW_VOLTAGE_V).astype(int).tolist(),
        "low_pu": _listed(band.low_pu, banded),
        "high_pu": _listed(band.high_pu, banded),
    }


def _listed(values: Floats, known: Bools) -> list[float | None]:
    pairs = zip(values.round(DIGITS).tolist(), known.tolist(), strict=True)
    return [value if is_known else None for value, is_known in pairs]
