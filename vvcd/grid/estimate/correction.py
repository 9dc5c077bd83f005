"""What the voltage sensors read beyond the estimate, carried to the nodes that they speak for.

A reading that the fit cannot explain may be a bad sensor, or the only sign of a bad record. So it
counts, whether or not the fit used it, unless a sensor that fits contradicts it: one at the same
node, or further out on the same line.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from scipy.sparse import csr_array

from vvcd.grid.estimate.sensors import Sensors
from vvcd.grid.flow.impedance import for_products
from vvcd.grid.model import Bools, Floats, Ints, Phasors
from vvcd.grid.network import Network

LEVEL_S = 60  # a reading's excess is averaged over this long, as it may be older than the rest
GROWTH_S = 1800  # and how it grows with the current, over this long
TELLING_CURRENT = 0.2  # of the peak: at less, an excess says more about the sensor than the line
TELLING_CHANGE = 0.05  # of the peak: a smaller change of current says nothing
_RIDGE = TELLING_CHANGE**2 * np.eye(3, 4)[..., None]


@dataclass(frozen=True, eq=False)
class Correction:
    """Each array is by node."""

    now_pu: Floats
    growth: Phasors  # for each pu by which the model's drop to the node's sensor grows
    ends: Ints  # 2 x nodes: that drop is from the first to the second
    volts: Phasors  # the model's voltages now

    @staticmethod
    def none(volts: Phasors) -> "Correction":
        ends = np.zeros((2, len(volts)), dtype=np.intp)
        return Correction(np.zeros(len(volts)), 0 * volts, ends, volts)

    def at(self, volts: Phasors) -> Floats:
        """For each of a batch of other solutions."""
        more_pu = _drop_pu(volts, self.ends) - self._drop_now_pu
        return np.asarray(self.now_pu + (self.growth.conj() * more_pu).real)

    @cached_property
    def _drop_now_pu(self) -> Phasors:
        return _drop_pu(self.volts, self.ends)


class Corrector:
    def __init__(self, network: Network, sensors: Sensors) -> None:
        self._parent = parent = network.zones.parent
        self._nodes, self._place = np.unique(sensors.ends, return_inverse=True)
        count = sensors.voltage_count
        places = self._place.ravel(), np.tile(np.arange(count), 2)
        at_nodes = csr_array((np.ones(2 * count), places), (len(self._nodes), count))
        self._at_nodes = for_products(at_nodes, float)  # sums over the readings at each
        depth_pu = network.zones.drop_pu.sum(axis=0)
        self._speaker, self._share = _speakers(network, self._nodes, depth_pu)
        # The drop on the last stretch to a sensor, as a share of its peak, stands for the current.
        peak_pu = (depth_pu - depth_pu[parent])[self._nodes]
        stepped = [node for stepper in network.feeder.steppers for node in stepper.nodes]
        is_line = (peak_pu > 0) & ~np.isin(self._nodes, stepped)
        self._per_drop = is_line / np.where(is_line, peak_pu, 1)
        self._ends = np.array([parent[self._nodes], self._nodes])
        self._spoken_ends = self._ends[:, self._speaker]
        self._moments = np.full((3, 4, len(self._nodes)), np.nan)
        self._level_pu = np.full(len(self._nodes), np.nan)
        self._last_s = -inf

    def update(
        self, residual: Floats, used: Bools, volts: Phasors, offset_pu: Floats, now_s: float
    ) -> Correction:
        """`residual` is each voltage less its estimate; NaN for one that is missing or frozen.

        `offset_pu` is what the estimate adds to the model's `volts`.
        """
        after_s, self._last_s = now_s - self._last_s, now_s
        excess_pu, offset_pu = self._excess_pu(residual, used), offset_pu[self._nodes]
        current = _drop_pu(volts, self._ends) * self._per_drop
        growth = self._fit_growth(current, excess_pu + offset_pu, after_s)
        grown_pu = (growth.conj() * current).real - offset_pu
        self._level_pu = average(self._level_pu, excess_pu - grown_pu, after_s / LEVEL_S)
        now_pu = _or_zero(self._level_pu + grown_pu)
        return Correction(
            now_pu[self._speaker] * self._share,
            (growth * self._per_drop)[self._speaker] * self._share,
            self._spoken_ends,
            volts,
        )

    def _fit_growth(self, current: Phasors, beyond_pu: Floats, after_s: float) -> Phasors:
        """Ridge regression of what each sensor reads beyond the model, on a constant and current.

        The current has two parts, as a record may be wrong in its resistance or its reactance.
        """
        constant = np.full(len(current), TELLING_CURRENT)
        terms = np.array([constant, current.real, current.imag, beyond_pu])
        terms[:, np.isnan(beyond_pu)] = np.nan
        self._moments = average(self._moments, terms[:3, None] * terms, after_s / GROWTH_S)
        normal = _or_zero(self._moments) + _RIDGE
        # Each sensor's equations, with the constant eliminated, and then by Cramer's rule.
        (a, b, p), (_, c, q) = normal[1:, 1:] - normal[1:, :1] * (normal[0, 1:] / normal[0, 0])
        return np.asarray((p * c - q * b + 1j * (q * a - p * b)) / (a * c - b * b))

    def _excess_pu(self, residual: Floats, used: Bools) -> Floats:
        """At each sensed node. NaN if it has no reading, and 0 if that is contradicted."""
        counts = heard = ~np.isnan(residual)
        if (counts & ~used).any():
            vouched = np.zeros(len(self._parent), dtype=bool)
            nodes = self._nodes[self._place[:, used]].ravel()
            while len(nodes := nodes[~vouched[nodes]]):
                vouched[nodes], nodes = True, self._parent[nodes]
            counts = heard & (used | ~vouched[self._nodes[self._place]].any(axis=0))
        by_reading = np.array([np.where(counts, residual, 0), counts, heard])
        total, readings, is_heard = (self._at_nodes @ by_reading.T).T
        return np.where(is_heard, total / np.maximum(readings, 1), np.nan)


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0, values)


def _drop_pu(volts: Phasors, ends: Ints) -> Phasors:
    """From each first node to its second: in line with the voltage, and across it."""
    start, end = volts.T.take(ends, axis=0)  # the solver keeps a node's batch together
    return np.asarray((start - end) * start.conj()).T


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
