"""The Var problem (eq. 1-4) near one point, as a quadratic program with soft voltage limits.

Its unknowns are the changes of the groups' totals. It watches the highest and the lowest node of
each zone, and pays for any part of a margin that they take, so there is always a best answer.
A node that an answer would push past those becomes a zone of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import daqp
import numpy as np

from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.grid.sensitivity import Sensitivity

DAMPING = 0.02  # keeps near neighbours from trading vars for next to no gain
NARROWEST_PU = 0.0003  # a thinner margin is weighted as this one, or it would outweigh all others
EDGE_PU = 0.001  # at any node, this much beyond the band costs as a whole margin does
OVERLOOKED = 0.2  # of a margin: a node that takes this much more than its zone's row needs its own
MOST_ALONE = 48  # the latest such nodes, so that the program stays small
_SOFT = 8  # DAQP's mark for a constraint that may be broken at a price


@dataclass(frozen=True, eq=False)
class Answer:
    change_kvar: Floats
    cost_kw: float  # the change of the objective, with the penalty for margins taken
    room: Floats  # what each row had before the change
    taken: Floats  # and how much of its margin it takes after it


class Rows:
    """The watched nodes, laid out by zone."""

    def __init__(
        self, station: Station, alone: Sequence[int] = (), apart: Bools | bool = False
    ) -> None:
        """Within each zone, the nodes that are `apart` make a zone of their own."""
        watched, zones = station.band.watched, station.network.zones
        zone = zones.of_node + zones.count * apart
        self.alone = list(alone[-MOST_ALONE:])
        zone[self.alone] = -1 - np.arange(len(self.alone))
        zone = zone[watched]
        self.nodes = watched[np.argsort(zone, kind="stable")]
        _, self.starts, self.zone = np.unique(np.sort(zone), return_index=True, return_inverse=True)

    def worst(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def worst_nodes(self, values: Floats) -> Ints:
        rows = np.where(values == self.worst(values)[self.zone], np.arange(len(values)), 0)
        return self.nodes[np.maximum.reduceat(rows, self.starts)]


class VarProgram:
    def __init__(
        self,
        station: Station,
        rows: Rows,
        sensitivity: Sensitivity,
        v_pu: Floats,
        margin_pu: Floats,
        allowance_pu: Floats | None,
        gradient: Floats,
        bounds_kvar: tuple[Floats, Floats],
        stiffness: float,
    ) -> None:
        """A node at the very edge of the band costs `stiffness` / 2 times the stake."""
        network, band = station.network, station.band
        self._rows, self._stiffness, self._coupling = rows, stiffness, sensitivity.coupling
        # The solver sees each total in units of its group's rating, and cost in stakes.
        self._kw = station.stake_kw
        self.stiffness_kw = stiffness * self._kw
        self._kvar = kvar = np.maximum(station.groups.total(network.rating_kva), 1e-3)
        inset_pu = margin_pu - BAND_TOLERANCE_PU
        self._over = (v_pu + inset_pu - band.high_pu)[rows.nodes]
        self._under = (band.low_pu + inset_pu - v_pu)[rows.nodes]
        nodes = self._worst_nodes(0)
        # Each of these nodes has two rows: one where its margin starts, one at the band's edge.
        margins = margin_pu[nodes] + (0 if allowance_pu is None else allowance_pu[nodes])
        self._beyond = np.concatenate([0 * margins, margins])
        self._weight = 1 / np.concatenate(
            [np.maximum(margins, NARROWEST_PU), 0 * margins + EDGE_PU]
        )
        slopes = sensitivity.voltage[:, nodes].T * np.repeat([1, -1], len(rows.starts))[:, None]
        self._matrix = np.vstack([slopes, slopes]) * self._weight[:, None] * kvar
        self._curvature = sensitivity.curvature * np.outer(kvar, kvar / self._kw)
        self._curvature += np.diag(DAMPING * kvar / kvar.sum() + 1e-9)
        self._gradient = gradient * kvar / self._kw
        self._lowest, self._highest = bounds_kvar[0] / kvar, bounds_kvar[1] / kvar
        self._solver: daqp.Model | None = None

    def room(self, shift_pu: Floats | None = None) -> Floats:
        """What each row has left with the voltages shifted, for one shift or a batch."""
        shift = 0 if shift_pu is None else shift_pu[..., self._rows.nodes]
        taken = [self._rows.worst(self._over + shift), self._rows.worst(self._under - shift)]
        room: Floats = (self._beyond - np.concatenate(2 * taken, axis=-1)) * self._weight
        return room

    def solve(self, room: Floats, steps: Ints | None = None) -> Answer:
        """The best vars with this room, after the steppers have taken `steps`."""
        gradient = self._gradient if steps is None else self._gradient + self._tilt(steps)
        change = self._minimise(gradient, room) if len(gradient) else gradient
        left = room - self._matrix @ change
        cost_kw = change @ (gradient + self._curvature @ change / 2) * self._kw
        return Answer(
            change * self._kvar, float(cost_kw + self.penalty_kw(left)), room, np.maximum(-left, 0)
        )

    def overlooked(self, answer: Answer, rise_pu: Floats) -> list[int]:
        """The nodes that `answer`, with this effect, takes further than it knows."""
        slip = -self.room(rise_pu) - answer.taken
        nodes = self._worst_nodes(rise_pu[self._rows.nodes])
        return np.unique(nodes[slip[: len(nodes)] > OVERLOOKED]).tolist()  # type: ignore[no-any-return]

    def penalty_kw(self, room: Floats) -> Floats:
        penalty: Floats = np.sum(np.minimum(room, 0) ** 2, axis=-1) * self.stiffness_kw / 2
        return penalty

    def hold(self, groups: Bools) -> None:
        """Leave these groups' totals as they are in later answers."""
        self._lowest, self._highest = self._lowest * ~groups, self._highest * ~groups
        self._solver = None

    def guess_kw(self, known: Answer, room: Floats, steps: Ints) -> tuple[Floats, Floats]:
        """Bounds on `solve` for each of a batch, from one known answer that is `steps` away.

        The lower comes from duality, and the upper from leaving that answer's vars as they are.
        """
        change, tilt = known.change_kvar / self._kvar, self._tilt(steps)
        least = (known.room - room) @ known.taken * self._stiffness
        if tilt.any():
            least -= np.sum(tilt * np.linalg.solve(self._curvature, tilt.T).T, axis=1) / 2
        used = self._matrix @ change
        most_kw = self.penalty_kw(room - used) - self.penalty_kw(known.room - used)
        shared_kw = known.cost_kw + tilt @ change * self._kw
        return shared_kw + least * self._kw, shared_kw + most_kw

    def _worst_nodes(self, shift_pu: Floats | float) -> Ints:
        sides = self._over + shift_pu, self._under - shift_pu
        return np.concatenate([self._rows.worst_nodes(side) for side in sides])

    def _tilt(self, steps: Ints) -> Floats:
        return steps @ self._coupling * self._kvar / self._kw

    def _minimise(self, gradient: Floats, room: Floats) -> Floats:
        upper = np.concatenate([self._highest, room])
        if self._solver is None:
            lower = np.concatenate([self._lowest, np.full(len(room), -1e30)])
            sense = np.repeat(np.array([0, _SOFT], dtype=np.intc), [len(gradient), len(room)])
            matrix = np.ascontiguousarray(self._matrix)
            self._solver = daqp.Model()
            self._solver.setup(self._curvature, gradient, matrix, upper, lower, sense)
            softness = np.full(len(upper), 1 / self._stiffness)
            self._solver.soft_weights(rho_l=softness, rho_u=softness)
        else:
            self._solver.update(f=gradient, bupper=upper)
        change, _, flag, _ = self._solver.solve()
        if flag < 1:  # the solver gave up: to stand still is always possible
            self._solver, change = None, 0 * gradient
        return np.minimum(np.maximum(change, self._lowest), self._highest)  # type: ignore[no-any-return]
