"""Unbalanced power flow by fixed-point current injection, and its adjoint gradient.

The admittance matrix is inverted once. A tap or capacitor change is a low-rank update to it,
so many settings solve together as one batch. Inside this module a batch is the last axis.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.sparse import eye_array

from vvcd.errors import NoSolutionError
from vvcd.grid.flow.impedance import Impedance, Matrix, Transfer, factorise, for_products
from vvcd.grid.flow.iteration import settle
from vvcd.grid.flow.outlets import Outlets
from vvcd.grid.flow.positions import PortCurrents, ports_of
from vvcd.grid.model import Feeder, Floats, Ints, Phasors

TOLERANCE_PU = 1e-6  # the largest change of a leg's voltage in the last iteration
# Some load models jump at their cut-overs, and a load that sits on one never comes to rest.
CHATTER_PU = 1e-4
ADJOINT_TOLERANCE = 1e-6  # relative
SLOPE_STEP_PU = 1e-6
WEAK_PU = 3  # no outlet that the network holds moves so far under the feeder's own currents
NOT_ZERO_PU = 1e-30  # added to legs' voltages, so that a dead one divides
KEPT_BYTES = 16 * 2**20

Objective = Literal["loss", "energy"]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """All that varies. For a batch, give any of the arrays a leading axis."""

    power_kva: Phasors  # what each leg would draw at 1 pu
    positions: Ints  # of each stepper
    source_pu: Floats  # scales the voltage behind each of PowerFlow.source_nodes


class PowerFlow:
    def __init__(self, feeder: Feeder) -> None:
        # glibc keeps freed blocks up to the largest that it has seen. Without this one, a batch's
        # arrays go back to the system at each step, and a quarter of the time is page faults.
        np.empty(KEPT_BYTES, np.uint8)
        self.feeder = feeder
        self.source_nodes = np.flatnonzero(feeder.source_current)
        self._legs = for_products(feeder.legs.incidence)
        self._outlets = outlets = Outlets(feeder.legs)
        self._across_outlets = for_products(outlets.incidence)
        self._conductance = for_products((feeder.admittance - feeder.shunt_admittance).real)
        admittance = feeder.admittance + feeder.source_admittance
        try:
            self._anchors = _anchors(admittance, outlets)
            admittance += outlets.admittance(self._anchors)
            self._impedance = impedance = Impedance(admittance, ports_of(feeder.steppers))
        except RuntimeError:
            raise NoSolutionError(
                f"{feeder.name}: part of the feeder floats. Give it a path to ground."
            ) from None
        self._stepping = PortCurrents(feeder.steppers, impedance.among_ports)
        self._is_anchored = bool(self._anchors.any())
        self._every_node = eye_array(len(feeder.nodes), format="csr")
        self._to_outlets = impedance.transfer(outlets.incidence, -outlets.incidence)
        self._to_nodes = impedance.transfer(self._every_node, -outlets.incidence)
        sources = impedance.transfer(self._every_node, self._every_node[self.source_nodes])
        self._from_sources = sources(
            np.diag(feeder.source_current[self.source_nodes]), np.zeros_like
        )
        self._outlets_from_sources = outlets.incidence @ self._from_sources + NOT_ZERO_PU
        self._ports_from_sources = self._from_sources[self._stepping.ports]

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
        given: list[Any] = [point.power_kva, point.positions, point.source_pu, start]
        rows = [len(array) for array in given if array is not None and array.ndim > 1]
        if 0 in rows:
            return np.empty((0, len(self.feeder.nodes)), complex)
        with np.errstate(all="ignore"):
            volts, moved = self._iterate(point, start, tolerance_pu, is_batch=bool(rows))
            if not rows:
                if not moved <= max(tolerance_pu, CHATTER_PU):
                    raise NoSolutionError(
                        f"{self.feeder.name}: the power flow does not converge. "
                        "Check the loads' sizes."
                    )
                return volts
            for row in np.flatnonzero(~(moved <= tolerance_pu)).tolist():
                power, positions, source, near = (
                    array[row % len(array)] if array is not None and array.ndim > 1 else array
                    for array in given
                )
                alone = OperatingPoint(power, positions, source)
                column, last = self._iterate(alone, near, tolerance_pu, is_batch=False)
                volts[:, row] = column if last <= max(tolerance_pu, CHATTER_PU) else np.nan
        return volts.T

    def _iterate(
        self, point: OperatingPoint, start: Phasors | None, tolerance_pu: float, is_batch: bool
    ) -> tuple[Phasors, Floats]:
        def columns(array: Phasors | Floats) -> Phasors:
            return np.atleast_2d(array).T if is_batch else array  # type: ignore[return-value]

        source_pu = columns(point.source_pu)
        unloaded = self._outlets_from_sources @ source_pu
        stepping = self._stepping.currents(point.positions, self._ports_from_sources @ source_pu)
        draw = self._outlets.currents(columns(point.power_kva))
        anchors = columns(self._anchors)
        current = np.zeros(anchors.shape, complex)

        def step(across: Phasors) -> Phasors:
            nonlocal current
            current = draw(across) - anchors * across if self._is_anchored else draw(across)
            result = self._to_outlets(current, stepping)
            result += unloaded
            return result

        if start is None:
            across = self._to_outlets(current, stepping) + unloaded
        else:
            across = self._across_outlets @ columns(start) + NOT_ZERO_PU
        moved = settle(step, across, tolerance_pu)[1]
        volts = self._to_nodes(current, stepping)
        volts += self._from_sources @ source_pu
        return volts, moved

    def loss_kw(self, volts: Phasors, positions: Ints) -> Floats:
        """The loss in lines and transformers (Shi and Baran, eq. 5)."""
        loss: Floats = np.vecdot(volts, self.loss_current(volts, positions)).real
        return loss

    def loss_current(self, volts: Phasors, positions: Ints) -> Phasors:
        """The conductance matrix times `volts`: the loss is the quadratic form of that matrix."""
        ports = self._stepping.ports
        current: Phasors = self._conductance @ volts.T
        current[ports] += self._stepping.loss_current(positions, volts.T[ports])
        return current.T

    def drawn_kva(self, point: OperatingPoint, volts: Phasors) -> Phasors:
        """What each leg really draws at these voltages."""
        return self.feeder.legs.response.power(point.power_kva, np.abs(self._across(volts)))

    def objective_kw(self, point: OperatingPoint, volts: Phasors, objective: Objective) -> Floats:
        """The loss; for "energy", the loss and all that the loads consume."""
        loss = self.loss_kw(volts, point.positions)
        if objective == "loss":
            return loss
        return loss + self.drawn_kva(point, volts).real @ self.feeder.legs.is_load

    def objective_gradient(
        self, point: OperatingPoint, volts: Phasors, objective: Objective
    ) -> Floats:
        """The change of `objective_kw` for each kvar injected at each leg."""
        partial = 2 * self.loss_current(volts, point.positions).conj()
        if objective == "energy":
            across = self._across(volts)
            slope = self._slope(point, np.abs(across)).real * self.feeder.legs.is_load
            partial += (slope * across.conj() / np.abs(across)) @ self._legs
        return self._adjoint(point, volts, partial)

    def voltage_gradient(self, point: OperatingPoint, volts: Phasors, weights: Floats) -> Floats:
        """The change of `weights @ abs(volts)` for each kvar injected at each leg."""
        return self._adjoint(point, volts, weights * np.exp(-1j * np.angle(volts)))

    def _adjoint(self, point: OperatingPoint, volts: Phasors, partial: Phasors) -> Floats:
        """The reduced gradient (eq. 14) of a function whose change is Re(partial @ dv).

        The transposed Jacobian is inverted by the same iteration, and the same matrices, as the
        power flow: the admittance matrix is symmetric.
        """
        stepping = self._stepping.currents(point.positions, np.zeros(1, complex))
        response, outlets = self.feeder.legs.response, self._outlets
        across = self._across(volts)
        size = np.abs(across)
        # A leg's current changes by `direct * du + mirrored * conj(du)`.
        direct = self._slope(point, size).conj() / (2 * size)
        current = np.conj(response.power(point.power_kva, size) / across)
        mirrored = outlets.total((direct * across - current) / across.conj())
        direct = outlets.total(direct) - self._anchors
        free = self._from_nodes(partial, stepping)

        def step(adjoint: Phasors) -> Phasors:
            feedback = adjoint * direct + np.conj(adjoint * mirrored)
            return free + self._to_outlets(feedback, stepping)

        adjoint = settle(step, free, ADJOINT_TOLERANCE * np.abs(free).max(initial=0))[0]
        injected = response.power(np.full(len(size), -1j), size)
        return -np.real(adjoint[outlets.of_leg] * np.conj(injected / across))

    @cached_property
    def _from_nodes(self) -> Transfer:
        return self._impedance.transfer(self._outlets.incidence, self._every_node)

    def _slope(self, point: OperatingPoint, size: Floats) -> Phasors:
        power = self.feeder.legs.response.power
        rise = power(point.power_kva, size + SLOPE_STEP_PU) - power(point.power_kva, size)
        return rise / SLOPE_STEP_PU

    def _across(self, volts: Phasors) -> Phasors:
        across: Phasors = self._legs @ volts.T + NOT_ZERO_PU
        return across.T


def _anchors(admittance: Matrix, outlets: Outlets) -> Phasors:
    """An admittance to put in the matrix, and take from the current, at each weak outlet.

    Only its loads fix a floating neutral, or the ground of a delta system. Anywhere else an
    admittance in the matrix would slow the iteration down.
    """
    loads = outlets.nominal_kva.conj()
    probe = loads * np.exp(2j * np.pi * np.random.default_rng(0).random(len(loads)))
    factors = factorise(admittance + outlets.admittance(loads) * 1e-3)
    moved = outlets.incidence @ factors.solve(probe @ outlets.incidence)
    return np.where(np.abs(moved) > WEAK_PU, loads, 0)
