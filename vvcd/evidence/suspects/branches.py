"""Changes of lines and transformers, as the currents that they are equal to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from vvcd.control.station import Station
from vvcd.grid.model import GROUND, Feeder, Floats, Ints, Phasors

MOST_BRANCHES = 150  # of each kind: those with the most drop
LEAST_DROP_PU = 3e-4  # at peak. Several times as much would still not show


class Span(NamedTuple):
    """A line that is closed and live."""

    element: str
    ends: Ints  # 2 x conductors
    siemens: Phasors  # in series, among its conductors

    def stamp(self, feeder: Feeder, siemens: Phasors) -> tuple[Ints, Phasors]:
        """Its nodes, and the admittance among them if `siemens` were in series."""
        nodes = np.setdiff1d(self.ends, GROUND)
        near, far = (self.ends[:, :, None] == nodes) * feeder.base_v[nodes]
        return nodes, (near - far).T @ siemens @ (near - far) / 1e3

    @property
    def by_resistance(self) -> Phasors:
        """The series admittance that is lost, at first, as its resistance alone doubles."""
        return np.asarray(self.siemens @ np.linalg.pinv(self.siemens).real @ self.siemens)


class Stamps:
    """Small admittances, each among a few nodes."""

    def __init__(self, stamps: Sequence[tuple[Ints, Phasors | Floats]]) -> None:
        self._nodes = np.concatenate([np.zeros(0, np.intp), *(nodes for nodes, _ in stamps)])
        self._starts = np.cumsum([0, *(len(nodes) for nodes, _ in stamps)])
        self._all: Any = block_diag([np.zeros((0, 0)), *(each for _, each in stamps)], format="csr")

    def currents(self, volts: Phasors) -> Any:
        """A sparse row for each: what it draws at the nodes."""
        shape = len(self._starts) - 1, len(volts)
        return csr_array((self._all @ volts[self._nodes], self._nodes, self._starts), shape)


def spans_of(station: Station) -> list[Span]:
    spans, live = [], np.append(station.feeder.live, False)
    for name, line in station.feeder.wiring.lines.items():
        if line.closed != (name in station.moved) and live[line.ends].any():
            count = line.ends.shape[1]
            spans.append(Span(f"line.{name}", line.ends, -line.closed_siemens[:count, count:]))
    return spans


def with_most_drop(station: Station, ends: Sequence[Ints]) -> list[int]:
    """Of branches, given by their nodes, those whose impedance matters."""
    zones = station.network.zones
    depth_pu = zones.drop_pu.sum(axis=0)
    last_pu = np.append(depth_pu - depth_pu[zones.parent], 0)  # on the last stretch to each node
    parent = np.append(zones.parent, GROUND)
    drop_pu = np.array([(last_pu[n] * np.isin(parent[n], n)).max(initial=0) for n in ends])
    return [i for i in np.argsort(-drop_pu)[:MOST_BRANCHES].tolist() if drop_pu[i] > LEAST_DROP_PU]
