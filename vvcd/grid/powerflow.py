"""Unbalanced power flow by fixed-point current injection, and its adjoint gradient.

The admittance matrix is factorised once. A tap or capacitor change is a low-rank update to it
(Woodbury's identity), so many settings solve together as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse.linalg import splu

from vvcd.errors import NoSolutionError
from vvcd.grid.model import Feeder, Floats, Ints, Phasors

TOLERANCE_PU = 1e-6  # the largest change of a leg's voltage in the last iteration
MAX_ITERATIONS = 200
DENSE_NODES = 400  # up to here a dense inverse is faster than sparse substitution, and is small
SLOPE_STEP_PU = 1e-6

Objective = Literal["loss", "energy"]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """All that varies. For a batch, give any of the arrays a leading axis."""

    power_kva: Phasors  # what each leg would draw at 1 pu
    positions: Ints  # of each switch
    source_pu: Floats  # scales the voltage behind each of PowerFlow.source_nodes


class PowerFlow:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.source_nodes = np.flatnonzero(feeder.source_current)
        size = len(feeder.nodes)
        self._legs = legs = feeder.legs.incidence
        self._nodes = legs.T.tocsr()
        self._conductance = (feeder.admittance - feeder.shunt_admittance).real
        try:
            self._factors = splu(
                (feeder.admittance + feeder.source_admittance).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise NoSolutionError(f"{feeder.name}: part of the feeder floats.") from None
        self._ports = np.unique([n for s in feeder.switches for n in s.nodes]).astype(np.intp)
        self._slots = [np.searchsorted(self._ports, s.nodes) for s in feeder.switches]
        self._from_ports = self._impedance(_unit_rows(self._ports, size))
        self._from_sources = self._impedance(
            _unit_rows(self.source_nodes, size) * feeder.source_current
        )
        self._from_legs = (
            self._impedance(legs.toarray().astype(complex)) if size <= DENSE_NODES else None
        )
        self._last: tuple[bytes, Phasors, Phasors] | None = None

    @property
    def nominal(self) -> OperatingPoint:
        """The feeder as its file describes it."""
        feeder = self.feeder
        ones = np.ones(len(self.source_nodes))
        return OperatingPoint(feeder.legs.power_kva, feeder.positions, ones)

    def solve(
        self,
        point: OperatingPoint,
        start: Phasors | None = None,
        tolerance_pu: float = TOLERANCE_PU,
    ) -> Phasors:
        """Every node's voltage. `start` is a nearby solution, if one is known.

        Raises NoSolutionError for a single point with no solution. In a batch, its row is NaN.
        """
        switched = self._switching(point.positions)
        unloaded = point.source_pu @ self._from_sources
        response = self.feeder.legs.response
        volts = switched(unloaded) if start is None else start
        across = self._across(volts)
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                current = np.conj(response.power(point.power_kva, np.abs(across)) / across)
                volts = switched(unloaded - self._drop(current))
                previous, across = across, self._across(volts)
                change = np.abs(across - previous).max(axis=-1, initial=0)
                if not (change > tolerance_pu).any():
                    break
        if volts.ndim > 1:
            volts[~(change <= tolerance_pu)] = np.nan
        elif not change <= tolerance_pu:
            raise NoSolutionError(
                f"{self.feeder.name}: the power flow does not converge. Check the loads' sizes."
            )
        return volts

    def loss_kw(self, volts: Phasors, positions: Ints) -> Floats:
        """The loss in lines and transformers (Shi and Baran, eq. 5)."""
        return np.sum((volts.conj() * self.loss_current(volts, positions)).real, axis=-1)  # type: ignore[no-any-return]

    def loss_current(self, volts: Phasors, positions: Ints) -> Phasors:
        """The conductance matrix times `volts`: the loss is the quadratic form of that matrix."""
        current: Phasors = (self._conductance @ volts.T).T
        change = self._update(positions)[0].real
        current[..., self._ports] += _times(change, volts[..., self._ports])
        return current

    def drawn_kva(self, point: OperatingPoint, volts: Phasors) -> Phasors:
        """What each leg really draws at these voltages."""
        return self.feeder.legs.response.power(point.power_kva, np.abs(self._across(volts)))

    def objective_kw(self, point: OperatingPoint, volts: Phasors, objective: Objective) -> Floats:
        """The loss; for "energy", the loss and all that the loads consume."""
        loss = self.loss_kw(volts, point.positions)
        if objective == "loss":
            return loss
        return loss + self.drawn_kva(point, volts).real @ self.feeder.legs.is_load  # type: ignore[no-any-return]

    def objective_gradient(
        self, point: OperatingPoint, volts: Phasors, objective: Objective
    ) -> Floats:
        """The change of `objective_kw` for each kvar injected at each leg."""
        partial = 2 * self.loss_current(volts, point.positions).conj()
        if objective == "energy":
            across = self._across(volts)
            slope = self._slope(point, np.abs(across)).real * self.feeder.legs.is_load
            partial += self._nodes @ (slope * across.conj() / np.abs(across))
        return self._adjoint(point, volts, partial)

    def voltage_gradient(self, point: OperatingPoint, volts: Phasors, weights: Floats) -> Floats:
        """The change of `weights @ abs(volts)` for each kvar injected at each leg."""
        return self._adjoint(point, volts, weights * np.exp(-1j * np.angle(volts)))

    def _adjoint(self, point: OperatingPoint, volts: Phasors, partial: Phasors) -> Floats:
        """The reduced gradient (eq. 14) of a function whose change is Re(partial @ dv).

        The transposed Jacobian is inverted by the same iteration, and the same factors, as the
        power flow: the admittance matrix is symmetric.
        """
        switched = self._switching(point.positions)
        response = self.feeder.legs.response
        across = self._across(volts)
        size = np.abs(across)
        # A leg's current changes by `direct * du + mirrored * conj(du)`.
        direct = self._slope(point, size).conj() / (2 * size)
        current = np.conj(response.power(point.power_kva, size) / across)
        mirrored = (direct * across - current) / across.conj()
        free = self._impedance(partial)
        adjoint = self._across(switched(free.copy()))
        for _ in range(MAX_ITERATIONS):
            feedback = adjoint * direct + np.conj(adjoint * mirrored)
            previous, adjoint = adjoint, self._across(switched(free - self._drop(feedback)))
            if np.abs(adjoint - previous).max(initial=0) <= 1e-5 * np.abs(adjoint).max(initial=0):
                break
        injected = response.power(np.full(len(size), -1j), size)
        return -np.real(adjoint * np.conj(injected / across))

    def _slope(self, point: OperatingPoint, size: Floats) -> Phasors:
        power = self.feeder.legs.response.power
        rise = power(point.power_kva, size + SLOPE_STEP_PU) - power(point.power_kva, size)
        return rise / SLOPE_STEP_PU

    def _across(self, volts: Phasors) -> Phasors:
        return (self._legs @ volts.T).T  # type: ignore[no-any-return]

    def _impedance(self, current: Phasors) -> Phasors:
        return self._factors.solve(current.T).T  # type: ignore[no-any-return]

    def _drop(self, leg_current: Phasors) -> Phasors:
        if self._from_legs is not None:
            return leg_current @ self._from_legs
        return self._impedance((self._nodes @ leg_current.T).T)

    def _switching(self, positions: Ints) -> Callable[[Phasors], Phasors]:
        """Turns voltages solved at the file's positions into those at `positions`."""
        gain = self._update(positions)[1]
        return lambda volts: volts - _times(gain, volts[..., self._ports]) @ self._from_ports

    def _update(self, positions: Ints) -> tuple[Phasors, Phasors]:
        """The change of admittance among the ports, and the current it draws per volt unchanged."""
        key = positions.tobytes()
        if positions.ndim == 1 and self._last and self._last[0] == key:
            return self._last[1:]
        count = len(self._ports)
        change = np.zeros((*positions.shape[:-1], count, count), dtype=complex)
        for i, (switch, slots) in enumerate(zip(self.feeder.switches, self._slots, strict=True)):
            change[..., slots[:, None], slots] += switch.change[positions[..., i] - switch.lowest]
        among = self._from_ports[:, self._ports].T
        gain = np.linalg.solve(np.eye(count) + change @ among, change)
        if positions.ndim == 1:
            self._last = key, change, gain
        return change, gain


def _unit_rows(nodes: Ints, size: int) -> Phasors:
    rows = np.zeros((len(nodes), size), dtype=complex)
    rows[np.arange(len(nodes)), nodes] = 1
    return rows


def _times(matrix: Phasors | Floats, vectors: Phasors) -> Phasors:
    """One matrix, or one for each row of a batch, times each vector."""
    if matrix.ndim == 2:
        return vectors @ matrix.T
    return (matrix @ vectors[..., None])[..., 0]
