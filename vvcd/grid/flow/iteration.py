"""Find where a map of phasors stands still."""

from collections.abc import Callable
from statistics import median

import numpy as np

from vvcd.grid.model import Floats, Phasors

MAX_ITERATIONS = 200
# Plain iteration goes on while each step is at most this share of the last. A batch is more
# patient, because its stragglers are then solved one by one.
BRISK, BRISK_IN_A_BATCH = 0.35, 0.85
MEMORY = 8  # the steps that Anderson's method combines

Step = Callable[[Phasors], Phasors]
largest = np.maximum.reduce  # ndarray.max adds a Python call, which a small feeder feels


def settle(step: Step, start: Phasors, tolerance: float) -> tuple[Phasors, Floats]:
    """The last result of `step`, and the most that it moved; for a batch, in each column."""
    if start.ndim > 1:
        return _settle_batch(step, start, tolerance)
    guess, before = start, np.inf
    for iteration in range(MAX_ITERATIONS):
        result = step(guess)
        moved = largest(np.abs(result - guess), initial=0)
        if not moved > tolerance:
            break
        if moved > BRISK * before:
            return _accelerate(step, guess, result, tolerance)
        # The first step only undoes what is stale in the start, and shows no rate.
        guess, before = result, moved if iteration else np.inf
    return result, moved


def _settle_batch(step: Step, start: Phasors, tolerance: float) -> tuple[Phasors, Floats]:
    """Stops when no column both needs more steps and gains by them.

    Under constant power the errors' rates come in pairs of opposite sign. Leaning away from the
    guess before the last, as Chebyshev's method does, then halves the rate.
    """
    older, guess, before, lean = start, start, np.array(np.inf), 0.0
    for iteration in range(MAX_ITERATIONS):
        result = step(guess)
        moved = largest(np.abs(result - guess), axis=0, initial=0)
        gaining = (moved > tolerance) & (moved < BRISK_IN_A_BATCH * before)
        if not gaining.any():
            break
        if iteration == 2:
            rate = median((moved[gaining] / before[gaining]).tolist())
            lean = 2 / (1 + np.sqrt(1 - rate**2)) - 1
        if lean:
            older -= result
            older *= lean
            result -= older
        older, guess, before = guess, result, moved if iteration else before
    return result, moved


def _accelerate(
    step: Step, guess: Phasors, result: Phasors, tolerance: float
) -> tuple[Phasors, Floats]:
    """Anderson's method. Its weights are real, because the maps conjugate their argument."""
    results, residuals = np.zeros((2, MEMORY, 2 * len(result)))
    products = np.zeros((MEMORY, MEMORY))
    residual = result - guess
    guess = result
    for iteration in range(MAX_ITERATIONS):
        last_result, last_residual = result, residual
        result = step(guess)
        residual = result - guess
        moved = largest(np.abs(residual))
        if not tolerance < moved < np.inf:
            break
        slot, count = iteration % MEMORY, min(iteration + 1, MEMORY)
        rise = (residual - last_residual).view(float)
        scale = 1 / (np.sqrt(rise @ rise) or 1)
        np.multiply(rise, scale, out=residuals[slot])
        np.multiply((result - last_result).view(float), scale, out=results[slot])
        products[slot, :count] = products[:count, slot] = residuals[:count] @ residuals[slot]
        products[slot, slot] += 1e-10  # steps that repeat each other must not make it singular
        weights = np.linalg.solve(
            products[:count, :count], residuals[:count] @ residual.view(float)
        )
        guess = result - (weights @ results[:count]).view(complex)
    return result, moved
