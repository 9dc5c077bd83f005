"""The paper's Var compensation: steepest descent with a growing step (section II.B)."""

from dataclasses import dataclass

import numpy as np

from vvcd.control.station import BAND_TOLERANCE_PU, Band
from vvcd.grid.flow.solver import Objective, OperatingPoint
from vvcd.grid.model import Floats, Phasors
from vvcd.grid.network import Network

FIRST_STEP_KVAR = 0.02  # the paper's |du|min
GAMMA = 1.1  # the paper's growth of the step (eq. 8)
COARSE = 8  # every eighth step of eq. 8 is tried first, then those around the best of them
MAX_GRADIENTS = 20
ENOUGH = 1e-5  # of the peak loss: a smaller gain ends the descent


@dataclass(frozen=True, eq=False)
class VarProblem:
    """Equations 1 to 4 at one operating point."""

    network: Network
    band: Band
    objective: Objective
    point: OperatingPoint
    offset_pu: Floats
    kw: Floats
    lowest_kvar: Floats
    highest_kvar: Floats

    def at(self, kvar: Floats) -> OperatingPoint:
        return self.network.injecting(self.point, self.kw + 1j * kvar)

    def solve(self, kvar: Floats, start: Phasors | None = None) -> tuple[Phasors, Floats]:
        """Phasors and corrected magnitudes, for one set of vars or a batch."""
        volts = self.network.flow.solve(self.at(kvar), start)
        return volts, np.abs(volts) + self.offset_pu


def voltage_deviation(band: Band, v_pu: Floats) -> Floats:
    """V - 1 at the nodes out of band, else 0. Equation 6 is the sum of its squares.

    The middle of the band stands for 1 pu, so that it also serves a band that is not centred there.
    """
    outside = band.excess_pu(v_pu) > BAND_TOLERANCE_PU / 2
    watched = np.isfinite(band.low_pu)
    middle = (np.where(watched, band.low_pu, 1) + np.where(watched, band.high_pu, 1)) / 2
    return np.where(outside | np.isnan(v_pu), v_pu - middle, 0)


def compensate(
    problem: VarProblem, kvar: Floats, start: Phasors | None = None
) -> tuple[Floats, int]:
    """The Var loop's set points, and how many gradients they took.

    Out of band it descends eq. 6 until the band is reached. In band it descends the loss.
    """
    network, band = problem.network, problem.band
    kvar = np.clip(kvar, problem.lowest_kvar, problem.highest_kvar)
    volts, v_pu = problem.solve(kvar, start)
    restoring = bool(voltage_deviation(band, v_pu).any())
    enough = 1e-9 if restoring else ENOUGH * network.peak_loss_kw

    def cost(kvar: Floats, volts: Phasors, v_pu: Floats) -> Floats:
        deviation: Floats = np.sum(voltage_deviation(band, v_pu) ** 2, axis=-1)
        if restoring:
            return np.where(np.isnan(deviation), np.inf, deviation)
        loss = network.flow.objective_kw(problem.at(kvar), volts, problem.objective)
        return np.where(deviation == 0, loss, np.inf)

    value = float(cost(kvar, volts, v_pu))
    count = 0
    while count < MAX_GRADIENTS:
        count += 1
        if restoring:
            weights = 2 * voltage_deviation(band, v_pu)
            by_leg = network.flow.voltage_gradient(problem.at(kvar), volts, weights)
        else:
            by_leg = network.flow.objective_gradient(problem.at(kvar), volts, problem.objective)
        direction = -network.gather(by_leg)
        direction *= np.where(
            direction > 0, kvar < problem.highest_kvar, kvar > problem.lowest_kvar
        )
        if not direction.any():
            break
        direction /= np.abs(direction).max()
        span_kvar = max((problem.highest_kvar - problem.lowest_kvar).max(), FIRST_STEP_KVAR)
        powers = np.arange(0, np.log(span_kvar / FIRST_STEP_KVAR) / np.log(GAMMA) + COARSE, COARSE)
        for _ in ("coarse", "fine"):
            steps = FIRST_STEP_KVAR * GAMMA ** powers[:, None]  # eq. 8
            tries = np.clip(
                kvar + steps * direction, problem.lowest_kvar, problem.highest_kvar
            )  # eq. 7
            solved, magnitudes = problem.solve(tries, volts)
            costs = cost(tries, solved, magnitudes)
            best = int(np.argmin(costs))  # the first of equals: the least support that will do
            powers = powers[best] + np.arange(1 - COARSE, COARSE)
        if not costs[best] < value - enough:
            break
        kvar, volts, v_pu, value = tries[best], solved[best], magnitudes[best], float(costs[best])
        if restoring and value == 0:
            break
    return kvar, count
