"""The devices that have lost their voltage, and the lines that must be open for that."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from math import inf

from vvcd.control.station import Station
from vvcd.grid.model import LIVE_PU
from vvcd.grid.sections import WITNESSES, find_cuts
from vvcd.grid.switching import NORMAL, Configuration
from vvcd.values import InverterReading, MeterReading, Sample, StepperReading, SwitchReading

# Some inverters give no voltage while they sleep. So its loss counts only in one that was giving
# this share of its rating, or that had shown a voltage while idle for this long.
PRODUCING, IDLE_S = 0.02, 600
MANY = 3  # this many dark devices are an outage though no line explains them, as of one phase


class OutageDetector:
    def __init__(self, normal: Station) -> None:
        self._normal = normal
        self._slots = {name: slot.start for name, slot in normal.voltage_slots.items()}
        nominal_v = normal.sensors.nominal_v
        self._live_v = {name: LIVE_PU * float(nominal_v[i]) for name, i in self._slots.items()}
        rating_kva = normal.network.rating_kva.tolist()
        self._producing_kw = {n: PRODUCING * rating_kva[i] for n, i in normal.inverters.items()}
        self._witnesses: set[str] = set()  # those that would be believed if they went dark now
        self._idle_s: dict[str, float] = {}  # since when
        self.lit: set[str] = set()
        self._dark: set[str] = set()
        self.cuts = NORMAL  # the lines that must be open for that
        self._find_cuts = lru_cache(maxsize=1)(self._cuts)

    def read(self, samples: Mapping[str, Sample]) -> None:
        """One that falls silent in the dark stays dark, until another has its voltage back."""
        lit, dark = set(), set()
        for name, live_v in self._live_v.items():
            reading, at_s, error, _, _ = samples[name]
            if reading is None or error or isinstance(reading, SwitchReading):
                continue
            if _is_above(reading, live_v):
                lit.add(name)
                if not isinstance(reading, InverterReading) or self._is_awake(name, reading, at_s):
                    self._witnesses.add(name)
                else:
                    self._witnesses.discard(name)
            elif name in self._witnesses:
                dark.add(name)
                self._idle_s[name] = -inf  # it is no sleeper while it waits to start again
        self.lit, self._dark = lit, dark if lit & self._dark else dark | self._dark

    @property
    def metered(self) -> list[str]:
        """The witnesses that never sleep, which a daemon that starts in an outage can believe."""
        return sorted(self._witnesses - self._producing_kw.keys())

    def recall(self, metered: Iterable[str]) -> None:
        self._witnesses |= self._live_v.keys() & metered

    def _is_awake(self, name: str, reading: InverterReading, at_s: float) -> bool:
        kw = reading.kw or 0
        self._idle_s[name] = min(self._idle_s.get(name, inf), at_s) if kw <= 0 else inf
        return kw > self._producing_kw[name] or at_s - self._idle_s[name] >= IDLE_S

    def explain(self, moved: Configuration) -> None:
        """Find the `cuts`, beyond what `moved` has open."""
        self.cuts = NORMAL
        if len(self._dark) >= WITNESSES and self.lit:
            self.cuts = self._find_cuts(moved, frozenset(self._dark), frozenset(self.lit))

    def disbelieve(self) -> None:
        """The load is there, so the dark devices only give no voltage until they have started."""
        self._witnesses -= self._dark
        self._dark = set()

    def _cuts(self, moved: Configuration, *devices: frozenset[str]) -> Configuration:
        nodes = self._normal.sensors.nodes
        dark, lit = ([int(nodes[self._slots[name]]) for name in names] for names in devices)
        return find_cuts(self._normal.feeder, moved, dark, lit)

    def dead(self, station: Station) -> frozenset[str]:
        """The devices on dead line."""
        dead = station.cut_off - self.lit
        others = self._dark - dead
        return dead | others if len(others) >= (MANY if self.lit else WITNESSES) else dead


def _is_above(reading: InverterReading | StepperReading | MeterReading, live_v: float) -> bool:
    """A tripped inverter's volts are unfit for the estimate, but show that its line is live."""
    for volts in reading.volts:
        if volts and volts > live_v:
            return True
    return isinstance(reading, InverterReading) and (reading.idle_v or 0) > live_v
