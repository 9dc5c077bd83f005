"""Buses whose voltages to ground say nothing about the service."""

import numpy as np
from scipy.sparse.linalg import splu

from vvcd.grid.model import GROUND, Bools, Feeder, Ints

SHIFT_PU = 0.02  # of the neutral point: below this, voltages to ground still follow the phases'
# Zero-sequence impedance over positive-sequence: about 4 on a grounded line, at any voltage or
# length, and hundreds where only capacitance leads to ground.
UNGROUNDED = 30


def floating_nodes(feeder: Feeder) -> Bools:
    """The nodes of ungrounded buses with a shifted neutral, as above an open-delta regulator."""
    index = {name: i for i, name in enumerate(feeder.nodes)}
    buses = [name[:-2] for name in feeder.nodes if name.endswith(".1")]
    nodes = np.array([[index.get(f"{bus}.{n}", GROUND) for n in "1234"] for bus in buses], np.intp)
    nodes = nodes.reshape(-1, 4)
    nodes = nodes[(nodes[:, :3] != GROUND).all(axis=1)]
    shifted = nodes[np.abs(feeder.settled_volts[nodes[:, :3]].mean(axis=1)) > SHIFT_PU]
    floating = np.zeros(len(index), dtype=bool)
    if len(shifted):
        phases, neutrals = shifted[:, :3], shifted[:, 3]
        floating[phases[_is_ungrounded(feeder, phases, neutrals)]] = True
    return floating


def _is_ungrounded(feeder: Feeder, phases: Ints, neutrals: Ints) -> Bools:
    """Feed each bus a current that returns by its neutral or the ground, and a balanced one."""
    factors = splu((feeder.admittance + feeder.source_admittance).tocsc())
    volts = feeder.settled_volts[phases]
    common, balanced = np.zeros((2, len(feeder.nodes) + 1), dtype=complex)  # the last is GROUND
    common[phases], common[neutrals] = 1, -3
    balanced[phases] = volts - volts.mean(axis=1, keepdims=True)
    by_common, by_balanced = (np.append(factors.solve(each[:-1]), 0) for each in (common, balanced))
    zero_sequence = np.abs(by_common[phases].mean(axis=1) - by_common[neutrals])
    return np.asarray(zero_sequence > UNGROUNDED * by_balanced[phases].std(axis=1))
