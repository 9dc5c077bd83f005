"""The one gate for every command, and the record of which devices get none."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from vvcd.control.plan import Authority, Plan
from vvcd.control.safety.failures import MANY_FAILURES, Failures
from vvcd.control.safety.following import Following
from vvcd.control.safety.inverters import Inverters
from vvcd.control.safety.leases import Leases
from vvcd.control.safety.steppers import Steppers
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import (
    NO_TURN,
    PRETENCE,
    AlarmKind,
    Command,
    InverterReading,
    Outcome,
    Reading,
    StepperReading,
)

DOUBT_S = 30  # a device whose values stay unbelievable for this long is handed back
COOL_OFF_S = 900  # one that vvcd could not move is left to its own control for this long
_STRANDED = "its voltage stayed far out of band, and vvcd could not move it"


class HandBack(NamedTuple):
    why: str
    at_s: float


class Limiter:
    def __init__(self, station: Station) -> None:
        site = station.site
        self._lease_s = site.control.lease_s
        self._opted_in = {e.name: e.allow_no_timer for e in (*site.inverter, *site.steppers)}
        self.leases = Leases(site.control.lease_s)
        self._steppers = Steppers(station, self.leases)
        self.guards = self._steppers.guards
        self.inverters = Inverters(station, self.leases)
        self._following = Following()
        self.failures = Failures()
        self.locked: dict[str, str] = {}  # and why
        self.barred: dict[str, tuple[AlarmKind, str]] = {}  # answering, but not ours to command
        self.handed_back: dict[str, HandBack] = {}  # vvcd could not move them
        self._doubted_s: dict[str, float] = {}  # since when
        self._changed = False

    @property
    def changed(self) -> bool:
        """Since it was last stored."""
        return self._changed or self._steppers.changed or self.inverters.changed

    @changed.setter
    def changed(self, changed: bool) -> None:
        self._changed = self._steppers.changed = self.inverters.changed = changed

    @property
    def stepped_s(self) -> float:
        return self._steppers.stepped_s

    def follow(self, station: Station) -> None:
        """Go on in another configuration of the same site."""
        self._steppers.follow(station)
        self.inverters.follow(station)

    def observe(self, snapshot: Snapshot) -> None:
        """Once in each cycle: find the devices that misbehave or are not ours to command."""
        now_s = snapshot.now_s
        self._doubted_s = {name: self._doubted_s.get(name, now_s) for name in snapshot.doubted}
        self.failures.forget(snapshot.dead, before_s=now_s - self._lease_s)
        self.inverters.observe(snapshot)
        for name, why in (*self._following.observe(snapshot), *self._steppers.observe(snapshot)):
            self._lock(name, why)
        self._resume(now_s)
        self.barred = {}
        for name, opted_in in self._opted_in.items():
            reading = snapshot.trusted.get(name)
            if (bar := _bar(reading, opted_in)) and not self.inverters.takes_curves(name, reading):
                self.barred[name] = bar

    def _resume(self, now_s: float) -> None:
        for name, (_, at_s) in list(self.handed_back.items()):
            guard = self.guards.get(name)
            if now_s - at_s >= COOL_OFF_S and (guard is None or guard.may_resume(now_s)):
                del self.handed_back[name]

    def authority(self, snapshot: Snapshot, state: FeederState, acting: bool) -> Authority:
        refused = self._refused(snapshot.now_s)
        lowest, highest, can_lower, can_raise = self._steppers.room(
            snapshot, state, acting, refused
        )
        held = np.zeros(len(lowest), dtype=bool)
        for name, i in snapshot.station.steppers.items():
            is_ours = name in snapshot.trusted and name not in refused
            held[i] = is_ours or self.leases.running(name, snapshot.now_s)
        return Authority(
            held=held,
            may_curtail=snapshot.station.site.control.curtail,
            acting=acting,
            ratings=snapshot.ratings,
            lowest=lowest,
            highest=highest,
            can_lower=can_lower,
            can_raise=can_raise,
            **self.inverters.room(snapshot, refused)._asdict(),
        )

    def _refused(self, now_s: float) -> set[str]:
        return self.failures.waiting(now_s).union(self.locked, self.barred, self.handed_back)

    def limit(
        self, plan: Plan, authority: Authority, snapshot: Snapshot, state: FeederState
    ) -> list[Command]:
        """As much of the plan as is allowed now, the leases that are due, and the releases."""
        self._give_up(snapshot, state)
        unwanted = self._unwanted(plan, snapshot)
        refused = self._refused(snapshot.now_s).union(unwanted)
        commands = [
            *self.releases(snapshot, unwanted),
            *self._steppers.commands(plan, authority, snapshot, state.point.positions, refused),
            *self.inverters.commands(plan, authority, state.kw, snapshot.now_s, refused),
        ]
        return self.failures.in_turn(commands)

    def _give_up(self, snapshot: Snapshot, state: FeederState) -> None:
        """Hand back for a while whatever vvcd holds and cannot move."""
        now_s = snapshot.now_s
        for name, detail in self.failures.hopeless(now_s).items():
            if name in snapshot.trusted and name in self.leases:
                self.handed_back[name] = HandBack(f"its commands keep failing ({detail})", now_s)
                self.failures.forget([name])
        for name in self._steppers.stranded(snapshot, state):
            self.handed_back.setdefault(name, HandBack(_STRANDED, now_s))

    def _unwanted(self, plan: Plan, snapshot: Snapshot) -> list[str]:
        """The devices that must be on their own control."""
        return [
            *self.locked,
            *self.handed_back,
            *self._long_doubted(snapshot.now_s),
            *(name for name in self.barred if not self._is_anothers(name)),
            *plan.left_alone,
            *self.inverters.without_curves(snapshot),
            *(name for name, reading in snapshot.trusted.items() if _has_stale_curve(reading)),
        ]

    def _long_doubted(self, now_s: float) -> list[str]:
        return [
            name
            for name, since_s in self._doubted_s.items()
            # Some show no position while they travel.
            if now_s - since_s >= DOUBT_S
            and not (name in self.guards and self.guards[name].moving(now_s))
        ]

    def _is_anothers(self, name: str) -> bool:
        """It is barred by its local switch, or was barred before vvcd ever wrote to it."""
        if name not in self.barred:
            return False
        return self.barred[name][0] == "local_switch" or name not in self.inverters.owners

    def release_command(self, name: str) -> Command:
        return Command(name, "release", owner=self.inverters.owners.get(name))

    def releases(self, snapshot: Snapshot, names: Iterable[str]) -> list[Command]:
        """Hand back those of `names` that we hold, or that a crashed predecessor left held."""
        return [
            self.release_command(name)
            for name in dict.fromkeys(names)
            if (
                name in self.leases
                or self.reads_held(snapshot, name)
                or self.inverters.has_traces(name, snapshot.trusted.get(name))
            )
            and self.leases.may_release(name, snapshot.now_s)
        ]

    def reads_held(self, snapshot: Snapshot, name: str) -> bool:
        """It says that it is under remote control, and it is one that vvcd could have taken."""
        if name not in self._opted_in or name in snapshot.down or self._is_anothers(name):
            return False
        reading, at_s, error, _ = snapshot.samples[name]
        if error or not isinstance(reading, InverterReading | StepperReading):
            return False
        could_take = reading.has_timer or self._opted_in[name]
        return reading.held and could_take and not self.leases.released_since(name, at_s)

    def settle(self, outcomes: Iterable[Outcome], began_s: float, ended_s: float) -> None:
        """Note what became of commands that were sent between these times."""
        for outcome in outcomes:
            (name, action, *_), result, detail = outcome
            self._part_for(name).settle(outcome, began_s, ended_s)
            if action == "release":
                if detail != NO_TURN:
                    self.leases.note_release(name, result, began_s)
                continue
            # A pulse renews nothing, and a limit has a timer of its own.
            if action != "step" and (action != "limit" or name not in self.leases):
                self.leases.note_grant(name, result, began_s)
            times = self.failures.note(outcome, ended_s)
            if detail.startswith(PRETENCE) and times >= MANY_FAILURES:
                self._lock(name, detail)

    def withdraw(self, commands: Iterable[Command]) -> None:
        """These commands will not be sent after all."""
        for command in commands:
            self._part_for(command.device).withdraw(command)

    def _part_for(self, name: str) -> Steppers | Inverters:
        return self._steppers if name in self.guards else self.inverters

    def unlock(self, name: str) -> None:
        del self.locked[name]
        self.failures.forget([name])
        self._changed = True

    def _lock(self, name: str, why: str) -> None:
        self._changed |= name not in self.locked
        self.locked.setdefault(name, why)

    def stored(self, now_s: float) -> dict[str, Any]:
        parts = self._steppers.stored(now_s) | self.inverters.stored(now_s)
        return {"locked": dict(self.locked), **parts}

    def restore(self, stored: dict[str, Any], now_s: float) -> None:
        self.locked |= stored.get("locked", {})
        self._steppers.restore(stored, now_s)
        self.inverters.restore(stored, now_s)


def _has_stale_curve(reading: Reading) -> bool:
    """It has refused a curve, and runs on the one before, or on a stored one that was off."""
    if not (isinstance(reading, InverterReading) and reading.curve_refused and reading.held):
        return False
    return reading.setpoint_kvar is None and (reading.limit_kw is None or bool(reading.curve))


def _bar(reading: Reading | None, opted_in: bool) -> tuple[AlarmKind, str] | None:
    """Why a device that answers is not ours to command."""
    if not isinstance(reading, InverterReading | StepperReading):
        return None
    if isinstance(reading, InverterReading) and (reading.watch_only or not reading.running):
        return None  # it gets no command anyway, and one that sleeps may hide what it can do
    if isinstance(reading, StepperReading) and not reading.remote:
        return "local_switch", "its local switch blocks remote commands"
    if isinstance(reading, InverterReading) and not reading.settable:
        if reading.why_no_vars:
            return "no_var_control", reading.why_no_vars
        return "local_switch", "its local switch blocks remote commands"
    if not (reading.has_timer or opted_in):
        return "no_timer", "it has no fallback timer; set allow_no_timer to control it all the same"
    return None
