"""Where the tap changers' own controls would take them."""

from dataclasses import replace

import numpy as np

from vvcd.errors import NoSolutionError
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import GROUND, LIVE_PU, Feeder, Ints, Phasors, Regulation, Stepper
from vvcd.grid.network import Network

MAX_ROUNDS = 3  # the first is within a step or two, and the second within one
NO_EFFECT = 0.2  # of a step: a tap that moves its own voltage by less is bypassed or fed backwards


def settle_positions(network: Network, point: OperatingPoint, volts: Phasors) -> Ints:
    """The positions that put each regulated voltage nearest the middle of its own band.

    `volts` is the solution at `point`. Capacitors stay, as does a tap changer that is dead, has
    no effect, or is set to turn round under the power that now flows back through it.
    """
    positions = point.positions
    for round_ in range(MAX_ROUNDS):
        if round_:
            try:
                volts = network.flow.solve(replace(point, positions=positions), volts)
            except NoSolutionError:
                break
        before, positions = positions, _step_outwards(network, positions, volts)
        if np.abs(positions - before).max(initial=0) <= 1:
            break
    return positions


def _step_outwards(network: Network, positions: Ints, volts: Phasors) -> Ints:
    """Each tap changer in turn, from the source, allowing for the moves of those before it."""
    feeder, moves = network.feeder, np.zeros_like(positions)
    controls = [(i, s, s.regulation) for i, s in enumerate(feeder.steppers) if s.regulation]
    controls.sort(key=lambda each: feeder.distance_km[each[2].node])
    for index, stepper, own in controls:
        reach_pu = network.reach_pu[:, own.sensor[0]]
        if reach_pu[index] / own.step > NO_EFFECT:
            held = _held_share(feeder, stepper, own, positions[index], volts)
            if held is not None:
                wanted = positions[index] + round(float(1 - held - moves @ reach_pu) / own.step)
                moves[index] = min(max(wanted, stepper.lowest), stepper.highest) - positions[index]
    return positions + moves


def _held_share(
    feeder: Feeder, stepper: Stepper, own: Regulation, position: int, volts: Phasors
) -> float | None:
    """The compensated voltage as a share of its target; None if the control does not hold it."""
    change = stepper.change[position - stepper.lowest, np.searchsorted(stepper.nodes, own.node)]
    inwards = (own.admittance + change) @ volts[stepper.nodes]
    back_kw = (volts[own.node] * inwards.conjugate()).real
    if abs(volts[own.sensor[0]]) < LIVE_PU or back_kw > own.reverses_kw:
        return None
    plus_v, minus_v = (0 if n == GROUND else volts[n] * feeder.base_v[n] for n in own.sensor)
    amps = -1e3 * inwards / feeder.base_v[own.node]
    held_v = abs(plus_v - minus_v - own.drop_ohms * amps) - own.drop_size_ohms * abs(amps)
    return float(held_v / own.target_v)
