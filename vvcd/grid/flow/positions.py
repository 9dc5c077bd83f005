"""Taps and capacitors away from where the admittance matrix has them, as currents at ports."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from vvcd.grid.model import Ints, Phasors, Stepper

KEPT_SETTINGS = 8  # a decision goes to and fro between its plans' positions
FIRST_SWEEPS = 2  # in a batch; a step of 1% leaves 1e-6 after these and the solver's next


def ports_of(steppers: Sequence[Stepper]) -> Ints:
    return np.unique([node for stepper in steppers for node in stepper.nodes]).astype(np.intp)


class PortCurrents:
    """Arrays of phasors have ports on their first axis, and a batch on their second."""

    def __init__(self, steppers: Sequence[Stepper], among_ports: Phasors) -> None:
        """`among_ports` is the feeder's impedance matrix at `ports_of(steppers)`."""
        self.ports = ports_of(steppers)
        self._steppers, self._among = steppers, among_ports
        self._slots = [np.searchsorted(self.ports, stepper.nodes) for stepper in steppers]
        self._update = lru_cache(KEPT_SETTINGS)(self._work_out)

    def loss_current(self, positions: Ints, volts: Phasors) -> Phasors:
        """The current into the conductance that the taps add. A capacitor's counts as no loss."""
        if positions.ndim == 1:
            return self._update(*positions.tolist())[0] @ volts
        current = np.zeros_like(volts)
        for stepper, slots, steps in zip(self._steppers, self._slots, positions.T, strict=True):
            if stepper.kind == "tap":
                change = stepper.change.real[steps - stepper.lowest]
                current[slots] += np.einsum("bij,jb->ib", change, volts[slots])
        return current

    def currents(self, positions: Ints, unloaded: Phasors) -> Callable[[Phasors], Phasors]:
        """What the steppers inject, given what the ports have above `unloaded` without them."""
        if positions.ndim > 1:
            return self._sweeper(positions, unloaded)
        gain = self._update(*positions.tolist())[1]
        return lambda volts: gain @ (volts + unloaded)

    def _work_out(self, *positions: int) -> tuple[Phasors, Phasors]:
        """The taps' added conductance, and all that is injected per volt (Woodbury's identity)."""
        taps, capacitors = np.zeros((2, *self._among.shape), complex)
        for stepper, slots, at in zip(self._steppers, self._slots, positions, strict=True):
            if at != stepper.position:
                change = taps if stepper.kind == "tap" else capacitors
                change[slots[:, None], slots] += stepper.change[at - stepper.lowest]
        return taps.real.astype(complex), _gain(taps + capacitors, self._among)

    def _sweeper(self, positions: Ints, unloaded: Phasors) -> Callable[[Phasors], Phasors]:
        """Exact for the batch's middle setting; each row's difference from it is iterated.

        A stepper answers exactly for itself, and sees the others' last currents. They interact
        only by the size of their steps, so one sweep for each call outruns the power flow. No row
        needs a matrix of its own.
        """
        middle = np.sort(positions, axis=0)[len(positions) // 2]
        gain = self._update(*middle.tolist())[1]
        varying = np.flatnonzero((positions != middle).any(axis=0)).tolist()
        slots = np.array([slot for i in varying for slot in self._slots[i]], np.intp)
        identity = np.eye(len(self.ports))
        senses = identity[slots] + self._among[slots] @ gain
        injects = identity[:, slots] + gain @ self._among[:, slots]
        mutual = self._among[slots] @ injects
        parts, first = [], 0
        for i in varying:
            stepper = self._steppers[i]
            own = slice(first, first := first + len(stepper.nodes))
            change = stepper.change - stepper.change[middle[i] - stepper.lowest]
            by_position = _gain(change, mutual[own, own]).transpose(1, 2, 0)
            parts.append((own, by_position.take(positions[:, i] - stepper.lowest, axis=2)))
            mutual[own, own] = 0
        extra = np.zeros((len(slots), len(positions)), complex)
        sweeps = FIRST_SWEEPS

        def currents(volts: Phasors) -> Phasors:
            nonlocal sweeps
            volts = volts + unloaded
            sensed = senses @ volts
            for own, own_gain in parts * sweeps:
                extra[own] = (own_gain * (sensed[own] + mutual[own] @ extra)).sum(axis=1)
            sweeps = 1
            return injects @ extra + gain @ volts

        return currents


def _gain(change: Phasors, impedance: Phasors) -> Phasors:
    return np.asarray(
        np.linalg.solve(np.eye(len(impedance)) + change @ impedance, -change), complex
    )
