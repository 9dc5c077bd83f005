"""Buses whose voltages to ground say nothing about the service."""

import numpy as np
from scipy.sparse.linalg import splu

from vvcd.grid.model import Bools, Feeder

SHIFT_PU = 0.02  # of the neutral point: below this, voltages to ground still follow the phases'
PROBE_KVA, FLOATS_PU = 100.0, 0.5  # no grounded primary moves so far under so little


def floating_nodes(feeder: Feeder) -> Bools:
    """The nodes of ungrounded buses with a shifted neutral, as above an open-delta regulator."""
    index = {name: i for i, name in enumerate(feeder.nodes)}
    buses = [name[:-2] for name in feeder.nodes if name.endswith(".1")]
    triples = np.array(
        [found for bus in buses if min(found := [index.get(f"{bus}.{p}", -1) for p in "123"]) >= 0],
        dtype=np.intp,
    ).reshape(-1, 3)
    shifted = triples[np.abs(feeder.settled_volts[triples].mean(axis=1)) > SHIFT_PU]
    floating = np.zeros(len(index), dtype=bool)
    if len(shifted):
        common = np.zeros(len(index), dtype=complex)
        common[shifted] = PROBE_KVA / len(shifted)
        moved = splu((feeder.admittance + feeder.source_admittance).tocsc()).solve(common)
        floating[shifted[np.abs(moved[shifted].mean(axis=1)) > FLOATS_PU]] = True
    return floating
