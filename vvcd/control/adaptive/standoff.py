"""Patience while no setting holds the band, or the taps would chase every flicker of load."""

from dataclasses import replace

import numpy as np

from vvcd.control.cascade import regions
from vvcd.control.plan import Authority
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.model import Floats, Ints

LASTS_S = 900  # from the last search that failed, and from a step to its reversal
WORSE_PU = 0.005  # nearly a tap step: a violation that grows by this much is no flicker


class Standoff:
    def __init__(self, station: Station) -> None:
        band, steppers = station.band, len(station.feeder.steppers)
        self._band, self._reached = band, regions(station.network).any(axis=0)
        self._left_pu, self._until_s = np.zeros(len(band.low_pu)), -np.inf
        # Of each stepper's last move in a standoff.
        self._direction = np.zeros(steppers, dtype=np.intp)
        self._moved_s = np.zeros(steppers)

    def lasts(self, v_pu: Floats, now_s: float) -> bool:
        """A recent search left nodes out of band. None is much further out, and no other is out."""
        borne_pu = np.where(self._left_pu > 0, self._left_pu + WORSE_PU, BAND_TOLERANCE_PU)
        if now_s >= self._until_s or (self._band.excess_pu(v_pu) > borne_pu)[self._reached].any():
            self.end()
        return now_s < self._until_s

    def end(self) -> None:
        self._until_s, self._direction = -np.inf, 0 * self._direction

    def narrow(self, authority: Authority, positions: Ints, now_s: float) -> Authority:
        """The authority, without any step that would undo a recent move."""
        direction = self._direction * (now_s - self._moved_s < LASTS_S)
        return replace(
            authority,
            lowest=np.where(
                direction > 0, np.maximum(positions, authority.lowest), authority.lowest
            ),
            highest=np.where(
                direction < 0, np.minimum(positions, authority.highest), authority.highest
            ),
        )

    def note_steps(self, steps: Ints, now_s: float) -> None:
        if now_s < self._until_s:
            self._direction = np.where(steps, np.sign(steps), self._direction)
            self._moved_s[steps != 0] = now_s

    def note_search(self, expected_pu: Floats, now_s: float) -> None:
        """A node above every stepper is no reason to be slow for the others."""
        left_pu = np.maximum(self._band.excess_pu(expected_pu), 0)
        if (left_pu[self._reached] > BAND_TOLERANCE_PU).any():
            self._left_pu, self._until_s = left_pu, now_s + LASTS_S
