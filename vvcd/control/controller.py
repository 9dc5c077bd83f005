"""From one poll's samples to the commands that may be sent: judge, estimate, decide, limit."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from math import inf
from typing import NamedTuple

from vvcd.control.adaptive.strategy import Adaptive
from vvcd.control.intents import advice, intents, tally
from vvcd.control.observer import Observer
from vvcd.control.paper.strategy import ShiBaran
from vvcd.control.plan import Authority, Plan, Strategy
from vvcd.control.safety.alarms import Alarms, device_conditions, left_held, mismatches, violation
from vvcd.control.safety.limiter import Limiter
from vvcd.control.snapshot import Judge, Snapshot
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Alarm, Command, Event, Loop, Mode, Sample


class View(NamedTuple):
    """What one cycle saw. It has no state and no authority while the feeder cannot be seen."""

    snapshot: Snapshot
    state: FeederState | None
    authority: Authority | None


class Controller:
    def __init__(self, station: Station, stale_s: float) -> None:
        self.station, self._stale_s = station, stale_s
        self._judge = Judge(station, stale_s)
        self.observer = Observer(station)
        adaptive = station.site.control.strategy == "adaptive"
        self._strategy: Strategy = Adaptive(station) if adaptive else ShiBaran(station)
        self.limiter = Limiter(station)
        self.alarms = Alarms()
        self.counts: Counter[str] = Counter()
        self.view: View | None = None  # replaced whole, so that another thread may read it
        self._decided_s = -inf
        self._owed: set[Loop] = set()  # the loops that fell due and have not run yet
        self._mode: Mode = "off"

    def think(
        self,
        samples: Mapping[str, Sample],
        now_s: float,
        due: Collection[Loop],
        mode: Mode,
        fault: Alarm | None,
    ) -> tuple[list[Command], list[Event]]:
        """`fault` is a reason from outside not to operate."""
        acting = mode == "auto" and not fault
        view = self._see(samples, now_s, acting)
        self._owed.update(due if mode == self._mode else ("var", "tap"))
        self._mode = mode
        plan = self._decide(view) if mode != "off" and not fault else None
        if self.observer.blind:
            view = view._replace(state=None)
        commands = self._limit(plan, view, fault) if mode == "auto" else []
        events = self._describe(plan or Plan(), commands, acting)
        events += self.alarms.update(self._conditions(view, fault), now_s)
        self.view = view
        return commands, events

    def withdraw(self, commands: list[Command]) -> None:
        """These commands will not be sent after all, so the next poll decides anew."""
        self.limiter.withdraw(commands)
        self._owed.add("var")

    def _see(self, samples: Mapping[str, Sample], now_s: float, acting: bool) -> View:
        snapshot = self._judge.judge(samples, now_s, self.limiter.stepped_s, self.observer.frozen)
        self.limiter.observe(snapshot)
        state = self.observer.estimate(snapshot)
        authority = self.limiter.authority(snapshot, state, acting) if state else None
        return View(snapshot, state, authority)

    def _decide(self, view: View) -> Plan | None:
        snapshot, state, authority = view
        if not (state and authority):
            return None
        try:
            plan = self._strategy.decide(state, authority, self._owed, snapshot.now_s)
        except NoSolutionError:
            self.observer.blind = "the power flow has no solution near the present state"
            return None
        self._decided_s = snapshot.now_s
        self._owed.clear()
        return plan

    def _limit(self, plan: Plan | None, view: View, fault: Alarm | None) -> list[Command]:
        """What is allowed of the plan. With none for too long, everything is handed back."""
        snapshot, state, authority = view
        if plan and state and authority:
            return self.limiter.limit(plan, authority, snapshot, state)
        if fault or snapshot.now_s - self._decided_s > self._stale_s:
            self._owed.update(("var", "tap"))
            return self.limiter.releases(snapshot, snapshot.samples)
        return []

    def _describe(self, plan: Plan, commands: list[Command], acting: bool) -> list[Event]:
        self.counts += tally(self.station, plan, commands)
        return [*(plan.decisions if acting else advice(plan)), *intents(plan, commands)]

    def _conditions(self, view: View, fault: Alarm | None) -> Iterator[Alarm]:
        yield from device_conditions(view.snapshot, self.limiter)
        if fault:
            yield fault
        if self._mode != "auto":
            yield from left_held(view.snapshot, self.limiter)
        if view.state:
            yield from mismatches(self.station, view.state, self.observer.rejected)
            yield from violation(self.station, view.state, self._mode == "auto" and not fault)
        else:
            text = "vvcd cannot see the feeder and leaves the devices to themselves"
            yield Alarm("blind", "", f"{text}: {self.observer.blind}.")
