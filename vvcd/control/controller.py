"""From one poll's samples to the commands that may be sent: judge, estimate, decide, limit."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

from vvcd.control.adaptive.history import Extremes
from vvcd.control.adaptive.strategy import Adaptive
from vvcd.control.advice import Advice
from vvcd.control.columns import Answers
from vvcd.control.intents import advice, intents, tally, withheld
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.ledger.poll import Poll
from vvcd.control.observer import Observer
from vvcd.control.paper.strategy import ShiBaran
from vvcd.control.plan import Authority, Plan, Strategy
from vvcd.control.reduction import Reduction
from vvcd.control.safety.alarms import (
    Alarms,
    curves_spent,
    device_conditions,
    left_held,
    mismatches,
    violation,
)
from vvcd.control.safety.limiter import Limiter
from vvcd.control.snapshot import Judge, Snapshot
from vvcd.control.station import Station
from vvcd.control.switching.background import Background, in_line
from vvcd.control.switching.follower import Follower
from vvcd.control.switching.positions import SwitchState
from vvcd.control.switching.strategy import SwitchingStrategy
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Alarm, Command, Event, Loop, Mode, Outcome, Suspect

_SWITCHING_EXPLAINS = ("bad_data", "model_mismatch", "blind", "no_room")


class View(NamedTuple):
    """What one cycle saw. It has no state and no authority while the feeder cannot be seen."""

    snapshot: Snapshot
    state: FeederState | None
    authority: Authority | None
    plan: Plan | None = None
    in_doubt: bool = False  # of the switches' positions


def _strategies(normal: Station) -> Callable[[Station], Strategy]:
    """Each configuration gets a new one. What is known of the sun holds for them all."""
    sun = Extremes(normal.site.control.poll_s)

    def strategy_for(station: Station) -> Strategy:
        """The paper's method knows no voltage reduction."""
        adapts = station.site.control.strategy == "adaptive" or station.is_lowered
        return Adaptive(station, sun) if adapts else ShiBaran(station)

    return strategy_for


class Controller:
    def __init__(
        self, station: Station, ledger: Ledger, stale_s: float, background: Background = in_line
    ) -> None:
        self.normal = self.station = station
        self._stale_s = stale_s
        self.follower = Follower(station, background)
        self._judge, self.observer = Judge(station, stale_s), Observer(station)
        self._switching = SwitchingStrategy(station, _strategies(station))
        self.limiter = Limiter(station, ledger)
        self.alarms, self.reduction = Alarms(), Reduction()
        self._banded = station, station  # that of the configuration, and with the band in force
        self.counts: Counter[str] = Counter()
        self.curtailed_kwh = 0.0
        self.advice = Advice()
        self.suspects: tuple[Suspect, ...] = ()
        self.view: View | None = None  # replaced whole, so that another thread may read it
        self._answers: Answers | None = None
        self._last_state: FeederState | None = None
        self._decided_s = -inf
        self._overdue: set[Loop] = set()  # the loops that fell due and have not run yet
        self._mode: Mode = "off"

    def succeed(self, former: "Controller", now_s: float) -> None:
        """After a reload, go on from where the one of the former site was."""
        self.alarms, self.reduction, self.counts = former.alarms, former.reduction, former.counts
        self.curtailed_kwh, self._decided_s = former.curtailed_kwh, now_s
        if former.view:
            self._judge.succeed(former.view.snapshot)
        for name in self.limiter.guards.keys() & former.limiter.guards:
            self.limiter.guards[name].succeed(former.limiter.guards[name])

    @property
    def switches(self) -> tuple[SwitchState, ...]:
        return self.follower.switches

    @property
    def waiting(self) -> str:
        return self.follower.waiting

    def think(
        self,
        poll: Poll,
        now_s: float,
        due: Collection[Loop],
        mode: Mode,
        fault: Alarm | None,
        others: Iterable[Alarm] = (),
    ) -> tuple[list[Command] | None, list[Event]]:
        """`fault` is a reason from outside not to operate, and `others` are only to be told.

        In place of commands it gives None when it wants nothing of any device.
        """
        acting, before = mode == "auto" and not fault, self.station
        self._answers = Answers.of(self.normal, poll, self._answers)
        view = self._see(self._answers, now_s, acting)
        view, reducing = self._reduce(view)
        self._overdue.update(due if mode == self._mode and not fault else ("var", "tap"))
        self._mode = mode
        if mode != "off" and not fault:
            view = self._decide(view)
        commands = self._limit(view) if acting else None
        events = [] if self.station is before else [self.follower.announce()]
        events += reducing + self._account(view, commands or [], acting)
        conditions = filter(self._is_fair, self._conditions(view, fault))
        tagged = self.limiter.ledger.inhibited("tagged")
        events += self.alarms.update([*conditions, *others], now_s, tagged)
        self.view = view._replace(in_doubt=bool(self.waiting or self.follower.lost))
        return commands, events

    def settle(self, outcomes: list[Outcome], began_s: float, ended_s: float) -> None:
        """After commands that were withheld, the next poll decides anew."""
        self.limiter.settle(outcomes, began_s, ended_s)
        if any(outcome.cause == "withheld" for outcome in outcomes):
            self._overdue.add("var")

    def _take_up(self, station: Station, now_s: float) -> None:
        """All that depends on the configuration starts anew. The limiter lives on."""
        self.station, self._judge = station, Judge(station, self._stale_s)
        self.observer = Observer(station, self.observer.scatter_pu)
        self._switching.follow(station, self.follower.whole, self._last_state, now_s)
        self._overdue.add("var")

    def _see(self, answers: Answers, now_s: float, acting: bool) -> View:
        follower = self.follower
        follower.read(answers, now_s)
        snapshot, state = self._estimate(answers, now_s)
        follower.examine(self.observer, snapshot)
        if follower.station is not self.station:
            snapshot, state = self._estimate(answers, now_s)
        if follower.lost:
            state, self.observer.blind = None, follower.lost
        snapshot = self._with_band(snapshot)
        self.limiter.observe(snapshot, state)
        self._last_state = state or self._last_state
        authority = self.limiter.authority(snapshot, state, acting) if state else None
        return View(snapshot, state, authority)

    def _with_band(self, snapshot: Snapshot) -> Snapshot:
        """The limiter, the strategy and the alarms all take the band of a reduction."""
        (station, banded), is_on = self._banded, self.reduction.is_on
        if station is not self.station or banded.is_lowered != is_on:
            banded = self.station.lowered() if is_on else self.station
            self._banded = self.station, banded
            self.limiter.follow(banded)
            self._switching.lower(is_on)
        return replace(snapshot, station=banded) if is_on else snapshot

    def _reduce(self, view: View) -> tuple[View, list[Event]]:
        snapshot, state, authority = view[:3]
        before_pu, last = self.reduction.mean_pu, self.view and self.view.plan
        is_moving = bool(last and last.move)
        events = self.reduction.watch(snapshot, state, is_moving, snapshot.now_s)
        self.limiter.ledger.changed |= self.reduction.mean_pu != before_pu
        if authority and snapshot.station.is_lowered:
            mean_pu = self.reduction.mean_pu or before_pu
            view = view._replace(authority=replace(authority, mean_pu=mean_pu))
        return view, events

    def _estimate(self, answers: Answers, now_s: float) -> tuple[Snapshot, FeederState | None]:
        follower = self.follower
        if follower.station is not self.station:
            self._take_up(follower.station, now_s)
        stepped_s, frozen = self.limiter.stepped_s, self.observer.frozen
        snapshot = self._judge.judge(answers, now_s, stepped_s, frozen, follower.dead)
        in_doubt = bool(follower.waiting or follower.lost)
        return snapshot, self.observer.estimate(snapshot, learn=not in_doubt)

    def _decide(self, view: View) -> View:
        snapshot, state, authority = view[:3]
        if not (state and authority):
            return view
        postponed, band = self.follower.postponed(), snapshot.station.band
        due = self._overdue - postponed
        try:
            if "var" in postponed and band.holds(band.witnessed_pu(state)):
                last = self.view and self.view.plan
                plan = Plan(left_alone=last.left_alone if last else {})
            else:
                plan = self._switching.decide(
                    state, authority, due, bool(self.waiting), snapshot.now_s
                )
        except NoSolutionError:
            self.observer.blind = "the power flow has no solution near the present state"
            return view._replace(state=None)
        self._decided_s = snapshot.now_s
        self._overdue -= due
        return View(snapshot, state, authority, plan)

    def _limit(self, view: View) -> list[Command] | None:
        """What is allowed of the plan. With none for too long, everything is handed back.

        But left alone, a tap would chase a dead bus, or one that is fed backwards.
        """
        snapshot, state, authority, plan = view[:4]
        if plan and state and authority:
            return self.limiter.limit(plan, authority, snapshot, state)
        kept: Collection[str] = snapshot.samples if self.waiting else snapshot.dead
        spared: Collection[str] = snapshot.samples
        if snapshot.now_s - self._decided_s > self._stale_s:
            self._overdue.update(("var", "tap"))
            spared = ()
        if not (kept and (state := self._last_state)):
            return [] if kept or spared else None
        authority = self.limiter.authority(snapshot, state, acting=True)
        return self.limiter.limit(Plan(), authority, snapshot, state, kept, spared)

    def _account(self, view: View, commands: list[Command], acting: bool) -> list[Event]:
        """Add this cycle to the totals, and give its events."""
        plan = view.plan or Plan()
        self.counts += tally(self.station, plan, commands)
        if acting and self.view:
            lasted_s = min(view.snapshot.now_s - self.view.snapshot.now_s, self._stale_s)
            self.curtailed_kwh += plan.curtailed_kw * lasted_s / 3600
        is_advising = view.plan and not acting
        self.advice = self.advice.after(self.station, plan) if is_advising else Advice()
        if not acting:
            return [*advice(plan), *intents(plan, commands)]
        return [*plan.decisions, *withheld(self.station, plan, commands), *intents(plan, commands)]

    def _conditions(self, view: View, fault: Alarm | None) -> Iterator[Alarm]:
        yield from self.follower.conditions()
        yield from device_conditions(view.snapshot, self.limiter)
        if fault:
            yield fault
        if self._mode != "auto":
            yield from left_held(view.snapshot, self.limiter)
        elif view.authority:
            yield from curves_spent(self.station, view.authority, self.limiter.ledger)
        if view.plan:
            yield from view.plan.alarms
        yield from violation(view.snapshot, view.state, self._mode == "auto" and not fault)
        if view.state:
            yield from mismatches(self.station, view.state, self.observer.rejected, self.suspects)
        else:
            text = "vvcd cannot see the feeder and leaves the devices to themselves"
            yield Alarm("blind", "", f"{text}: {self.observer.blind}.")

    def _is_fair(self, alarm: Alarm) -> bool:
        """No device is blamed for being dead, nor newly for what switching may explain."""
        follower = self.follower
        if alarm.kind in _SWITCHING_EXPLAINS and (follower.waiting or follower.lost):
            return any(alarm[:2] == raised[:2] for raised in self.alarms.active)
        if alarm.kind == "blind":
            return not follower.blackout
        return alarm.subject not in follower.dead or alarm.kind in ("locked_out", "switched")
