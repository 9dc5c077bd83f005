"""The configuration in force, and the station that is built for it."""

from collections.abc import Iterator
from concurrent.futures import Future

from vvcd.control.columns import Answers
from vvcd.control.intents import some
from vvcd.control.observer import Observer
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.control.switching.background import Background
from vvcd.control.switching.inference import Inference
from vvcd.control.switching.outage import OutageDetector
from vvcd.control.switching.positions import Positions, SwitchState
from vvcd.control.switching.suspicion import REVIEW_S
from vvcd.errors import NoSolutionError
from vvcd.grid.sections import Sections
from vvcd.grid.switching import NORMAL, Configuration
from vvcd.values import Alarm, Event, Loop

TRANSFER_S = 90  # a loop is taken for the first half of a transfer, unless it lasts longer


class Follower:
    def __init__(self, normal: Station, background: Background) -> None:
        self._normal, self._background = normal, background
        self.positions = positions = Positions(normal)
        self.outage = OutageDetector(normal)
        self._sections = sections = Sections(normal.feeder, positions.names)
        self._inference = Inference(normal, sections, positions, self.outage, background)
        self._build: tuple[Configuration, Future[Station | None]] | None = None
        self.station = self.whole = normal  # `whole` is the last one with nothing cut off
        self.dead: frozenset[str] = frozenset()  # devices
        self._looped = False
        self._halfway = False  # the loop is new, or vvcd is still checking whether it has ended
        self._changed_s = 0.0
        # Taken to have closed when their section came back, which a tie may be feeding instead.
        self._assumed = NORMAL
        self.switches: tuple[SwitchState, ...] = tuple(positions.states(NORMAL))

    def read(self, answers: Answers, now_s: float) -> None:
        """Follow what the switches report, and what the devices' voltages show to be dead."""
        self.positions.read(answers.poll)
        self.outage.read(answers)
        self._follow(now_s)

    def examine(self, observer: Observer, snapshot: Snapshot) -> None:
        """Follow what the estimate shows."""
        if not self._build and self._inference.watch(observer, snapshot):
            self._follow(snapshot.now_s)

    def state(self, name: str, closed: bool | None) -> str:
        """As `Positions.state`. The next poll follows it."""
        line = self.positions.state(name, closed)
        self.switches = tuple(self.positions.states(self.outage.cuts, self._assumed))
        return line

    def _follow(self, now_s: float) -> None:
        self.outage.explain(self.positions.moved)
        wanted = self.positions.moved ^ self.outage.cuts
        if wanted == self.station.moved:
            self._build = None
        elif not self._build or self._build[0] != wanted:
            self._build = wanted, self._background(lambda: self._station_for(wanted))
        if self._build and self._build[1].done() and (station := self._build[1].result()):
            self._assumed = self._reclosed(station)
            self.station, self._build, self._changed_s = station, None, now_s
            self._looped = self._halfway = self._sections.closes_loop(station.moved)
            self.whole = self.whole if self._nodes_out(station) else station
        self._halfway &= now_s - self._changed_s < TRANSFER_S or bool(self.waiting)
        if now_s - self._changed_s > REVIEW_S:
            self._assumed = NORMAL
        self.dead = self.outage.dead(self.station)
        self.switches = tuple(self.positions.states(self.outage.cuts, self._assumed))

    def _reclosed(self, station: Station) -> Configuration:
        lines, was = self._normal.feeder.wiring.lines, self.station
        is_restored = self._nodes_out(station) < self._nodes_out(was)
        return frozenset(n for n in was.moved - station.moved if is_restored and lines[n].closed)

    def _station_for(self, moved: Configuration) -> Station | None:
        if known := [each for each in (self._normal, self.whole) if each.moved == moved]:
            return known[0]
        try:
            return self._normal.switched(moved)
        except NoSolutionError:
            return None

    def _nodes_out(self, station: Station) -> int:
        return int((self._normal.feeder.served & ~station.feeder.served).sum())

    @property
    def blackout(self) -> bool:
        """The whole feeder is dead."""
        return bool(self.dead) and not self.outage.any_lit

    @property
    def waiting(self) -> str:
        """Why no tap may move just now; else empty."""
        if self._build:
            return "" if self._build[1].done() and self.lost else "it is building the new network"
        return "it is checking whether the feeder was switched" * self._inference.examining

    @property
    def lost(self) -> str:
        """Why vvcd has no model of the feeder as it is; else empty."""
        if self._build and self._build[1].done() and not self._build[1].result():
            return "the model has no solution with the switches as they are"
        return "no position of the model's switches fits the readings" * self._inference.unexplained

    def postponed(self) -> set[Loop]:
        """The scheduled loops that wait. What they would gain on a loop is lost when it opens."""
        if self._halfway:
            return {"var", "tap"}
        return {"tap"} if self.waiting or self._looped else set()

    def announce(self) -> Event:
        """For the log, when a new station stands."""
        moved = self.station.moved
        how = f"as switched: {self._spell(moved, NORMAL)}" if moved else "in its normal state"
        return Event("outcome", f"Following the feeder {how}.", {"switched": sorted(moved)})

    def conditions(self) -> Iterator[Alarm]:
        positions = self.positions
        halfway = self._sections.closes_loop(self._build[0]) if self._build else self._halfway
        for name in positions.chattering:
            yield Alarm("bad_data", name, f"{name} is not believed: it keeps opening and closing.")
        if self.lost:
            text = f"The feeder seems to have been switched, but {self.lost}."
            yield Alarm("switched", "", f"{text} State them with `vvcd switch SITE NAME open`.")
        elif positions.moved != positions.told and not halfway:
            yield self._belief()
        still_live = self.waiting and self.station.cut_off - self.dead  # a tie may be feeding them
        if not still_live and (self.dead - self._normal.cut_off or self._nodes_out(self.station)):
            yield self._outage()

    def _belief(self) -> Alarm:
        moved, told, rival = self.positions.moved, self.positions.told, self._inference.rival
        text = f"The feeder has been switched: vvcd believes that {self._spell(moved, told)}"
        if rival is not None and rival != told:
            text += f"; or else that {self._spell(rival, told)}"
        mend = "Confirm or correct that with `vvcd switch`"
        return Alarm("switched", " ".join(sorted(moved ^ told)), f"{text}. {mend}.")

    def _outage(self) -> Alarm:
        lines = self._normal.feeder.wiring.lines
        opened = sorted(name for name in self.station.moved if lines[name].closed)
        text = "Part of the feeder is dead"
        if count := self._nodes_out(self.station):
            text += f": {count} nodes beyond {some(opened)}"
        devices = f" Without voltage: {some(sorted(self.dead))}." if self.dead else ""
        return Alarm("outage", "", f"{text}.{devices}")

    def _spell(self, moved: Configuration, before: Configuration) -> str:
        lines = self._normal.feeder.wiring.lines
        return " and ".join(
            f"{name} is {'open' if lines[name].closed == (name in moved) else 'closed'}"
            for name in sorted(moved ^ before)
        )
