"""What each sensor would read at a given solution."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.sparse import lil_array

from vvcd.grid.flow.impedance import Matrix, for_products
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import GROUND, Feeder, Floats, Pair, Phasors, Terminal
from vvcd.grid.network import Network
from vvcd.grid.switching import switched

_WIRINGS = np.array([1, np.sqrt(3), 2])  # to neutral, between phases, across a split phase


def magnitudes(incidence: Matrix, volts: Phasors) -> Floats:
    """The size of the voltage across each row's nodes, for one solution or a batch."""
    sizes: Floats = np.abs(np.asarray(incidence @ volts.T)).T
    return sizes


@dataclass(frozen=True)
class PowerSensor:
    element: str
    end: int  # from 0
    sign: int  # -1 where power away from the source leaves the element

    def terminal(self, feeder: Feeder) -> Terminal:
        return feeder.terminals[self.element][self.end]


class Sensors:
    """A vector of readings holds every voltage, then each power sensor's kW and kvar by phase.

    Voltages are in per unit of their nominal value, and powers in per unit of `base_kva`.
    """

    def __init__(
        self, network: Network, pairs: Sequence[Pair], meters: Sequence[PowerSensor]
    ) -> None:
        self._feeder = feeder = network.feeder
        self.pairs, self.meters = pairs, meters
        self._terminals = [meter.terminal(feeder) for meter in meters]
        self._source_nodes = network.flow.source_nodes
        self.base_kva = network.peak_kva / 3
        self.voltage_count = len(pairs)
        self.count = len(pairs) + sum(2 * len(terminal.nodes) for terminal in self._terminals)
        self.nominal_v = np.zeros(len(pairs))
        across = lil_array((len(pairs), len(feeder.nodes)))
        typical = np.append(_volts_when_live(network), 0)  # so that GROUND indexes a zero
        for row, (plus, minus) in enumerate(pairs):
            ratio = abs(1 - typical[minus] / typical[plus]) if typical[plus] else 1
            wiring = _WIRINGS[np.argmin(np.abs(_WIRINGS - ratio))]
            self.nominal_v[row] = feeder.base_v[plus] * wiring
            across[row, plus] = 1 / wiring
            if minus != GROUND:
                across[row, minus] = -feeder.base_v[minus] / self.nominal_v[row]
        self._across = for_products(across.tocsr())
        ends = [(plus, minus if abs(typical[minus]) > 0.5 else plus) for plus, minus in pairs]
        # The live nodes that each voltage is across: the same one twice, if it is to neutral.
        self.ends = np.array(ends, dtype=np.intp).reshape(-1, 2).T
        self.nodes = self.ends[0]

    def on(self, feeder: Feeder) -> "Sensors":
        """The same sensors, in another configuration of their feeder."""
        sensors = copy(self)
        sensors._feeder, sensors._terminals = feeder, [m.terminal(feeder) for m in self.meters]
        return sensors

    def predict(self, point: OperatingPoint, volts: Phasors) -> Floats:
        """The readings at one solution, or at each of a batch."""
        parts = [magnitudes(self._across, volts)]
        for meter, terminal in zip(self.meters, self._terminals, strict=True):
            power = self._power_kva(terminal, point, volts) * (meter.sign / self.base_kva)
            parts += [power.real, power.imag]
        return np.concatenate(parts, axis=-1)

    def _power_kva(self, terminal: Terminal, point: OperatingPoint, volts: Phasors) -> Phasors:
        current = volts[..., terminal.element_nodes] @ terminal.admittance.T
        if terminal.stepper is not None:
            stepper = self._feeder.steppers[terminal.stepper]
            rows = (terminal.nodes[:, None] == stepper.nodes).argmax(axis=1)
            change = stepper.change[point.positions[..., terminal.stepper] - stepper.lowest]
            current += (change[..., rows, :] @ volts[..., stepper.nodes, None])[..., 0]
        if terminal.is_source:
            scale = point.source_pu[..., np.searchsorted(self._source_nodes, terminal.nodes)]
            current -= self._feeder.source_current[terminal.nodes] * scale
        return volts[..., terminal.nodes] * current.conj()


def _volts_when_live(network: Network) -> Phasors:
    """Typical voltages; in a section that the file leaves dead, those with every line closed."""
    feeder = network.feeder
    ties = frozenset(name for name, line in feeder.wiring.lines.items() if not line.closed)
    if not (feeder.wiring.servable & ~feeder.live).any():
        return network.typical_volts
    return np.where(feeder.live, network.typical_volts, switched(feeder, ties).settled_volts)
