"""Which stepper feeds which part of the feeder, and the moves that follow from that."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from vvcd.grid.model import Bools, Ints
from vvcd.grid.network import Network

WITHIN_REACH = 0.4  # of a stepper's largest effect: above what leaks across to another phase
LEAST_REACH_PU = 1e-7  # below this is round-off: the stepper is dead, or feeds nothing
# Of a tap changer's effect on its own bus. It has more on another's where less impedance lies
# between the two than in the other's transformer.
SAME_BUS = 0.5


def regions(network: Network) -> Bools:
    """Steppers x nodes: the nodes whose voltage each one sets."""
    reach = np.abs(network.reach_pu) * network.feeder.served
    largest = reach.max(axis=1, keepdims=True, initial=0)
    return np.asarray(reach > np.maximum(WITHIN_REACH * largest, LEAST_REACH_PU))


def directions(network: Network) -> Ints:
    """For each stepper, the step that raises the voltage in its region."""
    return np.where(np.sum(network.reach_pu * regions(network), axis=1) < 0, -1, 1)


def outwards(network: Network) -> Ints:
    """The tap changers from the substation outwards, then the capacitors."""
    return np.lexsort((-regions(network).sum(axis=1), network.is_capacitor))


def in_parallel(network: Network) -> Ints:
    """A label for each stepper, shared by tap changers that feed one phase of one bus section."""
    steppers, feeds = network.feeder.steppers, regions(network)
    taps = np.flatnonzero(~network.is_capacitor)
    rise_pu = np.zeros((len(steppers),) * 2)  # for a step of the first, at the second's winding
    raises = np.array([stepper.raises for stepper in steppers])
    for i in taps:
        nodes = steppers[i].nodes
        winding = nodes[_same_bus(network, nodes, steppers[i].sensor[0]) & feeds[i, nodes]]
        rise_pu[taps, i] = (raises[:, None] * network.reach_pu[:, winding]).max(1, initial=0)[taps]
    shares = rise_pu > np.maximum(SAME_BUS * rise_pu.diagonal()[:, None], LEAST_REACH_PU)
    return connected_components(shares & shares.T, directed=False)[1].astype(np.intp)


def _same_bus(network: Network, nodes: Ints, node: int) -> Bools:
    buses = np.array([network.feeder.nodes[each].rpartition(".")[0] for each in (node, *nodes)])
    return np.asarray(buses[1:] == buses[0])


def neighbour_moves(network: Network) -> Ints:
    """Moves x steppers. Each stepper or bank alone, and against the tap changers next below it.

    Their number grows with the number of steppers, not with that of their combinations.
    """
    steppers, region = network.feeder.steppers, regions(network)
    if not steppers:
        return np.zeros((0, 0), dtype=np.intp)
    size = region.sum(axis=1)
    taps = ~network.is_capacitor
    covered = region.astype(float) @ region.T > 0.9 * size
    feeds = covered & (size[:, None] > size) & taps & taps[:, None]
    next_below = feeds & ~(feeds @ feeds)
    sites = np.array(
        [s.kind + network.feeder.nodes[s.sensor[0]].rpartition(".")[0] for s in steppers]
    )
    sets = np.vstack([np.eye(len(steppers), dtype=bool), sites[:, None] == sites])
    against = sets.astype(np.intp) - (sets @ next_below & ~sets)
    moves = np.vstack([sets, against]) * directions(network)
    banks = sets[(sets & ~taps).any(axis=1)].astype(np.intp)
    if len(banks) and taps.any():  # a capacitor, with the one step of each tap that best offsets it
        offset = np.linalg.lstsq(network.reach_pu[taps].T, (banks @ network.reach_pu).T)[0]
        banks[:, taps] = -np.clip(np.rint(offset.T), -1, 1)
        moves = np.vstack([moves, banks])
    return np.unique(np.vstack([moves, -moves]), axis=0)
