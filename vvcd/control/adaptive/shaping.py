"""Curves within IEEE 1547's ranges, from four numbers in which their vars are linear.

    inject  ‾‾\\                 The knees lie as far apart as the standard allows: at 0.97 and
               \\___             1.03 pu in category B, and both at 1 pu in category A. The numbers
                   ‾‾\\          are the vars at 1 pu, and how far the vars fall over the width of
    absorb            \\__       the narrowest shoulder: above, below and between the knees.

Fixed vars have three: the set point, and what later polls would add in bright and in dull sun.
All are shares of the inverter's rating.
"""

import numpy as np

from vvcd.control.adaptive.scenarios import BRIGHT, DULL, NAMES, TIME
from vvcd.control.adaptive.settings import Settings
from vvcd.control.capacity import OBLIGED_VARS
from vvcd.control.curves import FARTHEST_PU, KNEE_PU, SHOULDER_PU, Curves, feedback_of
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats

LEVEL, ABOVE, BELOW, BETWEEN = range(4)
# No shoulder is flatter than that of the standard's default curve, as vvcd may lose its links.
DEFAULT_SHOULDER_PU = 0.06
MOST_VARS = 0.95  # of the rating: more, where vars come first, would shut out the rising sun


class Shapes:
    """Arrays of shapes are inverters x 4."""

    def __init__(self, station: Station, authority: Authority) -> None:
        ratings, self._on_curves = authority.ratings, authority.takes_curves
        self.rating_kva = kva = np.maximum(station.network.rating_kva, 1e-9)
        deadband = authority.readings.flags("takes_deadband")
        self.kind = self._on_curves * (1 + deadband)  # those of one kind can share a change
        self._knee_pu = KNEE_PU * deadband
        most_kvar = np.minimum(authority.most_kvar, MOST_VARS * ratings.rating_kva)
        self._inject = np.minimum(ratings.inject_kvar, most_kvar) / kva
        self._absorb = np.minimum(ratings.absorb_kvar, most_kvar) / kva
        self._steepest = feedback_of(station).steepest_kvar_per_pu * SHOULDER_PU / kva
        self._reach = (FARTHEST_PU - self._knee_pu) / SHOULDER_PU  # in narrowest shoulders

    def of(self, settings: Settings, kvar: Floats) -> Floats:
        """The shapes in force. For an inverter that vvcd has not taken, a level one at `kvar`."""
        corners_pu = 1 + np.outer([-1, -1, 1, 1], self._knee_pu)
        corners_pu += SHOULDER_PU * np.array([[-1], [0], [0], [1]])
        q1, q2, q3, q4 = np.where(settings.taken, settings.curves.at(corners_pu)[0], kvar)
        between = (q2 - q3) * SHOULDER_PU / (2 * KNEE_PU)
        later = settings.later_kvar * settings.taken
        above, below = np.where(self._on_curves, [q3 - q4, q1 - q2], later[[BRIGHT, DULL]])
        shapes_kvar = np.column_stack([(q2 + q3) / 2, above, below, between])
        return np.asarray(shapes_kvar / self.rating_kva[:, None])

    def basis(self, own_pu: Floats) -> Floats:
        """Scenarios x inverters x 4: the share of its rating that each number adds to its vars."""
        rise_pu, knee_pu = own_pu - 1, self._knee_pu
        middle_pu = rise_pu.clip(-knee_pu, knee_pu)
        beyond_pu = middle_pu - rise_pu
        sloping = np.stack([beyond_pu.clip(max=0), beyond_pu.clip(0), -middle_pu], -1) / SHOULDER_PU
        later = np.arange(len(NAMES))[:, None, None] == np.array([BRIGHT, DULL, -1])
        rest = np.where(self._on_curves[:, None], sloping, later)
        return np.concatenate([np.ones_like(rest[..., :1]), rest], axis=-1)

    def at_an_end(self, kvar: Floats, within: float) -> Bools:
        """Which of these vars are all that a curve may ask for, within a share of the rating."""
        shares = kvar / self.rating_kva
        ended = (shares > self._inject - within) | (shares < within - self._absorb)
        return np.asarray(ended & self._on_curves)

    def bounds(self) -> tuple[Floats, Floats]:
        span, none = self._inject + self._absorb, 0 * self._inject
        flattest = np.minimum(span / 2, OBLIGED_VARS) * SHOULDER_PU / DEFAULT_SHOULDER_PU
        lowest = np.where(self._on_curves, np.minimum(flattest, self._steepest), -span)
        highest = np.where(self._on_curves, self._steepest, span)
        return (
            np.column_stack([-self._absorb, lowest, lowest, none]),
            np.column_stack([self._inject, highest, highest, highest * (self._knee_pu > 0)]),
        )

    def ranges(self, own_pu: Floats) -> tuple[Floats, Floats]:
        """The standard's ranges, as rows x inverters x 4 times a shape, and the most of that.

        Each shoulder is no narrower than allowed, and ends beyond zero before it is too wide.
        One that no likely scenario reaches takes no room, as `apply` fits it to what is left.
        """
        one, none, knee = np.ones_like(self._reach), 0 * self._reach, self._knee_pu / SHOULDER_PU
        rows = [
            [-one, one, none, knee],
            [one, none, one, knee],
            [one, -self._reach, none, -knee],
            [-one, none, -self._reach, -knee],
        ]
        most = np.array([self._absorb, self._inject, none, none])
        factors, reached = np.array(rows).transpose(0, 2, 1), self.basis(own_pu)[TIME > 0].any(0)
        return factors * (reached | (factors < 0)), np.where(self._on_curves, most, np.inf)

    def apply(
        self, settings: Settings, inverters: Bools, shapes: Floats, own_pu: Floats
    ) -> Settings:
        """An upper shoulder that no likely scenario reaches is made as steep as is stable.

        A lower one is then as steep as the upper, since a steeper would slow the whole curve.
        """
        level, above, below, between = shapes.clip(*self.bounds()).T
        knee, knee_pu = self._knee_pu / SHOULDER_PU, self._knee_pu
        q2, q3 = (
            (level + way * knee * between).clip(-self._absorb, self._inject) for way in (1, -1)
        )
        high = np.where(own_pu[TIME > 0].max(axis=0) > 1 + knee_pu, above, self._steepest)
        low = np.where(own_pu[TIME > 0].min(axis=0) < 1 - knee_pu, below, high)
        high_pu, q4 = self._shoulder(q3, high, self._absorb)
        low_pu, q1 = self._shoulder(-q2, low, self._inject)
        volts_pu = 1 + np.column_stack([-knee_pu - low_pu, -knee_pu, knee_pu, knee_pu + high_pu])
        points = np.where(self._on_curves, [-q1, q2, q3, q4], level).T
        later = np.zeros((len(NAMES), len(level)))
        later[[BRIGHT, DULL]] = np.array([above, below]) * ~self._on_curves * self.rating_kva
        curves = Curves(volts_pu, points * self.rating_kva[:, None])
        return settings.with_curves(inverters, curves, later)

    def _shoulder(self, start: Floats, fall: Floats, limit: Floats) -> tuple[Floats, Floats]:
        """Its width, and where it ends."""
        widths = ((start + limit) / np.maximum(fall, 1e-9)).clip(1, self._reach)
        return widths * SHOULDER_PU, (start - fall * widths).clip(-limit, 0)
