"""How voltages and loss respond near one operating point."""

from dataclasses import dataclass, replace

import numpy as np

from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Floats, Phasors
from vvcd.grid.network import Network

NUDGE = 0.01  # of the feeder's peak: well above the solver's tolerance, and still linear


@dataclass(frozen=True, eq=False)
class Sensitivity:
    volts: Phasors  # where it was taken
    voltage: Floats  # directions x nodes: pu for each kvar
    curvature: Floats  # directions x directions: the loss's second derivative, kW per kvar squared
    coupling: Floats  # steppers x directions: what closing a capacitor adds to the loss gradient
    sun_pu: Floats  # the size of each node's swing between no sun and full sun
    load_pu: Floats  # and between no load and peak load


def linearise(
    network: Network, point: OperatingPoint, volts: Phasors, shares: Floats
) -> Sensitivity:
    """`shares` is directions x inverters: how one kvar is split among them."""
    flow = network.flow
    step_kvar = np.clip(np.sign(shares) @ network.rating_kva / 2, 1e-3, NUDGE * network.peak_kva)
    changes = np.vstack(
        [
            -network.spread(1j * shares * step_kvar[:, None]),
            -network.spread(NUDGE * network.peak_kw),
            NUDGE * network.load_kva,
        ]
    )
    size, phasor = network.response(replace(point, power_kva=point.power_kva + changes), volts)
    per_kvar = phasor[:-2] / step_kvar[:, None]
    current = flow.loss_current(per_kvar, point.positions)
    curvature = 2 * (per_kvar.conj() @ current.T).real
    coupling = np.zeros((len(point.positions), len(shares)))
    if network.is_capacitor.any():
        way = np.where(point.positions > 0, -1, 1)[network.is_capacitor, None]
        toggles = way * np.eye(len(coupling), dtype=np.intp)[network.is_capacitor]
        toggled = network.response(replace(point, positions=point.positions + toggles), volts)[1]
        coupling[network.is_capacitor] = 2 * way * (toggled.conj() @ current.T).real
    return Sensitivity(
        volts=volts,
        voltage=size[:-2] / step_kvar[:, None],
        curvature=(curvature + curvature.T) / 2,
        coupling=coupling,
        sun_pu=np.abs(size[-2]) / NUDGE,
        load_pu=np.abs(size[-1]) / NUDGE,
    )
