"""The flows through lines and transformers, beside their ratings."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from vvcd.grid.flow.impedance import for_products
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Feeder, Floats, Ints, Phasors, Terminal
from vvcd.grid.network import Network


class Currents:
    """The current into each phase of some terminals, at any positions of the steppers."""

    def __init__(self, feeder: Feeder, terminals: Sequence[Terminal]) -> None:
        rows = [(end, phase) for end in terminals for phase in range(len(end.nodes))]
        self.nodes: Ints = np.array([end.nodes[phase] for end, phase in rows], dtype=np.intp)
        values = np.concatenate([np.zeros(0, complex), *(end.admittance[p] for end, p in rows)])
        columns = np.concatenate([np.zeros(0, np.intp), *(end.element_nodes for end, _ in rows)])
        starts = np.cumsum([0, *(len(end.element_nodes) for end, _ in rows)])
        self._used, columns = np.unique(columns, return_inverse=True)
        shape = len(rows), len(self._used)
        self._admittance = for_products(csr_array((values, columns, starts), shape))

        # What a stepper's position adds to its own rows, padded to one size.
        stepped = {row: end.stepper for row, (end, _) in enumerate(rows) if end.stepper is not None}
        steppers = [feeder.steppers[index] for index in stepped.values()]
        self._rows = np.array(list(stepped), dtype=np.intp)
        self._steppers = np.array(list(stepped.values()), dtype=np.intp)
        depth, _, width = np.max([(1, 1, 1), *(s.change.shape for s in steppers)], axis=0)
        changes = np.zeros((len(steppers), depth, width), complex)
        self._ports = np.zeros((len(steppers), width), np.intp)
        for i, (node, stepper) in enumerate(zip(self.nodes[self._rows], steppers, strict=True)):
            change = stepper.change[:, np.searchsorted(stepper.nodes, node)]
            changes[i, : len(change), : len(stepper.nodes)] = change
            self._ports[i, : len(stepper.nodes)] = stepper.nodes
        self._changes = changes.reshape(-1, width)
        self._at_neutral = np.array([i * depth - s.lowest for i, s in enumerate(steppers)], np.intp)

    def __call__(self, positions: Ints, volts: Phasors) -> Phasors:
        """Scaled so that a row's kVA is its node's voltage times the conjugate of this."""
        current: Phasors = (self._admittance @ volts.T[self._used]).T
        change = self._changes[positions[..., self._steppers] + self._at_neutral]
        current[..., self._rows] += (change * volts[..., self._ports]).sum(axis=-1)
        return current


class Loading:
    """One row for each phase of each rated line or transformer, at its first terminal.

    A rating is a current, so a row is fully loaded at `rating_kva` times its node's voltage in pu.
    """

    def __init__(self, network: Network) -> None:
        feeder = network.feeder
        ends = {name: feeder.terminals[name][0] for name in feeder.rating_amps}
        self._currents = Currents(feeder, list(ends.values()))
        self.names = tuple(name for name, end in ends.items() for _ in end.nodes)
        self.nodes: Ints = self._currents.nodes
        amps = np.array([feeder.rating_amps[name] for name in self.names], dtype=float)
        self.rating_kva: Floats = amps * feeder.base_v[self.nodes] / 1e3
        self._sources = network.flow.source_nodes
        self._source_current = feeder.source_current[self._sources]
        self._source_admittance = for_products(feeder.source_admittance[self._sources])

    def power_kva(self, point: OperatingPoint, volts: Phasors) -> Phasors:
        """Into each row's element."""
        return volts[..., self.nodes] * self._currents(point.positions, volts).conj()

    def head_kva(self, point: OperatingPoint, volts: Phasors) -> Phasors:
        """Drawn from all the sources together."""
        inner = np.asarray(self._source_admittance @ volts.T)
        current = self._source_current * point.source_pu - inner.T
        total: Phasors = np.vecdot(current, volts[..., self._sources])
        return total
