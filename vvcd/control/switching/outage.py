"""The devices that have lost their voltage, and the lines that must be open for that."""

from collections.abc import Collection
from functools import lru_cache
from math import inf

import numpy as np

from vvcd.control.columns import Answers
from vvcd.control.station import Station
from vvcd.grid.model import LIVE_PU, Bools
from vvcd.grid.sections import WITNESSES, find_cuts
from vvcd.grid.switching import NORMAL, Configuration

# Some inverters give no voltage while they sleep. So its loss counts only in one that was giving
# this share of its rating, or that had shown a voltage while idle for this long.
PRODUCING, IDLE_S = 0.02, 600
MANY = 3  # this many dark devices are an outage though no line explains them, as of one phase


class OutageDetector:
    """Its arrays are by device."""

    def __init__(self, normal: Station) -> None:
        self._normal, count = normal, len(normal.devices)
        self._slots = {name: slot.start for name, slot in normal.voltage_slots.items()}
        self._live_v = np.full(count, np.nan)
        first_v = normal.sensors.nominal_v[list(self._slots.values())]
        self._live_v[[normal.places[name] for name in self._slots]] = LIVE_PU * first_v
        self._has_voltage = normal.among(self._slots)
        self._producing_kw = PRODUCING * normal.network.rating_kva
        self._inverters = slice(len(self._producing_kw))
        self._is_witness = np.zeros(count, dtype=bool)  # it would be believed if it went dark now
        self._idle_s = np.full(len(self._producing_kw), inf)  # since when
        self._is_lit, self._is_dark = np.zeros((2, count), dtype=bool)
        self.cuts = NORMAL  # the lines that must be open for that
        self._find_cuts = lru_cache(maxsize=1)(self._cuts)

    def read(self, answers: Answers) -> None:
        """One that falls silent in the dark stays dark, until another has its voltage back."""
        inverters, heard = self._inverters, answers.answered & self._has_voltage
        is_live = np.logical_or.reduce(answers.volts > self._live_v)
        # A tripped inverter's volts are unfit for the estimate, but show that its line is live.
        is_live[inverters] |= answers.inverters.floats("idle_v") > self._live_v[inverters]
        lit, dark = heard & is_live, heard & ~is_live & self._is_witness
        is_awake = lit.copy()
        is_awake[inverters] = self._is_awake(answers, lit[inverters])
        self._is_witness = np.where(lit, is_awake, self._is_witness)
        self._idle_s[dark[inverters]] = -inf  # it is no sleeper while it waits to start again
        is_back = (lit & self._is_dark).any()
        self._is_lit, self._is_dark = lit, dark if is_back else dark | self._is_dark

    @property
    def any_lit(self) -> bool:
        return bool(self._is_lit.any())

    @property
    def metered(self) -> list[str]:
        """The witnesses that never sleep, which a daemon that starts in an outage can believe."""
        return sorted({*self._normal.named(self._is_witness)} - self._normal.inverters.keys())

    def recall(self, metered: Collection[str]) -> None:
        self._is_witness |= self._normal.among(metered) & self._has_voltage

    def _is_awake(self, answers: Answers, lit: Bools) -> Bools:
        kw, at_s = answers.inverters.floats("kw"), answers.at_s[self._inverters]
        self._idle_s[lit] = np.where(kw > 0, inf, np.minimum(self._idle_s, at_s))[lit]
        return np.asarray((kw > self._producing_kw) | (at_s >= self._idle_s + IDLE_S))

    def explain(self, moved: Configuration) -> None:
        """Find the `cuts`, beyond what `moved` has open."""
        self.cuts = NORMAL
        if np.count_nonzero(self._is_dark) >= WITNESSES and self.any_lit:
            self.cuts = self._find_cuts(moved, *map(self._names, (self._is_dark, self._is_lit)))

    def disbelieve(self) -> None:
        """The load is there, so the dark devices only give no voltage until they have started."""
        self._is_witness &= ~self._is_dark
        self._is_dark[:] = False

    def _names(self, devices: Bools) -> frozenset[str]:
        return frozenset(self._normal.named(devices))

    def _cuts(self, moved: Configuration, *devices: frozenset[str]) -> Configuration:
        nodes = self._normal.sensors.nodes
        dark, lit = ([int(nodes[self._slots[name]]) for name in names] for names in devices)
        return find_cuts(self._normal.feeder, moved, dark, lit)

    def dead(self, station: Station) -> frozenset[str]:
        """The devices on dead line."""
        dead = self._normal.among(station.cut_off) & ~self._is_lit
        others = np.count_nonzero(self._is_dark & ~dead)
        is_outage = others and others >= (MANY if self.any_lit else WITNESSES)
        return self._names(dead | self._is_dark if is_outage else dead)
