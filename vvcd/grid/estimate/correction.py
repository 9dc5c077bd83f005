"""What the voltage sensors read beyond the estimate, carried to the nodes that they speak for.

A reading that the fit cannot explain may be a bad sensor, or the only sign of a bad record. So it
counts, whether or not the fit used it, unless a sensor that fits contradicts it: one at the same
node, or further out on the same line.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from vvcd.grid.estimate.sensors import Sensors
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.grid.network import Network

LEVEL_S = 60  # a reading's excess is averaged over this long, as it may be older than the rest
GROWTH_S = 1800  # and how it grows with the current, over this long
TELLING_CURRENT = 0.2  # of the peak: at less, an excess says more about the sensor than the line


@dataclass(frozen=True, eq=False)
class Correction:
    """Each array is by node."""

    now_pu: Floats
    growth: Floats  # for each pu by which the model's drop to the node's sensor grows
    ends: Ints  # 2 x nodes: that drop is from the first to the second
    solved_pu: Floats  # the model's voltages now

    @staticmethod
    def none(solved_pu: Floats) -> "Correction":
        zeros = np.zeros(len(solved_pu))
        return Correction(zeros, zeros, np.zeros((2, len(zeros)), dtype=np.intp), solved_pu)

    def at(self, solved_pu: Floats) -> Floats:
        """For each of a batch of other solutions."""
        start_pu, end_pu = ((solved_pu - self.solved_pu).take(end, axis=1) for end in self.ends)
        return np.asarray(self.now_pu + self.growth * (start_pu - end_pu))


class Corrector:
    def __init__(self, network: Network, sensors: Sensors) -> None:
        self._parent = parent = network.zones.parent
        self._nodes, self._place = np.unique(sensors.ends, return_inverse=True)
        depth_pu = network.zones.drop_pu.sum(axis=0)
        self._speaker, self._share = _speakers(network, self._nodes, depth_pu)
        # The drop on the last stretch to a sensor, as a share of its peak, stands for the current.
        peak_pu = (depth_pu - depth_pu[parent])[self._nodes]
        stepped = [node for stepper in network.feeder.steppers for node in stepper.nodes]
        is_line = (peak_pu > 0) & ~np.isin(self._nodes, stepped)
        self._per_drop = is_line / np.where(is_line, peak_pu, 1)
        self._ends = np.array([parent[self._nodes], self._nodes])[:, self._speaker]
        self._means = np.full((3, len(self._nodes)), np.nan)
        self._last_s = -inf

    def update(self, residual: Floats, used: Bools, solved_pu: Floats, now_s: float) -> Correction:
        """`residual` is each voltage less its estimate; NaN for one that is missing or frozen."""
        excess_pu = self._excess_pu(residual, used)
        current = (solved_pu[self._parent] - solved_pu)[self._nodes] * self._per_drop
        after_s, self._last_s = now_s - self._last_s, now_s
        latest = np.array([excess_pu, excess_pu * current, current**2])
        self._means = average(
            self._means, latest, after_s / np.array([[LEVEL_S], [GROWTH_S], [GROWTH_S]])
        )
        level_pu, product, square = np.where(np.isnan(self._means), 0, self._means)
        growth = product / (square + TELLING_CURRENT**2) * self._per_drop
        now_pu, growth = (each[self._speaker] * self._share for each in (level_pu, growth))
        return Correction(now_pu, growth, self._ends, solved_pu)

    def _excess_pu(self, residual: Floats, used: Bools) -> Floats:
        """At each sensed node. NaN if it has no reading, and 0 if that is contradicted."""
        counts = ~np.isnan(residual)
        if (counts & ~used).any():
            vouched = np.zeros(len(self._parent), dtype=bool)
            nodes = self._nodes[self._place[:, used]].ravel()
            while len(nodes := nodes[~vouched[nodes]]):
                vouched[nodes], nodes = True, self._parent[nodes]
            counts &= used | ~vouched[self._nodes[self._place]].any(axis=0)
        places, size = self._place[:, counts].ravel(), len(self._nodes)
        total = np.bincount(places, np.tile(residual[counts], 2), size)
        readings = np.bincount(places, minlength=size)
        heard = np.bincount(self._place[:, ~np.isnan(residual)].ravel(), minlength=size)
        return np.where(heard, total / np.maximum(readings, 1), np.nan)


def average(old: Floats, new: Floats, periods: Floats | float) -> Floats:
    """A running mean, after so many of its time constants. NaN in `new` leaves it as it is."""
    mean = new + (old - new) * np.exp(-periods)
    return np.where(np.isnan(mean), np.fmax(old, new), mean)


def _speakers(network: Network, sensed: Ints, depth_pu: Floats) -> tuple[Ints, Floats]:
    """For each node, which of `sensed` speaks for it, and for what share of its excess.

    A sensor has to itself the line that leads to no other. Along that line the share grows with
    the drop, and whatever branches off, or lies beyond, keeps the share of where it hangs.
    """
    parent, outwards, depth = (
        network.zones.parent.tolist(),
        network.zones.outwards,
        depth_pu.tolist(),
    )
    own = {node: place for place, node in enumerate(sensed.tolist())}
    ahead: list[set[int]] = [set() for _ in parent]  # the first sensors further out
    for node in outwards[::-1]:
        ahead[parent[node]] |= {own[node]} if node in own else set(list(ahead[node])[:2])
    speaker, share, fork = [0] * len(parent), [0.0] * len(parent), list(range(len(parent)))
    for node in outwards:
        before = parent[node]
        fork[node] = before if before in own or len(ahead[before]) > 1 else fork[before]
        if len(ahead[node]) == 1 or node in own:
            speaker[node] = own[node] if node in own else min(ahead[node])
            way_pu = depth[sensed[speaker[node]]] - depth[fork[node]]
            share[node] = 1 if node in own else (depth[node] - depth[fork[node]]) / (way_pu or 1)
        elif not ahead[node]:
            speaker[node], share[node] = speaker[before], share[before]
    return np.array(speaker), np.array(share)
