"""What both loops see in one cycle, and their memory of attempts that could not help."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vvcd.control.plan import Authority
from vvcd.control.station import BAND_TOLERANCE_PU, Band
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats, Ints
from vvcd.values import Loop

RETRY = 0.15  # of a margin: after an attempt that could not help, a node must take this much more


@dataclass(frozen=True, eq=False)
class Situation:
    band: Band
    state: FeederState
    authority: Authority
    margin_pu: Floats
    due: Collection[Loop]
    time_s: float

    @property
    def positions(self) -> Ints:
        return self.state.point.positions

    @cached_property
    def tap_options(self) -> bytes:
        """Changes whenever a stepper moves, or gains or loses a direction that it may move in."""
        positions, authority = self.positions, self.authority
        options = positions, authority.lowest < positions, authority.highest > positions
        return np.concatenate(options).tobytes()

    def margin_taken(self, v_pu: Floats) -> Floats:
        """The share of its margin that each node has taken: above 1 it is out of band."""
        return 1 + (self.band.excess_pu(v_pu) - BAND_TOLERANCE_PU) / self.margin_pu


class LastAttempt:
    """How much of its margin each node still took after a loop last did its best."""

    def __init__(self, nodes: int) -> None:
        self.left = np.zeros(nodes)
        self._tap_options = b""

    def fade(self, now: Situation) -> None:
        """It stands only while the node gets no better and the taps' options stay the same."""
        taken = now.margin_taken(now.state.v_pu)
        if now.tap_options != self._tap_options:
            self._tap_options, taken = now.tap_options, np.zeros_like(taken)
        self.left = np.minimum(self.left, taken)

    def cause_to_retry(self, now: Situation, v_pu: Floats, limit: float) -> str | None:
        """The side on which a node takes more than `limit`, and more than it was left with."""
        beyond = now.margin_taken(v_pu) - np.maximum(limit, self.left + RETRY)
        band, node = now.band, beyond.argmax()
        if beyond[node] <= 0:
            return None
        high = 2 * v_pu[node] > band.low_pu[node] + band.high_pu[node]
        return "overvoltage" if high else "undervoltage"
