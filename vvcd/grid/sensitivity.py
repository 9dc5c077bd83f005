"""How voltages, flows and loss respond near one operating point."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from vvcd.grid.flow.solver import Objective, OperatingPoint
from vvcd.grid.loading import Loading
from vvcd.grid.model import Floats, Phasors
from vvcd.grid.network import Network

NUDGE = 0.01  # of the feeder's peak: well above the solver's tolerance, and still linear


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Its inputs are each group's kvar, each group's kW, and each stepper's position."""

    volts: Phasors  # where it was taken
    watched: Floats  # inputs x each node's pu, and then each of `flows_kva`'s kvar
    curvature: Floats  # inputs x inputs: the loss's second derivative in vars and capacitors

    @property
    def voltage(self) -> Floats:
        return self.watched[:, : len(self.volts)]


def voltage_slopes(
    network: Network, point: OperatingPoint, volts: Phasors, shares: Floats
) -> Floats:
    """Groups x nodes, in pu for each kvar. `shares` is how each group splits one kvar."""
    nearby, step = _nudged(network, point, 1j * shares)
    return network.response(nearby, volts)[0] / step


def linearise(
    network: Network, loading: Loading, point: OperatingPoint, volts: Phasors, shares: Floats
) -> Sensitivity:
    """`shares` is groups x inverters: how each group splits one kvar or kW."""
    parts = _nudged(network, point, np.vstack([1j * shares, shares])), _stepped(network, point)
    flows = flows_kva(loading, point, volts[None])
    rows: list[tuple[Floats, Phasors, Floats]] = []
    for nearby, step in parts:
        size, phasor = network.response(nearby, volts)
        change = flows_kva(loading, nearby, volts + phasor) - flows
        rows.append((size / step, phasor / step, change.imag / step))
    voltage, phasor, reactive = (np.vstack(each) for each in zip(*rows, strict=True))
    phasor *= np.concatenate([np.repeat([1, 0], len(shares)), network.is_capacitor])[:, None]
    curvature = (phasor.conj() @ network.flow.loss_current(phasor, point.positions).T).real
    return Sensitivity(volts, np.hstack([voltage, reactive]), curvature + curvature.T)


def step_gradient(
    network: Network, point: OperatingPoint, volts: Phasors, objective: Objective
) -> tuple[Floats, Floats]:
    """The objective's change over one step of each stepper, per step up; and which way it went."""
    nearby, way = _stepped(network, point)
    after_kw = network.flow.objective_kw(
        nearby, volts + network.response(nearby, volts)[1], objective
    )
    return (after_kw - network.flow.objective_kw(point, volts, objective)) / way[:, 0], way[:, 0]


def flows_kva(loading: Loading, point: OperatingPoint, volts: Phasors) -> Phasors:
    """For a batch: each flow that has a rating, and last the head's."""
    return np.column_stack([loading.power_kva(point, volts), loading.head_kva(point, volts)])


def _nudged(
    network: Network, point: OperatingPoint, shares: NDArray[np.complexfloating]
) -> tuple[OperatingPoint, Floats]:
    step = np.clip((shares != 0) @ network.rating_kva / 2, 1e-3, NUDGE * network.peak_kva)[:, None]
    return replace(point, power_kva=point.power_kva - network.spread(shares * step)), step


def _stepped(network: Network, point: OperatingPoint) -> tuple[OperatingPoint, Floats]:
    way = np.where(point.positions < network.highest, 1, -1)
    return replace(point, positions=point.positions + np.diag(way)), way[:, None].astype(float)
