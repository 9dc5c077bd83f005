"""The one gate for every command: leases, budgets, dwell times, voltage blocks and lock-outs."""

from collections.abc import Iterable
from math import inf, isnan
from typing import Any, NamedTuple

import numpy as np

from vvcd.control.cascade import directions
from vvcd.control.plan import Authority, Plan
from vvcd.control.safety.inverter_guard import InverterGuard
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import PRETENCE, AlarmKind, Command, InverterReading, Outcome, StepperReading

RENEWALS = 3  # in each lease, so that two in a row may be lost
RETRY_S = 60  # from the second command in a row that fails, and between releases that do not take
MANY_FAILURES = 3  # in a row. They raise an alarm, and lock out a device that only pretends
DOUBT_S = 30  # a device whose values stay unbelievable for this long is handed back


class Failure(NamedTuple):
    action: str
    times: int  # in a row
    at_s: float
    detail: str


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
        self._inverter_guard = InverterGuard(station.inverters)
        controlled = (*site.inverter, *site.steppers)
        self._opted_in = {entry.name: entry.allow_no_timer for entry in controlled}
        self._raises = directions(station.network).tolist()
        self.locked: dict[str, str] = {}  # and why
        self.barred: dict[str, tuple[AlarmKind, str]] = {}  # answering, but not ours to command
        self.leases: dict[str, float] = {}  # when each was last granted or renewed
        self.failures: dict[str, Failure] = {}
        self.stepped_s = -inf
        self.changed = False  # since it was last stored
        self._released_s: dict[str, float] = {}
        self._doubted_s: dict[str, float] = {}  # since when
        self._strangers: dict[str, Any] = {}  # the budgets of devices that left the site file

    def observe(self, snapshot: Snapshot) -> None:
        """Confirm pulses, and lock out whatever misbehaves."""
        now_s, self.barred = snapshot.now_s, {}
        self._doubted_s = {name: self._doubted_s.get(name, now_s) for name in snapshot.doubted}
        self.failures = {n: f for n, f in self.failures.items() if now_s - f.at_s < self._lease_s}
        for name, why in self._inverter_guard.observe(snapshot):
            self._lock(name, why)
        for name, opted_in in self._opted_in.items():
            reading = snapshot.trusted.get(name)
            if isinstance(reading, InverterReading):
                if reading.running and not reading.settable:
                    self.barred[name] = "local_switch", "it takes no remote var commands"
            elif isinstance(reading, StepperReading):
                guard = self.guards[name]
                pulse, at_s = guard.pulse, snapshot.samples[name].at_s
                if fault := guard.observe(reading, at_s, self.leased(name, now_s)):
                    self._lock(name, fault)
                self.changed |= guard.pulse is not pulse
                if not reading.remote:
                    self.barred[name] = "local_switch", "its local switch blocks remote commands"
            else:
                if name in self.guards:
                    self.guards[name].lose_sight()
                continue
            if not (reading.has_timer or opted_in or name in self.barred):
                why = "it has no fallback timer; set allow_no_timer to control it all the same"
                self.barred[name] = "no_timer", why

    def leased(self, name: str, now_s: float) -> bool:
        return now_s - self.leases.get(name, -inf) < self._lease_s

    def authority(self, snapshot: Snapshot, state: FeederState, acting: bool) -> Authority:
        station, now_s, refused = self._station, snapshot.now_s, self._refused(snapshot.now_s)
        free = [False] * len(state.kw)
        setpoints: list[float | None] = [None] * len(state.kw)
        lowest, highest = state.point.positions.copy(), state.point.positions.copy()
        can_lower, can_raise = np.zeros((2, len(lowest)), dtype=bool)
        for name, reading in snapshot.trusted.items():
            if name in refused:
                continue
            if isinstance(reading, InverterReading):
                i = station.inverters[name]
                free[i], setpoints[i] = reading.running, reading.setpoint_kvar
            elif isinstance(reading, StepperReading) and (position := reading.position) is not None:
                i, guard = station.steppers[name], self.guards[name]
                low, high = guard.span(position, now_s)
                down, up = self._ways(name, snapshot, state)
                if not state.used[station.voltage_slots[name].start]:
                    # Its meter is at odds with the rest, so no other step would lift the block.
                    low, high = low if down else position, high if up else position
                lowest[i], highest[i] = low, high
                if not acting or guard.rested(now_s):
                    can_lower[i], can_raise[i] = down and low < position, up and high > position
        return Authority(
            acting=acting,
            ratings=snapshot.ratings,
            free=np.array(free, dtype=bool),
            setpoint_kvar=np.array(setpoints, dtype=float),
            lowest=lowest,
            highest=highest,
            can_lower=can_lower,
            can_raise=can_raise,
        )

    def _refused(self, now_s: float) -> set[str]:
        waiting = {n for n, f in self.failures.items() if f.times > 1 and now_s - f.at_s < RETRY_S}
        return waiting.union(self.locked, self.barred, self.handed_back)

    @property
    def handed_back(self) -> list[str]:
        """The tap changers that are left to their own control until they have steps again."""
        return [name for name, guard in self.guards.items() if guard.handed_back]

    def _voltage(self, name: str, snapshot: Snapshot, state: FeederState) -> Voltage:
        station, control = self._station, self._station.site.control
        slot = station.voltage_slots[name].start
        node, measured = station.sensors.nodes[slot], snapshot.measurements.readings[slot]
        low, high = station.band.low_pu[node], station.band.high_pu[node]
        if high == inf:
            low, high = control.v_min_pu, control.v_max_pu
        return Voltage(measured, state.v_pu[node], low, high)

    def _ways(self, name: str, snapshot: Snapshot, state: FeederState) -> tuple[bool, bool]:
        """Whether its voltage allows a step down, and up. Its meter and the estimate each veto."""
        measured, estimated, low, high = self._voltage(name, snapshot, state)
        fall = not (measured <= low or estimated <= low)
        rise = not (measured >= high or estimated >= high)
        return (fall, rise) if self._raises[self._station.steppers[name]] > 0 else (rise, fall)

    def limit(
        self, plan: Plan, authority: Authority, snapshot: Snapshot, state: FeederState
    ) -> list[Command]:
        """As much of the plan as is allowed now, and the leases that are due."""
        station, now_s, positions = self._station, snapshot.now_s, state.point.positions
        for name, guard in self.guards.items():
            guard.watch_voltage(self._voltage(name, snapshot, state).excess_pu, now_s)
        due_s, refused = now_s - self._lease_s / RENEWALS, self._refused(now_s)
        doubted = [
            name
            for name, since_s in self._doubted_s.items()
            # Some show no position while they travel.
            if now_s - since_s >= DOUBT_S
            and not (name in self.guards and self.guards[name].moving(now_s))
        ]
        commands = self.releases(snapshot, [*self.locked, *self.handed_back, *doubted])
        steps = 0 * positions
        if plan.move:
            steps = authority.next_positions(positions, plan.move.goal(positions)) - positions
        for name, i in station.steppers.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, StepperReading) or name in refused:
                continue
            if self.leases.get(name, -inf) <= due_s or not reading.held:
                commands.append(Command(name, "hold"))
            if steps[i]:
                commands.append(Command(name, "step", int(steps[i]), int(positions[i])))
                self.guards[name].intend(int(positions[i]), int(steps[i]), now_s)
                self.changed = True

        wanted = authority.setpoint_kvar
        fresh = np.zeros(len(wanted), dtype=bool)
        if plan.kvar is not None:
            fresh = np.isfinite(plan.kvar)
            wanted = np.where(fresh, plan.kvar, wanted)
        if fresh.any() or min(self.leases.values(), default=inf) <= due_s:
            kvar = np.clip(wanted, *authority.limits_kvar(state.kw))
            commands += [
                Command(name, "vars", float(kvar[i]))
                for name, i in station.inverters.items()
                if (fresh[i] or self.leases.get(name, -inf) <= due_s)
                and authority.free[i]
                and np.isfinite(kvar[i])
            ]
        if self.failures:  # or a slow link would always leave out the same devices
            commands.sort(key=lambda command: command.device not in self.failures)
        return commands

    def releases(self, snapshot: Snapshot, names: Iterable[str]) -> list[Command]:
        """Hand back those of `names` that we hold, or that a crashed predecessor left held."""
        return [
            Command(name, "release")
            for name in dict.fromkeys(names)
            if (name in self.leases or self.reads_held(snapshot, name))
            and snapshot.now_s - self._released_s.get(name, -inf) >= RETRY_S
        ]

    def reads_held(self, snapshot: Snapshot, name: str) -> bool:
        """It says that it is under remote control, and it is one that vvcd could have taken."""
        if name not in self._opted_in or name in snapshot.down or name in self.barred:
            return False
        reading, at_s, _ = snapshot.samples[name]
        assert isinstance(reading, InverterReading | StepperReading)
        current = at_s > self._released_s.get(name, -inf)
        return current and reading.held and (reading.has_timer or self._opted_in[name])

    def settle(self, outcomes: Iterable[Outcome], began_s: float, ended_s: float) -> None:
        """Note what became of commands that were sent between these times."""
        for (name, action, _, _), result, detail in outcomes:
            if action == "release":
                self._released_s[name] = began_s
                if name in self.guards:
                    self.guards[name].forget()
                if result == "done" or not self.leased(name, began_s):
                    self.leases.pop(name, None)
                continue
            self._released_s.pop(name, None)
            if action == "step":
                self.changed = True
                if result == "failed":
                    self.guards[name].withdraw()
                else:
                    self.guards[name].sent(ended_s, acknowledged=result == "done")
                    self.stepped_s = began_s
            elif result == "done":
                self.leases[name] = began_s
            elif result == "unknown":  # it may be in force: ours to release, and due for renewal
                self.leases[name] = began_s - self._lease_s / RENEWALS
            if result != "done":
                self._fail(name, action, detail, ended_s)
            elif name in self.failures and self.failures[name].action == action:
                del self.failures[name]

    def _fail(self, name: str, action: str, detail: str, now_s: float) -> None:
        times = self.failures[name].times + 1 if name in self.failures else 1
        self.failures[name] = Failure(action, times, now_s, detail)
        if times >= MANY_FAILURES and detail.startswith(PRETENCE):
            self._lock(name, detail)

    def withdraw(self, commands: Iterable[Command]) -> None:
        """These commands will not be sent after all."""
        for command in commands:
            if command.action == "step":
                self.guards[command.device].withdraw()
                self.changed = True

    def unlock(self, name: str) -> None:
        del self.locked[name]
        self.failures.pop(name, None)
        self.changed = True

    def _lock(self, name: str, why: str) -> None:
        self.changed |= name not in self.locked
        self.locked.setdefault(name, why)

    def stored(self, now_s: float) -> dict[str, Any]:
        steppers = {name: guard.stored(now_s) for name, guard in self.guards.items()}
        return {"locked": dict(self.locked), "switches": self._strangers | steppers}

    def restore(self, stored: dict[str, Any], now_s: float) -> None:
        self.locked |= stored.get("locked", {})
        for name, state in stored.get("switches", {}).items():
            if name in self.guards:
                self.guards[name].restore(state, now_s)
            else:
                self._strangers[name] = state
