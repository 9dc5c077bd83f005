"""The one gate for every command: leases, budgets, dwell times, voltage blocks and lock-outs."""

from collections.abc import Iterable, Iterator
from math import inf, isnan
from typing import Any, NamedTuple

import numpy as np

from vvcd.control.cascade import directions
from vvcd.control.plan import Authority, Plan
from vvcd.control.safety.inverter_guard import InverterGuard
from vvcd.control.safety.leases import COOL_OFF_S, MANY_FAILURES, Failures, Leases
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Bools, Ints
from vvcd.values import (
    PRETENCE,
    AlarmKind,
    Command,
    InverterReading,
    Outcome,
    Reading,
    StepperReading,
)

DOUBT_S = 30  # a device whose values stay unbelievable for this long is handed back


class HandBack(NamedTuple):
    why: str
    at_s: float


class Voltage(NamedTuple):
    """At a stepper, in pu. `measured` is NaN without a reading."""

    measured: float
    estimated: float
    low: float
    high: float

    @property
    def excess_pu(self) -> float:
        """How far out of band it is by both accounts."""
        both = (self.measured, self.estimated)
        return 0 if isnan(self.measured) else max(min(both) - self.high, self.low - max(both))


class Limiter:
    def __init__(self, station: Station) -> None:
        self._station, site = station, station.site
        self._lease_s = site.control.lease_s
        self.guards = {
            entry.name: StepperGuard(entry, station.feeder.steppers[station.steppers[entry.name]])
            for entry in site.steppers
        }
        self.leases = Leases(site.control.lease_s)
        self.inverters = InverterGuard(station, self.leases)
        controlled = (*site.inverter, *site.steppers)
        self._opted_in = {entry.name: entry.allow_no_timer for entry in controlled}
        self._raises = directions(station.network).tolist()
        self.locked: dict[str, str] = {}  # and why
        self.barred: dict[str, tuple[AlarmKind, str]] = {}  # answering, but not ours to command
        self.handed_back: dict[str, HandBack] = {}  # vvcd could not move them
        self.failures = Failures()
        self.stepped_s = -inf
        self._changed = False
        self._doubted_s: dict[str, float] = {}  # since when
        self._strangers: dict[str, Any] = {}  # the budgets of devices that left the site file

    @property
    def changed(self) -> bool:
        """Since it was last stored."""
        return self._changed or self.inverters.changed

    @changed.setter
    def changed(self, changed: bool) -> None:
        self._changed = self.inverters.changed = changed

    def follow(self, station: Station) -> None:
        """Go on in another configuration of the same site."""
        self._station = self.inverters.station = station
        self._raises = directions(station.network).tolist()

    def observe(self, snapshot: Snapshot) -> None:
        """Confirm pulses, and find the devices that misbehave or are not ours to command."""
        now_s = snapshot.now_s
        self._doubted_s = {name: self._doubted_s.get(name, now_s) for name in snapshot.doubted}
        self.failures.forget_before(now_s - self._lease_s)
        for name, why in (*self.inverters.observe(snapshot), *self._watch_steppers(snapshot)):
            self._lock(name, why)
        self._resume(now_s)
        self.barred = {}
        for name, opted_in in self._opted_in.items():
            reading = snapshot.trusted.get(name)
            if (bar := _bar(reading, opted_in)) and not self.inverters.takes_curves(name, reading):
                self.barred[name] = bar

    def _watch_steppers(self, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
        """Each one that misbehaves, and how."""
        for name, guard in self.guards.items():
            reading, pulse = snapshot.trusted.get(name), guard.pulse
            if name in snapshot.dead:  # with no supply it may ignore a pulse, or not be ready
                guard.forget()
            if not isinstance(reading, StepperReading):
                guard.lose_sight()
                continue
            leased = self.leases.running(name, snapshot.now_s)
            fault = guard.observe(reading, snapshot.samples[name].at_s, leased)
            if fault and name not in snapshot.dead:
                yield name, fault
            self.changed |= guard.pulse is not pulse

    def _resume(self, now_s: float) -> None:
        for name, (_, at_s) in list(self.handed_back.items()):
            guard = self.guards.get(name)
            if now_s - at_s >= COOL_OFF_S and (guard is None or guard.may_resume(now_s)):
                del self.handed_back[name]

    def authority(self, snapshot: Snapshot, state: FeederState, acting: bool) -> Authority:
        refused = self._refused(snapshot.now_s)
        lowest, highest, can_lower, can_raise = self._stepper_room(snapshot, state, acting, refused)
        readings: list[InverterReading | None] = [None] * len(state.kw)
        setpoints: list[float | None] = [None] * len(state.kw)
        free, takes_curves, used = (
            [False] * len(state.kw),
            [False] * len(state.kw),
            [0.0] * len(state.kw),
        )
        for name, i in self._station.inverters.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, InverterReading) or name in refused or not reading.running:
                continue
            if self.inverters.takes_curves(name, reading):
                readings[i], takes_curves[i] = reading, True
                used[i] = self.inverters.budgets[name].share_used(snapshot.now_s)
                free[i] = used[i] < 1 and not reading.adopting
                setpoints[i] = reading.curve.kvar[1] if reading.curve else None
            elif reading.settable:
                readings[i], free[i], setpoints[i] = reading, True, reading.setpoint_kvar
        return Authority(
            acting=acting,
            ratings=snapshot.ratings,
            free=np.array(free, dtype=bool),
            setpoint_kvar=np.array(setpoints, dtype=float),
            lowest=lowest,
            highest=highest,
            can_lower=can_lower,
            can_raise=can_raise,
            readings=readings,
            takes_curves=np.array(takes_curves, dtype=bool),
            budget_used=np.array(used),
        )

    def _stepper_room(
        self, snapshot: Snapshot, state: FeederState, acting: bool, refused: set[str]
    ) -> tuple[Ints, Ints, Bools, Bools]:
        """The lowest and highest positions allowed, and whether a step may go down, or up, now."""
        station, now_s = self._station, snapshot.now_s
        lowest, highest = state.point.positions.copy(), state.point.positions.copy()
        can_lower, can_raise = np.zeros((2, len(lowest)), dtype=bool)
        for name, i in station.steppers.items():
            reading, guard = snapshot.trusted.get(name), self.guards[name]
            if not isinstance(reading, StepperReading) or name in refused:
                continue
            position = reading.position
            assert position is not None
            low, high = guard.span(position, now_s)
            down, up = self._allowed_directions(name, snapshot, state)
            if not state.used[station.voltage_slots[name].start]:
                # Its meter is at odds with the rest, so no other step would lift the block.
                low, high = low if down else position, high if up else position
            lowest[i], highest[i] = low, high
            if not acting or guard.rested(now_s):
                can_lower[i], can_raise[i] = down and low < position, up and high > position
        return lowest, highest, can_lower, can_raise

    def _refused(self, now_s: float) -> set[str]:
        return self.failures.waiting(now_s).union(self.locked, self.barred, self.handed_back)

    def _voltage(self, name: str, snapshot: Snapshot, state: FeederState) -> Voltage:
        station, control = self._station, self._station.site.control
        slot = station.voltage_slots[name].start
        node, measured = station.sensors.nodes[slot], snapshot.measurements.readings[slot]
        low, high = station.band.low_pu[node], station.band.high_pu[node]
        if high == inf:
            low, high = control.v_min_pu, control.v_max_pu
        return Voltage(measured, state.v_pu[node], low, high)

    def _allowed_directions(
        self, name: str, snapshot: Snapshot, state: FeederState
    ) -> tuple[bool, bool]:
        """Whether its voltage allows a step down, and up. Its meter and the estimate each veto."""
        if name in snapshot.dead:  # it is only ever parked, for when the supply returns
            return True, True
        measured, estimated, low, high = self._voltage(name, snapshot, state)
        fall = not (measured <= low or estimated <= low)
        rise = not (measured >= high or estimated >= high)
        return (fall, rise) if self._raises[self._station.steppers[name]] > 0 else (rise, fall)

    def limit(
        self, plan: Plan, authority: Authority, snapshot: Snapshot, state: FeederState
    ) -> list[Command]:
        """As much of the plan as is allowed now, and the leases that are due."""
        now_s = snapshot.now_s
        self._give_up(snapshot, state)
        left_alone = (
            [n for n, i in self._station.inverters.items() if i in plan.left_alone]
            if plan.left_alone
            else []
        )
        unwanted = [*self.locked, *self.handed_back, *self._long_doubted(now_s), *left_alone]
        commands = [
            *self.releases(snapshot, unwanted),
            *self._stepper_commands(plan, authority, snapshot, state),
            *(
                c
                for c in self.inverters.commands(plan, authority, state.kw, now_s)
                if c.device not in self.handed_back
            ),
        ]
        if self.failures:  # or a slow link would always leave out the same devices
            commands.sort(key=lambda command: command.device not in self.failures)
        return commands

    def _give_up(self, snapshot: Snapshot, state: FeederState) -> None:
        """Hand back for a while whatever vvcd holds and cannot move."""
        now_s = snapshot.now_s
        for name in self.failures.hopeless(now_s):
            if name in snapshot.trusted and name in self.leases and name not in snapshot.dead:
                why = f"its commands keep failing ({self.failures.pop(name).detail})"
                self.handed_back[name] = HandBack(why, now_s)
        for name, guard in self.guards.items():
            excess_pu = self._voltage(name, snapshot, state).excess_pu
            if name in self.leases and guard.is_stranded(excess_pu, now_s):
                why = "its voltage stayed far out of band, and vvcd could not move it"
                self.handed_back.setdefault(name, HandBack(why, now_s))

    def _long_doubted(self, now_s: float) -> list[str]:
        return [
            name
            for name, since_s in self._doubted_s.items()
            # Some show no position while they travel.
            if now_s - since_s >= DOUBT_S
            and not (name in self.guards and self.guards[name].moving(now_s))
        ]

    def _stepper_commands(
        self, plan: Plan, authority: Authority, snapshot: Snapshot, state: FeederState
    ) -> Iterator[Command]:
        now_s, positions = snapshot.now_s, state.point.positions
        goal = plan.move.goal(positions) if plan.move else positions
        steps, refused = authority.next_positions(positions, goal) - positions, self._refused(now_s)
        for name, i in self._station.steppers.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, StepperReading) or name in refused:
                continue
            if self.leases.due(name, now_s) or not reading.held or reading.latched:
                yield Command(name, "hold")
            if steps[i]:
                self.guards[name].intend(int(positions[i]), int(steps[i]), now_s)
                self.changed = True
                yield Command(name, "step", int(steps[i]), int(positions[i]))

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
        if name not in self._opted_in or name in snapshot.down or name in self.barred:
            return False
        reading, at_s = snapshot.samples[name].reading, snapshot.samples[name].at_s
        assert isinstance(reading, InverterReading | StepperReading)
        current = not self.leases.released_since(name, at_s)
        could_take = reading.has_timer or self._opted_in[name]
        return current and reading.held and could_take

    def settle(self, outcomes: Iterable[Outcome], began_s: float, ended_s: float) -> None:
        """Note what became of commands that were sent between these times."""
        for command, result, detail in outcomes:
            name, action = command.device, command.action
            if name in self.inverters.budgets:
                self.inverters.settle(Outcome(command, result, detail), began_s)
            if action == "release":
                self.leases.note_release(name, result, began_s)
                if name in self.guards:
                    self.guards[name].forget()
                continue
            if action == "step":
                self._settle_pulse(name, result, began_s, ended_s)
            elif action != "limit" or name not in self.leases:  # a limit has a timer of its own
                self.leases.note_grant(name, result, began_s)
            self.failures.note(name, action, result, detail, ended_s)
            if detail.startswith(PRETENCE) and self.failures[name].times >= MANY_FAILURES:
                self._lock(name, detail)

    def _settle_pulse(self, name: str, result: str, began_s: float, ended_s: float) -> None:
        self.changed = True
        if result == "failed":
            self.guards[name].withdraw()
        else:
            self.guards[name].sent(ended_s, acknowledged=result == "done")
            self.stepped_s = began_s

    def withdraw(self, commands: Iterable[Command]) -> None:
        """These commands will not be sent after all."""
        for command in commands:
            if command.action == "step":
                self.guards[command.device].withdraw()
                self.changed = True
            elif command.action == "curve":
                self.inverters.budgets[command.device].refund()

    def unlock(self, name: str) -> None:
        del self.locked[name]
        self.failures.pop(name, None)
        self.changed = True

    def _lock(self, name: str, why: str) -> None:
        self.changed |= name not in self.locked
        self.locked.setdefault(name, why)

    def stored(self, now_s: float) -> dict[str, Any]:
        steppers = {name: guard.stored(now_s) for name, guard in self.guards.items()}
        own = {"locked": dict(self.locked), "switches": self._strangers | steppers}
        return own | self.inverters.stored(now_s)

    def restore(self, stored: dict[str, Any], now_s: float) -> None:
        self.locked |= stored.get("locked", {})
        self.inverters.restore(stored, now_s)
        for name, state in stored.get("switches", {}).items():
            if name in self.guards:
                self.guards[name].restore(state, now_s)
            else:
                self._strangers[name] = state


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
