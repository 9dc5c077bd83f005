"""What inverters do by themselves: on the curves in force, and when they are left alone."""

from collections.abc import Sequence
from functools import lru_cache
from math import sqrt

import numpy as np

from vvcd.control.capacity import var_limits_kvar
from vvcd.control.curves import Curves, feedback_of
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Bools, Floats
from vvcd.values import Curve, InverterReading

OFFSET_WEIGHT = 0.3  # of each new look at a meter's offset: a reading may be older than the rest
MAX_UPDATES, SETTLED = 40, 2e-3  # vars have settled within this share of the rating


class OwnControl:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._offset_pu = np.full(len(station.feeder.inverters), np.nan)
        self._curves: list[Curve | None] = []
        self.in_force = Curves.of([None] * len(self._offset_pu))
        self.on_curve = np.zeros(len(self._offset_pu), dtype=bool)

    def better_left_alone(self, authority: Authority) -> dict[int, str]:
        return {
            i: why
            for name, i in self._station.inverters.items()
            if (reading := authority.readings[i])
            and (why := why_left_alone(self._station, name, reading))
        }

    def look(self, state: FeederState, readings: Sequence[InverterReading | None]) -> None:
        """Note each curve in force, and how its inverter's meter differs from the estimate."""
        curves = [r and (r.curve if r.held else r.own_curve) for r in readings]
        if curves != self._curves:
            self._curves, self.in_force = curves, Curves.of(curves)
            self.on_curve = np.array([curve is not None for curve in curves], dtype=bool)
        seen_pu = np.array([r and r.own_pu for r in readings], dtype=float)
        if not np.isnan(seen_pu).all():
            old, new = (
                self._offset_pu,
                seen_pu - feedback_of(self._station).at_inverters(state.v_pu),
            )
            blend = old + OFFSET_WEIGHT * (new - old)
            self._offset_pu = np.where(np.isnan(blend), np.fmax(old, new), blend)

    def own_pu(self, v_pu: Floats) -> Floats:
        """What each inverter would read at these node voltages."""
        offset_pu = np.where(np.isnan(self._offset_pu), 0, self._offset_pu)
        return feedback_of(self._station).at_inverters(v_pu) + offset_pu

    def settle(
        self,
        curves: Curves,
        following: Bools,
        v_pu: Floats,
        kvar: Floats,
        limits: tuple[Floats, Floats],
    ) -> Floats:
        """The vars once those `following` have come to rest, from `kvar` and its voltages.

        If they are at rest already, that is `kvar` itself.
        """
        feedback, groups = feedback_of(self._station), self._station.groups
        start_pu, share = self.own_pu(v_pu), following / (1 + feedback.gain(curves))
        close_kvar = SETTLED * self._station.network.rating_kva
        change = np.zeros(len(kvar))
        for update in range(MAX_UPDATES):
            own_pu = start_pu + groups.total(change) @ feedback.on_inverters
            step = share * (curves.kvar_at(own_pu).clip(*limits) - kvar - change)
            if (np.abs(step) <= close_kvar).all():
                return kvar + change + step if update else kvar
            change += step
        return kvar + change

    def alone(self, authority: Authority, kw: Floats, kvar: Floats) -> tuple[Floats, Floats]:
        """The kW and kvar at each one's own power factor, if vvcd held nothing."""
        readings = authority.readings
        factor = np.array([(r and r.own_power_factor) or 1 for r in readings], dtype=float)
        ours = np.array([r is not None for r in readings], dtype=bool)
        kw = np.minimum(kw, authority.ratings.rating_kva * np.abs(factor))  # as IEEE 1547 asks
        own_kvar = kw * np.sqrt(1 - factor**2) / factor
        return kw, np.where(ours, own_kvar.clip(*var_limits_kvar(authority.ratings, kw)), kvar)


def why_left_alone(station: Station, name: str, reading: InverterReading) -> str:
    """Why its own control does better than what `adaptive` could send it; else empty."""
    if not (reading.own_curve or reading.own_power_factor):
        return ""
    control, i = station.site.control, station.inverters[name]
    if control.strategy != "adaptive":
        return ""
    if (
        reading.own_curve
        and control.dispatch == "curve"
        and (reading.why_no_curves or name in _rationed_to_none(station))
    ):
        return "its own volt-var curve answers faster than fixed vars could"
    factor, peak_kw = reading.own_power_factor or 1, station.network.peak_kw[i]
    kva = reading.rating_kva or station.ratings.rating_kva[i]
    if factor < 0 and not (control.curtail and reading.takes_limit):
        own_kvar = min(peak_kw / -factor, kva) * sqrt(1 - factor**2)
        if own_kvar > sqrt(max(kva**2 - peak_kw**2, 0)):
            return "at full sun its own power factor absorbs more vars than vvcd could ask for"
    return ""


@lru_cache(maxsize=2)
def _rationed_to_none(station: Station) -> set[str]:
    return {entry.name for entry in station.site.inverter if not entry.curves_per_day}
