"""When inverters trip, and how they enter service again: IEEE 1547-2018, category III."""

import numpy as np
from numpy.typing import NDArray

from ..days.day import Floats
from .wiring import LIVE_PU

LOW_PU, LOW_S = 0.88, 21
HIGH_PU, HIGH_S = 1.1, 13
AT_ONCE_PU = 1.2
ENTER_PU = (0.917, 1.06)  # the top is the highest that the standard lets a utility choose
WAIT_S = 300  # with the voltage in that range
RAMP_S = 300  # then from no watts to all


class Protection:
    """Without `trips`, only an inverter that loses its supply stops."""

    def __init__(self, count: int, trips: bool) -> None:
        self._trips = trips
        self._low_s, self._high_s = np.zeros(count), np.zeros(count)
        self._wait_s = np.zeros(count)  # still to go before it enters service
        self.allowed = np.ones(count)  # the share of its peak watts
        self.watching = trips  # False while nothing but switching could change anything

    @property
    def running(self) -> NDArray[np.bool_]:
        return self._wait_s <= 0

    def update(self, lowest_pu: Floats, highest_pu: Floats, elapsed_s: float) -> None:
        """From the extremes over each inverter's legs, which stood for that long."""
        self._low_s = (self._low_s + elapsed_s) * (lowest_pu < LOW_PU)
        self._high_s = (self._high_s + elapsed_s) * (highest_pu > HIGH_PU)
        stopping = lowest_pu < LIVE_PU
        if self._trips and elapsed_s:
            stopping |= (
                (self._low_s >= LOW_S) | (self._high_s >= HIGH_S) | (highest_pu > AT_ONCE_PU)
            )
        stopping |= ~self.running & ((lowest_pu < ENTER_PU[0]) | (highest_pu > ENTER_PU[1]))
        ramped = np.minimum(self.allowed + elapsed_s / RAMP_S, 1)
        self.allowed = ramped * (self.running & ~stopping)
        self._wait_s = np.where(stopping, WAIT_S, self._wait_s - elapsed_s)
        self.watching = self._trips or bool((self.allowed < 1).any())
