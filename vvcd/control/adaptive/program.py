"""A quadratic program with soft limits and some whole numbers, for the DAQP solver."""

from dataclasses import dataclass

import daqp
import numpy as np

from vvcd.errors import NoSolutionError
from vvcd.grid.model import Floats

_SOFT = 8  # DAQP's mark for a row that may be broken at a price


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise x'Hx / 2 + g'x, plus the square of whatever `rows @ x` has over `room`."""

    hessian: Floats
    gradient: Floats
    lowest: Floats
    highest: Floats
    rows: Floats
    room: Floats

    def cost(self, x: Floats) -> float:
        excess = np.maximum(self.rows @ x - self.room, 0)
        return float(x @ (self.hessian @ x / 2 + self.gradient) + excess @ excess)

    def solve(self, steppers: int) -> Floats:
        """The last unknowns are each stepper's steps up, and then its steps down.

        Each that comes out as a fraction is tried rounded both ways, the largest first.
        Raises NoSolutionError if the solver gives up.
        """
        count, model = len(self.gradient), daqp.Model()
        upper = np.append(self.highest, self.room)
        lower = np.append(self.lowest, np.full(len(self.room), -1e30))
        sense = np.repeat(np.array([0, _SOFT], dtype=np.intc), [count, len(self.room)])
        status, _ = model.setup(self.hessian, self.gradient, self.rows, upper, lower, sense)
        if status < 0:
            raise NoSolutionError(f"the solver, DAQP, refused the program with status {status}")
        model.soft_weights(rho_l=np.full(len(upper), 0.5), rho_u=np.full(len(upper), 0.5))
        x = _answer(model)
        up = count - 2 * steppers + np.arange(steppers)
        for _ in range(steppers):
            steps = x[up] - x[up + steppers]
            if not (is_fraction := ~np.isclose(steps, np.rint(steps), atol=1e-3)).any():
                break
            i, tries = (np.abs(steps) * is_fraction).argmax(), []
            for whole in np.floor(steps[i]), np.ceil(steps[i]):
                low, high, pair = lower.copy(), upper.copy(), [up[i], up[i] + steppers]
                low[pair] = high[pair] = max(whole, 0), max(-whole, 0)
                model.update(bupper=high, blower=low)
                tries.append((_answer(model), low, high))
            x, lower, upper = min(tries, key=lambda each: self.cost(each[0]))
        return x.clip(self.lowest, self.highest)


def _answer(model: daqp.Model) -> Floats:
    x, _, status, _ = model.solve()
    if status < 1:
        raise NoSolutionError(f"the solver, DAQP, ended with status {status}")
    return np.array(x)
