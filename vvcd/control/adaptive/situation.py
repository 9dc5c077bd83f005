"""What both loops see in one cycle, and their memory of attempts that could not help."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vvcd.control.plan import Authority
from vvcd.control.station import BAND_TOLERANCE_PU, Band
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats, Ints
from vvcd.values import Loop

RETRY = 0.15  # of a margin: after an attempt that could not help, a node must take this much more


class Sun(NamedTuple):
    """A range of each inverter's output."""

    dull_kw: Floats
    bright_kw: Floats


@dataclass(frozen=True, eq=False)
class Situation:
    band: Band
    state: FeederState
    authority: Authority
    margin_pu: Floats
    recent: Sun
    possible: Sun  # what clouds may soon make of the present output
    due: Collection[Loop] = ()
    time_s: float = 0
    allowance_pu: Floats | None = None  # how far out of band each node may stay

    @property
    def positions(self) -> Ints:
        return self.state.point.positions

    @cached_property
    def tap_options(self) -> bytes:
        """Changes whenever a stepper moves, or gains or loses a direction that it may move in."""
        positions, authority = self.positions, self.authority
        options = positions, authority.lowest < positions, authority.highest > positions
        return np.concatenate(options).tobytes()

    def unrationed(self) -> "Situation":
        """As if any curve could be rewritten now: its shoulders will do much the same."""
        return replace(self, authority=replace(self.authority, free=self.authority.steered))

    def margin_taken(self, v_pu: Floats) -> Floats:
        """The share of its margin, with any allowance, that each node has taken."""
        inside_pu = self.band.excess_pu(v_pu) - BAND_TOLERANCE_PU + self.margin_pu
        return inside_pu / (
            self.margin_pu + (0 if self.allowance_pu is None else self.allowance_pu)
        )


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
        """If a node takes more than `limit`, and more than it was left with: the worse side."""
        taken = now.margin_taken(v_pu)
        if (taken <= np.maximum(limit, self.left + RETRY)).all():
            return None
        if not now.band.holds(now.state.v_pu):
            return now.band.side(now.state.v_pu)
        band, node = now.band, taken.argmax()
        high = 2 * v_pu[node] > band.low_pu[node] + band.high_pu[node]
        return "overvoltage" if high else "undervoltage"
