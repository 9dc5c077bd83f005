"""Many volt-var curves at once, and the vars at which they and the feeder agree."""

from collections.abc import Callable, Mapping

import numpy as np

from vvcd.values import Curve

from ..days.day import Floats
from .points import InverterPoint

SETTLED = 0.001  # of an inverter's rating: too few vars to move a voltage by 0.0001 pu
MOST_ROUNDS = 50  # the steepest curves that IEEE 1547 allows take about ten on a weak feeder
LEAST_PACE = 0.01


def default_curve(point: InverterPoint) -> Curve:
    """IEEE 1547-2018's, for category B."""
    most_kvar = 0.44 * point.rating_kva
    kvar = (min(most_kvar, point.inject_kvar), 0.0, 0.0, -min(most_kvar, point.absorb_kvar))
    return Curve((0.92, 0.98, 1.02, 1.08), kvar, response_s=5)


class Curves:
    """The curves of the inverters in `rows`, each as a start and a sum of ramps."""

    def __init__(self, curves: Mapping[int, Curve]) -> None:
        self.rows = np.array(list(curves), dtype=np.intp)
        self.response_s = np.array([curve.response_s for curve in curves.values()])
        size = max((len(curve.kvar) for curve in curves.values()), default=1)

        def table(rows: list[tuple[float, ...]]) -> Floats:
            return np.array([(*row, *row[-1:] * (size - len(row))) for row in rows]).reshape(
                -1, size
            )

        volts_pu = table([curve.volts_pu for curve in curves.values()])
        kvar = table([curve.kvar for curve in curves.values()])
        self._first_kvar, self._from_pu = kvar[:, 0], volts_pu[:, :-1]
        self._width_pu = np.maximum(np.diff(volts_pu), 1e-9)
        self._slope = np.diff(kvar) / self._width_pu

    def kvar_at(self, volts_pu: Floats) -> Floats:
        """`volts_pu` has every inverter's; the answer has those of `rows`."""
        along_pu = np.maximum(volts_pu[self.rows, None] - self._from_pu, 0)
        ramps: Floats = (self._slope * np.minimum(along_pu, self._width_pu)).sum(axis=1)
        return self._first_kvar + ramps


def settle(start: Floats, gap: Floats, try_out: Callable[[Floats], Floats]) -> None:
    """Try vars until the gap to what the curves then ask for is closed. All are shares of ratings.

    Jumping to the curves' answer would overshoot and hunt, as no inverter that lags does. So each
    round goes part of the way, at a pace taken from how the gap answered the round before.
    """
    shares, pace, fastest = start, 0.5, 1.0
    for _ in range(MOST_ROUNDS):
        if np.abs(gap).max() <= SETTLED:
            return
        move = pace * gap
        shares = shares + move
        before, gap = gap, try_out(shares)
        if gap @ gap > before @ before:
            fastest = max(fastest / 2, LEAST_PACE)
        closed = before - gap
        pace = min(max(float(move @ closed / (closed @ closed + 1e-30)), LEAST_PACE), fastest)
