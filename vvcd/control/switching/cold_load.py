"""Headroom after an outage: the load comes back high, and the voltage rises as it falls again."""

from dataclasses import replace
from math import inf

import numpy as np

from vvcd.control.station import Band, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.switching import on

COLD_LOAD = 1.2  # times the usual: thermostats have lost their diversity
COLD_TIMES, LONGEST_S = 6, 3600  # it may last this many times as long as the outage did
PV_WAIT_S = 300  # until the PV is back, the low end needs all of the band
STARTED_S = 420  # by then each has the output for vars, which it would else give all at once
ENOUGH_PU = 0.002  # and no more than this inside it: a further step would soon be taken back
FALLEN = 0.9  # of the cold load: it is going, and the headroom has done its work
MOST_PU = 0.01  # of headroom, so that most of the band is left
ROOM_PU = 0.015  # it is kept only once the lowest node is this far inside, and while it stays in


class ColdLoad:
    def __init__(self, normal: Station) -> None:
        self._station = normal
        self._legs = np.zeros(len(normal.network.load_kva), dtype=bool)
        self._inverters: list[int] = []
        self._cold_kw: float | None = None  # when headroom was first kept
        self._died_s = self._back_s = self._until_s = inf
        self.aim = normal  # the station, with the band that the strategy is to keep

    def follow(self, station: Station, in_outage: bool, now_s: float) -> None:
        feeder, before = station.feeder, self._station.feeder
        back = on(feeder.legs.incidence, feeder.live & ~before.live)
        if back.any() and self._died_s < inf:
            self._legs, self._back_s = back & feeder.legs.is_load, now_s
            self._inverters = [i for i, each in enumerate(feeder.inverters) if back[each.legs[0]]]
            self._until_s = now_s + min(COLD_TIMES * (now_s - self._died_s), LONGEST_S)
        self._died_s = min(self._died_s, now_s) if in_outage else inf
        self._station = self.aim = station
        self._cold_kw = None

    def is_passing(self, now_s: float) -> bool:
        """The PV is not all back, or headroom is being kept."""
        return self._pv_is_returning(now_s) or self.aim is not self._station

    def _pv_is_returning(self, now_s: float) -> bool:
        return self._back_s <= now_s < self._back_s + 2 * PV_WAIT_S

    def starting(self, now_s: float) -> dict[int, str]:
        """The inverters to leave alone for now, and why."""
        if not self._back_s <= now_s < self._back_s + STARTED_S:
            return {}
        return dict.fromkeys(self._inverters, "it is starting again after an outage")

    def can_wait(self, state: FeederState, now_s: float) -> bool:
        """The PV is about to raise the voltages, and they are high enough until then."""
        room_pu = (state.v_pu - self._station.band.low_pu).min()
        return self._pv_is_returning(now_s) and room_pu > ENOUGH_PU

    def watch(self, state: FeederState, now_s: float) -> None:
        if now_s < self._back_s + PV_WAIT_S:
            return
        room_pu = (state.v_pu - self._station.band.low_pu).min()
        load_kw = float(state.point.power_kva.real @ self._legs)
        if now_s >= self._until_s:
            self.aim, self._back_s = self._station, inf
        elif self._cold_kw is None:
            if room_pu > ROOM_PU:
                self.aim = replace(self._station, band=self._narrowed(state))
                self._cold_kw = load_kw
        elif room_pu < 0 or load_kw < FALLEN * self._cold_kw:
            self.aim = self._station

    def _narrowed(self, state: FeederState) -> Band:
        network, band, power_kva = self._station.network, self._station.band, state.point.power_kva
        warm_kva = np.where(self._station.feeder.legs.is_load, power_kva / COLD_LOAD, power_kva)
        rise_pu = network.response(replace(state.point, power_kva=warm_kva[None]), state.volts)[0]
        return Band(band.low_pu, band.high_pu - np.clip(rise_pu[0], 0, MOST_PU))
