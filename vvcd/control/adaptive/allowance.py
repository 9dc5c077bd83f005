"""A node that no setting can mend may stay as far out of band as it would be without vvcd.

The feeder's own controls then show that all the limits can be met at once, so no sound node is
dragged out of band for it, and no tap chases it.
"""

from contextlib import suppress
from math import inf

import numpy as np

from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import Situation
from vvcd.control.capacity import var_limits_kvar
from vvcd.control.curves import Curves
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.errors import NoSolutionError
from vvcd.grid.model import Floats, Ints
from vvcd.grid.own_controls import settle_positions
from vvcd.values import Alarm

READIER_PU = 0.006  # than the own controls, which may stand anywhere in their deadband
LEAST_PU = 0.01  # an allowance this wide ends the taps' pursuit of a node that is only just out
ENOUGH = 3  # times the least violation, which high and low nodes shared: one side must bear it all
# A node that nothing mended for this long keeps its allowance for a while. To hold it just inside
# the band whenever that becomes possible would take a step for every change of load.
CHRONIC_S, LINGER_S = 900, 3 * 3600
ROUNDS = 2  # of the regulators answering the inverters, and the inverters the regulators


class Allowance:
    def __init__(self, station: Station, optimiser: Optimiser) -> None:
        self._station, self._optimiser = station, optimiser
        self.granted_pu: Floats | None = None
        self._failing_since_s = inf  # no search has held the band since
        self._chronic_s = np.full(len(station.feeder.nodes), -inf)

    def review(self, now: Situation, best: Forecast) -> None:
        """`best` is the nearest that the feeder came to the band with no allowance."""
        holds, now_s = now.band.holds(best.v_pu), now.time_s
        self._failing_since_s = inf if holds else min(self._failing_since_s, now_s)
        eligible = (now_s - self._chronic_s < LINGER_S) | (not holds)
        self.granted_pu = None
        if not eligible.any():
            return
        with suppress(NoSolutionError):
            most_pu = max(ENOUGH * now.band.excess_pu(best.v_pu).max(), LEAST_PU)
            alone_pu = now.band.excess_pu(self._left_alone(now).v_pu)
            self.granted_pu = _unless_none(alone_pu.clip(0, most_pu) * eligible)
            if now_s - self._failing_since_s >= CHRONIC_S:
                self._chronic_s[alone_pu > 0] = now_s

    def in_sun(self, now: Situation, kw: Floats) -> Floats | None:
        """For the moment that the output changes to `kw`, before any regulator has answered."""
        alone = self._left_alone_at(now, kw, self._left_alone(now).point.positions)
        band, v_pu = now.band, alone.v_pu
        is_high = v_pu - band.low_pu > band.high_pu - v_pu
        worst_pu = np.where(is_high, (v_pu - band.high_pu).max(), (band.low_pu - v_pu).max())
        return _unless_none((worst_pu - READIER_PU).clip(0))

    def _left_alone(self, now: Situation) -> Forecast:
        """The feeder once every device has settled on its own control."""
        at = self._left_alone_at(now, now.state.kw, now.positions)
        for _ in range(ROUNDS):
            positions = settle_positions(self._station.network, at.point, at.volts)
            if (positions == at.point.positions).all():
                break
            at = self._left_alone_at(now, now.state.kw, positions)
        return at

    def _left_alone_at(self, now: Situation, kw: Floats, positions: Ints) -> Forecast:
        """The feeder with this sun and these taps, and every inverter on its own control."""
        own, authority, state = self._optimiser.own_control, now.authority, now.state
        kw, kvar = own.alone(authority, kw, state.kvar)
        at = self._optimiser.foresee(state, kw, kvar, positions, state.volts)
        curves = [reading and reading.own_curve for reading in authority.readings]
        if not any(curves):
            return at
        following = np.array([curve is not None for curve in curves])
        limits = var_limits_kvar(authority.ratings, kw)
        kvar = own.settle(Curves.of(curves), following, at.v_pu, kvar, limits)
        return self._optimiser.foresee(state, kw, kvar, positions, at.volts)

    def alarms(self, now: Situation) -> tuple[Alarm, ...]:
        if self.granted_pu is None:
            return ()
        v_pu = now.state.v_pu
        excess_pu = np.where(self.granted_pu > 0, now.band.excess_pu(v_pu), 0)
        if excess_pu.max() <= BAND_TOLERANCE_PU:
            return ()
        node = excess_pu.argmax()
        name = self._station.feeder.nodes[node]
        text = (
            f"Node {name} is at {v_pu[node]:.4f} pu, and no setting that vvcd may use brings it "
            "into the band without pushing others out. vvcd goes on serving the rest. If that "
            "lasts, mend the feeder there, or add its bus to ignore_buses."
        )
        return (Alarm("out_of_band", name, text),)


def _unless_none(allowance_pu: Floats) -> Floats | None:
    return allowance_pu if allowance_pu.max() > BAND_TOLERANCE_PU else None
