"""The largest size that fits, in few trials."""

from collections.abc import Callable
from math import inf, sqrt

FIRST_STRIDE = 0.85  # of the resolution, so that a good guess ends in two trials despite rounding
LONGEST_STRIDE = 4


def largest(
    fits: Callable[[float], bool], guess: float, least: float, most: float, resolution: float
) -> tuple[float, float]:
    """A size that fits, or 0; and one that does not, or infinity if `most` fits.

    They differ by no more than `resolution` times the first, or else by about `least`. The trials
    stride away from the guess, ever further, until the answer is between two. Then they halve that.
    """
    low, high, stride = 0.0, inf, 1 + FIRST_STRIDE * resolution
    size, least = guess, _rounded(least)
    while low < most and high - low > max(resolution * low, least):
        size = min(max(_rounded(size), least), most)
        if fits(size):
            low = size
        else:
            high = size
        size = low * stride if high == inf else sqrt(low * high) if low else high / stride
        stride = min(stride**2, LONGEST_STRIDE)
    return low, high


def _rounded(size: float) -> float:
    return float(f"{size:.3g}")
